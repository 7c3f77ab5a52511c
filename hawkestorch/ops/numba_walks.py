"""The layer on the CPU: lays the parameters out for `cpu/scan/walks.py`, and gives each thread some sequences."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline, frozen
from ..support.threads import num_threads, side_by_side
from .cpu.scan.walks import SCRATCH_ROWS, SPARE, WalkLinks, WalkRows, add_offspring, walk
from .cpu.simd import aligned, padded
from .walks import LinkGradients, Links

_THREAD_WORK = 1 << 21  # entries of the state, over all rows, that repay waking a thread

_Kernel = Callable[[WalkRows, WalkLinks, np.ndarray, WalkLinks], None]


def excited(rows: Timeline, weights: Tensor, links: Links) -> Tensor:
    return _values(_walk_with(weights, links), rows, _by_target(links))


def excited_gradients(rows: Timeline, weights: Tensor, links: Links, pulls: Tensor) -> LinkGradients:
    found = _gradients(_walk_with(weights, links), rows, _by_target(links), pulls)
    return LinkGradients._make(map(torch.from_numpy, found))


def offspring(rows: Timeline, links: Links) -> Tensor:
    return _values(add_offspring, rows, _by_source(links))


def offspring_gradients(rows: Timeline, links: Links, pulls: Tensor) -> LinkGradients:
    found = _gradients(add_offspring, rows, _by_source(links), pulls)
    return LinkGradients._make(torch.from_numpy(_entries(each, links).copy()) for each in found)


def _by_target(links: Links) -> WalkLinks:
    return WalkLinks(links.excitation.contiguous().numpy(), links.decay.contiguous().numpy())


def _by_source(links: Links) -> WalkLinks:
    _, num_groups, num_nodes, num_decays = links.decay.shape

    def laid_out(parameter: Tensor) -> np.ndarray:
        table = np.zeros((len(parameter), num_nodes, padded(num_groups * num_decays)))
        _entries(table, links)[...] = parameter.numpy()
        return table

    return WalkLinks(laid_out(links.excitation), laid_out(links.decay))


def _entries(by_source: np.ndarray, links: Links) -> np.ndarray:
    """A view in the order of the parameters, and without the padding."""
    _, num_groups, num_nodes, num_decays = links.decay.shape
    return by_source[:, :, : num_groups * num_decays].reshape(-1, num_nodes, num_groups, num_decays).swapaxes(1, 2)


def _walk_with(weights: Tensor, links: Links) -> _Kernel:
    row_weights = frozen(weights.numpy(), np.float64)
    width = padded(links.decay.shape[2:].numel()) + SPARE

    def kernel(rows: WalkRows, laid_out: WalkLinks, out: np.ndarray, gradients: WalkLinks) -> None:
        walk(rows, row_weights, laid_out, links.is_density, aligned(SCRATCH_ROWS, width), out, gradients)

    return kernel


def _pieces(rows: Timeline, links: WalkLinks, pulls: np.ndarray) -> list[WalkRows]:
    """Whole sequences, with about as many rows for each thread."""
    held = frozen(pulls, np.float64)
    whole = WalkRows(rows.times, rows.nodes, rows.offsets, rows.starts, rows.ends, held, 0, len(rows.starts))
    count = min(num_threads(), len(rows) * (links.decay[0].size + 64) // _THREAD_WORK)
    if count <= 1:
        return [whole]
    cuts = np.unique(np.searchsorted(rows.offsets, len(rows) * np.arange(count + 1) // count)).tolist()
    return [whole._replace(first=first, last=last) for first, last in itertools.pairwise(cuts)]


def _values(kernel: _Kernel, rows: Timeline, links: WalkLinks) -> Tensor:
    out = np.empty(len(rows))
    side_by_side(lambda piece: kernel(piece, links, out, links), _pieces(rows, links, np.zeros(0)))
    return torch.from_numpy(out)


def _gradients(kernel: _Kernel, rows: Timeline, links: WalkLinks, pulls: Tensor) -> WalkLinks:
    totals = WalkLinks._make(np.zeros(each.shape) for each in links)

    def run(piece: WalkRows) -> WalkLinks:
        """A parameter that all sequences share needs a sum for each thread."""
        own = WalkLinks._make(each if len(each) > 1 or not piece.first else np.zeros(each.shape) for each in totals)
        kernel(piece, links, np.empty(0), own)
        return own

    for own in side_by_side(run, _pieces(rows, links, pulls.numpy())):
        for total, part in zip(totals, own, strict=True):
            if part is not total:
                total += part
    return totals
