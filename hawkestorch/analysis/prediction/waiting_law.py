"""The rates after an event, for as long as no other comes."""

import contextlib
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy

from ...data.sequences import EventRecord
from ...engines.events import EventEngine
from ...parts.baselines import Baseline
from ...parts.process import Process

_BLOCK_ENTRIES = 1 << 20
_WAITS = 100  # about as many as are asked about
_TABLE_ENTRIES = 1 << 24


class Quiet(Protocol):
    """The excitation in n spells, which begin at the times `since`. Integrals and rates are of all nodes together."""

    since: np.ndarray

    def quickest(self) -> float:
        """The shortest time in which anything happens."""

    def slowest(self) -> float: ...

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        """`[n, waits]`."""

    def weighted_rates(self, waits: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`[n, M]`: each node's rates at `waits`, summed with `[n, waits]` weights."""

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """With one wait for each of `spells`."""

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray: ...


class _Fading:
    """From states as `Running` keeps them, `[n, M, C]`."""

    def __init__(self, since: np.ndarray, states: np.ndarray, decay: np.ndarray) -> None:
        self.since = since
        self.states = states
        self.decay = decay.ravel()
        self.heights = states.sum(1) if len(decay) == 1 else states.reshape(len(states), -1)

    def quickest(self) -> float:
        return 1 / max(self.decay.max(), self.heights.sum(1).max())

    def slowest(self) -> float:
        return 1 / self.decay.min()

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        return self.heights @ (-np.expm1(-self.decay[:, None] * waits) / self.decay[:, None])

    def weighted_rates(self, waits: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = weights @ np.exp(-waits[:, None] * self.decay)
        return (self.states * sums.reshape(len(sums), -1, self.states.shape[2])).sum(2)

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self.heights[spells] * -np.expm1(-waits[:, None] * self.decay) / self.decay).sum(1)

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self.heights[spells] * np.exp(-waits[:, None] * self.decay)).sum(1)


class _FromRows:
    """For any kernel, from the earlier rows within its reach: `[n, R]` ages, nodes and weights, padded with zeros."""

    def __init__(
        self, process: Process, since: np.ndarray, ages: np.ndarray, nodes: np.ndarray, weights: np.ndarray
    ) -> None:
        self.kernel = process.kernel
        self.since = since
        self.ages = ages
        self.nodes = nodes
        self.weights = weights
        self.left, self.right = process.mean_factors(1.0)
        by_source = self.left.sum((0, 2))
        self.offspring = weights * (by_source if self.right is None else self.right @ by_source)[nodes]
        self.spent = self._mass(ages)

    def _mass(self, lags: np.ndarray) -> np.ndarray:
        return self.kernel.on_arrays(self.kernel.mass_until, lags)

    def _density(self, lags: np.ndarray) -> np.ndarray:
        return self.kernel.on_arrays(self.kernel.density, lags)

    def quickest(self) -> float:
        return float(self.kernel.quantiles_of(np.array([0.1]))[0]) / max(self.offspring.sum(1).max(), 1)

    def slowest(self) -> float:
        return self.kernel.reach()

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        masses = self._mass(self.ages[:, :, None] + waits) - self.spent[:, :, None]
        return np.einsum("nr,nrw->nw", self.offspring, masses)

    def weighted_rates(self, waits: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = np.einsum("nrw,nw->nr", self._density(self.ages[:, :, None] + waits), weights) * self.weights
        by_source = np.zeros((len(sums), len(self.left)))
        np.add.at(by_source, (np.arange(len(sums))[:, None], self.nodes), sums)
        return (by_source if self.right is None else by_source @ self.right) @ self.left[:, :, 0].T

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self.offspring[spells] * (self._mass(self.ages[spells] + waits[:, None]) - self.spent[spells])).sum(1)

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self.offspring[spells] * self._density(self.ages[spells] + waits[:, None])).sum(1)


def quiet_spells(engine: EventEngine, events: EventRecord) -> Iterator[Quiet]:
    """The one before each scored event, in order and some at a time."""
    walks = engine.walks(events, 100 * float(np.diff(events.windows).max()))
    if walks is None:
        yield from _spells_from_rows(engine, events)
        return
    waiting: list[tuple[np.ndarray, np.ndarray]] = []
    size = 0
    for walk, start in zip(walks, events.windows[:, 0], strict=True):
        running = walk.go_to(start)
        most = max(_BLOCK_ENTRIES // max(running.state.size, _WAITS), 1)
        for block in walk.states(most):
            waiting.append(block)
            size += len(block[0])
            if size >= most:
                yield _Fading(*map(np.concatenate, zip(*waiting, strict=True)), running.decay)  # type: ignore[call-arg]
                waiting, size = [], 0
    if waiting:
        yield _Fading(*map(np.concatenate, zip(*waiting, strict=True)), running.decay)  # type: ignore[call-arg]


def _spells_from_rows(engine: EventEngine, events: EventRecord) -> Iterator[Quiet]:
    timeline = events.timeline
    rows = np.flatnonzero(timeline.in_window())
    sequences = events.sequences
    is_first = np.diff(sequences, prepend=-1) > 0
    since = np.where(is_first, timeline.starts[sequences], timeline.times[rows - 1])
    lows = timeline.search(sequences, since - engine.process.kernel.reach())
    weights = engine.weights(events)
    width = max(int((rows - lows).max()), 1)
    for block in np.array_split(np.arange(len(rows)), min(1 + len(rows) * width * _WAITS // _BLOCK_ENTRIES, len(rows))):
        earlier = rows[block, None] - 1 - np.arange(max(int((rows - lows)[block].max()), 1))
        is_real = earlier >= lows[block, None]
        earlier = earlier.clip(0)
        ages = np.where(is_real, since[block, None] - timeline.times[earlier], 0)
        own = is_real * (1.0 if weights is None else weights[earlier, 0])
        yield _FromRows(engine.process, since[block], ages, timeline.nodes[earlier], own)


class Background:
    """A baseline's integral, tabulated if it varies. That is exact for steps, and past the table it is steady."""

    def __init__(self, baseline: Baseline, events: EventRecord) -> None:
        start, end = events.start, max(events.end, events.start + 1e-300)
        self.edges = np.array([start, end])
        if not baseline.is_constant:
            far = end + (end - start) * min(4, 100 / max(baseline.expected_counts(start, end).sum(), 1e-300))
            most = max(_TABLE_ENTRIES // events.num_nodes, 2)
            self.edges = np.linspace(start, far, min(most, 1 << 15))
            with contextlib.suppress(ValueError):  # if it cannot say where its jumps are
                jumps = baseline.panel_edges(start, far)
                self.edges = np.union1d(self.edges, jumps) if len(jumps) <= most else self.edges
        lengths = np.diff(self.edges)[:, None]
        nodes = np.arange(events.num_nodes)
        if baseline.is_constant:
            self.rates = baseline.expected_counts(0, 1)[None]
        else:
            self.rates = (
                baseline.on_arrays(baseline.integral, self.edges[:-1, None], self.edges[1:, None], nodes) / lengths
            )
        means = np.average(self.rates, 0, lengths[:, 0] + 1e-300)
        self.rates = np.concatenate([self.rates, means[None]])
        self.is_constant = baseline.is_constant
        self.totals = self.rates.sum(1)
        self.passed_by_node = np.cumsum(np.pad(self.rates[:-1] * lengths, [(1, 0), (0, 0)]), 0)
        self.passed = self.passed_by_node.sum(1)
        self.mean = float(means.sum())
        self.highest = float(self.totals.max())

    def _panels(self, times: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, times, "right") - 1).clip(0)

    def rate_at(self, times: np.ndarray) -> np.ndarray:
        return self.totals[self._panels(times)]

    def integrals(self, since: np.ndarray, waits: np.ndarray) -> np.ndarray:
        if self.is_constant:
            return self.mean * waits
        first, last = self._panels(since), self._panels(since + waits)
        to_last = self.passed[last] + self.totals[last] * (since + waits - self.edges[last])
        across = to_last - self.passed[first] - self.totals[first] * (since - self.edges[first])
        return np.where(first == last, self.totals[first] * waits, across)

    def shares(self, since: np.ndarray, waits: np.ndarray, passed: np.ndarray) -> np.ndarray:
        """`[n, M]`: each node's share of the chance that a background event comes next.

        `passed` is the whole rate's integral up to `waits`. Between two of them, survival is taken to fall steadily.
        """
        if self.is_constant:
            return self.rates[:1] / max(self.mean, 1e-300)
        steps = np.diff(passed, prepend=0).clip(1e-300)
        survival = (
            np.exp(-np.pad(passed[:, :-1], [(0, 0), (1, 0)])) * -np.expm1(-steps) / steps
        )  # the mean over each step
        weights = -np.diff(survival, prepend=0, append=0)  # of each node's integral up to 0 and to each wait
        times = since[:, None] + np.append(0, waits)
        panels = self._panels(times)
        places = panels.ravel(), np.arange(len(since) + 1) * times.shape[1]
        shape = len(since), len(self.rates)
        chances = scipy.sparse.csr_array((weights.ravel(), *places), shape) @ self.passed_by_node
        chances += (
            scipy.sparse.csr_array(((weights * (times - self.edges[panels])).ravel(), *places), shape) @ self.rates
        )
        chances = chances.clip(0) + 1e-290 * self.rates[-1]
        return chances / chances.sum(1, keepdims=True).clip(1e-308)
