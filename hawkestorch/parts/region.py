"""The polygon that a catalog covers, on a plane or on the Earth."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..ops.cpu.pairs import polygons
from ..support.arguments import as_floats, require
from ..support.threads import in_turns

RADIUS = 6378.1  # kilometres, as published ETAS codes take it
_EQUATOR = 6378.137  # of WGS 84, which gives areas
_ECCENTRICITY_SQUARED = 0.00669437999
_ROWS = 1 << 14


class Region:
    """From `[V, 2]` corners in either order, or x min, x max, y min and y max.

    With `lonlat` these are degrees, an edge is straight in them, and distances and areas are in kilometres. A box from
    178 to −178 crosses the 180th meridian.
    """

    def __init__(self, region: ArrayLike, lonlat: bool) -> None:
        corners = as_floats("region", region)
        if corners.shape == (4,):
            if lonlat and 180 < corners[0] - corners[1] < 360:
                corners = corners + [0, 360, 0, 0]
            corners = corners[[[0, 2], [1, 2], [1, 3], [0, 3]]]
        if corners.ndim != 2 or corners.shape[1] != 2:
            raise ValueError(
                "region must be a polygon's corners, [V, 2], or x min, x max, y min and y max; "
                f"got shape {list(corners.shape)}"
            )
        corners = corners[(corners != np.roll(corners, 1, 0)).any(1)]
        require(np.abs(corners[:, 1] * lonlat) <= 90, "the region's latitudes must be from -90 to 90", corners[:, 1])
        self.lonlat = lonlat
        signed = self._signed_area(corners) if len(corners) > 2 else 0.0
        if not signed or _crosses_itself(corners):
            raise ValueError("the region must have some area, and edges that do not cross; give its corners in order")
        self.corners = np.ascontiguousarray(corners if signed > 0 else corners[::-1])
        self.area = abs(signed)
        self.box = np.stack([corners.min(0), corners.max(0)], 1).ravel()
        self.curvature = lonlat / RADIUS**2

    def _signed_area(self, corners: np.ndarray) -> float:
        steps = np.roll(corners, -1, 0) - corners
        heights = corners[:, 1:] + steps[:, 1:] * (polygons.PLACES + 1) / 2
        if self.lonlat:  # the area from the equator to a latitude, for a degree of longitude
            sines = np.sin(np.radians(heights))
            root = math.sqrt(_ECCENTRICITY_SQUARED)
            heights = sines / (1 - (root * sines) ** 2) + np.arctanh(root * sines) / root
            heights *= math.radians(_EQUATOR**2 * (1 - root**2) / 2)
        return float(-steps[:, 0] @ (heights - heights[0, 0]) @ polygons.WEIGHTS / 2)

    def near(self, locations: np.ndarray) -> np.ndarray:
        """With longitudes turned to the region's side of the 180th meridian."""
        if not self.lonlat:
            return locations
        require(
            np.abs(locations[:, 1]) <= 90, "latitudes, the second coordinate, must be from -90 to 90", locations[:, 1]
        )
        turns = np.round((locations[:, 0] - self.box[:2].mean()) / 360)
        return locations - 360 * turns[:, None] * [1, 0]

    def contains(self, locations: np.ndarray) -> np.ndarray:
        """Its edges are inside."""
        x, y = self.near(locations).T
        is_inside, is_on_edge = np.zeros((2, len(x)), bool)
        for (x0, y0), (x1, y1) in zip(self.corners, np.roll(self.corners, -1, 0), strict=True):
            cross = (x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)
            is_inside ^= ((y0 > y) != (y1 > y)) & (cross * (y1 - y0) > 0)
            is_between = (x - x0) * (x - x1) + (y - y0) * (y - y1) <= 0
            is_on_edge |= is_between & (np.abs(cross) <= 1e-12 * ((x1 - x0) ** 2 + (y1 - y0) ** 2))
        return is_inside | is_on_edge

    def warn_if_inside_out(self, locations: np.ndarray) -> None:
        """Corners on both sides of the 180th meridian make a region that goes the other way around the Earth."""
        west, east = self.box[:2]
        longitudes = self.near(locations)[:, 0]
        is_beyond = (longitudes < west) | (longitudes > east)
        if self.lonlat and east - west > 90 and west < 0 < east and is_beyond.mean() > 0.5:
            warnings.warn(
                f"The region runs east from longitude {west:g} to {east:g}, and most events lie outside that. If it "
                f"is meant to cross the 180th meridian, write {west + 360:g} for {west:g} in region=.",
                stacklevel=7,
            )

    def in_space(self, locations: np.ndarray) -> np.ndarray:
        """`[n, 3]`, between which straight lines are distances, or on the Earth their chords."""
        if not self.lonlat:
            return np.pad(locations, [(0, 0), (0, 1)])
        longitudes, latitudes = np.radians(self.near(locations)).T
        longitudes = longitudes - np.radians(self.box[:2].mean())
        level = np.cos(latitudes)
        out = level * np.cos(longitudes)
        east = level * np.sin(longitudes)
        up = np.sin(latitudes)
        tilt = np.radians(self.box[2:].mean())  # so that the region lies along the first two axes
        north = up * np.cos(tilt) - out * np.sin(tilt)
        return RADIUS * np.stack([east, north, out * np.cos(tilt) + up * np.sin(tilt) - 1], 1)

    def masses(self, locations: np.ndarray, scales: np.ndarray, exponent: float) -> np.ndarray:
        """As `polygons.masses_inside`. On the Earth, each kernel is on a flat map that is true at its centre."""
        centres = np.array(self.near(locations), float, order="C")
        stretches = np.ones_like(centres)
        if self.lonlat:
            stretches[:, 0] = np.cos(np.radians(centres[:, 1])).clip(1e-9)
            stretches *= math.radians(RADIUS)
        out = np.empty((len(centres), 3))
        rule = polygons.PLACES, polygons.WEIGHTS

        def run(low: int) -> None:
            own = slice(low, low + _ROWS)
            polygons.masses_inside(
                self.corners, centres[own], stretches[own], scales[own].copy(), exponent, rule, out[own]
            )

        in_turns(run, range(0, len(centres), _ROWS))
        return out

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Evenly over its area."""
        low, high = self.box.reshape(2, 2).T.copy()
        if self.lonlat:
            low[1], high[1] = np.sin(np.radians([low[1], high[1]]))
        drawn = np.zeros((0, 2))
        while len(drawn) < size:
            more = random.uniform(low, high, (2 * (size - len(drawn)) + 64, 2))
            more[:, 1] = np.degrees(np.arcsin(more[:, 1])) if self.lonlat else more[:, 1]
            drawn = np.concatenate([drawn, more[self.contains(more)]])
        return drawn[:size]

    def moved(self, locations: np.ndarray, distances: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Each in a direction of its own."""
        bearings = random.uniform(0, 2 * np.pi, len(distances))
        if not self.lonlat:
            return locations + distances[:, None] * np.stack([np.sin(bearings), np.cos(bearings)], 1)
        arcs = np.minimum(distances / RADIUS, np.pi)
        latitudes = np.radians(locations[:, 1])
        sines = (np.sin(latitudes) * np.cos(arcs) + np.cos(latitudes) * np.sin(arcs) * np.cos(bearings)).clip(-1, 1)
        turns = np.arctan2(
            np.sin(bearings) * np.sin(arcs) * np.cos(latitudes), np.cos(arcs) - np.sin(latitudes) * sines
        )
        return self.near(np.stack([locations[:, 0] + np.degrees(turns), np.degrees(np.arcsin(sines))], 1))


def region_around(locations: np.ndarray, lonlat: bool) -> Region:
    x, y = locations.T
    if not (len(x) and x.min() < x.max() and y.min() < y.max()):
        raise ValueError("the locations cover no area to take a region from; give region")
    if lonlat and np.ptp(x % 360) < np.ptp(x) - 1:  # they straddle the 180th meridian
        x = x % 360
    return Region([x.min(), x.max(), y.min(), y.max()], lonlat)


def _crosses_itself(corners: np.ndarray) -> bool:
    steps = np.roll(corners, -1, 0) - corners
    offsets = corners[None] - corners[:, None]
    sides = steps[:, :1] * offsets[:, :, 1] - steps[:, 1:] * offsets[:, :, 0]  # of each corner, from each edge
    splits = sides * np.roll(sides, -1, 1) < -1e-18 * np.ptp(corners) ** 4
    return bool((splits & splits.T).any())
