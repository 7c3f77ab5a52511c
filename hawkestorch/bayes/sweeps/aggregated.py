"""One sweep for coarse events: parents, parameters, latent values, then a sort.

`theta` is baseline, then excitation, decay and (in space) variance by pair, then a mixture's parameters.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from .ancestry import BACKGROUND, draw_parents, draw_parents_in_space, kernel_mass
from .latent import move_locations, move_times, pixel_of, sort_rows
from .mixture import update_mixture
from .updates import GAMMA, HUGE, TINY, accepts, gain_at, log_prior, tuned, update_rate, update_variance


class State(NamedTuple):
    theta: np.ndarray
    priors: np.ndarray
    steps: np.ndarray  # of the random walks, laid out like theta
    sweeps: np.ndarray  # [1] done so far
    scratch: np.ndarray  # as for `move_times`


@helper
def _update_in_time(state: Any, rows: Any, lists: Any, tallies: np.ndarray, gain: float, random: Any) -> None:
    theta, priors, windows, M = state.theta, state.priors, rows.windows, lists.states.shape[1]
    duration, unweighted, scored = 0.0, lists.states[:0], np.zeros(M)
    for sequence in range(len(windows)):
        duration += windows[sequence, 2] - windows[sequence, 1]
        for q in range(M):
            scored[q] += lists.bounds[sequence + 1, q] - lists.scored[sequence, q]
    for p in range(M):
        update_rate(theta, priors, p, tallies[0, p], duration, random)
        for q in range(M):
            pair = p * M + q
            at, count, lags = M + M * M + pair, tallies[1, pair], tallies[2, pair]
            mass = kernel_mass(windows, lists, unweighted, p, q, theta[at], scored[q])[0]
            # First a draw that is exact but for the window's edges, if the prior allows; then a random walk.
            for walks in range(0 if priors[at, 0] == GAMMA else 1, 2):
                old, ratio = theta[at], 0.0
                if walks:
                    change = state.steps[at] * random.standard_normal()
                    new = old * math.exp(change)
                    ratio = log_prior(priors, at, math.log(new)) - log_prior(priors, at, math.log(old))
                    ratio += count * change - lags * (new - old)
                else:
                    new = min(max(random.standard_gamma(priors[at, 1] + count) / (priors[at, 2] + lags), TINY), HUGE)
                new_mass = kernel_mass(windows, lists, unweighted, p, q, new, scored[q])[0]
                accepted = accepts(ratio - theta[M + pair] * (new_mass - mass), random)
                if accepted:
                    theta[at], mass = new, new_mass
                state.steps[at] = tuned(state.steps[at], accepted, gain * walks)
            update_rate(theta, priors, M + pair, count, mass, random)


@helper
def _record(state: Any, out: np.ndarray, draw: int) -> None:
    state.sweeps[0] += 1
    for at in range(len(state.theta)):
        out[draw, at] = state.theta[at]


@jit
def sweep_in_time(
    state: Any, rows: Any, lists: Any, boxes: Any, out: np.ndarray, thin: int, tuning: bool, frozen: bool, random: Any
) -> None:
    """Fill `out` with every `thin`-th state. With `frozen`, only the latent values move."""
    theta, M = state.theta, lists.states.shape[1]
    excitation, decay, tallies, amplitude = (
        theta[M : M + M * M],
        theta[M + M * M :],
        np.empty((4, M * M)),
        np.empty(M * M),
    )
    for turn in range(len(out) * thin):
        for pair in range(M * M):
            amplitude[pair] = excitation[pair] * decay[pair]
        draw_parents(rows, lists, theta[:M], amplitude, decay, theta[:0], lists.states[:0], tallies, random)
        if not frozen:
            _update_in_time(state, rows, lists, tallies, gain_at(state.sweeps[0], tuning), random)
        if len(boxes.gaps):
            move_times(rows, boxes, excitation, decay, state.scratch, random)
            sort_rows(rows, boxes)
        _record(state, out, turn // thin)


@jit
def sweep_in_space(
    state: Any,
    rows: Any,
    lists: Any,
    boxes: Any,
    space: Any,  # the map, a mixture's squared distances (or none), and the variance's floor
    out: np.ndarray,
    thin: int,
    tuning: bool,
    frozen: bool,
    random: Any,
) -> int:
    """The same. Returns the place in the input of an event that nothing could cause in the last sweep, or −1."""
    (chart, squares, floor), theta, M, size = space, state.theta, lists.states.shape[1], len(rows.times)
    pairs, rest, impossible = M * M, M + 3 * M * M, -1
    excitation, decay, variance = theta[M : M + pairs], theta[M + pairs : M + 2 * pairs], theta[M + 2 * pairs : rest]
    tallies, amplitude, running = np.empty((4, pairs)), np.empty(pairs), np.empty(size)
    locations, base, pixels = np.empty((size, 2)), np.empty(size), np.empty(size, np.int64)
    for turn in range(len(out) * thin):
        gain = gain_at(state.sweeps[0], tuning)
        for pair in range(pairs):
            amplitude[pair] = excitation[pair] * decay[pair] / (2 * math.pi * variance[pair])
        for row in range(size):
            locations[row, 0], locations[row, 1] = x, y = (
                boxes.locations[boxes.events[row], 0],
                boxes.locations[boxes.events[row], 1],
            )
            pixels[row] = pixel_of(chart, x, y)
            base[row] = theta[rows.nodes[row]] * chart.densities[pixels[row]]
        row = draw_parents_in_space(rows, lists, locations, base, amplitude, decay, variance, tallies, running, random)
        impossible = boxes.events[row] if row >= 0 else -1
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
                own = theta[rest:], state.priors[rest:], state.steps[rest:]
                update_mixture(own[0], own[1], own[2], squares, pixels[:count], chart, gain, random)
        if len(boxes.cells):
            move_locations(rows, boxes, chart, variance, random)
        if len(boxes.gaps):
            move_times(rows, boxes, excitation, decay, state.scratch, random)
            sort_rows(rows, boxes)
        _record(state, out, turn // thin)
    return impossible
