"""Simulated futures of one model, in continuous time or in bins, and their exact mean where there is one."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..data.counts import Counts
from ..data.events import Events
from ..models.baselines import Constant
from ..models.binned import CountModel
from ..models.simulation import Simulator

_MOST_STATES = 2500  # a matrix exponential of this size takes a few seconds


class Futures(NamedTuple):
    """A row for each simulated event or occupied cell, in no order."""

    lags: np.ndarray  # since the history's end; a bin's is that of its own end
    nodes: np.ndarray
    paths: np.ndarray
    sizes: np.ndarray  # events in the row
    waits: np.ndarray  # [paths]
    mean: np.ndarray | None  # [M], if it is exact


def of_counts(
    model: CountModel, history: Counts, horizon: int, paths: int, random: np.random.Generator, limit: int
) -> Futures:
    end, rule, state = history.end + horizon, model._rule(history), model._state(history)
    numbers, bins, nodes, sizes, _ = model._draw(history, end, paths, random, limit).T
    lags, numbers = bins - history.end + 1, numbers.astype(np.int64)
    waits = _first(lags, numbers, paths)
    after_quiet = model._replay(history, history.end, end, state=state).state
    waits[np.isinf(waits)] = horizon + model._waits(rule, after_quiet, end, int(np.isinf(waits).sum()), random)
    mean = model._replay(history, history.end, end, state=state, expect=True).sums[0]
    return Futures(lags, nodes.astype(np.int32), numbers, sizes, waits, mean)


def of_events(simulator: Simulator, history: Events, horizon: float, paths: int, with_mean: bool = True) -> Futures:
    drawn, states, limit, ends = [], np.zeros(1), simulator.limit, history._timeline.ends
    for index, end in enumerate(ends):
        state = simulator.state(history.sequence(index))
        times, nodes, numbers = simulator.paths(end, end + horizon, state, paths)
        drawn.append((times - end, nodes, numbers))
        states, simulator.limit = states + state, max(simulator.limit - len(times), 1)
    simulator.limit = limit
    lags, nodes, numbers = map(np.concatenate, zip(*drawn, strict=True))
    waits = _first(lags, numbers, paths)
    if quiet := int(np.isinf(waits).sum()):
        waits[np.isinf(waits)] = horizon + _later_waits(simulator, states, ends, horizon, quiet)
    mean = _exact_mean(simulator, states, len(ends), horizon) if with_mean and simulator.exact else None
    return Futures(lags, nodes, numbers, np.broadcast_to(1.0, len(lags)), waits, mean)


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
