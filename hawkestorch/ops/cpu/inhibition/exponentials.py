"""Rates that are a response to a baseline of steps and to signed exponentials: one target's pass, and a state's steps.

Between events, they add Σ_k y_k exp(−decay_k s) to a target. Its baseline is `levels[b]` until the time `edges[b]`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import borrowing, helper, inline, jit
from ..simd import FLUSH
from .gaps import Work, integrate, work_for
from .rates import SignedRows, log_rate

_BLOCK = 256  # events


class _Block(NamedTuple):
    """The latest events, whose links' slopes are found together, so that a step's cost does not grow with the sources.

    Entry i is for the time from the i-th of them to the next, and entry 0 for the time before the first.
    """

    sources: np.ndarray
    keeps: np.ndarray  # [entries, K] the share of a term that lasts through it
    pulls: np.ndarray  # [entries, K] the slope of its log-likelihood in the terms at its start


@helper
def _settle(block: _Block, size: int, decay: np.ndarray, state: np.ndarray, slopes: np.ndarray) -> None:
    """Add the slopes of a block of `size` events, and empty it. `state` is `[source, K]`, as of its start."""
    sources, keeps, pulls = block
    for k in range(len(decay)):
        pull = 0.0
        keep = 1.0
        for entry in range(size, -1, -1):
            pull = pulls[entry, k] = pulls[entry, k] + keeps[entry, k] * pull
            keep = keeps[entry, k] = keep * keeps[entry, k] if keep > FLUSH else 0.0
        for source in range(len(state)):
            slopes[source, k] += state[source, k] * pull
            state[source, k] = state[source, k] * keep if state[source, k] > FLUSH else 0.0
        for entry in range(1, size + 1):
            slopes[sources[entry], k] += decay[k] * pulls[entry, k]
            state[sources[entry], k] += decay[k] * keeps[entry, k]
    keeps[:] = 1.0
    pulls[:] = 0.0


@jit
def scan_target(
    rows: SignedRows,
    target: int,
    values: np.ndarray,  # its baseline's levels, its [M, K] excitations and its K decays
    count: int,  # K
    scale: float,
    least: float,
    slopes: np.ndarray,  # like `values`; written
    clocks: np.ndarray,  # [N + 1] for the rate's integral up to each of the target's rows, and in all; or empty
) -> float:
    times, nodes, offsets, starts, ends, first_spans, edges = rows
    decay = values[-count:]
    by_decay = slopes[-count:]
    excitation = values[len(edges) : -count].reshape(-1, count)
    by_excitation = slopes[len(edges) : -count].reshape(-1, count)
    state = np.zeros(excitation.shape)  # Σ decay · exp(−decay · lag) by source, of the events before the block
    block = _Block(np.zeros(_BLOCK + 1, np.int64), np.ones((_BLOCK + 1, count)), np.zeros((_BLOCK + 1, count)))
    sources, keeps, pulls = block
    y = np.zeros(count)
    lagged = np.zeros(count)
    work = work_for(count)
    slopes[:] = 0.0
    logs = integral = 0.0
    entry = 0
    for sequence in range(len(offsets) - 1):
        keeps[entry] = 0.0
        y[:] = 0.0
        lagged[:] = 0.0
        added = row = offsets[sequence]
        stop = offsets[sequence + 1]
        span = first_spans[sequence]
        last = first_spans[sequence + 1] - 1
        now = min(times[row], starts[span]) if row < stop else starts[span]
        step = np.searchsorted(edges, now, "right")
        while True:
            while span < last and now >= ends[span]:
                span += 1
            while now >= edges[step]:
                step += 1
            time = times[row] if row < stop else ends[last]
            is_observed = now >= starts[span]
            reached = min(time, min(ends[span], edges[step]) if is_observed else starts[span])
            if reached > now:
                for earlier in range(added, row):
                    if entry == _BLOCK:
                        _settle(block, entry, decay, state, by_excitation)
                        entry = 0
                    entry += 1
                    sources[entry] = nodes[earlier]
                    for k in range(count):
                        y[k] += decay[k] * excitation[nodes[earlier], k]
                added = row
                gap = reached - now
                passed, by_level = integrate(values[step], y, decay, scale, gap if is_observed else 0.0, work)
                integral += passed
                slopes[step] -= by_level
                for k in range(count):
                    keep = work.keeps[k] if is_observed else math.exp(-decay[k] * gap)
                    by_decay[k] -= (y[k] / decay[k] - lagged[k]) * work.pulls[k] - y[k] * work.late_pulls[k]
                    pulls[entry, k] -= keeps[entry, k] * work.pulls[k]
                    keeps[entry, k] = _faded(keeps[entry, k], keep)
                    lagged[k] = _faded(lagged[k] + y[k] * gap, keep)
                    y[k] = _faded(y[k], keep)
                now = reached
                continue
            if row == stop:
                break
            if nodes[row] == target and time >= starts[first_spans[sequence]]:
                value, by_level, slope = log_rate(values[step], y.sum(), scale, least)
                logs += value
                slopes[step] += by_level
                for k in range(count):
                    by_decay[k] += slope * (y[k] / decay[k] - lagged[k])
                    pulls[entry, k] += slope * keeps[entry, k]
                if len(clocks):
                    clocks[row] = integral
            row += 1
    _settle(block, entry, decay, state, by_excitation)
    if len(clocks):
        clocks[-1] = integral
    return logs - integral


@inline
def _faded(value: float, keep: float) -> float:
    """Never a subnormal number for long, since those are slow."""
    return value * keep if abs(value) > FLUSH else 0.0


@borrowing
def _pass_time(
    y: np.ndarray,
    decay: np.ndarray,
    scale: float,
    edges: np.ndarray,
    levels: np.ndarray,
    step: int | np.integer,  # that holds now
    now: float,
    gap: float,
    work: Work,
) -> float:
    """Fade one target's terms over a gap with no event, and give its rate's integral."""
    integral = passed = 0.0
    while passed < gap:
        reached = min(gap, edges[step] - now)
        integral += integrate(levels[step], y, decay, scale, reached - passed, work)[0]
        for k in range(len(y)):
            y[k] = _faded(y[k], work.keeps[k])
        passed = reached
        step += 1
    return integral


@jit
def advance(
    state: np.ndarray,  # [M, K] each target's terms
    excited: np.ndarray,  # [M] the state's sums just before the present
    now: float,
    edges: np.ndarray,
    levels: np.ndarray,  # [M, B]
    gains: np.ndarray,  # [source, M, K]
    decay: np.ndarray,  # [M, K]
    scale: float,
    times: np.ndarray,
    nodes: np.ndarray,
    until: float,
) -> float:
    """Take rising events into a state, up to `until`, and give their log-likelihood."""
    work = work_for(state.shape[1])
    value = 0.0
    for row in range(len(times) + 1):
        time = times[row] if row < len(times) else until
        step = np.searchsorted(edges, now, "right")
        for p in range(len(state) if time > now else 0):
            value -= _pass_time(state[p], decay[p], scale, edges, levels[p], step, now, time - now, work)
            excited[p] = state[p].sum()
        now = time
        if row < len(times):
            baseline = levels[nodes[row], np.searchsorted(edges, now, "right")]
            value += log_rate(baseline, excited[nodes[row]], scale, 0.0)[0]
            state += gains[nodes[row]]
    return value


@jit
def integrals_ahead(
    states: np.ndarray,  # [n, M, K]
    since: np.ndarray,  # [n] their times
    waits: np.ndarray,  # [n, W], rising
    edges: np.ndarray,
    levels: np.ndarray,
    decay: np.ndarray,
    scale: float,
    enough: float,  # an integral over all targets, after which the rest of a state's are left at 0
) -> np.ndarray:
    """`[n, W, M]`: each target's integral from one wait to the next, from 0 on, if no event comes."""
    work = work_for(states.shape[2])
    out = np.zeros((*waits.shape, states.shape[1]))
    for spell in range(len(states)):
        state = states[spell].copy()
        total = low = 0.0
        for place, high in enumerate(waits[spell]):
            now = since[spell] + low
            step = np.searchsorted(edges, now, "right")
            for p in range(len(state)):
                passed = _pass_time(state[p], decay[p], scale, edges, levels[p], step, now, high - low, work)
                out[spell, place, p] = passed
                total += passed
            low = high
            if total > enough:
                break
    return out
