"""The recursion inside a chunk, where a row reads only a small part of the state: its listed sources, or its own pairs.

The state stays in the chunk's slot, and each source's entries are as of that source's latest row. A row fades what it
reads, and it changes only its own source's entries, once time has moved on. One walk gives the rates and the gradients:

    rate = base + Σ amplitude[p] · S        d_amplitude[p] += S · count / rate        and the same with U

Chunks share a slot only if they lie within one instant, and such chunks change nothing.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .common import add_to, chunk_bounds, faded, step_fade
from .copies import Copies
from .inputs import PER_PAIR, Batch, Links
from .launch import kernel, launch
from .rates import Rates


class _State(NamedTuple):
    """A chunk's state and its decays, as addresses, with their sizes."""

    total: tl.tensor  # [G, Q, K], which the lagged sums follow
    times: tl.tensor  # [Q] as of which each source's entries are
    sequences: tl.tensor  # [Q]
    decay: tl.tensor
    G: tl.tensor
    Q: tl.tensor
    K: tl.tensor


@triton.jit
def _block(block: tl.tensor, K: tl.tensor, LANES: tl.constexpr, DECAYS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The lanes `[LANES, 1]` and the decays `[1, DECAYS]` of one block of an array `[any, K]`."""
    block = tl.cast(block, tl.int32)  # which divides faster
    across = tl.cdiv(K, DECAYS).to(tl.int32)
    lanes = (block // across).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    return lanes, (block % across).to(tl.int64) * DECAYS + tl.arange(0, DECAYS)[None, :]


@triton.jit
def _read(
    state: _State,
    group: tl.tensor,
    source: tl.tensor,
    k: tl.tensor,
    is_entry: tl.tensor,
    time: tl.tensor,
    sequence: tl.tensor,
    LAYOUT: tl.constexpr,
    PARTS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """S and U of those entries, as of `time`."""
    dtype = state.decay.dtype.element_ty
    entries = (group * state.Q + source) * state.K + k
    is_alive = is_entry & (tl.load(state.sequences + source) == sequence)
    age = (time - tl.load(state.times + source)).to(dtype)
    speed = tl.load(state.decay + (entries if LAYOUT == PER_PAIR else k + 0 * entries), mask=is_alive, other=0.0)
    factor = step_fade(age, speed, is_alive)
    total = tl.load(state.total + entries, mask=is_alive, other=0.0).to(dtype)
    lagged = age * total
    if PARTS == 2:
        lagged += tl.load(state.total + state.G * state.Q * state.K + entries, mask=is_alive, other=0.0).to(dtype)
    return faded(total, factor), faded(lagged, factor)


@triton.jit
def _add_row(
    state: _State,
    source: tl.tensor,
    weight: tl.tensor,
    time: tl.tensor,
    sequence: tl.tensor,
    LAYOUT: tl.constexpr,
    PARTS: tl.constexpr,
    LANES: tl.constexpr,
    DECAYS: tl.constexpr,
) -> None:
    """Bring a source's entries up to `time`, and add a row's weight to them."""
    tl.debug_barrier()
    for block in range(0, tl.cdiv(state.G, LANES) * tl.cdiv(state.K, DECAYS)):
        group, k = _block(block, state.K, LANES, DECAYS)
        is_entry = (group < state.G) & (k < state.K)
        total, lagged = _read(state, group, source, k, is_entry, time, sequence, LAYOUT, PARTS)
        address = state.total + (group * state.Q + source) * state.K + k
        tl.store(address, (total + weight).to(tl.float64), mask=is_entry)
        if PARTS == 2:
            tl.store(address + state.G * state.Q * state.K, lagged.to(tl.float64), mask=is_entry)
    tl.debug_barrier()
    tl.store(state.times + source, time)
    tl.store(state.sequences + source, sequence)
    tl.debug_barrier()


@triton.jit
def _read_links(
    state: _State,
    sources: tl.tensor,
    target: tl.tensor,
    lanes: tl.tensor,
    k: tl.tensor,
    time: tl.tensor,
    sequence: tl.tensor,
    L: tl.tensor,
    LAYOUT: tl.constexpr,
    PARTS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """S and U for one block of a target's links."""
    source = tl.minimum(lanes, L - 1)
    group = target
    if LAYOUT != PER_PAIR:
        source = tl.load(sources + target * L + source)
        group = 0
    return _read(state, group, source, k, (lanes < L) & (k < state.K), time, sequence, LAYOUT, PARTS)


@kernel
def lazy_walk(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,
    counts: tl.tensor,
    chunks: tl.tensor,
    slots: tl.tensor,  # changed
    source_times: tl.tensor,  # changed: [C + 2, Q], at first each slot's own
    source_sequences: tl.tensor,
    base: tl.tensor,  # [N] if `is_per_event`, and else [P]
    amplitude: tl.tensor,
    decay: tl.tensor,
    sources: tl.tensor,
    rates: tl.tensor,  # out, where a row is scored
    d_base: tl.tensor,  # added to if there are two parts; `Copies` describes them
    d_amplitude: tl.tensor,
    is_per_event: tl.int64,
    num_chunks: tl.int64,
    workers: tl.int64,
    G: tl.int64,
    P: tl.int64,
    Q: tl.int64,
    L: tl.int64,
    K: tl.int64,
    LAYOUT: tl.constexpr,
    PARTS: tl.constexpr,
    PRIVATE: tl.constexpr,
    LANES: tl.constexpr,
    DECAYS: tl.constexpr,
) -> None:
    """One program for each worker."""
    dtype = decay.dtype.element_ty
    worker = tl.program_id(0).to(tl.int64)
    copy = worker if PRIVATE else 0
    blocks = tl.cdiv(L, LANES) * tl.cdiv(K, DECAYS)
    for chunk in range(worker, num_chunks, workers):
        low, high, slot = chunk_bounds(chunks, chunk)
        state = _State(
            slots + slot * PARTS * G * Q * K, source_times + slot * Q, source_sequences + slot * Q, decay, G, Q, K
        )
        first_pending = low  # the rows from here on are of one instant, and are not yet in the state
        for row in range(low, high):
            time = tl.load(times + row)
            sequence = tl.load(sequences + row)
            pending_time = tl.load(times + first_pending)
            if sequence != tl.load(sequences + first_pending):
                first_pending = row
            elif time > pending_time:
                for pending in range(first_pending, row):
                    source = tl.load(nodes + pending)
                    weight = tl.load(weights + pending).to(dtype)
                    _add_row(state, source, weight, pending_time, sequence, LAYOUT, PARTS, LANES, DECAYS)
                first_pending = row

            target = tl.load(nodes + row).to(tl.int64)
            count = tl.load(counts + row)
            if (target < P) & (count != 0):
                seen = tl.zeros([LANES, DECAYS], dtype)
                lagged = seen
                terms = seen
                for block in range(0, blocks):
                    lanes, k = _block(block, K, LANES, DECAYS)
                    seen, lagged = _read_links(state, sources, target, lanes, k, time, sequence, L, LAYOUT, PARTS)
                    terms += seen * tl.load(amplitude + (target * L + lanes) * K + k, mask=seen != 0, other=0.0)
                rate = tl.load(base + tl.where(is_per_event != 0, row, target)) + tl.sum(tl.sum(terms, 0), 0)
                tl.store(rates + row, rate.to(tl.float64))

                if PARTS == 2:
                    inverse = count.to(dtype) / rate
                    for done in range(0, blocks):
                        lanes, k = _block(blocks - 1 - done, K, LANES, DECAYS)
                        if done > 0:  # the last block is still at hand
                            seen, lagged = _read_links(state, sources, target, lanes, k, time, sequence, L, LAYOUT, 2)
                        address = d_amplitude + ((copy * 2 * P + target) * L + lanes) * K + k
                        add_to(address, inverse * seen, seen != 0, PRIVATE)
                        add_to(address + P * L * K, inverse * lagged, seen != 0, PRIVATE)
                        place = lanes * K + k
                        add_to(d_base + copy * P + target + place, inverse, place == 0, PRIVATE)


def walk_lazily(
    batch: Batch, base: Tensor, per_event: bool, links: Links, slots: Tensor
) -> tuple[Rates, Tensor | None, Tensor | None]:
    """The rates and, if the slots have two parts, the gradients of the base and the amplitude. It uses the slots up."""
    num_targets, width, num_decays = links.amplitude.shape
    _, parts, num_groups, num_sources, _ = slots.shape
    copies = Copies.of(batch, links.amplitude, parts) if parts == 2 else None
    workers = batch.num_chunks if copies is None else copies.workers
    decays = 1 if num_decays == 1 else 4
    lanes = min(max(triton.next_power_of_2(width), 32 // decays), 256)
    rates = torch.ones_like(batch.times)
    launch(
        lazy_walk,
        workers,
        warps=max(1, lanes * decays // 128),
        **batch._asdict(),
        **links._asdict(),
        slots=slots,
        source_times=batch.slot_times[:, None].repeat(1, num_sources),
        source_sequences=batch.slot_sequences[:, None].repeat(1, num_sources),
        base=base,
        rates=rates,
        d_base=copies and copies.d_base,
        d_amplitude=copies and copies.d_amplitude,
        is_per_event=int(per_event),
        num_chunks=batch.num_chunks,
        workers=workers,
        G=num_groups,
        P=num_targets,
        Q=num_sources,
        L=width,
        K=num_decays,
        LAYOUT=links.layout,
        PARTS=parts,
        PRIVATE=copies is not None and copies.is_private,
        LANES=lanes,
        DECAYS=decays,
    )
    inverses = batch.counts * (batch.nodes < num_targets) / rates
    if copies is None:
        return Rates(rates, inverses, None), None, None
    d_base, (d_amplitude, lagged) = copies.summed()
    d_decay = -(lagged * links.amplitude).sum_to_size(links.decay.shape)
    return Rates(rates, inverses, d_decay), d_base, d_amplitude
