"""The histogram kernel's likelihood, as one matrix product for each batch of occupied bins, on any device."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.shard import span_of
from ..data.timeline import Timeline
from .autograd import sum_of_terms
from .hidden import hidden_masses

_BATCH_ENTRIES = 1 << 21
_KEPT_ENTRIES = 1 << 25


def lagged_counts(cells: Timeline, bins: np.ndarray, num_nodes: int, max_lag: int) -> np.ndarray:
    """`[bins, source, lag − 1]`."""
    assert cells.weights is not None
    lows = np.searchsorted(cells.times, bins - max_lag)
    highs = np.searchsorted(cells.times, bins)
    owners = np.arange(len(bins)).repeat(highs - lows)
    rows = np.arange(len(owners)) + (highs - np.cumsum(highs - lows))[owners]
    out = np.zeros((len(bins), num_nodes, max_lag))
    out[owners, cells.nodes[rows], (bins[owners] - cells.times[rows] - 1).astype(np.int64)] = cells.weights[rows]
    return out


def lagged_totals(cells: Timeline, num_nodes: int, max_lag: int) -> np.ndarray:
    """`[source, lag − 1]`: `lagged_counts` summed over every bin of the window."""
    assert cells.weights is not None
    lags = np.arange(1, max_lag + 1)
    lows = np.searchsorted(cells.times, cells.starts[0] - lags)
    highs = np.searchsorted(cells.times, cells.ends[0] - lags)
    return np.stack(
        [np.bincount(cells.nodes[a:b], cells.weights[a:b], num_nodes) for a, b in zip(lows, highs, strict=True)], 1
    )


def hidden_totals(cells: Timeline, num_nodes: int, max_lag: int) -> np.ndarray:
    """`[1 or M, lag − 1, source]`: the same over the bins that were not reported."""
    return hidden_masses(cells, num_nodes, max_lag, lambda lags: 1.0 * (lags[:, None] > np.arange(1, max_lag + 1)))


class Lagged:
    """One rank's occupied bins. Their lagged counts are kept between passes if they are small."""

    def __init__(self, cells: Timeline, num_nodes: int, max_lag: int, rank: int, num_ranks: int) -> None:
        self.cells = cells
        self.shape = (num_nodes, max_lag)
        bins = np.unique(cells.times[cells.in_window()])
        self.bins = bins[span_of(len(bins), rank, num_ranks)]
        totals = lagged_totals(cells, num_nodes, max_lag) - hidden_totals(cells, num_nodes, max_lag).swapaxes(1, 2)
        self.totals = totals * (rank == 0)  # [1 or M, source, lag − 1]
        self.kept: dict[tuple[int, torch.device], tuple[Tensor, ...]] = {}

    def terms(self, baseline: Callable[[Tensor, Tensor], Tensor], learned: list[Tensor], amplitude: Tensor) -> Tensor:
        """Σ count · log rate, less the offspring expected in the window. `amplitude` is `[M, M, L]`, in float64.

        `baseline` takes bins and nodes, and is a function of `learned`.
        """
        step = max(1, _BATCH_ENTRIES // amplitude[0].numel())

        def term(low: int) -> Tensor:
            lagged, places, bins, nodes, counts = self._batch(low, step, amplitude.device)
            return counts @ (baseline(bins, nodes) + (lagged @ amplitude.flatten(1).T)[places, nodes]).log()

        terms: Iterator[partial[Tensor]] = (partial(term, low) for low in range(0, len(self.bins), step))
        scored = sum_of_terms(terms, [*learned, amplitude] if amplitude.requires_grad else list(learned))
        return scored - (amplitude.sum_to_size(self.totals.shape) * amplitude.new_tensor(self.totals)).sum()

    def _batch(self, low: int, size: int, device: torch.device) -> tuple[Tensor, ...]:
        batch = self.kept.get((low, device))
        if batch is None:
            bins = self.bins[low : low + size]
            cells = self.cells
            assert cells.counts is not None
            rows = np.arange(*np.searchsorted(cells.times, [bins[0], bins[-1] + 1]))
            rows = rows[cells.counts[rows] > 0]
            lagged = lagged_counts(cells, bins, *self.shape).reshape(len(bins), -1)
            arrays = (
                lagged,
                np.searchsorted(bins, cells.times[rows]),
                cells.times[rows],
                cells.nodes[rows].astype(int),
                cells.counts[rows],
            )
            batch = tuple(torch.tensor(each, device=device) for each in arrays)
            if len(self.bins) * lagged.shape[1] <= _KEPT_ENTRIES:
                self.kept[low, device] = batch
        return batch
