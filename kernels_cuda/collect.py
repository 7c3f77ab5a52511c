"""Sums by node of a weight times an exponential. One kernel gives every such sum, and takes each exponential once."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .common import add_to, chunk_bounds, fade, groups, product, spent
from .copies import affordable_copies
from .inputs import Batch, Sums
from .launch import kernel, launch

# What is summed, and its parts.
SUMMARY = tl.constexpr(0)  # as of the chunk's last row: the state, and that times the lag
CARRIED = tl.constexpr(1)  # as of the slot that the chunk starts from: the gradient of what that carries in
LAST = tl.constexpr(2)  # as of the batch's last row: the state, that times the lag, and the weights of that instant
MASS = tl.constexpr(3)  # the share of each row's kernel inside its window, and its slope in the decay


@triton.jit
def _mass_terms(
    time: tl.tensor, start: tl.tensor, end: tl.tensor, speed: tl.tensor, weight: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    entry = tl.maximum(time, start)
    age = (entry - time).to(speed.dtype)[:, None]
    span = (end - entry).to(speed.dtype)[:, None]
    left = fade(span, speed, weight != 0)
    inside = spent(span * speed, left)
    mass = weight * inside
    slope = weight * (span * left - age * inside)
    if tl.max(age) > 0:  # only history fades before the window opens
        at_entry = fade(age, speed, weight != 0)
        mass *= at_entry
        slope *= at_entry
    return mass, slope


@kernel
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
    decay: tl.tensor,  # [K], or [G, Q, K] if PER_PAIR
    keys: tl.tensor,  # if KEYED, [nodes, G, K]: it multiplies each term, and all rows count as node 0
    out: tl.tensor,  # added to: [workers, PARTS, G, Q, K] float64, whose last two axes have these strides
    node_stride: tl.int64,
    decay_stride: tl.int64,
    num_chunks: tl.int64,
    workers: tl.int64,
    G: tl.int64,
    Q: tl.int64,
    K: tl.int64,
    MODE: tl.constexpr,
    PARTS: tl.constexpr,
    PER_PAIR: tl.constexpr,
    KEYED: tl.constexpr,
    TILE: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """One program for each worker and block of the G · K columns."""
    dtype = decay.dtype.element_ty
    worker = tl.program_id(0) % workers
    columns = (tl.program_id(0) // workers * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    group_start = columns // K * Q * K
    k = columns % K
    own = out + worker * PARTS * G * Q * K + group_start + k * decay_stride
    for chunk in range(worker, num_chunks, workers):
        low, high, slot = chunk_bounds(chunks, chunk)
        origin = slot if MODE == CARRIED else chunk + 2 if MODE == SUMMARY else num_chunks + 1
        for first in range(low, high, TILE):
            rows = first + tl.arange(0, TILE)
            time = tl.load(times + rows, mask=rows < high, other=0.0)
            node = tl.load(nodes + rows, mask=rows < high, other=0)
            sequence = tl.load(sequences + rows, mask=rows < high, other=0)
            weight = tl.load(weights + rows, mask=rows < high, other=0.0).to(dtype)
            if MODE != MASS:
                weight = tl.where(sequence == tl.load(slot_sequences + origin), weight, 0.0)
            is_real = (weight != 0)[:, None] & (columns < G * K)
            weight = weight[:, None]
            if KEYED:
                weight *= tl.load(keys + node[:, None] * G * K + columns, mask=is_real, other=0.0)
                node = tl.zeros_like(node)
            if PER_PAIR:
                speed = tl.load(decay + group_start + node[:, None] * K + k, mask=is_real, other=0.0)
            else:
                speed = tl.load(decay + k)

            if MODE == MASS:
                terms = _mass_terms(time, tl.load(starts + sequence), tl.load(ends + sequence), speed, weight)
            else:
                wide_lag = tl.abs(tl.load(slot_times + origin) - time)[:, None]
                lag = wide_lag.to(dtype)
                left = weight * fade(lag, speed, is_real & (wide_lag > 0) if MODE == LAST else is_real)
                terms = left, left * lag, tl.where(is_real & (wide_lag == 0), weight, 0.0)

            same, is_first = groups(node, TILE)
            for part in tl.static_range(PARTS):
                summed = product(same, terms[part])
                adds = (is_first & (node < Q))[:, None] & (columns < G * K) & (summed != 0)
                add_to(own + part * G * Q * K + node[:, None] * node_stride, summed, adds, PRIVATE=True)
            tl.debug_barrier()


def collect_into(out: Tensor, batch: Batch, decay: Tensor, keys: Tensor | None, mode: tl.constexpr) -> None:
    """`out` is `[workers, parts, G, Q, K]` and holds zeros. With `keys`, its Q is the factors."""
    if keys is not None:
        out = out.transpose(2, 3)
    workers, parts, num_groups, width, num_decays = out.shape
    columns = 4 if num_groups * num_decays <= 4 else 16
    launch(
        collect,
        workers * triton.cdiv(num_groups * num_decays, columns),
        warps=1 if columns == 4 else 2,
        **batch._asdict(),
        decay=decay,
        keys=keys,
        out=out,
        node_stride=out.stride(3),
        decay_stride=out.stride(4),
        num_chunks=batch.num_chunks,
        workers=workers,
        G=num_groups,
        Q=width,
        K=num_decays,
        MODE=mode,
        PARTS=parts,
        PER_PAIR=decay.ndim == 3,
        KEYED=keys is not None,
        TILE=16,
        COLUMNS=columns,
    )


def _total(batch: Batch, decay: Tensor, keys: Tensor | None, mode: tl.constexpr, parts: int, width: int) -> Tensor:
    """`[parts, G, Q, K]`, over all chunks."""
    shape = torch.Size([parts, len(decay) if decay.ndim == 3 else 1, width, decay.shape[-1]])
    out = batch.times.new_zeros(affordable_copies(batch, shape.numel(), entries_a_row=2), *shape)
    collect_into(out, batch, decay, keys, mode)
    return out.sum(0)


def last_state(batch: Batch, decay: Tensor, width: int, keys: Tensor | None = None) -> Sums:
    """What the batch alone leaves at its last row."""
    return Sums(*_total(batch, decay, keys, LAST, 3, width))


def kernel_mass(batch: Batch, decay: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """The share of the rows' kernels inside the windows, and its slope: both `[G, Q, K]`."""
    mass, slope = _total(batch, decay, None, MASS, 2, num_sources)
    return mass, slope
