"""A report's forecast, and how such forecasts did in the past."""

import calendar
from collections.abc import Iterator

import numpy as np
import scipy

from ..analysis import plots
from ..analysis.prediction.backtest import EXPLANATION, Backtest, backtest, corrected_by
from ..analysis.prediction.forecasting import forecast
from ..analysis.tables import period_text
from ..data.clock import Clock
from ..data.counts import Counts
from ..data.grid import as_length
from ..data.hours import Hours
from ..data.shard import Data
from ..data.views import record_of
from ..support.display import joined_text
from . import page
from .fit_run import Run
from .page import figure, tag
from .quakes import has_magnitudes, quake_chances

_PERIODS = 100
_FEWEST_PERIODS = 10
_MOST_NODES = 2000
_ROUND_LENGTHS = "1s", "10s", "1min", "10min", "1h", "6h", "1d", "1w", "4w", "1y"


def outlook(run: Run) -> Iterator[str]:
    """The horizon is short enough for the data to show how often such forecasts hold."""
    history = run.train if run.test is None else run.test
    if not isinstance(history, Counts) and history.num_sequences > 1:
        return
    length = run.train.end - run.train.start
    horizon = length * min(1 / _PERIODS, 500 / max(run.scores.num_events, 1))
    step = run.model.process.step_length
    if isinstance(history, Counts):
        horizon = max(np.floor(horizon), min(len(history) // 50, 7), 1)
    elif run.model.unit is not None:
        horizon = _rounded(horizon, Clock(run.model.unit))
    found = _latest(run, history, horizon)
    hours = None if isinstance(history, Counts) else record_of(history).hours
    if hours is None:
        yield from page.outlook(run.model, history, horizon, step, record=_track_record(run, history, found))
    else:
        horizon = _to_next_close(hours, history.end)
        yield from page.outlook(run.model, history, horizon, step, record=_kept_to(hours, run, found))
    if has_magnitudes(run.model, history) and not isinstance(history, Counts):
        yield from quake_chances(run.model, history, horizon)
    if run.test is not None:
        yield from _backtest(run, found)


def _to_next_close(hours: Hours, now: float) -> float:
    """A shorter horizon would end before the next opening."""
    opening = hours.open_after(now).starts[:1]
    return float(hours.times_on(hours.days_of(opening))[0, -1, 1]) - now


def _kept_to(hours: Hours, run: Run, found: Backtest | None) -> Iterator[str]:
    days = joined_text([f"{calendar.day_name[day]}s" for day in hours.weekdays])
    yield tag("p", f"That is up to the next close. It counts only the hours from {hours.text()}, on {days}.")
    if found is not None:
        span = period_text(found.horizon, run.model)
        share = found.coverage(0.9, total=True)
        text = (
            f"Over the last {len(found.origins)} open periods of {span}, such intervals held {share:.0%} of the time."
        )
        if _has_held(found):
            yield tag("p", text)
        else:
            yield tag("p", f"{text} That is too seldom; forecast --calibrate corrects them.", "warning")


def _has_held(found: Backtest) -> bool:
    count = len(found.origins)
    return bool(scipy.stats.binom.cdf(round(found.coverage(0.9, total=True) * count), count, 0.9) >= 0.025)


def _latest(run: Run, data: Data, horizon: float) -> Backtest | None:
    """Over the last periods of the window; None if it is too short, or the model's paths explode."""
    periods = min(int((data.end - data.start) / horizon) - (data is run.train), _PERIODS)
    if periods < _FEWEST_PERIODS or run.model.num_nodes > _MOST_NODES:
        return None
    try:
        return backtest(run.model, data, horizon, data.end - periods * horizon, paths=200, progress=False)
    except ValueError:
        return None


def _track_record(run: Run, history: Data, found: Backtest | None) -> Iterator[str]:
    if found is None:
        yield tag("p", "How often such intervals held in the past was not tested.")
        return
    share = found.coverage(0.9, total=True)
    count = len(found.origins)
    which = "which the model was fitted to" if run.test is None else "which were held out"
    text = f"Over the last {count} such periods, {which}, that interval held {share:.0%} of the time."
    if _has_held(found):
        yield tag("p", text)
        return
    ahead = forecast(run.model, history, found.horizon, paths=200, seed=0, progress=False)
    totals = corrected_by(found, ahead.counts, np.random.default_rng(0))[:, -1]
    low, high = np.quantile(totals, [0.05, 0.95], method="inverted_cdf")
    text += f" That is too seldom. Corrected by those errors (forecast --calibrate), it is {low:,} to {high:,}."
    yield tag("p", text, "warning")


def _backtest(run: Run, found: Backtest | None) -> Iterator[str]:
    yield tag("h2", "Backtest on the held-out part")
    if found is None:
        yield tag(
            "p", "It is too short or too large for one here. Run hawkestorch backtest with a horizon of your own."
        )
        return
    span = period_text(found.horizon, run.model)
    yield tag(
        "p",
        f"Forecasts for the next {span}, from {len(found.origins)} origins, each from the past alone. {EXPLANATION}",
    )
    yield page.table(found._readable_table())
    yield figure("The backtest", plots.backtest, found)


def _rounded(length: float, clock: Clock) -> float:
    """Down to one that people plan by."""
    lengths = [as_length("length", text, clock) for text in _ROUND_LENGTHS]
    return max((each for each in lengths if length / 10 <= each <= length), default=length)
