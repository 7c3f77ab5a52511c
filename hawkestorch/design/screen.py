"""The columns of a large network with a few decays: rough scores for all its links, and exact features for a few."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.clock_step import clock_step
from ..data.timeline import Timeline
from ..ops.cpu.newton import features, screen
from ..ops.cpu.newton.working_sets import FEW_SOURCES
from ..ops.cpu.simd import LANES
from .columns import Columns
from .scan import ScanColumns, rows_of

_BIN_WIDTH = 0.2  # in lengths of the decay
_SHARED_VARIANCE = 0.35  # the correlation that is taken for the scores of two decays


class Listed(NamedTuple):
    """Of one target and its few sources."""

    rows: np.ndarray  # that are scored
    features: np.ndarray  # [rows, groups · sources] in float32


class Screen:
    """Its targets are the first `num_targets` nodes, and each of `num_nodes` sources has a column in each group."""

    def __init__(self, columns: ScanColumns, num_targets: int, num_nodes: int) -> None:
        self.columns = columns
        self.timeline = columns.timeline
        self.rows = rows_of(self.timeline)
        self.num_nodes = num_nodes
        self.heights = columns.heights.diagonal()
        self.costs = columns.costs_of(num_targets)
        self.num_groups = self.costs.shape[1] // num_nodes
        key = "tally", num_targets, columns.num_sources
        if key not in self.timeline.cache:
            self.timeline.cache[key] = _tally(self.timeline, num_targets, columns.num_sources)
        self.num_rows, self.events, self.units = self.timeline.cache[key]

    @staticmethod
    def suits(columns: Columns, num_nodes: int) -> bool:
        """Few sources are as quickly tried as screened."""
        is_scan = isinstance(columns, ScanColumns) and len(columns.heights) == len(columns.rates) <= LANES
        return is_scan and num_nodes > FEW_SOURCES

    @cached_property
    def _clock_step(self) -> float:
        return 1.0 if self.timeline.counts is not None else clock_step(self.timeline)

    def inverse_rates(self, background: np.ndarray, links: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
        """At every row, and 0 where that is not scored."""
        rates = self.columns.excited(links) if links.any() else np.zeros(len(background))
        rates += background
        np.maximum(rates, 1e-30, out=rates)
        np.divide(self.timeline.in_window(), rates, out=rates)
        return rates.astype(dtype, copy=False)

    def _places(self, targets: np.ndarray) -> np.ndarray:
        places = np.full(self.columns.num_sources, -1)
        places[targets] = np.arange(len(targets))
        return places

    def _rough(self, targets: np.ndarray, inverse_rates: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each decay, `[targets, sources]` sums of feature / cost / rate and of its square."""
        size = self.columns.num_sources
        step = self._clock_step
        for k, (decay, height) in enumerate(zip(self.columns.rates.tolist(), self.heights.tolist(), strict=True)):
            width = math.floor(_BIN_WIDTH / decay / step) * step if step else _BIN_WIDTH / decay
            probe = screen.Probe(decay, height / decay, width, self.units, inverse_rates, self._places(targets))
            sums, squares = np.zeros((2, len(targets), size), np.float32)
            unseen = np.zeros(size)
            screen.add_rough_sums(self.rows, probe, screen.RoughSums(sums, squares, unseen))
            own = slice(k * size, (k + 1) * size)
            seen = 1 - unseen / self.columns.whole_costs[own].clip(1e-300)
            costs = self.costs[targets, own] * (seen * self.units)
            costs[costs <= 0] = np.inf
            yield sums / costs, squares / costs**2

    def gains(self, targets: np.ndarray, inverse_rates: np.ndarray, prices: np.ndarray | float = 0.0) -> np.ndarray:
        """`[targets, M]`: about what each link would gain, by its best column or by all together.

        `prices` are on a unit of each column, for each target. A column's gain is that of a Poisson count whose terms
        are as uneven as its own, so a few large terms in a burst do not pass for much evidence.
        """
        events = self.events[targets, None].clip(1)
        best = np.zeros((len(targets), self.num_nodes))
        total = np.zeros_like(best)
        for k, (ratios, squares) in enumerate(self._rough(targets, inverse_rates)):
            spreads = np.maximum(squares - (2 * ratios - 1) / events, 1e-9 * squares).clip(1e-100)
            if np.any(prices):
                costs = self.costs[targets].reshape(len(targets), len(self.heights), -1)[:, k].clip(1e-100)
                ratios /= 1 + prices / costs
                spreads /= (1 + prices / costs) ** 2
            above = np.maximum(ratios, 1)
            scores = np.sqrt(2 * above**2 * (np.log(above) - 1 + 1 / above).clip(0) / spreads)
            scores -= np.minimum((1 - ratios).clip(0) / np.sqrt(spreads), 1)
            scores = scores.reshape(len(targets), -1, self.num_nodes)
            np.maximum(best, scores.max(1), out=best)
            total += scores.sum(1)
        variance = self.num_groups * (1 + (self.num_groups - 1) * _SHARED_VARIANCE)
        return np.maximum(best, total / math.sqrt(variance)) ** 2 / 2

    def exact_sums(self, targets: np.ndarray, inverse_rates: np.ndarray) -> np.ndarray:
        """`[targets, columns]`: Σ count · feature / rate."""
        shares = inverse_rates if self.timeline.counts is None else inverse_rates * self.timeline.counts
        sums = np.zeros((len(targets), len(self.heights), self.columns.num_sources))
        features.add_summed_features(self.rows, self.columns.rates, shares, self._places(targets), sums)
        return (sums * self.heights[:, None]).reshape(len(targets), -1)

    def columns_of(self, sources: np.ndarray) -> np.ndarray:
        return (np.arange(self.num_groups)[:, None] * self.num_nodes + sources).ravel()

    def listed(self, targets: np.ndarray, sources: Sequence[np.ndarray], duration: float) -> list[Listed]:
        """Each feature is over its cost and times `duration`, so that it is a density with no unit."""
        count = len(self.heights)
        columns = [self.columns_of(own) for own in sources]
        costs = np.concatenate([self.costs[target, own] for target, own in zip(targets, columns, strict=True)])
        heights = self.heights[np.concatenate(columns) // self.columns.num_sources]
        members = np.concatenate([own[: len(own) // count] for own in columns])
        widths = np.array([len(own) for own in columns])
        row_edges = np.append(0, np.cumsum(self.num_rows[targets]))
        feature_edges = np.append(0, np.cumsum(self.num_rows[targets] * widths))
        lists = features.Lists(
            places=self._places(targets),
            is_listed=np.bincount(members, minlength=self.columns.num_sources) > 0,
            edges=np.append(0, np.cumsum(widths // count)),
            sources=members,
            scales=duration * heights / np.where(costs > 0, costs, np.inf),
            next_row=row_edges.copy(),
            next_feature=feature_edges.copy(),
        )
        rows = np.empty(row_edges[-1], np.int64)
        values = np.empty(feature_edges[-1], np.float32)
        features.write_listed_features(self.rows, self.columns.rates, lists, rows, values)
        pieces = zip(np.split(rows, row_edges[1:-1]), np.split(values, feature_edges[1:-1]), widths, strict=True)
        return [Listed(own, block.reshape(len(own), width)) for own, block, width in pieces]


def _tally(timeline: Timeline, num_targets: int, num_sources: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each target's scored rows and events, and one over each source's mean weight."""
    num_rows, events, weights, sizes = np.zeros((4, num_sources))
    for block in timeline.blocks():
        scored = block.in_window() * (1.0 if block.counts is None else block.counts)
        num_rows += np.bincount(block.nodes, scored > 0, num_sources)
        events += np.bincount(block.nodes, scored, num_sources)
        weights += np.bincount(block.nodes, block.weights, num_sources)
        sizes += np.bincount(block.nodes, None, num_sources)
    return num_rows[:num_targets].astype(np.int64), events[:num_targets], sizes / np.where(weights > 0, weights, np.inf)
