"""Blelloch's scan over the chunks' summaries, in one launch.

A slot holds S = Σ_j w_j exp(−decay (t − t_j)) as of the slot's time and, if it has two parts, the same sum with each
term times (t − t_j). Entries do not mix, so a program takes a few of them through every level of the tree.
"""

import triton
import triton.language as tl
from torch import Tensor

from .common import fade
from .inputs import Batch
from .launch import kernel, launch


@triton.jit
def _level(
    own: tl.tensor,  # [1, ENTRIES] the addresses in slot 0
    is_entry: tl.tensor,
    speed: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    first: tl.tensor,
    stride: tl.tensor,
    length: tl.tensor,
    size: tl.tensor,
    PARTS: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """Slots first, first + 2 · stride, … each absorb the slot `stride` before them.

    The factor comes from the two slots' own float64 times, so rounding does not build up along a product of factors.
    """
    for start in range(first, length, 2 * stride * SLOTS):
        later = start + 2 * stride * tl.arange(0, SLOTS)[:, None]
        earlier = later - stride
        is_slot = later < length
        gap = tl.load(slot_times + later, mask=is_slot, other=0.0)
        gap -= tl.load(slot_times + earlier, mask=is_slot, other=0.0)
        sequence = tl.load(slot_sequences + later, mask=is_slot, other=-1)
        is_joined = is_entry & (sequence == tl.load(slot_sequences + earlier, mask=is_slot, other=-2))
        left = fade(gap, speed, is_joined)
        source = own + earlier * PARTS * size
        target = own + later * PARTS * size
        aged = left * tl.load(source, mask=is_joined, other=0.0)
        tl.store(target, aged + tl.load(target, mask=is_joined, other=0.0), mask=is_joined)
        if PARTS == 2:
            lagged = left * tl.load(source + size, mask=is_joined, other=0.0) + gap * aged
            tl.store(target + size, lagged + tl.load(target + size, mask=is_joined, other=0.0), mask=is_joined)
    tl.debug_barrier()


@kernel
def sweep(
    slots: tl.tensor,  # [length or more, PARTS, size] float64
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    decay: tl.tensor,  # float64. Entry e has decay[e // run % period].
    length: tl.int64,
    size: tl.int64,
    run: tl.int64,
    period: tl.int64,
    PARTS: tl.constexpr,
    SLOTS: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    """The up-sweep and the down-sweep in their inclusive form, which needs no padding and no swaps."""
    entries = tl.program_id(0).to(tl.int64) * ENTRIES + tl.arange(0, ENTRIES)[None, :]
    own = slots + entries
    is_entry = entries < size
    speed = tl.load(decay + entries // run % period)
    stride = tl.full([], 1, tl.int64)
    while 2 * stride <= length:
        _level(own, is_entry, speed, slot_times, slot_sequences, 2 * stride - 1, stride, length, size, PARTS, SLOTS)
        stride *= 2
    while stride > 1:
        stride //= 2
        _level(own, is_entry, speed, slot_times, slot_sequences, 3 * stride - 1, stride, length, size, PARTS, SLOTS)


def scan_slots(slots: Tensor, batch: Batch, decay: Tensor) -> None:
    """In place. `slots` is `[C + 2, parts, G, Q, K]`, and the last two axes may be stored in either order."""
    length = batch.num_chunks + 1  # no chunk starts from the last slot
    size = slots.shape[2:].numel()
    slots_at_once = 1 if length < 32 else 8 if length < 512 else 128
    entries = max(4, 32 // slots_at_once)
    launch(
        sweep,
        triton.cdiv(size, entries),
        warps=slots_at_once * entries // 32,
        **batch._asdict(),
        slots=slots,
        decay=decay.double(),
        length=length,
        size=size,
        run=slots.stride(4),
        period=decay.numel(),
        PARTS=slots.shape[1],
        SLOTS=slots_at_once,
        ENTRIES=entries,
    )
