"""What comes next."""

from typing import Any

import numpy as np
import pandas as pd

from ..bayes.posterior import Posterior
from ..bayes.predictive import scenarios
from ..data.checks import as_count, as_floats, as_number, quantile_of, require
from ..data.counts import Counts, cells_of
from ..data.events import Events
from ..data.memory import require_memory
from ..data.shard import Data
from ..models.binned import CountModel
from ..models.hawkes import Hawkes
from ..models.model import Model, require_model
from ..models.simulation import MAX_EVENTS, generator
from . import futures
from .futures import Futures


class Forecast:
    """Simulated futures for `horizon` from `start`, on the model's clock: in bins, for a model of counts.

    Attributes:
        mean: `[M]` expected counts. If `exact` it is in closed form, which in continuous time needs one model, a
            constant baseline and at most 2,500 states (nodes × decays). Otherwise it is the mean of `counts`.
        counts: `[paths, M]`.
        waits: `[paths]` draws of the time until the next event on any node, where the next bin counts as 1. They are
            not cut off at the horizon.
    """

    def __init__(self, drawn: Futures, history: Data, horizon: float) -> None:
        self._futures, self._history, self._clock, self.labels = drawn, history, history._clock, history.labels
        self.start, self.horizon, self.waits, self._single = (
            history.end,
            horizon,
            drawn.waits,
            len(history._timeline.ends) == 1,
        )
        cells, shape = (
            drawn.paths.astype(np.int64) * history.num_nodes + drawn.nodes,
            (len(drawn.waits), history.num_nodes),
        )
        self.counts = np.bincount(cells, drawn.sizes, shape[0] * shape[1]).astype(np.int64).reshape(shape)
        self.exact, self.mean = drawn.mean is not None, self.counts.mean(0) if drawn.mean is None else drawn.mean

    def quantile(self, q: Any) -> np.ndarray:
        """`[M]`, or `[len(q), M]`: quantiles of the counts, as whole numbers."""
        levels = as_floats("q", q)
        require((levels >= 0) & (levels <= 1), "q must be from 0 to 1", levels)
        return np.quantile(self.counts, levels, axis=0, method="inverted_cdf")

    def path(self, index: int) -> Any:
        """One simulated future, as `Events` or `Counts`, without marks, jumps or locations."""
        own, past = self._futures.paths == as_count("index", index, 0, len(self.counts) - 1), self._history
        times, nodes, end = self.start + self._futures.lags[own], self._futures.nodes[own], self.start + self.horizon
        if isinstance(past, Counts):
            sizes = self._futures.sizes[own]
            return past._with(cells_of(times - 1, nodes, sizes, None, (self.start, end), past.num_nodes, past._labels))
        described: dict[str, Any] = {"labels": self.labels, "unit": past.unit, "origin": past.origin}
        return Events(np.minimum(times, end), nodes, start=self.start, end=end, **described)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each node, with the period (as dates, if there is an origin) and a central interval."""
        low, high = self.quantile([1 - quantile_of(level), quantile_of(level)])
        edges: Any = np.array([self.start, self.start + self.horizon])
        start, end = edges if self._clock.origin is None else self._clock.dates(self._times(edges)).round("ms")
        period = {"start": start, "end": end} if self._single else {"horizon": self.horizon}
        return pd.DataFrame({"node": self.labels, **period, "expected": self.mean, "low": low, "high": high})

    def _times(self, moments: Any) -> Any:
        """From the model's time to the clock's unit."""
        return self._history._times(moments) if isinstance(self._history, Counts) else moments


def forecast(
    model: Model | Posterior,
    history: Any,
    horizon: float,
    *,
    paths: int = 1000,
    seed: Any = None,
    max_events: int = MAX_EVENTS,
    marks: Any = None,
    progress: bool = True,
) -> Forecast:
    """The next `horizon` units of the model's time, from `history.end`.

    A model's parameters are taken as known. A `Posterior` gives the posterior predictive, which is wider, and takes
    the same kind of history as its sampler. Several sequences each go on from their own end, and their counts are
    summed; pass `history.sequence(i)` for one. `max_events` limits all paths together, and `marks` is as in
    `Hawkes.simulate`. With `progress`, a posterior's forecast that takes a while shows a bar on a terminal.
    """
    if not isinstance(model, Posterior):
        require_model(model)
    random, horizon = generator(seed), as_number("horizon", horizon, 0, strict=True)
    require_memory("that many paths", 32 * as_count("paths", paths, 1, 2**31 - 1) * model.num_nodes, "ask for fewer")
    if not isinstance(model, Posterior):
        past = model._restated(history, "history")
        return Forecast(_futures(model, past, horizon, paths, random, max_events, marks, True), past, horizon)
    parts, done = [], 0
    for drawn, past, size in scenarios(model, history, paths, random, progress):
        past = drawn._restated(past, "history")
        part = _futures(drawn, past, horizon, size, random, max_events, marks, False)
        parts.append(part._replace(paths=part.paths + done)[:-1])
        done, max_events = done + size, max(max_events - int(part.sizes.sum()), 1)
    return Forecast(Futures._make([*map(np.concatenate, zip(*parts, strict=True)), None]), past, horizon)


def _futures(
    model: Any,
    past: Any,
    horizon: float,
    paths: int,
    random: np.random.Generator,
    limit: int,
    marks: Any,
    with_mean: bool,
) -> Futures:
    if marks is not None and not isinstance(model, Hawkes):
        raise ValueError("marks is only for a Hawkes model with a mark_effect")
    if isinstance(model, CountModel):
        return futures.of_counts(model, past, past._bin("horizon", horizon), paths, random, limit)
    simulator = (
        model._simulator(random, limit, marks, past) if isinstance(model, Hawkes) else model._simulator(random, limit)
    )
    return futures.of_events(simulator, past, horizon, paths, with_mean)
