"""Choosing every target's links, with the kernel and the baseline's shape held."""

import contextlib
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy

from ..design.columns import Columns, scored_rows
from ..design.design import Background
from ..design.scan import ScanColumns
from ..design.screen import Listed, Screen
from ..ops.cpu.newton import stepwise
from ..ops.cpu.newton.working_sets import FEW_SOURCES
from ..support.memory import require_memory
from ..support.team import ALONE, ONE_THREAD, Team, dealt
from ..support.threads import blas_on_one_thread

FALSE_LINKS = 0.05  # that the default price lets through for each target, on average
FEATURE_BYTES = 1 << 27
"""For each thread. Targets that do not fit wait for another sweep, but one target's features are held whole."""
_THREAD_WORK = 1 << 20
_SCREENS = 20
_SURE_CANDIDATES = 8  # for a target, or so many for each of its links
_GROWTH = 6
_SURE_SHARE = 0.45  # of the price, which their rough gains pass
_CHEAP_ROWS = 8000  # a target also takes as many candidates as have this many rows in all
_CHEAP_SHARE = 0.25  # of what the sure ones pass


@functools.cache
def default_price(num_sources: float, num_groups: int) -> float:
    """Half the quantile of what a link with no effect gains: a mixture of χ², by how many of its columns are positive.

    That is exact for independent columns, and on the safe side for columns that rise together, as several decays do.
    """
    degrees = np.arange(1, num_groups + 1)
    weights = scipy.stats.binom.pmf(degrees, num_groups, 0.5)

    def excess(price: float) -> float:
        return weights @ scipy.special.gammaincc(degrees / 2, price) - FALSE_LINKS / max(num_sources, 1)

    return scipy.optimize.brentq(excess, 0, 100 + num_groups)


class Chosen(NamedTuple):
    links: np.ndarray  # [targets, columns]
    factors: np.ndarray  # [targets] by which the background was scaled
    kept: np.ndarray  # [targets, M]
    loss: float  # with the links' price, and up to a constant


class _Choice(NamedTuple):
    """Of one target. Its amounts are the events that its background explains, and then those that each column does."""

    target: int
    columns: np.ndarray  # that are in use
    amounts: np.ndarray
    loss: float = 0.0


def choose_links(
    columns: Columns,
    background: Background,
    holds_background: bool,
    is_allowed: np.ndarray,
    start: np.ndarray,
    price: np.ndarray | float,
    team: Team = ALONE,
) -> Chosen:
    """From the `[targets, columns]` links at `start`. `price` may differ by target."""
    size, num_nodes = is_allowed.shape
    prices = np.broadcast_to(price, size).astype(float)
    has_lists = bool(is_allowed.sum(1).max() <= FEW_SOURCES)
    kind = _Screened if Screen.suits(columns, num_nodes, has_lists) else _Exhaustive
    chooser = kind(columns, background, holds_background, is_allowed, start, prices)
    is_large = len(columns.timeline) * (start.shape[1] + 64) > _THREAD_WORK
    groups = chooser.groups(team.num_workers if is_large else 1)
    with contextlib.nullcontext() if team is ONE_THREAD else blas_on_one_thread():
        choices = sorted(chain.from_iterable(team.map(chooser.choose, groups, is_large)), key=attrgetter("target"))
    links = np.zeros(start.shape)
    kept = np.zeros(is_allowed.shape, bool)
    for target, used, amounts, _ in choices:
        links[target, used] = amounts[1:] / chooser.costs[target, used].clip(1e-300)
        kept[target, used % num_nodes] = True
    factors = np.array([choice.amounts[0] for choice in choices]) / background.totals.clip(1e-300)
    return Chosen(links, factors, kept, sum(choice.loss for choice in choices))


@dataclass
class _Chooser(ABC):
    columns: Columns
    background: Background
    holds_background: bool
    is_allowed: np.ndarray
    start: np.ndarray
    prices: np.ndarray

    def __post_init__(self) -> None:
        self.costs = self.columns.costs_of(len(self.start))
        self.duration = self.columns.timeline.watch.duration  # times which a density has no unit

    @abstractmethod
    def groups(self, num_workers: int) -> list[np.ndarray]:
        """Of targets, each for one worker at a time."""

    @abstractmethod
    def choose(self, targets: np.ndarray) -> list[_Choice]: ...

    def _at_start(self, target: int) -> _Choice:
        used = ((self.start[target] > 0) & (self.costs[target] > 0)).nonzero()[0]
        amounts = self.start[target, used] * self.costs[target, used]
        return _Choice(target, used, np.append(self.background.totals[target], amounts))

    def _shape(self, target: int, rows: np.ndarray) -> np.ndarray:
        return self.background.rates[rows] / max(self.background.totals[target], 1e-300) * self.duration

    def _improved(self, choice: _Choice, listed: Listed) -> _Choice:
        """Among the listed columns, which hold those in use."""
        target = choice.target
        rows, sources, columns, features = listed
        if not len(rows):
            return _Choice(target, choice.columns[:0], choice.amounts[:1])
        counts = self.columns.timeline.counts
        problem = stepwise.Target(
            features=features,
            background=self._shape(target, rows),
            counts=np.ones(len(rows)) if counts is None else counts[rows],
            is_allowed=self.is_allowed[target, sources],
            holds_background=self.holds_background,
            price=self.prices[target],
        )
        amounts = np.zeros(1 + len(columns))
        amounts[0] = choice.amounts[0]
        amounts[1 + columns.searchsorted(choice.columns)] = choice.amounts[1:]
        loss = stepwise.choose_sources(problem, amounts)
        is_used = amounts > 0
        is_used[0] = True
        return _Choice(target, columns[is_used[1:]], amounts[is_used], loss)


class _Exhaustive(_Chooser):
    """It writes every source's features."""

    def groups(self, num_workers: int) -> list[np.ndarray]:
        size, width = self.start.shape
        self.rows, self.edges, _ = scored_rows(self.columns.timeline, size)
        edges = self.edges
        require_memory("choosing the busiest node's links", 12 * np.diff(edges).max() * width, "use a shorter window")
        rows_at_once = min(FEATURE_BYTES // (4 * width), len(self.rows) // num_workers) + 1
        return np.split(np.arange(size), np.flatnonzero(np.diff((edges[:-1] + edges[1:]) // 2 // rows_at_once)) + 1)

    def choose(self, targets: np.ndarray) -> list[_Choice]:
        most_costs = self.columns.costs[: len(self.start)].max(0)
        first = self.edges[targets[0]]
        rows = self.rows[first : self.edges[targets[-1] + 1]]
        features = self.columns.features(rows, self.duration / np.where(most_costs > 0, most_costs, np.inf))
        sources = np.arange(self.is_allowed.shape[1])
        columns = np.arange(len(most_costs))
        choices = []
        for target in targets.tolist():
            own = slice(self.edges[target] - first, self.edges[target + 1] - first)
            if len(self.columns.costs) > 1:
                features[own] *= most_costs / np.where(self.costs[target] > 0, self.costs[target], np.inf)
            choices.append(self._improved(self._at_start(target), Listed(rows[own], sources, columns, features[own])))
        return choices


class _Screened(_Chooser):
    """A target chooses among its links and the sources with the best rough gains, until those bring nothing new."""

    def groups(self, num_workers: int) -> list[np.ndarray]:
        assert isinstance(self.columns, ScanColumns)
        self.screen = Screen(self.columns, *self.is_allowed.shape)
        self.is_wide = self.is_allowed.sum(1) > FEW_SOURCES  # the others try all their sources
        self.inverse_rates = np.zeros(len(self.columns.timeline), np.float32)  # each worker writes its own targets'
        return dealt(np.arange(len(self.start)), self.screen.num_rows, num_workers)

    def choose(self, targets: np.ndarray) -> list[_Choice]:
        choices = {target: self._at_start(target) for target in targets.tolist()}
        kept = {target: self._sources_of(choice) for target, choice in choices.items()}
        lists = {target: _listing(target, sources) for target, sources in kept.items() if self.is_wide[target]}
        for target, listed in self.screen.listed(lists, FEATURE_BYTES):
            self._note_rates(choices[target], listed)
        for turn in range(_SCREENS):
            lists = self._candidates(kept, takes_all=not turn)
            before = kept
            kept = {}
            for target, listed in self.screen.listed(lists, FEATURE_BYTES):
                choices[target] = self._improved(choices[target], listed)
                if self.is_wide[target]:
                    self._note_rates(choices[target], listed)
                    if (sources := self._sources_of(choices[target])) != before[target]:
                        kept[target] = sources
            if not kept:
                break
        return list(choices.values())

    def _sources_of(self, choice: _Choice) -> set[int]:
        return set((choice.columns % self.screen.num_nodes).tolist())

    def _candidates(self, kept: dict[int, set[int]], takes_all: bool) -> dict[int, np.ndarray]:
        """For each target that has new ones, or for all."""
        wide = np.array([target for target in kept if self.is_wide[target]], np.int64)
        gains = dict(zip(wide.tolist(), self.screen.gains(wide, self.inverse_rates), strict=True)) if len(wide) else {}
        lists = {}
        for target, sources in kept.items():
            new = self.is_allowed[target].nonzero()[0]
            if target in gains:
                gains[target][list(sources)] = 0
                new = new[
                    promising(gains[target][new], self.prices[target], len(sources), self.screen.num_rows[target])
                ]
            if len(new) or takes_all:
                lists[target] = _listing(target, sources.union(new.tolist()))
        return lists

    def _note_rates(self, choice: _Choice, listed: Listed) -> None:
        """Scaled to explain all the target's events, or every source would seem to make up for what is missing."""
        amounts = np.zeros(len(listed.columns), np.float32)
        amounts[listed.columns.searchsorted(choice.columns)] = choice.amounts[1:]
        rates = choice.amounts[0] * self._shape(choice.target, listed.rows) + listed.features @ amounts
        rates *= self.screen.events[choice.target] / max(choice.amounts.sum(), 1e-100)
        self.inverse_rates[listed.rows] = self.duration / rates.clip(1e-20)


def _listing(target: int, sources: set[int]) -> np.ndarray:
    """A target also lists itself, so that none is without columns."""
    return np.array(sorted({target, *sources}))


def strongest(gains: np.ndarray, count: int, least: float) -> np.ndarray:
    """At most `count` of the places whose gain passes `least`, the highest first."""
    places = (gains > least).nonzero()[0]
    return places[(-gains[places]).argsort(kind="stable")[:count]]


def promising(gains: np.ndarray, price: float, num_links: int, num_rows: int, share: float = _SURE_SHARE) -> np.ndarray:
    """The sources to try for one target."""
    num_sure = min(max(_SURE_CANDIDATES, _GROWTH * num_links), int((gains > share * price).sum()))
    num_cheap = min(_CHEAP_ROWS // max(num_rows, 1), 4 * _SURE_CANDIDATES)
    return strongest(gains, max(num_sure, num_cheap), _CHEAP_SHARE * share * price)
