"""Simulated futures of one model, in continuous time or in bins, and their exact mean where there is one."""

import copy
from abc import ABC, abstractmethod
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from ..data.events import Events
from .simulation import MAX_EVENTS, Simulator

_MOST_STATES = 2500  # a matrix exponential of this size takes a few seconds


class Rows(NamedTuple):
    """A row for each simulated event or occupied cell, in no order."""

    lags: np.ndarray  # since the history's end; a bin's is that of its own end
    nodes: np.ndarray
    paths: np.ndarray
    sizes: np.ndarray  # events in the row


class Futures(ABC):
    """What may follow one history under one model."""

    radius: float  # spectral
    num_sequences = 1
    has_a_row_for_each_event = True

    @abstractmethod
    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        """Some paths of one sequence, which may have `limit` events in all."""

    @abstractmethod
    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        """For paths with no event by the horizon, the time until their first."""

    @abstractmethod
    def mean(self) -> np.ndarray | None:
        """`[M]` expected counts, if they have a closed form."""

    @abstractmethod
    def freeze(self) -> None:
        """Take a copy of the process, so that a later fit does not change the paths."""


class EventFutures(Futures):
    def __init__(self, simulator: Simulator, history: Events, horizon: float) -> None:
        self.simulator = simulator
        self.history = history
        self.horizon = horizon
        self.radius = simulator.spectral_radius()
        self.num_sequences = history.num_sequences
        self.ends = history.windows[:, 1]
        self.latest: dict[int, np.ndarray] = {}  # one sequence's state only, since each may be as large as the model

    def _state(self, sequence: int) -> np.ndarray:
        if sequence not in self.latest:
            self.latest = {sequence: self.simulator.state(self.history.sequence(sequence))}
        return self.latest[sequence]

    def _combined_state(self) -> np.ndarray:
        return reduce(self.simulator.combined, map(self._state, range(self.num_sequences)))

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        self.simulator.restart(random, limit)
        end = self.ends[sequence]
        times, nodes, numbers = self.simulator.paths(end, end + self.horizon, self._state(sequence), paths)
        return Rows(times - end, nodes.copy(), numbers.copy(), np.broadcast_to(1.0, len(times)))

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        self.simulator.restart(random, MAX_EVENTS)
        return self.simulator.first_lags(self._combined_state(), self.ends, self.horizon, paths)

    def freeze(self) -> None:
        self.simulator = copy.deepcopy(self.simulator)

    def mean(self) -> np.ndarray | None:
        """The expected state u is linear: rates = baseline + reads · u, and u′ = −decays · u + feeds · rates."""
        simulator = self.simulator
        if not simulator.has_exact_mean:
            return None
        system = (_system_by_pair if simulator.per_pair else _shared_system)(simulator, self._combined_state())
        if system is None:
            return None
        start, decays, reads, feeds = system
        background = self.num_sequences * simulator.process.baseline.expected_counts(0, 1) * self.horizon
        size = len(start)
        matrix = np.zeros((size + 2, size + 2))  # two more rows make the exponential's last column the integral of u
        matrix[:size, :size] = feeds @ reads - np.diag(decays)
        matrix[size, size + 1] = 1 / self.horizon
        matrix[:size, size] = feeds @ background
        matrix[:size, size + 1] = start
        return background + reads @ scipy.linalg.expm(matrix * self.horizon)[:size, -1]


def _system_by_pair(simulator: Simulator, state: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The first state, its decays, and the matrices `reads` and `feeds`; None if they are too large."""
    left = simulator.left
    state = state.reshape(*left.shape, -1).sum(3)
    links = (left > 0) | (state > 0)
    if np.count_nonzero(links) > _MOST_STATES:
        return None
    targets, sources, _ = np.nonzero(links)
    nodes = np.arange(len(left))
    decays = simulator.decay[links]
    return (
        state[links],
        decays,
        (nodes[:, None] == targets) * decays,
        left[links][:, None] * (sources[:, None] == nodes),
    )


def _shared_system(simulator: Simulator, state: np.ndarray) -> tuple[np.ndarray, ...] | None:
    left = simulator.left
    decay = simulator.decay
    if left[0].size > _MOST_STATES:
        return None
    factor = np.eye(len(left)) if simulator.right is None else simulator.right
    reads = (left * decay).reshape(len(left), -1)
    return (factor.T @ state[0]).ravel(), np.tile(decay, left.shape[1]), reads, factor.T.repeat(len(decay), 0)
