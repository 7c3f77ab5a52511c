"""The excited rate in every bin, a block at a time and on any device. Overdispersed counts need the empty bins too."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline
from .lagged import lagged_counts

_BLOCK_ENTRIES = 1 << 20
_FADED = 745  # an exponent past which nothing is left in float64


class BinBlock(NamedTuple):
    low: int
    high: int
    excited: Callable[[], Tensor]  # `[high − low, M]`, with a graph of its own


def table_of(rows: Timeline, low: int, high: int, width: int) -> np.ndarray:
    """`[high − low, width]`: the rows' weights by bin and node."""
    assert rows.weights is not None
    own = slice(*np.searchsorted(rows.times, [low, high]))
    table = np.zeros((high - low, width))
    table[(rows.times[own] - low).astype(np.int64), rows.nodes[own]] = rows.weights[own]
    return table


def _spans(start: int, end: int, width: int) -> Iterator[tuple[int, int]]:
    step = max(_BLOCK_ENTRIES // width, 1)
    return ((low, min(low + step, end)) for low in range(start, end, step))


def lagged_blocks(cells: Timeline, start: int, end: int, amplitude: Tensor) -> Iterator[BinBlock]:
    """`amplitude` is `[M, M, L]`."""

    def excited(low: int, high: int) -> Tensor:
        lagged = lagged_counts(cells, np.arange(low, high), *amplitude.shape[1:])
        return amplitude.new_tensor(lagged).flatten(1) @ amplitude.flatten(1).T

    return (BinBlock(low, high, partial(excited, low, high)) for low, high in _spans(start, end, amplitude[0].numel()))


def decayed_blocks(rows: Timeline, start: int, end: int, amplitude: Tensor, decay: Tensor) -> Iterator[BinBlock]:
    """`amplitude` is `[M, Q]`, and `decay` is a rate for each bin, `[1, 1]` or `[M, Q]`.

    The state S = Σ weight · exp(−decay · lag) goes from block to block with U, the same sum with each term times its
    lag. U is minus the slope of S in the decay, so no graph has to span two blocks.
    """
    held = decay.detach()
    keep = torch.exp(-held)
    state = lagged = amplitude.new_zeros(1, len(decay), amplitude.shape[1])

    def excited(states: Tensor, slopes: Tensor) -> Tensor:
        moved = states - slopes * (decay - held)
        return moved[:, 0] @ amplitude.T if len(decay) == 1 else (moved * amplitude).sum(2)

    first = int(max(rows.times[:1].min(initial=start), start - _FADED / max(float(held.min()), 1e-300)))
    for low, high in [*_spans(first, start, state.numel()), *_spans(start, end, state.numel())]:
        weights = amplitude.new_tensor(table_of(rows, low, high, amplitude.shape[1]))
        states = _running_sums(torch.cat([state, keep * weights[:, None]]), keep)
        slopes = _running_sums(torch.cat([lagged, states[1:]]), keep)
        state = states[-1:]
        lagged = slopes[-1:]
        if low >= start:
            yield BinBlock(low, high, partial(excited, states[:-1], slopes[:-1]))


def _running_sums(values: Tensor, keep: Tensor) -> Tensor:
    """Each entry plus `keep` times the sum before it, by doubling and in place."""
    distance = 1
    while distance < len(values):
        values[distance:] += keep * values[:-distance]
        keep = keep.square()
        distance *= 2
    return values
