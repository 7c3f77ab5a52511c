"""Each event's rate, from the state carried into its chunk plus the pairs inside the chunk."""

import triton
import triton.language as tl

from .common import DENSE, FACTORED, PER_PAIR, SPARSE, chunk_bounds, fade, load_rows, pair_lags, product


@triton.jit
def carried_entries(
    state: tl.tensor,  # the slot's first entry
    decay: tl.tensor,
    shared: tl.tensor,  # decay k, unless each pair has its own
    sources: tl.tensor,
    k: tl.tensor,
    row: tl.tensor,  # [TILE] of the amplitude, as [P · K, L]
    node: tl.tensor,
    entries: tl.tensor,  # [BLOCK] along L
    age: tl.tensor,
    real: tl.tensor,
    Q: tl.tensor,
    L: tl.tensor,
    LAYOUT: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The addresses of what a tile's rows read of the state, and how far each entry has faded since."""
    if LAYOUT == PER_PAIR:
        places = row[:, None] * L + entries[None, :]
        left = fade(age[:, None], tl.load(decay + places, mask=real, other=0.0), real)
    else:
        if LAYOUT == SPARSE:
            places = k * Q + tl.load(sources + node.to(tl.int64)[:, None] * L + entries[None, :], mask=real, other=0)
        else:
            places = k * L + entries[None, :] + tl.zeros_like(row)[:, None]
        left = tl.where(real, fade(age, shared, age >= 0)[:, None], 0.0)
    return state + places, left


@triton.jit
def pair_places(
    places: tl.tensor, node: tl.tensor, source: tl.tensor, excites: tl.tensor, Q: tl.tensor, LAYOUT: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Each pair's place along the amplitude's last axis, and whether it has one and excites."""
    if LAYOUT == SPARSE:
        place = tl.load(places + node.to(tl.int64)[:, None] * Q + source[None, :], mask=excites, other=-1)
    else:
        place = source[None, :] + tl.zeros_like(node)[:, None]
    return place, excites & (place >= 0)


@triton.jit(do_not_specialize=["num_chunks", "tiles", "P", "Q", "K", "L", "slot_size"])
def rates(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    counts: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    base: tl.tensor,  # [N] if PER_EVENT, and else [P]
    amplitude: tl.tensor,  # [P, K, L]
    decay: tl.tensor,  # [K], or like the amplitude
    table: tl.tensor,  # FACTORED: the keys, [Q, K, L]. SPARSE: each target's sources, [P, L].
    places: tl.tensor,  # SPARSE: [P, Q], the inverse of that
    carried: tl.tensor,  # DENSE: [K, slots, PARTS, P]. Else the slots themselves.
    inverses: tl.tensor,  # out: [N] count / rate
    slopes: tl.tensor,  # scratch, if SLOPES: [K, N] ∂rate/∂decay
    sums: tl.tensor,  # out: [programs, 1 + K]: Σ count · log rate and, if SLOPES, its slopes in the decays
    num_chunks: tl.tensor,
    tiles: tl.tensor,
    P: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    L: tl.tensor,
    slot_size: tl.tensor,
    LAYOUT: tl.constexpr,
    PER_EVENT: tl.constexpr,
    SLOPES: tl.constexpr,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each tile of a chunk."""
    dtype = decay.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    low, high, slot = chunk_bounds(chunks, program // tiles, num_chunks)
    tile_low = low + program % tiles * TILE
    rows = tile_low + tl.arange(0, TILE)
    time, node, sequence = load_rows(times, nodes, sequences, rows, high)
    count = tl.load(counts + rows, mask=(rows < high) & (node < P), other=0.0)
    scored = count != 0
    inherits = scored & (sequence == tl.load(slot_sequences + slot))
    age = tl.where(inherits, time - tl.load(slot_times + slot), 0.0).to(dtype)
    num_rows = tl.load(chunks + num_chunks + num_chunks - 1)
    sources_high = tl.where(tile_low < high, tl.minimum(tile_low + TILE, high), low)

    rate = tl.load(base + (rows if PER_EVENT else node), mask=scored, other=1.0)
    for k in range(K.to(tl.int64)):
        row = node.to(tl.int64) * K + k
        shared = tl.load(decay + k)
        excited, lagged = tl.zeros([TILE], dtype), tl.zeros([TILE], dtype)
        if LAYOUT == DENSE:
            entry = carried + (k * (num_chunks + 2) + slot) * (1 + SLOPES) * P + node
            left = fade(age, shared, inherits)
            excited = left * tl.load(entry, mask=inherits, other=0.0)
            if SLOPES:
                lagged = left * tl.load(entry + P, mask=inherits, other=0.0) + age * excited
        else:
            for first in range(0, L, BLOCK):
                entries = first + tl.arange(0, BLOCK)
                real = inherits[:, None] & (entries < L)[None, :]
                state, lefts = carried_entries(
                    carried + slot * slot_size, decay, shared, table, k, row, node, entries, age, real, Q, L, LAYOUT
                )
                own = tl.load(amplitude + row[:, None] * L + entries[None, :], mask=real, other=0.0)
                excited += tl.sum(own * lefts * tl.load(state, mask=real, other=0.0).to(dtype), 1)
        for first_source in range(low, sources_high, TILE):
            sources = first_source + tl.arange(0, TILE)
            source_time, source, source_sequence = load_rows(times, nodes, sequences, sources, high)
            wide_lag, excites = pair_lags(time, sequence, scored, source_time, source_sequence)
            lag = wide_lag.to(dtype)
            place, excites = pair_places(places, node, source, excites, Q, LAYOUT)
            if LAYOUT == FACTORED:
                strength = tl.zeros([TILE, TILE], dtype)
                for first in range(0, L, BLOCK):
                    entries = first + tl.arange(0, BLOCK)
                    real = scored[:, None] & (entries < L)[None, :]
                    own = tl.load(amplitude + row[:, None] * L + entries[None, :], mask=real, other=0.0)
                    keys = table + (source.to(tl.int64) * K + k)[None, :] * L + entries[:, None]
                    strength += product(own, tl.load(keys, mask=(entries < L)[:, None], other=0.0))
            else:
                strength = tl.load(amplitude + row[:, None] * L + place, mask=excites, other=0.0)
            speed = tl.load(decay + row[:, None] * L + place, mask=excites, other=0.0) if LAYOUT == PER_PAIR else shared
            weight = tl.load(weights + sources, mask=sources < high, other=0.0).to(dtype)
            term = strength * weight[None, :] * fade(lag, speed, excites)
            excited += tl.sum(term, 1)
            if SLOPES:
                lagged += tl.sum(term * lag, 1)
        rate += excited
        if SLOPES:
            tl.store(slopes + k * num_rows + rows, -lagged, mask=rows < high)
    inverse = count / rate.to(tl.float64)
    tl.store(inverses + rows, inverse, mask=rows < high)
    own_sums = sums + program * (1 + K.to(tl.int64) * SLOPES)
    tl.store(own_sums, tl.sum(count * tl.log(rate.to(tl.float64)), 0))
    if SLOPES:
        tl.debug_barrier()
        for k in range(K.to(tl.int64)):
            tl.store(
                own_sums + 1 + k,
                tl.sum(inverse * tl.load(slopes + k * num_rows + rows, mask=rows < high, other=0.0), 0),
            )
