"""The engine for a spline: compiled sums over the pairs of events within its reach."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..data.timeline import Timeline, frozen
from ..design.design import Design
from ..design.pairs import NO_PARTS, SplineColumns, reach_of_rows, row_weights, within_reach
from ..ops.autograd import Precomputed, keep
from ..ops.cpu.pairs import splines
from ..ops.device import held_on, upload
from ..ops.device_pairs import PairSums, pair_sums
from ..ops.reach import Points, Reach
from ..ops.scan import ScanKernel
from ..parts.kernels import Spline
from ..parts.marks import MarkLaw
from ..simulation.kernel_simulators import SplineSimulator
from .background import background_total
from .events import EventEngine, excited_by_scan
from .pairs import PairShard, pair_shard, pairs_design
from .work import Work, spline_work


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineShard(PairShard):
    columns: SplineColumns  # with no weights


class _HeldTensors(NamedTuple):
    """What a shard's passes keep on the device."""

    times: Tensor  # of the scored rows
    nodes: Tensor
    costs: Tensor
    pieces: Tensor
    max_lag: Tensor


class _LogRates(Precomputed):
    """`weights` is empty if all are 1.

    ∂ log rate / ∂ (a curve's coefficient of power n) = Σ weight · (lag since the interval's start)^n / rate
    ∂ log rate / ∂ (a row's weight)                   = that row's curve at its lag / rate
    """

    @staticmethod
    def forward(ctx: Any, shard: SplineShard, base: Tensor, curves: Tensor, weights: Tensor) -> Tensor:
        rows = shard.all_rows
        knots = shard.columns.kernel.knots
        held_curves = np.ascontiguousarray(curves.detach().cpu().numpy())
        held_weights = frozen(weights.detach().cpu().numpy(), np.float64)
        excited = splines.sum_curves(rows.times, rows.nodes, held_weights, shard.reach, knots, held_curves, NO_PARTS)
        rates = base.detach().cpu().numpy() + excited
        with np.errstate(divide="ignore"):
            value = base.new_tensor(np.log(rates).sum())
            inverses = 1 / rates
        d_curves = np.zeros_like(held_curves)
        d_weights = np.zeros_like(held_weights)
        if ctx.needs_input_grad[2]:
            splines.add_slopes(rows.times, rows.nodes, held_weights, shard.reach, knots, inverses, d_curves)
        if ctx.needs_input_grad[3]:
            d_weights = splines.weight_slopes(rows.times, rows.nodes, shard.reach, knots, held_curves, inverses)
        keep(ctx, value, (base, curves, weights), [base.new_tensor(each) for each in (inverses, d_curves, d_weights)])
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

    @torch.no_grad()
    def _curves(self, pieces: np.ndarray) -> np.ndarray:
        """Each pair's sum of `pieces`, as `ops.cpu.pairs.splines` takes it."""
        matrix = self.process.excitation.matrix().double()
        return np.ascontiguousarray(torch.tensordot(matrix, matrix.new_tensor(pieces), 1).cpu().numpy())

    def _densities(self) -> np.ndarray:
        return self._curves(self.kernel.pieces(self.kernel.bumps))

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> SplineShard:
        shard = pair_shard(self, data, rank, num_ranks)
        return SplineShard(**vars(shard), columns=SplineColumns(data.timeline, self.kernel, data.num_nodes))

    def _held_tensors(self, shard: SplineShard) -> _HeldTensors:
        kernel = self.kernel
        device = self.process.device

        def uploaded() -> _HeldTensors:
            return _HeldTensors(
                times=upload(shard.reach.times, device),
                nodes=upload(shard.reach.nodes, device),
                costs=upload(shard.columns.whole_costs, device),
                pieces=upload(kernel.pieces(kernel.bumps), device),
                max_lag=upload(np.array(kernel.max_lag), device),
            )

        return held_on(shard.timeline, device, kernel.num_knots, uploaded)

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, SplineShard)
        held = self._held_tensors(shard)
        matrix = self.process.excitation.matrix().double()
        base = self.process.baseline.checked_rate(held.times, held.nodes).double()
        curves = torch.tensordot(matrix, held.pieces, 1)
        weights = self.weights_of_all_ranks(shard)
        if self.backend_in_use() == "triton":
            features = None if weights is None else weights[:, None].expand(-1, 2)
            logs = (base + self._sums_on_device(shard)(held.max_lag, curves[..., :4].flatten(2), features)).log().sum()
        else:
            logs = _LogRates.apply(shard, base, curves, base.new_zeros(0) if weights is None else weights)
        costs = held.costs if weights is None else self._weighted_costs(shard, weights)
        offspring = matrix.sum(0).T.flatten() @ costs * (shard.rank == 0) - self.hidden_by_cdf(shard)
        return logs - background_total(self.process, shard) - offspring

    def masses_until(self, lags: np.ndarray) -> Tensor:
        return torch.from_numpy(self.kernel.masses_until(lags))

    def _sums_on_device(self, shard: SplineShard) -> PairSums:
        kernel = self.kernel
        device = self.process.device

        def uploaded() -> PairSums:
            return pair_sums("SPLINE", shard.all_rows, shard.scored, None, kernel.knots, device)

        return held_on(shard.timeline, device, ("pairs", kernel.num_knots), uploaded)

    def _weighted_costs(self, shard: SplineShard, weights: Tensor) -> Tensor:
        """As `SplineColumns.whole_costs`, and differentiable in the weights."""
        device = weights.device

        def uploaded() -> list[Tensor]:
            arrays = [shard.all_rows.nodes.astype(np.int64), *shard.columns.masses_in_windows()]
            return [upload(each, device) for each in arrays]

        nodes, whole, cut, masses = held_on(shard.timeline, device, ("masses", self.kernel.num_knots), uploaded)
        of_whole = weights.new_zeros(self.process.num_nodes).index_add(0, nodes[whole], weights[whole])
        costs = of_whole[:, None].expand(-1, self.kernel.num_components)
        return costs.index_add(0, nodes[cut], weights[cut, None] * masses).T.flatten()

    def design(self, shard: Shard) -> Design | None:
        assert isinstance(shard, SplineShard)

        def columns_of(timeline: Timeline) -> SplineColumns:
            return shard.columns if timeline is shard.all_rows else replace(shard.columns, timeline=timeline)

        return pairs_design(self.process, shard, columns_of)

    def _sums(self, events: EventRecord, reach: Reach, curves: np.ndarray, parts: np.ndarray = NO_PARTS) -> np.ndarray:
        rows = self.sources(events)
        return splines.sum_curves(rows.times, rows.nodes, row_weights(rows), reach, self.kernel.knots, curves, parts)

    def _reach(self, events: EventRecord, points: Points | None) -> Reach:
        if points is None:
            return reach_of_rows(events.timeline, slice(None), self.kernel)
        return within_reach(events.timeline, points, self.kernel)

    def excited(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        return self._sums(events, self._reach(events, points), self._densities())

    @torch.no_grad()
    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """All that earlier events will ever have, which is a scan that does not decay, less those still to come."""
        totals = self.process.excitation.matrix().double().sum(2, keepdim=True)
        ever = excited_by_scan(self.sources(events), ScanKernel(totals, totals.new_zeros(1)), "auto", points)
        to_come = self._curves(np.eye(5)[0] - self.kernel.pieces(self.kernel.masses))
        return ever - self._sums(events, self._reach(events, points), to_come)

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(rows), data.num_nodes))
        self._sums(data, reach_of_rows(data.timeline, rows, self.kernel), self._densities(), parts)
        return parts

    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        rows = self.sources(events)
        weights = row_weights(rows)
        best = self.background_at_rows(events)[events.scored].copy()
        reach = reach_of_rows(events.timeline, events.scored, self.kernel)
        parents = splines.largest_terms(
            rows.times, rows.nodes, weights, reach, self.kernel.knots, self._densities(), best
        )
        return parents, best

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> SplineSimulator:
        return SplineSimulator(self.process, self.state, marks)
