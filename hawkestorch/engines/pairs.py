"""The engine for any kernel: a sum over the pairs of events within its reach, a block at a time, on any device."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, WholeShard, scored_share, span_of
from ..data.timeline import Timeline
from ..design.columns import Columns
from ..design.design import Design
from ..design.pairs import KernelColumns, reach_of_rows, within_reach
from ..ops.autograd import sum_of_terms
from ..ops.reach import PairBlock, Points, Reach
from ..ops.scan import ScanKernel
from ..parts.excitations import link_values
from ..parts.process import Process
from .background import background_of, background_total, learned_in
from .events import EventEngine, excited_by_scan, weighted_by_marks


@dataclass(frozen=True, eq=False, kw_only=True)
class PairShard(WholeShard):
    scored: np.ndarray  # this rank's rows
    reach: Reach  # of those


def pair_shard(engine: EventEngine, data: EventRecord, rank: int, num_ranks: int) -> PairShard:
    timeline = data.timeline
    scored = scored_share(timeline.in_window(), rank, num_ranks)
    marks = engine.marks_of(data)
    shard = Shard.of(data, rank, num_ranks)
    return PairShard(
        replace(shard.timeline),  # with a cache of its own, since what it holds on a device is this model's
        shard.watch,
        rank,
        num_ranks,
        marks=None if marks is None else marks[span_of(len(marks), rank, num_ranks)],
        all_rows=timeline,
        all_marks=marks,
        scored=scored,
        reach=reach_of_rows(timeline, scored, engine.process.kernel),
    )


def pairs_design(process: Process, shard: PairShard, columns_of: Callable[[Timeline], Columns]) -> Design | None:
    timeline = weighted_by_marks(process, shard.all_rows, shard.all_marks)
    return Design.of(
        process,
        timeline,
        make_columns=partial(columns_of, timeline),
        background=partial(background_of, process, timeline, shard.watch),
    )


class PairsEngine(EventEngine):
    def backend_in_use(self) -> str:
        return "torch"

    def _terms(
        self,
        timeline: Timeline,
        marks: np.ndarray | None,
        reach: Reach,
        block: PairBlock,
        shape: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """`[pairs]`: each one's excitation and weight, times `shape` at its lag."""
        process = self.process
        to_device = partial(torch.as_tensor, device=process.device)
        targets = to_device(reach.nodes[block.span][block.owners]).long()
        sources = to_device(timeline.nodes[block.rows]).long()
        lags = to_device(reach.times[block.span][block.owners] - timeline.times[block.rows])
        terms = link_values(process.excitation.factors(), targets, sources)[:, 0] * shape(lags).double()
        if process.marks is None or marks is None:
            return terms
        return terms * process.marks.weight(to_device(marks[block.rows]))

    @torch.no_grad()
    def _each(
        self, events: EventRecord, points: Points, shape: Callable[[Tensor], Tensor]
    ) -> Iterator[tuple[PairBlock, np.ndarray]]:
        marks = self.marks_of(events)
        reach = within_reach(events.timeline, points, self.process.kernel)
        for block in reach.blocks():
            yield block, self._terms(events.timeline, marks, reach, block, shape).cpu().numpy()

    def _sums(self, events: EventRecord, points: Points | None, shape: Callable[[Tensor], Tensor]) -> np.ndarray:
        points = points or Points.at_rows(events.timeline, slice(None))
        sums = np.zeros(len(points.times))
        for block, terms in self._each(events, points, shape):
            sums[block.span] = np.bincount(block.owners, terms, len(sums[block.span]))
        return sums

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> PairShard:
        return pair_shard(self, data, rank, num_ranks)

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, PairShard)
        process = self.process
        reach = shard.reach
        to_device = partial(torch.as_tensor, device=process.device)

        def log_rates(block: PairBlock) -> Tensor:
            base = process.baseline.checked_rate(to_device(reach.times[block.span]), to_device(reach.nodes[block.span]))
            terms = self._terms(shard.all_rows, shard.all_marks, reach, block, process.kernel.density)
            return base.double().index_add(0, to_device(block.owners), terms).log().sum()

        logs = sum_of_terms((partial(log_rates, block) for block in reach.blocks()), learned_in(process))
        offspring = self.offspring_by_cdf(shard, shard.marks) - self.hidden_by_cdf(shard)
        total = logs - background_total(self.process, shard) - offspring
        return torch.as_tensor(total, dtype=torch.float64, device=process.device)

    def design(self, shard: Shard) -> Design | None:
        assert isinstance(shard, PairShard)
        columns_of = partial(KernelColumns, kernel=self.process.kernel, num_nodes=self.process.num_nodes)
        return pairs_design(self.process, shard, columns_of)

    def excited(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        return self._sums(events, points, self.process.kernel.density)

    @torch.no_grad()
    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """All that earlier events will ever have, which is a scan that does not decay, less those still to come."""
        excitation, factor = (None if each is None else each.double() for each in self.process.excitation.factors())
        assert excitation is not None
        lasting = ScanKernel(excitation, excitation.new_zeros(1), factor)
        ever = excited_by_scan(self.sources(events), lasting, "auto", points)
        return ever - self._sums(events, points, lambda lags: 1 - self.process.kernel.cdf(lags))

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(rows), data.num_nodes))
        for block, terms in self._each(data, Points.at_rows(data.timeline, rows), self.process.kernel.density):
            np.add.at(parts[block.span], (block.owners, data.timeline.nodes[block.rows]), terms)
        return parts

    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        best = self.background_at_rows(events)[events.scored]
        parents = np.full(len(best), -1)
        for block, terms in self._each(
            events, Points.at_rows(events.timeline, events.scored), self.process.kernel.density
        ):
            background = best[block.span].copy()
            np.maximum.at(best[block.span], block.owners, terms)
            wins = (terms == best[block.span][block.owners]) & (terms > background[block.owners])
            parents[block.span][block.owners[wins]] = block.rows[wins]
        return parents, best
