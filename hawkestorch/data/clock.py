"""What 1 and 0 mean on a real clock."""

from __future__ import annotations

import datetime
import re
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
MONTHS = "months"  # a unit whose dates follow the calendar. As a length it is the mean month.
_LENGTHS = NANOSECONDS | {MONTHS: NANOSECONDS["years"] // 12}
_ISO_WEEK = re.compile(r"\d{4}-?W\d\d")

Times = TypeVar("Times", float, np.ndarray)
"""One time or many."""


def unit_name(unit: object, argument: str = "unit") -> str:
    word = str(unit).strip().lower()
    for name in (word, word + "s", _SHORT.get(word)):
        if name in NANOSECONDS:
            return name
    raise ValueError(f"{argument} must be one of {', '.join(NANOSECONDS)} (or {', '.join(_SHORT)}); got {unit!r}")


def clock_unit(unit: object, argument: str = "unit") -> str:
    """A unit of fixed length, or months."""
    return MONTHS if str(unit).strip().lower() in ("month", MONTHS) else unit_name(unit, argument)


def _month_places(walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `datetime64` values: the whole months since 1970, and the share of the next that has passed."""
    months = walls.astype("datetime64[M]")
    firsts = months.astype("datetime64[us]")
    return months.astype(np.int64), (walls - firsts) / ((months + 1).astype("datetime64[us]") - firsts)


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
        return Clock(None if unit is None else clock_unit(unit), origin)

    def to_json(self) -> dict[str, str | None]:
        return {"unit": self.unit, "origin": None if self.origin is None else self.origin.isoformat()}

    def length_of(self, unit: str) -> float:
        """One `unit`, in this clock's units."""
        assert self.unit is not None
        return _LENGTHS[unit] / _LENGTHS[self.unit] / self.step

    def since_origin(self, seconds: Times, nanoseconds: Times) -> Times:
        """Instants as times. The origin is subtracted in integers, so no digit is lost before it."""
        assert self.origin is not None and self.unit is not None
        if self.unit == MONTHS:
            months = self._months_until(np.atleast_1d(seconds * 10**6 + nanoseconds // 1000)) / self.step
            return months if isinstance(seconds, np.ndarray) else float(months[0])
        first_seconds, first_nanoseconds = split_instant(self.origin)
        elapsed = (seconds - first_seconds) * 1e9 + (nanoseconds - first_nanoseconds)
        return elapsed / (NANOSECONDS[self.unit] * self.step)

    def _months_until(self, microseconds: np.ndarray) -> np.ndarray:
        """From the origin to Unix times, on the origin's wall clock."""
        assert self.origin is not None
        instants = pd.DatetimeIndex(microseconds.astype("datetime64[us]"), tz="UTC")
        months, shares = _month_places(instants.tz_convert(self.origin.tz).tz_localize(None).to_numpy())
        first_month, first_share = _month_places(self.origin.tz_localize(None).asm8)
        return months - first_month + (shares - first_share)

    def _dates_after(self, months: np.ndarray) -> pd.DatetimeIndex:
        assert self.origin is not None
        first_month, first_share = _month_places(self.origin.tz_localize(None).asm8)
        whole, shares = np.divmod(months + first_share, 1)
        own = (first_month + whole.astype(np.int64)).astype("datetime64[M]")
        firsts = own.astype("datetime64[us]")
        lengths = ((own + 1).astype("datetime64[us]") - firsts).astype(np.int64)
        walls = pd.DatetimeIndex(firsts + np.round(shares * lengths).astype("timedelta64[us]"))
        return walls.tz_localize(self.origin.tz, ambiguous=np.ones(len(walls), bool), nonexistent="shift_forward")

    def time_of(self, name: str, date: object) -> float:
        """A date as a time. One with no UTC offset is in the origin's zone. Weeks from a Monday are ISO's."""
        if self.origin is None:
            raise ValueError(f"{name} is a date, but the data has no origin; read it from dates, or use a number")
        try:
            is_iso_week = isinstance(date, str) and bool(_ISO_WEEK.fullmatch(date)) and self.origin.weekday() == 0
            moment = pd.Timestamp(datetime.date.fromisoformat(str(date)) if is_iso_week else date)
            if pd.isna(moment):
                raise ValueError("it is missing")
            moment = moment.tz_localize(self.origin.tz) if moment.tz is None else moment
            return Clock(self.unit, moment).conversion_to(self)[1]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a date, such as '2024-01-31 08:00'; got {date!r} ({error})") from None

    def dates(self, times: ArrayLike) -> pd.DatetimeIndex:
        """Times as dates, to the microsecond."""
        assert self.origin is not None
        if self.unit == MONTHS:
            return self._dates_after(np.atleast_1d(times) * self.step)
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
        if (self.unit == MONTHS) != (other.unit == MONTHS):
            raise ValueError(
                f"cannot convert dates that are counted in {self.unit} to {other.unit}, since months differ in length; "
                f"read the data with unit={other.unit!r} (--unit)"
            )
        return other.length_of(self.unit), float(other.since_origin(*split_instant(self.origin)))
