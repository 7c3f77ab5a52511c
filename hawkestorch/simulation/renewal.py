"""Simulation and forecasts with a renewal term. Each event ends the curves of the one before, so it goes in order."""

import math
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np

from ..data.argument_types import Seed
from ..data.hours import Hours
from ..data.periods import Periods
from ..data.sequences import EventRecord
from ..ops.cpu.simulation.renewal import draw_paths
from ..support.arguments import as_count
from .branching import MAX_EVENTS, Columns, generator, too_many
from .futures import Futures, SimulatedEvents, with_own_process
from .renewal_state import RenewalState
from .states import NO_ROWS, EventState

_STRETCHES = 40  # each four times as long as the last, in which a first event is looked for
_NO_PERIODS = "a model with renewal cannot forecast across unobserved periods or hours, which hide the previous event"


class RenewalSimulator:
    """`states_of` gives each sequence's state at its end."""

    needs_parents = False

    def __init__(self, states_of: Callable[[EventRecord], list[EventState]]) -> None:
        self.states_at_ends = states_of

    def restart(self, seed: Seed, max_events: int) -> None:
        self.random = generator(seed)
        self.limit = max_events

    def one_path(self, history: EventRecord, end: float) -> Columns:
        start = history.end
        drawn = _drawn(self.states_at_ends(history)[0], 1, end - start, self.random, self.limit)
        return {"times": (start + drawn.lags).clip(np.nextafter(start, end), end), "nodes": drawn.nodes}


def _drawn(
    state: EventState, paths: int, horizon: float, random: np.random.Generator, limit: int, only_first: bool = False
) -> SimulatedEvents:
    assert isinstance(state, RenewalState)
    limit = as_count("max_events", limit)
    decay = state.decay[0]
    has_past = bool(len(state.latest.times))
    drawn = draw_paths(
        state.heights / decay,
        state.now - float(state.latest.times[-1]) if has_past else 0.0,
        int(state.latest.nodes[-1]) if has_past else -1,
        _background(state, paths, horizon, random, limit),
        state.gains / decay,
        decay,
        state.values.transpose(1, 2, 0).copy(),
        *state.bumps,
        paths,
        float(horizon),
        only_first,
        limit,
        random,
    )
    if len(drawn) > limit:
        raise too_many(limit, math.nan)
    lags, nodes, numbers = drawn.T
    return SimulatedEvents(lags.copy(), nodes.astype(np.int32), numbers.astype(np.int32), np.ones(len(lags)))


def _background(state: EventState, paths: int, horizon: float, random: np.random.Generator, limit: int) -> np.ndarray:
    """As `draw_paths` takes it. The model is linear, so these events do not depend on the others."""
    end = state.now + horizon
    counts = random.poisson((paths * state.baseline.expected_counts(state.now, end)).clip(max=2.0**40))
    if counts.sum() > limit:
        raise too_many(limit, math.nan)
    nodes = np.arange(len(counts), dtype=np.int32).repeat(counts)
    times, nodes = state.baseline.draw_times(state.now, end, nodes, random)
    numbers = random.integers(paths, size=len(times))
    return np.column_stack([times - state.now, nodes, numbers])[np.lexsort([times, numbers])]


class RenewalFutures(Futures):
    """From a state for each sequence. Nothing else may change them."""

    radius = math.nan

    def __init__(self, states: list[EventState], horizon: float) -> None:
        self.states = states
        self.horizon = horizon
        self.num_sequences = len(states)

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> SimulatedEvents:
        return _drawn(self.states[sequence], paths, self.horizon, random, limit)

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        waits = np.full(paths, np.inf)
        after = self.horizon
        quiet = [state.copy() for state in self.states]
        for _ in range(_STRETCHES):
            waiting = np.flatnonzero(np.isinf(waits))
            length = 3 * after
            for state, origin in zip(quiet if len(waiting) else (), self.states, strict=False):
                state.take(NO_ROWS, origin.now + after)
                firsts = _drawn(state, len(waiting), length, random, MAX_EVENTS, only_first=True)
                np.minimum.at(waits, waiting[firsts.paths], after + firsts.lags)
            after += length
        return waits

    def mean(self) -> None:
        return None

    def rates(self, lags: np.ndarray, drawn: Iterable[SimulatedEvents], paths: int) -> np.ndarray:
        """The mean over paths of its own."""
        if (lags > self.horizon).any():
            raise ValueError("this model's expected rate comes from its paths, so at must be within the horizon")
        random = np.random.default_rng(0)
        return np.sum([_mean_rates(state, lags, paths, random) for state in self.states], 0)

    def frozen(self) -> Self:
        return with_own_process(self, "states")

    def leave_out(self, periods: Periods) -> None:
        raise ValueError(_NO_PERIODS)

    def keep_to(self, hours: Hours) -> None:
        raise ValueError(_NO_PERIODS)


def _mean_rates(state: EventState, lags: np.ndarray, paths: int, random: np.random.Generator) -> np.ndarray:
    """`[lags, M]`."""
    assert isinstance(state, RenewalState)
    rows = _drawn(state, paths, lags.max(initial=0), random, MAX_EVENTS)
    followed_at = np.where(np.diff(rows.paths, append=-1) == 0, np.roll(rows.lags, -1), np.inf)
    from_history = state.renewal_at(state.now + lags)
    rates = state.rates(state.now + lags) - from_history
    for own, lag, unbroken in zip(rates, lags, from_history, strict=True):
        earlier = rows.lags < lag
        latest = earlier & (followed_at >= lag)
        faded = np.exp(-state.decay * (lag - rows.lags[earlier, None]))
        added = np.einsum("npk,nk->p", state.gains[rows.nodes[earlier]], faded)
        densities = state.bumps.densities(lag - rows.lags[latest])
        added += np.einsum("pnj,nj->p", state.values[:, rows.nodes[latest]], densities)
        own += (added + (paths - latest.sum()) * unbroken) / paths
    return rates
