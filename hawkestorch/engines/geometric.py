"""Geometric kernels on the continuous scan: a row for each occupied cell, so that empty bins cost nothing.

Counts are the rows' weights, and flagged events are M more sources.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.count_record import CountRecord
from ..data.shard import Shard, part_of
from ..data.timeline import Timeline
from ..design.design import Design
from ..design.scan import ScanColumns
from ..ops.device import held_on, rows_on
from ..ops.every_bin import BinBlock, decayed_blocks
from ..ops.likelihood import excited_terms
from ..ops.rates_at import by_source_at
from ..ops.scan import ScanKernel
from .background import base_rates
from .bins import BinEngine, BinShard
from .work import Work, per_pair_work, scan_work


class GeometricEngine(BinEngine):
    def _sources(self, counts: CountRecord) -> tuple[Timeline, np.ndarray]:
        """The scan's rows, and where the cells are among them. An event's mass runs to the last bin's number."""
        cells, shares, places = counts.sources
        assert cells.weights is not None and cells.counts is not None
        has_flags = self.process.flags is not None
        marked = cells.weights * shares if has_flags and shares is not None else np.zeros(0)
        if has_flags and not counts.is_marked and len(cells):
            warnings.warn(
                "The model has mark_excitation, but the counts have no marks; none is taken as marked", stacklevel=4
            )
        twins = np.flatnonzero(marked)
        times, nodes, weights, scored, own = (
            np.insert(values, twins + 1, extra)
            for values, extra in (
                (cells.times, cells.times[twins]),
                (cells.nodes, cells.nodes[twins] + counts.num_nodes),
                (cells.weights, marked[twins]),
                (cells.counts * cells.in_window(), 0),
                (np.ones(len(cells), bool), False),
            )
        )
        timeline = Timeline(
            times,
            nodes,
            offsets=np.array([0, len(times)]),
            starts=np.array([counts.start - 1]),
            ends=np.array([counts.end - 1]),
            weights=weights,
            counts=scored,
            unobserved=cells.unobserved.moved(shift=-1),
        )
        return timeline, np.flatnonzero(own)[places]

    def _scan_kernel(self) -> tuple[ScanKernel, Tensor]:
        """And the offspring that its amplitudes stand for."""
        process = self.process
        excitation = process.excitation.matrix()
        weights, rates = process.kernel.exponentials(np.inf)
        if process.flags is not None:
            excitation = torch.cat([excitation, process.flags.excitation()[:, :, None]], 1)
            weights, rates = (each.repeat(1, 2, 1) if process.kernel.per_pair else each for each in (weights, rates))
        return ScanKernel(excitation * weights, rates), excitation

    def shard(self, data: CountRecord, rank: int = 0, num_ranks: int = 1) -> BinShard:
        return self.bin_shard(data, part_of(self._sources(data)[0], rank, num_ranks), rank, num_ranks)

    def excited_blocks(self, counts: CountRecord, start: int, end: int) -> tuple[Iterator[BinBlock], list[Tensor]]:
        kernel = self._scan_kernel()[0]
        decay = kernel.decay[:, :, 0] if kernel.per_pair else kernel.decay[None]
        tensors = [kernel.amplitude[:, :, 0].double(), decay.double()]
        return decayed_blocks(self._sources(counts)[0], start, end, *tensors), tensors

    def poisson_log_likelihood(self, shard: BinShard) -> Tensor:
        base = base_rates(self.process, partial(self._baseline_at, shard.profile))
        kernel, excitation = self._scan_kernel()
        scored = excited_terms(shard, base, kernel, excitation, self.backend, self.batch_size)
        return scored - self.background_total(shard) + shard.constant

    def work_on_gpu(self, num_events: int) -> Work | None:
        process = self.process
        if self.scores_every_bin:
            return None
        if process.kernel.per_pair:
            return per_pair_work(num_events, process.num_nodes)
        return scan_work(num_events, process.num_nodes, process.num_nodes)

    def design(self, shard: Shard) -> Design | None:
        if not self.is_plain_sum:
            return None
        process = self.process
        assert isinstance(shard, BinShard)
        timeline = shard.timeline
        design = Design.of(
            process,
            timeline,
            make_columns=partial(ScanColumns.of, process, timeline, np.inf),
            background=partial(self.background_in_bins, timeline, shard.watch, shard.profile),
        )
        return design and replace(design, profile=shard.profile, constant=shard.constant)

    def _baseline_at(self, profile: np.ndarray, batch: Timeline) -> Tensor:
        rows = rows_on(batch, self.process.device)

        def columns() -> tuple[Tensor, Tensor]:
            season = rows.times.new_tensor(profile[batch.times.astype(np.int64) % len(profile)])
            return rows.nodes.long() % self.process.num_nodes, season

        nodes, season = held_on(batch, rows.times.device, "season", columns)
        return self.baseline_in(rows.times, nodes) * season

    @torch.no_grad()
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        size = self.process.num_nodes
        kernel, excitation = self._scan_kernel()
        keep = torch.exp(-kernel.decay.double()).cpu().numpy()[..., 0]
        keep = keep[:, :size] if kernel.per_pair else np.full((size, 1), keep)
        gains = np.zeros((2 * size, size))
        gains[: excitation.shape[1]] = (kernel.amplitude * torch.exp(-kernel.decay))[:, :, 0].T.cpu().numpy()
        return gains.reshape(2, size, 1, size), np.ascontiguousarray(keep)

    @torch.no_grad()
    def excited_by_source(self, counts: CountRecord, rows: np.ndarray) -> np.ndarray:
        timeline, places = self._sources(counts)
        found = by_source_at(timeline, self._scan_kernel()[0], np.reshape(timeline.weights, (-1, 1)), places[rows])  # type: ignore[arg-type]
        return np.pad(found, [(0, 0), (0, 2 * counts.num_nodes - found.shape[1])]).reshape(
            len(rows), 2, counts.num_nodes
        )
