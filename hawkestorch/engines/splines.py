"""The engine for a spline: compiled sums over the pairs of events within its reach."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, span_of
from ..data.timeline import Timeline
from ..design.design import Design
from ..design.pairs import NO_PARTS, SplineColumns, reach_of_rows, within_reach
from ..ops import rates_at
from ..ops.autograd import Precomputed, keep
from ..ops.cpu.pairs import splines
from ..ops.device import held_on, upload
from ..ops.device_pairs import pair_sums
from ..ops.reach import Points, Reach
from ..ops.scan import Kernel as ScanKernel
from ..parts.kernels import Spline
from ..parts.marks import MarkLaw
from ..simulation.kernel_simulators import SplineSimulator
from .background import background_total
from .events import EventEngine
from .pairs import pairs_design
from .work import Work, spline_work


class _LogRates(Precomputed):
    """∂ log rate / ∂ (a curve's coefficient of power n) = Σ (lag since the interval's start)^n / rate."""

    @staticmethod
    def forward(ctx: Any, setting: tuple[Timeline, Reach, np.ndarray], base: Tensor, shapes: Tensor) -> Tensor:
        timeline, reach, knots = setting
        given = timeline.times, timeline.nodes, reach, knots
        held = np.ascontiguousarray(shapes.detach().cpu().numpy())
        rates = base.detach().cpu().numpy() + splines.sum_curves(*given, held, NO_PARTS)
        slopes = np.zeros_like(held)
        with np.errstate(divide="ignore"):
            value, inverses = base.new_tensor(np.log(rates).sum()), 1 / rates
        if ctx.needs_input_grad[2]:
            splines.add_slopes(*given, inverses, slopes)
        keep(ctx, value, (base, shapes), (base.new_tensor(inverses), base.new_tensor(slopes)))
        return value


class SplineEngine(EventEngine):
    @property
    def kernel(self) -> Spline:
        assert isinstance(self.process.kernel, Spline)
        return self.process.kernel

    def backend_in_use(self) -> str:
        return self.pairs_backend("SPLINE")

    def work_on_gpu(self, num_events: int) -> Work | None:
        return spline_work(num_events)

    def _curves(self, pieces: np.ndarray | None = None) -> Tensor:
        """As `ops.cpu.pairs.splines` takes them: the densities, or other `pieces`."""
        matrix = self.process.excitation.matrix().double()
        return torch.tensordot(
            matrix, matrix.new_tensor(self.kernel.pieces(self.kernel.bumps) if pieces is None else pieces), 1
        )

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        """Every rank holds all the rows, as possible parents, and scores its own part of them."""
        timeline = data.timeline
        scored = np.flatnonzero(timeline.in_window())
        scored = scored[span_of(len(scored), rank, num_ranks)]
        reach = reach_of_rows(timeline, scored, self.kernel)
        shard = Shard.of(data, rank, num_ranks)
        own = replace(shard.timeline)  # with a cache of its own, since what it holds on a device is this model's
        return replace(
            shard,
            timeline=own,
            all_rows=timeline,
            extras=(SplineColumns(timeline, self.kernel, data.num_nodes), reach, scored),
        )

    def log_likelihood(self, shard: Shard) -> Tensor:
        columns, reach, scored = shard.extras
        kernel, device = self.kernel, self.process.device
        arrays = reach.times, reach.nodes, columns.costs, kernel.pieces(kernel.bumps), np.array(kernel.max_lag)
        times, nodes, costs, pieces, max_lag = held_on(
            shard.timeline, device, kernel.num_knots, lambda: [upload(each, device) for each in arrays]
        )
        matrix = self.process.excitation.matrix().double()
        base = self.process.baseline.checked_rate(times, nodes).double()
        shapes = torch.tensordot(matrix, pieces, 1)
        if self.backend_in_use() == "triton":
            given = columns.timeline, scored, None, kernel.knots, device
            sums = held_on(shard.timeline, device, ("pairs", kernel.num_knots), lambda: pair_sums("SPLINE", *given))
            logs = (base + sums(max_lag, shapes[..., :4].flatten(2), max_lag)).log().sum()
        else:
            logs = _LogRates.apply((columns.timeline, reach, kernel.knots), base, shapes)
        return logs - background_total(self.process, shard) - (matrix.sum(0).T.flatten() @ costs) * (shard.rank == 0)

    def design(self, shard: Shard) -> Design | None:
        return pairs_design(self.process, shard, lambda _: shard.extras[0])

    @torch.no_grad()
    def _sums(
        self, events: EventRecord, reach: Reach, pieces: np.ndarray | None = None, parts: np.ndarray = NO_PARTS
    ) -> np.ndarray:
        timeline = events.timeline
        shapes = np.ascontiguousarray(self._curves(pieces).cpu().numpy())
        return splines.sum_curves(timeline.times, timeline.nodes, reach, self.kernel.knots, shapes, parts)

    def _reach(self, events: EventRecord, points: Points | None) -> Reach:
        if points is None:
            return reach_of_rows(events.timeline, slice(None), self.kernel)
        return within_reach(events.timeline, points, self.kernel)

    def excited(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        return self._sums(events, self._reach(events, points))

    @torch.no_grad()
    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """All that earlier events will ever have, which is a scan that does not decay, less those still to come."""
        totals = self.process.excitation.matrix().double().sum(2, keepdim=True)
        scan = events.timeline, ScanKernel(totals, totals.new_zeros(1)), "auto"
        ever = rates_at.excited_at_rows(*scan) if points is None else rates_at.excited_at(*scan, *points)
        return ever - self._sums(
            events, self._reach(events, points), np.eye(5)[0] - self.kernel.pieces(self.kernel.masses)
        )

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(rows), data.num_nodes))
        self._sums(data, reach_of_rows(data.timeline, rows, self.kernel), parts=parts)
        return parts

    @torch.no_grad()
    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        timeline = events.timeline
        best = self.background_at_rows(events)[events.scored].copy()
        given = reach_of_rows(timeline, events.scored, self.kernel), self.kernel.knots
        shapes = np.ascontiguousarray(self._curves().cpu().numpy())
        return splines.largest_terms(timeline.times, timeline.nodes, *given, shapes, best), best

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> SplineSimulator:
        return SplineSimulator(self.process, self.state, marks)
