"""Whether forecasts would have held."""

from collections import deque

import numpy as np
import pandas as pd

from ...bayes.posterior import Posterior
from ...data.argument_types import Length, Moment, Seed
from ...data.coarse import CoarseEvents
from ...data.count_record import CountRecord
from ...data.shard import Data
from ...models.model import Model
from ...parts.marks import MarkLaw
from ...support.arguments import as_count, quantile_of
from ...support.display import Display, Displayed, plural
from ...support.memory import require_memory
from ...support.progress import progress_bar
from .calibration import FEWEST_ORIGINS, ORIGINS, CountDistribution, with_total
from .rolling import OriginForecast, Rolling

EXPLANATION = "CRPS is the error of a whole forecast, in events, so lower is better. Bias is expected less observed."
_LEVELS = np.linspace(0, 1, 201)  # at which quantiles are kept


class ForecastScores:
    """One way of forecasting, scored at each origin. The last column is the total."""

    def __init__(self, size: int, columns: int) -> None:
        self.means, self.crps, self.below, self.up_to = np.zeros((4, size, columns))

    def score(self, index: int, ordered: np.ndarray, observed: np.ndarray) -> None:
        """`ordered` holds sorted draws, `[paths, columns]`."""
        size = len(ordered)
        self.means[index] = ordered.mean(0)
        half_spread = (2 * np.arange(size) + 1 - size) @ ordered.astype(float) / size**2
        self.crps[index] = np.abs(ordered - observed).mean(0) - half_spread
        self.below[index] = (ordered < observed).mean(0)
        self.up_to[index] = (ordered <= observed).mean(0)

    def held(self, level: float) -> np.ndarray:
        """The share of each observed count's own probability that lies inside the central interval."""
        high = quantile_of(level)
        inside = (self.up_to.clip(max=high) - self.below.clip(1 - high)).clip(0)
        widths = self.up_to - self.below
        held = np.where(widths > 0, inside / widths.clip(1e-300), (self.below >= 1 - high) & (self.below <= high))
        return np.where(np.isnan(widths), np.nan, held)

    def leave_out(self, index: int, columns: np.ndarray) -> None:
        for values in self.means, self.crps, self.below, self.up_to:
            values[index, columns] = np.nan


class Backtest(Displayed):
    """Forecasts from `origins`, on the model's clock, beside what happened. Scores are means over origins and nodes.

    Attributes:
        observed, expected: `[origins, M]` counts. They are NaN where a node was not observed, and no score counts that.
        crps: the continuous ranked probability score, in events. Lower is better; for one number it is its error.
        bias: expected less observed.
    """

    def __init__(self, rolling: Rolling, origins: np.ndarray, is_calibrated: bool) -> None:
        columns = rolling.rows.num_nodes + 1
        require_memory("a backtest with that many origins", 900 * len(origins) * columns, "give a later start")
        self.origins = origins
        self.horizon = rolling.horizon
        self.labels = rolling.rows.labels
        self.is_calibrated = is_calibrated
        self._clock = rolling.data.clock
        self._to_time = rolling.data.without_cells().times_of if isinstance(rolling.data, CountRecord) else np.asarray
        self._observed = np.zeros((len(origins), columns))
        self._errors = np.zeros((len(origins), columns))
        self._quantiles = np.zeros((len(origins), len(_LEVELS), columns), np.float32)
        names = "model", "Poisson", "same as last time"
        self._records = {name: ForecastScores(len(origins), columns) for name in names}

    def _add(self, index: int, step: OriginForecast, ordered: np.ndarray, rivals: "_Rivals") -> None:
        """`ordered` holds the model's sorted draws, which may have been corrected."""
        steady = step.spread.random.poisson(rivals.steady(step.origin), (len(ordered), len(self.labels)))
        forecasts = ordered, np.sort(with_total(steady), 0), rivals.last(step.origin)
        for record, draws in zip(self._records.values(), forecasts, strict=True):
            record.score(index, draws, step.observed)
        self._records["model"].means[index] = step.counts.mean(0)
        self._errors[index] = step.error
        self._observed[index] = step.observed
        self._observed[index, step.unobserved] = np.nan
        for record in self._records.values():
            record.leave_out(index, step.unobserved)
        self._quantiles[index] = ordered[(np.ceil(_LEVELS * len(ordered) - 1e-9).astype(int) - 1).clip(0)]

    @property
    def observed(self) -> np.ndarray:
        return self._observed[:, :-1]

    @property
    def expected(self) -> np.ndarray:
        return self._records["model"].means[:, :-1]

    @property
    def median(self) -> np.ndarray:
        """`[origins, M]`. Where a few paths can grow very large, as in an outbreak, it says more than `expected`."""
        return np.where(np.isnan(self.observed), np.nan, self._quantiles[:, len(_LEVELS) // 2, :-1])

    @property
    def crps(self) -> float:
        return float(np.nanmean(self._records["model"].crps[:, :-1]))

    @property
    def bias(self) -> float:
        return float(np.nanmean(self.expected - self.observed))

    def coverage(self, level: float = 0.9, *, total: bool = False) -> float:
        """How often the central interval held each node's count, or with `total` the count of all together.

        A count on an interval's very end is held only in part, so a right model scores `level` even on small counts.
        """
        return float(np.nanmean(self._records["model"].held(level)[:, _columns(total)]))

    def scores(self, level: float = 0.9, *, total: bool = False) -> pd.DataFrame:
        """Coverage, CRPS and bias, beside two rivals: steady rates from the past, and the period before."""
        own = _columns(total)
        rows = {
            name: [
                np.nanmean(each.held(level)[:, own]),
                np.nanmean(each.crps[:, own]),
                np.nanmean((each.means - self._observed)[:, own]),
            ]
            for name, each in self._records.items()
        }
        rows["same as last time"][0] = np.nan
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="forecast"), ["coverage", "crps", "bias"])

    def _interval(self, level: float) -> np.ndarray:
        """`[2, origins, M + 1]`, at the nearest levels that were kept."""
        high = round(quantile_of(level) * (len(_LEVELS) - 1))
        return self._quantiles[:, [-1 - high, high]].transpose(1, 0, 2).astype(np.int64)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each origin and node. `held` is what `coverage` averages."""
        record = self._records["model"]
        low, high = self._interval(level)
        values = {"observed": self._observed, "expected": record.means, "low": low, "high": high}
        values |= {"held": record.held(level), "crps": record.crps}
        origins = self.origins if self._clock.origin is None else self._clock.dates(self._to_time(self.origins))
        keys = {"origin": origins.repeat(len(self.labels)), "node": self.labels * len(origins)}
        return pd.DataFrame(keys | {name: each[:, :-1].ravel() for name, each in values.items()})

    def _table(self, level: float) -> pd.DataFrame:
        kinds = {"each node": False, "the total": True} if len(self.labels) > 1 else {"the total": True}
        scores = {name: self.scores(level, total=total) for name, total in kinds.items()}
        return pd.concat(scores, names=["of"]).reset_index()

    def _readable_table(self, level: float = 0.9) -> pd.DataFrame:
        table = self._table(level)
        table["coverage"] = ["–" if np.isnan(share) else f"{share:.0%}" for share in table["coverage"]]
        return table.rename(columns={"coverage": f"{level:.0%} interval held", "crps": "CRPS"})

    def _display(self) -> Display:
        title = f"{'Calibrated b' if self.is_calibrated else 'B'}acktest from {plural(len(self.origins), 'origin')}:"
        return Display(title, table=self._readable_table(), notes=[EXPLANATION])


def corrected_by(found: Backtest, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A forecast's `[paths, M]` counts, sorted and with their total, as the backtest's errors correct them."""
    return CountDistribution(with_total(counts), random).corrected(found._errors[-ORIGINS:])


def _columns(total: bool) -> slice:
    return slice(-1, None) if total else slice(-1)


def backtest(
    model: Model | Posterior,
    data: Data | CoarseEvents,
    horizon: Length,
    start: Moment | None = None,
    calibrate: bool = False,
    *,
    refit: bool = False,
    paths: int = 1000,
    seed: Seed = 0,
    marks: MarkLaw | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast `horizon` ahead from origins that are one horizon apart, each time from the past alone.

    Without `refit`, score only what the model was not fitted to. Several sequences share the origins, and those that
    were watched for a whole period are summed. Forecasts leave out the data's unobserved periods, and an origin after
    which nothing was observed is passed over.

    Args:
        start: the first origin that is scored. By default it is the window's start if the data has a past, as the later
            part of a `split` does, and otherwise one horizon after it.
        calibrate: correct each forecast by the errors at the 100 origins before it, which may be before `start`.
        refit: fit a copy of the model again at each origin, to what came before it, starting from the last optimum.
            It takes the penalty of the model's own fit, if that was a built-in one. The model need not be fitted.
        paths, marks, progress: as in `ht.forecast`.
    """
    rolling = Rolling(model, data, horizon, bool(refit))
    paths = as_count("paths", paths, 2, 10**7)
    first = rolling.rows.start if start is None else rolling.time_of("start", start)
    first += rolling.horizon * (start is None and first <= rolling.opening)
    if first < rolling.opening:
        raise ValueError(f"start ({first:g}) must not be before the data's, {rolling.opening:g}")
    origins = rolling.origins(first, ORIGINS * bool(calibrate))
    earlier = int((origins < first).sum())
    if earlier == len(origins):
        raise ValueError(
            f"no whole horizon of {rolling.horizon:g} fits between the first origin, {first:g}, and the data's end, "
            f"{rolling.rows.end:g}; shorten the horizon, or give an earlier start"
        )
    result = Backtest(rolling, origins[earlier:], bool(calibrate))
    rivals = _Rivals(rolling)
    errors: deque[np.ndarray] = deque(maxlen=ORIGINS)
    with progress_bar("Backtesting", "origins", progress, total=len(origins), delay=2) as bar:
        for index, step in enumerate(rolling.steps(origins, paths, seed, marks), -earlier):
            if index >= 0:
                is_corrected = calibrate and len(errors) >= FEWEST_ORIGINS
                ordered = step.spread.corrected(np.array(errors)) if is_corrected else np.sort(step.counts, 0)
                result._add(index, step, ordered, rivals)
            errors.append(step.error)
            bar.update()
    return result


class _Rivals:
    """Origins must come in order."""

    def __init__(self, rolling: Rolling) -> None:
        self.rolling = rolling
        self.everyone = np.arange(rolling.rows.num_sequences)
        self.reached = rolling.opening
        self.seen = np.zeros(rolling.rows.num_nodes + 1)

    def _scale(self, start: float, origin: float) -> np.ndarray:
        """`[M]`: from the counts since `start` to those of the coming period."""
        rolling = self.rolling
        coming = rolling.time_observed(rolling.watched_at(origin), origin, origin + rolling.horizon)
        known = rolling.time_observed(self.everyone, start, origin)
        return coming / np.where(known > 0, known, np.inf)

    def steady(self, origin: float) -> np.ndarray:
        """`[M]` expected counts at the mean rates so far."""
        self.seen += self.rolling.counts_between(self.everyone, self.reached, origin)
        self.reached = origin
        return self.seen[:-1] * self._scale(self.rolling.opening, origin)

    def last(self, origin: float) -> np.ndarray:
        """`[1, M + 1]`, after `steady`. A node that was not observed in the period before takes its mean rate."""
        rolling = self.rolling
        start = origin - rolling.horizon
        repeated = rolling.counts_between(self.everyone, start, origin)[:-1] * self._scale(start, origin)
        steady = self.seen[:-1] * self._scale(rolling.opening, origin)
        was_observed = rolling.time_observed(self.everyone, start, origin) > 0
        return with_total(np.where(was_observed, repeated, steady))[None]
