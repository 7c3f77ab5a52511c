"""Laying bins over the times of a table of counts: equal steps, reports whose hour moves, or calendar months."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..argument_types import Length
from ..clock import MONTHS, Clock, clock_unit
from ..grid import as_length, places
from ..sequences import EventRecord
from .time_column import TimeColumn

_IN_MONTHS = re.compile(r"[\d.\s]*(month|quarter)s?\s*", re.IGNORECASE)
_IN_YEARS = re.compile(r"[\d.\s]*y(ears?)?\s*", re.IGNORECASE)
_FEW = re.compile(r"([1-9]|1[0-2])(\.0)?")  # as a width, too few days to be meant for a table of months
_DRIFT = 6  # days by which a monthly report may move, as the first Monday does


@dataclass(frozen=True)
class EqualBins:
    clock: Clock
    start: float
    width: float
    lead: float = 0.0  # how long before a bin's edge its report may come

    def of(self, times: np.ndarray) -> np.ndarray:
        """Each time's bin, counted from `start`."""
        times = times + self.lead
        nearest = np.round((times - self.start) / self.width)
        tolerance = _slack(self.clock, self.width) + 1e-4 * self.width
        on_edge = np.abs(times - self.start - nearest * self.width) <= tolerance
        return np.where(on_edge, nearest, places(times, self.start, self.width))

    def last(self, end: float, times: np.ndarray) -> float:
        """The bin that holds `end`, or a later one whose report has come by then."""
        return float(self.of(times[times <= end]).max(initial=float(places(end, self.start, self.width))))


@dataclass(frozen=True)
class MonthBins:
    clock: Clock  # in months, from the first bin's first day
    width: float
    rows_clock: Clock  # on which the table's rows are timed
    start: float = 0.0

    def of(self, times: np.ndarray) -> np.ndarray:
        assert self.clock.origin is not None
        first = self.clock.origin.tz_localize(None).asm8.astype("datetime64[M]")
        return (_days(times, self.rows_clock).astype("datetime64[M]") - first).astype(float) // self.width

    def last(self, end: float, times: np.ndarray) -> float:
        return float(self.of(np.array([end]))[0])


Bins = EqualBins | MonthBins


def bins_for(events: EventRecord, time: TimeColumn, given: Length | None) -> Bins:
    """`events` are the table's rows, and `given` is the user's `bin_width`."""
    name = time.table.name
    times = np.unique(events.timeline.times)
    if events.origin is not None and (months := _month_bins(events, times, time, given)) is not None:
        return months
    if time.periods is not None and time.periods.unit == "weeks":
        return _week_bins(events, times, given, name)
    if given is not None:
        width = as_length("bin_width", given, events.clock)
        return EqualBins(events.clock, events.start, width, _lead(events, width, is_given=True) or 0.0)
    if len(times) < 2:
        raise ValueError(f"{name} has fewer than two times, so give bin_width= (--bin)")
    for unit in ("weeks", "days") if events.origin is not None else ():
        width = events.clock.length_of(unit)
        if (lead := _lead(events, width, is_given=False)) is not None:
            return EqualBins(events.clock, events.start, width, lead)
    return EqualBins(events.clock, events.start, _even_step(times, events.clock, name))


def _slack(clock: Clock, width: float) -> float:
    """Local midnights in a zone with daylight saving are up to an hour off an even grid."""
    zoned = clock.origin is not None and clock.origin.tz is not None
    return clock.length_of("hours") if zoned and width >= clock.length_of("days") else 0.0


def _even_step(times: np.ndarray, clock: Clock, name: str) -> float:
    width = float(np.diff(times).min())
    if _slack(clock, 1.05 * width) and clock.length_of("days") * 0.95 < width:
        width = round(width / clock.length_of("days")) * clock.length_of("days")
    steps = np.round(np.diff(times) / width)
    if not _slack(clock, width):  # the whole span gives the step to more digits than its smallest gap
        width = float(f"{(times[-1] - times[0]) / steps.sum():.15g}")
    if (np.abs(np.diff(times) - steps * width) > _slack(clock, width) + 1e-4 * width).any():
        raise ValueError(
            f"the times in {name} are not evenly spaced, so give bin_width= (--bin), such as '1 day' or '1 month'. "
            "Other unequal bins need ht.CoarseEvents"
        )
    return width


def _lead(events: EventRecord, width: float, is_given: bool) -> float | None:
    """If the dated rows are a report for each bin, whose hour or day moves: how early a report may come.

    The reports' places within a bin lie on a circle, and the bins are cut in the middle of its widest empty arc.
    """
    if events.origin is None:
        return None
    order = np.argsort(events.timeline.nodes, kind="stable")
    offsets = (events.timeline.times[order] - events.start) / width
    is_step = (np.diff(events.timeline.nodes[order]) == 0) & (np.diff(offsets) > 0)
    gaps = np.diff(offsets)[is_step]
    if not len(gaps) or np.median(gaps) < 0.75:
        return None
    phases = np.unique(offsets.round(6) % 1)
    arcs = np.diff(phases, append=phases[0] + 1)
    widest = int(arcs.argmax())
    lead = 0.0 if widest == len(arcs) - 1 else float(1 - phases[widest] - arcs[widest] / 2)
    steps = np.diff(np.floor(offsets + lead + 1e-6))[is_step]
    regularity = np.mean(steps == 1) if steps.all() else 0.0
    is_punctual = arcs[widest] >= 0.7
    if is_given:
        fits = regularity >= 0.8 or is_punctual
    else:
        multiples = gaps / gaps.min()
        has_own_step = np.allclose(multiples, multiples.round()) and gaps.min() > 0.75 and abs(gaps.min() - 1) > 1e-6
        fits = (
            len(gaps) > 1 and not has_own_step and arcs[widest] >= 0.25 and regularity >= (0.6 if is_punctual else 0.8)
        )
    return lead * width if fits else None


def _week_bins(events: EventRecord, times: np.ndarray, given: Length | None, name: str) -> EqualBins:
    week = events.clock.length_of("weeks")
    width = week if given is None else as_length("bin_width", given, events.clock)
    if abs(width / week - round(width / week)) > 1e-9 * width / week:
        raise ValueError(
            f"{name} counts whole weeks, and bin_width={given!r} is {width / week:.3g} of them; leave it out, or give "
            "it in words, such as '2 weeks'"
        )
    if given is None:
        _warn_of_regular_gaps(np.round(np.diff(times) / week).astype(int), "week", name)
    return EqualBins(events.clock, events.start, width)


def _warn_of_regular_gaps(steps: np.ndarray, period: str, name: str) -> None:
    if len(steps) > 1 and (step := np.gcd.reduce(steps)) > 1:
        warnings.warn(
            f"{name} has a row for only one {period} in {step}, and each {period} is a bin. If a row covers {step} "
            f"{period}s, set bin_width='{step} {period}s' (--bin)",
            stacklevel=4,
        )


def _days(times: np.ndarray, clock: Clock) -> np.ndarray:
    """The dates on the wall clock. A time that daylight saving puts an hour before the origin's keeps its day."""
    assert clock.origin is not None
    day = clock.length_of("days")
    whole_days = np.round(times / day) * day
    times = np.where(np.abs(times - whole_days) <= 1.001 * _slack(clock, day), whole_days, times)
    at_one_offset = Clock(clock.unit, clock.origin.tz_localize(None))
    return at_one_offset.dates(times).to_numpy().astype("datetime64[D]")


def _monthly_step(days: np.ndarray) -> tuple[int, bool]:
    """The months between distinct dates, or 0 if they are not whole months apart; and whether they end their months."""
    months = days.astype("datetime64[M]")
    since_first = (days - months).astype(int)
    until_last = (months + 1 - days).astype("timedelta64[D]").astype(int) - 1
    steps = np.diff(months).astype(int)
    if len(days) < 2 or not steps.all():
        return 0, False
    is_exact = ((since_first == since_first.max()) | (until_last == 0)).all()
    is_near = len(days) > 3 and min(np.ptp(since_first), np.ptp(until_last)) <= _DRIFT and np.ptp(np.diff(days)) > 0
    is_monthly = is_exact or (is_near and np.median(steps) == steps.min())
    return int(np.gcd.reduce(steps)) * bool(is_monthly), bool(until_last.max() <= _DRIFT)


def _month_bins(events: EventRecord, times: np.ndarray, time: TimeColumn, given: Length | None) -> MonthBins | None:
    """None unless the table, the unit or the given width is in months."""
    assert events.origin is not None
    days = np.unique(_days(times, events.clock))
    months = days.astype("datetime64[M]")
    step, ends_months = _monthly_step(days)
    if time.periods is not None:
        step = {"weeks": 0, "months": 1, "quarters": 3}[time.periods.unit]
    elif len(days) < 3 and (len(days) < len(times) or given is not None or time.options.unit is not None):
        step = 0  # two days may be a month apart by chance
    if not _is_by_months(time, given, step, days):
        return None
    width = float(step or 1) if given is None else as_length("bin_width", given, Clock(MONTHS))
    if not width.is_integer():
        raise ValueError(f"bin_width must be a whole number of months; got {given!r}")
    if time.periods is not None and given is None and step:
        _warn_of_regular_gaps(np.diff(months).astype(int) // step, time.periods.unit[:-1], time.table.name)
    first = _days(np.array([events.start]), events.clock)[0].astype("datetime64[M]")
    if width == step:  # a quarter that is dated by its last day began two months earlier
        edge = months[0] - (step - 1) * ends_months
        first = first - (first - edge).astype(int) % step
    origin = pd.Timestamp(first).tz_localize(events.origin.tz, ambiguous=True, nonexistent="shift_forward")
    return MonthBins(Clock(MONTHS, origin), width, events.clock)


def _is_by_months(time: TimeColumn, given: Length | None, step: int, days: np.ndarray) -> bool:
    """`step` is the table's own in months, or 0 if it has none."""
    name = time.table.name
    unit = None if time.options.unit is None else clock_unit(time.options.unit)
    is_in_months = bool(_IN_MONTHS.fullmatch(str(given)))
    if unit == MONTHS or (unit is None and is_in_months):
        return True
    if not (step or is_in_months):
        return False
    if unit is not None and (given is None or is_in_months):
        if given is None and time.periods is None and np.ptp(np.diff(days)) == 0:
            return False
        raise ValueError(f"{name} is counted by months, which differ in length, so leave out unit={unit!r} (--unit)")
    is_a_few = time.periods is not None and bool(_FEW.fullmatch(str(given)))
    if unit is None and (given is None or is_a_few or _IN_YEARS.fullmatch(str(given))):
        return True
    warnings.warn(
        f"The times in {name} are whole months apart, but bin_width={given!r} makes bins of equal length, of which "
        "some may get no month and some two. For a bin to each month, leave out bin_width= (--bin) and unit=",
        stacklevel=5,
    )
    return False
