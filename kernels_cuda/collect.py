"""Sums by node of a weight times an exponential. One kernel gives every such sum, and takes each exponential once."""

import triton
import triton.language as tl

from .common import add_to, chunk_bounds, fade, groups, load_rows, product

# What is summed, and its parts.
SUMMARY = tl.constexpr(0)  # as of the chunk's last row: the state, and that times the lag
CARRIED = tl.constexpr(1)  # as of the slot that the chunk starts from: the gradient of what that carries in
LAST = tl.constexpr(2)  # as of the batch's last row: the state, that times the lag, and the weights of that instant
MASS = tl.constexpr(3)  # the share of each row's kernel inside its window, and its slope in the decay
PLAIN = tl.constexpr(4)  # the weights alone


@triton.jit
def _spent(exponent: tl.tensor, left: tl.tensor) -> tl.tensor:
    """1 − `left`, which is exp(−exponent), without losing the digits of a small one."""
    is_small = exponent < (0.03 if exponent.dtype == tl.float64 else 0.3)
    x = tl.where(is_small, exponent, 0.0)
    series = x * (40320 - x * (20160 - x * (6720 - x * (1680 - x * (336 - x * (56 - x * (8 - x))))))) / 40320
    return tl.where(is_small, series, 1 - left)


@triton.jit(do_not_specialize=["num_chunks", "workers", "Q", "W", "run", "period"])
def collect(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    starts: tl.tensor,
    ends: tl.tensor,
    decay: tl.tensor,  # as for `sweep`
    keys: tl.tensor,  # if KEYED, [nodes, W]: it multiplies each term, and all rows count as node 0
    out: tl.tensor,  # [workers, PARTS, W, Q] float64
    num_chunks: tl.tensor,
    workers: tl.tensor,
    Q: tl.tensor,
    W: tl.tensor,
    run: tl.tensor,
    period: tl.tensor,
    MODE: tl.constexpr,
    KEYED: tl.constexpr,
    PARTS: tl.constexpr,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each worker and block of columns; a worker takes every `workers`-th chunk."""
    dtype = decay.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(W, BLOCK)
    worker, first_column = program // blocks, program % blocks * BLOCK
    columns, size = first_column + tl.arange(0, BLOCK), W.to(tl.int64) * Q
    own = out + worker * PARTS * size
    stop = tl.minimum(first_column + BLOCK, W) * Q
    for first in range(first_column * Q, stop, 256):
        entries = first + tl.arange(0, 256)
        for part in tl.static_range(PARTS):
            tl.store(own + part * size + entries, tl.zeros([256], tl.float64), mask=entries < stop)
    tl.debug_barrier()

    for chunk in range(worker, num_chunks.to(tl.int64), workers.to(tl.int64)):
        low, high, slot = chunk_bounds(chunks, chunk, num_chunks)
        origin = slot if MODE == CARRIED else chunk + 2 if MODE == SUMMARY else num_chunks.to(tl.int64) + 1
        then, its_sequence = tl.load(slot_times + origin), tl.load(slot_sequences + origin)
        for first in range(low, high, TILE):
            rows = first + tl.arange(0, TILE)
            time, node, sequence = load_rows(times, nodes, sequences, rows, high)
            weight = tl.load(weights + rows, mask=rows < high, other=0.0)
            counts = weight != 0
            if MODE != MASS and MODE != PLAIN:
                counts &= sequence == its_sequence
            real = counts[:, None] & (columns < W)[None, :]
            value = tl.where(real, weight.to(dtype)[:, None], 0.0)
            if KEYED:
                value *= tl.load(keys + node.to(tl.int64)[:, None] * W + columns[None, :], mask=real, other=0.0)
                node = tl.zeros_like(node)
            entries = columns[None, :] * Q + node[:, None]
            speed = tl.load(decay + entries // run % period, mask=real, other=0.0)
            wide_lag = tl.where(counts, tl.abs(then - time), 0.0)[:, None]
            lag = wide_lag.to(dtype)
            if MODE == MASS:
                entry = tl.maximum(time, tl.load(starts + sequence, mask=counts, other=0.0))
                age = tl.where(counts, entry - time, 0.0).to(dtype)[:, None]
                span = tl.where(counts, tl.load(ends + sequence, mask=counts, other=0.0) - entry, 0.0).to(dtype)[
                    :, None
                ]
                left = fade(span, speed, real)
                spent = _spent(span * speed, left)
                value *= fade(age, speed, real)
                terms = value * spent, value * (span * left - age * spent), value
            elif MODE == PLAIN:
                terms = value, value, value
            else:
                faded = value * fade(lag, speed, real & (wide_lag > 0) if MODE == LAST else real)
                terms = faded, faded * lag, tl.where(wide_lag == 0, value, 0.0)
            same, is_first = groups(node, TILE)
            for part in tl.static_range(PARTS):
                add_to(own + part * size + entries, product(same, terms[part]), is_first[:, None])
