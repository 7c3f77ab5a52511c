"""The share of each source's kernels that falls in unobserved periods, which a likelihood does not integrate.

It adds up over the rows and needs no scan, so every backend and every rank takes it from the CPU.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..data.periods import Periods
from ..data.timeline import Timeline, frozen
from ..support.memory import require_memory
from .cpu.scan.hidden import Edges, add_masses
from .reach import Reach


class HiddenPairs(NamedTuple):
    """Rows, each with a period that it reaches."""

    rows: np.ndarray
    targets: np.ndarray  # or `ALL_NODES`
    first_lags: np.ndarray
    last_lags: np.ndarray


def hidden_decay_masses(timeline: Timeline, decay: np.ndarray, num_targets: int) -> np.ndarray:
    """`[1 or targets, 3, Q]`: the mass and its two derivatives in log decay, for `[1 or targets, Q]` decays."""
    timeline.verify()
    hidden = timeline.hidden
    if len(decay) > 1:
        by_target = (_summed(timeline, hidden.of_node(target), own, 1) for target, own in enumerate(decay))
        return np.concatenate(list(by_target))
    return _summed(timeline, hidden, decay[0], num_targets)


def _summed(timeline: Timeline, hidden: Periods, decay: np.ndarray, num_targets: int) -> np.ndarray:
    out = _zeros_by_target(hidden, num_targets, (3, len(decay)))
    edges = _edges_of(hidden, len(timeline.starts))
    for block in timeline.blocks():
        weights = np.ones(len(block)) if block.weights is None else block.weights
        own = edges._replace(offsets=edges.offsets[block.first - timeline.first :])
        add_masses(block.times, block.nodes, frozen(weights, float), block.offsets, own, frozen(decay, float), out)
    return _with_common(out)


def _edges_of(hidden: Periods, num_sequences: int) -> Edges:
    times = np.append(hidden.starts, hidden.ends)
    sequences = np.tile(hidden.sequences, 2)
    order = np.lexsort((times, sequences))
    signs = np.where(order < len(hidden), -1.0, 1.0)
    offsets = np.searchsorted(sequences[order], np.arange(num_sequences + 1))
    return Edges(times[order], signs, np.tile(hidden.nodes, 2)[order], offsets)


def hidden_pairs(timeline: Timeline, longest_lag: float) -> Iterator[HiddenPairs]:
    """For a kernel that reaches no further, some at a time."""
    timeline.verify()
    hidden = timeline.hidden
    lows = timeline.search(hidden.sequences, hidden.starts - longest_lag)
    highs = timeline.search(hidden.sequences, hidden.ends)
    for block in Reach(hidden.ends, hidden.nodes, lows, highs).blocks():
        periods = hidden[block.span][block.owners]
        times = timeline.times[block.rows]
        yield HiddenPairs(block.rows, periods.nodes, periods.starts - times, periods.ends - times)


def hidden_masses(
    timeline: Timeline, num_nodes: int, longest_lag: float, masses_until: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`[1 or M, K, M]`, for a kernel whose K components have these `[lags, K]` masses."""
    out = _zeros_by_target(timeline.hidden, num_nodes, (num_nodes, masses_until(np.ones(1)).shape[1]))
    for rows, targets, first_lags, last_lags in hidden_pairs(timeline, longest_lag):
        masses = masses_until(last_lags) - masses_until(first_lags)
        weights = 1.0 if timeline.weights is None else timeline.weights[rows, None]
        np.add.at(out, (targets, timeline.nodes[rows]), weights * masses)
    return _with_common(out).transpose(0, 2, 1)


def _zeros_by_target(hidden: Periods, num_targets: int, shape: tuple[int, int]) -> np.ndarray:
    """Its last entry is for all targets, and is the only one unless some have periods of their own."""
    size = 1 + num_targets * bool(hidden.own)
    require_memory(
        "unobserved periods that differ by node", 16 * size * shape[0] * shape[1], "give periods for all nodes"
    )
    return np.zeros((size, *shape))


def _with_common(out: np.ndarray) -> np.ndarray:
    return out if len(out) == 1 else out[:-1] + out[-1]
