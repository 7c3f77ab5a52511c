"""The columns of a large network with a few decays: rough scores for all its links, and exact features for a few."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.clock_step import clock_step
from ..data.timeline import BLOCK, Timeline
from ..ops.cpu.newton import features, screen
from ..ops.cpu.newton.working_sets import FEW_SOURCES
from ..ops.cpu.simd import LANES
from ..support.memory import require_memory
from .columns import Columns
from .design import Background
from .scan import ScanColumns, rows_of

LEAST_FEATURES = 10**8  # rows times columns, from which a screen saves time
_BIN_WIDTH = 0.2  # in lengths of the decay
_SHARED_VARIANCE = 0.35  # the correlation that is taken for the scores of two decays


class Listed(NamedTuple):
    """Of one target and its few sources."""

    rows: np.ndarray  # that are scored
    sources: np.ndarray  # in rising order
    columns: np.ndarray  # of the design, as group after group has them
    features: np.ndarray  # [rows, columns] in float32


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
    def suits(columns: Columns, num_nodes: int, has_lists: bool = False) -> bool:
        """Few sources or few events are as quickly tried as screened, unless the targets have their lists already."""
        is_scan = isinstance(columns, ScanColumns) and len(columns.heights) == len(columns.rates) <= LANES
        if not (is_scan and num_nodes > FEW_SOURCES):
            return False
        return has_lists or len(columns.timeline) * len(columns.whole_costs) > LEAST_FEATURES

    @cached_property
    def _clock_step(self) -> float:
        return 1.0 if self.timeline.counts is not None else clock_step(self.timeline)

    def inverse_rates(
        self, background: Background, links: np.ndarray, dtype: type[np.floating], is_scaled: bool = False
    ) -> np.ndarray:
        """At every row, and 0 where that is not scored. If `is_scaled`, each target's rate explains its events."""
        rates = self.columns.excited(links) if links.any() else np.zeros(len(self.timeline))
        expected = background.totals + self.columns.offspring(links)
        scales = np.where(is_scaled & (expected > 0), self.events / expected.clip(1e-300), 1)
        inverses = np.empty(len(rates), dtype)
        for low, block in zip(range(0, len(rates), BLOCK), self.timeline.blocks(), strict=True):
            own = slice(low, low + BLOCK)
            scaled = (rates[own] + background.rates[own]) * scales.take(block.nodes, mode="clip")
            inverses[own] = block.in_window() / scaled.clip(1e-30)
        return inverses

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

    def listed(self, sources: dict[int, np.ndarray], most_bytes: int) -> Iterator[tuple[int, Listed]]:
        """For some targets, from a sweep for each batch of them. A feature is over its cost and times the duration."""
        targets = np.array(list(sources), np.int64)
        sizes = 4 * self.num_groups * self.num_rows[targets] * [len(own) for own in sources.values()]
        require_memory("choosing the busiest node's links", 4 * sizes.max(initial=0), "use a shorter window")
        cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes // 2) // most_bytes)) + 1
        for batch in np.split(targets, cuts) if len(targets) else ():
            yield from zip(batch.tolist(), self._batch(batch, [sources[target] for target in batch]), strict=True)

    def _batch(self, targets: np.ndarray, sources: list[np.ndarray]) -> Iterator[Listed]:
        count = len(self.heights)
        firsts = np.arange(self.num_groups)[:, None] * self.num_nodes
        columns = [(firsts + own).ravel() for own in sources]
        widths = np.array([len(own) for own in columns])
        costs = self.costs[targets.repeat(widths), np.concatenate(columns)]
        heights = self.heights[np.concatenate(columns) // self.columns.num_sources]
        members = np.concatenate([own[: len(own) // count] for own in columns])
        row_edges = np.append(0, np.cumsum(self.num_rows[targets]))
        feature_edges = np.append(0, np.cumsum(self.num_rows[targets] * widths))
        lists = features.Lists(
            places=self._places(targets),
            is_listed=np.bincount(members, minlength=self.columns.num_sources) > 0,
            edges=np.append(0, np.cumsum(widths // count)),
            sources=members,
            scales=self.timeline.watch.duration * heights / np.where(costs > 0, costs, np.inf),
            next_row=row_edges.copy(),
            next_feature=feature_edges.copy(),
        )
        rows = np.empty(row_edges[-1], np.int64)
        values = np.empty(feature_edges[-1], np.float32)
        features.write_listed_features(self.rows, self.columns.rates, lists, rows, values)
        for place, width in enumerate(widths):
            own = values[feature_edges[place] : feature_edges[place + 1]].reshape(-1, width)
            yield Listed(rows[row_edges[place] : row_edges[place + 1]], sources[place], columns[place], own)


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
