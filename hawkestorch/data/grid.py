"""Placing times and coordinates in equal bins, and longitudes and latitudes on a plane."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..support.arguments import as_array, as_floats, as_number, require
from .clock import MONTHS, Clock, clock_unit

MAX_BINS = 10**12
EARTH_RADIUS = 6371.0088  # kilometres
_LENGTH = re.compile(r"\s*([\d.]+(?:e[+-]?\d+)?)?\s*([a-z]*)\s*", re.IGNORECASE)


def as_length(name: str, value: object, clock: Clock, *, strict: bool = True) -> float:
    """A length of time in the clock's unit, from a number, a `Timedelta` or words such as "5 min" or "day"."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = f"{pd.Timedelta(value) / pd.Timedelta(seconds=1)!r} seconds"
    if isinstance(value, str):
        parts = _LENGTH.fullmatch(value)
        if not parts or not any(parts.groups()):
            raise ValueError(f"{name} must be a number, or a length such as '5min' or '1 day'; got {value!r}")
        if parts[2] and clock.unit is None:
            raise ValueError(f"{name}={value!r} needs data with a unit; give unit= (--unit), or a plain number")
        size = _length_of(name, parts[2], clock) if parts[2] else 1
        value = as_number(name, parts[1] or 1) * size
    return as_number(name, value, 0, strict=strict)


def _length_of(name: str, word: str, clock: Clock) -> float:
    is_quarter = word.lower() in ("quarter", "quarters")
    unit = MONTHS if is_quarter else clock_unit(word, f"the unit of {name}")
    if unit == MONTHS and clock.unit != MONTHS:
        raise ValueError(
            f"{name} is in months, which differ in length, and the data is in {clock.unit}; give it in days or weeks, "
            "or read the data with unit='months' (--unit)"
        )
    return clock.length_of(unit) * (3 if is_quarter else 1)


def is_date(value: object) -> bool:
    return isinstance(value, datetime.date | np.datetime64) or (isinstance(value, str) and not _is_number(value))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?[\d.]+(e[+-]?\d+)?\s*", text, re.IGNORECASE))


def as_time(name: str, value: object, clock: Clock) -> float:
    """A time on the clock, from a number or a date."""
    return clock.time_of(name, value) if is_date(value) else as_number(name, value)


def as_times(name: str, values: object, clock: Clock) -> np.ndarray:
    """`[n]` times on the clock, from one or several numbers or dates."""
    array = np.atleast_1d(as_array(name, values))
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list of times; got shape {list(array.shape)}")
    if array.dtype.kind in "MOU":
        return np.array([as_time(name, value, clock) for value in array])
    return as_floats(name, array)


def places(values: float | np.ndarray, zero: float | np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Which bin holds each value. One that was logged on an edge must not drop into the bin before through rounding."""
    position = (values - zero) / width
    if np.size(position) and not np.abs(position).max() <= MAX_BINS:
        raise ValueError(f"that width needs {np.abs(position).max():.3g} bins, over the limit of {MAX_BINS:,}")
    return np.floor(position + 1e-9 + 4e-16 * (np.abs(values) + np.abs(zero)) / width)


def projected(degrees: np.ndarray, centre: ArrayLike | None) -> tuple[np.ndarray, tuple[float, float]]:
    """Kilometres east and north of `centre`, for `[..., 2]` longitudes and latitudes, and that centre.

    The projection is equirectangular, so a box in degrees stays a box. East-west distances are true at the centre's
    latitude, and off by about tan(latitude) · 1.7% for each degree north or south of it.
    """
    longitudes = degrees[..., 0]
    latitudes = degrees[..., 1]
    require(np.abs(latitudes) <= 90, "latitudes, the second coordinate, must be from -90 to 90", latitudes)
    require(np.abs(longitudes) <= 360, "longitudes, the first coordinate, must be from -360 to 360", longitudes)
    if centre is None:
        if not degrees.size:
            raise ValueError("there are no locations to take a centre from; give centre")
        # The data may straddle the 180th meridian, so its middle is opposite the widest empty arc.
        around = np.unique(longitudes % 360)
        arcs = np.diff(around, append=around[0] + 360)
        centre = (around[arcs.argmax()] + arcs.max() / 2) % 360 - 180, (latitudes.min() + latitudes.max()) / 2
    centre = as_floats("centre", centre)
    if centre.shape != (2,) or abs(centre[1]) >= 90:
        raise ValueError(f"centre must be a longitude and a latitude between the poles; got {centre.tolist()}")
    stretch = np.cos(np.radians(centre[1])) / np.cos(np.radians(latitudes.clip(-89, 89)))
    if degrees.size and not 0.7 < stretch.min() <= stretch.max() < 1.3:
        warnings.warn(
            f"The locations span too many latitudes for one plane: east-west distances come out {stretch.min():.2g} to "
            f"{stretch.max():.2g} times their true length. Fit one region at a time.",
            stacklevel=3,
        )
    east = ((longitudes - centre[0] + 180) % 360 - 180) * np.cos(np.radians(centre[1]))
    kilometres = EARTH_RADIUS * np.radians(np.stack([east, latitudes - centre[1]], -1))
    return kilometres, (float(centre[0]), float(centre[1]))
