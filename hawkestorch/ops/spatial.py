"""Σ log rate in space and time, with hand-derived gradients. It runs on the CPU, wherever the parameters are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.timeline import frozen
from ..support.threads import side_by_side
from .autograd import Precomputed, keep
from .cpu.pairs import neighbours
from .cpu.pairs.neighbours import NeighbourTerms, SpaceParameters, SpaceRows

_THREAD_ROWS = 1024


class Neighbourhood(NamedTuple):
    """For each scored row."""

    rates: np.ndarray
    best: np.ndarray  # the largest single term, the base included
    parents: np.ndarray  # its row, or −1 for the base
    by_source: np.ndarray  # [scored, M], if asked for
    gradients: np.ndarray  # [3, M, M] of Σ log rate in excitation, decay and variance
    d_weights: np.ndarray  # [N] the same in each row's weight, if there are weights


def rows_of(events: EventRecord) -> SpaceRows:
    timeline = events.timeline
    firsts = timeline.offsets[timeline.sequences()]
    return SpaceRows(timeline.times, timeline.nodes, frozen(events.columns["locations"], np.float64), firsts)


def neighbourhood(
    rows: SpaceRows,
    scored: np.ndarray,
    base: np.ndarray,
    weights: np.ndarray | None,
    parameters: Sequence[ArrayLike],
    by_source: bool = False,
) -> Neighbourhood:
    arrays = SpaceParameters._make(np.array(each, np.float64, order="C") for each in parameters)
    decay = arrays.decay
    variance = arrays.variance
    size = len(scored)
    weights = np.array([] if weights is None else weights, np.float64)
    gradients = np.zeros((3, *decay.shape))
    d_weights = np.zeros_like(weights)
    out = NeighbourTerms(
        rates=np.empty(size),
        best=base.copy(),
        parents=np.full(size, -1),
        by_source=np.zeros((size if by_source else 0, len(decay))),
    )
    if size and all(np.isfinite(each).all() for each in (*arrays, weights, 1 / decay, 1 / variance)):
        typical = neighbours.cutoff((decay / variance).max(), len(rows.times), base.mean())
        grid = neighbours.grid_of(rows.locations, np.sqrt(2 * np.median(variance) * max(typical, 1)) / 1.9)

        def run(span: slice) -> tuple[np.ndarray, np.ndarray]:
            own_gradients = np.zeros_like(gradients)
            own_d_weights = np.zeros_like(weights)
            outputs = NeighbourTerms._make(each[span] for each in out)
            neighbours.scan_neighbours(
                rows, scored[span], base[span], weights, arrays, grid, own_gradients, own_d_weights, outputs
            )
            return own_gradients, own_d_weights

        step = -(-size // min(torch.get_num_threads(), 1 + size // _THREAD_ROWS))
        found = side_by_side(run, [slice(low, low + step) for low in range(0, size, step)])
        gradients, d_weights = (np.sum(each, 0) for each in zip(*found, strict=True))
    else:
        out.rates[:] = np.nan  # a line search has overflowed, and will step back
    return Neighbourhood(out.rates, out.best, out.parents, out.by_source, gradients, d_weights)


class _LogRates(Precomputed):
    """With T a pair's term at an excitation of 1, and r² its squared distance,

    ∂ log rate / ∂ excitation = Σ T / rate
    ∂ log rate / ∂ decay      = excitation · Σ T (1 / decay − lag) / rate
    ∂ log rate / ∂ variance   = excitation · Σ T (r² / (2 variance) − 1) / (variance · rate)
    """

    @staticmethod
    def forward(ctx: Any, setting: tuple[SpaceRows, np.ndarray], *inputs: Tensor) -> Tensor:
        rows, scored = setting
        base, weights, *parameters = (each.detach().double().cpu().numpy() for each in inputs)
        with np.errstate(all="ignore"):
            found = neighbourhood(rows, scored, np.ascontiguousarray(base), weights, parameters)
            results = np.log(found.rates).sum(), 1 / found.rates, found.d_weights, *found.gradients
        value, *gradients = (torch.tensor(each, device=inputs[0].device) for each in results)
        keep(ctx, value, inputs, gradients)
        return value


def sum_log_rates(
    rows: SpaceRows, scored: np.ndarray, base: Tensor, weights: Tensor | None, *parameters: Tensor
) -> Tensor:
    """`base` is `[scored]` and `weights` is `[N]`, and the parameters are excitation, decay and variance."""
    return _LogRates.apply((rows, scored), base, base.new_zeros(0) if weights is None else weights, *parameters)
