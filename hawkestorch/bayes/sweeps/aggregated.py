"""One sweep for coarse events: parents, parameters, latent values, then a sort.

`theta` is baseline, then excitation, decay and (in space) variance by pair, then a mixture's parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from .ancestry import BACKGROUND, EventRows, SourceLists, draw_parents, kernel_mass
from .candidates import CANDIDATES, GUIDE_SPREAD, move_with_candidates
from .columns import relist
from .gaps import late_pulls, redraw_gaps
from .latent import BackgroundMap, EventBoxes, move_locations, move_times, pixel_of, sort_rows
from .mixture import update_mixture
from .nearby import draw_parents_in_space, tally_parents
from .stretch import shift_families, stretch_delays
from .targets import Target, TargetWork, update_target
from .updates import GAMMA, HUGE, TINY, accepts, gain_at, lift, log_prior, tuned, update_rate, update_variance


class AggregatedState(NamedTuple):
    theta: np.ndarray
    priors: np.ndarray
    steps: np.ndarray  # of the random walks, laid out like theta
    sweeps: np.ndarray  # [1] done so far


class Space(NamedTuple):
    chart: BackgroundMap
    squares: np.ndarray  # a mixture's squared distances, or empty
    floor: float  # of the variances


@helper
def _update_in_time(
    state: AggregatedState,
    rows: EventRows,
    lists: SourceLists,
    tallies: np.ndarray,
    gain: float,
    random: np.random.Generator,
) -> None:
    theta = state.theta
    priors = state.priors
    windows = rows.windows
    M = lists.states.shape[1]
    duration = 0.0
    unweighted = lists.states[:0]
    scored = np.zeros(M)
    for sequence in range(len(windows)):
        duration += windows[sequence, 2] - windows[sequence, 1]
        for q in range(M):
            scored[q] += lists.bounds[sequence + 1, q] - lists.scored[sequence, q]
    for p in range(M):
        update_rate(theta, priors, p, tallies[0, p], duration, random)
        for q in range(M):
            pair = p * M + q
            at = M + M * M + pair
            count = tallies[1, pair]
            lags = tallies[2, pair]
            mass = kernel_mass(windows, lists, unweighted, p, q, theta[at], scored[q])[0]
            # First a draw that is exact but for the window's edges, if the prior allows; then a random walk.
            for walks in range(0 if priors[at, 0] == GAMMA else 1, 2):
                old = theta[at]
                ratio = 0.0
                if walks:
                    change = state.steps[at] * random.standard_normal()
                    new = old * math.exp(change)
                    ratio = log_prior(priors, at, math.log(new)) - log_prior(priors, at, math.log(old))
                    ratio += count * change - lags * (new - old)
                else:
                    new = min(max(random.standard_gamma(priors[at, 1] + count) / (priors[at, 2] + lags), TINY), HUGE)
                    ratio = lift(priors, at, math.log(new)) - lift(priors, at, math.log(old))
                new_mass = kernel_mass(windows, lists, unweighted, p, q, new, scored[q])[0]
                accepted = accepts(ratio - theta[M + pair] * (new_mass - mass), random)
                if accepted:
                    theta[at] = new
                    mass = new_mass
                state.steps[at] = tuned(state.steps[at], accepted, gain * walks)
            update_rate(theta, priors, M + pair, count, mass, random)


@helper
def _move_in_time(
    state: AggregatedState, rows: EventRows, boxes: EventBoxes, M: int, frozen: bool, random: np.random.Generator
) -> None:
    excitation = state.theta[M : M + M * M]
    decays = slice(M + M * M, M + 2 * M * M)
    if len(boxes.gaps):
        pulls = late_pulls(rows, boxes, excitation, state.theta[decays], random)
        redraw_gaps(rows, boxes, state.theta[decays], pulls, random)
        shift_families(rows, boxes, state.theta[decays], pulls, random)
        move_times(rows, boxes, excitation, state.theta[decays], pulls, random)
        if not frozen:
            stretch_delays(rows, boxes, excitation, state.theta[decays], state.priors[decays], boxes.width, random)
        _sort_with_parents(rows, boxes)


@helper
def _sort_with_parents(rows: EventRows, boxes: EventBoxes) -> None:
    events = boxes.events.copy()
    parents = rows.parents.copy()
    sort_rows(rows, boxes)
    new_rows = np.empty_like(events)
    for row, event in enumerate(boxes.events):
        new_rows[event] = row
    for row, parent in enumerate(parents):
        rows.parents[new_rows[events[row]]] = new_rows[events[parent]] if parent >= 0 else parent


@helper
def _record(state: AggregatedState, out: np.ndarray, draw: int, random: np.random.Generator) -> bool:
    """Returns whether the sweep counts, as `tempering` explains. The next overwrites one that does not."""
    state.sweeps[0] += 1
    raised = 0.0
    for at in range(len(state.theta)):
        out[draw, at] = state.theta[at]
        raised += lift(state.priors, at, math.log(state.theta[at]))
    return accepts(-raised, random)


@helper
def _update_targets(
    state: AggregatedState,
    rows: EventRows,
    lists: SourceLists,
    collapsed: TargetWork,
    gain: float,
    random: np.random.Generator,
) -> None:
    layout, proposals = collapsed
    theta = state.theta
    M = lists.states.shape[1]
    amounts = np.empty(M + 1)
    priors = np.empty((M + 1, 4))
    nothing = lists.states[:0]
    relist(rows, lists, layout)
    for p in range(M):
        links = M + p * M
        decays = slice(M + M * M + p * M, M + M * M + p * M + M)
        for k in range(M + 1):
            at = links + k if k < M else p
            amounts[k] = theta[at]
            for part in range(4):
                priors[k, part] = state.priors[at, part]
        target = Target(
            node=p,
            amounts=amounts,
            decays=theta[decays],
            amount_priors=priors,
            decay_priors=state.priors[decays],
            weights=nothing,
            shapes=theta[:0],
            initial=nothing,
        )
        update_target(target, rows, lists, layout, proposals, gain, random)
        for k in range(M + 1):
            theta[links + k if k < M else p] = amounts[k]


@jit
def sweep_in_time(
    state: AggregatedState,
    rows: EventRows,
    lists: SourceLists,
    boxes: EventBoxes,
    collapsed: TargetWork,
    out: np.ndarray,
    thin: int,
    tuning: bool,
    frozen: bool,
    random: np.random.Generator,
) -> None:
    """Fill `out` with every `thin`-th state. With `frozen`, only the latent values move."""
    theta = state.theta
    M = lists.states.shape[1]
    excitation = theta[M : M + M * M]
    decay = theta[M + M * M :]
    tallies = np.empty((4, M * M))
    amplitude = np.empty(M * M)
    turn = 0
    while turn < len(out) * thin:
        gain = gain_at(state.sweeps[0], tuning)
        if not frozen:
            _update_targets(state, rows, lists, collapsed, gain, random)
        for pair in range(M * M):
            amplitude[pair] = excitation[pair] * decay[pair]
        draw_parents(rows, lists, theta[:M], amplitude, decay, theta[:0], lists.states[:0], tallies, random)
        if not frozen:
            _update_in_time(state, rows, lists, tallies, gain, random)
        _move_in_time(state, rows, boxes, M, frozen, random)
        turn += _record(state, out, turn // thin, random)


@jit
def sweep_in_space(
    state: AggregatedState,
    rows: EventRows,
    lists: SourceLists,
    boxes: EventBoxes,
    space: Space,
    out: np.ndarray,
    thin: int,
    tuning: bool,
    frozen: bool,
    random: np.random.Generator,
) -> int:
    """The same. Returns the place in the input of an event that nothing could cause in the last sweep, or −1."""
    chart, squares, floor = space
    theta = state.theta
    M = lists.states.shape[1]
    size = len(rows.times)
    pairs = M * M
    rest = M + 3 * M * M
    impossible = -1
    excitation = theta[M : M + pairs]
    variance = theta[M + 2 * pairs : rest]
    tallies = np.empty((4, pairs))
    candidates = np.empty((size, CANDIDATES), np.int32)
    locations = np.empty((size, 2))
    base = np.empty(size)
    pixels = np.empty(size, np.int64)
    turn = 0
    while turn < len(out) * thin:
        gain = gain_at(state.sweeps[0], tuning)
        for row in range(size):
            x = boxes.locations[boxes.events[row], 0]
            y = boxes.locations[boxes.events[row], 1]
            locations[row, 0] = x
            locations[row, 1] = y
            pixels[row] = pixel_of(chart, x, y)
            base[row] = theta[rows.nodes[row]] * chart.densities[pixels[row]]
        is_guided = state.sweeps[0] % 2 == 1 and not frozen  # it keeps the last sweep's parents
        guide = theta[M + pairs : rest].copy()
        amplitude = np.empty(pairs)
        for at in range(2 * pairs * is_guided):
            guide[at] *= math.exp(GUIDE_SPREAD * random.standard_normal())
        for pair in range(pairs):
            amplitude[pair] = excitation[pair] * guide[pair] / (2 * math.pi * guide[pairs + pair])
        drawn = candidates[:, 1:] if is_guided else candidates[:, :1]
        row = draw_parents_in_space(
            rows, lists, locations, base, amplitude, guide[:pairs], guide[pairs:], drawn, random
        )
        impossible = boxes.events[row] if row >= 0 else -1
        for row in range(size):
            if is_guided:
                candidates[row, 0] = rows.parents[row]
            else:
                rows.parents[row] = candidates[row, 0]
        if is_guided:
            move_with_candidates(theta, state.priors, guide, floor, rows, lists, locations, base, candidates, random)
        tally_parents(rows, locations, M, tallies)
        if not frozen:
            _update_in_time(state, rows, lists, tallies, gain, random)
            for pair in range(pairs):
                at = M + 2 * pairs + pair
                update_variance(theta, state.priors, at, tallies[1, pair], tallies[3, pair] / 2, floor, random)
            if len(squares):
                count = 0
                for row in range(size):
                    pixels[count] = pixels[row]
                    count += rows.parents[row] == BACKGROUND
                update_mixture(
                    theta[rest:], state.priors[rest:], state.steps[rest:], squares, pixels[:count], chart, gain, random
                )
        if len(boxes.cells):
            move_locations(rows, boxes, chart, variance, random)
        _move_in_time(state, rows, boxes, M, frozen, random)
        turn += _record(state, out, turn // thin, random)
    return impossible
