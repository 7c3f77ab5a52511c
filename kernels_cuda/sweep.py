"""Blelloch's scan over the chunks' summaries.

A slot holds `[PARTS, columns, Q]`: S = Σ_j w_j exp(−decay (t − t_j)) as of the slot's time and, if PARTS is 2, the same
sum with each term times (t − t_j). Entry e has the decay `decay[e // run % period]`.
"""

import triton
import triton.language as tl

from .common import fade


@triton.jit(do_not_specialize=["first", "stride", "count", "size", "run", "period"])
def sweep(
    slots: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    decay: tl.tensor,
    first: tl.tensor,
    stride: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,  # of one part
    run: tl.tensor,
    period: tl.tensor,
    PARTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One level of the scan: slots first, first + 2·stride, … each absorb the slot `stride` before them.

    No slot is both read and written in a level, so programs never race. The factor comes from the two slots' own
    float64 times, so rounding does not build up along a product of factors.
    """
    width = size.to(tl.int64)
    entry = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    real = entry < count * width
    later, within = first + entry // width * 2 * stride, entry % width
    earlier = later - stride
    gap = tl.load(slot_times + later, mask=real, other=0.0) - tl.load(slot_times + earlier, mask=real, other=0.0)
    sequence = tl.load(slot_sequences + later, mask=real, other=-1)
    joined = sequence == tl.load(slot_sequences + earlier, mask=real, other=-2)
    left = fade(gap, tl.load(decay + within // run % period, mask=real, other=0.0).to(tl.float64), joined)
    source, target = slots + earlier * PARTS * width + within, slots + later * PARTS * width + within
    aged = left * tl.load(source, mask=real, other=0.0)
    tl.store(target, aged + tl.load(target, mask=real, other=0.0), mask=real)
    if PARTS == 2:
        lagged = left * tl.load(source + width, mask=real, other=0.0) + gap * aged
        tl.store(target + width, lagged + tl.load(target + width, mask=real, other=0.0), mask=real)
