"""The chunked scan, stage by stage. N is the batch's rows, C its chunks, P targets, Q sources and K decays.

1. `collect` summarises each chunk, and `sweep` scans the summaries.
2. For a dense amplitude, `matmul` carries each state to all targets. In the other layouts a row reads what it needs.
3. `rates` adds the pairs inside each chunk.
4. The gradient goes back the same way. That of low-rank keys is the amplitude's gradient with time reversed.

Nothing here waits for the device, and nothing has more than a few entries per row and decay, or per chunk and state.
Every grid has one axis, because the others stop at 65,535.
"""

from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor
from triton import cdiv, next_power_of_2

from .chunk_gradients import pair_gradient, state_gradient
from .chunk_rates import rates
from .collect import CARRIED, LAST, MASS, PLAIN, SUMMARY, collect
from .common import DENSE, FACTORED, PER_PAIR, SPARSE
from .matmul import matmul
from .sweep import sweep

TILE = 32  # rows that a program holds at once, as targets or as sources
BLOCK = 16  # entries of a state that it holds for each
WARPS = 8  # of a program that holds a tile of pairs. With fewer, its registers spill.
SWEEP_BLOCK = 256
MATMUL_BLOCK, MATMUL_STEP = 32, 16
_COPY_ENTRIES = 1 << 20  # small gradients are spread over copies, so that atomic adds rarely meet

States = tuple[Tensor, Tensor, Tensor]


class Batch(NamedTuple):
    times: Tensor  # [N] float64, sorted within each sequence
    nodes: Tensor  # [N] int32
    sequences: Tensor  # [N] int32, from 0
    weights: Tensor  # [N] float64
    counts: Tensor  # [N] float64; 0 for rows that are not scored. Nor is a node that is no target.
    chunks: Tensor  # [3, C] int64: first row, end row and starting slot; ties span chunks only if they fill them
    slot_times: Tensor  # [C + 2] of the first row, twice, and then of each chunk's last
    slot_sequences: Tensor
    starts: Tensor  # [S] of the windows
    ends: Tensor
    chunk_size: int  # no chunk is longer

    @property
    def num_chunks(self) -> int:
        return self.chunks.shape[1]


class Links(NamedTuple):
    """A row of source q adds Σ_k strength[p, k, q] · exp(−decay · lag) to the rate of target p.

    The strength is the amplitude itself; or with `sources`, the amplitude where it lists q; or with `keys`, the product
    of the two over their last axes. All are contiguous.
    """

    amplitude: Tensor  # [P, K, L]
    decay: Tensor  # [K], or like the amplitude
    keys: Tensor | None = None  # [Q, K, L]
    sources: Tensor | None = None  # [P, L] int32
    places: Tensor | None = None  # [P, Q] int32: where `sources` lists each, or −1

    @property
    def layout(self) -> tl.constexpr:
        if self.decay.ndim == 3:
            return PER_PAIR
        return FACTORED if self.keys is not None else DENSE if self.sources is None else SPARSE

    @property
    def width(self) -> int:
        """The length of a state's last axis: the sources, or the factors."""
        return self.amplitude.shape[2] if self.places is None else self.places.shape[1]

    @property
    def table(self) -> Tensor:
        return next(each for each in (self.keys, self.sources, self.amplitude) if each is not None)


def chunk_size(num_sources: int, pair_targets: int = 0) -> int:
    """An event costs about chunk / 2 pairs and 3 M² / chunk multiply-adds, so the best chunk grows with M.

    With a decay for each pair of that many targets, it grows so that the scan costs no more than reading the state.
    """
    if pair_targets:
        return min(max(TILE, next_power_of_2(2 * pair_targets)), 1024)
    return TILE * (1 if num_sources <= 64 else 2 if num_sources <= 256 else 4 if num_sources <= 1024 else 8)


def on_device_of(tensor: Tensor) -> torch.cuda.device:
    """Triton launches on the current device."""
    return torch.cuda.device(tensor.device if tensor.is_cuda else -1)


def _copies(batch: Batch, size: int, most: int) -> int:
    """Of a sum with that many entries. Together they have no more than one for each row."""
    return max(1, min(batch.num_chunks, most, min(_COPY_ENTRIES, len(batch.times)) // size))


def _collect(batch: Batch, decay: Tensor, keys: Tensor | None, mode: tl.constexpr, out: Tensor) -> Tensor:
    """Into `[workers, parts, columns, Q]`, whose Q is the factors if there are `keys`."""
    workers, parts, columns, width = out.shape
    run = 1 if decay.ndim == 3 else width
    columns, width = (columns, width) if keys is None else (columns * width, 1)
    block = BLOCK if columns > 4 else 4
    collect[(workers * cdiv(columns, block),)](
        *batch[:4], *batch[5:10], decay, decay if keys is None else keys, out,
        batch.num_chunks, workers, width, columns, run, decay.numel(), mode, keys is not None, parts, TILE, block,
    )  # fmt: skip
    return out


def _total(batch: Batch, decay: Tensor, keys: Tensor | None, mode: tl.constexpr, parts: int, width: int) -> Tensor:
    """`[parts, columns, Q]`, over all chunks."""
    columns = decay.numel() // width if decay.ndim == 3 else len(decay)
    workers = max(_copies(batch, parts * columns * width, 4096), min(batch.num_chunks // 64, 128))
    with on_device_of(decay):
        return _collect(batch, decay, keys, mode, batch.times.new_empty(workers, parts, columns, width)).sum(0)


def last_state(batch: Batch, decay: Tensor, width: int, keys: Tensor | None = None) -> Tensor:
    """`[3, columns, Q]`: the total and lagged sums that the batch leaves, and the weights of its last instant."""
    return _total(batch, decay, keys, LAST, 3, width)


def kernel_mass(batch: Batch, decay: Tensor, num_sources: int) -> Tensor:
    """`[2, columns, Q]`: the share of the rows' kernels inside the windows, and its slope."""
    return _total(batch, decay, None, MASS, 2, num_sources)


def log_rates(batch: Batch, base: Tensor, per_event: bool, links: Links, state: States, gradient: bool) -> list[Tensor]:
    """Σ count · log rate and each row's count / rate; with `gradient`, also the gradients of base, amplitude and decay.

    `base` is `[N]` if `per_event` and else `[P]`; its gradient is summed by target. `state` is the total and lagged
    sums `[columns, Q]` and the pending weights `[Q]`, as of the first row. Results are float64.
    """
    amplitude, decay = links[:2]
    (P, K, L), C, is_dense = amplitude.shape, batch.num_chunks, links.layout == DENSE
    with on_device_of(base):
        slots = carried = _scan_chunks(batch, links, state, 1 + gradient)
        if is_dense:
            carried = _matmul(
                slots.view(-1, K, L).transpose(0, 1), amplitude.permute(1, 2, 0), decay.dtype, decay.dtype
            )
        tiles, has_slopes = cdiv(batch.chunk_size, TILE), gradient and is_dense
        inverses, sums = torch.empty_like(batch.times), batch.times.new_empty(C * tiles, 1 + K * has_slopes)
        slopes = decay.new_empty(K, len(batch.times) if has_slopes else 1)
        rates[(C * tiles,)](
            *batch[:8], base.contiguous(), amplitude, decay, links.table, _places(links), carried, inverses, slopes,
            sums, C, tiles, P, links.width, K, L, slots[0].numel(), links.layout, per_event, has_slopes, TILE, BLOCK,
            num_warps=WARPS,
        )  # fmt: skip
        del carried, slopes
        sums = sums.sum(0)
        if not gradient:
            return [sums[0], inverses]

        pulled = batch._replace(weights=inverses)
        d_base = _total(pulled, decay.flatten()[:1], None, PLAIN, 1, P)[0, 0]
        d_amplitude, *lagged = _amplitude_gradient(batch, inverses, links, slots, 1 if is_dense else 2)
        if not is_dense:
            d_decay = -(lagged[0] * amplitude)
            return [sums[0], inverses, d_base, d_amplitude, d_decay if decay.ndim == 3 else d_decay.sum((0, 2))]
        d_carried = _collect(pulled, decay, None, CARRIED, inverses.new_empty(C, 1, K, P))[:, 0].permute(1, 2, 0)
        splits = _copies(batch, amplitude.numel(), C // (8 * MATMUL_STEP))
        entering = slots[:, 0].transpose(0, 1)
        d_amplitude += _matmul(d_carried, entering, decay.dtype, torch.float64, splits, batch.chunks[2]).transpose(0, 1)
        return [sums[0], inverses, d_base, d_amplitude, sums[1:]]


def key_gradient(mirrored: Batch, inverses: Tensor, links: Links) -> tuple[Tensor, Tensor]:
    """Of the keys through the batch's own rows, and as `last_state` has it, of the state that came in.

    `mirrored` is the batch in reverse, with its times negated. `inverses` are from `log_rates`.
    """
    assert links.keys is not None
    swapped = Links(links.keys, links.decay, links.amplitude)
    pulled = mirrored._replace(weights=inverses.flip(0))
    nothing = inverses.new_zeros(links.amplitude.shape[1:])
    with on_device_of(inverses):
        slots = _scan_chunks(pulled, swapped, (nothing, nothing, nothing[0]), 1)
        d_keys = _amplitude_gradient(pulled, mirrored.weights, swapped, slots, 1)[0]
    return d_keys, last_state(pulled, links.decay, links.width, links.amplitude)


def _places(links: Links) -> Tensor:
    return links.amplitude if links.places is None else links.places


def _scan_chunks(batch: Batch, links: Links, state: States, parts: int) -> Tensor:
    """`[C + 2, parts, columns, Q]`: the slots that chunks start from. The scan runs in float64."""
    decay, size = links.decay, state[0].numel()
    slots = batch.times.new_empty(batch.num_chunks + 2, parts, *state[0].shape)
    slots[0], slots[1, 0], slots[1, 1:] = torch.stack(state[:parts]), state[2], 0
    _collect(batch, decay, links.keys, SUMMARY, slots[2:])
    # Blelloch's two sweeps in their inclusive form, which needs no padding and no swaps. No chunk reads the last slot.
    length = batch.num_chunks + 1
    strides = [1 << level for level in range(length.bit_length())]
    up = [(2 * stride - 1, stride) for stride in strides]
    down = [(3 * stride - 1, stride) for stride in reversed(strides)]
    run = 1 if decay.ndim == 3 else links.width
    for first, stride in up + down:
        if (count := len(range(first, length, 2 * stride))) > 0:
            sweep[(cdiv(count * size, SWEEP_BLOCK),)](
                slots, *batch[6:8], decay, first, stride, count, size, run, decay.numel(), parts, SWEEP_BLOCK
            )
    return slots


def _matmul(
    a: Tensor, b: Tensor, precision: torch.dtype, dtype: torch.dtype, splits: int = 1, picks: Tensor | None = None
) -> Tensor:
    (planes, rows, depth), columns = a.shape, b.shape[2]
    out = a.new_empty(planes, splits, rows, columns, dtype=dtype)
    matmul[(planes * splits * cdiv(rows, MATMUL_BLOCK) * cdiv(columns, MATMUL_BLOCK),)](
        a, b, out, a if picks is None else picks, rows, columns, depth, splits, *a.stride(), *b.stride(),
        tl.float64 if precision == torch.float64 else tl.float32, picks is not None, MATMUL_BLOCK, MATMUL_STEP,
    )  # fmt: skip
    return out.sum(1) if splits > 1 else out[:, 0]


def _amplitude_gradient(batch: Batch, inverses: Tensor, links: Links, slots: Tensor, parts: int) -> Tensor:
    """`[parts, P, K, L]`. For a dense amplitude, only through the pairs inside each chunk."""
    (P, K, L), C = links.amplitude.shape, batch.num_chunks
    workers, copies = C, _copies(batch, parts * P * K * L, 256)
    if torch.are_deterministic_algorithms_enabled():
        workers = copies = max(copies, min(C, slots.numel() // (P * K * L)))  # in no more memory than the slots took
    out = inverses.new_zeros(copies, parts, P, K, L)
    rows, sizes = (*batch[:4], inverses, batch.chunks), (C, workers, copies, P, links.width, K, L)
    if links.layout != DENSE:
        state_gradient[(workers * K * cdiv(L, BLOCK),)](
            *rows, *batch[6:8], links.decay, links.table, slots, out, *sizes, slots[0].numel(), links.layout, parts,
            TILE, BLOCK, num_warps=WARPS,
        )  # fmt: skip
    if links.layout != FACTORED:
        pair_gradient[(workers * K,)](
            *rows, links.decay, _places(links), out, *sizes, links.layout, parts, TILE, num_warps=WARPS
        )
    return out.sum(0) if copies > 1 else out[0]
