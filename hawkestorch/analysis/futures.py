"""Simulated futures of one model, in continuous time or in bins, and their exact mean where there is one."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..data.counts import Counts
from ..data.events import Events
from ..models.baselines import Constant
from ..models.binned import CountModel
from ..models.continuous import ContinuousModel
from ..models.hawkes import Hawkes
from ..models.model import Model
from ..models.simulation import MAX_EVENTS, Simulator

_MOST_STATES = 2500  # a matrix exponential of this size takes a few seconds


class Rows(NamedTuple):
    """A row for each simulated event or occupied cell, in no order."""

    lags: np.ndarray  # since the history's end; a bin's is that of its own end
    nodes: np.ndarray
    paths: np.ndarray
    sizes: np.ndarray  # events in the row


class Futures(ABC):
    """What may follow one history under one model."""

    model: Model
    num_sequences = 1
    has_a_row_for_each_event = True

    @cached_property
    def radius(self) -> float:
        return self.model.spectral_radius()

    @abstractmethod
    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        """Some paths of one sequence, which may have `limit` events in all."""

    @abstractmethod
    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        """For paths with no event by the horizon, the time until their first."""

    @abstractmethod
    def mean(self) -> np.ndarray | None:
        """`[M]` expected counts, if they have a closed form."""

    def forget(self) -> None:
        """Free what is cached. It is worked out again if a path is drawn later."""
        for name in "simulator", "states", "summed_state":
            vars(self).pop(name, None)


class CountFutures(Futures):
    model: CountModel
    has_a_row_for_each_event = False

    def __init__(self, model: CountModel, history: Counts, horizon: int) -> None:
        self.model = model
        self.history = history
        self.horizon = horizon
        self.end = history.end + horizon

    @cached_property
    def summed_state(self) -> np.ndarray:
        return self.model._state(self.history)

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        cells = self.model._draw(self.history, self.summed_state, self.end, paths, random, limit)
        numbers, bins, nodes, sizes, _ = cells.T
        return Rows(bins - self.history.end + 1, nodes.astype(np.int32), numbers.astype(np.int32), sizes.copy())

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        after_quiet = self.model._replay(self.history, self.history.end, self.end, state=self.summed_state).state
        return self.horizon + self.model._waits(self.model._rule(self.history), after_quiet, self.end, paths, random)

    def mean(self) -> np.ndarray:
        replay = self.model._replay(self.history, self.history.end, self.end, state=self.summed_state, expect=True)
        return replay.sums[0]


class EventFutures(Futures):
    model: ContinuousModel

    def __init__(self, model: ContinuousModel, history: Events, horizon: float, marks: Any) -> None:
        self.model = model
        self.history = history
        self.horizon = horizon
        self.marks = marks
        self.num_sequences = history.num_sequences
        self.ends = history._timeline.ends

    @cached_property
    def simulator(self) -> Simulator:
        if isinstance(self.model, Hawkes):
            return self.model._simulator(None, MAX_EVENTS, self.marks, self.history)
        return self.model._simulator(None, MAX_EVENTS)

    @cached_property
    def radius(self) -> float:
        return self.simulator.spectral_radius()

    @cached_property
    def states(self) -> dict[int, np.ndarray]:
        """That of the latest sequence only, since each may be as large as the model."""
        return {}

    def _state(self, sequence: int) -> np.ndarray:
        if sequence not in self.states:
            self.states.clear()
            self.states[sequence] = self.simulator.state(self.history.sequence(sequence))
        return self.states[sequence]

    @cached_property
    def summed_state(self) -> np.ndarray:
        return sum(map(self._state, range(self.num_sequences)), np.zeros(1))

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        self.simulator.restart(random, limit)
        end = self.ends[sequence]
        times, nodes, numbers = self.simulator.paths(end, end + self.horizon, self._state(sequence), paths)
        return Rows(times - end, nodes.copy(), numbers.copy(), np.broadcast_to(1.0, len(times)))

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        self.simulator.restart(random, MAX_EVENTS)
        return self.horizon + _later_waits(self.simulator, self.summed_state, self.ends, self.horizon, paths)

    def mean(self) -> np.ndarray | None:
        if not self.simulator.exact:
            return None
        return _exact_mean(self.simulator, self.summed_state, self.num_sequences, self.horizon)


def _first(lags: np.ndarray, numbers: np.ndarray, paths: int) -> np.ndarray:
    waits = np.full(paths, np.inf)
    np.minimum.at(waits, numbers, lags)
    return waits


def _later_waits(simulator: Simulator, state: np.ndarray, ends: np.ndarray, horizon: float, size: int) -> np.ndarray:
    """A path with no event by the horizon goes on: to the first of its background and its history's children."""
    random, baseline, owed = simulator.random, simulator.model.baseline, simulator.owed(state)
    decay = np.broadcast_to(simulator.decay, owed.shape).ravel()
    cells, needed = simulator.repeats(size * owed.ravel() * np.exp(-decay * horizon)), random.standard_exponential(size)
    children = _first(random.exponential(1 / decay[cells]), random.integers(size, size=len(cells)), size)
    if type(baseline) is Constant:
        with np.errstate(divide="ignore"):
            return np.minimum(children, needed / (len(ends) * baseline._expected(0, 1).sum()))
    opens, nodes = ends[:, None, None] + horizon, np.arange(simulator.model.num_nodes)[:, None]
    lows, highs = np.full((2, size), [[-80.0], [60.0]])  # the wait's logarithm to base 2, in horizons
    for _ in range(56):
        middles = (lows + highs) / 2
        reached = baseline._evaluate(baseline.integral, opens, opens + horizon * 2**middles, nodes).sum((0, 1))
        lows, highs = np.where(reached < needed, middles, lows), np.where(reached < needed, highs, middles)
    return np.minimum(children, np.where(highs < 60, horizon * 2**highs, np.inf))


def _exact_mean(simulator: Simulator, state: np.ndarray, copies: int, horizon: float) -> np.ndarray | None:
    """The expected state u is linear: rates = baseline + reads · u, and u′ = −decay · u + feeds · rates."""
    model, left, right, decay = simulator.model, simulator.left, simulator.right, simulator.decay
    if model.per_pair:
        state = state.reshape(*left.shape, -1).sum(3)
        links = (left > 0) | (state > 0)
    size = np.count_nonzero(links) if model.per_pair else left[0].size
    if type(model.baseline) is not Constant or size > _MOST_STATES:
        return None
    baseline = copies * model.baseline._expected(0, 1)
    if model.per_pair:
        (targets, sources, _), nodes, start, speeds = (
            np.nonzero(links),
            np.arange(len(left)),
            state[links],
            decay[links],
        )
        reads, feeds = (nodes[:, None] == targets) * speeds, left[links][:, None] * (sources[:, None] == nodes)
    else:
        factor = np.eye(len(left)) if right is None else right
        reads, feeds = (left * decay).reshape(len(left), -1), factor.T.repeat(len(decay), 0)
        start, speeds = (factor.T @ state[0]).ravel(), np.tile(decay, left.shape[1])
    # Two more rows make the exponential's last column the integral of u.
    system = np.zeros((size + 2, size + 2))
    system[:size, :size], system[size, size + 1] = feeds @ reads - np.diag(speeds), 1 / horizon
    system[:size, size], system[:size, size + 1] = feeds @ baseline * horizon, start
    return baseline * horizon + reads @ scipy.linalg.expm(system * horizon)[:size, -1]
