"""The parts that follow from what is known besides the events: a graph, populations, covariates, a serial interval."""

import math

import numpy as np
import scipy

from ..data.count_record import CountRecord
from ..data.grid import as_time
from ..data.reading.options import Options
from ..data.reading.side_tables import read_covariates, read_interval
from ..data.shard import DataRecord
from ..parts.baselines import Baseline, LogLinear, Piecewise
from ..parts.excitations import Graph
from ..support.arguments import as_count, as_floats
from .configs import Settings

_TAIL = 1e-4  # of a serial interval, that is cut off
_LONGEST_INTERVAL = 10_000


def graph_of(data: Settings, record: DataRecord) -> Graph:
    graph = Graph(str(data["graph"]), 1 if data.get("hops") is None else data["hops"])
    graph.follow_labels(record.given_labels)  # now, since the labels say more than two numbers of nodes would
    return graph


def baseline_of(data: Settings, record: DataRecord) -> LogLinear:
    """Of the covariates, the populations or both."""
    times = covariates = None
    if data.get("covariates") is not None:
        times, covariates = _covariates_in(str(data["covariates"]), data, record)
        lags = data.get("covariate_lags")
        covariates = _lagged(covariates, 1 if lags is None else as_count("--covariate-lags", lags, 1, len(times)))
    baseline = LogLinear(times, covariates, offset=data.get("population"))
    baseline.follow_labels(record.given_labels)
    return baseline


def transmission_of(data: Settings, record: DataRecord) -> Baseline:
    if data.get("transmission_covariates") is not None:
        return LogLinear(*_covariates_in(str(data["transmission_covariates"]), data, record), shared=True)
    steps = np.atleast_1d(data["transmission_steps"]).tolist()
    times = _in_model_time(np.array([as_time("--transmission", step, record.clock) for step in steps]), record)
    start, end = record.timeline.watch.span
    for step, time in zip(steps, times, strict=True):
        if not start < time < end:
            raise ValueError(f"--transmission has a step at {step}, which is not inside the fitted window")
    return Piecewise(times)


def _covariates_in(path: str, data: Settings, record: DataRecord) -> tuple[np.ndarray, np.ndarray]:
    """Their times are written as the data's are, or as dates."""
    options = Options(unit=record.unit, timezone=data.get("timezone"), day_first=data.get("day_first"))
    found = read_covariates(path, options)[0]
    if found.origin is None and data.get("input_unit") is not None:
        options.input_unit = data["input_unit"]
        found = read_covariates(path, options)[0]
    if (found.origin is None) != (record.origin is None):
        kinds = ("plain numbers", "dates") if found.origin is None else ("dates", "plain numbers")
        raise ValueError(f"the times in {path} are {kinds[0]}, but the data's are {kinds[1]}; write them alike")
    scale, shift = found.clock.conversion_to(record.clock)
    times = _in_model_time(found.times * scale + shift, record)
    start, end = record.timeline.watch.span
    if times[-1] <= start or times[0] >= end:
        raise ValueError(f"no time in {path} is inside the fitted window, so its covariates never change there")
    return times, found.columns["numbers"].reshape(len(times), -1)


def _in_model_time(times: np.ndarray, record: DataRecord) -> np.ndarray:
    return ((times - record.zero) / record.bin_width).round(9) if isinstance(record, CountRecord) else times


def _lagged(covariates: np.ndarray, lags: int) -> np.ndarray:
    """Each column at lag 0, then at lag 1 and so on, with zeros before the first row."""
    padded = np.pad(covariates, [(lags - 1, 0), (0, 0)])
    return np.lib.stride_tricks.sliding_window_view(padded, lags, 0)[:, :, ::-1].reshape(len(covariates), -1)


def serial_interval_of(given: str | list[float]) -> np.ndarray:
    """The shares at lags 1, 2 and so on.

    A mean and a deviation give a gamma law that starts at lag 1, with each delay split between the two nearest lags
    in proportion to its nearness. That keeps the mean.
    """
    if isinstance(given, str):
        return read_interval(given)
    values = as_floats("--serial-interval", given)
    if values.shape != (2,) or values[0] <= 1 or values[1] <= 0:
        raise ValueError(f"--serial-interval needs a mean over 1 bin and a positive deviation; got {given}")
    mean, deviation = values
    shape = ((mean - 1) / deviation) ** 2
    scale = (mean - 1) / shape
    longest = math.ceil(scipy.stats.gamma.isf(_TAIL, shape, scale=scale)) + 1
    if longest > _LONGEST_INTERVAL:
        raise ValueError(f"--serial-interval {given} reaches past {_LONGEST_INTERVAL:,} bins; use wider bins")
    delays = np.arange(-1.0, longest + 1)
    below, mean_below = (scipy.stats.gamma.cdf(delays, each, scale=scale) for each in (shape, shape + 1))
    shares = np.diff(delays * below - (mean - 1) * mean_below, 2).clip(0)
    return shares / shares.sum()
