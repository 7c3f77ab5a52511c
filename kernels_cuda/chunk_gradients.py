"""Stage 5: the amplitude's gradient, through the carried state and through the pairs inside each chunk."""

import triton
import triton.language as tl

from .chunk_rates import pair_lags
from .common import chunk_bounds, fade, load_rows


@triton.jit(do_not_specialize=["num_chunks", "P", "K"])
def carried_gradient(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    inverses: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    decay: tl.tensor,
    d_carried: tl.tensor,  # out: [K + 1, C, P]; the last plane, which does not decay, is the base's gradient
    num_chunks: tl.tensor,
    P: tl.tensor,
    K: tl.tensor,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each plane, chunk and block of targets."""
    dtype = decay.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(P, BLOCK)
    k, chunk = program // blocks // num_chunks, program // blocks % num_chunks
    targets = program % blocks * BLOCK + tl.arange(0, BLOCK)
    low, high, slot = chunk_bounds(chunks, chunk, num_chunks)
    speed = tl.load(decay + k, mask=k < K, other=0.0)
    then, slot_sequence = tl.load(slot_times + slot), tl.load(slot_sequences + slot)
    total = tl.zeros([BLOCK], dtype)
    for first in range(low, high, TILE):
        rows = first + tl.arange(0, TILE)
        time, node, sequence = load_rows(times, nodes, sequences, rows, high)
        inherits = sequence == slot_sequence
        left = fade(tl.where(inherits, time - then, 0.0).to(dtype), speed, inherits | (k == K))
        share = left * tl.load(inverses + rows, mask=rows < high, other=0.0).to(dtype)
        total += tl.sum(tl.where(node[:, None] == targets[None, :], share[:, None], 0.0), 0)
    tl.store(d_carried + program // blocks * P + targets, total, mask=targets < P)


@triton.jit
def _groups(node: tl.tensor, TILE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Which rows of a tile share a node, and which row is the first of its node."""
    same = node[:, None] == node[None, :]
    index = tl.arange(0, TILE)
    return same, tl.min(tl.where(same, index[None, :], TILE), 1) == index


@triton.jit(do_not_specialize=["num_chunks", "workers", "copies", "P", "Q", "K"])
def pair_gradient(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    inverses: tl.tensor,
    chunks: tl.tensor,
    decay: tl.tensor,
    d_amplitude: tl.tensor,  # added to: [copies, K, P, Q] float64
    num_chunks: tl.tensor,
    workers: tl.tensor,
    copies: tl.tensor,
    P: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """One program for each worker and decay; a worker takes every `workers`-th chunk.

    Pairs with the same target and source are summed inside the tile first, so a tile adds to an address at most once,
    however few the nodes. With a copy for every worker, the order of the additions is therefore fixed.
    """
    dtype = decay.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    worker, k = program // K, program % K
    speed = tl.load(decay + k)
    out = d_amplitude + (worker % copies * K + k) * P * Q
    for chunk in range(worker, num_chunks.to(tl.int64), workers.to(tl.int64)):
        low, high, _ = chunk_bounds(chunks, chunk, num_chunks)
        for tile_low in range(low, high, TILE):
            rows = tile_low + tl.arange(0, TILE)
            time, node, sequence = load_rows(times, nodes, sequences, rows, high)
            inverse = tl.load(inverses + rows, mask=rows < high, other=0.0).to(dtype)
            same_target, first_target = _groups(node, TILE)
            for first in range(low, tile_low + TILE, TILE):
                sources = first + tl.arange(0, TILE)
                source_time, source, source_sequence = load_rows(times, nodes, sequences, sources, high)
                lag, excites = pair_lags(time, sequence, inverse != 0, source_time, source_sequence)
                weight = tl.load(weights + sources, mask=sources < high, other=0.0).to(dtype)
                term = inverse[:, None] * weight[None, :] * fade(lag.to(dtype), speed, excites)
                same_source, first_source = _groups(source, TILE)
                term = tl.dot(same_target.to(dtype), term, input_precision="ieee", out_dtype=dtype)
                term = tl.dot(term, same_source.to(dtype), input_precision="ieee", out_dtype=dtype)
                adds = (first_target & (node < P))[:, None] & first_source[None, :] & (term != 0)
                address = out + node.to(tl.int64)[:, None] * Q + source[None, :]
                tl.atomic_add(address, term.to(tl.float64), mask=adds, sem="relaxed")
                tl.debug_barrier()  # the next tile may reach the same address from another thread
