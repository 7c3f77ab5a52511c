"""Stages 1 and 2: summarise each chunk, then scan the summaries.

A slot holds `[PARTS, K, Q]`: S[k, q] = Σ_j w_j exp(−decay_k (t − t_j)) as of the slot's time and, if PARTS is 2, the
same sum with each term times (t − t_j).
"""

import triton
import triton.language as tl

from .common import chunk_bounds, fade, load_rows


@triton.jit(do_not_specialize=["num_chunks", "Q", "K"])
def summarise(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    chunks: tl.tensor,
    decay: tl.tensor,
    slots: tl.tensor,
    num_chunks: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    PARTS: tl.constexpr,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each chunk, decay and block of sources. Writes slot chunk + 2."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(Q, BLOCK)
    chunk, k, sources = program // blocks // K, program // blocks % K, program % blocks * BLOCK + tl.arange(0, BLOCK)
    low, high, _ = chunk_bounds(chunks, chunk, num_chunks)
    now, last_sequence, rate = tl.load(times + high - 1), tl.load(sequences + high - 1), tl.load(decay + k)
    total, lagged = tl.zeros([BLOCK], rate.dtype), tl.zeros([BLOCK], rate.dtype)
    for first in range(low, high, TILE):
        rows = first + tl.arange(0, TILE)
        time, node, sequence = load_rows(times, nodes, sequences, rows, high)
        keep = sequence == last_sequence
        age = tl.where(keep, now - time, 0.0).to(rate.dtype)
        left = fade(age, rate, keep) * tl.load(weights + rows, mask=keep, other=0.0).to(rate.dtype)
        spread = tl.where(node[:, None] == sources[None, :], left[:, None], 0.0)
        total += tl.sum(spread, 0)
        if PARTS == 2:
            lagged += tl.sum(spread * age[:, None], 0)
    out = slots + ((chunk + 2) * PARTS * K + k) * Q + sources
    tl.store(out, total, mask=sources < Q)
    if PARTS == 2:
        tl.store(out + K.to(tl.int64) * Q, lagged, mask=sources < Q)


@triton.jit(do_not_specialize=["first", "stride", "count", "Q", "K"])
def sweep(
    slots: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    decay: tl.tensor,
    first: tl.tensor,
    stride: tl.tensor,
    count: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    PARTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One level of the scan: slots first, first + 2·stride, … each absorb the slot `stride` before them.

    No slot is both read and written in a level, so programs never race. The factor comes from the two slots' own
    float64 times, so rounding does not build up along a product of factors.
    """
    width = K.to(tl.int64) * Q
    entry = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    real = entry < count * width
    later, within = first + entry // width * 2 * stride, entry % width
    earlier = later - stride
    gap = tl.load(slot_times + later, mask=real, other=0.0) - tl.load(slot_times + earlier, mask=real, other=0.0)
    sequence = tl.load(slot_sequences + later, mask=real, other=-1)
    joined = sequence == tl.load(slot_sequences + earlier, mask=real, other=-2)
    left = fade(gap, tl.load(decay + within // Q, mask=real, other=0.0).to(tl.float64), joined)
    source, target = slots + earlier * PARTS * width + within, slots + later * PARTS * width + within
    aged = left * tl.load(source, mask=real, other=0.0)
    tl.store(target, aged + tl.load(target, mask=real, other=0.0), mask=real)
    if PARTS == 2:
        lagged = left * tl.load(source + width, mask=real, other=0.0) + gap * aged
        tl.store(target + width, lagged + tl.load(target + width, mask=real, other=0.0), mask=real)
