"""What 1 and 0 mean on a real clock."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

NANOSECONDS = {
    "nanoseconds": 1,
    "microseconds": 10**3,
    "milliseconds": 10**6,
    "seconds": 10**9,
    "minutes": 60 * 10**9,
    "hours": 3600 * 10**9,
    "days": 86400 * 10**9,
    "weeks": 7 * 86400 * 10**9,
    "years": 31556952 * 10**9,  # the Gregorian mean, 365.2425 days
}
_SHORT = dict(zip(["ns", "us", "ms", "s", "min", "h", "d", "w", "y"], NANOSECONDS, strict=True))

Times = TypeVar("Times", float, np.ndarray)
"""One time or many."""


def unit_name(unit: object, argument: str = "unit") -> str:
    word = str(unit).strip().lower()
    for name in (word, word + "s", _SHORT.get(word)):
        if name in NANOSECONDS:
            return name
    raise ValueError(f"{argument} must be one of {', '.join(NANOSECONDS)} (or {', '.join(_SHORT)}); got {unit!r}")


def split_instant(instant: pd.Timestamp) -> tuple[int, int]:
    """Whole Unix seconds and nanoseconds, a form that holds any year at full resolution."""
    seconds = int(instant.asm8.astype("datetime64[s]").astype(np.int64))
    return seconds, instant.microsecond * 1000 + instant.nanosecond


def join_instant(seconds: int, nanoseconds: int) -> pd.Timestamp:
    whole = pd.Timestamp(np.datetime64(int(seconds), "s"))
    fraction = np.timedelta64(int(nanoseconds), "ns")
    return whole + (fraction if nanoseconds % 1000 else fraction.astype("timedelta64[us]"))


@dataclass(frozen=True)
class Clock:
    unit: str | None = None
    origin: pd.Timestamp | None = None
    step: float = 1.0  # units in a time of 1, which is not 1 only on the clock that counts bins

    @staticmethod
    def of(unit: object, origin: object) -> Clock:
        if origin is not None:
            try:
                if isinstance(origin, int | float):
                    raise ValueError
                origin = pd.Timestamp(origin)
                if pd.isna(origin):
                    raise ValueError
            except (TypeError, ValueError):
                raise ValueError(f"origin must be a date, such as '2024-01-31 08:00'; got {origin!r}") from None
            if unit is None:
                raise ValueError("an origin needs a unit as well, such as unit='days'")
        return Clock(None if unit is None else unit_name(unit), origin)

    def to_json(self) -> dict[str, str | None]:
        return {"unit": self.unit, "origin": None if self.origin is None else self.origin.isoformat()}

    def length_of(self, unit: str) -> float:
        """One `unit`, in this clock's units."""
        assert self.unit is not None
        return NANOSECONDS[unit] / NANOSECONDS[self.unit] / self.step

    def since_origin(self, seconds: Times, nanoseconds: Times) -> Times:
        """Instants as times. The origin is subtracted in integers, so no digit is lost before it."""
        assert self.origin is not None and self.unit is not None
        first_seconds, first_nanoseconds = split_instant(self.origin)
        elapsed = (seconds - first_seconds) * 1e9 + (nanoseconds - first_nanoseconds)
        return elapsed / (NANOSECONDS[self.unit] * self.step)

    def time_of(self, name: str, date: object) -> float:
        """A date as a time. One with no UTC offset is in the origin's zone."""
        if self.origin is None:
            raise ValueError(f"{name} is a date, but the data has no origin; read it from dates, or use a number")
        try:
            moment = pd.Timestamp(date)
            if pd.isna(moment):
                raise ValueError("it is missing")
            moment = moment.tz_localize(self.origin.tz) if moment.tz is None else moment
            return Clock(self.unit, moment).conversion_to(self)[1]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a date, such as '2024-01-31 08:00'; got {date!r} ({error})") from None

    def dates(self, times: ArrayLike) -> pd.DatetimeIndex:
        """Times as dates, to the microsecond."""
        assert self.origin is not None
        elapsed = np.round(np.atleast_1d(times) / self.length_of("microseconds")).astype("timedelta64[us]")
        return self.origin.floor("us").as_unit("us") + pd.TimedeltaIndex(elapsed)

    def conversion_to(self, other: Clock) -> tuple[float, float]:
        """The scale and shift that restate a time on `other`. What either clock leaves unsaid is taken to agree."""
        if self.unit is None or other.unit is None:
            return 1.0, 0.0
        if self.origin is None or other.origin is None:
            return other.length_of(self.unit), 0.0
        if (self.origin.tz is None) != (other.origin.tz is None):
            raise ValueError(
                f"cannot compare times from {self.origin} with times from {other.origin}: only one has a time zone; "
                "read the other with timezone= (--timezone)"
            )
        return other.length_of(self.unit), float(other.since_origin(*split_instant(self.origin)))
