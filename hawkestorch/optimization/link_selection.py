"""Choosing every target's links, with the kernel and the baseline's shape held."""

import contextlib
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..design.columns import Columns, scored_rows
from ..design.design import Background
from ..design.scan import ScanColumns
from ..design.screen import Screen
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
_SURE_CANDIDATES = 8  # for a target, or twice its links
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


class _Share(NamedTuple):
    """What one worker found."""

    targets: np.ndarray
    amounts: "scipy.sparse.csr_array"
    loss: float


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
    kind = _Screened if Screen.suits(columns, num_nodes) else _Exhaustive
    chooser = kind(columns, background, holds_background, is_allowed, start, prices)
    is_large = len(columns.timeline) * (start.shape[1] + 64) > _THREAD_WORK
    with contextlib.nullcontext() if team is ONE_THREAD else blas_on_one_thread():
        shares = team.map(chooser.share, chooser.groups(team.num_workers if is_large else 1), is_large)
    links = np.zeros(start.shape)
    factors = np.zeros(size)
    for targets, amounts, _ in shares:
        factors[targets] = amounts[:, [0]].toarray()[:, 0] / background.totals[targets].clip(1e-300)
        places, used = amounts[:, 1:].nonzero()
        links[targets[places], used] = amounts[:, 1:].data / chooser.costs[targets[places], used].clip(1e-300)
    kept = links.reshape(size, -1, num_nodes).any(axis=1)
    return Chosen(links, factors, np.asarray(kept), sum(share.loss for share in shares))


def strongest(gains: np.ndarray, count: int, least: float) -> np.ndarray:
    """At most `count` of the places whose gain passes `least`."""
    places = np.flatnonzero(gains > least)
    return places[np.argsort(-gains[places], kind="stable")[:count]]


def promising(gains: np.ndarray, price: float, num_links: int, num_rows: int, share: float = _SURE_SHARE) -> np.ndarray:
    """The sources to try for one target."""
    sure = strongest(gains, max(_SURE_CANDIDATES, 2 * num_links), share * price)
    cheap = strongest(gains, min(_CHEAP_ROWS // max(num_rows, 1), 4 * _SURE_CANDIDATES), _CHEAP_SHARE * share * price)
    return max(sure, cheap, key=len)


@dataclass
class _Chooser(ABC):
    """A target's amounts are the events that its background explains, and then those that each column does."""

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
    def _choose(self, targets: np.ndarray, amounts: np.ndarray) -> float: ...

    def share(self, targets: np.ndarray) -> _Share:
        amounts = np.empty((len(targets), 1 + self.start.shape[1]))
        for target, own in zip(targets, amounts, strict=True):
            own[0] = self.background.totals[target]
            own[1:] = self.start[target] * self.costs[target]
        loss = self._choose(targets, amounts)
        return _Share(targets, scipy.sparse.csr_array(amounts), loss)

    def _target(self, target: int, rows: np.ndarray, features: np.ndarray, is_allowed: np.ndarray) -> stepwise.Target:
        counts = self.columns.timeline.counts
        return stepwise.Target(
            features=features,
            background=self.background.rates[rows] / max(self.background.totals[target], 1e-300) * self.duration,
            counts=np.ones(len(rows)) if counts is None else counts[rows],
            is_allowed=is_allowed,
            holds_background=self.holds_background,
            price=self.prices[target],
        )


class _Exhaustive(_Chooser):
    """It writes every source's features."""

    def groups(self, num_workers: int) -> list[np.ndarray]:
        size, width = self.start.shape
        self.rows, self.edges, _ = scored_rows(self.columns.timeline, size)
        edges = self.edges
        require_memory("choosing the busiest node's links", 12 * np.diff(edges).max() * width, "use a shorter window")
        rows_at_once = min(FEATURE_BYTES // (4 * width), len(self.rows) // num_workers) + 1
        return np.split(np.arange(size), np.flatnonzero(np.diff((edges[:-1] + edges[1:]) // 2 // rows_at_once)) + 1)

    def _choose(self, targets: np.ndarray, amounts: np.ndarray) -> float:
        most_costs = self.columns.costs[: len(self.start)].max(0)
        first = self.edges[targets[0]]
        rows = self.rows[first : self.edges[targets[-1] + 1]]
        features = self.columns.features(rows, self.duration / np.where(most_costs > 0, most_costs, np.inf))
        loss = 0.0
        for target, own in zip(targets, amounts, strict=True):
            span = slice(*self.edges[target : target + 2] - first)
            if len(self.columns.costs) > 1:
                features[span] *= most_costs / np.where(self.costs[target] > 0, self.costs[target], np.inf)
            if span.start < span.stop:
                problem = self._target(target, rows[span], features[span], self.is_allowed[target])
                loss += stepwise.choose_sources(problem, own)
            else:
                own[1:] = 0
        return loss


class _Screened(_Chooser):
    """A target chooses among its links and the sources with the best rough gains, until those bring nothing new."""

    def groups(self, num_workers: int) -> list[np.ndarray]:
        assert isinstance(self.columns, ScanColumns)
        self.screen = Screen(self.columns, *self.is_allowed.shape)
        self.is_narrow = self.is_allowed.sum(1) <= FEW_SOURCES  # these try all their sources
        self.inverse_rates = np.zeros(0, np.float32)
        if not self.is_narrow.all():
            self.inverse_rates = self.screen.inverse_rates(self.background.rates, self.start, np.float32)
        return dealt(np.arange(len(self.start)), self.screen.num_rows, num_workers)

    def _choose(self, targets: np.ndarray, amounts: np.ndarray) -> float:
        by_target = dict(zip(targets.tolist(), amounts, strict=True))
        losses = dict.fromkeys(by_target, 0.0)
        due = targets
        for turn in range(_SCREENS):
            kept = {target: self._sources_in(by_target[target]) for target in due.tolist()}
            lists = self._candidates(kept, takes_all=not turn)
            for batch in self._batches(lists):
                found = self.screen.listed(np.array(batch), [lists[target] for target in batch], self.duration)
                for target, (rows, features) in zip(batch, found, strict=True):
                    losses[target] = self._solve(target, lists[target], rows, features, by_target[target])
            wide = [target for target in lists if not self.is_narrow[target]]
            due = np.array([each for each in wide if not np.array_equal(kept[each], self._sources_in(by_target[each]))])
            if not len(due):
                break
        return sum(losses.values())

    def _sources_in(self, amounts: np.ndarray) -> np.ndarray:
        return np.unique(np.flatnonzero(amounts[1:]) % self.screen.num_nodes)

    def _candidates(self, kept: dict[int, np.ndarray], takes_all: bool) -> dict[int, np.ndarray]:
        """For each target that has new ones, or for all. None is without a source, so that it has columns."""
        lists = {each: np.union1d(np.flatnonzero(self.is_allowed[each]), 0) for each in kept if self.is_narrow[each]}
        wide = np.array([target for target in kept if target not in lists])
        for target, gains in zip(
            wide.tolist(), self.screen.gains(wide, self.inverse_rates) if len(wide) else (), strict=True
        ):
            gains *= self.is_allowed[target]
            gains[kept[target]] = 0
            new = promising(gains, self.prices[target], len(kept[target]), self.screen.num_rows[target])
            if len(new) or takes_all:
                lists[target] = np.unique(np.concatenate([kept[target], new, [target]]))
        return lists

    def _batches(self, lists: dict[int, np.ndarray]) -> list[list[int]]:
        targets = np.array(list(lists), np.int64)
        sizes = 4 * self.screen.num_groups * self.screen.num_rows[targets] * [len(each) for each in lists.values()]
        require_memory("choosing the busiest node's links", 4 * sizes.max(initial=0), "use a shorter window")
        cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes // 2) // FEATURE_BYTES)) + 1
        return [batch.tolist() for batch in np.split(targets, cuts) if len(batch)]

    def _solve(
        self, target: int, sources: np.ndarray, rows: np.ndarray, features: np.ndarray, amounts: np.ndarray
    ) -> float:
        places = np.append(0, 1 + self.screen.columns_of(sources))
        own = amounts[places]
        amounts[1:] = 0
        if not len(rows):
            return 0.0
        problem = self._target(target, rows, features, self.is_allowed[target, sources])
        loss = stepwise.choose_sources(problem, own)
        amounts[places] = own
        if not self.is_narrow[target]:
            rates = own[0] * problem.background + features @ own[1:].astype(np.float32)
            self.inverse_rates[rows] = self.duration / rates.clip(1e-20)
        return loss
