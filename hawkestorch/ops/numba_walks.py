"""The layer on the CPU: lays the parameters out for `cpu/scan/walks.py`, and gives each thread some sequences."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline, frozen
from ..support.threads import num_threads, side_by_side
from .cpu.scan.walks import WalkLinks, WalkRows, add_offspring, walk
from .cpu.simd import aligned
from .numba_backend import widened
from .walks import LinkGradients, Links

_THREAD_WORK = 1 << 21  # entries of the state, over all rows, that repay waking a thread

_Kernel = Callable[[WalkRows, WalkLinks, np.ndarray, WalkLinks], None]


def excited(rows: Timeline, weights: Tensor, links: Links) -> Tensor:
    return _values(_walk_with(weights, links), rows, links)


def excited_gradients(rows: Timeline, weights: Tensor, links: Links, pulls: Tensor) -> LinkGradients:
    return _gradients(_walk_with(weights, links), rows, links, pulls)


def offspring(rows: Timeline, links: Links) -> Tensor:
    return _values(add_offspring, rows, _by_source(links))


def offspring_gradients(rows: Timeline, links: Links, pulls: Tensor) -> LinkGradients:
    found = _gradients(add_offspring, rows, _by_source(links), pulls)
    return LinkGradients(found.excitation.transpose(1, 2), found.decay.transpose(1, 2))


def _by_source(links: Links) -> Links:
    return Links(links.excitation.transpose(1, 2), links.decay.transpose(1, 2))


def _walk_with(weights: Tensor, links: Links) -> _Kernel:
    row_weights = frozen(weights.numpy(), np.float64)
    num_decays = links.decay.shape[3]

    def kernel(rows: WalkRows, laid_out: WalkLinks, out: np.ndarray, gradients: WalkLinks) -> None:
        state = aligned(2, laid_out.decay.shape[2])
        walk(rows, row_weights, laid_out, num_decays, links.is_density, state, out, gradients)

    return kernel


def _laid_out(links: Links) -> WalkLinks:
    return WalkLinks(widened(links.excitation.flatten(2).numpy()), widened(links.decay.flatten(2).numpy()))


def _pieces(rows: Timeline, links: Links, pulls: np.ndarray) -> list[WalkRows]:
    """Whole sequences, with about as many rows for each thread."""
    work = len(rows) * (math.prod(links.decay.shape[1:]) + 64)
    count = max(1, min(num_threads(), work // _THREAD_WORK))
    cuts = np.unique(np.searchsorted(rows.offsets, len(rows) * np.arange(count + 1) // count)).tolist()
    whole = WalkRows(rows.times, rows.nodes, rows.offsets, rows.starts, rows.ends, frozen(pulls, np.float64), 0, 0)
    return [whole._replace(first=first, last=last) for first, last in zip(cuts, cuts[1:], strict=False)]


def _values(kernel: _Kernel, rows: Timeline, links: Links) -> Tensor:
    laid_out = _laid_out(links)
    out = np.empty(len(rows))
    side_by_side(lambda piece: kernel(piece, laid_out, out, laid_out), _pieces(rows, links, np.zeros(0)))
    return torch.from_numpy(out)


def _gradients(kernel: _Kernel, rows: Timeline, links: Links, pulls: Tensor) -> LinkGradients:
    laid_out = _laid_out(links)
    totals = WalkLinks._make(aligned(*each.shape) for each in laid_out)

    def run(piece: WalkRows) -> WalkLinks:
        """A parameter that all sequences share needs a sum for each thread."""
        own = WalkLinks._make(each if len(each) > 1 or not piece.first else aligned(*each.shape) for each in totals)
        kernel(piece, laid_out, np.empty(0), own)
        return own

    for own in side_by_side(run, _pieces(rows, links, pulls.numpy())):
        for total, part in zip(totals, own, strict=True):
            if part is not total:
                total += part
    return LinkGradients(_like(links.excitation, totals.excitation), _like(links.decay, totals.decay))


def _like(parameter: Tensor, laid_out: np.ndarray) -> Tensor:
    return torch.from_numpy(laid_out[:, :, : math.prod(parameter.shape[2:])]).unflatten(2, parameter.shape[2:])
