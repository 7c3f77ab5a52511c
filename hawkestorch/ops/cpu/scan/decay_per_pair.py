"""The fused pass for a decay per pair.

Each source's state is as of its own last event, and holds all its targets. An event ages one row of the states to read
its rate, and one column to add itself: 2 M K exponentials, eight at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..scan_arrays import ScanGradients, ScanRows, ScanSums
from ..simd import (
    FLUSH,
    LANES,
    Pointer,
    Vector,
    ahead,
    exponentials,
    load,
    pointer,
    splat,
    store,
    sum_lanes,
    where_below,
)


class PairParameters(NamedTuple):
    amplitude: np.ndarray  # padded [P, Q·K]
    decay_by_target: np.ndarray  # padded [P, Q·K]
    decay_by_source: np.ndarray  # padded [Q, P·K]


@jit
def scan_pairs(
    rows: ScanRows,
    base: np.ndarray,
    parameters: PairParameters,
    num_decays: int,
    state: ScanSums,  # total and lagged as padded [Q, P·K], and pending [Q]; overwritten
    gradient: bool,
    sums: ScanGradients,  # gradients for base [P], and amplitude and decay as padded [P, Q·K]; added to
    inverses: np.ndarray,
    scratch: np.ndarray,  # three rows of zeros, as long as amplitude's
) -> float:
    times, nodes, weights, counts, offsets, starts = rows
    amplitude = pointer(parameters.amplitude)
    row_decay = pointer(parameters.decay_by_target)
    column_decay = pointer(parameters.decay_by_source)
    total = pointer(state.total)
    lagged = pointer(state.lagged)
    pending = state.pending
    d_amplitude = pointer(sums.amplitude)
    d_decay = pointer(sums.decay)
    P, row_width = parameters.amplitude.shape
    Q, column_width = parameters.decay_by_source.shape
    K = num_decays
    seen = pointer(scratch)
    seen_lagged = ahead(seen, row_width)
    ages = ahead(seen, 2 * row_width)
    last = np.full(Q, times[0])
    last_sequence = np.zeros(Q, np.int64)

    value = 0.0
    for sequence in range(len(starts)):
        for row in range(offsets[sequence], offsets[sequence + 1]):
            time = times[row]
            node = np.int64(nodes[row])
            count = counts[row] if len(counts) else 1.0
            if node < P and time >= starts[sequence] and count != 0.0:
                for q in range(Q):
                    live = 1.0 if last_sequence[q] == sequence else 0.0
                    age = (time - last[q]) * live
                    joined = pending[q] if age > 0.0 else 0.0
                    for k in range(K):
                        held = q * column_width + node * K + k
                        seen[q * K + k] = total[held] * live + joined
                        seen_lagged[q * K + k] = lagged[held] * live
                        ages[q * K + k] = age
                origin = node * row_width
                excited = splat(0.0)
                for at in range(0, row_width, LANES):
                    _age(seen, seen_lagged, at, load(ages, at), load(row_decay, origin + at), 0.0)
                    excited += load(seen, at) * load(amplitude, origin + at)
                rate = base[row if len(inverses) else node] + sum_lanes(excited)
                value += count * math.log(rate)
                inverse = count / rate
                if len(inverses):
                    inverses[row] = inverse
                if gradient:
                    sums.base[node] += inverse
                    for at in range(0, row_width, LANES):
                        slope = load(seen_lagged, at) * load(amplitude, origin + at)
                        store(d_amplitude, origin + at, load(d_amplitude, origin + at) + load(seen, at) * inverse)
                        store(d_decay, origin + at, load(d_decay, origin + at) - slope * inverse)

            column = range(node * column_width, (node + 1) * column_width, LANES)
            if last_sequence[node] != sequence:
                for at in column:
                    store(total, at, splat(0.0))
                    store(lagged, at, splat(0.0))
                pending[node] = 0.0
            elif time > last[node]:
                for at in column:
                    _age(total, lagged, at, splat(time - last[node]), load(column_decay, at), pending[node])
                pending[node] = 0.0
            last[node] = time
            last_sequence[node] = sequence
            pending[node] += weights[row] if len(weights) else 1.0
    return value


@inline
def _age(total: Pointer[float], lagged: Pointer[float], at: int, age: Vector, decay: Vector, joined: float) -> None:
    left = exponentials(age * decay).left
    aged = (load(total, at) + joined) * left
    store(lagged, at, where_below(aged, FLUSH, 0.0, load(lagged, at) * left + age * aged))
    store(total, at, where_below(aged, FLUSH, 0.0, aged))
