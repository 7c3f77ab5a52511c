"""The pass for a low-rank excitation: the state is kept by factor, so an event costs rank × K whatever the nodes.

The factors sit inside the state, so their gradient needs a second sweep, backwards through the piece.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import jit
from ..scan_arrays import ScanGradients, ScanRows, ScanSums
from ..simd import FLUSH


class LowRankParameters(NamedTuple):
    amplitude: np.ndarray  # [P, K, R]
    decay: np.ndarray  # [K]
    factor: np.ndarray  # [Q, R]


@jit
def scan_low_rank(
    rows: ScanRows,
    base: np.ndarray,
    per_event: bool,
    parameters: LowRankParameters,
    state: ScanSums,  # total [K, R], lagged [K, R], pending [R]; left holding the gradients of total and pending
    gradient: bool,
    sums: ScanGradients,
    d_factor: np.ndarray,  # added to
    inverses: np.ndarray,  # [N] zeros
) -> float:
    times, nodes, weights, counts, offsets, starts = rows
    amplitude, decay, factor = parameters
    total, lagged, pending = state
    d_base, d_amplitude, d_decay = sums
    P, K, R = amplitude.shape
    lefts = np.empty((len(times), K))  # how far the state shrinks on the way to each row
    moved = np.zeros(len(times), np.bool_)

    value = 0.0
    for sequence in range(len(starts)):
        for row in range(offsets[sequence], offsets[sequence + 1]):
            fresh = row == offsets[sequence]
            node = nodes[row]
            gap = 0.0 if fresh else times[row] - times[row - 1]
            if gap > 0.0 or (fresh and sequence > 0):
                moved[row] = True
                for k in range(K):
                    left = lefts[row, k] = 0.0 if fresh else math.exp(-decay[k] * gap)
                    for r in range(R):
                        aged = (total[k, r] + pending[r]) * left
                        lagged[k, r] = lagged[k, r] * left + gap * aged if aged > FLUSH else 0.0
                        total[k, r] = aged if aged > FLUSH else 0.0
                for r in range(R):
                    pending[r] = 0.0
            count = counts[row] if len(counts) else 1.0
            if node < P and times[row] >= starts[sequence] and count != 0.0:
                rate = base[row if per_event else node]
                for k in range(K):
                    for r in range(R):
                        rate += amplitude[node, k, r] * total[k, r]
                value += count * math.log(rate)
                inverse = inverses[row] = count / rate
                if gradient:
                    d_base[node] += inverse
                    for k in range(K):
                        slope = 0.0
                        for r in range(R):
                            d_amplitude[node, k, r] += inverse * total[k, r]
                            slope += amplitude[node, k, r] * lagged[k, r]
                        d_decay[k] -= inverse * slope
            for r in range(R):
                pending[r] += factor[node, r] * (weights[row] if len(weights) else 1.0)

    if gradient:
        for r in range(R):
            pending[r] = 0.0
            for k in range(K):
                total[k, r] = 0.0
        for row in range(len(times) - 1, -1, -1):
            node = nodes[row]
            for r in range(R):
                d_factor[node, r] += pending[r] * (weights[row] if len(weights) else 1.0)
            if inverses[row] != 0.0:
                for k in range(K):
                    for r in range(R):
                        total[k, r] += inverses[row] * amplitude[node, k, r]
            if moved[row]:
                for r in range(R):
                    pending[r] = 0.0
                    for k in range(K):
                        aged = total[k, r] * lefts[row, k]
                        total[k, r] = aged if aged > FLUSH else 0.0
                        pending[r] += total[k, r]
    return value
