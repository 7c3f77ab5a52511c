"""Reversible-jump moves on step-function kernels.

Each occupied cell keeps its rate, and what each source adds to it at an excitation of 1. A move on one pair touches its
target's cells and no other source, so its cost does not grow with the number of nodes.

A birth, a death or a knot's shift changes two neighbouring steps, and keeps their area and the ratio of their heights,
or draws that ratio. Neighbouring lags explain much the same counts, so keeping the area is what gets such moves
accepted. In the heights' logarithms they have a Jacobian of 1. For a birth from J steps, the knot sets' prior ratio
J / (L − J) cancels the proposals' (L − J) / J. Birth and death are each tried half the time, and fail where they are
impossible, so the ends need no correction.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from ...ops.cpu.simd import LANES, load, logarithms, pointer, splat, store, sum_lanes, where_below
from .updates import accepts, gain_at, log_prior, tuned

_BIRTH_SPREADS = 0.1, 0.7, 2.5  # of the log ratio of a split step's two heights, each a third of the time
_LARGEST_SHAPE = 1e9  # one over the least overdispersion, below which its logarithms would lose their digits
_REFRESH = 32  # iterations between recomputing the running sums from nothing


class Cells(NamedTuple):
    """Cells by target, each target's padded to whole vectors: the occupied ones, or with overdispersion all."""

    offsets: np.ndarray  # [M + 1]
    counts: np.ndarray
    is_real: np.ndarray  # 0 in the padding
    bins: np.ndarray  # places in `running`
    running: np.ndarray  # [M, bins]: each source's events before a bin
    totals: (
        np.ndarray
    )  # [M + 1, L] as `lagged_totals`, with the window's length in the last row; or zeros with overdispersion
    sizes: np.ndarray  # [M + 1] each source's events, and the window's length


class State(NamedTuple):
    masses: np.ndarray  # [M, M + 1]: excitations, then the baseline
    heights: np.ndarray  # [M, M, L] by lag, the first step's being 1
    knots: np.ndarray  # [M, M, L]: whether a step begins at this lag
    decays: np.ndarray  # [M, M] of geometric kernels, or empty
    overdispersion: np.ndarray  # [M], or empty
    priors: np.ndarray  # rows for masses, then for heights or decays by pair, then for overdispersion
    parts: np.ndarray  # [M + 1, cells]
    rates: np.ndarray  # [3, cells]: the present, a proposal's, and a proposal's part
    scores: np.ndarray  # [M] as in `_score`
    steps: np.ndarray  # [M, M + 1, L + 1] of the random walks: a step's by its first lag, then the mass's
    iterations: np.ndarray  # [1]


@helper
def _score(cells: Any, state: Any, p: int, q: int, change: float, other: int, other_change: float) -> float:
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
def _adopt(cells: Any, state: Any, p: int, q: int, gain: float) -> None:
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
def _add_lags(
    cells: Any, state: Any, p: int, q: int, low: int, high: int, keep: float, height: float, own: bool
) -> None:
    """Make the proposal's part `keep` times source q's part, or its `own`, plus `height` times the lags low to high."""
    running = cells.running[q]
    out = state.rates[2]
    old = state.rates[2] if own else state.parts[q]
    for cell in range(np.uint64(cells.offsets[p]), np.uint64(cells.offsets[p + 1])):
        window = running[np.uint64(cells.bins[cell] - low)] - running[np.uint64(cells.bins[cell] - high)]
        out[cell] = keep * old[cell] + height * window


@helper
def _sums(cells: Any, state: Any, p: int, q: int) -> tuple[float, float]:
    """The heights' sum, and the offspring expected in the window at an excitation of that much."""
    if q == len(state.scores):
        return 1.0, cells.totals[q, 0]
    area = exposure = 0.0
    for lag in range(state.heights.shape[2]):
        area = area + state.heights[p, q, lag]
        exposure = exposure + state.heights[p, q, lag] * cells.totals[q, lag]
    return area, exposure


@helper
def _whole_part(cells: Any, state: Any, p: int, q: int) -> None:
    """The proposal's part, from the pair's heights."""
    area = _sums(cells, state, p, q)[0]
    low = 0
    while low < state.heights.shape[2]:
        high = _step_end(state, p, q, low)
        _add_lags(cells, state, p, q, low, high, 1.0 * (low > 0), state.heights[p, q, low] / area, low > 0)
        low = high


@helper
def _step_end(state: Any, p: int, q: int, lag: int) -> int:
    lag += 1
    while lag < state.knots.shape[2] and not state.knots[p, q, lag]:
        lag += 1
    return lag


@helper
def _refresh(cells: Any, state: Any, p: int) -> None:
    M = len(state.scores)
    span = range(cells.offsets[p], cells.offsets[p + 1])
    for cell in span:
        state.rates[0, cell] = state.masses[p, M]
    for q in range(M):
        _whole_part(cells, state, p, q)
        for cell in span:
            state.parts[q, cell] = state.rates[2, cell]
            state.rates[0, cell] += state.masses[p, q] * state.rates[2, cell]
    state.scores[p] += _score(cells, state, p, M, 0.0, M, 0.0)


@helper
def _try_masses(cells: Any, state: Any, p: int, q: int, new: float, other: int, other_new: float, random: Any) -> bool:
    """A symmetric proposal for one log mass, if `other` is q, and else for the log ratio of two."""
    M = len(state.scores)
    masses = state.masses
    ratio = 0.0
    if not (new > 0.0 and other_new > 0.0):
        return False
    for source, value in ((q, new), (other, other_new)):
        at = p * (M + 1) + source
        area, exposure = _sums(cells, state, p, source)
        ratio += log_prior(state.priors, at, math.log(value)) - log_prior(state.priors, at, math.log(masses[p, source]))
        ratio -= (value - masses[p, source]) * exposure / area
        if other == q:
            break
    if ratio == -math.inf:
        return False
    gain = _score(cells, state, p, q, new - masses[p, q], other, (other_new - masses[p, other]) * (other != q))
    accepted = accepts(ratio + gain, random)
    if accepted:
        masses[p, other] = other_new
        masses[p, q] = new
        _adopt(cells, state, p, -1, gain)
    return accepted


@helper
def _try_lags(
    cells: Any, state: Any, p: int, q: int, low: int, high: int, height: float, ratio: float, random: Any
) -> bool:
    """`ratio` is the log ratio of priors and proposals."""
    if ratio == -math.inf:
        return False
    area, exposure = _sums(cells, state, p, q)
    change = height - state.heights[p, q, low]
    mass = state.masses[p, q]
    added = 0.0
    for lag in range(low, high):
        added += change * cells.totals[q, lag]
    new_area = area + change * (high - low)
    _add_lags(cells, state, p, q, low, high, area / new_area, change / new_area, False)
    gain = _score(cells, state, p, q, -mass, -1, mass)
    accepted = accepts(ratio + gain - mass * ((exposure + added) / new_area - exposure / area), random)
    if accepted:
        state.heights[p, q, low:high] = height
        _adopt(cells, state, p, q, gain)
    return accepted


@helper
def _split_density(contrast: float) -> float:
    density = 0.0
    for spread in _BIRTH_SPREADS:
        density += math.exp(-0.5 * (contrast / spread) ** 2) / (spread * 3 * math.sqrt(2 * math.pi))
    return math.log(max(density, 1e-300))


@helper
def _shape_prior(state: Any, p: int, q: int) -> float:
    M = len(state.scores)
    heights = state.heights[p, q]
    value = 0.0
    for lag in range(1, len(heights)):
        if state.knots[p, q, lag]:
            value += log_prior(state.priors, M * (M + 1) + p * M + q, math.log(heights[lag] / heights[0]))
    return value


@helper
def _try_steps(cells: Any, state: Any, p: int, q: int, edges: Any, contrast: float, ratio: float, random: Any) -> bool:
    """Make the lags between the outer `edges` two steps of the same area, whose heights have the log ratio `contrast`.

    They meet at the middle edge. If that is the last one, there is one step.
    """
    low, middle, high = edges
    heights = state.heights[p, q]
    knots = state.knots[p, q]
    mass = state.masses[p, q]
    old_heights = heights.copy()
    old_knots = knots.copy()
    ratio -= _shape_prior(state, p, q)
    area, exposure = _sums(cells, state, p, q)
    first = heights[low:high].sum() / (middle - low + (high - middle) * math.exp(contrast))
    for lag in range(low, high):
        heights[lag] = first if lag < middle else first * math.exp(contrast)
        knots[lag] = lag in (low, middle)
    ratio += _shape_prior(state, p, q) - mass * (_sums(cells, state, p, q)[1] - exposure) / area
    gain = 0.0
    if ratio > -math.inf:
        _whole_part(cells, state, p, q)
        gain = _score(cells, state, p, q, -mass, -1, mass)
    accepted = accepts(ratio + gain, random)
    first = heights[0]
    for lag in range(len(heights)):
        heights[lag], knots[lag] = (
            (heights[lag] / first, knots[lag]) if accepted else (old_heights[lag], old_knots[lag])
        )
    if accepted:
        _adopt(cells, state, p, q, gain)
    return accepted


@helper
def _overdispersion_density(data: Any, u: float) -> float:
    cells, state, p = data
    value = log_prior(state.priors, len(state.priors) - len(state.scores) + p, u)
    shape = math.exp(-u)
    if value == -math.inf or shape > _LARGEST_SHAPE:
        return -math.inf
    whole = math.lgamma(shape)
    for cell in range(cells.offsets[p], cells.offsets[p + 1]):
        count = cells.counts[cell]
        value += math.lgamma(count + shape) - whole + count * u if count else 0.0
        value -= (count + shape * cells.is_real[cell]) * math.log1p(state.rates[0, cell] / shape)
    return value


@helper
def _move_overdispersion(cells: Any, state: Any, p: int, gain: float, random: Any) -> None:
    M = len(state.scores)
    old = math.log(state.overdispersion[p])
    new = old + state.steps[p, M, 0] * random.standard_normal()
    ratio = _overdispersion_density((cells, state, p), new) - _overdispersion_density((cells, state, p), old)
    accepted = accepts(ratio, random)
    state.steps[p, M, 0] = tuned(state.steps[p, M, 0], accepted, gain)
    if accepted:
        state.overdispersion[p] = math.exp(new)
        state.scores[p] += _score(cells, state, p, M, 0.0, M, 0.0)


@helper
def _nth_lag(state: Any, p: int, q: int, knot: bool, random: Any) -> int:
    """A lag past the first at which a step begins, or one at which none does, at random; 0 if there is none."""
    count = 0
    for lag in range(1, state.knots.shape[2]):
        count += state.knots[p, q, lag] == knot
    count = int(random.random() * count)
    for lag in range(1, state.knots.shape[2]):
        if state.knots[p, q, lag] == knot:
            if count == 0:
                return lag
            count -= 1
    return 0


@helper
def _move_steps(cells: Any, state: Any, p: int, q: int, gain: float, random: Any) -> None:
    M = len(state.scores)
    L = state.knots.shape[2]
    priors = state.priors
    heights = state.heights
    knots = state.knots
    at = M * (M + 1) + p * M + q
    low = 0
    while low < L:
        high = _step_end(state, p, q, low)
        if high - low == L:
            break
        old = heights[p, q, low]
        change = state.steps[p, q, low] * random.standard_normal() * math.exp(2 * random.random() - 1)
        ratio = log_prior(priors, at, math.log(old) + change) - log_prior(priors, at, math.log(old)) if low else 0.0
        for lag in range(1, 0 if low else L):  # the first height stays 1, so raising it lowers all the others
            if knots[p, q, lag]:
                level = math.log(heights[p, q, lag])
                ratio += log_prior(priors, at, level - change) - log_prior(priors, at, level)
        accepted = _try_lags(cells, state, p, q, low, high, old * math.exp(change), ratio, random)
        for lag in range(L - 1, -1, -1) if accepted and not low else range(0, 0, -1):
            heights[p, q, lag] /= heights[p, q, 0]
        state.steps[p, q, low] = tuned(state.steps[p, q, low], accepted, gain)
        low = high

    before = 0
    knot = _step_end(state, p, q, 0)
    while knot < L:  # shift each knot to any place between its neighbours, and trade area between its two steps
        after = _step_end(state, p, q, knot)
        new = before + 1 + int(random.random() * (after - before - 1))
        contrast = math.log(heights[p, q, knot] / heights[p, q, before])
        contrast += _BIRTH_SPREADS[int(3 * random.random())] * random.standard_normal()
        before = new if _try_steps(cells, state, p, q, (before, new, after), contrast, 0.0, random) else knot
        knot = after

    for _ in range(1 + L // 2):
        dies = random.random() < 0.5
        lag = _nth_lag(state, p, q, dies, random)
        if not lag:
            continue
        before = lag - 1
        after = _step_end(state, p, q, lag)
        while not knots[p, q, before]:
            before -= 1
        if dies:
            ratio = _split_density(math.log(heights[p, q, lag] / heights[p, q, before]))
            _try_steps(cells, state, p, q, (before, after, after), 0.0, ratio, random)
        else:
            contrast = _BIRTH_SPREADS[int(3 * random.random())] * random.standard_normal()
            _try_steps(cells, state, p, q, (before, lag, after), contrast, -_split_density(contrast), random)


@helper
def _set_geometric(state: Any, p: int, q: int, decay: float) -> None:
    state.decays[p, q] = decay
    for lag in range(state.heights.shape[2]):
        state.heights[p, q, lag] = (1.0 - decay) ** lag


@helper
def _move_geometric(cells: Any, state: Any, p: int, q: int, gain: float, random: Any) -> None:
    """A random walk on the log odds."""
    M = len(state.scores)
    old = state.decays[p, q]
    mass = state.masses[p, q]
    area, exposure = _sums(cells, state, p, q)
    at = M * (M + 1) + p * M + q
    new = 1 / (1 + (1 - old) / old * math.exp(state.steps[p, q, 0] * random.standard_normal()))
    ratio = log_prior(state.priors, at, math.log(new)) - log_prior(state.priors, at, math.log(old))
    _set_geometric(state, p, q, new)
    _whole_part(cells, state, p, q)
    new_area, new_exposure = _sums(cells, state, p, q)
    score = _score(cells, state, p, q, -mass, -1, mass)
    ratio += math.log((1 - new) / (1 - old)) + score - mass * (new_exposure / new_area - exposure / area)
    accepted = accepts(ratio, random)
    if accepted:
        _adopt(cells, state, p, q, score)
    else:
        _set_geometric(state, p, q, old)
    state.steps[p, q, 0] = tuned(state.steps[p, q, 0], accepted, gain)


@jit
def iterate(cells: Any, state: Any, out: np.ndarray, thin: int, tuning: bool, random: Any) -> None:
    """Fill `out` with every `thin`-th state: baseline, excitation, kernel, num_steps or decay, overdispersion."""
    M, _, L = state.heights.shape
    masses = state.masses
    geometric = len(state.decays) > 0
    for turn in range(len(out) * thin):
        gain = gain_at(state.iterations[0], tuning)
        for p in range(M):
            if state.iterations[0] % _REFRESH == 0:
                _refresh(cells, state, p)
            for q in range(M + 1):
                new = masses[p, q] * math.exp(state.steps[p, q, L] * random.standard_normal())
                state.steps[p, q, L] = tuned(
                    state.steps[p, q, L], _try_masses(cells, state, p, q, new, q, new, random), gain
                )

                # The data fix a target's expected count far better than its split, so trade events between parts.
                other = (q + 1 + int(random.random() * M)) % (M + 1)
                if cells.sizes[q] > 0.0 and cells.sizes[other] > 0.0:
                    own = masses[p, q] * cells.sizes[q]
                    theirs = masses[p, other] * cells.sizes[other]
                    odds = math.exp(random.standard_normal() * 3 * 0.02 ** random.random())
                    scale = (own + theirs) / (own * odds + theirs)
                    _try_masses(
                        cells, state, p, q, masses[p, q] * odds * scale, other, masses[p, other] * scale, random
                    )
                if q < M and geometric:
                    _move_geometric(cells, state, p, q, gain, random)
                elif q < M:
                    _move_steps(cells, state, p, q, gain, random)
            if len(state.overdispersion):
                _move_overdispersion(cells, state, p, gain, random)
        state.iterations[0] += 1
        if (turn + 1) % thin == 0:
            draw = out[turn // thin]
            for p in range(M):
                draw[p] = masses[p, M]
                if len(state.overdispersion):
                    draw[p - M] = state.overdispersion[p]
                for q in range(M):
                    pair = p * M + q
                    area = _sums(cells, state, p, q)[0]
                    steps = 0
                    for lag in range(L):
                        draw[M + M * M + pair * L + lag] = state.heights[p, q, lag] / area
                        steps += state.knots[p, q, lag]
                    draw[M + pair] = masses[p, q]
                    draw[M + M * M * (L + 1) + pair] = state.decays[p, q] if geometric else steps
