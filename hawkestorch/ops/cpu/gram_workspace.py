"""One target's memory in a Newton pass: its sums, its Gram matrix, and the buffer of events that wait to join them."""

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, inline
from .simd import LANES, Pointer, ahead, load, logarithms, splat, store, sum_lanes, where_below

_NEGLIGIBLE = 1e-120  # a share of a rate, whose square would be a slow subnormal number


class Workspace(NamedTuple):
    """The parts of one target's memory."""

    values: Pointer[float]  # [width] of the entries in the set
    features: Pointer[float]  # [width] Σ feature / rate
    lagged: Pointer[float]  # [width] the same with each term times its lag; for a decay, the second derivative
    totals: Pointer[float]  # Σ log rate, then the cells' [B] gradient and [B] diagonal of the Gram matrix
    crossed: Pointer[float]  # [B, width] the cells' rows of the Gram matrix
    gram: Pointer[float]  # [width, width] the upper triangle


@inline
def whole_vectors(length: int) -> int:
    return (length + LANES - 1) // LANES * LANES


@inline
def buffer_depth(width: int) -> int:
    """Events in a buffer. A wide Gram matrix does not stay in the cache, so it is visited less often."""
    return 16 if width <= 64 else 64


@inline
def workspace(start: Pointer[float], width: int, num_cells: int) -> Workspace:
    """For `width` columns. The target's gradient in all entries comes before `start`."""
    features = ahead(start, width)
    lagged = ahead(features, width)
    totals = ahead(lagged, width)
    crossed = ahead(totals, whole_vectors(1 + 2 * num_cells))
    gram = ahead(crossed, num_cells * width)
    return Workspace(start, features, lagged, totals, crossed, gram)


@inline
def buffer_at(width: int, num_cells: int) -> int:
    """There come `[depth, 2, width]` features and lagged ones, then `[4, depth]` rates, counts, cells and shapes."""
    return (3 + num_cells + width) * width + whole_vectors(1 + 2 * num_cells)


@inline
def workspace_size(width: int, num_cells: int) -> int:
    return buffer_at(width, num_cells) + buffer_depth(width) * (2 * width + 4)


@helper
def flush_buffer(start: Pointer[float], width: int, num_cells: int, used: int, size: int) -> None:
    """Add the `size` events that wait to the sums, and to the first `used` rows of the Gram matrix."""
    _, features, lagged, totals, crossed, gram = workspace(start, width, num_cells)
    depth = buffer_depth(width)
    waiting = ahead(start, buffer_at(width, num_cells))
    rates = ahead(waiting, 2 * depth * width)
    counts = ahead(rates, depth)
    cells = ahead(rates, 2 * depth)
    shapes = ahead(rates, 3 * depth)
    logs = splat(0.0)
    for row in range(0, size, LANES):
        rate = where_below(load(rates, row), 1e-300, 1.0, load(rates, row))
        logs += logarithms(rate) * load(counts, row)
        store(rates, row, 1.0 / rate)
    totals[0] += sum_lanes(logs)
    for row in range(size):
        cell = np.int64(cells[row])
        inverse = counts[row] * rates[row]
        share = shapes[row] * inverse * rates[row]
        root = rates[row] if counts[row] == 1.0 else rates[row] * math.sqrt(counts[row])
        counts[row] = 0.0
        totals[1 + cell] += shapes[row] * inverse
        totals[1 + num_cells + cell] += shapes[row] * share
        own = ahead(waiting, 2 * row * width)
        for at in range(0, width, LANES):
            feature = load(own, at)
            store(features, at, load(features, at) + feature * inverse)
            store(lagged, at, load(lagged, at) + load(own, width + at) * inverse)
            store(crossed, cell * width + at, load(crossed, cell * width + at) + feature * share)
            store(own, at, (feature * root + _NEGLIGIBLE) - _NEGLIGIBLE)
    for i in range(0, used, 4):
        for j in range(i // LANES * LANES, width, LANES):
            at = i * width + j
            first = load(gram, at)
            second = load(gram, at + width)
            third = load(gram, at + 2 * width)
            fourth = load(gram, at + 3 * width)
            for event in range(size):
                row = 2 * event * width
                across = load(waiting, row + j)
                first += across * waiting[row + i]
                second += across * waiting[row + i + 1]
                third += across * waiting[row + i + 2]
                fourth += across * waiting[row + i + 3]
            store(gram, at, first)
            store(gram, at + width, second)
            store(gram, at + 2 * width, third)
            store(gram, at + 3 * width, fourth)
