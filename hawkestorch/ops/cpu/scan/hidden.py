"""The mass of exponential kernels that falls in unobserved periods: what is spent by each end, less by each start."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, jit
from .summaries import SPENT


class Edges(NamedTuple):
    """The periods' starts and ends, by sequence and then time."""

    times: np.ndarray
    signs: np.ndarray  # −1 for a start and 1 for an end
    targets: np.ndarray  # −1 for all
    offsets: np.ndarray  # of the sequences


@jit
def add_masses(
    times: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    edges: Edges,
    decay: np.ndarray,  # [Q]
    out: np.ndarray,  # [targets and then all, 3, Q]: the mass, and its two derivatives in log decay
) -> None:
    """With x = decay · lag, the state holds Σ weight · exp(−x) times 1, x and x², as of the last edge."""
    spent = np.empty(len(decay))
    state = np.empty((3, len(decay)))
    for sequence in range(len(offsets) - 1):
        row = offsets[sequence]
        for edge in range(edges.offsets[sequence], edges.offsets[sequence + 1]):
            now = edges.times[edge]
            if edge == edges.offsets[sequence]:
                spent[:] = 0.0
                state[:] = 0.0
            else:
                _fade(spent, state, decay, now - edges.times[edge - 1])
            while row < offsets[sequence + 1] and times[row] < now:
                source = nodes[row]
                x = decay[source] * (now - times[row])
                gone = 1.0 if x > SPENT else -math.expm1(-x)
                left = weights[row] * (1.0 - gone)
                spent[source] += weights[row] * gone
                state[0, source] += left
                state[1, source] += left * x
                state[2, source] += left * x * x
                row += 1
            own = out[edges.targets[edge]]
            for source in range(len(decay)):
                own[0, source] += edges.signs[edge] * spent[source]
                own[1, source] += edges.signs[edge] * state[1, source]
                own[2, source] += edges.signs[edge] * (state[1, source] - state[2, source])


@helper
def _fade(spent: np.ndarray, state: np.ndarray, decay: np.ndarray, gap: float) -> None:
    for source in range(len(decay)):
        if state[0, source] > 0.0:
            x = decay[source] * gap
            gone = -math.expm1(-x)
            spent[source] += state[0, source] * gone
            state[2, source] = (state[2, source] + x * (2.0 * state[1, source] + x * state[0, source])) * (1.0 - gone)
            state[1, source] = (state[1, source] + x * state[0, source]) * (1.0 - gone)
            state[0, source] *= 1.0 - gone
