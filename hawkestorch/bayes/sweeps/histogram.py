"""Reversible-jump moves on step-function kernels.

A birth, a death or a knot's shift changes two neighbouring steps, and keeps their area and the ratio of their heights,
or draws that ratio. Neighbouring lags explain much the same counts, so keeping the area is what gets such moves
accepted. In the heights' logarithms they have a Jacobian of 1. For a birth from J steps, the knot sets' prior ratio
J / (L − J) cancels the proposals' (L − J) / J. Birth and death are each tried half the time, and fail where they are
impossible, so the ends need no correction.
"""

import math

import numpy as np

from ...ops.cpu.jit import helper, jit
from .histogram_rates import (
    Cells,
    HistogramState,
    add_lags,
    adopt_proposal,
    area_and_exposure,
    refresh_rates,
    score_gain,
    step_end,
    write_whole_part,
)
from .updates import accepts, gain_at, log_prior, tuned

_BIRTH_SPREADS = 0.1, 0.7, 2.5  # of the log ratio of a split step's two heights, each a third of the time
_LARGEST_SHAPE = 1e9  # one over the least overdispersion, below which its logarithms would lose their digits
_REFRESH = 32  # iterations between recomputing the running sums from nothing


@helper
def _try_masses(
    cells: Cells,
    state: HistogramState,
    p: int,
    q: int,
    new: float,
    other: int,
    other_new: float,
    random: np.random.Generator,
) -> bool:
    """A symmetric proposal for one log mass, if `other` is q, and else for the log ratio of two."""
    M = len(state.scores)
    masses = state.masses
    ratio = 0.0
    if not (new > 0.0 and other_new > 0.0):
        return False
    for source, value in ((q, new), (other, other_new)):
        at = p * (M + 1) + source
        area, exposure = area_and_exposure(cells, state, p, source)
        ratio += log_prior(state.priors, at, math.log(value)) - log_prior(state.priors, at, math.log(masses[p, source]))
        ratio -= (value - masses[p, source]) * exposure / area
        if other == q:
            break
    if ratio == -math.inf:
        return False
    gain = score_gain(cells, state, p, q, new - masses[p, q], other, (other_new - masses[p, other]) * (other != q))
    accepted = accepts(ratio + gain, random)
    if accepted:
        masses[p, other] = other_new
        masses[p, q] = new
        adopt_proposal(cells, state, p, -1, gain)
    return accepted


@helper
def _try_lags(
    cells: Cells,
    state: HistogramState,
    p: int,
    q: int,
    low: int,
    high: int,
    height: float,
    ratio: float,
    random: np.random.Generator,
) -> bool:
    """`ratio` is the log ratio of priors and proposals."""
    if ratio == -math.inf:
        return False
    area, exposure = area_and_exposure(cells, state, p, q)
    change = height - state.heights[p, q, low]
    mass = state.masses[p, q]
    added = 0.0
    for lag in range(low, high):
        added += change * cells.totals[q, lag]
    new_area = area + change * (high - low)
    add_lags(cells, state, p, q, low, high, area / new_area, change / new_area, False)
    gain = score_gain(cells, state, p, q, -mass, -1, mass)
    accepted = accepts(ratio + gain - mass * ((exposure + added) / new_area - exposure / area), random)
    if accepted:
        state.heights[p, q, low:high] = height
        adopt_proposal(cells, state, p, q, gain)
    return accepted


@helper
def _split_density(contrast: float) -> float:
    density = 0.0
    for spread in _BIRTH_SPREADS:
        density += math.exp(-0.5 * (contrast / spread) ** 2) / (spread * 3 * math.sqrt(2 * math.pi))
    return math.log(max(density, 1e-300))


@helper
def _shape_prior(state: HistogramState, p: int, q: int) -> float:
    M = len(state.scores)
    heights = state.heights[p, q]
    value = 0.0
    for lag in range(1, len(heights)):
        if state.knots[p, q, lag]:
            value += log_prior(state.priors, M * (M + 1) + p * M + q, math.log(heights[lag] / heights[0]))
    return value


@helper
def _try_steps(
    cells: Cells,
    state: HistogramState,
    p: int,
    q: int,
    edges: tuple[int, int, int],
    contrast: float,
    ratio: float,
    random: np.random.Generator,
) -> bool:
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
    area, exposure = area_and_exposure(cells, state, p, q)
    first = heights[low:high].sum() / (middle - low + (high - middle) * math.exp(contrast))
    for lag in range(low, high):
        heights[lag] = first if lag < middle else first * math.exp(contrast)
        knots[lag] = lag in (low, middle)
    ratio += _shape_prior(state, p, q) - mass * (area_and_exposure(cells, state, p, q)[1] - exposure) / area
    gain = 0.0
    if ratio > -math.inf:
        write_whole_part(cells, state, p, q)
        gain = score_gain(cells, state, p, q, -mass, -1, mass)
    accepted = accepts(ratio + gain, random)
    first = heights[0]
    for lag in range(len(heights)):
        if accepted:
            heights[lag] /= first
        else:
            heights[lag] = old_heights[lag]
            knots[lag] = old_knots[lag]
    if accepted:
        adopt_proposal(cells, state, p, q, gain)
    return accepted


@helper
def _overdispersion_density(cells: Cells, state: HistogramState, p: int, u: float) -> float:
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
def _move_overdispersion(cells: Cells, state: HistogramState, p: int, gain: float, random: np.random.Generator) -> None:
    M = len(state.scores)
    old = math.log(state.overdispersion[p])
    new = old + state.steps[p, M, 0] * random.standard_normal()
    ratio = _overdispersion_density(cells, state, p, new) - _overdispersion_density(cells, state, p, old)
    accepted = accepts(ratio, random)
    state.steps[p, M, 0] = tuned(state.steps[p, M, 0], accepted, gain)
    if accepted:
        state.overdispersion[p] = math.exp(new)
        state.scores[p] += score_gain(cells, state, p, M, 0.0, M, 0.0)


@helper
def _nth_lag(state: HistogramState, p: int, q: int, knot: bool, random: np.random.Generator) -> int:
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
def _move_steps(cells: Cells, state: HistogramState, p: int, q: int, gain: float, random: np.random.Generator) -> None:
    M = len(state.scores)
    L = state.knots.shape[2]
    priors = state.priors
    heights = state.heights
    knots = state.knots
    at = M * (M + 1) + p * M + q
    low = 0
    while low < L:
        high = step_end(state, p, q, low)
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
        if accepted and not low:
            for lag in range(L - 1, -1, -1):
                heights[p, q, lag] /= heights[p, q, 0]
        state.steps[p, q, low] = tuned(state.steps[p, q, low], accepted, gain)
        low = high

    before = 0
    knot = step_end(state, p, q, 0)
    while knot < L:  # shift each knot to any place between its neighbours, and trade area between its two steps
        after = step_end(state, p, q, knot)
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
        after = step_end(state, p, q, lag)
        while not knots[p, q, before]:
            before -= 1
        if dies:
            ratio = _split_density(math.log(heights[p, q, lag] / heights[p, q, before]))
            _try_steps(cells, state, p, q, (before, after, after), 0.0, ratio, random)
        else:
            contrast = _BIRTH_SPREADS[int(3 * random.random())] * random.standard_normal()
            _try_steps(cells, state, p, q, (before, lag, after), contrast, -_split_density(contrast), random)


@helper
def _set_geometric(state: HistogramState, p: int, q: int, decay: float) -> None:
    state.decays[p, q] = decay
    for lag in range(state.heights.shape[2]):
        state.heights[p, q, lag] = (1.0 - decay) ** lag


@helper
def _move_geometric(
    cells: Cells, state: HistogramState, p: int, q: int, gain: float, random: np.random.Generator
) -> None:
    """A random walk on the log odds."""
    M = len(state.scores)
    old = state.decays[p, q]
    mass = state.masses[p, q]
    area, exposure = area_and_exposure(cells, state, p, q)
    at = M * (M + 1) + p * M + q
    new = 1 / (1 + (1 - old) / old * math.exp(state.steps[p, q, 0] * random.standard_normal()))
    ratio = log_prior(state.priors, at, math.log(new)) - log_prior(state.priors, at, math.log(old))
    _set_geometric(state, p, q, new)
    write_whole_part(cells, state, p, q)
    new_area, new_exposure = area_and_exposure(cells, state, p, q)
    score = score_gain(cells, state, p, q, -mass, -1, mass)
    ratio += math.log((1 - new) / (1 - old)) + score - mass * (new_exposure / new_area - exposure / area)
    accepted = accepts(ratio, random)
    if accepted:
        adopt_proposal(cells, state, p, q, score)
    else:
        _set_geometric(state, p, q, old)
    state.steps[p, q, 0] = tuned(state.steps[p, q, 0], accepted, gain)


@jit
def iterate(
    cells: Cells, state: HistogramState, out: np.ndarray, thin: int, tuning: bool, random: np.random.Generator
) -> None:
    """Fill `out` with every `thin`-th state: baseline, excitation, kernel, num_steps or decay, overdispersion."""
    M, _, L = state.heights.shape
    masses = state.masses
    geometric = len(state.decays) > 0
    for turn in range(len(out) * thin):
        gain = gain_at(state.iterations[0], tuning)
        for p in range(M):
            if state.iterations[0] % _REFRESH == 0:
                refresh_rates(cells, state, p)
            for q in range(M + 1):
                new = masses[p, q] * math.exp(state.steps[p, q, L] * random.standard_normal())
                accepted = _try_masses(cells, state, p, q, new, q, new, random)
                state.steps[p, q, L] = tuned(state.steps[p, q, L], accepted, gain)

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
                    area = area_and_exposure(cells, state, p, q)[0]
                    steps = 0
                    for lag in range(L):
                        draw[M + M * M + pair * L + lag] = state.heights[p, q, lag] / area
                        steps += state.knots[p, q, lag]
                    draw[M + pair] = masses[p, q]
                    draw[M + M * M * (L + 1) + pair] = state.decays[p, q] if geometric else steps
