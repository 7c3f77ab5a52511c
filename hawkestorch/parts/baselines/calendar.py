"""Placing a baseline's periods and dates on the data's own clock."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from ...data.argument_types import Moments
from ...data.clock import NANOSECONDS, Clock, split_instant, unit_name
from ...support.arguments import as_array, as_floats, as_number

_MONDAY = pd.Timestamp("2001-01-01")  # also a midnight and a New Year's Day, so every named period starts on it


def checked_period(period: object) -> float | str:
    return unit_name(period, "period") if isinstance(period, str) else as_number("period", period, 0, strict=True)


def cycles(times: Tensor, period: float | str, clock: Clock) -> tuple[Tensor, float]:
    """Times counted in periods, and the period's length.

    A number's cycles start at time 0. A named period follows the wall clock at the origin's UTC offset.
    """
    if not isinstance(period, str):
        return times / period, period
    if clock.unit is None:
        raise ValueError(f"period={period!r} needs data with a unit; give the events one, or the period as a number")
    length = clock.length_of(period)
    elapsed = 0
    if clock.origin is not None:
        seconds, nanoseconds = split_instant(clock.origin.tz_localize(None))
        elapsed = (seconds - split_instant(_MONDAY)[0]) * 10**9 + nanoseconds
    return times / length + elapsed % NANOSECONDS[period] / NANOSECONDS[period], length


def checked_moments(name: str, moments: Moments) -> np.ndarray | list[str]:
    """Increasing numbers, or increasing dates as ISO text."""
    array = as_array(name, moments)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list of times or dates")
    try:
        values = as_floats(name, array) if array.dtype.kind in "iuf" else pd.to_datetime(array, format="ISO8601")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be finite numbers, or dates written like 2024-01-31") from None
    if not (values[1:] > values[:-1]).all():
        raise ValueError(f"{name} must be strictly increasing")
    return values.copy() if isinstance(values, np.ndarray) else [date.isoformat() for date in values]


def as_times(moments: np.ndarray | Sequence[str], clock: Clock) -> np.ndarray:
    if isinstance(moments, np.ndarray):
        return moments
    return np.array([clock.time_of(repr(moment), moment) for moment in moments])
