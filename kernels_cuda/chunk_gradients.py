"""The amplitude's gradient, through the carried state and through the pairs inside each chunk.

Both kernels add to `[copies, PARTS, P, K, L]` in float64. The second part has each term times its lag, and minus the
amplitude times that is the decay's gradient. A worker takes every `workers`-th chunk, and with a copy for every worker
the order of the additions is fixed.
"""

import triton
import triton.language as tl

from .chunk_rates import carried_entries, pair_places
from .common import FACTORED, PER_PAIR, add_to, chunk_bounds, fade, groups, load_rows, pair_lags, product


@triton.jit(do_not_specialize=["num_chunks", "workers", "copies", "P", "Q", "K", "L", "slot_size"])
def state_gradient(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    inverses: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    decay: tl.tensor,
    table: tl.tensor,  # as for `rates`
    slots: tl.tensor,
    out: tl.tensor,
    num_chunks: tl.tensor,
    workers: tl.tensor,
    copies: tl.tensor,
    P: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    L: tl.tensor,
    slot_size: tl.tensor,
    LAYOUT: tl.constexpr,
    PARTS: tl.constexpr,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each worker, decay and block of L. With factors, it takes the pairs inside the chunk too."""
    dtype = decay.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(L, BLOCK)
    worker, k = program // blocks // K, program // blocks % K
    shared = tl.load(decay + k)
    entries, size = program % blocks * BLOCK + tl.arange(0, BLOCK), P.to(tl.int64) * K * L
    for chunk in range(worker, num_chunks.to(tl.int64), workers.to(tl.int64)):
        low, high, slot = chunk_bounds(chunks, chunk, num_chunks)
        for tile_low in range(low, high, TILE):
            rows = tile_low + tl.arange(0, TILE)
            time, node, sequence = load_rows(times, nodes, sequences, rows, high)
            inverse = tl.load(inverses + rows, mask=rows < high, other=0.0).to(dtype)
            inherits = (inverse != 0) & (sequence == tl.load(slot_sequences + slot))
            age = tl.where(inherits, time - tl.load(slot_times + slot), 0.0).to(dtype)
            row, real = node.to(tl.int64) * K + k, inherits[:, None] & (entries < L)[None, :]
            state, left = carried_entries(
                slots + slot * slot_size, decay, shared, table, k, row, node, entries, age, real, Q, L, LAYOUT
            )
            seen = left * tl.load(state, mask=real, other=0.0).to(dtype)
            lagged = seen * age[:, None]
            if PARTS == 2:
                lagged += left * tl.load(state + slot_size // 2, mask=real, other=0.0).to(dtype)
            if LAYOUT == FACTORED:
                for first in range(low, tile_low + TILE, TILE):
                    sources = first + tl.arange(0, TILE)
                    source_time, source, source_sequence = load_rows(times, nodes, sequences, sources, high)
                    lag, excites = pair_lags(time, sequence, inverse != 0, source_time, source_sequence)
                    weight = tl.load(weights + sources, mask=sources < high, other=0.0).to(dtype)
                    term = weight[None, :] * fade(lag.to(dtype), shared, excites)
                    places = (source.to(tl.int64) * K + k)[:, None] * L + entries[None, :]
                    keys = tl.load(table + places, mask=(weight != 0)[:, None] & (entries < L)[None, :], other=0.0)
                    seen += product(term, keys)
                    if PARTS == 2:
                        lagged += product(term * lag.to(dtype), keys)
            same, is_first = groups(node, TILE)
            address = out + worker % copies * PARTS * size + row[:, None] * L + entries[None, :]
            adds = (is_first & (node < P))[:, None] & (entries < L)[None, :]
            add_to(address, product(same, seen * inverse[:, None]), adds)
            if PARTS == 2:
                add_to(address + size, product(same, lagged * inverse[:, None]), adds)


@triton.jit(do_not_specialize=["num_chunks", "workers", "copies", "P", "Q", "K", "L"])
def pair_gradient(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    inverses: tl.tensor,
    chunks: tl.tensor,
    decay: tl.tensor,
    places: tl.tensor,  # as for `rates`
    out: tl.tensor,
    num_chunks: tl.tensor,
    workers: tl.tensor,
    copies: tl.tensor,
    P: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    L: tl.tensor,
    LAYOUT: tl.constexpr,
    PARTS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """One program for each worker and decay."""
    dtype = decay.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    worker, k = program // K, program % K
    size, shared = P.to(tl.int64) * K * L, tl.load(decay + k)
    for chunk in range(worker, num_chunks.to(tl.int64), workers.to(tl.int64)):
        low, high, _ = chunk_bounds(chunks, chunk, num_chunks)
        for tile_low in range(low, high, TILE):
            rows = tile_low + tl.arange(0, TILE)
            time, node, sequence = load_rows(times, nodes, sequences, rows, high)
            inverse = tl.load(inverses + rows, mask=rows < high, other=0.0).to(dtype)
            same_target, first_target = groups(node, TILE)
            row = node.to(tl.int64) * K + k
            for first in range(low, tile_low + TILE, TILE):
                sources = first + tl.arange(0, TILE)
                source_time, source, source_sequence = load_rows(times, nodes, sequences, sources, high)
                wide_lag, excites = pair_lags(time, sequence, inverse != 0, source_time, source_sequence)
                lag = wide_lag.to(dtype)
                place, is_link = pair_places(places, node, source, (node < P)[:, None], Q, LAYOUT)
                entry = row[:, None] * L + place
                speed = tl.load(decay + entry, mask=excites, other=0.0) if LAYOUT == PER_PAIR else shared
                weight = tl.load(weights + sources, mask=sources < high, other=0.0).to(dtype)
                term = inverse[:, None] * weight[None, :] * fade(lag, speed, excites)
                same_source, first_source = groups(source, TILE)
                adds = first_target[:, None] & first_source[None, :] & is_link
                for part in tl.static_range(PARTS):
                    summed = product(product(same_target, term * lag if part else term), same_source.to(dtype))
                    add_to(out + (worker % copies * PARTS + part) * size + entry, summed, adds)
