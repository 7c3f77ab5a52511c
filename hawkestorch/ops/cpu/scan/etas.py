"""ETAS's pass in time: one node, with the lanes along the exponentials, and every slope found on the way forward."""

import math

import numpy as np

from ..jit import jit
from ..simd import FLUSH, LANES, exponentials, load, pointer, splat, store, sum_lanes, where_below

_SMALL = 1e-3  # below this, a difference of two terms is taken from its series


@jit
def scan_omori(
    gaps: np.ndarray,  # [N] since the row before; negative where a sequence begins
    is_watched: np.ndarray,  # [N] whether that gap is inside the window
    weights: np.ndarray,  # [N]
    marks: np.ndarray,
    heights: np.ndarray,  # [3, K] of the exponentials, and their slopes in the offset and the exponent
    rates: np.ndarray,  # [K], a whole number of vectors
    is_tapered: bool,
    out: np.ndarray,  # [N, 5]: each row's sum, and its slopes in the mark coefficient, offset, exponent and all rates
) -> np.ndarray:
    """Returns the same five for the sum's integral over the windows."""
    size = len(rates)
    arrays = np.zeros((6, size))  # states, then the same times the mark and times the lag; and the integrals of each
    states = pointer(arrays)
    own = pointer(heights)
    decay = pointer(rates)
    pending = pending_marks = 0.0
    for row in range(len(gaps)):
        gap = gaps[row]
        if gap < 0.0:
            arrays[:3] = 0.0
            out[row] = 0.0
            pending = pending_marks = 0.0
        elif gap == 0.0:
            for column in range(5):
                out[row, column] = out[row - 1, column]
        else:
            total = by_mark = by_offset = by_exponent = by_rates = splat(0.0)
            for k in range(0, size, LANES):
                x = load(decay, k) * gap
                _, left, gone = exponentials(x)
                state = load(states, k) + pending
                marked = load(states, size + k) + pending_marks
                if is_watched[row]:
                    store(states, 3 * size + k, load(states, 3 * size + k) + state * gone)
                    store(states, 4 * size + k, load(states, 4 * size + k) + marked * gone)
                if is_tapered:
                    lagged = load(states, 2 * size + k)
                    if is_watched[row]:
                        later = where_below(x, _SMALL, x * (1 / 2 - x * (1 / 3 - x * (1 / 8))), gone / x - left)
                        store(states, 5 * size + k, load(states, 5 * size + k) + lagged * gone + state * gap * later)
                    lagged = where_below(state * left, FLUSH, 0.0, (lagged + state * gap) * left)
                    store(states, 2 * size + k, lagged)
                    by_rates -= lagged * load(own, k)
                state *= left
                marked = where_below(state, FLUSH, 0.0, marked * left)
                state = where_below(state, FLUSH, 0.0, state)
                store(states, k, state)
                store(states, size + k, marked)
                total += state * load(own, k)
                by_mark += marked * load(own, k)
                by_offset += state * load(own, size + k)
                by_exponent += state * load(own, 2 * size + k)
            for column, value in enumerate((total, by_mark, by_offset, by_exponent, by_rates)):
                out[row, column] = sum_lanes(value)
            pending = pending_marks = 0.0
        pending += weights[row]
        pending_marks += weights[row] * marks[row]
    integrals = np.zeros(5)
    for k in range(size):
        for column, (part, slope) in enumerate(((3, 0), (4, 0), (3, 1), (3, 2), (5, 0))):
            integrals[column] += arrays[part, k] * heights[slope, k] / rates[k]
    integrals[4] *= -1.0
    return integrals


@jit
def log_rates(
    base: np.ndarray, densities: np.ndarray, factor: float, found: np.ndarray, rows: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Of the rates base · density + factor · sum, where `found[rows]` holds each sum and then its slopes.

    Gives the sum of their logarithms; its slope in each base; its slopes in the logarithm of the factor and in the
    shape; and the summed outer products of each one's slopes in the base, that logarithm and the shape. `base` and
    `densities` may each be one number for all.
    """
    size = found.shape[1] + 1
    by_base = np.empty(len(rows))
    own = np.empty(size)
    slopes = np.zeros(size)
    products = np.zeros((size, size))
    value = 0.0
    for index, row in enumerate(rows):
        density = densities[min(index, len(densities) - 1)]
        rate = base[min(index, len(base) - 1)] * density + factor * found[row, 0]
        value += math.log(rate)
        by_base[index] = own[0] = density / rate
        for i in range(1, size):
            own[i] = found[row, i - 1] * (factor / rate)
        for i in range(size):
            slopes[i] += own[i]
            for j in range(i + 1):
                products[i, j] += own[i] * own[j]
    for i in range(size):
        for j in range(i):
            products[j, i] = products[i, j]
    return value, by_base if len(base) > 1 else slopes[:1].copy(), slopes[1:], products
