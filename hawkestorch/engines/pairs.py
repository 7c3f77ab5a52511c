"""The engine for any kernel: a sum over the pairs of events within its reach, a block at a time, on any device."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, span_of
from ..data.timeline import Timeline
from ..ops import rates_at
from ..ops.autograd import sum_of_terms
from ..ops.scan import ScanKernel
from ..parts.excitations import link_values
from .base import learned_in
from .events import EventEngine, Points

MAX_PAIRS = 10**10
_BLOCK_PAIRS = 1 << 18


class Block(NamedTuple):
    """Some consecutive points, each paired with every row that is earlier than it and within reach."""

    span: slice  # of the points
    owners: np.ndarray  # [pairs] the point, counted from the span's first
    rows: np.ndarray  # [pairs]


class PairsEngine(EventEngine):
    def backend_in_use(self) -> str:
        return "torch"

    def _blocks(self, timeline: Timeline, points: Points) -> Iterator[Block]:
        reach = self.process.kernel.reach()
        lows = timeline.search(points.sequences, points.times - reach)
        sizes = timeline.search(points.sequences, points.times) - lows
        if sizes.sum() > MAX_PAIRS:
            name = type(self.process.kernel).__name__
            raise ValueError(
                f"{name} reaches {reach:.3g} into the past, which makes {sizes.sum():.3g} pairs of events, over the "
                f"limit of {MAX_PAIRS:,}; give it a lighter tail, or define its exponentials"
            )
        firsts = np.flatnonzero(np.diff((np.cumsum(sizes + 1) - sizes) // _BLOCK_PAIRS, prepend=-1))
        for span in map(slice, firsts, [*firsts[1:], len(sizes)]):
            owners = np.arange(len(sizes[span])).repeat(sizes[span])
            yield Block(
                span, owners, np.arange(len(owners)) + (lows[span] + sizes[span] - np.cumsum(sizes[span]))[owners]
            )

    def _terms(
        self,
        timeline: Timeline,
        marks: np.ndarray | None,
        points: Points,
        block: Block,
        shape: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """`[pairs]`: each one's excitation and weight, times `shape` at its lag."""
        process = self.process
        to_device = partial(torch.as_tensor, device=process.device)
        targets = to_device(points.nodes[block.span][block.owners]).long()
        sources = to_device(timeline.nodes[block.rows]).long()
        lags = to_device(points.times[block.span][block.owners] - timeline.times[block.rows])
        terms = link_values(process.excitation.factors(), targets, sources)[:, 0] * shape(lags).double()
        return (
            terms
            if process.marks is None or marks is None
            else terms * process.marks.weight(to_device(marks[block.rows]))
        )

    def _marks(self, events: EventRecord) -> np.ndarray | None:
        return None if self.process.marks is None else self.process.marks.marks_of(events)

    @torch.no_grad()
    def _each(
        self, events: EventRecord, points: Points, shape: Callable[[Tensor], Tensor]
    ) -> Iterator[tuple[Block, np.ndarray]]:
        marks = self._marks(events)
        for block in self._blocks(events.timeline, points):
            yield block, self._terms(events.timeline, marks, points, block, shape).cpu().numpy()

    def _sums(self, events: EventRecord, points: Points | None, shape: Callable[[Tensor], Tensor]) -> np.ndarray:
        points = points or _at_rows(events.timeline, slice(None))
        sums = np.zeros(len(points.times))
        for block, terms in self._each(events, points, shape):
            sums[block.span] = np.bincount(block.owners, terms, len(sums[block.span]))
        return sums

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        """Every rank holds all the rows, as possible parents, and scores its own part of them."""
        timeline = data.timeline
        timeline.verify()
        scored = np.flatnonzero(timeline.in_window())
        points = _at_rows(timeline, scored[span_of(len(scored), rank, num_ranks)])
        marks = self._marks(data)
        own = None if marks is None else marks[span_of(len(marks), rank, num_ranks)]
        return replace(Shard.of(data, rank, num_ranks), marks=own, extras=(timeline, marks, points))

    def log_likelihood(self, shard: Shard) -> Tensor:
        process = self.process
        timeline, marks, points = shard.extras
        to_device = partial(torch.as_tensor, device=process.device)

        def log_rates(block: Block) -> Tensor:
            base = process.baseline.checked_rate(
                to_device(points.times[block.span]), to_device(points.nodes[block.span])
            )
            terms = self._terms(timeline, marks, points, block, process.kernel.density)
            return base.double().index_add(0, to_device(block.owners), terms).log().sum()

        logs = sum_of_terms(
            (partial(log_rates, block) for block in self._blocks(timeline, points)), learned_in(process)
        )
        total = logs - self.background_total(shard) - self.offspring_by_cdf(shard, shard.marks)
        return torch.as_tensor(total, dtype=torch.float64, device=process.device)

    def excited(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        return self._sums(events, points, self.process.kernel.density)

    @torch.no_grad()
    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """All that earlier events will ever have, which is a scan that does not decay, less those still to come."""
        excitation, factor = (None if each is None else each.double() for each in self.process.excitation.factors())
        assert excitation is not None
        scan = self.sources(events), ScanKernel(excitation, excitation.new_zeros(1), factor), "auto"
        ever = rates_at.excited_at_rows(*scan) if points is None else rates_at.excited_at(*scan, *points)
        return ever - self._sums(events, points, lambda lags: 1 - self.process.kernel.cdf(lags))

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(rows), data.num_nodes))
        for block, terms in self._each(data, _at_rows(data.timeline, rows), self.process.kernel.density):
            np.add.at(parts[block.span], (block.owners, data.timeline.nodes[block.rows]), terms)
        return parts

    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        best = self.background_at_rows(events)[events.scored]
        parents = np.full(len(best), -1)
        for block, terms in self._each(events, _at_rows(events.timeline, events.scored), self.process.kernel.density):
            background = best[block.span].copy()
            np.maximum.at(best[block.span], block.owners, terms)
            wins = (terms == best[block.span][block.owners]) & (terms > background[block.owners])
            parents[block.span][block.owners[wins]] = block.rows[wins]
        return parents, best


def _at_rows(timeline: Timeline, rows: slice | np.ndarray) -> Points:
    return Points(timeline.sequences()[rows], timeline.times[rows].copy(), timeline.nodes[rows].astype(np.int64))
