"""Simulated futures of one model, in continuous time or in bins, and their exact mean where there is one."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..data.hours import Hours
from ..data.periods import NO_PERIODS, Periods
from ..data.timeline import just_after
from ..parts.cascade import Branching
from ..parts.excitations import link_values
from ..parts.kernels.base import LAGS
from .branching import MAX_EVENTS, Past, Simulator
from .decaying import PendingOffspring
from .expected_counts import LinearSystem, system_of
from .generations import Generations
from .recent_events import RecentEvents

Copied = TypeVar("Copied", bound="Futures")


class SimulatedEvents(NamedTuple):
    """A row for each simulated event or occupied cell, in no order."""

    lags: np.ndarray  # since the history's end; a bin's is that of its own end
    nodes: np.ndarray
    paths: np.ndarray
    sizes: np.ndarray  # events in the row


class Futures(ABC):
    """What may follow one history under one model. With an infinite horizon, that is the history's descendants."""

    radius: float  # spectral
    num_sequences = 1
    has_a_row_for_each_event = True

    @abstractmethod
    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> SimulatedEvents:
        """Some paths of one sequence, which may have `limit` events in all."""

    @abstractmethod
    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        """For paths with no event by the horizon, the time until their first."""

    @abstractmethod
    def mean(self) -> np.ndarray | None:
        """`[M]` expected counts, if they have a closed form."""

    @abstractmethod
    def rates(self, lags: np.ndarray, drawn: Iterable[SimulatedEvents], paths: int) -> np.ndarray:
        """`[lags, M]` expected rates. `drawn` holds some paths, for where there is no closed form."""

    @abstractmethod
    def frozen(self) -> Self:
        """With a copy of the process, so that a later fit does not change the answers."""

    def leave_out(self, periods: Periods) -> None:
        """Count no event in these periods of the horizon."""
        raise ValueError(
            "a model with inhibition cannot forecast across unobserved periods; backtest a window that has none"
        )

    def keep_to(self, hours: Hours) -> None:
        """Count no event outside them."""
        raise ValueError(
            "only a linear model of events can forecast after data with hours, and not one of counts or with "
            "inhibition; give the closed hours as unobserved=, and forecast within the next open ones"
        )


class BranchingFutures(Futures):
    """From the past of each sequence at its end."""

    unobserved = NO_PERIODS
    hours: Hours | None = None

    def __init__(self, simulator: Simulator, pasts: Sequence[Past], ends: np.ndarray, horizon: float) -> None:
        self.simulator = simulator
        self.pasts = pasts
        self.ends = ends
        self.is_for_ever = math.isinf(horizon)
        self.horizon = float(LAGS[-1]) if self.is_for_ever else horizon
        self.num_sequences = len(ends)
        if self.is_for_ever:
            simulator.backgrounds = 0

    @property
    def radius(self) -> float:  # type: ignore[override]
        return self.simulator.spectral_radius

    def leave_out(self, periods: Periods) -> None:
        """What would happen in them triggers nothing either, as in the likelihood. That takes whole generations."""
        simulator = self.simulator
        is_by_generations = isinstance(simulator, Generations)
        self.simulator = (
            copy.copy(simulator) if is_by_generations else Generations(simulator.process, simulator.state_of)
        )
        self.simulator.has_exact_mean = False
        self.simulator.unobserved = periods.within(np.zeros(1, int), -np.inf, np.inf)
        self.unobserved = periods

    def keep_to(self, hours: Hours) -> None:
        if self.is_for_ever:
            raise ValueError("after data with hours, a forecast needs a finite horizon")
        self.hours = hours
        self.leave_out(hours.closed_in(self.ends, just_after(self.ends + self.horizon)))

    def past(self, sequence: int) -> Past:
        return self.pasts[sequence]

    def excited(self, lags: np.ndarray) -> np.ndarray:
        """`[lags, M]`: what the past adds to the rates."""
        return np.sum([past.excited_after(lags) for past in self.pasts], 0)

    def _whole_past(self) -> Past:
        return reduce(_joined, map(self.past, range(self.num_sequences)))

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> SimulatedEvents:
        self.simulator.restart(random, limit)
        self.simulator.unobserved = self.unobserved.within(np.array([sequence]), -np.inf, np.inf)
        end = self.ends[sequence]
        times, nodes, numbers = self.simulator.paths(end, end + self.horizon, self.past(sequence), paths)
        return SimulatedEvents(times - end, nodes.copy(), numbers.copy(), np.broadcast_to(1.0, len(times)))

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        if self.is_for_ever:
            return np.full(paths, np.inf)
        self.simulator.restart(random, MAX_EVENTS)
        if self.hours is None:
            spans = np.array([[self.horizon, self.horizon * 2.0**80]])
            return self.simulator.first_lags(self._whole_past(), self.ends, spans, paths)
        waits = np.full(paths, np.inf)
        for sequence, end in enumerate(self.ends):
            spans = self.hours.open_after(end + self.horizon).edges - end
            own = self.simulator.first_lags(self.past(sequence), np.array([end]), spans, paths)
            waits = np.minimum(waits, own)
        return waits

    def frozen(self) -> Self:
        return with_own_process(self, "simulator", "pasts")

    def _system(self) -> LinearSystem | None:
        return system_of(self.simulator, self._whole_past()) if self.simulator.has_exact_mean else None

    def _background(self, lags: np.ndarray) -> np.ndarray:
        baseline = self.simulator.process.baseline
        nodes = np.arange(self.simulator.process.num_nodes)
        ends, copies = np.unique(self.ends, return_counts=True)
        rates = baseline.on_arrays(baseline.rate, ends[:, None, None] + lags[:, None], nodes)
        return np.tensordot(copies * self.simulator.backgrounds, rates, 1)

    def mean(self) -> np.ndarray | None:
        simulator = self.simulator
        if self.is_for_ever and simulator.has_whole_cascades:
            branching = Branching(simulator.left.sum(2) * simulator.process.kernel.total_mass(), simulator.right)
            return branching.with_descendants(simulator.offspring_of(self._whole_past()), "final size")
        system = self._system()
        return None if system is None else system.counts(self._background(np.zeros(1))[0], self.horizon)

    def rates(self, lags: np.ndarray, drawn: Iterable[SimulatedEvents], paths: int) -> np.ndarray:
        system = self._system()
        if system is not None:
            return system.rates(self._background(np.zeros(1))[0], lags)
        if self.simulator.process.transmission is not None:
            raise ValueError("with a transmission on events there is no expected rate, only the paths' counts")
        if (lags > self.horizon).any():
            raise ValueError("this model's expected rate comes from its paths, so at must be within the horizon")
        added = sum(self._added_by(rows, lags) for rows in drawn)
        rates = self._background(lags) + self.excited(lags) + added / paths
        if self.unobserved and self.num_sequences > 1:
            raise ValueError("with hours, the expected rate is of one sequence; forecast from history.sequence(i)")
        return rates * ~self.unobserved.covers(0, np.arange(rates.shape[1]), self.ends[0] + lags[:, None])

    def _added_by(self, rows: SimulatedEvents, lags: np.ndarray) -> np.ndarray:
        """`[lags, M]`: each simulated event adds what an average one does."""
        simulator = self.simulator
        targets = np.arange(simulator.process.num_nodes)
        added = np.zeros((len(lags), len(targets)))
        for source in np.unique(rows.nodes):
            sources = np.full(len(targets), source)
            strengths = link_values((simulator.left, simulator.right), targets, sources)
            born = rows.lags[rows.nodes == source]
            for own, lag in zip(added, lags, strict=True):
                densities = simulator.process.kernel.link_densities(lag - born[born < lag], targets, sources)
                own += (strengths * densities.sum(0)).sum(1)
        return added


def _joined(first: Past, second: Past) -> Past:
    if isinstance(first, PendingOffspring) and isinstance(second, PendingOffspring):
        return first.joined(second)
    assert isinstance(first, RecentEvents) and isinstance(second, RecentEvents)
    return first.joined(second)


def with_own_process(futures: Copied, *holders: str) -> Copied:
    """A copy, in which the attributes that hold the process are copied whole."""
    other = copy.copy(futures)
    vars(other).update(copy.deepcopy({name: getattr(futures, name) for name in holders}))
    return other
