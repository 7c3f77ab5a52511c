"""The CPU backend: cuts a batch into a piece for each thread and lays parameters out for the kernels in `cpu/`.

It computes in float64 whatever the parameters' dtype.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline, frozen
from ..support.threads import num_threads, side_by_side
from .cpu.scan import decay_per_pair, dense, low_rank, many_decays, nonzero_vectors, sparse, summaries
from .cpu.scan_arrays import ScanGradients, ScanRows, ScanSums
from .cpu.simd import FLUSH_EXPONENT, HEADROOM, LANES, aligned, padded
from .scan import ScanKernel, Score, Sparsity, State

_NOTHING = frozen([], np.float64)
_THREAD_WORK = 1 << 20  # multiply-adds that repay waking a thread
_GRADIENT_BYTES = 1 << 31  # every thread has its own gradient; this bounds their sum
_TILE_BYTES = 3 << 19  # a tile of targets, with its gradient, should stay in the nearer caches
_LISTED_SOURCES = 256  # from which a pass without gradients looks for zeros
_LISTED_FROM = 0.4  # the share of the state's vectors that are zero

_Runner = Callable[[Timeline, State, np.ndarray, np.ndarray], tuple[float, list[np.ndarray]]]


def default_batch_size(kernel: ScanKernel) -> int:
    """The low-rank pass holds a number for each row and decay."""
    return 1 << 23 if kernel.factor is None else (1 << 22) // max(kernel.decay.shape[-1], 4)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().numpy()


def _rows(batch: Timeline) -> ScanRows:
    weights = _NOTHING if batch.weights is None else batch.weights
    counts = _NOTHING if batch.counts is None else batch.counts
    return ScanRows(batch.times, batch.nodes, weights, counts, batch.offsets, batch.starts)


def _pieces(batch: Timeline, work_per_row: int, most: int = 1 << 30) -> list[Timeline]:
    count = min(num_threads(), most, len(batch) * (work_per_row + 64) // _THREAD_WORK)
    if count <= 1:
        return [batch]
    key = ("pieces", count)
    if key not in batch.cache:
        size = -(-len(batch) // count)
        batch.cache[key] = [batch.slice(low, min(low + size, len(batch))) for low in range(0, len(batch), size)]
    return batch.cache[key]


def _decay_table(decay: Tensor, num_sources: int) -> np.ndarray:
    values = _array(decay)
    return values.copy() if decay.ndim == 3 else np.tile(values, (1, num_sources, 1))


def _is_mixture(decay: Tensor) -> bool:
    return decay.ndim == 1 and len(decay) >= many_decays.FROM_DECAYS


def _padded_decays(decay: Tensor) -> np.ndarray:
    return np.pad(_array(decay), (0, padded(len(decay)) - len(decay)), "edge")


def summarise(batch: Timeline, decay: Tensor, num_sources: int) -> State:
    if _is_mixture(decay):
        total, lagged = aligned(2, num_sources, padded(len(decay)))
        pending = np.zeros(num_sources)
        many_decays.summarise_mixture(_rows(batch), _padded_decays(decay), ScanSums(total, lagged, pending))
        total = total[None, :, : len(decay)]
        lagged = lagged[None, :, : len(decay)]
    else:
        table = _decay_table(decay, num_sources)
        total = np.zeros(table.shape)
        lagged = np.zeros(table.shape)
        pending = np.zeros(num_sources)
        summaries.summarise(_rows(batch), table, ScanSums(total, lagged, pending), aligned(summaries.SCRATCH))
    time = float(batch.times[-1])
    return State(time, batch.last, torch.from_numpy(total), torch.from_numpy(lagged), torch.from_numpy(pending))


def kernel_mass(batch: Timeline, decay: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    table = _decay_table(decay, num_sources)

    def run(piece: Timeline) -> np.ndarray:
        out = np.zeros((2, *table.shape))
        totals = piece.totals(num_sources)
        summaries.kernel_mass(_rows(piece), piece.ends, table, totals, out[0], out[1], aligned(summaries.SCRATCH))
        return out

    # In one long sequence only the last few events cost anything.
    busy = len(batch.starts) > 1 or table.min() * (batch.ends[0] - batch.times[len(batch) // 2]) < summaries.SPENT
    mass, slope = np.sum(side_by_side(run, _pieces(batch, table.size // num_sources) if busy else [batch]), 0)
    return torch.from_numpy(mass), torch.from_numpy(slope)


def score(batch: Timeline, state: State, base: Tensor, kernel: ScanKernel, per_event: bool, gradient: bool) -> Score:
    kernel = kernel if gradient else _without_zeros(kernel, batch)
    run = _layout(kernel)(kernel, gradient)
    size = kernel.amplitude.numel()
    pieces = _pieces(batch, size // len(kernel.amplitude), most=max(2, _GRADIENT_BYTES // (8 * size)))

    states = [state]
    earlier = side_by_side(lambda piece: summarise(piece, kernel.decay, kernel.num_sources), pieces[:-1])
    for summary, piece in zip(earlier, pieces[1:], strict=True):
        states.append(states[-1].then(summary, kernel.decay).entering(piece, kernel.decay))

    bases = np.array(_array(base))
    inverse = np.zeros(len(batch) if per_event else 0)

    def run_piece(index: int) -> tuple[float, list[np.ndarray]]:
        rows = slice(index * len(pieces[0]), (index + 1) * len(pieces[0]))
        return run(pieces[index], states[index], bases[rows] if per_event else bases, inverse[rows])

    (value, sums), *others = side_by_side(run_piece, range(len(pieces)))
    for other_value, other_sums in others:
        value += other_value
        for total, other in zip(sums, other_sums, strict=True):
            total += other
    gradients = map(torch.from_numpy, sums) if gradient else ()
    return Score(torch.tensor(value, dtype=torch.float64), torch.from_numpy(inverse), *gradients)


def _without_zeros(kernel: ScanKernel, batch: Timeline) -> ScanKernel:
    """With each target's sources listed, if few of very many excite it. The links left out then get no gradient."""
    size = kernel.num_sources
    is_dense = _layout(kernel) is _dense and len(kernel.decay) <= LANES
    if size < _LISTED_SOURCES or len(batch) < 16 * size or not is_dense:
        return kernel
    if len(batch.starts) > 1 and not kernel.decay.all():  # the listed pass fades a sequence out
        return kernel
    is_link = kernel.amplitude.detach().any(2)
    longest = max(int(is_link.sum(1).max()), 1)
    if longest > size // 32:
        return kernel
    sources = is_link.byte().topk(longest).indices
    amplitude = kernel.amplitude.detach().take_along_dim(sources[:, :, None], 1)
    return ScanKernel(amplitude, kernel.decay, sparsity=Sparsity(sources.int(), size))


def _layout(kernel: ScanKernel) -> Callable[[ScanKernel, bool], _Runner]:
    if kernel.per_pair:
        return _pairs
    if kernel.factor is not None:
        return _low_rank
    if kernel.sparsity is not None:
        return _sparse
    return _mixture if _is_mixture(kernel.decay) else _dense


def _widened(values: np.ndarray) -> np.ndarray:
    """A copy with its last axis padded to whole vectors."""
    out = aligned(*values.shape[:-1], padded(values.shape[-1]))
    out[..., : values.shape[-1]] = values
    return out


def _plan(piece: Timeline, amplitude: np.ndarray, decays: tuple[float, ...]) -> tuple[int, bool]:
    """The number of tiles of targets, and whether enough of the state is zero to repay listing the rest.

    Tiles save cache misses, but each sweeps all the rows again, and repeats every rescaling of the state. So a tile is
    never very narrow, and a sparse stream, which rescales at most rows, is not tiled at all.
    """
    if amplitude.shape[2] <= dense.SHORT:
        return 1, False
    gaps = piece.gaps(2048)

    def passed(frequency: float) -> float:
        """How often, for each row, the time 1 / frequency goes by or a sequence begins. Probes use a decay of 0."""
        return np.minimum(gaps * frequency, 1).sum() / min(len(piece), 2048) + len(piece.starts) / len(piece)

    tiles = round(len(amplitude) / max(48, _TILE_BYTES // (2 * amplitude[0].nbytes)))
    tiles = min(tiles, int(0.35 / np.mean([passed(decay / HEADROOM) for decay in decays])))
    dead = np.mean([np.exp(-LANES / amplitude.shape[2] / passed(decay / FLUSH_EXPONENT)) for decay in decays])
    return max(tiles, 1), bool(dead > _LISTED_FROM)


def _dense(kernel: ScanKernel, gradient: bool) -> _Runner:
    amplitude = _widened(_array(kernel.amplitude).transpose(0, 2, 1))
    decays = tuple(_array(kernel.decay).tolist())
    num_targets, num_decays, width = amplitude.shape

    def run(piece: Timeline, state: State, base: np.ndarray, inverse: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sums = ScanGradients(
            aligned(num_targets), aligned(num_targets * gradient, num_decays, width), np.zeros(num_decays)
        )
        general = len(inverse) > 0 or piece.weights is not None or piece.counts is not None
        tiles, listed = _plan(piece, amplitude, decays)
        known = dense.variant(kernel.num_sources, general, listed)
        tile = -(-num_targets // tiles)
        scratch = aligned(dense.scratch_size(num_decays))
        integers = np.zeros(width + 1 + nonzero_vectors.size(num_decays, width), np.int64)
        value = 0.0
        total, lagged, pending = (part.numpy() for part in state.project(None))
        for first in range(0, num_targets, tile):
            held = ScanSums(_widened(total), _widened(-lagged), _widened(pending))  # the kernel counts time forwards
            targets = first, min(first + tile, num_targets)
            value += dense.scan_dense(
                _rows(piece), base, amplitude, decays, held, targets, gradient, sums, inverse, scratch, integers, known
            )
        return value, [sums.base, sums.amplitude[:, :, : kernel.num_sources].transpose(0, 2, 1), sums.decay]

    return run


def _mixture(kernel: ScanKernel, gradient: bool) -> _Runner:
    size = len(kernel.decay)
    amplitude = _widened(_array(kernel.amplitude))
    decays = _padded_decays(kernel.decay)
    parameters = many_decays.MixtureParameters(amplitude, decays, decays.reshape(-1, LANES).max(1))

    def run(piece: Timeline, state: State, base: np.ndarray, inverse: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sums = ScanGradients(aligned(len(amplitude)), aligned(*amplitude.shape), aligned(len(decays)))
        held = ScanSums(
            _widened(_array(state.total[0])), _widened(_array(state.lagged[0])), _widened(_array(state.pending))
        )
        value = many_decays.scan_mixture(_rows(piece), base, parameters, held, gradient, sums, inverse)
        return value, [sums.base, sums.amplitude[:, :, :size], sums.decay[:size]]

    return run


def _pairs(kernel: ScanKernel, gradient: bool) -> _Runner:
    shape = kernel.amplitude.shape
    num_targets, num_sources, num_decays = shape

    def by_target(values: Tensor) -> np.ndarray:
        return _widened(_array(values).reshape(num_targets, -1))

    def by_source(values: Tensor) -> np.ndarray:
        return _widened(_array(values).transpose(1, 0, 2).reshape(num_sources, -1))

    parameters = decay_per_pair.PairParameters(
        by_target(kernel.amplitude), by_target(kernel.decay), by_source(kernel.decay)
    )

    def run(piece: Timeline, state: State, base: np.ndarray, inverse: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sums = ScanGradients(
            aligned(num_targets), aligned(*parameters.amplitude.shape), aligned(*parameters.amplitude.shape)
        )
        held = ScanSums(by_source(state.total), by_source(state.lagged), state.pending.numpy().copy())
        scratch = aligned(3, parameters.amplitude.shape[1])
        value = decay_per_pair.scan_pairs(
            _rows(piece), base, parameters, num_decays, held, gradient, sums, inverse, scratch
        )
        used = num_sources * num_decays
        return value, [sums.base, sums.amplitude[:, :used].reshape(shape), sums.decay[:, :used].reshape(shape)]

    return run


def _sparse(kernel: ScanKernel, gradient: bool) -> _Runner:
    assert kernel.sparsity is not None
    size = len(kernel.decay)
    amplitude = _widened(_array(kernel.amplitude))
    parameters = sparse.SparseParameters(amplitude, _padded_decays(kernel.decay), kernel.sparsity.sources.numpy())

    def run(piece: Timeline, state: State, base: np.ndarray, inverse: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sums = ScanGradients(aligned(len(amplitude)), aligned(*amplitude.shape), aligned(LANES))
        held = aligned(kernel.num_sources, 3, LANES)
        held[:, 0, :size] = _array(state.total[0])
        held[:, 1, :size] = _array(state.lagged[0])
        pending = _array(state.pending).copy()
        scratch = aligned(*amplitude.shape[1:])
        value = sparse.scan_sparse(_rows(piece), base, parameters, held, pending, sums, inverse, scratch)
        return value, [sums.base, sums.amplitude[:, :, :size], sums.decay[:size]]

    return run


def _low_rank(kernel: ScanKernel, gradient: bool) -> _Runner:
    assert kernel.factor is not None
    parameters = low_rank.LowRankParameters(
        amplitude=np.ascontiguousarray(_array(kernel.amplitude.transpose(1, 2))),
        decay=np.ascontiguousarray(_array(kernel.decay)),
        factor=np.ascontiguousarray(_array(kernel.factor)),
    )

    def run(piece: Timeline, state: State, base: np.ndarray, inverse: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sums = ScanGradients(
            np.zeros(len(kernel.amplitude)), np.zeros(parameters.amplitude.shape), np.zeros(parameters.decay.shape)
        )
        d_factor = np.zeros(parameters.factor.shape)
        held = ScanSums._make(np.array(part.numpy(), order="C") for part in state.project(kernel.factor))
        per_event = len(inverse) > 0
        inverse = inverse if per_event else np.zeros(len(piece))
        value = low_rank.scan_low_rank(
            _rows(piece), base, per_event, parameters, held, gradient, sums, d_factor, inverse
        )
        carried = state.pull_back(torch.from_numpy(held.total), torch.from_numpy(held.pending)).numpy()
        return value, [sums.base, sums.amplitude.transpose(0, 2, 1), sums.decay, d_factor + carried]

    return run
