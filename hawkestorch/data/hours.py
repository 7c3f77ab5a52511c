"""Opening hours: the times of day at which events were recorded."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .clock import Clock
from .periods import ALL_NODES, Periods

DAY = 86400  # seconds
TimesOfDay = Sequence[str | datetime.time] | Sequence[Sequence[str | datetime.time]]
_TIME_OF_DAY = re.compile(r"\s*(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*")
_MONDAY = pd.Timestamp("2001-01-01")  # time 0 of a clock with no origin, as for a baseline's cycles
_THURSDAY = 3  # day 0


@dataclass(frozen=True)
class Hours:
    """Days are those of the wall clock, and are numbered from 1 January 1970."""

    spans: tuple[tuple[int, int], ...]  # seconds since midnight. The last may close on the next day.
    clock: Clock  # with an origin
    weekdays: tuple[int, ...] = tuple(range(7))  # on which later times count. Monday is 0.
    scale: float = 1.0  # from a time on `clock` to the data's
    shift: float = 0.0

    @staticmethod
    def of(given: TimesOfDay, clock: Clock) -> Hours:
        if clock.unit is None:
            raise ValueError("hours needs dates, or times since a midnight with a unit (--unit)")
        return Hours(_spans(given), on_calendar(clock))

    def moved(self, scale: float, shift: float) -> Hours:
        return replace(self, scale=self.scale * scale, shift=self.shift * scale + shift)

    def text(self) -> str:
        return " and ".join(f"{time_of_day_text(opens)} to {time_of_day_text(closes)}" for opens, closes in self.spans)

    def days_of(self, times: np.ndarray) -> np.ndarray:
        """The day whose hours each time may be in."""
        seconds = wall_seconds(self.clock, (times - self.shift) / self.scale)
        return ((seconds - self.spans[0][0]) // DAY).astype(np.int64)

    def on_weekdays_of(self, days: np.ndarray) -> Hours:
        return replace(self, weekdays=tuple(np.unique((days + _THURSDAY) % 7).tolist()))

    def times_on(self, days: np.ndarray) -> np.ndarray:
        """`[days, spans, 2]`: each opening and close."""
        seconds = (DAY * days[:, None, None] + np.array(self.spans)).ravel()
        zone = None if self.clock.origin is None else self.clock.origin.tz
        dates = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
        dates = dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
        times = self.clock.since_origin(dates.as_unit("s").asi8, np.zeros(len(dates))) * self.scale + self.shift
        return times.reshape(len(days), len(self.spans), 2)

    def open_on(self, days: np.ndarray) -> Periods:
        """The same, as periods of the first sequence."""
        times = self.times_on(days)
        return Periods.of(0, ALL_NODES, times[..., 0], times[..., 1]).merged()

    def open_between(self, start: float, end: float) -> Periods:
        """On the `weekdays`."""
        first, last = self.days_of(np.array([start, end]))
        days = np.arange(first, last + 1)
        is_open = np.isin((days + _THURSDAY) % 7, self.weekdays)
        return self.open_on(days[is_open]).within(np.zeros(1, int), start, end)

    def open_after(self, time: float) -> Periods:
        """For the next ten years."""
        return self.open_between(time, time + 10 * self.scale * self.clock.length_of("years"))

    def closed_in(self, starts: np.ndarray, ends: np.ndarray) -> Periods:
        """In a later window of each sequence."""
        return closed_between(self.open_between(starts.min(), ends.max()), starts, ends)


def closed_between(open_hours: Periods, starts: np.ndarray, ends: np.ndarray) -> Periods:
    """The rest of each sequence's window."""
    sequences, closed = open_hours.outside(Periods.of(0, ALL_NODES, starts, ends))
    return replace(closed, sequences=sequences).merged()


def on_calendar(clock: Clock) -> Clock:
    return Clock(clock.unit, _MONDAY if clock.origin is None else clock.origin)


def wall_seconds(clock: Clock, times: np.ndarray) -> np.ndarray:
    """What the wall clock showed, as seconds since 1970."""
    return clock.dates(times).tz_localize(None).as_unit("us").asi8 / 1e6


def time_of_day_text(seconds: int) -> str:
    minutes, rest = divmod(seconds - DAY * (seconds > DAY), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


def _spans(given: TimesOfDay) -> tuple[tuple[int, int], ...]:
    """In the order of their openings. A close that is before its opening is on the next day."""
    times = np.array(given, object).ravel()
    found = [_TIME_OF_DAY.fullmatch(str(each)) for each in times]
    rule = "hours must be an opening and a closing time, such as ('10:00', '18:25'), or several such pairs"
    if not found or len(found) % 2 or not all(found):
        raise ValueError(f"{rule}; got {given!r}")
    seconds = np.array([3600 * int(each[1]) + 60 * int(each[2]) + int(each[3] or 0) for each in found if each])
    if seconds.max() > DAY:
        raise ValueError(f"{rule}, from 00:00 to 24:00; got {given!r}")
    opens, closes = seconds.reshape(-1, 2)[np.argsort(seconds[::2])].T
    closes = closes + DAY * (closes < opens)
    if (closes == opens).any() or (closes > np.append(opens[1:], opens[0] + DAY)).any():
        raise ValueError(f"{rule}, each of some length and with no overlap; got {given!r}")
    return tuple(zip(opens.tolist(), closes.tolist(), strict=True))
