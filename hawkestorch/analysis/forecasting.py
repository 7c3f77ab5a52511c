"""What comes next."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from ..data.checks import as_count, as_floats, as_number, require
from ..data.events import Events
from ..models.baselines import Constant
from ..models.hawkes import Hawkes
from ..models.memory import require_memory
from ..models.model import require_model
from ..models.simulation import MAX_EVENTS, Simulator
from .uncertainty import quantile_of

_MOST_STATES = 2500  # a matrix exponential of this size takes a few seconds


class Forecast:
    """Simulated futures over `(start, start + horizon]`, on the model's clock. Its parameters are taken as known.

    Attributes:
        mean: `[M]` expected counts. It is in closed form if `exact`, which needs a constant baseline and at most 2,500
            states (nodes × decays); otherwise it is the mean of `counts`.
        counts: `[paths, M]`.
        waits: `[paths]` draws of the time until the next event on any node. They are not cut off at the horizon.
    """

    def __init__(self, simulator: Simulator, histories: Sequence[Events], horizon: float, paths: int) -> None:
        model, self._simulator, self._history = simulator.model, simulator, histories[0]
        self._starts, self._clock, self.labels = (
            [each.end for each in histories],
            histories[0]._clock,
            histories[0].labels,
        )
        self.start, self.horizon = max(self._starts), horizon
        drawn, self._state, limit = [], 0.0, simulator.limit
        for history in histories:
            state = simulator.state(history)
            times, nodes, numbers = simulator.paths(history.end, history.end + horizon, state, paths)
            drawn.append((times - history.end, nodes, numbers))
            self._state, simulator.limit = self._state + state, max(simulator.limit - len(times), 1)
        simulator.limit = limit
        self._lags, self._nodes, self._paths = map(np.concatenate, zip(*drawn, strict=True))
        cells = self._paths.astype(np.int64) * model.num_nodes + self._nodes
        self.counts = np.bincount(cells, minlength=paths * model.num_nodes).reshape(paths, -1)
        mean = _exact_mean(simulator, np.asarray(self._state), len(histories), horizon)
        self.exact, self.mean = mean is not None, self.counts.mean(0) if mean is None else mean
        self.waits = np.full(paths, np.inf)
        np.minimum.at(self.waits, self._paths, self._lags)
        self._wait_past_horizon()

    def quantile(self, q: Any) -> np.ndarray:
        """`[M]`, or `[len(q), M]`: quantiles of the counts, as whole numbers."""
        levels = as_floats("q", q)
        require((levels >= 0) & (levels <= 1), "q must be from 0 to 1", levels)
        return np.quantile(self.counts, levels, axis=0, method="inverted_cdf")

    def path(self, index: int) -> Events:
        """One simulated future."""
        own, clock = self._paths == as_count("index", index, 0, len(self.counts) - 1), self._clock
        end = self.start + self.horizon
        times = np.minimum(self.start + self._lags[own], end)
        described = {"labels": self.labels, "unit": clock.unit, "origin": clock.origin}
        return Events(times, self._nodes[own], start=self.start, end=end, **described)  # type: ignore[arg-type]

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each node, with the period (as dates, if there is an origin) and a central interval."""
        low, high = self.quantile([1 - quantile_of(level), quantile_of(level)])
        edges: Any = [self.start, self.start + self.horizon]
        start, end = edges if self._clock.origin is None else self._clock.dates(edges).round("ms")
        period = {"start": start, "end": end} if len(self._starts) == 1 else {"horizon": self.horizon}
        return pd.DataFrame({"node": self.labels, **period, "expected": self.mean, "low": low, "high": high})

    def _wait_past_horizon(self) -> None:
        """A path with no event yet goes on: the first of its background and its history's remaining children."""
        quiet, simulator, random = np.flatnonzero(np.isinf(self.waits)), self._simulator, self._simulator.random
        if not len(quiet):
            return
        owed = simulator.owed(np.asarray(self._state))
        decay = np.broadcast_to(simulator.decay, owed.shape).ravel()
        cells = simulator.repeats(len(quiet) * owed.ravel() * np.exp(-decay * self.horizon))
        later, needed = np.full(len(quiet), np.inf), random.standard_exponential(len(quiet))
        np.minimum.at(later, random.integers(len(quiet), size=len(cells)), random.exponential(1 / decay[cells]))

        baseline, opens = simulator.model.baseline, np.array(self._starts)[:, None, None] + self.horizon
        nodes = np.arange(simulator.model.num_nodes)[:, None]
        lows, highs = np.full((2, len(quiet)), [[-80.0], [60.0]])  # the wait's logarithm to base 2, in horizons
        for _ in range(56):
            middles = (lows + highs) / 2
            waits = self.horizon * 2**middles
            if type(baseline) is Constant:
                reached = self._constant_rate * waits
            else:
                reached = baseline._evaluate(baseline.integral, opens, opens + waits, nodes).sum((0, 1))
            lows, highs = np.where(reached < needed, middles, lows), np.where(reached < needed, highs, middles)
        self.waits[quiet] = self.horizon + np.minimum(later, np.where(highs < 60, self.horizon * 2**highs, np.inf))

    @cached_property
    def _constant_rate(self) -> float:
        return len(self._starts) * float(self._simulator.model.baseline._expected(0, 1).sum())


def forecast(
    model: Hawkes,
    history: Events,
    horizon: float,
    *,
    paths: int = 1000,
    seed: Any = None,
    max_events: int = MAX_EVENTS,
) -> Forecast:
    """The next `horizon` units of the model's time, from `history.end`.

    Several sequences each go on from their own end, and their counts are summed; pass `history.sequence(i)` for one.
    `max_events` limits all paths together.
    """
    require_model(model)
    events, horizon = model._restated(history), as_number("horizon", horizon, 0, strict=True)
    require_memory("that many paths", 32 * as_count("paths", paths, 1, 2**31 - 1) * model.num_nodes, "ask for fewer")
    histories = [events.sequence(index) for index in range(events.num_sequences)]
    return Forecast(Simulator(model, seed, max_events), histories, horizon, paths)


def _exact_mean(simulator: Simulator, state: np.ndarray, copies: int, horizon: float) -> np.ndarray | None:
    """The expected state u is linear: rates = baseline + reads · u, and u′ = −decay · u + feeds · rates."""
    model, left, right, decay = simulator.model, simulator.left, simulator.right, simulator.decay
    size = np.count_nonzero(left) if model.per_pair else left[0].size
    if type(model.baseline) is not Constant or size > _MOST_STATES:
        return None
    baseline = copies * model.baseline._expected(0, 1)
    if model.per_pair:
        (targets, sources, _), links, nodes = np.nonzero(left), left > 0, np.arange(len(left))
        reads, feeds = (nodes[:, None] == targets) * (left * decay)[links], 1.0 * (sources[:, None] == nodes)
        start, speeds = state[links], decay[links]
    else:
        factor = np.eye(len(left)) if right is None else right
        reads, feeds = (left * decay).reshape(len(left), -1), factor.T.repeat(len(decay), 0)
        start, speeds = (factor.T @ state[0]).ravel(), np.tile(decay, left.shape[1])
    # Two more rows make the exponential's last column the integral of u.
    system = np.zeros((size + 2, size + 2))
    system[:size, :size], system[size, size + 1] = feeds @ reads - np.diag(speeds), 1 / horizon
    system[:size, size], system[:size, size + 1] = feeds @ baseline * horizon, start
    return baseline * horizon + reads @ scipy.linalg.expm(system * horizon)[:size, -1]
