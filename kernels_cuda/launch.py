"""The chunked scan, stage by stage. N is the batch's rows, C its chunks, P targets, Q sources and K decays.

Nothing here waits for the device, and nothing has more than a few entries per row and decay, or per chunk and node.
Every grid has one axis, because the others stop at 65,535.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from triton import cdiv

from . import chunk_gradients, chunk_rates, chunk_states
from .matmul import matmul

TILE = 32  # rows that a program holds at once, as targets or as sources
NODE_BLOCK = 32
SWEEP_BLOCK = 256
MATMUL_BLOCK, MATMUL_STEP = 32, 16
_COPY_ENTRIES = 1 << 20  # small gradients are spread over copies, so that atomic adds rarely meet


class Batch(NamedTuple):
    times: Tensor  # [N] float64, sorted within each sequence
    nodes: Tensor  # [N] int32
    sequences: Tensor  # [N] int32, from 0
    weights: Tensor  # [N] float64
    counts: Tensor  # [N] float64; 0 for rows that are not scored, which includes every node that is not a target
    chunks: Tensor  # [3, C] int64: first row, end row and starting slot; ties span chunks only if they fill them
    chunk_size: int  # no chunk is longer


def chunk_size(num_sources: int) -> int:
    """An event costs about chunk / 2 pairs and 3 M² / chunk multiply-adds, so the best chunk grows with M."""
    return TILE * (1 if num_sources <= 64 else 2 if num_sources <= 256 else 4 if num_sources <= 1024 else 8)


def log_rates(
    batch: Batch, base: Tensor, amplitude: Tensor, decay: Tensor, state: tuple[Tensor, Tensor, Tensor], gradient: bool
) -> tuple[Tensor, ...]:
    """Σ count · log rate and each row's count / rate; with `gradient`, also the gradients of base, amplitude and decay.

    `base` is `[N]` (its gradient is summed by target, `[P]`), `amplitude` `[P, Q, K]` and `decay` `[K]`. `state` is
    the total and lagged sums `[K, Q]` and the pending weights `[Q]`, as of the first row. Results are float64.
    """
    with torch.cuda.device(base.device if base.is_cuda else -1):  # Triton launches on the current device
        return _stages(batch, base.contiguous(), amplitude, decay.contiguous(), state, gradient)


def _stages(
    batch: Batch, base: Tensor, amplitude: Tensor, decay: Tensor, state: tuple[Tensor, Tensor, Tensor], gradient: bool
) -> tuple[Tensor, ...]:
    (P, Q, K), C, parts = amplitude.shape, batch.chunks.shape[1], 1 + gradient
    rows = batch.times, batch.nodes, batch.sequences
    amplitude = amplitude.permute(2, 0, 1).contiguous()
    last_rows = torch.cat([batch.chunks.new_zeros(2), batch.chunks[1] - 1])
    clock = batch.times[last_rows], batch.sequences[last_rows]

    entering = _scan_chunks(batch, clock, decay, state, parts)  # [C, parts, K, Q]
    carried = _matmul(entering.view(C * parts, K, Q).transpose(0, 1), amplitude.transpose(1, 2), amplitude.dtype)

    tiles = cdiv(batch.chunk_size, TILE)
    inverses, values = torch.empty_like(batch.times), batch.times.new_empty(C * tiles)
    slopes = decay.new_empty(K, len(batch.times) if gradient else 1)
    chunk_rates.rates[(C * tiles,)](
        *rows, batch.weights, batch.counts, batch.chunks, *clock, base, amplitude, decay, carried,
        inverses, values, slopes, C, tiles, P, Q, K, parts, TILE,
    )  # fmt: skip
    if not gradient:
        return values.sum(), inverses
    del carried

    d_carried = decay.new_empty(K + 1, C, P)
    chunk_gradients.carried_gradient[((K + 1) * C * cdiv(P, NODE_BLOCK),)](
        *rows, inverses, batch.chunks, *clock, decay, d_carried, C, P, K, TILE, NODE_BLOCK
    )
    splits = max(1, min(C // (8 * MATMUL_STEP), _COPY_ENTRIES // amplitude.numel()))
    d_amplitude = _matmul(d_carried[:K].transpose(1, 2), entering[:, 0].transpose(0, 1), torch.float64, splits)
    d_amplitude += _pair_gradient(batch, inverses, decay, P, Q)
    d_base, d_decay = d_carried[K].sum(0, dtype=torch.float64), (slopes * inverses).sum(1)
    return values.sum(), inverses, d_base, d_amplitude.permute(1, 2, 0), d_decay


def _scan_chunks(
    batch: Batch, clock: tuple[Tensor, Tensor], decay: Tensor, state: tuple[Tensor, Tensor, Tensor], parts: int
) -> Tensor:
    """The state that each chunk starts from. The scan itself runs in float64."""
    (K, Q), C = state[0].shape, batch.chunks.shape[1]
    slots = batch.times.new_empty(C + 2, parts, K, Q)
    slots[0], slots[1, 0], slots[1, 1:] = torch.stack(state[:parts]), state[2], 0
    chunk_states.summarise[(C * K * cdiv(Q, NODE_BLOCK),)](
        *batch[:4], batch.chunks, decay, slots, C, Q, K, parts, TILE, NODE_BLOCK
    )
    # Blelloch's two sweeps in their inclusive form, which needs no padding and no swaps. No chunk reads the last slot.
    size = C + 1
    strides = [1 << level for level in range(size.bit_length())]
    up = [(2 * stride - 1, stride) for stride in strides]
    down = [(3 * stride - 1, stride) for stride in reversed(strides)]
    for first, stride in up + down:
        if (count := len(range(first, size, 2 * stride))) > 0:
            chunk_states.sweep[(cdiv(count * K * Q, SWEEP_BLOCK),)](
                slots, *clock, decay, first, stride, count, Q, K, parts, SWEEP_BLOCK
            )
    return slots.to(decay.dtype)[batch.chunks[2]]


def _matmul(a: Tensor, b: Tensor, dtype: torch.dtype, splits: int = 1) -> Tensor:
    (planes, rows, depth), columns = a.shape, b.shape[2]
    out = a.new_empty(planes, splits, rows, columns, dtype=dtype)
    programs = planes * splits * cdiv(rows, MATMUL_BLOCK) * cdiv(columns, MATMUL_BLOCK)
    matmul[(programs,)](a, b, out, rows, columns, depth, splits, *a.stride(), *b.stride(), MATMUL_BLOCK, MATMUL_STEP)
    return out.sum(1) if splits > 1 else out[:, 0]


def _pair_gradient(batch: Batch, inverses: Tensor, decay: Tensor, P: int, Q: int) -> Tensor:
    K, C = len(decay), batch.chunks.shape[1]
    workers, copies = C, max(1, min(C, 256, _COPY_ENTRIES // (K * P * Q)))
    if torch.are_deterministic_algorithms_enabled():
        workers = copies = max(copies, min(C, 2 * C // P))  # a copy each, in no more memory than the slots took
    out = inverses.new_zeros(copies, K, P, Q)
    chunk_gradients.pair_gradient[(workers * K,)](
        *batch[:4], inverses, batch.chunks, decay, out, C, workers, copies, P, Q, K, TILE
    )
    return out.sum(0) if copies > 1 else out[0]
