"""What comes next."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..bayes.posterior import Posterior
from ..bayes.predictive import scenarios
from ..data.checks import as_count, as_floats, quantile_of, require
from ..data.counts import Counts, cells_of
from ..data.display import Display, Displayed, plural
from ..data.events import Events
from ..data.grid import as_length
from ..data.memory import require_memory
from ..data.progress import progress_bar
from ..data.shard import Data
from ..engines.futures import Futures
from ..engines.simulation import MAX_EVENTS, generator, too_many
from ..models.model import Model, engine_of
from ..parts.process import Process
from .paths import Paths

_SHOWN_NODES = 12


class Forecast(Displayed):
    """Simulated futures for `horizon` from `start`, on the model's clock: in bins, for a model of counts.

    Attributes:
        mean: `[M]` expected counts. If `exact` it is in closed form, which in continuous time needs one model, a
            constant baseline and at most 2,500 states (nodes × decays). Otherwise it is the mean of `counts`.
        counts: `[paths, M]`.
        waits: `[paths]` draws of the time until the next event on any node, where the next bin counts as 1. They are
            not cut off at the horizon.
    """

    def __init__(self, paths: Paths, mean: np.ndarray | None, history: Data, horizon: float) -> None:
        self._paths = paths
        self._history = history
        self._clock = history._clock
        self._single = len(history._timeline.ends) == 1
        self.labels = history.labels
        self.start = history.end
        self.horizon = horizon
        self.counts = paths.counts
        self.waits = paths.waits
        self.exact = mean is not None
        self.mean = self.counts.mean(0) if mean is None else mean

    def _display(self) -> Display:
        table = self.to_frame()[["node", "expected", "low", "high"]]
        unit = "bins" if isinstance(self._history, Counts) else self._clock.unit or "units of time"
        title = f"Forecast for {self.horizon:g} {unit}, from {plural(len(self.counts), 'path')}, with 90% intervals"
        if len(table) > _SHOWN_NODES:
            title += f" (the {_SHOWN_NODES} busiest of {len(table):,} nodes)"
            table = table.nlargest(_SHOWN_NODES, "expected")
        return Display(f"{title}:", table=table)

    def quantile(self, q: Any) -> np.ndarray:
        """`[M]`, or `[len(q), M]`: quantiles of the counts, as whole numbers."""
        levels = as_floats("q", q)
        require((levels >= 0) & (levels <= 1), "q must be from 0 to 1", levels)
        return np.quantile(self.counts, levels, axis=0, method="inverted_cdf")

    def path(self, index: int) -> Any:
        """One simulated future, as `Events` or `Counts`, without marks, jumps or locations."""
        index = as_count("index", index, 0, len(self.counts) - 1)
        lags, nodes, _, sizes = map(np.concatenate, zip(*self._paths.rows(index, index + 1), strict=True))
        past = self._history
        times = self.start + lags
        end = self.start + self.horizon
        if isinstance(past, Counts):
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
    horizon: Any,
    *,
    paths: int = 1000,
    seed: Any = None,
    max_events: int = MAX_EVENTS,
    marks: Any = None,
    progress: bool = True,
) -> Forecast:
    """The next `horizon` from `history.end`: a number in the model's own time, a `Timedelta` or words like "1 week".

    A model's parameters are taken as known. A `Posterior` gives the posterior predictive, which is wider, and takes
    the same kind of history as its sampler. Several sequences each go on from their own end, and their counts are
    summed; pass `history.sequence(i)` for one. Paths are drawn a group at a time, and only their counts need memory.

    Args:
        max_events: the most events in a path. If it is lowered, or the model is explosive, it is the most in all paths.
        marks: as in `Hawkes.simulate`.
        progress: a forecast that takes a while shows how far it is.
    """
    engine = model._template.engine if isinstance(model, Posterior) else engine_of(model)
    horizon = _in_model_time(horizon, engine.process, history)
    random = generator(seed)
    size = as_count("paths", paths, 1, 2**31 - 1)
    require_memory("the counts of that many paths", 16 * size * (model.num_nodes + 1), "ask for fewer")
    drawn = Paths(size, model.num_nodes, as_count("max_events", max_events), random)
    mean = None
    cases = scenarios(model, history, size, random) if isinstance(model, Posterior) else [(model, history, size)]
    with progress_bar("Forecasting", "paths", progress, total=size, delay=2, unit_scale=True) as bar:
        for each, past, share in cases:
            past = each.engine.prepare(past, "history")
            futures = each.engine.futures(past, horizon, marks)
            if each is model:
                mean = _mean_unless_it_explodes(futures, size, max_events)
            drawn.add(futures, share, bar.update)
    drawn.finish()
    return Forecast(drawn, mean, past, horizon)


def _in_model_time(horizon: Any, process: Process, history: Any) -> float:
    """A plain number is in the model's time already, which for counts is bins."""
    clock = process._clock if process.unit else getattr(history, "_clock", process._clock)
    length = as_length("horizon", horizon, clock)
    has_unit = horizon.strip()[-1].isalpha() if isinstance(horizon, str) else np.asarray(horizon).dtype.kind in "Om"
    if has_unit and isinstance(history, Counts) and process.kernel.is_in_bins:
        return round(length / (process.bin_width or history.bin_width), 9)
    return length


def _mean_unless_it_explodes(futures: Futures, paths: int, max_events: int) -> np.ndarray | None:
    with np.errstate(over="ignore", invalid="ignore"):
        mean = futures.mean()
        expected = 0 if mean is None else float(mean.sum()) * paths
    if futures.radius >= 1 and (expected > 2 * max_events or math.isnan(expected)):
        raise too_many(max_events, futures.radius)
    return mean
