"""The integral over some windows of steps times a smooth function, as a short sum that serves for any values of both.

Years of hourly steps make very many panels, but few combinations of steps. The smooth function is taken as a polynomial
on each of its own panels, through its values at the Gauss-Legendre points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre


class Exposure(NamedTuple):
    """The integral is Σ_r steps(cells[r]) · Σ_n weights[r, n] · smooth(times[panels[r], n])."""

    cells: np.ndarray  # [terms, factors] the step of each factor
    panels: np.ndarray  # [terms]
    weights: np.ndarray  # [terms, points]
    times: np.ndarray  # [panels, points]

    @staticmethod
    def joined(parts: list["Exposure"]) -> "Exposure":
        firsts = np.cumsum([0, *(len(part.times) for part in parts[:-1])])
        moved = [part._replace(panels=part.panels + first) for part, first in zip(parts, firsts, strict=True)]
        return Exposure(*map(np.concatenate, zip(*moved, strict=True)))


def exposure_of(
    windows: np.ndarray,
    jumps: np.ndarray,
    cells_at: Callable[[np.ndarray], np.ndarray],
    smooth_edges: np.ndarray,
    points: int,
) -> Exposure:
    """`jumps` and `smooth_edges` lie strictly between the windows' first and last time."""
    outer = np.concatenate([[windows.min()], smooth_edges, [windows.max()]])
    edges = np.unique(np.concatenate([windows.ravel(), jumps, outer]))
    middles = (edges[:-1] + edges[1:]) / 2
    opened, closed = (np.searchsorted(np.sort(side), middles) for side in windows.T)
    panels = np.searchsorted(smooth_edges, middles)
    cells = cells_at(middles)
    keys = np.ravel_multi_index((panels, *cells.T), (len(outer), *(cells.max(0, initial=0) + 1)))
    _, firsts, terms = np.unique(keys, return_index=True, return_inverse=True)

    centres = (outer[:-1] + outer[1:]) / 2
    halves = np.diff(outer) / 2
    places, point_weights = legendre.leggauss(points)
    low, high = ((side - centres[panels]) / halves[panels] for side in (edges[:-1], edges[1:]))
    rises = legendre.legvander(high, points) - legendre.legvander(low, points)
    rises *= ((opened - closed) * halves[panels])[:, None]
    summed = np.stack([np.bincount(terms, rise) for rise in rises.T], 1)
    moments = summed @ legendre.legint(np.eye(points))
    to_values = (np.arange(points)[:, None] + 0.5) * legendre.legvander(places, points - 1).T * point_weights
    return Exposure(cells[firsts], panels[firsts], moments @ to_values, centres[:, None] + halves[:, None] * places)
