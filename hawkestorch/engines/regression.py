"""Counts with the exponential response are a Poisson regression, whose curvature has a closed form."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..data.shard import Shard
from ..ops.every_bin import BinBlock
from ..ops.lagged import lagged_counts
from ..parts.baselines.walk import walks_in
from ..parts.quantity import Quantity
from .background import learned_in
from .bins import BinShard
from .histogram import LaggedEngine

_MOST_VALUES = 1000  # since each step solves with their curvature
_MOST_SLOPES = 1 << 25  # of the baseline, in a block


class RegressionEngine(LaggedEngine):
    """Large counts make the lags nearly collinear with the baseline, and L-BFGS alone would then stop early."""

    def outer_products(self, shard: Shard) -> tuple[Tensor, np.ndarray] | None:
        """In the baseline's raw parameters and the weights. Each cell counts with its rate over its inflation."""
        assert isinstance(shard, BinShard) and shard.whole is not None
        process = self.process
        counts = shard.whole
        size = process.num_nodes
        weights = process.excitation.matrix().double()
        values = torch.cat([*(each.double().flatten() for each in learned_in(process.baseline)), weights.flatten()])
        if len(values) > _MOST_VALUES or shard.num_ranks > 1 or not weights.requires_grad or walks_in(process):
            return None
        products = np.zeros((len(values), len(values)))
        of_weights = np.arange(len(values) - weights.numel(), len(values)).reshape(size, -1)
        with torch.no_grad():
            for block in self.excited_blocks(counts, counts.start, counts.end)[0]:
                bins = np.arange(block.low, block.high)
                if len(bins) * (len(values) - weights.numel()) > _MOST_SLOPES:
                    return None
                rates = self._rates_in(block, shard.profile).cpu().numpy()
                rates = rates / (1 if process.overdispersion is None else process.overdispersion.inflation(rates))
                rates *= ~counts.timeline.hidden.covers(0, np.arange(size), bins[:, None])
                lagged = lagged_counts(counts.sources.timeline, bins, size, self.kernel.max_lag).reshape(len(bins), -1)
                columns = list(self._baseline_slopes(block, shard.profile))
                for node in range(size):
                    entries = [*(own[node] for own, _ in columns), *of_weights[node]]
                    slopes = np.column_stack([*(each[:, node] for _, each in columns), lagged])
                    slopes *= np.sqrt(rates[:, node, None])
                    products[np.ix_(entries, entries)] += slopes.T @ slopes
        return values, products

    def _baseline_slopes(self, block: BinBlock, profile: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`[M]` entries, each node's own or one that all share, and the `[bins, M]` log background's slopes in them."""
        baseline = self.process.baseline
        size = self.process.num_nodes
        quantities = (each for each in baseline.modules() if isinstance(each, Quantity))
        by_node = {each.raw for each in quantities if each.is_by_target and not each.fixed}
        here = self._background_in(block, profile).log()
        first = 0
        for parameter in learned_in(baseline):
            rows = parameter.view(size if parameter in by_node else 1, -1)
            entries = first + np.arange(rows.numel()).reshape(rows.shape)
            first += rows.numel()
            for column, own in zip(rows.T, entries.T, strict=True):
                before = column.clone()
                nudges = torch.finfo(column.dtype).eps ** 0.5 * column.abs().clamp(min=0.01)
                column += nudges
                slopes = (self._background_in(block, profile).log() - here) / nudges
                column.copy_(before)
                yield np.broadcast_to(own, size), slopes.nan_to_num(0, 0, 0).cpu().numpy()
