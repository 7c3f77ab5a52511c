"""Before `backend="auto"` trusts the Triton kernels on a device, they must match torch there on small inputs."""

import functools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline
from . import torch_backend, torch_walks
from .blelloch import linear_scan
from .device_pairs import Kind, pair_sums
from .scan import Backend, ScanKernel, Sparsity
from .walks import Links, Walks

Comparison = tuple[Sequence[Tensor | None], Sequence[Tensor | None]]  # ours, and what is right

_KNOTS = (0.0, 0.75, 2.0)


class BackendWarning(UserWarning):
    """Given once in a process, so it must not be silenced with the warnings of a trial fit."""


@functools.cache
def scan_agrees(device: torch.device, dtype: torch.dtype) -> bool:
    """In every layout, with ties, history and two sequences."""
    return _all_agree(_scan_comparisons(device, dtype), device, dtype, "backend='torch'")


@functools.cache
def pairs_agree(kind: Kind, device: torch.device, dtype: torch.dtype) -> bool:
    return _all_agree(_pair_comparisons(kind, device, dtype), device, dtype, "the CPU for sums over pairs")


@functools.cache
def walks_agree(device: torch.device) -> bool:
    return _all_agree(_walk_comparisons(device), device, torch.float64, "backend='torch'")


@functools.cache
def gates_agree(device: torch.device) -> bool:
    return _all_agree(_gate_comparisons(device), device, torch.float64, "backend='torch'")


@torch.inference_mode(False)
def _all_agree(comparisons: Iterator[Comparison], device: torch.device, dtype: torch.dtype, fallback: str) -> bool:
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    try:
        for ours, right in comparisons:
            torch.testing.assert_close(ours, right, rtol=tolerance, atol=tolerance, check_dtype=False)
    except Exception as error:  # whatever a compiler or driver raises
        problem = "disagree with torch" if isinstance(error, AssertionError) else "failed to run"
        message = f"The Triton kernels {problem} on {device}; using {fallback}. {error}"
        warnings.warn(message, BackendWarning, stacklevel=2)
        return False
    return True


def _timeline(num_rows: int, num_nodes: int) -> Timeline:
    random = np.random.default_rng(0)
    end = num_rows / 8
    times = np.sort(random.uniform(0, end, (2, num_rows // 2)).round(1)).ravel()
    offsets = np.array([0, num_rows // 2, num_rows])
    return Timeline(times, random.integers(0, num_nodes, num_rows), offsets, np.array([2, 0]), np.array([end, end]))


def _uniform(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.tensor(np.random.default_rng(shape).uniform(0.1, 1, shape), dtype=dtype, device=device)


def _results(backend: Backend, batch: Timeline, base: Tensor, kernel: ScanKernel) -> list[Tensor | None]:
    """Most rows are scored from the state that the first few leave."""
    cut = len(batch) // 4
    state = backend.summarise(batch.slice(0, cut), kernel.decay, kernel.num_sources)
    rest = batch.slice(cut, len(batch))
    score = backend.score(rest, state.entering(rest, kernel.decay), base, kernel, False, True)
    return [*backend.kernel_mass(batch, kernel.decay, kernel.num_sources), *score]


def _scan_comparisons(device: torch.device, dtype: torch.dtype) -> Iterator[Comparison]:
    from . import triton_backend

    def uniform(*shape: int) -> Tensor:
        return _uniform(shape, device, dtype)

    def in_torch(batch: Timeline, kernel: ScanKernel) -> list[Tensor | None]:
        factor = None if kernel.factor is None else kernel.factor.double()
        exact = ScanKernel(kernel.amplitude.double(), kernel.decay.double(), factor)
        return _results(torch_backend, batch, uniform(len(kernel.amplitude)).double(), exact)

    cases = [
        (180_000, ScanKernel(uniform(9, 9, 2), uniform(2))),  # so many chunks that several warps scan them
        (20_000, ScanKernel(uniform(9, 9, 1), uniform(1))),
        (1000, ScanKernel(uniform(9, 9, 13), uniform(13))),
        (1000, ScanKernel(uniform(130, 130, 2), uniform(2))),
        (1000, ScanKernel(uniform(190, 190, 1), uniform(1))),
        (1000, ScanKernel(uniform(9, 3, 2), uniform(2), uniform(9, 3))),
        (1000, ScanKernel(uniform(9, 9, 2), uniform(9, 9, 2))),
    ]
    for num_rows, kernel in cases:
        batch = _timeline(num_rows, kernel.num_sources)
        yield _results(triton_backend, batch, uniform(kernel.num_sources), kernel), in_torch(batch, kernel)

    # Each target lists the first three sources, so its gradient is the dense one's first three columns.
    batch = _timeline(1000, 9)
    listed = torch.arange(3, dtype=torch.int32, device=device).repeat(9, 1)
    sparse = ScanKernel(uniform(9, 3, 2), uniform(2), sparsity=Sparsity(listed, 9))
    dense = ScanKernel(torch.nn.functional.pad(sparse.amplitude, (0, 0, 0, 6)), sparse.decay)
    right = [each[:, :3] if each is not None and each.shape == (9, 9, 2) else each for each in in_torch(batch, dense)]
    yield _results(triton_backend, batch, uniform(9), sparse), right


def _walk_comparisons(device: torch.device) -> Iterator[Comparison]:
    """With sequences that are cut into pieces and ones that are not, and with shared parameters and their own."""
    from . import triton_walks

    def results(walks: Walks, rows: Timeline, links: Links) -> list[Tensor]:
        weights, pulls = _uniform((2, len(rows)), device, torch.float64)
        return [walks.excited(rows, weights, links), *walks.excited_gradients(rows, weights, links, pulls)]

    for num_rows, size, num_groups in (3000, 2, 1), (100, 1, 9):
        rows = _timeline(num_rows, 9)
        decay = _uniform((size, num_groups, num_groups, 4), device, torch.float64).expand(-1, -1, 9, -1)
        links = Links(_uniform((size, 9, 9, 4), device, torch.float64), decay)
        yield results(triton_walks, rows, links), results(torch_walks, rows, links)


def _gate_comparisons(device: torch.device) -> Iterator[Comparison]:
    """Short sequences and long ones, which are compiled apart."""
    from kernels_cuda import linear

    for length in 37, 1100:
        links, terms = _uniform((2, 2, length, 19), device, torch.float64)
        links = links**0.01  # so that the highest levels of the tree matter
        yield [linear.linear_scan(links, terms)], [linear_scan(links, terms)]


def _pair_comparisons(kind: Kind, device: torch.device, dtype: torch.dtype) -> Iterator[Comparison]:
    batch = _timeline(100, 3)
    places = np.random.default_rng(0).random((100, 2))
    constants = _KNOTS if kind == "SPLINE" else 0
    sums = pair_sums(kind, batch, np.arange(100), places, constants, device)
    width = {"SPLINE": 8, "NORMAL": 3, "QUAKE": 4}[kind]
    table = _uniform((3, 3, width), device, dtype).requires_grad_()
    features = _uniform((100, 2), device, dtype).requires_grad_()
    reach = torch.full((), _KNOTS[-1], device=device)

    def with_gradients(found: Tensor) -> list[Tensor]:
        return [found, *torch.autograd.grad(found.log1p().sum(), [table, features], materialize_grads=True)]

    with torch.enable_grad():
        ours = with_gradients(sums(reach, table, features))
        right = with_gradients(_every_pair(kind, batch, places, table, features))
    yield ours, right

    if kind == "SPLINE":  # which is compiled apart for events with no marks
        with torch.enable_grad():
            ours = with_gradients(sums(reach, table, None))
            right = with_gradients(_every_pair(kind, batch, places, table, torch.ones_like(features)))
        yield ours, right


def _every_pair(kind: Kind, batch: Timeline, places: np.ndarray, table: Tensor, features: Tensor) -> Tensor:
    """The formulas of `kernels_cuda.pairs`, with a `[target, source]` matrix of terms."""
    table = table.double()
    lags = np.subtract.outer(batch.times, batch.times)
    excites = (lags > 0) & (lags <= _KNOTS[-1]) & np.equal.outer(batch.sequences(), batch.sequences())
    lag = table.new_tensor(lags * excites)
    square = table.new_tensor(np.square(places[:, None] - places).sum(2))
    nodes = torch.tensor(batch.nodes, device=table.device)
    entries = table[nodes][:, nodes].unbind(2)
    weight, scale = features.double().unbind(1)
    if kind == "SPLINE":
        early = sum(entry * lag**power for power, entry in enumerate(entries[:4]))
        late = sum(entry * (lag - _KNOTS[1]) ** power for power, entry in enumerate(entries[4:]))
        terms = weight * torch.where(lag < _KNOTS[1], early, late)
    elif kind == "NORMAL":
        height, decay, narrowness = entries
        terms = weight * height * torch.exp(-decay * lag - narrowness * square)
    else:
        offset, exponent, fading, steepness = entries
        terms = weight * (lag + offset) ** -exponent * torch.exp(-fading * lag) * (square + scale) ** -steepness
    return (terms * table.new_tensor(excites)).sum(1)
