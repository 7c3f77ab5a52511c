"""The GPU backend: plans a batch's chunks on the host, once, and calls the kernels in `kernels_cuda`."""

import numpy as np
import torch
from torch import Tensor

import kernels_cuda

from ..data.timeline import Timeline
from .cpu.jit import jit
from .device import held_on, rows_on, upload
from .scan import Kernel, Score, State

_STATE_ENTRIES = 1 << 25
_SUM_CHUNK = 256  # rows, for sums that need no scan


def _chunk_size(kernel: Kernel) -> int:
    width = kernel.num_sources if kernel.factor is None else 1
    return kernels_cuda.chunk_size(width, len(kernel.amplitude) * kernel.per_pair)


def default_batch_size(kernel: Kernel) -> int:
    targets, width, decays = kernel.amplitude.shape
    entries = (
        decays * (width if kernel.factor is not None else kernel.num_sources) * (targets if kernel.per_pair else 1)
    )
    return min(1 << 22, (1 << 26) // decays, max(4, _STATE_ENTRIES // entries) * _chunk_size(kernel))


@jit
def cut_chunks(times: np.ndarray, offsets: np.ndarray, size: int) -> np.ndarray:
    """`[3, C]`: each chunk's first row, the row after its last, and the slot of the scan it starts from.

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
    chunks = np.empty((3, 3 * (len(times) // size) + 4), np.int64)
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
        chunks[0, count], chunks[1, count], chunks[2, count] = low, high, slot
        count, low = count + 1, high
    return chunks[:, :count]


def _on_device(batch: Timeline, device: torch.device, size: int, is_mirrored: bool = False) -> kernels_cuda.Batch:
    """A mirrored batch runs backwards in time."""
    rows = rows_on(batch, device)

    def planned() -> tuple[Tensor, ...]:
        columns = rows[:3]
        times, offsets = batch.times, batch.offsets
        if is_mirrored:
            columns = -rows.times.flip(0), rows.nodes.flip(0), rows.sequences.flip(0)
            times, offsets = -times[::-1], len(times) - offsets[::-1]
        chunks = upload(np.ascontiguousarray(cut_chunks(times, offsets, size)), device)
        last_rows = torch.cat([chunks.new_zeros(2), chunks[1] - 1])
        return *columns, chunks, columns[0][last_rows], columns[2][last_rows]

    times, nodes, sequences, chunks, *clock = held_on(batch, device, (size, is_mirrored), planned)
    weights = rows.weights.flip(0) if is_mirrored else rows.weights
    slot_times, slot_sequences = clock
    windows = rows.starts, rows.ends
    return kernels_cuda.Batch(
        times, nodes, sequences, weights, rows.counts, chunks, slot_times, slot_sequences, *windows, size
    )


def _sources_last(values: Tensor) -> Tensor:
    """The kernels have `[P, K, Q]` where the rest of the library has `[P, Q, K]`."""
    return (values.transpose(1, 2) if values.ndim == 3 else values).contiguous()


def _by_source(sums: Tensor, num_decays: int) -> Tensor:
    """From `[parts, G · K, Q]` to `[parts, G, Q, K]`."""
    return sums.view(len(sums), -1, num_decays, sums.shape[2]).transpose(2, 3)


def summarise(batch: Timeline, decay: Tensor, num_sources: int) -> State:
    sums = kernels_cuda.last_state(_on_device(batch, decay.device, _SUM_CHUNK), _sources_last(decay), num_sources)
    total, lagged, _ = _by_source(sums, decay.shape[-1])
    return State(float(batch.times[-1]), batch.last, total, lagged, sums[2, 0])


def kernel_mass(batch: Timeline, decay: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    sums = kernels_cuda.kernel_mass(_on_device(batch, decay.device, _SUM_CHUNK), _sources_last(decay), num_sources)
    mass, slope = _by_source(sums, decay.shape[-1])
    return mass, slope


def score(batch: Timeline, state: State, base: Tensor, kernel: Kernel, per_event: bool, gradient: bool) -> Score:
    size = _chunk_size(kernel)
    keys = None if kernel.factor is None else kernel.factor[:, None].repeat(1, len(kernel.decay), 1)
    links = kernels_cuda.Links(
        _sources_last(kernel.amplitude), _sources_last(kernel.decay), keys, *kernel.sparsity or ()
    )
    held = state.project(kernel.factor)
    if kernel.per_pair:
        held = state.total.transpose(1, 2).flatten(0, 1), state.lagged.transpose(1, 2).flatten(0, 1), state.pending
    rows = _on_device(batch, base.device, size)
    value, inverse, *gradients = kernels_cuda.log_rates(rows, base, per_event, links, held, gradient)
    if not gradient:
        return Score(value, inverse)
    d_base, d_amplitude, d_decay = (each.transpose(1, 2) if each.ndim == 3 else each for each in gradients)
    if keys is None:
        return Score(value, inverse, d_base, d_amplitude, d_decay)
    d_keys, (later, _, at_once) = kernels_cuda.key_gradient(_on_device(batch, base.device, size, True), inverse, links)
    d_factor = d_keys.sum(1) + state.pull_back(later + at_once, later.sum(0))
    return Score(value, inverse, d_base, d_amplitude, d_decay, d_factor)
