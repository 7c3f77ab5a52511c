"""Blelloch's scan of x[i] = links[i] · x[i − 1] + terms[i], in one launch and in float64.

A row stands for the map x → link · x + value, and two of those compose into one. Entries do not mix, so a program
takes a few entries of one sequence through every level of the tree.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import kernel, launch


@triton.jit
def _level(
    links: tl.tensor,  # [1, ENTRIES] the addresses in row 0
    values: tl.tensor,
    is_entry: tl.tensor,
    stride: tl.tensor,
    length: tl.tensor,
    width: tl.tensor,
    IS_UP: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Every second subtree of that size absorbs the one before it. On the way down that is a whole prefix."""
    for start in range((2 if IS_UP else 3) * stride - 1, length, 2 * stride * ROWS):
        rows = start + 2 * stride * tl.arange(0, ROWS)[:, None]
        is_joined = is_entry & (rows < length)
        later = rows * width
        earlier = later - stride * width
        link = tl.load(links + later, mask=is_joined, other=0.0)
        carried = link * tl.load(values + earlier, mask=is_joined, other=0.0)
        tl.store(values + later, carried + tl.load(values + later, mask=is_joined, other=0.0), mask=is_joined)
        if IS_UP:
            tl.store(links + later, link * tl.load(links + earlier, mask=is_joined, other=0.0), mask=is_joined)
    tl.debug_barrier()


@kernel
def linear_sweep(
    links: tl.tensor,  # [B, length, width], which is overwritten
    values: tl.tensor,  # the terms, and then the result
    length: tl.int64,
    width: tl.int64,
    blocks: tl.int64,  # of entries, in each sequence
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    entries = program % blocks * ENTRIES + tl.arange(0, ENTRIES)[None, :]
    own = program // blocks * length * width + entries
    is_entry = entries < width
    stride = tl.full([], 1, tl.int64)
    while 2 * stride <= length:
        _level(links + own, values + own, is_entry, stride, length, width, True, ROWS)
        stride *= 2
    while stride > 1:
        stride //= 2
        _level(links + own, values + own, is_entry, stride, length, width, False, ROWS)


def linear_scan(links: Tensor, terms: Tensor) -> Tensor:
    """Both are `[B, L, D]`."""
    num_sequences, length, width = terms.shape
    values = terms.clone(memory_format=torch.contiguous_format)
    rows = 8 if length < 512 else 64
    entries = 16 if length < 512 else 8
    blocks = triton.cdiv(width, entries)
    launch(
        linear_sweep,
        num_sequences * blocks,
        warps=rows * entries // 32,
        links=links.clone(memory_format=torch.contiguous_format),
        values=values,
        length=length,
        width=width,
        blocks=blocks,
        ROWS=rows,
        ENTRIES=entries,
    )
    return values
