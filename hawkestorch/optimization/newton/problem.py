"""A design with exponential kernels, some of its rows and a penalty, laid out for the Newton kernels."""

import copy
import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.extents import Delays
from ...data.periods import less
from ...data.timeline import Timeline, frozen
from ...design.design import Background, Design
from ...design.scan import ScanColumns, rows_of
from ...ops.cpu.newton import working_sets
from ...ops.cpu.simd import padded
from ...ops.hidden import hidden_decay_masses
from ...parts.kernels.exponential import Exponential
from ...parts.quantity import is_learned
from ..penalties import Separable

_KEPT_COSTS = 1 << 24  # entries, where each target has its own


class ScanPoint(NamedTuple):
    log_decays: np.ndarray  # [K], of the rates of the exponentials
    entries: np.ndarray  # [M, B + K · stride], as in `ops.cpu.newton.gram`
    ratios: np.ndarray | None = None  # as in `ops.cpu.newton.working_sets`, if known


class ScanProblem:
    """It scores all targets, or only the `chosen` ones. Those are then numbered first, as sources too."""

    def __init__(
        self, design: Design, timeline: Timeline, penalty: Separable, chosen: np.ndarray | None = None
    ) -> None:
        size = design.process.num_nodes
        self.design = design
        self.num_sources = size * len(design.links)
        self.stride = padded(self.num_sources)
        self.has_every_target = chosen is None
        order = np.arange(self.num_sources)  # the node that each number stands for
        nodes = timeline.nodes
        if chosen is None:
            chosen = order[:size]
        else:
            own = np.concatenate([chosen, np.delete(order[:size], chosen)])
            order = np.concatenate([own + first for first in range(0, self.num_sources, size)])
            nodes = frozen(np.argsort(order).astype(np.int32)[nodes], np.int32)
        self.timeline = timeline
        if not self.has_every_target:
            self.timeline = replace(timeline, nodes=nodes, unobserved=timeline.unobserved.renumbered(np.argsort(order)))
        self.totals = np.zeros(self.stride)
        self.totals[: self.num_sources] = timeline.totals(self.num_sources)[order]
        self.events = self.totals[: len(chosen)]
        if timeline.weights is not None:
            scored = timeline.in_window() * (1.0 if timeline.counts is None else timeline.counts)
            self.events = np.bincount(nodes, scored, size)[: len(chosen)].astype(float)
        self.num_events = float(self.events.sum())
        self.shares = (self.events / max(self.num_events, 1) + 1 / len(chosen)) / 2  # of any tolerance

        cells, shapes = design.cells_and_shapes(timeline)
        self.rows = rows_of(self.timeline)._replace(cells=cells, shapes=shapes)
        cell_costs = design.cell_costs(timeline.watch)[chosen]
        self.num_cells = cell_costs.shape[1]
        is_free = np.zeros((len(chosen), self.num_cells + self.stride), bool)
        is_free[:, : self.num_cells] = not design.holds_baseline
        allowed = True if design.mask is None else design.mask[np.ix_(chosen, order % size)]
        is_free[:, self.num_cells : self.num_cells + self.num_sources] = allowed
        spared = np.arange(len(chosen)) if penalty.spares_self else np.full(len(chosen), -1)
        self.terms = working_sets.Terms(cell_costs, is_free, self.events, penalty.l1, penalty.l2, spared)
        self.listed = np.zeros((0, 0), np.int64)  # as in `gram.sweep`

        kernel = design.exponentials
        slowest, fastest = kernel.rate_limits(Delays.of(design.timeline, shift=float(kernel.is_in_bins)))
        self.bounds = math.log(slowest), math.log(fastest)
        kept = min(64, 1 + _KEPT_COSTS // (len(chosen) * self.stride)) if timeline.hidden.own else 64
        costs_of = functools.partial(_link_costs, self.timeline, self.totals, len(chosen))
        self._costs_of = functools.lru_cache(kept)(costs_of)

    def restricted_to(self, kept: np.ndarray) -> "ScanProblem":
        """With only the links where `kept[target, source]` is true."""
        is_free = self.terms.is_free.copy()
        is_free[:, self.num_cells :] &= self._in_runs(np.tile(kept, len(self.design.links))[:, None])[:, 0]
        restricted = copy.copy(self)
        restricted.terms = self.terms._replace(is_free=is_free)
        return restricted

    def with_lists(self, kept: np.ndarray) -> "ScanProblem":
        """The same, but that a target's entries hold those links alone, so that a pass costs nothing for the rest."""
        is_kept = np.tile(kept & self.is_allowed, len(self.design.links))
        lengths = is_kept.sum(1)
        narrow = copy.copy(self)
        narrow.stride = padded(max(int(lengths.max()), 1))
        narrow.listed = np.full((len(kept), narrow.stride), -1)
        is_used = np.arange(narrow.stride) < lengths[:, None]
        narrow.listed[is_used] = np.nonzero(is_kept)[1]
        is_spared = (narrow.listed == self.terms.spared[:, None]) & is_used
        narrow.terms = self.terms._replace(
            is_free=np.hstack([self.terms.is_free[:, : self.num_cells], is_used]),
            spared=np.where(is_spared.any(1), is_spared.argmax(1), -1),
        )
        return narrow

    def with_rows(self, is_kept: np.ndarray) -> "ScanProblem":
        """Without rows that are neither its targets' nor their sources'."""
        kept = np.flatnonzero(is_kept)
        timeline = self.timeline
        columns = {name: getattr(timeline, name) for name in ("times", "nodes", "weights", "counts")}
        columns = {name: values[kept] for name, values in columns.items() if values is not None}
        fewer = copy.copy(self)
        fewer.timeline = replace(timeline, offsets=np.searchsorted(kept, timeline.offsets), stored=None, **columns)
        cells, shapes = (values[kept] if len(values) else values for values in (self.rows.cells, self.rows.shapes))
        fewer.rows = rows_of(fewer.timeline)._replace(cells=cells, shapes=shapes)
        return fewer

    def _in_runs(self, values: np.ndarray) -> np.ndarray:
        """From `[1 or targets, any, sources]`, as `[1 or targets, any, stride]`."""
        if len(self.listed):
            return np.take_along_axis(values, self.listed[:, None], 2) * (self.listed[:, None] >= 0)
        missing = self.stride - values.shape[2]
        return np.pad(values, [(0, 0), (0, 0), (0, missing)]) if missing else values

    def _by_source(self, runs: np.ndarray) -> np.ndarray:
        """The inverse."""
        if not len(self.listed):
            return runs[:, :, : self.num_sources]
        values = np.zeros((*runs.shape[:2], self.num_sources), runs.dtype)
        targets, places = np.nonzero(self.listed >= 0)
        values[targets, :, self.listed[targets, places]] = runs[targets, :, places]
        return values

    @property
    def is_allowed(self) -> np.ndarray:
        """`[targets, M]`."""
        is_free = self._by_source(self.terms.is_free[:, None, self.num_cells :])
        return np.ascontiguousarray(is_free[:, 0, : self.design.process.num_nodes])

    def costs(self, log_decays: np.ndarray) -> np.ndarray:
        """`[1 or targets, 3, K · stride]`, as `link_costs`. Those of held decays are remembered."""
        return np.concatenate([self._in_runs(self._costs_of(each)) for each in log_decays.tolist()], axis=2)

    def columns(self, log_decays: np.ndarray) -> ScanColumns:
        rates = np.exp(log_decays)
        return ScanColumns.of_decays(self.timeline, self.num_sources, rates, self.design.exponentials.heights(rates)[0])

    def background(self, cells: np.ndarray) -> Background:
        """From the `[targets, B]` entries of the baseline. At rows that are not its targets' it means nothing."""
        rows = self.rows
        rates = np.take(cells, rows.nodes * self.num_cells + rows.cells if len(rows.cells) else rows.nodes, mode="clip")
        totals = (cells * self.terms.cell_costs).sum(1)
        return Background(rates * rows.shapes if len(rows.shapes) else rates, totals)

    def background_only(self) -> ScanPoint:
        """The best fit with no decays, but that no cell is left empty."""
        costs = self.terms.cell_costs
        if self.design.holds_baseline:
            return ScanPoint(np.zeros(0), np.ones(costs.shape))
        spent = costs.sum(1, keepdims=True)
        spent = np.where(spent > 0, spent, spent.max())  # for a node that was never observed
        even = np.maximum(self.events, working_sets.LEAST_EVENTS)[:, None] / spent.clip(1e-300)
        return ScanPoint(np.zeros(0), even * np.ones(costs.shape))

    def with_decays(self, point: ScanPoint, log_decays: np.ndarray) -> ScanPoint:
        """With further decays, whose links are zero.

        Beside a fixed baseline they start evenly instead, as that baseline may leave some events unexplained.
        """
        ratios = self.first_ratios(len(point.log_decays) + len(log_decays))
        if point.ratios is not None:
            ratios[:, : point.ratios.shape[1]] = point.ratios
        links = np.zeros((len(ratios), len(log_decays) * self.stride))
        if self.design.holds_baseline:
            is_open = np.tile(self.terms.is_free[:, self.num_cells :], len(log_decays))
            links += is_open * self.events[:, None] / (2 * len(log_decays) * max(self.totals.sum(), 1))
        entries = np.concatenate([point.entries, links], axis=1)
        return ScanPoint(np.concatenate([point.log_decays, log_decays]), entries, ratios)

    def first_ratios(self, num_decays: int) -> np.ndarray:
        """They put a few sources all in the working set, and of many none, until a pass has ranked them."""
        ratios = np.zeros((len(self.events), self.num_cells + num_decays * self.stride))
        if self.num_sources <= working_sets.FEW_SOURCES or len(self.listed):
            is_open = self.terms.is_free[:, self.num_cells :] & self._in_runs(self.totals[None, None] > 0)[:, 0]
            ratios[:, self.num_cells :] = np.concatenate([is_open] * num_decays, axis=1)
        return ratios

    def links_of(self, entries: np.ndarray) -> np.ndarray:
        """A view, as `[M, K, stride]`."""
        return entries[:, self.num_cells :].reshape(len(entries), -1, self.stride)

    def links_by_source(self, entries: np.ndarray) -> np.ndarray:
        """`[M, K · sources]`, as a design has them."""
        return self._by_source(self.links_of(entries)).reshape(len(entries), -1)

    def entries_with(self, cells: np.ndarray, links: np.ndarray) -> np.ndarray:
        """The inverse, with the baseline's."""
        runs = self._in_runs(links.reshape(len(links), -1, self.num_sources))
        return np.hstack([cells, runs.reshape(len(links), -1)])

    def read(self, log_decays: np.ndarray, is_fitted: bool) -> ScanPoint:
        """From the model: the parameters that were given or fitted. The rest start from the background alone."""
        design = self.design
        size = design.process.num_nodes
        point = self.with_decays(self.background_only(), log_decays)
        if design.cells is not None and (design.cells.given or is_fitted):
            rates = design.read_cells()
            cells = point.entries[:, : self.num_cells]
            cells[:] = np.where(rates > 0, rates, cells)
        is_known = np.repeat([quantity.given or is_fitted for quantity in design.links], size)
        if is_known.any():
            values = self._in_runs(design.read().reshape(size, -1, self.num_sources))
            is_read = self._in_runs(is_known[None, None]) & (is_fitted | (values > 0))
            np.copyto(self.links_of(point.entries), values, where=is_read)
        return point

    def write(self, point: ScanPoint) -> None:
        design = self.design
        design.write_cells(point.entries[:, : self.num_cells])
        design.write(self.links_by_source(point.entries))
        if is_learned(design.exponentials.decay):
            write_decays(design.exponentials, point.log_decays)


def _link_costs(timeline: Timeline, totals: np.ndarray, num_targets: int, log_decay: float) -> np.ndarray:
    decay = math.exp(log_decay)
    costs = working_sets.link_costs(rows_of(timeline), decay, totals)[None]
    if not timeline.hidden:
        return costs
    hidden = hidden_decay_masses(timeline, np.full((1, len(totals)), decay), len(totals))[:num_targets]
    return (costs - hidden) * (less(costs[:, :1], hidden[:, :1]) > 0)


def write_decays(kernel: Exponential, log_decays: np.ndarray) -> None:
    """From `[K]` or `[M, M, K]` logarithms of rates."""
    decays = kernel.decays_of(np.exp(log_decays))
    kernel.decay.assign(decays if kernel.has_component_axis else decays[..., 0])
