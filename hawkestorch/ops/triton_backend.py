"""The GPU backend: plans a batch's chunks on the host, once, and calls the kernels in `kernels_cuda`."""

import math

import numpy as np
import torch
from torch import Tensor

import kernels_cuda
from kernels_cuda.inputs import WIDE

from ..data.timeline import Timeline
from .cpu.jit import jit
from .device import held_on, rows_on, upload
from .scan import ScanKernel, Score, State

_MOST_ROWS = 1 << 22
_MOST_ENTRIES = 1 << 25  # of a batch's slots, and of its rows times the decays
_SUM_CHUNK = 256  # rows, for sums that need no scan


def _links(kernel: ScanKernel) -> kernels_cuda.Links:
    keys = None if kernel.factor is None else kernel.factor[:, :, None].repeat(1, 1, len(kernel.decay))
    sources = None if kernel.sparsity is None else kernel.sparsity.sources
    amplitude = kernel.amplitude.contiguous()
    return kernels_cuda.Links(amplitude, kernel.decay.contiguous(), kernel.num_sources, keys, sources)


def default_batch_size(kernel: ScanKernel) -> int:
    links = _links(kernel)
    rows = min(_MOST_ROWS, _MOST_ENTRIES // kernel.decay.shape[-1])
    chunks = max(4, _MOST_ENTRIES // math.prod(links.state_shape))
    return min(rows, chunks * kernels_cuda.chunk_size(links, rows))


@jit
def cut_chunks(times: np.ndarray, offsets: np.ndarray, size: int) -> np.ndarray:
    """`[C, 3]`: each chunk's first row, the row after its last, and the slot of the scan it starts from.

    Slot 0 is the carried state, slot 1 adds its pending part, and slot c + 2 includes chunk c. Chunks end between runs
    of ties where they can. A run that is too long gets chunks of its own, which all start from the slot before it; the
    batch's first run is treated so too, as it may have begun in an earlier batch.
    """
    begins_run = np.ones(len(times) + 1, np.bool_)
    for row in range(1, len(times)):
        begins_run[row] = times[row] != times[row - 1]
    for row in offsets:
        begins_run[row] = True
    begins_run[0] = False
    chunks = np.empty((3 * (len(times) // size) + 4, 3), np.int64)
    count = low = slot = 0
    while low < len(times):
        high = limit = min(low + size, len(times))
        if begins_run[low]:
            slot = count + 1
            while high > low and not begins_run[high]:
                high -= 1
            if high == low:
                high = limit
        else:
            high = low + 1
            while high < limit and not begins_run[high]:
                high += 1
        chunks[count, 0] = low
        chunks[count, 1] = high
        chunks[count, 2] = slot
        count += 1
        low = high
    return chunks[:count]


@jit
def newcomers_in(nodes: np.ndarray, chunks: np.ndarray) -> np.ndarray:
    """Each row's node if no earlier row of its chunk has it, and else −1."""
    newcomers = np.full(len(nodes), -1, np.int32)
    latest_chunk = np.full(nodes.max() + 1, -1)
    for chunk in range(len(chunks)):
        for row in range(chunks[chunk, 0], chunks[chunk, 1]):
            if latest_chunk[nodes[row]] != chunk:
                latest_chunk[nodes[row]] = chunk
                newcomers[row] = nodes[row]
    return newcomers


def _on_device(
    batch: Timeline, device: torch.device, size: int, is_wide: bool = False, is_mirrored: bool = False
) -> kernels_cuda.Batch:
    """A mirrored batch runs backwards in time."""
    rows = rows_on(batch, device)

    def in_order(column: Tensor) -> Tensor:
        return column.flip(0) if is_mirrored else column

    def planned() -> kernels_cuda.Batch:
        if is_mirrored:
            cuts = cut_chunks(-batch.times[::-1], len(batch) - batch.offsets[::-1], size)
        else:
            cuts = cut_chunks(batch.times, batch.offsets, size)
        chunks = upload(cuts, device)
        times = -rows.times.flip(0) if is_mirrored else rows.times
        sequences = in_order(rows.sequences)
        last_rows = torch.cat([chunks.new_zeros(2), chunks[:, 1] - 1])
        return kernels_cuda.Batch(
            times=times,
            nodes=in_order(rows.nodes),
            sequences=sequences,
            weights=rows.weights,
            counts=in_order(rows.counts),
            chunks=chunks,
            slot_times=times[last_rows],
            slot_sequences=sequences[last_rows],
            starts=rows.starts,
            ends=rows.ends,
            chunk_size=size,
            newcomers=upload(newcomers_in(batch.nodes, cuts), device) if is_wide else None,
        )

    plan = held_on(batch, device, (size, is_wide, is_mirrored), planned)
    return plan._replace(weights=in_order(rows.weights))  # which marks change from pass to pass


def summarise(batch: Timeline, decay: Tensor, num_sources: int) -> State:
    sums = kernels_cuda.last_state(_on_device(batch, decay.device, _SUM_CHUNK), decay.contiguous(), num_sources)
    return State(float(batch.times[-1]), batch.last, sums.total, sums.lagged, sums.pending[0, :, 0])


def kernel_mass(batch: Timeline, decay: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    return kernels_cuda.kernel_mass(_on_device(batch, decay.device, _SUM_CHUNK), decay.contiguous(), num_sources)


def _entering(state: State, factor: Tensor | None) -> kernels_cuda.Sums:
    if factor is None:
        return kernels_cuda.Sums(state.total, state.lagged, state.pending[:, None])
    total, lagged, pending = state.project(factor)
    return kernels_cuda.Sums(total.T[None], lagged.T[None], pending[:, None])


def score(batch: Timeline, state: State, base: Tensor, kernel: ScanKernel, per_event: bool, gradient: bool) -> Score:
    links = _links(kernel)
    size = kernels_cuda.chunk_size(links, len(batch))
    rows = _on_device(batch, base.device, size, is_wide=links.layout == WIDE)
    entering = _entering(state, kernel.factor)
    found = Score(*kernels_cuda.log_rates(rows, base.contiguous(), per_event, links, entering, gradient))
    if kernel.factor is None or not gradient:
        return found
    assert found.inverse is not None
    mirrored = _on_device(batch, base.device, size, is_mirrored=True)
    d_keys, d_state = kernels_cuda.key_gradient(mirrored, found.inverse, links)
    later = d_state.total[0]
    d_factor = d_keys.sum(2) + state.pull_back((later + d_state.pending[0]).T, later.sum(1))
    return found._replace(d_factor=d_factor)
