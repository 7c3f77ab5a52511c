"""Reading the excited part of the rate at chosen points, by scanning them along with the events."""

from dataclasses import replace

import numpy as np
import torch

from ..data.timeline import Timeline
from .backends import plan
from .scan import Kernel, State


@torch.no_grad()
def excited_at_rows(timeline: Timeline, kernel: Kernel, backend: str) -> np.ndarray:
    """`[N]`: for each row, history included, what earlier rows add to its own node's rate."""
    sweep = plan(replace(timeline, starts=np.full(len(timeline.starts), -np.inf)), kernel, backend)
    parts = [np.zeros(0)]
    for batch, state in sweep.with_states(kernel):
        inverse = sweep.backend.score(batch, state, kernel.decay.new_zeros(len(batch)), kernel, True, False).inverse
        assert inverse is not None
        parts.append(inverse.reciprocal().cpu().numpy())
    return np.concatenate(parts)


def excited_at(
    timeline: Timeline, kernel: Kernel, backend: str, sequences: np.ndarray, times: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The same at any points, in any order. They join the timeline as rows that are scored but weigh nothing."""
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
    excited = np.empty(len(times))
    excited[order] = excited_at_rows(merged, kernel, backend)[places + np.arange(len(times))]
    return excited


@torch.no_grad()
def state_after(timeline: Timeline, kernel: Kernel, backend: str, time: float) -> np.ndarray:
    """`[G, Q, K]`: Σ_j exp(−decay (time − t_j)) over the last sequence, which ends by `time`."""
    state: State = plan(timeline, kernel, backend).summary(kernel.decay, kernel.num_sources)
    state = state.at(time, timeline.last, kernel.decay)
    return (state.total + state.pending[:, None]).cpu().numpy()
