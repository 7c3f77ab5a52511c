"""Stage 4: each event's rate, from the state carried into its chunk plus the pairs inside the chunk."""

import triton
import triton.language as tl

from .common import chunk_bounds, fade, load_rows


@triton.jit
def pair_lags(
    time: tl.tensor, sequence: tl.tensor, scored: tl.tensor, source_time: tl.tensor, source_sequence: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """`[target, source]` lags, subtracted in float64, and which pairs excite: ties and other sequences do not."""
    lag = time[:, None] - source_time[None, :]
    excites = (lag > 0) & (sequence[:, None] == source_sequence[None, :]) & scored[:, None]
    return tl.where(excites, lag, 0.0), excites


@triton.jit(do_not_specialize=["num_chunks", "tiles", "P", "Q", "K"])
def rates(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    counts: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    base: tl.tensor,
    amplitude: tl.tensor,  # [K, P, Q]
    decay: tl.tensor,
    carried: tl.tensor,  # [K, C, PARTS, P]
    inverses: tl.tensor,  # out: [N] count / rate
    values: tl.tensor,  # out: [C · tiles] Σ count · log rate
    slopes: tl.tensor,  # out, if PARTS is 2: [K, N] ∂rate/∂decay
    num_chunks: tl.tensor,
    tiles: tl.tensor,
    P: tl.tensor,
    Q: tl.tensor,
    K: tl.tensor,
    PARTS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """One program for each tile of a chunk."""
    dtype = decay.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    chunk = program // tiles
    low, high, slot = chunk_bounds(chunks, chunk, num_chunks)
    tile_low = low + program % tiles * TILE
    rows = tile_low + tl.arange(0, TILE)
    time, node, sequence = load_rows(times, nodes, sequences, rows, high)
    count = tl.load(counts + rows, mask=rows < high, other=0.0)
    scored = count != 0
    inherits = scored & (sequence == tl.load(slot_sequences + slot))
    age = tl.where(inherits, time - tl.load(slot_times + slot), 0.0).to(dtype)
    num_rows = tl.load(chunks + num_chunks + num_chunks - 1)
    sources_high = tl.where(tile_low < high, tl.minimum(tile_low + TILE, high), low)

    rate = tl.load(base + rows, mask=scored, other=1.0)
    for k in range(K):
        speed = tl.load(decay + k)
        entry = carried + (chunk + k * num_chunks.to(tl.int64)) * PARTS * P + node
        left = fade(age, speed, inherits)
        excited = left * tl.load(entry, mask=inherits, other=0.0)
        lagged = tl.zeros([TILE], dtype)
        if PARTS == 2:
            lagged = left * tl.load(entry + P, mask=inherits, other=0.0) + age * excited
        strengths = amplitude + (k * P.to(tl.int64) + node) * Q
        for first in range(low, sources_high, TILE):
            sources = first + tl.arange(0, TILE)
            source_time, source, source_sequence = load_rows(times, nodes, sequences, sources, high)
            wide_lag, excites = pair_lags(time, sequence, scored, source_time, source_sequence)
            lag = wide_lag.to(dtype)
            weight = tl.load(weights + sources, mask=sources < high, other=0.0).to(dtype)
            strength = tl.load(strengths[:, None] + source[None, :], mask=excites, other=0.0)
            term = strength * weight[None, :] * fade(lag, speed, excites)
            excited += tl.sum(term, 1)
            if PARTS == 2:
                lagged += tl.sum(term * lag, 1)
        rate += excited
        if PARTS == 2:
            tl.store(slopes + k * num_rows + rows, -lagged, mask=rows < high)
    tl.store(inverses + rows, count / rate.to(tl.float64), mask=rows < high)
    tl.store(values + program, tl.sum(count * tl.log(rate.to(tl.float64)), 0))
