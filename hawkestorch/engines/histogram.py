"""Histogram kernels: a matrix product over each occupied bin's lagged counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.count_record import CountRecord
from ..data.shard import Shard
from ..design.design import Design
from ..design.lags import LagColumns
from ..ops.every_bin import BinBlock, lagged_blocks
from ..ops.lagged import Lagged, lagged_counts
from ..parts.kernels.histogram import Histogram
from ..parts.kernels.lags import Lags
from .background import learned_in
from .bins import BinEngine, BinShard


@dataclass(frozen=True, eq=False, kw_only=True)
class LaggedShard(BinShard):
    lagged: Lagged


class LaggedEngine(BinEngine):
    @property
    def kernel(self) -> Histogram | Lags:
        assert isinstance(self.process.kernel, Histogram | Lags)
        return self.process.kernel

    def backend_in_use(self) -> str:
        return "torch"

    def _offspring(self) -> Tensor:
        """`[M, M, L]`, in float64."""
        kernel = self.kernel
        if isinstance(kernel, Lags):
            return self.process.excitation.matrix().double()
        return (self.process.excitation.matrix() * kernel.shares() if kernel.held else kernel.offspring()).double()

    def shard(self, data: CountRecord, rank: int = 0, num_ranks: int = 1) -> LaggedShard:
        cells = data.sources.timeline
        lagged = Lagged(cells, data.num_nodes, self.kernel.max_lag, rank, num_ranks)
        return LaggedShard(**vars(self.bin_shard(data, cells, rank, num_ranks)), lagged=lagged)

    def excited_blocks(self, counts: CountRecord, start: int, end: int) -> tuple[Iterator[BinBlock], list[Tensor]]:
        offspring = self._offspring()
        return lagged_blocks(counts.sources.timeline, start, end, offspring), [offspring]

    def poisson_log_likelihood(self, shard: BinShard) -> Tensor:
        assert isinstance(shard, LaggedShard)
        profile = shard.profile

        def background(bins: Tensor, nodes: Tensor) -> Tensor:
            return self.baseline_in(bins, nodes) * bins.new_tensor(profile)[bins.long() % len(profile)]

        terms = shard.lagged.terms(background, learned_in(self.process.baseline), self._offspring())
        return terms - self.background_total(shard) + shard.constant

    def design(self, shard: Shard) -> Design | None:
        kernel = self.kernel
        if not self.is_plain_sum or isinstance(kernel, Lags) or kernel.held:
            return None
        assert isinstance(shard, BinShard)
        cells = shard.timeline
        return Design(
            self.process,
            cells,
            cells.watch.shifted(-1),
            links=[kernel.offspring],
            mask=None,
            make_columns=partial(LagColumns, cells, self.process.num_nodes, self.kernel.max_lag),
            background=partial(self.background_in_bins, cells, shard.watch, shard.profile),
            profile=shard.profile,
            constant=shard.constant,
        )

    @torch.no_grad()
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        gains = self._offspring().cpu().numpy().transpose(1, 2, 0)
        return np.ascontiguousarray(np.stack([gains, 0 * gains])), np.zeros((len(gains), 1))

    @torch.no_grad()
    def excited_by_source(self, counts: CountRecord, rows: np.ndarray) -> np.ndarray:
        cells = counts.timeline
        gains = self._offspring().cpu().numpy()
        parts = np.zeros((len(rows), 2, counts.num_nodes))
        for block in np.array_split(np.arange(len(rows)), 1 + len(rows) * gains[0].size // 2**21):
            lagged = lagged_counts(
                counts.sources.timeline, cells.times[rows[block]], counts.num_nodes, self.kernel.max_lag
            )
            parts[block, 0] = (lagged * gains[cells.nodes[rows[block]]]).sum(2)
        return parts
