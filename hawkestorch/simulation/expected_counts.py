"""The expected future in closed form, for exponential kernels and a constant baseline."""

from typing import NamedTuple

import numpy as np
import scipy

from .branching import Past, Simulator
from .decaying import PendingOffspring

_MOST_STATES = 2500  # a matrix exponential of this size takes a few seconds


class LinearSystem(NamedTuple):
    """The expected state u is linear: rates = background + reads · u, and u′ = −decays · u + feeds · rates."""

    start: np.ndarray
    decays: np.ndarray
    reads: np.ndarray
    feeds: np.ndarray

    def _matrix(self, background: np.ndarray, spare: int) -> np.ndarray:
        """For u, then a constant 1, and then `spare` empty rows."""
        size = len(self.start)
        matrix = np.zeros((size + 1 + spare, size + 1 + spare))
        matrix[:size, :size] = self.feeds @ self.reads - np.diag(self.decays)
        matrix[:size, size] = self.feeds @ background
        return matrix

    def counts(self, background: np.ndarray, horizon: float) -> np.ndarray:
        size = len(self.start)
        matrix = self._matrix(background * horizon, 1)  # one more row makes the exponential's last column u's integral
        matrix[size, size + 1] = 1 / horizon
        matrix[:size, size + 1] = self.start
        return background * horizon + self.reads @ scipy.linalg.expm(matrix * horizon)[:size, -1]

    def rates(self, background: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Even steps share one matrix exponential."""
        matrix = self._matrix(background, 0)
        rates = np.empty((len(lags), len(background)))
        state = np.append(self.start, 1)
        reached = 0.0
        gap = np.nan
        for index in np.argsort(lags):
            if not abs(lags[index] - reached - gap) <= 1e-10 * gap:
                gap = lags[index] - reached
                step = scipy.linalg.expm(matrix * gap)
            state = step @ state
            reached += gap
            rates[index] = background + self.reads @ state[:-1]
        return rates


def system_of(simulator: Simulator, past: Past) -> LinearSystem | None:
    """None if it is too large."""
    assert isinstance(past, PendingOffspring)
    if simulator.per_pair:
        return _by_pair(simulator, past.offspring)
    if past.by_source is None:
        return _by_target(simulator, past.offspring)
    return _by_source(simulator, past.by_source / simulator.weight)


def _by_pair(simulator: Simulator, state: np.ndarray) -> LinearSystem | None:
    left = simulator.left
    state = state.reshape(*left.shape, -1).sum(3)
    links = (left > 0) | (state > 0)
    if np.count_nonzero(links) > _MOST_STATES:
        return None
    targets, sources, _ = np.nonzero(links)
    nodes = np.arange(len(left))
    decays = simulator.decay[links]
    reads = (nodes[:, None] == targets) * decays
    return LinearSystem(state[links], decays, reads, left[links][:, None] * (sources[:, None] == nodes))


def _by_source(simulator: Simulator, state: np.ndarray) -> LinearSystem | None:
    left = simulator.left
    decay = simulator.decay
    if left[0].size > _MOST_STATES:
        return None
    factor = np.eye(len(left)) if simulator.right is None else simulator.right
    reads = (left * decay).reshape(len(left), -1)
    return LinearSystem(
        (factor.T @ state).ravel(), np.tile(decay, left.shape[1]), reads, factor.T.repeat(len(decay), 0)
    )


def _by_target(simulator: Simulator, state: np.ndarray) -> LinearSystem | None:
    if state.size > _MOST_STATES:
        return None
    feeds = simulator.left.transpose(0, 2, 1).reshape(state.size, -1)
    feeds = feeds if simulator.right is None else feeds @ simulator.right.T
    return LinearSystem(
        state.ravel(), np.tile(simulator.decay, len(state)), np.kron(np.eye(len(state)), simulator.decay), feeds
    )
