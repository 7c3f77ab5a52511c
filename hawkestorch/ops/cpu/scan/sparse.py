"""The pass for a few listed sources of each target, whose cost does not grow with the number of nodes.

Each source's state is as of its own latest event, and is faded when it is read. The lanes run along the decays.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..scan_arrays import ScanGradients, ScanRows
from ..simd import LANES, Pointer, Vector, exponentials, load, pointer, splat, store, sum_lanes, where_below

_NEVER = -1e100  # the time of a source with no event yet


class SparseParameters(NamedTuple):
    amplitude: np.ndarray  # [P, L, 8]
    decay: np.ndarray  # [8]
    sources: np.ndarray  # [P, L]


@inline
def _faded(state: Pointer[float], source: int, time: float, decay: Vector) -> tuple[Vector, Vector]:
    """The total and lagged sums. A source's entries are those two vectors, and then its time."""
    at = 3 * LANES * source
    lag = time - state[at + 2 * LANES]
    total = load(state, at)
    left = where_below(decay * lag, 300.0, exponentials(decay * lag).left, 0.0)
    return total * left, (load(state, at + LANES) + total * lag) * left


@inline
def _add(state: Pointer[float], source: int, time: float, weight: float, decay: Vector) -> None:
    total, lagged = _faded(state, source, time, decay)
    store(state, 3 * LANES * source, total + weight)
    store(state, 3 * LANES * source + LANES, lagged)
    state[3 * LANES * source + 2 * LANES] = time


@jit
def scan_sparse(
    rows: ScanRows,
    base: np.ndarray,
    parameters: SparseParameters,
    held: np.ndarray,  # [Q, 3, 8]: total and lagged as of the first row; overwritten
    pending: np.ndarray,
    sums: ScanGradients,
    inverses: np.ndarray,
    scratch: np.ndarray,  # [L, 8]
) -> float:
    times, nodes, weights, counts, offsets, starts = rows
    amplitude = pointer(parameters.amplitude)
    decay = load(pointer(parameters.decay), 0)
    sources = pointer(parameters.sources)
    state = pointer(held)
    seen = pointer(scratch)
    d_amplitude = pointer(sums.amplitude)
    P, L = parameters.sources.shape
    value = 0.0
    d_decay = splat(0.0)
    is_pending = True
    held[:, 2, 0] = times[0]
    for sequence in range(len(starts)):
        added = offsets[sequence]
        if sequence:
            for row in range(offsets[sequence - 1], added):
                held[nodes[row], 2, 0] = _NEVER
            if sequence == 1:
                for source in range(len(held)):
                    held[source, 2, 0] = _NEVER
        for row in range(added, offsets[sequence + 1]):
            time = times[row]
            node = np.int64(nodes[row])
            if is_pending and not sequence and time > times[0]:
                for source in range(len(pending)):
                    _add(state, source, times[0], pending[source], decay)
                is_pending = False
            while times[added] < time:
                _add(state, np.int64(nodes[added]), times[added], weights[added] if len(weights) else 1.0, decay)
                added += 1
            count = counts[row] if len(counts) else 1.0
            if node >= P or time < starts[sequence] or count == 0.0:
                continue
            excited = slope = splat(0.0)
            for link in range(L):
                total, lagged = _faded(state, np.int64(sources[node * L + link]), time, decay)
                strength = load(amplitude, (node * L + link) * LANES)
                store(seen, link * LANES, total)
                excited += strength * total
                slope += strength * lagged
            rate = base[row if len(inverses) else node] + sum_lanes(excited)
            value += count * math.log(rate)
            inverse = count / rate
            if len(inverses):
                inverses[row] = inverse
            sums.base[node] += inverse
            d_decay -= slope * inverse
            for link in range(L):
                at = (node * L + link) * LANES
                store(d_amplitude, at, load(d_amplitude, at) + load(seen, link * LANES) * inverse)
    store(pointer(sums.decay), 0, d_decay)
    return value
