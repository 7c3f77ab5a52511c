"""The rates that the moves in `histogram` keep up to date.

Each occupied cell keeps its rate, and what each source adds to it at an excitation of 1. A move on one pair touches its
target's cells and no other source, so its cost does not grow with the number of nodes.
"""

from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper
from ...ops.cpu.simd import LANES, load, logarithms, pointer, splat, store, sum_lanes, where_below


class Cells(NamedTuple):
    """Cells by target, each target's padded to whole vectors: the occupied ones, or with overdispersion all."""

    offsets: np.ndarray  # [M + 1]
    counts: np.ndarray
    is_real: np.ndarray  # 0 in the padding
    bins: np.ndarray  # places in `running`
    running: np.ndarray  # [M, bins]: each source's events before a bin
    # [M + 1, L] as `lagged_totals`, with the window's length in the last row; or zeros with overdispersion
    totals: np.ndarray
    sizes: np.ndarray  # [M + 1] each source's events, and the window's length


class HistogramState(NamedTuple):
    masses: np.ndarray  # [M, M + 1]: excitations, then the baseline
    heights: np.ndarray  # [M, M, L] by lag, the first step's being 1
    knots: np.ndarray  # [M, M, L]: whether a step begins at this lag
    decays: np.ndarray  # [M, M] of geometric kernels, or empty
    overdispersion: np.ndarray  # [M], or empty
    priors: np.ndarray  # rows for masses, then for heights or decays by pair, then for overdispersion
    parts: np.ndarray  # [M + 1, cells]
    rates: np.ndarray  # [3, cells]: the present, a proposal's, and a proposal's part
    scores: np.ndarray  # [M] as in `score_gain`
    steps: np.ndarray  # [M, M + 1, L + 1] of the random walks: a step's by its first lag, then the mass's
    iterations: np.ndarray  # [1]


@helper
def score_gain(
    cells: Cells, state: HistogramState, p: int, q: int, change: float, other: int, other_change: float
) -> float:
    """The gain with two parts' masses changed. `other` −1 is the proposal's part.

    The score is Σ count · log rate, and with overdispersion v also −Σ (count + 1 / v) · log(1 + v · rate).
    """
    size = len(cells.counts)
    total = splat(0.0)
    rates = pointer(state.rates)
    parts = pointer(state.parts)
    counts = pointer(cells.counts)
    excess = state.overdispersion[p] if len(state.overdispersion) else 0.0
    is_real = pointer(cells.is_real)
    second, shift = (rates, 2 * size) if other < 0 else (parts, other * size)
    for at in range(cells.offsets[p], cells.offsets[p + 1], LANES):
        rate = load(rates, at) + load(parts, q * size + at) * change + load(second, shift + at) * other_change
        rate = where_below(rate, 1e-300, 1e-300, rate)
        store(rates, size + at, rate)
        total += load(counts, at) * logarithms(rate)
        if excess:
            total -= (load(counts, at) + load(is_real, at) / excess) * logarithms(1.0 + excess * rate)
    return sum_lanes(total) - state.scores[p]


@helper
def adopt_proposal(cells: Cells, state: HistogramState, p: int, q: int, gain: float) -> None:
    """Take on the proposal's rates, and its part as source q's unless that is −1."""
    size = len(cells.counts)
    rates = pointer(state.rates)
    parts = pointer(state.parts)
    state.scores[p] += gain
    for at in range(cells.offsets[p], cells.offsets[p + 1], LANES):
        store(rates, at, load(rates, size + at))
        if q >= 0:
            store(parts, q * size + at, load(rates, 2 * size + at))


@helper
def add_lags(
    cells: Cells, state: HistogramState, p: int, q: int, low: int, high: int, keep: float, height: float, own: bool
) -> None:
    """Make the proposal's part `keep` times source q's part, or its `own`, plus `height` times the lags low to high."""
    running = cells.running[q]
    out = state.rates[2]
    old = state.rates[2] if own else state.parts[q]
    for cell in range(np.uint64(cells.offsets[p]), np.uint64(cells.offsets[p + 1])):
        window = running[np.uint64(cells.bins[cell] - low)] - running[np.uint64(cells.bins[cell] - high)]
        out[cell] = keep * old[cell] + height * window


@helper
def area_and_exposure(cells: Cells, state: HistogramState, p: int, q: int) -> tuple[float, float]:
    """The heights' sum, and the offspring expected in the window at an excitation of that much."""
    if q == len(state.scores):
        return 1.0, cells.totals[q, 0]
    area = exposure = 0.0
    for lag in range(state.heights.shape[2]):
        area += state.heights[p, q, lag]
        exposure += state.heights[p, q, lag] * cells.totals[q, lag]
    return area, exposure


@helper
def write_whole_part(cells: Cells, state: HistogramState, p: int, q: int) -> None:
    """The proposal's part, from the pair's heights."""
    area = area_and_exposure(cells, state, p, q)[0]
    low = 0
    while low < state.heights.shape[2]:
        high = step_end(state, p, q, low)
        add_lags(cells, state, p, q, low, high, 1.0 * (low > 0), state.heights[p, q, low] / area, low > 0)
        low = high


@helper
def step_end(state: HistogramState, p: int, q: int, lag: int) -> int:
    lag += 1
    while lag < state.knots.shape[2] and not state.knots[p, q, lag]:
        lag += 1
    return lag


@helper
def refresh_rates(cells: Cells, state: HistogramState, p: int) -> None:
    M = len(state.scores)
    span = range(cells.offsets[p], cells.offsets[p + 1])
    for cell in span:
        state.rates[0, cell] = state.masses[p, M]
    for q in range(M):
        write_whole_part(cells, state, p, q)
        for cell in span:
            state.parts[q, cell] = state.rates[2, cell]
            state.rates[0, cell] += state.masses[p, q] * state.rates[2, cell]
    state.scores[p] += score_gain(cells, state, p, M, 0.0, M, 0.0)
