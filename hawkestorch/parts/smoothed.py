"""A background that is smoothed from a catalog's own events, after Zhuang, Ogata and Vere-Jones, "Stochastic
declustering of space-time earthquake occurrences".
"""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..support.arguments import as_count, as_floats, as_number
from ..support.memory import require_memory
from .part import Part
from .region import Region

_REACH = 6.5  # widths, past which a normal has under 10⁻⁹ of its height


class Smoothed(Part):
    """For `ETAS`: a round normal on each event, weighted by that event's probability of being background.

    A fit finds the weights and the other parameters by turns.

    Args:
        neighbours, least_width: a normal's deviation is the distance to this nearest event, or that much if it is more.
            Zhuang's least width is 0.05 degrees, which is 5.6 km.
        learned, duration: each normal's two coordinates, width and weight, `[n, 4]`, and the time that they were
            learned from. A fit replaces them.
    """

    published_rate: float | None = None  # Zhuang's mu, from which a baseline follows once there are weights

    def __init__(
        self, neighbours: int = 5, least_width: float = 0.05, learned: ArrayLike | None = None, duration: float = 1.0
    ) -> None:
        super().__init__()
        self.duration = as_number("duration", duration, 0)
        self.neighbours = as_count("neighbours", neighbours)
        self.least_width = as_number("least_width", least_width, 0, strict=True)
        self.learned = None if learned is None else as_floats("learned", learned).copy()
        if self.learned is not None and (self.learned.shape[1:] != (4,) or not (self.learned[:, 2:] >= 0).all()):
            raise ValueError("learned must have shape [n, 4]: coordinates, widths and weights that are not negative")
        self._masses: tuple[Region, np.ndarray] | None = None

    @property
    def normals(self) -> np.ndarray:
        if self.learned is None:
            raise ValueError("the smoothed background has seen no catalog yet; fit the model first")
        return self.learned

    def place(self, locations: np.ndarray, duration: float, region: Region) -> None:
        """A normal on each location, all of the same weight unless they are already there."""
        if len(locations) <= self.neighbours:
            raise ValueError(f"a smoothed background needs over {self.neighbours} events; got {len(locations)}")
        self.duration = duration
        if self.learned is not None and np.array_equal(self.learned[:, :2], locations):
            return
        points = region.in_space(locations)
        widths = scipy.spatial.KDTree(points).query(points, [self.neighbours + 1])[0].clip(self.least_width)
        self.learned = np.column_stack([locations, widths, np.full(len(points), 0.5)])
        self._masses = None

    def masses(self, region: Region) -> np.ndarray:
        """`[n]`: each normal's inside the region."""
        if self._masses is None or self._masses[0] is not region:
            self._masses = region, region.masses(self.normals[:, :2], 2 * self.normals[:, 2] ** 2, 0.0)[:, 0]
        return self._masses[1]

    def heights(self, locations: np.ndarray, region: Region) -> scipy.sparse.csc_array:
        """`[locations, n]`: each normal's density."""
        centres = region.in_space(self.normals[:, :2])
        points = region.in_space(locations)
        widths = self.normals[:, 2]
        tree = scipy.spatial.KDTree(points)
        sizes = tree.query_ball_point(centres, _REACH * widths, return_length=True)
        require_memory("the smoothed background", 14 * sizes.sum(), "lower least_width, or raise the least magnitude")
        offsets = np.append(0, np.cumsum(sizes))
        rows = np.empty(offsets[-1], np.int32)
        values = np.empty(offsets[-1])
        for block in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(offsets[:-1] >> 20)) + 1):
            span = slice(offsets[block[0]], offsets[block[-1] + 1])
            rows[span] = np.concatenate(
                tree.query_ball_point(centres[block], _REACH * widths[block], return_sorted=False)
            )
            owners = block.repeat(sizes[block])
            squares = np.square(points[rows[span]] - centres[owners]).sum(1)
            values[span] = np.exp(-squares / (2 * widths[owners] ** 2)) / (2 * np.pi * widths[owners] ** 2)
        return scipy.sparse.csc_array((values, rows, offsets), (len(points), len(centres)))

    def density_from(self, heights: scipy.sparse.csc_array, region: Region) -> np.ndarray:
        """Which integrates to 1 over the region."""
        return heights @ self.normals[:, 3] / (self.masses(region) @ self.normals[:, 3])

    def rate_of(self, baseline: float, region: Region) -> float:
        """Zhuang's mu, which multiplies the sum of the normals over the duration."""
        if self.learned is None and self.published_rate is not None:
            return self.published_rate
        return baseline * self.duration / float(self.masses(region) @ self.normals[:, 3])

    def draw(self, size: int, region: Region, random: np.random.Generator) -> np.ndarray:
        weights = self.normals[:, 3] * (self.masses(region) > 1e-6)
        drawn = np.zeros((0, 2))
        while len(drawn) < size:
            chosen = self.normals[
                random.choice(len(weights), int(1.2 * (size - len(drawn))) + 64, p=weights / weights.sum())
            ]
            more = region.moved(chosen[:, :2], random.rayleigh(chosen[:, 2]), random)
            drawn = np.concatenate([drawn, more[region.contains(more)]])
        return drawn[:size]

    def file_arguments(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("neighbours", "least_width", "learned", "duration")}
