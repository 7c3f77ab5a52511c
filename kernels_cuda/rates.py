"""Between the two walks: each row's rate and count / rate, and the decays' gradient."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .common import chunk_bounds, fade
from .inputs import Batch, Links
from .launch import kernel, launch


class Rates(NamedTuple):
    rates: Tensor  # [N] float64; 1 where a row is not scored
    inverses: Tensor  # [N] float64: count / rate
    d_decay: Tensor | None


@triton.jit
def _by_decay(
    own: tl.tensor,  # [TILE, 1] the rows' addresses in `excited`
    entering: tl.tensor,  # [TILE, 1] and in `carried`, if there is any
    plane: tl.tensor,
    decay: tl.tensor,
    k: tl.tensor,  # [1, DECAYS]
    age: tl.tensor,
    is_scored: tl.tensor,
    inherits: tl.tensor,
    P: tl.tensor,
    K: tl.tensor,
    IS_LAGGED: tl.constexpr,
) -> tl.tensor:
    """What each decay adds to the rate, or that times the lag."""
    found = tl.load(own + IS_LAGGED * K + k, mask=is_scored & (k < K), other=0.0)
    if entering is not None:
        inherits &= k < K
        carried = tl.load(entering + k * plane, mask=inherits, other=0.0)
        if IS_LAGGED:
            carried = age * carried + tl.load(entering + k * plane + P, mask=inherits, other=0.0)
        found += carried * fade(age, tl.load(decay + k, mask=k < K, other=0.0), inherits)
    return found


@kernel
def add_up_rates(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    counts: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    base: tl.tensor,  # [N] if `is_per_event`, and else [P]
    decay: tl.tensor,
    excited: tl.tensor,  # [N, PARTS, K] from the first walk
    carried: tl.tensor,  # for a wide amplitude, [K, C + 2, PARTS, P]: what each slot adds to each target
    rates: tl.tensor,  # out
    inverses: tl.tensor,  # out
    d_decay: tl.tensor,  # out if there are two parts: [programs, K] float64
    is_per_event: tl.int64,
    num_chunks: tl.int64,
    P: tl.int64,
    K: tl.int64,
    PARTS: tl.constexpr,
    TILE: tl.constexpr,
    DECAYS: tl.constexpr,
) -> None:
    """One program for each tile of a chunk."""
    program = tl.program_id(0).to(tl.int64)
    low, high, slot = chunk_bounds(chunks, program % num_chunks)
    rows = low + program // num_chunks * TILE + tl.arange(0, TILE)[:, None]
    is_row = rows < high
    node = tl.load(nodes + rows, mask=is_row, other=0)
    count = tl.load(counts + rows, mask=is_row & (node < P), other=0.0)
    is_scored = count != 0
    inherits = tl.load(sequences + rows, mask=is_scored, other=-1) == tl.load(slot_sequences + slot)
    age = tl.load(times + rows, mask=inherits, other=0.0) - tl.load(slot_times + slot)
    age = tl.where(inherits, age, 0.0).to(decay.dtype.element_ty)
    own = excited + rows * PARTS * K
    entering = None if carried is None else carried + slot * PARTS * P + node
    plane = (num_chunks + 2) * PARTS * P

    rate = tl.load(base + tl.where(is_per_event != 0, rows, node), mask=is_scored, other=1.0)
    for first in range(0, K, DECAYS):
        k = first + tl.arange(0, DECAYS)[None, :]
        rate += tl.sum(_by_decay(own, entering, plane, decay, k, age, is_scored, inherits, P, K, 0), 1)[:, None]
    inverse = count / rate.to(tl.float64)
    tl.store(rates + rows, rate.to(tl.float64), mask=is_row)
    tl.store(inverses + rows, inverse, mask=is_row)

    if PARTS == 2:
        for first in range(0, K, DECAYS):
            k = first + tl.arange(0, DECAYS)[None, :]
            lagged = _by_decay(own, entering, plane, decay, k, age, is_scored, inherits, P, K, 1)
            slope = -tl.sum(lagged * inverse.to(lagged.dtype), 0)[None, :]
            tl.store(d_decay + program * K + k, slope.to(tl.float64), mask=k < K)


def rates_from(
    batch: Batch, base: Tensor, per_event: bool, links: Links, excited: Tensor, carried: Tensor | None
) -> Rates:
    tile = 32
    _, parts, num_decays = excited.shape
    programs = batch.num_chunks * triton.cdiv(batch.chunk_size, tile)
    rates = torch.empty_like(batch.times)
    inverses = torch.empty_like(batch.times)
    d_decay = rates.new_empty(programs, num_decays) if parts == 2 else None
    launch(
        add_up_rates,
        programs,
        **batch._asdict(),
        base=base,
        decay=links.decay,
        excited=excited,
        carried=carried,
        rates=rates,
        inverses=inverses,
        d_decay=d_decay,
        is_per_event=int(per_event),
        num_chunks=batch.num_chunks,
        P=len(links.amplitude),
        K=num_decays,
        PARTS=parts,
        TILE=tile,
        DECAYS=4,
    )
    return Rates(rates, inverses, None if d_decay is None else d_decay.sum(0))
