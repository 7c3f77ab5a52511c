"""What comes next."""

import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...bayes.posterior import Posterior, template_of
from ...bayes.predictive import scenarios
from ...data.argument_types import Length, Moments, Seed
from ...data.clock import Times
from ...data.clock_step import usual_hours
from ...data.coarse import CoarseEvents
from ...data.count_record import CountRecord, cells_of
from ...data.events import Events
from ...data.grid import as_times
from ...data.hours import time_of_day_text
from ...data.periods import Watch
from ...data.sequences import EventRecord
from ...data.shard import Data, DataRecord
from ...data.views import view_of
from ...models.model import Model, engine_of
from ...parts.marks import MarkLaw
from ...parts.network import NetworkProcess
from ...parts.process import Process
from ...simulation.branching import MAX_EVENTS, generator, too_many
from ...simulation.futures import Futures
from ...support.arguments import as_count, as_floats, quantile_of, require
from ...support.display import Display, Displayed, plural
from ...support.memory import require_memory
from ...support.progress import progress_bar
from .calibration import FEWEST_ORIGINS, ORIGINS, CountDistribution, with_total
from .paths import ForecastPaths
from .rolling import Rolling, in_model_time

_SHOWN_NODES = 12
_CHECKED_SEQUENCES = 100
_UNSEEN_SHARE = 0.02
_CALIBRATION_PATHS = 1000


class Forecast(Displayed):
    """Simulated futures for `horizon` from `start`, on the model's clock: in bins, for a model of counts.

    Attributes:
        mean: `[M]` expected counts. If `exact` it is in closed form, which in continuous time needs one model, a
            constant baseline and at most 2,500 states (nodes × decays). Otherwise it is the mean of `counts`.
        counts: `[paths, M]`.
        waits: `[paths]` draws of the time until the next event on any node, where the next bin counts as 1. They are
            not cut off at the horizon.
    """

    def __init__(
        self,
        paths: ForecastPaths,
        mean: np.ndarray | None,
        history: DataRecord,
        horizon: float,
        seen: np.ndarray | None = None,
    ) -> None:
        self._paths = paths
        self._history = history
        self._clock = history.clock
        self._single = len(history.timeline.ends) == 1
        self._seen_before = seen  # of a stream, whose history holds no rows
        self.labels = history.labels
        self.start = history.end
        self.horizon = horizon
        self.counts = paths.counts
        self.waits = paths.waits
        self._corrected: np.ndarray | None = None  # `[paths, M + 1]`, which quantiles then come from
        self.exact = mean is not None
        self.mean = self.counts.mean(0) if mean is None else mean

    def _display(self) -> Display:
        table = self.to_frame()[["node", "expected", "low", "high"]]
        unit = "bins" if isinstance(self._history, CountRecord) else self._clock.unit or "units of time"
        unit = re.sub(r"s\b", "", unit, count=1) if self.horizon == 1 else unit
        span = f"{self.horizon:g} {unit}" if math.isfinite(self.horizon) else "the rest of the cascade"
        title = f"Forecast for {span}, from {plural(len(self.counts), 'path')}, with 90% intervals"
        title += ", calibrated" * self.is_calibrated
        if len(table) > _SHOWN_NODES:
            title += f" (the {_SHOWN_NODES} busiest of {len(table):,} nodes)"
            table = table.nlargest(_SHOWN_NODES, "expected")
        return Display(f"{title}:", table=table)

    @property
    def is_calibrated(self) -> bool:
        """Whether quantiles and intervals are corrected by past errors. `counts` and `mean` never are."""
        return self._corrected is not None

    @property
    def final_size(self) -> np.ndarray:
        """`[M]`: with an infinite horizon, the events so far and all that they are expected to lead to."""
        if math.isfinite(self.horizon):
            raise ValueError("final_size needs a forecast with horizon=inf")
        rows = self._history.timeline
        seen = np.bincount(rows.nodes, rows.weights, len(self.labels))
        return self.mean + (seen if self._seen_before is None else self._seen_before)

    def quantile(self, q: ArrayLike, *, total: bool = False) -> np.ndarray:
        """`[M]`, or `[len(q), M]`: quantiles of the counts, as whole numbers. With `total`, of all nodes together."""
        levels = as_floats("q", q)
        require((levels >= 0) & (levels <= 1), "q must be from 0 to 1", levels)
        if self._corrected is None:
            draws = self.counts.sum(1) if total else self.counts
        else:
            draws = self._corrected[:, -1] if total else self._corrected[:, :-1]
        return np.quantile(draws, levels, axis=0, method="inverted_cdf")

    def rate(self, at: Moments) -> np.ndarray:
        """`[len(at), M]`: the expected rate at times, bins or dates from `start` on, allowing for events until then.

        It is in closed form for counts and wherever `mean` is. Otherwise it averages over the paths.
        """
        past = self._history
        moments = past.bins_of("at", at) if isinstance(past, CountRecord) else as_times("at", at, self._clock)
        lags = moments - self.start
        require(lags >= 0, f"at must not be before the forecast's start ({self.start:g})", lags + self.start)
        return self._paths.rates(lags)

    def path(self, index: int) -> Any:
        """One simulated future, as `Events` or `Counts`, without marks, jumps or locations."""
        index = as_count("index", index, 0, len(self.counts) - 1)
        lags, nodes, _, sizes = map(np.concatenate, zip(*self._paths.rows(index, index + 1), strict=True))
        past = self._history
        times = self.start + lags
        end = self.start + (self.horizon if math.isfinite(self.horizon) else lags.max(initial=0))
        if isinstance(past, CountRecord):
            cells = cells_of(times - 1, nodes, sizes, None, (self.start, end), past.num_nodes, past.given_labels)
            return view_of(past.with_cells(cells))
        return Events(
            np.minimum(times, end),
            nodes,
            start=self.start,
            end=end,
            labels=self.labels,
            unit=past.unit,
            origin=past.origin,
            unobserved=None
            if past.hours is None
            else past.hours.closed_in(np.array([self.start]), np.array([end])).edges,
        )

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each node, with the period (as dates, if there is an origin) and a central interval."""
        low, high = self.quantile([1 - quantile_of(level), quantile_of(level)])
        period: dict[str, object] = {"horizon": self.horizon}
        if self._single and math.isfinite(self.horizon):
            edges = np.array([self.start, self.start + self.horizon])
            start, end = edges if self._clock.origin is None else self._clock.dates(self._times(edges)).round("ms")
            period = {"start": start, "end": end}
        return pd.DataFrame({"node": self.labels, **period, "expected": self.mean, "low": low, "high": high})

    def _times(self, moments: Times) -> Times:
        """From the model's time to the clock's unit."""
        return self._history.times_of(moments) if isinstance(self._history, CountRecord) else moments


def forecast(
    model: Model | Posterior,
    history: Data | CoarseEvents,
    horizon: Length,
    *,
    paths: int = 1000,
    seed: Seed = None,
    max_events: int = MAX_EVENTS,
    marks: MarkLaw | None = None,
    calibrate: bool = False,
    progress: bool = True,
) -> Forecast:
    """The next `horizon` from `history.end`: a number in the model's own time, a `Timedelta` or words like "1 week".

    A model's parameters are taken as known. A `Posterior` gives the posterior predictive, which is wider, and takes
    the same kind of history as its sampler. Several sequences each go on from their own end, and their counts are
    summed; pass `history.sequence(i)` for one. Paths are drawn a group at a time, and only their counts need memory.

    With `horizon=math.inf` the paths hold all descendants of the history and no new background events, which makes
    them the rest of a cascade. After data with `hours` they hold events only in those, on the weekdays that had any.

    Args:
        max_events: the most events in a path. If it is lowered, or the model is explosive, it is the most in all paths.
        marks: as in `Hawkes.simulate`.
        calibrate: correct the quantiles by the errors of a backtest over the history's last 100 horizons.
        progress: a forecast that takes a while shows how far it is.
    """
    engine = template_of(model).engine if isinstance(model, Posterior) else engine_of(model)
    horizon = in_model_time(horizon, engine.process, history)
    random = generator(seed)
    drawn = new_paths(paths, model.num_nodes, max_events, random)
    size = len(drawn.counts)
    mean = None
    cases = scenarios(model, history, size, random) if isinstance(model, Posterior) else [(model, history, size)]
    with progress_bar("Forecasting", "paths", progress, total=size, delay=2, unit_scale=True) as bar:
        for each, given, share in cases:
            past = each.engine.prepare(given, "history")
            if math.isinf(horizon):
                each.process.whole_branching("final size").require_stable("final size")
            futures = each.engine.futures(past, horizon, marks)
            if each is model:
                mean = mean_unless_it_explodes(futures, size, max_events)
            drawn.add(futures, share, bar.update)
            drawn.draw_later_waits()
    if not isinstance(model, Posterior):
        drawn.freeze()
    if isinstance(past, EventRecord) and past.hours is None and not isinstance(each.process, NetworkProcess):
        _warn_of_unseen_hours(each.process, past, horizon)
    result = Forecast(drawn, mean, past, horizon)
    if calibrate:
        errors = _latest_errors(
            Rolling(model, history, horizon), min(max(size, 2), _CALIBRATION_PATHS), random, marks, progress
        )
        result._corrected = CountDistribution(with_total(drawn.counts), random).corrected(errors)
    return result


def _warn_of_unseen_hours(process: Process, past: EventRecord, horizon: float) -> None:
    """If the model's background puts events where the training data, or else the history, never had any."""
    hours = process.usual_hours or usual_hours(past)
    if hours is None or past.origin is None or math.isinf(horizon):
        return
    ends = past.timeline.ends[-_CHECKED_SEQUENCES:]
    ahead = np.stack([ends, ends + min(horizon, past.clock.length_of("weeks"))], 1)
    closed = hours.closed_in(*ahead.T)
    if not closed:
        return
    unseen, whole = (process.baseline.totals_by_node(Watch(each)).sum() for each in (closed.edges, ahead))
    if unseen > max(_UNSEEN_SHARE * whole, 0.5):
        opens, closes = map(time_of_day_text, hours.spans[0])
        warnings.warn(
            f"The forecast counts events in hours that were never seen: the data has none from {closes} to "
            f'{opens}. If nothing is recorded then, read it with hours=("{opens}", "{closes}") '
            f"(--hours {opens} {closes})",
            stacklevel=3,
        )


def new_paths(paths: int, num_nodes: int, max_events: int, random: np.random.Generator) -> ForecastPaths:
    size = as_count("paths", paths, 1, 2**31 - 1)
    require_memory("the counts of that many paths", 16 * size * (num_nodes + 1), "ask for fewer")
    return ForecastPaths(size, num_nodes, as_count("max_events", max_events), random)


def _latest_errors(
    rolling: Rolling, paths: int, random: np.random.Generator, marks: MarkLaw | None, progress: bool
) -> np.ndarray:
    if np.ptp(rolling.rows.timeline.ends):
        raise ValueError("calibration needs sequences that end together; forecast one, as history.sequence(i)")
    origins = rolling.origins(rolling.rows.end, ORIGINS)
    if len(origins) < FEWEST_ORIGINS:
        raise ValueError(
            f"calibration needs the errors of {FEWEST_ORIGINS} earlier forecasts, and the history has room for "
            f"{len(origins)}; shorten the horizon"
        )
    errors = []
    with progress_bar("Calibrating", "origins", progress, total=len(origins), delay=2) as bar:
        for step in rolling.steps(origins, paths, random, marks):
            errors.append(step.error)
            bar.update()
    return np.array(errors)


def mean_unless_it_explodes(futures: Futures, paths: int, max_events: int) -> np.ndarray | None:
    with np.errstate(over="ignore", invalid="ignore"):
        mean = futures.mean()
        expected = 0 if mean is None else float(mean.sum()) * paths
    if futures.radius >= 1 and (expected > 2 * max_events or math.isnan(expected)):
        raise too_many(max_events, futures.radius)
    return mean
