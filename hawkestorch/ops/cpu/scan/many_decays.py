"""The pass for many shared decays, as a power law has, with the lanes running along the decays.

Arrays are padded along K. The whole state moves on with every row, and one compilation serves every size.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..scan_arrays import ScanGradients, ScanRows, ScanSums
from ..simd import (
    FLUSH,
    FLUSH_EXPONENT,
    LANES,
    Pointer,
    Vector,
    exponentials,
    load,
    pointer,
    splat,
    store,
    sum_lanes,
    where_below,
)

FROM_DECAYS = 16
_SMALL = 2e-3  # below this, five terms give exp(−x) to the last digit


class MixtureParameters(NamedTuple):
    amplitude: np.ndarray  # [P, Q, K]
    decay: np.ndarray  # [K]
    fastest: np.ndarray  # the largest decay in each vector


@inline
def _shares_left(decay: Pointer[float], fastest: float, at: int, gap: float) -> Vector:
    """exp(−decay · gap) for the vector at `at`, whose largest decay is `fastest`."""
    x = load(decay, at) * gap
    if fastest * gap < _SMALL:
        return 1.0 - x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return exponentials(x).left


@jit
def scan_mixture(
    rows: ScanRows,
    base: np.ndarray,
    parameters: MixtureParameters,
    state: ScanSums,  # total [Q, K], lagged [Q, K] and pending [Q]; overwritten
    gradient: bool,
    sums: ScanGradients,
    inverses: np.ndarray,
) -> float:
    times, nodes, weights, counts, offsets, starts = rows
    amplitude = pointer(parameters.amplitude)
    decay = pointer(parameters.decay)
    fastest = pointer(parameters.fastest)
    total = pointer(state.total)
    lagged = pointer(state.lagged)
    pending = pointer(state.pending)
    d_amplitude = pointer(sums.amplitude)
    d_decay = pointer(sums.decay)
    P, Q, K = parameters.amplitude.shape

    value = 0.0
    for sequence in range(len(starts)):
        if sequence:
            for part in state.total.ravel(), state.lagged.ravel(), state.pending:
                part[:] = 0.0
        for row in range(offsets[sequence], offsets[sequence + 1]):
            node = np.int64(nodes[row])
            gap = times[row] - times[max(row - 1, offsets[sequence])]
            if gap > 0.0:
                for k in range(0, K, LANES):
                    left = _shares_left(decay, fastest[k // LANES], k, gap)
                    for q in range(Q):
                        at = q * K + k
                        aged = (load(total, at) + pending[q]) * left
                        store(lagged, at, where_below(aged, FLUSH, 0.0, load(lagged, at) * left + aged * gap))
                        store(total, at, where_below(aged, FLUSH, 0.0, aged))
                for q in range(Q):
                    pending[q] = 0.0
            pending[node] += weights[row] if len(weights) else 1.0
            count = counts[row] if len(counts) else 1.0
            if node >= P or times[row] < starts[sequence] or count == 0.0:
                continue
            origin = node * Q * K
            excited = splat(0.0)
            for at in range(0, Q * K, LANES):
                excited += load(total, at) * load(amplitude, origin + at)
            rate = base[row if len(inverses) else node] + sum_lanes(excited)
            value += count * math.log(rate)
            inverse = count / rate
            if len(inverses):
                inverses[row] = inverse
            if gradient:
                sums.base[node] += inverse
                for k in range(0, K, LANES):
                    slope = splat(0.0)
                    for q in range(Q):
                        at = q * K + k
                        slope += load(lagged, at) * load(amplitude, origin + at)
                        store(d_amplitude, origin + at, load(d_amplitude, origin + at) + load(total, at) * inverse)
                    store(d_decay, k, load(d_decay, k) - slope * inverse)
    return value


@jit
def summarise_mixture(rows: ScanRows, decays: np.ndarray, state: ScanSums) -> None:
    """As `summaries.summarise`, into total and lagged `[Q, K]` and pending `[Q]`."""
    times, nodes, weights, _, offsets, _ = rows
    decay = pointer(decays)
    total = pointer(state.total)
    lagged = pointer(state.lagged)
    now = times[-1]
    for k in range(0, len(decays), LANES):
        slowest = decays[k : k + LANES].min()
        for row in range(len(times) - 1, offsets[-2] - 1, -1):
            age = now - times[row]
            weight = weights[row] if len(weights) else 1.0
            if age * slowest > FLUSH_EXPONENT:
                break
            if age > 0.0:
                at = np.int64(nodes[row]) * len(decays) + k
                left = exponentials(load(decay, k) * age).left
                left = where_below(left, FLUSH, 0.0, left) * weight
                store(total, at, load(total, at) + left)
                store(lagged, at, load(lagged, at) + left * age)
            elif k == 0:
                state.pending[nodes[row]] += weight
