"""The engine for a spline: compiled sums over the pairs of events within its reach."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, span_of
from ..data.timeline import Timeline
from ..ops import rates_at
from ..ops.autograd import Precomputed, keep
from ..ops.cpu.newton.amounts import fit_amounts
from ..ops.cpu.pairs import splines
from ..ops.device import held_on, upload
from ..ops.device_pairs import pair_sums
from ..ops.scan import ScanKernel
from ..parts.excitations import Dense, Masked
from ..parts.kernels import Spline
from ..simulation.generations import Bumps
from ..support.threads import blas_on_one_thread, in_turns
from .events import EventEngine, Points
from .links import Links
from .work import Work, spline_work

MAX_PAIRS = 2 * 10**9
_KNOT_COUNTS = 3, 5, 7, 9, 13, 17, 23, 31, 41, 61  # that a fit chooses among
_CHOSEN_ON = 20_000  # events, drawn at random
_MOST_COLUMNS = 400  # of a target, up to which Newton's method is quick
_MOST_ENTRIES = 1 << 26
_NO_PARTS = np.zeros((0, 0))


class Reach(NamedTuple):
    """The points of `ops.cpu.pairs.splines`."""

    times: np.ndarray
    nodes: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @staticmethod
    def of(timeline: Timeline, points: Points, max_lag: float) -> "Reach":
        timeline.verify()
        lows, highs = (timeline.search(points.sequences, points.times - lag) for lag in (max_lag, 0))
        if (count := int((highs - lows).sum())) > MAX_PAIRS:
            raise ValueError(
                f"max_lag={max_lag:g} makes {count:.3g} pairs of events, over the limit of {MAX_PAIRS:,}; shorten it, "
                "or use ht.kernels.PowerLaw for a long tail"
            )
        return Reach(np.array(points.times, float), points.nodes.astype(np.int64), lows, highs)

    @staticmethod
    def at_rows(timeline: Timeline, rows: np.ndarray | slice, max_lag: float) -> "Reach":
        return Reach.of(
            timeline, Points(timeline.sequences()[rows], timeline.times[rows], timeline.nodes[rows]), max_lag
        )


@dataclass(frozen=True)
class BumpColumns:
    """As `links.Columns`, with a group for each bump."""

    timeline: Timeline
    kernel: Spline
    num_nodes: int

    @cached_property
    def costs(self) -> np.ndarray:
        timeline, kernel = self.timeline, self.kernel
        sequences = timeline.sequences()
        first, last = (edges[sequences] - timeline.times for edges in (timeline.starts, timeline.ends))
        is_whole = (first <= 0) & (last >= kernel.max_lag)
        cut = np.flatnonzero(~is_whole & (first < kernel.max_lag))
        costs = np.bincount(timeline.nodes[is_whole], minlength=self.num_nodes)[:, None] * np.ones(
            kernel.num_components
        )
        np.add.at(costs, timeline.nodes[cut], kernel.masses_until(last[cut]) - kernel.masses_until(first[cut]))
        return costs.T.clip(0).ravel()

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Add `[columns, rows]`."""
        timeline, kernel = self.timeline, self.kernel
        given = Reach.at_rows(timeline, rows, kernel.max_lag), kernel.knots, kernel.pieces(kernel.bumps)
        splines.write_bumps(
            timeline.times, timeline.nodes, *given, out.reshape(kernel.num_components, self.num_nodes, -1)
        )

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        out = np.zeros((len(scales), len(rows)))
        self.write(rows, out)
        return (out.T * scales).astype(np.float32, order="C")

    def excited(self, links: np.ndarray) -> np.ndarray:
        timeline, kernel = self.timeline, self.kernel
        shapes = np.einsum(
            "pkq,kid->pqid", links.reshape(len(links), -1, self.num_nodes), kernel.pieces(kernel.bumps), order="C"
        )
        reach = Reach.at_rows(timeline, slice(None), kernel.max_lag)
        return splines.sum_curves(timeline.times, timeline.nodes, reach, kernel.knots, shapes, _NO_PARTS)

    def solve(
        self, rows: np.ndarray, share: float, mask: np.ndarray | None, tolerance: float
    ) -> tuple[float, np.ndarray]:
        """The best constant baselines and links by Newton's method, from `rows`, which are that share of the scored.

        Gives the loss, up to a constant, and `[M, 1 + columns]` values.
        """
        costs = np.append(np.diff(self.timeline.windows).sum(), self.costs)
        values = np.zeros((self.num_nodes, len(costs)))

        def solve(target: int) -> float:
            own = rows[self.timeline.nodes[rows] == target]
            if not len(own):
                return 0.0
            columns = np.zeros((len(costs), len(own)))
            columns[0] = 1
            self.write(own, columns[1:])
            is_free = costs > 1e-9 * costs[1:].max()
            is_free[0] = True
            is_free[1:] &= True if mask is None else np.tile(mask[target], self.kernel.num_components)
            columns = columns if is_free.all() else columns[is_free]
            columns *= (costs[0] / costs[is_free])[:, None]
            amounts = np.full(len(columns), len(own) / 2 / len(columns))
            amounts[0] += len(own) / 2
            for _ in range(2):  # steps of EM, which cost far less than Newton's
                amounts *= columns @ (1 / (amounts @ columns))
            loss = fit_amounts(columns, np.ones(len(own)), amounts, False, tolerance)
            values[target, is_free] = amounts / (share * costs[is_free])
            return loss

        with blas_on_one_thread():
            return sum(in_turns(solve, range(self.num_nodes), len(rows) > 2000)), values


class _LogRates(Precomputed):
    """∂ log rate / ∂ (a curve's coefficient of power n) = Σ (lag since the interval's start)^n / rate."""

    @staticmethod
    def forward(ctx: Any, setting: tuple[Timeline, Reach, np.ndarray], base: Tensor, shapes: Tensor) -> Tensor:
        timeline, reach, knots = setting
        given = timeline.times, timeline.nodes, reach, knots
        held = np.ascontiguousarray(shapes.detach().cpu().numpy())
        rates = base.detach().cpu().numpy() + splines.sum_curves(*given, held, _NO_PARTS)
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
        reach = Reach.at_rows(timeline, scored, self.kernel.max_lag)
        shard = Shard.of(data, rank, num_ranks)
        own = replace(shard.timeline)  # with a cache of its own, since what it holds on a device is this model's
        return replace(shard, timeline=own, extras=(BumpColumns(timeline, self.kernel, data.num_nodes), reach, scored))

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
        return logs - self.background_total(shard) - (matrix.sum(0).T.flatten() @ costs) * (shard.rank == 0)

    def links(self, shard: Shard) -> Links | None:
        excitation, columns = self.process.excitation, shard.extras[0]
        if not isinstance(excitation, Dense) or type(excitation) not in (Dense, Masked):
            return None
        return Links(
            [excitation.value], excitation.mask, columns, partial(self.background, columns.timeline, shard.windows)
        )

    def is_solvable(self, shard: Shard) -> bool:
        process = self.process
        width = process.num_nodes * self.kernel.num_components
        is_small = width <= _MOST_COLUMNS and width * shard.timeline.totals(process.num_nodes).max() <= _MOST_ENTRIES
        is_learned = all(each.requires_grad for each in process.parameters()) and len(list(process.parameters())) == 2
        is_small &= self.backend_in_use() == "numba"
        return bool(
            is_small and is_learned and process.baseline.is_constant and shard.num_ranks == 1 and self.links(shard)
        )

    def solve(self, shard: Shard, tolerance: float, price: float) -> bool:
        links, cells = self.links(shard), self.process.baseline.cell_rates()
        assert links is not None and cells is not None
        columns = shard.extras[0]
        values = columns.solve(np.flatnonzero(columns.timeline.in_window()), 1.0, links.mask, tolerance)[1]
        cells.assign(values[:, 0])
        links.write(values[:, 1:])
        return True

    def best_knot_count(self, events: EventRecord) -> int:
        """By BIC with a constant baseline, going each way from the present count while that helps.

        On a share of the events, the price shrinks with the gains, but not below AIC's.
        """
        rows = np.flatnonzero(events.timeline.in_window())
        share = min(_CHOSEN_ON / max(len(rows), 1), 1)
        price = max(share * math.log(max(len(rows), 1)) / 2, 1)
        rows = rows[np.random.default_rng(0).random(len(rows)) < share]
        counts = [count for count in _KNOT_COUNTS if events.num_nodes * (count + 2) <= _MOST_COLUMNS]
        if not (counts and len(rows) and events.duration):
            return _KNOT_COUNTS[2]
        mask = getattr(self.process.excitation, "mask", None)

        def score(count: int) -> float:
            kernel = copy.copy(self.kernel)
            kernel.place_knots(count)
            loss, values = BumpColumns(events.timeline, kernel, events.num_nodes).solve(rows, share, mask, 0.1)
            return loss + price * np.count_nonzero(values)

        first = min(_KNOT_COUNTS.index(13), len(counts) - 1)
        scores = {counts[first]: score(counts[first])}
        for way in counts[first + 1 :], counts[:first][::-1]:
            for count in way if min(scores, key=scores.__getitem__) == counts[first] else ():
                scores[count] = score(count)
                if scores[count] > min(scores.values()):
                    break
        best = min(scores, key=scores.__getitem__)
        for count in range(max(best - 1, counts[0]), best + 2):  # since it matters where a knot falls on a peak
            scores[count] = scores[count] if count in scores else score(count)
        return min(scores, key=scores.__getitem__)

    @torch.no_grad()
    def _sums(
        self, events: EventRecord, reach: Reach, pieces: np.ndarray | None = None, parts: np.ndarray = _NO_PARTS
    ) -> np.ndarray:
        timeline = events.timeline
        shapes = np.ascontiguousarray(self._curves(pieces).cpu().numpy())
        return splines.sum_curves(timeline.times, timeline.nodes, reach, self.kernel.knots, shapes, parts)

    def _reach(self, events: EventRecord, points: Points | None) -> Reach:
        if points is None:
            return Reach.at_rows(events.timeline, slice(None), self.kernel.max_lag)
        return Reach.of(events.timeline, points, self.kernel.max_lag)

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
        self._sums(data, Reach.at_rows(data.timeline, rows, self.kernel.max_lag), parts=parts)
        return parts

    @torch.no_grad()
    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        timeline = events.timeline
        best = self.background_at_rows(events)[events.scored].copy()
        given = Reach.at_rows(timeline, events.scored, self.kernel.max_lag), self.kernel.knots
        shapes = np.ascontiguousarray(self._curves().cpu().numpy())
        return splines.largest_terms(timeline.times, timeline.nodes, *given, shapes, best), best

    def simulator(self, marks: Any, is_for_counts: bool) -> Bumps:
        return Bumps(self.process, self.state)
