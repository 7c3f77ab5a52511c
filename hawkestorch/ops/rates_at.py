"""Reading the excited part of the rate at chosen points, by scanning them along with the events."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline, frozen
from .backends import plan
from .cpu.scan import parents
from .scan import ScanKernel, State


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().contiguous().numpy()


@torch.no_grad()
def excited_at_rows(timeline: Timeline, kernel: ScanKernel, backend: str) -> np.ndarray:
    """`[N]`: for each row, history included, what earlier rows add to its own node's rate."""
    sweep = plan(replace(timeline, starts=np.full(len(timeline.starts), -np.inf)), kernel, backend)
    parts = [np.zeros(0)]
    for batch, state in sweep.with_states(kernel):
        inverse = sweep.backend.score(batch, state, kernel.decay.new_zeros(len(batch)), kernel, True, False).inverse
        assert inverse is not None
        parts.append(inverse.reciprocal().cpu().numpy())
    return np.concatenate(parts)


def excited_at(
    timeline: Timeline, kernel: ScanKernel, backend: str, sequences: np.ndarray, times: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The same at any points, in any order."""
    merged, rows = _with_points(timeline, sequences, times, nodes)
    return excited_at_rows(merged, kernel, backend)[rows]


def _with_points(
    timeline: Timeline, sequences: np.ndarray, times: np.ndarray, nodes: np.ndarray
) -> tuple[Timeline, np.ndarray]:
    """The points join the timeline as rows that are scored but weigh nothing. Also gives each one's row."""
    order = np.lexsort((times, sequences))
    places = timeline.search(sequences[order], times[order])
    added = np.concatenate([[0], np.cumsum(np.bincount(sequences, minlength=len(timeline.starts)))])
    weights = np.ones(len(timeline)) if timeline.weights is None else timeline.weights
    merged = Timeline(
        np.insert(timeline.times, places, times[order]),
        np.insert(timeline.nodes, places, nodes[order]),
        timeline.offsets + added,
        timeline.starts,
        timeline.ends,
        weights=np.insert(weights, places, 0),
        counts=np.insert(np.zeros(len(timeline)), places, 1),
    )
    rows = np.empty(len(times), np.int64)
    rows[order] = places + np.arange(len(times))
    return merged, rows


def offspring_until(
    timeline: Timeline,
    factors: tuple[Tensor, Tensor | None],
    weights: Tensor,
    rates: Tensor,
    points: tuple[np.ndarray, np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    """The integral of the excited rate up to each row or point, for a kernel of Σ weight · exp(−rate · lag)."""
    timeline.verify()
    merged, rows = (timeline, slice(None)) if points is None else _with_points(timeline, *points)
    left, right = factors
    integrals = parents.integrate_mixture(
        merged.times,
        merged.nodes,
        merged.offsets,
        sizes=frozen(np.ones(len(merged)) if merged.weights is None else merged.weights, float),
        excitation=_array(left[:, :, 0]),
        factor=_array(left.new_zeros(0, 1) if right is None else right),
        weights=_array(weights),
        rates=_array(rates),
    )
    return integrals[rows]


@torch.no_grad()
def state_after(timeline: Timeline, kernel: ScanKernel, backend: str, time: float) -> np.ndarray:
    """`[G, Q, K]`: Σ_j exp(−decay (time − t_j)) over the last sequence, which ends by `time`."""
    state: State = plan(timeline, kernel, backend).summary(kernel.decay, kernel.num_sources)
    state = state.at(time, timeline.last, kernel.decay)
    return (state.total + state.pending[:, None]).cpu().numpy()


def _walk_rows(timeline: Timeline, weights: np.ndarray | None) -> parents.WalkRows:
    weights = frozen(np.ones((0, 1)) if weights is None else weights, float)
    return parents.WalkRows(timeline.times, timeline.nodes, timeline.offsets, weights)


def _walk_kernel(kernel: ScanKernel) -> parents.WalkKernel:
    factor = kernel.amplitude.new_zeros(0, 1) if kernel.factor is None else kernel.factor
    decay = kernel.decay if kernel.per_pair else kernel.decay.expand(1, kernel.num_sources, -1)
    return parents.WalkKernel(_array(kernel.amplitude), _array(factor), _array(decay))


def by_source_at(timeline: Timeline, kernel: ScanKernel, weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """`[rows, Q]`: what each source adds to these rows' rates. `weights` is `[N, 1]`, or `[N, P]` by target."""
    distinct, order = np.unique(rows, return_inverse=True)
    places = np.full(len(timeline), -1)
    out = np.zeros((len(distinct), kernel.num_sources))
    places[distinct] = np.arange(len(distinct))
    parents.rates_by_source(_walk_rows(timeline, weights), _walk_kernel(kernel), places, out)
    return out[order]


def likeliest_parents(
    timeline: Timeline, kernel: ScanKernel, weights: np.ndarray | None, best: np.ndarray
) -> np.ndarray:
    """`[N]`: the row that adds most to each row's rate, or −1 if none beats `best`, which is raised to match."""
    arrays = _walk_kernel(kernel)
    amplitude, factor, decay = arrays
    most = np.einsum("prk,r->pk", amplitude, factor.max(0)) if len(factor) else amplitude.max(1)
    most = most if weights is None else most * weights.max(0, initial=0)[:, None]
    walk = parents.likeliest_parents if weights is None else parents.likeliest_weighted
    found = np.full(len(best), -1)
    slowest = decay.min(1) + np.zeros_like(most)
    walk(_walk_rows(timeline, weights), arrays, most, slowest, best, found)
    return found
