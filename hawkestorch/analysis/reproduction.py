"""The reproduction number and the triggered share, with intervals by the delta method."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit, logit, ndtri

from ..data.count_record import CountRecord
from ..data.shard import Data, DataRecord
from ..models.model import Model, engine_of
from ..optimization.information import Information
from ..parts.process import Process
from ..support.arguments import quantile_of
from .covariance import Covariance

_GRID = 201  # times, for events


def reproduction(model: Model, data: Data, level: float = 0.95) -> pd.DataFrame:
    """The reproduction number over the window: the transmission, if there is one, times the spectral radius.

    `data` is what the model was fitted to. There is a row for each bin, or for events an even grid, with the `time`
    (a date, if the data has them), the `estimate`, and an interval from `low` to `high`. That is normal in the
    logarithm, and NaN where the estimate is 0 or the data cannot show it.
    """
    record = engine_of(model).prepare(data)
    times, estimates, low, high = reproduction_in(model, record, level)
    if record.clock.origin is not None:
        times = record.clock.dates(record.times_of(times) if isinstance(record, CountRecord) else times)
    return pd.DataFrame({"time": times, "estimate": estimates, "low": low, "high": high})


def reproduction_in(model: Model, record: DataRecord, level: float) -> tuple[np.ndarray, ...]:
    """The columns of `reproduction`, with times or bins as the model counts them."""
    quantile_of(level)
    _require_offspring(model.process, "reproduction number")
    is_in_bins = isinstance(record, CountRecord)
    times = np.arange(record.start, record.end) if is_in_bins else np.linspace(record.start, record.end, _GRID)
    information = Information(model, record)
    process = information.model.process
    transmission = process.transmission
    radius_terms = _radius_terms(process)

    def factors() -> np.ndarray:
        if transmission is None:
            return np.ones(1)
        return transmission.on_arrays(transmission.in_bins if is_in_bins else transmission.rate, times.astype(float))

    estimates = process.spectral_radius() * factors()
    slopes = information.slopes(lambda: np.outer(radius_terms(), factors()))
    errors = Covariance(information.blocks()).errors_of(slopes)
    columns = estimates, *_log_interval(estimates, errors, level)
    return times, *(np.broadcast_to(each, times.shape).copy() for each in columns)


def derived_rows(information: Information, covariance: Covariance, record: DataRecord, level: float) -> pd.DataFrame:
    """For `summary`."""
    model = information.model
    _require_offspring(model.process, "branching ratio or triggered share")
    radius_terms = _radius_terms(model.process)
    timeline = record.timeline

    def share_terms() -> np.ndarray:
        """`[M]`: the share of all events that are this node's and were triggered."""
        rows, background, rates = model.engine.origins(record)
        counts = np.ones(len(rows)) if timeline.counts is None else timeline.counts[rows]
        triggered = counts * (1 - background / rates)
        return np.bincount(timeline.nodes[rows], triggered, model.num_nodes) / counts.sum()

    radius = np.array(model.spectral_radius())
    share = share_terms().sum()
    errors = covariance.errors_of(information.slopes(lambda: np.stack([radius_terms(), share_terms()], 1)))
    is_on_boundary = np.array([radius == 0, not 1e-6 < share < 1 - 1e-6])
    errors[is_on_boundary] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        half = ndtri(quantile_of(level)) * errors[1] / (share * (1 - share))
        intervals = _log_interval(radius, errors[0], level), expit(logit(share) + np.array([-half, half]))
    low, high = np.transpose(intervals)
    status = np.select([is_on_boundary, np.isnan(errors), errors == 0], ["boundary", "unidentified", "fixed"], "ok")
    columns = {"estimate": [float(radius), share], "standard_error": errors, "low": low, "high": high, "status": status}
    return pd.DataFrame(columns, pd.Index(["branching_ratio", "triggered_share"], name="parameter"))


def _require_offspring(process: Process, question: str) -> None:
    process.require_no_renewal(question)
    if process.response is not None:
        raise ValueError(f"with a response no event has offspring of its own, so there is no {question}")


def _radius_terms(process: Process) -> Callable[[], np.ndarray]:
    """A term for each target, whose sum is the spectral radius to first order around the present parameters."""
    values, lefts, rights = scipy.linalg.eig(process.branching().dense(), left=True)
    largest = values.real.argmax()
    left = np.abs(lefts[:, largest])
    right = np.abs(rights[:, largest])
    weights = left / (left @ right if left @ right > 1e-12 else np.nan)
    return lambda: weights * (process.branching().dense() @ right)


def _log_interval(estimates: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = np.exp(ndtri(quantile_of(level)) * errors / estimates)
        return estimates / factor, estimates * factor
