"""Sums over a piece's events that need no scan: the state it leaves, and the kernel mass inside its windows.

Both take decays as `[G, Q, K]`, with G = 1 if they are shared and the number of targets if not. They walk back from
the end only as far as an event still weighs anything.
"""

import numpy as np

from ..jit import inline, jit
from ..scan_arrays import ScanRows, ScanSums
from ..simd import FLUSH_EXPONENT, LANES, Pointer, exponentials, load, pointer, store

BLOCK = 128
SCRATCH = 3 * BLOCK
SPENT = 50.0  # this many decay lengths on, a kernel's mass rounds to exactly 1


@inline
def first_after(times: Pointer[float] | np.ndarray, low: int, high: int, time: float) -> int:
    """The first row in `low:high` that is not before `time`."""
    while low < high:
        middle = (low + high) >> 1
        if times[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _decay_block(
    times: Pointer[float],
    nodes: Pointer[int],
    low: int,
    size: int,
    now: float,
    decay: np.ndarray,
    scratch: Pointer[float],
) -> None:
    """Leave exp(−decay · age) and one minus it in the second and third blocks of `scratch`."""
    for i in range(size):
        scratch[i] = (now - times[low + i]) * decay[nodes[low + i]]
    for i in range(0, size, LANES):
        _, left, spent = exponentials(load(scratch, i))
        store(scratch, BLOCK + i, left)
        store(scratch, 2 * BLOCK + i, spent)


@jit
def summarise(rows: ScanRows, decays: np.ndarray, state: ScanSums, scratch_array: np.ndarray) -> None:
    """Add the last sequence's events to total and lagged `[G, Q, K]` and pending `[Q]`, as of its last row."""
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    weights = pointer(rows.weights)
    weighted = len(rows.weights) > 0
    scratch = pointer(scratch_array)
    total, lagged, pending = state
    low = rows.offsets[-2]
    high = rows.offsets[-1]
    now = times[high - 1]
    tied = first_after(times, low, high, now)
    for row in range(tied, high):
        pending[nodes[row]] += weights[row] if weighted else 1.0
    for g in range(decays.shape[0]):
        for k in range(decays.shape[2]):
            decay = decays[g, :, k]
            for block in range(first_after(times, low, tied, now - FLUSH_EXPONENT / _least(decay)), tied, BLOCK):
                size = min(BLOCK, tied - block)
                _decay_block(times, nodes, block, size, now, decay, scratch)
                for i in range(size):
                    row = block + i
                    left = scratch[BLOCK + i] * (weights[row] if weighted else 1.0)
                    total[g, np.uint32(nodes[row]), k] += left
                    lagged[g, np.uint32(nodes[row]), k] += left * (now - times[row])


@jit
def kernel_mass(
    rows: ScanRows,
    ends: np.ndarray,
    decays: np.ndarray,
    totals: np.ndarray,
    mass: np.ndarray,
    slope: np.ndarray,
    scratch_array: np.ndarray,
) -> None:
    """Add Σ_j w_j ∫_window decay · exp(−decay (t − t_j)) dt to `mass`, and its derivative in the decay to `slope`."""
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    weights = pointer(rows.weights)
    weighted = len(rows.weights) > 0
    offsets = rows.offsets
    starts = rows.starts
    scratch = pointer(scratch_array)
    whole = np.empty_like(totals)  # events whose mass is 1; counted apart, so a tiny mass loses no digits to them
    for g in range(decays.shape[0]):
        for k in range(decays.shape[2]):
            decay = decays[g, :, k]
            reach = SPENT / _least(decay)
            for q in range(len(totals)):
                whole[q] = totals[q]
            for sequence in range(len(starts)):
                low = offsets[sequence]
                high = offsets[sequence + 1]
                start = starts[sequence]
                end = ends[sequence]
                inside = first_after(times, low, high, start)
                for row in range(first_after(times, low, inside, start - reach), inside):
                    node = np.uint32(nodes[row])
                    age = start - times[row]
                    left = np.exp(-decay[node] * age) * (weights[row] if weighted else 1.0)
                    spent = -np.expm1(-decay[node] * (end - start))
                    mass[g, node, k] += left * spent
                    slope[g, node, k] += left * ((end - start) * (1.0 - spent) - age * spent)
                for block in range(first_after(times, inside, high, end - reach), high, BLOCK):
                    size = min(BLOCK, high - block)
                    _decay_block(times, nodes, block, size, end, decay, scratch)
                    for i in range(size):
                        row = block + i
                        node = np.uint32(nodes[row])
                        weight = weights[row] if weighted else 1.0
                        whole[node] -= weight
                        mass[g, node, k] += weight * scratch[2 * BLOCK + i]
                        slope[g, node, k] += weight * scratch[BLOCK + i] * (end - times[row])
            for q in range(len(totals)):
                mass[g, q, k] += whole[q]


@inline
def _least(values: np.ndarray) -> float:
    least = np.inf
    for value in values:
        least = min(least, value)
    return least
