"""Simulation of a signed process, by thinning."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Self

import numpy as np

from ..data.argument_types import Seed
from ..data.sequences import EventRecord
from ..design.baseline_steps import Levels
from ..ops.cpu.inhibition import thinning
from ..support.arguments import as_count
from .branching import Columns, TooManyEvents, generator, too_many
from .curves import SplineCurves
from .decaying import DecayingState
from .futures import Futures, SimulatedEvents
from .recent_events import RecentEvents
from .states import NO_ROWS, EventRows, EventState, walks_over

_RATE_PATHS = 4000
_FOR_EVER = 1e100
_MOST_DOUBLINGS = 60


class ThinningSimulator(ABC):
    """`empty` is a state with no past."""

    needs_parents = False

    def __init__(self, empty: EventState, spectral_radius: float) -> None:
        assert empty.response is not None
        self.empty = empty
        self.spectral_radius = spectral_radius
        self.response = empty.response
        self.scale = empty.response.scale

    @abstractmethod
    def added(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """`[events, M]`: what each event adds to the sums over the past."""

    @abstractmethod
    def _thin(
        self,
        state: EventState,
        levels: Levels,
        paths: int,
        horizon: float,
        only_first: bool,
        limit: int,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, bool]:
        """`[events, 3]` of lag, node and path, and whether it finished. The levels' edges are lags."""

    def restart(self, seed: Seed, max_events: int) -> None:
        self.random = generator(seed)
        self.limit = max_events

    def states_at_ends(self, history: EventRecord) -> list[EventState]:
        timeline = history.timeline
        timeline.verify()
        walks = walks_over(history, EventRows(timeline.times, timeline.nodes), self.empty)
        return [walk.go_to(end, is_closed=True) for walk, end in zip(walks, timeline.ends, strict=True)]

    def one_path(self, history: EventRecord, end: float) -> Columns:
        start = history.end
        state = self.states_at_ends(history)[0]
        drawn = self.draw(state, 1, end - start, self.random, self.limit)
        return {"times": (start + drawn.lags).clip(np.nextafter(start, end), end), "nodes": drawn.nodes}

    def draw(
        self,
        state: EventState,
        paths: int,
        horizon: float,
        random: np.random.Generator,
        limit: int,
        only_first: bool = False,
    ) -> SimulatedEvents:
        limit = as_count("max_events", limit)
        edges, rates = state.levels(state.now, state.now + horizon)
        drawn, is_whole = self._thin(
            state, Levels(edges - state.now, rates), paths, float(horizon), only_first, limit, random
        )
        if not is_whole and len(drawn) < limit:
            raise TooManyEvents(
                "the simulation ran away: each event raised the rate until it had no bound, as excitation can under "
                "the exponential response; give each node a pause after its own events, or use response='softplus'"
            )
        if not is_whole:
            raise too_many(limit, self.spectral_radius)
        lags, nodes, numbers = drawn.T
        sizes = np.broadcast_to(1.0, len(lags))
        return SimulatedEvents(lags.copy(), nodes.astype(np.int32), numbers.astype(np.int32), sizes)


class DecayThinning(ThinningSimulator):
    empty: DecayingState

    def added(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return (self.empty.gains[nodes] * np.exp(-self.empty.decay * ages[:, None, None])).sum(2)

    def _thin(
        self,
        state: EventState,
        levels: Levels,
        paths: int,
        horizon: float,
        only_first: bool,
        limit: int,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, bool]:
        assert isinstance(state, DecayingState)
        return thinning.thin_exponentials(
            state.heights,
            paths,
            levels.edges,
            levels.rates,
            state.gains,
            state.decay,
            self.scale,
            horizon,
            only_first,
            limit,
            random,
        )


class SplineThinning(ThinningSimulator):
    def __init__(self, empty: RecentEvents, spectral_radius: float) -> None:
        super().__init__(empty, spectral_radius)
        assert isinstance(empty.curves, SplineCurves)
        self.curves = empty.curves
        # A spline lies below the largest of its coefficients that reach the interval, or any later one.
        heights = (self.curves.left * self.curves.kernel.bumps.c.diagonal()).clip(0)
        self.ceilings = np.maximum.accumulate(heights[:, :, ::-1], 2)[:, :, :2:-1].copy()
        # So does its slope, whose coefficients in Bernstein's form are these three.
        widths = np.diff(self.curves.kernel.knots)
        _, first, second, third = np.moveaxis(self.curves.cubics, 3, 0)
        slopes = np.max([first, first + second * widths, first + (2 * second + 3 * third * widths) * widths], 0).clip(0)
        self.rises = np.maximum.accumulate(slopes[:, :, ::-1], 2)[:, :, ::-1].copy()

    def added(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        densities = self.curves.kernel.link_densities(ages, nodes, nodes)[:, 0]
        return np.einsum("pnk,nk->np", self.curves.left[:, nodes], densities)

    def _thin(
        self,
        state: EventState,
        levels: Levels,
        paths: int,
        horizon: float,
        only_first: bool,
        limit: int,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, bool]:
        assert isinstance(state, RecentEvents)
        past = np.column_stack([-state.ages, state.nodes, state.weights])
        knots = self.curves.kernel.knots
        cubics = self.curves.cubics
        return thinning.thin_splines(
            past,
            paths,
            levels.edges,
            levels.rates,
            knots,
            cubics,
            self.ceilings,
            self.rises,
            self.scale,
            horizon,
            only_first,
            limit,
            random,
        )


class ThinningFutures(Futures):
    """From a state for each sequence. Nothing else may change them."""

    def __init__(self, simulator: ThinningSimulator, states: list[EventState], horizon: float) -> None:
        self.simulator = simulator
        self.states = states
        self.horizon = horizon
        self.radius = simulator.spectral_radius
        self.num_sequences = len(states)

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> SimulatedEvents:
        return self.simulator.draw(self.states[sequence], paths, self.horizon, random, limit)

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        waits = np.full(paths, np.inf)
        for state in self.states:
            waits = np.minimum(waits, self._first_waits(state, paths, random))
        return waits

    def _first_waits(self, state: EventState, paths: int, random: np.random.Generator) -> np.ndarray:
        """A baseline that varies is laid out for ever longer stretches, until every path has had an event."""
        waits = np.full(paths, np.inf)
        quiet = state.copy()
        passed = self.horizon
        for _ in range(1 if state.is_constant else _MOST_DOUBLINGS):
            waiting = np.flatnonzero(np.isinf(waits))
            if not len(waiting):
                break
            quiet.take(NO_ROWS, state.now + passed)
            stretch = _FOR_EVER if state.is_constant else passed or 1.0
            firsts = self.simulator.draw(quiet, len(waiting), stretch, random, paths + 1, only_first=True)
            waits[waiting[firsts.paths]] = passed + firsts.lags
            passed += stretch
        return waits

    def mean(self) -> None:
        return None

    def rates(self, lags: np.ndarray, drawn: Iterable[SimulatedEvents], paths: int) -> np.ndarray:
        """From paths of its own."""
        random = np.random.default_rng(0)
        simulator = self.simulator
        rates = np.zeros((len(lags), len(simulator.empty.seen)))
        for state in self.states:
            rows = simulator.draw(state, _RATE_PATHS, lags.max(initial=0), random, 10**7)
            for own, lag, excited in zip(rates, lags, state.excited_after(lags), strict=True):
                added = np.tile(excited, (_RATE_PATHS, 1))
                earlier = np.flatnonzero(rows.lags < lag)
                for part in np.array_split(earlier, 1 + len(earlier) * len(own) // 2**18):
                    np.add.at(added, rows.paths[part], simulator.added(lag - rows.lags[part], rows.nodes[part]))
                own += simulator.response.rates(state.background_at(np.array([state.now + lag])), added).mean(0)
        return rates

    def frozen(self) -> Self:
        """A signed state holds its own copy of the parameters."""
        return self
