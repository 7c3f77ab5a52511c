"""The recursion inside a chunk, for shared decays. One warp walks the rows in order, with the state in registers.

Over a gap Δ, with d = exp(−decay Δ):  S ← d S,  U ← d (U + Δ S).  Then, for a row of target p and weight w:

    the first walk    excited[k] = Σ_q amplitude[p, q, k] · S[q, k], and the same with U for the decay's gradient
    the second walk   d_amplitude[p] += S · count / rate
    both              S[the row's source] += w

The exponentials are taken beforehand, a tile of rows at a time, and so are the divisions and logarithms between the
two walks. A state that is too large for a warp is walked a block at a time.
"""

import triton
import triton.language as tl
from torch import Tensor

from .common import add_to, chunk_bounds, faded, step_fade
from .copies import Copies
from .inputs import FACTORED, WIDE, Batch, Links
from .launch import kernel, launch


@triton.jit
def _write_steps(
    times: tl.tensor,
    sequences: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    slot_time: tl.tensor,
    slot_sequence: tl.tensor,
    speed: tl.tensor,  # [1, DECAYS]
    is_decay: tl.tensor,
    gaps: tl.tensor,  # out: [chunk size] from the row before. It is 0 only for a tie.
    fades: tl.tensor,  # out: the addresses of the first row of [chunk size, DECAYS]
) -> None:
    TILE: tl.constexpr = 32 if speed.shape[1] <= 4 else 4
    for first in range(low, high, TILE):
        rows = first + tl.arange(0, TILE)[:, None]
        is_row = rows < high
        follows = is_row & (rows > low)
        time_before = tl.where(follows, tl.load(times + rows - 1, mask=follows, other=0.0), slot_time)
        sequence_before = tl.where(follows, tl.load(sequences + rows - 1, mask=follows, other=0), slot_sequence)
        goes_on = tl.load(sequences + rows, mask=is_row, other=-1) == sequence_before
        wide_gap = tl.where(goes_on, tl.load(times + rows, mask=is_row, other=0.0) - time_before, 1.0)
        gap = wide_gap.to(speed.dtype)
        gap = tl.where((wide_gap > 0) & (gap == 0), 1e-30, gap)
        tl.store(gaps + rows - low, gap, mask=is_row)
        tl.store(fades + (rows - low) * speed.shape[1], step_fade(gap, speed, goes_on), mask=is_row & is_decay)
    tl.debug_barrier()


@kernel
def walk(
    times: tl.tensor,
    nodes: tl.tensor,
    sequences: tl.tensor,
    weights: tl.tensor,  # in the decay's dtype
    newcomers: tl.tensor,
    chunks: tl.tensor,
    slot_times: tl.tensor,
    slot_sequences: tl.tensor,
    slots: tl.tensor,  # not read if WIDE
    amplitude: tl.tensor,
    decay: tl.tensor,
    keys: tl.tensor,
    steps: tl.tensor,  # scratch: [programs, 1 + DECAYS, chunk_size]
    excited: tl.tensor,  # the first walk's output: [N, PARTS, K]
    inverses: tl.tensor,  # the second walk's input: [N] count / rate, in the decay's dtype
    d_base: tl.tensor,  # the second walk adds to these, which `Copies` describes
    d_amplitude: tl.tensor,
    num_chunks: tl.int64,
    chunk_size: tl.int64,
    slot_size: tl.int64,
    workers: tl.int64,
    P: tl.int64,
    L: tl.int64,
    K: tl.int64,
    LAYOUT: tl.constexpr,
    IS_FIRST: tl.constexpr,
    PARTS: tl.constexpr,
    PRIVATE: tl.constexpr,
    LANES: tl.constexpr,
    DECAYS: tl.constexpr,
) -> None:
    """One program for each worker and block of decays."""
    dtype = decay.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    worker = program % workers
    copy = worker if PRIVATE else 0
    k = program // workers * DECAYS + tl.arange(0, DECAYS)[None, :]
    is_decay = k < K
    speed = tl.load(decay + k, mask=is_decay, other=0.0)
    gaps = steps + program * (1 + DECAYS) * chunk_size
    fades = gaps + chunk_size + tl.arange(0, DECAYS)[None, :]

    for chunk in range(worker, num_chunks, workers):
        low, high, slot = chunk_bounds(chunks, chunk)
        slot_time = tl.load(slot_times + slot)
        _write_steps(
            times, sequences, low, high, slot_time, tl.load(slot_sequences + slot), speed, is_decay, gaps, fades
        )

        for first_lane in range(0, high - low if LAYOUT == WIDE else L, LANES):
            lanes = first_lane + tl.arange(0, LANES)[:, None]
            total = tl.zeros([LANES, DECAYS], dtype)
            lagged = total
            if LAYOUT == WIDE:  # a source has the lane of its first row, before which the lanes hold nothing
                first_row = low + first_lane
                sources = tl.load(newcomers + low + lanes, mask=low + lanes < high, other=-1)
                is_entry = (sources >= 0) & is_decay
                entries = sources * K + k
            else:
                first_row = low
                sources = lanes.to(tl.int32)
                is_entry = (lanes < L) & is_decay
                entries = lanes * K + k
                total = tl.load(slots + slot * slot_size + entries, mask=is_entry, other=0.0).to(dtype)
                if PARTS == 2:
                    lagged = tl.load(slots + slot * slot_size + L * K + entries, mask=is_entry, other=0.0).to(dtype)

            seen = total  # without the rows of the present instant, which do not excite each other
            for row in range(first_row, high):
                node = tl.load(nodes + row)
                weight = tl.load(weights + row)
                gap = tl.load(gaps + row - low)
                factor = tl.load(fades + (row - low) * DECAYS, mask=is_decay, other=0.0)
                lagged = faded(lagged + gap * total, factor)
                total = faded(total, factor)
                seen = tl.where(gap > 0, total, seen)

                if node < P:
                    is_read = is_entry & (seen != 0) if LAYOUT == WIDE else is_entry
                    if IS_FIRST:
                        strength = tl.load(amplitude + node * L * K + entries, mask=is_read, other=0.0)
                        for part in tl.static_range(PARTS):
                            address = excited + (row * PARTS + part) * K + k
                            earlier = tl.load(address, mask=is_decay & (first_lane > 0), other=0.0)
                            own = tl.sum(strength * (lagged if part else seen), 0)[None, :]
                            tl.store(address, earlier + own, mask=is_decay)
                    else:
                        inverse = tl.load(inverses + row)
                        target = copy * P + node
                        add_to(d_amplitude + target * L * K + entries, inverse * seen, is_read, PRIVATE)
                        thread = first_lane + program // workers + tl.arange(0, 32)
                        add_to(d_base + target + thread, inverse, thread == 0, PRIVATE)

                if LAYOUT == FACTORED:
                    total += weight * tl.load(keys + node * L * K + entries, mask=is_entry & (weight != 0), other=0.0)
                else:
                    total += tl.where(sources == node, weight, 0.0)
            tl.debug_barrier()


def _block_shape(links: Links) -> tuple[int, int]:
    """The lanes and the decays of a block, which gives each thread of a warp between 1 and 8 entries."""
    _, width, num_decays = links.amplitude.shape
    if num_decays == 1:
        return 32, 1
    if num_decays > 12:
        return 8, 32
    return 8 if width <= 8 else 32, 4


def excited_in_chunks(batch: Batch, links: Links, slots: Tensor) -> Tensor:
    """`[N, parts, K]`: what each decay adds to a target's rate, and that times the lag. If wide, without the slots."""
    excited = links.decay.new_empty(len(batch.times), slots.shape[1], len(links.decay))
    _launch(batch, links, slots, excited=excited)
    return excited


def gradient_in_chunks(batch: Batch, links: Links, slots: Tensor, inverses: Tensor) -> tuple[Tensor, Tensor]:
    """Of the base by target, and of the amplitude. If wide, without the slots."""
    _, decays = _block_shape(links)
    copies = Copies.of(batch, links.amplitude, 1, triton.cdiv(len(links.decay), decays))
    _launch(batch, links, slots, inverses=inverses.to(links.decay.dtype), copies=copies)
    d_base, d_amplitude = copies.summed()
    return d_base, d_amplitude[0]


def _launch(
    batch: Batch,
    links: Links,
    slots: Tensor,
    excited: Tensor | None = None,
    inverses: Tensor | None = None,
    copies: Copies | None = None,
) -> None:
    num_targets, width, num_decays = links.amplitude.shape
    lanes, decays = _block_shape(links)
    workers = batch.num_chunks if copies is None else copies.workers
    programs = workers * triton.cdiv(num_decays, decays)
    launch(
        walk,
        programs,
        **batch._replace(weights=batch.weights.to(links.decay.dtype))._asdict(),
        **links._asdict(),
        slots=slots,
        steps=links.decay.new_empty(programs, 1 + decays, batch.chunk_size),
        excited=excited,
        inverses=inverses,
        d_base=copies and copies.d_base,
        d_amplitude=copies and copies.d_amplitude,
        num_chunks=batch.num_chunks,
        slot_size=slots.stride(0),
        workers=workers,
        P=num_targets,
        L=width,
        K=num_decays,
        LAYOUT=links.layout,
        IS_FIRST=excited is not None,
        PARTS=1 if excited is None else excited.shape[1],
        PRIVATE=copies is not None and copies.is_private,
        LANES=lanes,
        DECAYS=decays,
    )
