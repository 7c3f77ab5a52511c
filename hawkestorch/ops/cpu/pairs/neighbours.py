"""The space-time pass: each event against the earlier events near enough to matter.

Events are listed by the cell of a grid, in order of time. An event reads the cells around it, and walks back through
each until all that is left could not change its rate's last bit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import jit

_UNDERFLOW = 1e-300


class Grid(NamedTuple):
    side: float
    height: int  # cell (x, y) is number x · height + y
    cells: np.ndarray  # [N]
    offsets: np.ndarray  # [cells + 1] into members
    members: np.ndarray  # [N] rows


class SpaceRows(NamedTuple):
    times: np.ndarray
    nodes: np.ndarray
    locations: np.ndarray
    firsts: np.ndarray  # the first row of each row's sequence


class SpaceParameters(NamedTuple):
    """Each `[M, M]`."""

    excitation: np.ndarray
    decay: np.ndarray
    variance: np.ndarray


class NeighbourTerms(NamedTuple):
    """For each scored row."""

    rates: np.ndarray
    best: np.ndarray  # the largest single term
    parents: np.ndarray  # its row
    by_source: np.ndarray  # [scored or 0, M]


def cutoff(peak: float, size: int, rate: float) -> float:
    """The exponent past which all `size` events together add less than rounding error to `rate`."""
    return np.log(peak * size * 2.0**53) - np.log(np.maximum(rate, _UNDERFLOW))


def grid_of(locations: np.ndarray, side: float) -> Grid:
    """Cells of at least `side`, and no more of them than events."""
    low = locations.min(0)
    extent = np.ptp(locations, axis=0)
    side = max(side, extent.max() / min(math.isqrt(len(locations)), 255), _UNDERFLOW)
    x, y = ((locations - low) / side).astype(np.int64).T
    height = int(y.max()) + 1
    cells = x * height + y
    offsets = np.concatenate([[0], np.cumsum(np.bincount(cells, minlength=(x.max() + 1) * height))])
    return Grid(side, height, cells, offsets, np.argsort(cells.astype(np.uint16), kind="stable"))


@jit
def scan_neighbours(
    rows: SpaceRows,
    scored: np.ndarray,  # the rows to score
    base: np.ndarray,  # [scored]
    weights: np.ndarray,  # [N] how strongly each row excites, or empty
    parameters: SpaceParameters,
    grid: Grid,
    gradients: np.ndarray,  # [3, M, M], added to
    d_weights: np.ndarray,  # like `weights`, added to
    out: NeighbourTerms,
) -> None:
    times, nodes, locations, firsts = rows
    excitation, decay, variance = parameters
    rates, best, parents, by_source = out
    M = len(decay)
    heights = decay / (2 * math.pi * variance)
    narrowness = 0.5 / variance
    slowest = np.full(M, np.inf)
    widest = np.zeros(M)
    room = np.full(M, -np.inf)
    is_weighted = len(weights) > 0
    heaviest = max(weights.max(), 1.0) if is_weighted else 1.0
    parents_seen = np.empty(len(weights), np.int64)  # a row's parents and their terms, until its rate is known
    terms_seen = np.empty(len(weights))
    for p in range(M):
        for q in range(M):  # an excitation of 0 still has a gradient, so it counts as 1 here
            slowest[p] = min(slowest[p], decay[p, q])
            widest[p] = max(widest[p], variance[p, q])
            room[p] = max(
                room[p], math.log(heights[p, q] * max(excitation[p, q], 1.0) * len(times) * heaviest * 2.0**53)
            )
    sums = np.zeros((M, 3))
    width = (len(grid.offsets) - 1) // grid.height
    for place in range(len(scored)):
        row = scored[place]
        p = nodes[row]
        rate = base[place]
        time = times[row]
        x = locations[row, 0]
        y = locations[row, 1]
        home_x, home_y = divmod(grid.cells[row], grid.height)
        limit = room[p] - math.log(max(rate, _UNDERFLOW))
        ring = 0
        num_seen = 0
        # Cells in ring r are at least r − 1 sides away.
        while ring < max(width, grid.height) and (max(ring - 1, 0) * grid.side) ** 2 < 2 * widest[p] * limit:
            before = rate
            for cell_x in range(max(home_x - ring, 0), min(home_x + ring + 1, width)):
                stride = 1 if abs(cell_x - home_x) == ring else 2 * ring
                for cell_y in range(home_y - ring, home_y + ring + 1, stride):
                    if not 0 <= cell_y < grid.height:
                        continue
                    cell = cell_x * grid.height + cell_y
                    first = low = grid.offsets[cell]
                    high = grid.offsets[cell + 1]
                    while low < high:
                        middle = (low + high) >> 1
                        low, high = (middle + 1, high) if grid.members[middle] < row else (low, middle)
                    for index in range(low - 1, first - 1, -1):
                        other = grid.members[index]
                        q = nodes[other]
                        lag = time - times[other]
                        if other < firsts[row] or lag * slowest[p] > limit:
                            break
                        square = (x - locations[other, 0]) ** 2 + (y - locations[other, 1]) ** 2
                        exponent = decay[p, q] * lag + square * narrowness[p, q]
                        if lag > 0.0 and exponent < limit:
                            term = heights[p, q] * math.exp(-exponent)
                            if is_weighted:
                                parents_seen[num_seen] = other
                                terms_seen[num_seen] = term * excitation[p, q]
                                num_seen += 1
                                term *= weights[other]
                            sums[q, 0] += term
                            sums[q, 1] += term * lag
                            sums[q, 2] += term * square
                            rate += term * excitation[p, q]
                            if term * excitation[p, q] > best[place]:
                                best[place] = term * excitation[p, q]
                                parents[place] = other
            if rate > 2 * before:
                limit = room[p] - math.log(max(rate, _UNDERFLOW))
            ring += 1
        rates[place] = rate
        for index in range(num_seen):
            d_weights[parents_seen[index]] += terms_seen[index] / rate
        for q in range(M):
            if sums[q, 0] > 0.0:
                share = excitation[p, q] / rate
                gradients[0, p, q] += sums[q, 0] / rate
                gradients[1, p, q] += share * (sums[q, 0] / decay[p, q] - sums[q, 1])
                gradients[2, p, q] += share * (sums[q, 2] * narrowness[p, q] - sums[q, 0]) / variance[p, q]
                if len(by_source):
                    by_source[place, q] = excitation[p, q] * sums[q, 0]
                sums[q, 0] = sums[q, 1] = sums[q, 2] = 0.0
