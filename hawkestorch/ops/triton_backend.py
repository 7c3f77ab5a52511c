"""The GPU backend: plans a batch's chunks on the host and calls the kernels in `kernels_cuda`.

Batch summaries and kernel masses are N × K sums, which torch's own kernels do. A decay per pair and a low-rank
excitation run on the torch backend's scan, on the same device.
"""

import numpy as np
from torch import Tensor

import kernels_cuda

from ..data.timeline import Timeline
from . import torch_backend
from .cpu.jit import jit
from .device import rows_on, upload
from .scan import Kernel, Score, State
from .torch_backend import kernel_mass, summarise

__all__ = ["default_batch_size", "kernel_mass", "score", "summarise"]

_STATE_ENTRIES = 1 << 25


def _has_kernels(kernel: Kernel) -> bool:
    return kernel.factor is None and not kernel.per_pair


def default_batch_size(kernel: Kernel) -> int:
    if not _has_kernels(kernel):
        return torch_backend.default_batch_size(kernel)
    chunks = max(64, _STATE_ENTRIES // kernel.amplitude[0].numel())
    return min(1 << 22, chunks * kernels_cuda.chunk_size(kernel.num_sources))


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


def score(batch: Timeline, state: State, base: Tensor, kernel: Kernel, per_event: bool, gradient: bool) -> Score:
    if not _has_kernels(kernel):
        return torch_backend.score(batch, state, base, kernel, per_event, gradient)
    device, size = base.device, kernels_cuda.chunk_size(kernel.num_sources)
    rows, plans = rows_on(batch, device), batch.cache.setdefault((device, "chunks"), {})
    if size not in plans:
        plans[size] = upload(np.ascontiguousarray(cut_chunks(batch.times, batch.offsets, size)), device)
    targets = rows.nodes.clamp(max=len(kernel.amplitude) - 1)
    counts = rows.counts * (rows.nodes == targets)
    value, inverse, *gradients = kernels_cuda.log_rates(
        kernels_cuda.Batch(
            rows.times, rows.nodes, rows.sequences, rows.weights.contiguous(), counts, plans[size], size
        ),
        base if per_event else base[targets],
        kernel.amplitude,
        kernel.decay,
        state.project(None),
        gradient,
    )
    return Score(value, inverse, *gradients)
