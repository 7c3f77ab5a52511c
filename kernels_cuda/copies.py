"""Sharing a gradient's sum among workers. A worker takes every `workers`-th chunk."""

from typing import NamedTuple

import torch
from torch import Tensor

from .inputs import Batch

_MOST_WORKERS = 4096  # of one warp each, which fill a large GPU
_ENTRIES_A_ROW = 16  # of all copies together, since they are cleared and then summed
_MOST_PRIVATE = 1 << 15  # entries. With more, there would be too few copies to keep a GPU busy.


def affordable_copies(batch: Batch, size: int, entries_a_row: int = _ENTRIES_A_ROW) -> int:
    """Of a sum with that many entries."""
    return max(1, min(batch.num_chunks, _MOST_WORKERS, entries_a_row * len(batch.times) // size))


class Copies(NamedTuple):
    """Zeros for a kernel to add to. Each worker has its own, or else all share one and add atomically."""

    workers: int
    d_base: Tensor  # [copies, P]
    d_amplitude: Tensor  # [copies, parts, P, L, K]

    @staticmethod
    def of(batch: Batch, amplitude: Tensor, parts: int, programs_a_worker: int = 1) -> "Copies":
        size = parts * amplitude.numel()
        workers = batch.num_chunks
        copies = 1
        dtype = torch.float64
        if size <= _MOST_PRIVATE * programs_a_worker:
            workers = copies = affordable_copies(batch, size)
            dtype = amplitude.dtype  # a copy sums a few thousand rows at most
        elif torch.are_deterministic_algorithms_enabled():
            workers = copies = affordable_copies(batch, size, 2 * _ENTRIES_A_ROW)
        d_base = amplitude.new_zeros(copies, len(amplitude), dtype=dtype)
        return Copies(workers, d_base, d_base.new_zeros(copies, parts, *amplitude.shape))

    @property
    def is_private(self) -> bool:
        return len(self.d_base) == self.workers

    def summed(self) -> tuple[Tensor, Tensor]:
        """`[P]` and `[parts, P, L, K]`, in float64."""
        return self.d_base.sum(0, dtype=torch.float64), self.d_amplitude.sum(0, dtype=torch.float64)
