"""Laying bins over the times of a table of counts: equal steps, reports whose hour moves, or calendar months."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..argument_types import Length
from ..clock import MONTHS, Clock, clock_unit
from ..grid import as_length, places
from ..sequences import EventRecord
from .moving_reports import Reports, lead_of, warn_of_collisions
from .time_column import TimeColumn

_IN_MONTHS = re.compile(r"[\d.\s]*(month|quarter)s?\s*", re.IGNORECASE)
_IN_YEARS = re.compile(r"[\d.\s]*y(ears?)?\s*", re.IGNORECASE)
_FEW = re.compile(r"([1-9]|1[0-2])(\.0)?")  # as a width, too few days to be meant for a table of months
_DRIFT = 6  # days by which a monthly report may move, as the first Monday does
_ROUNDING = 1e-4  # of a bin: how far from its edge a rounded time may be
_CLOCK_ROUNDING = 0.5  # the same in seconds, where `start` sets the edges, so that 23:59:59 keeps its day
_EASTERN_MIDNIGHT = 11  # the earliest hour in UTC at which the next day begins in the far east


@dataclass(frozen=True)
class EqualBins:
    clock: Clock
    start: float
    width: float
    lead: float  # how long before a bin's edge its rows may come
    is_by_date: bool = False  # the bins are calendar days, so `lead` is the first one's time of day

    def offsets(self, times: np.ndarray) -> np.ndarray:
        """From `start`, in bins."""
        return (_wall_times(times, self.clock, self.start, self.width) - self.start) / self.width

    def of(self, times: np.ndarray) -> np.ndarray:
        """Each time's bin, counted from `start`."""
        return places(_wall_times(times, self.clock, self.start, self.width) + self.lead, self.start, self.width)

    def last(self, end: float, times: np.ndarray) -> float:
        """The bin that holds `end`, or a later one whose report has come by then."""
        plain = self if self.is_by_date else replace(self, lead=0.0)
        return float(self.of(times)[times <= end].max(initial=plain.of(np.array([end]))[0]))


@dataclass(frozen=True)
class MonthBins:
    clock: Clock  # in months, from the first bin's first day
    width: float
    rows_clock: Clock  # on which the table's rows are timed
    start: float = 0.0
    lead: int = 0  # days by which a report may come before its month, or if negative, after it

    def of(self, times: np.ndarray) -> np.ndarray:
        assert self.clock.origin is not None
        first = self.clock.origin.tz_localize(None).asm8.astype("datetime64[M]")
        days = _days(times, self.rows_clock) + self.lead
        return (days.astype("datetime64[M]") - first).astype(float) // self.width

    def last(self, end: float, times: np.ndarray) -> float:
        plain = replace(self, lead=0)
        return float(self.of(times)[times <= end].max(initial=plain.of(np.array([end]))[0]))


Bins = EqualBins | MonthBins


def bins_for(events: EventRecord, time: TimeColumn, given: Length | None) -> Bins:
    """`events` are the table's rows, and `given` is the user's `bin_width`."""
    name = time.table.name
    times = np.unique(events.timeline.times)
    if events.origin is not None and (months := _month_bins(events, times, time, given)) is not None:
        return _settled_months(months, Reports(events), time)
    if time.periods is not None and time.periods.unit == "weeks":
        return _plain_bins(events, time, _width_in_weeks(events, times, given, name))
    if given is None and len(times) < 2:
        raise ValueError(f"{name} has fewer than two times, so give bin_width= (--bin)")
    if given is None and events.origin is not None and (bins := _bins_of_reports(events, time)) is not None:
        return bins
    width = _even_step(times, events.clock, name) if given is None else as_length("bin_width", given, events.clock)
    plain = _plain_bins(events, time, width)
    return plain if events.origin is None else _settled(plain, Reports(events), time)


def _plain_bins(events: EventRecord, time: TimeColumn, width: float) -> EqualBins:
    lead = _ROUNDING * width
    if events.origin is not None and time.options.start is not None:
        lead = min(lead, _CLOCK_ROUNDING * events.clock.length_of("seconds"))
    elif slack := _slack(events.clock, width):
        past_edge = (events.timeline.times - events.start + slack + lead) % width
        lead += slack if (past_edge <= 2 * (slack + lead)).all() else 0.0
    return EqualBins(events.clock, events.start, width, lead)


def _settled(plain: EqualBins, reports: Reports, time: TimeColumn) -> EqualBins:
    """Bins that keep dated reports apart. Their edges move only if no `start` fixes them."""
    is_free = time.options.start is None
    if is_free and (days := _calendar_days(plain, reports)) is not None:
        return days
    bins = plain.of(reports.times)
    if not reports.collide(bins, plain.width):
        return plain
    shifted = _shifted(plain, reports)
    if is_free and shifted is not None:
        return shifted
    if reports.leave_a_hole(bins) and (is_free or shifted is not None):
        warn_of_collisions(time.table.name)
    return plain


def _bins_of_reports(events: EventRecord, time: TimeColumn) -> EqualBins | None:
    """Weeks or days, if the rows are weekly or daily reports and have no even step of their own."""
    reports = Reports(events)
    gaps = reports.steps(reports.times)
    if not len(gaps):
        return None
    multiples = gaps / gaps.min()
    is_even = np.allclose(multiples, multiples.round())
    for unit in "weeks", "days":
        bins = _plain_bins(events, time, events.clock.length_of(unit))
        if is_even and not np.isclose(gaps.min(), bins.width):
            continue
        if time.options.start is None:
            bins = _calendar_days(bins, reports) or _shifted(bins, reports) or bins
        if reports.are_regular(bins.of(reports.times)):
            return bins
    return None


def _calendar_days(plain: EqualBins, reports: Reports) -> EqualBins | None:
    """If the bins are days, the reports' hour moves, and no node has two on one date."""
    offsets = plain.offsets(reports.times)
    day = plain.clock.length_of("days")
    if not np.isclose(plain.width, day) or np.allclose(offsets, offsets.round(), rtol=0):
        return None
    first = plain.clock.dates(np.array([plain.start]))[0].tz_localize(None)
    time_of_day = (first - first.normalize()) / pd.Timedelta(days=1)
    days = replace(plain, lead=time_of_day * day, is_by_date=True)
    return days if reports.are_apart(days.of(reports.times)) else None


def _shifted(plain: EqualBins, reports: Reports) -> EqualBins | None:
    """Bins that are cut when no report comes, if that parts the reports which plain bins count wrongly."""
    lead = lead_of(plain.offsets(reports.times))
    if lead is None:
        return None
    shifted = replace(plain, lead=lead * plain.width)
    bins = shifted.of(reports.times)
    is_different = (reports.steps(bins) != reports.steps(plain.of(reports.times))).any()
    return shifted if is_different and reports.are_apart(bins) else None


def _settled_months(plain: MonthBins, reports: Reports, time: TimeColumn) -> MonthBins:
    """A report that slips past the turn of a month counts on the side where most of the others are."""
    bins = plain.of(reports.times)
    if time.periods is not None or not reports.collide(bins, plain.width * plain.rows_clock.length_of("months")):
        return plain
    days = _days(reports.times, plain.rows_clock)
    months = days.astype("datetime64[M]")
    is_at_start = (days - _DRIFT).astype("datetime64[M]") < months
    is_at_end = (days + _DRIFT).astype("datetime64[M]") > months
    lead = _DRIFT * int(np.sign(is_at_start.sum() - is_at_end.sum()))
    shifted = replace(plain, lead=lead)
    moved = shifted.of(reports.times)
    fits = (is_at_start | is_at_end).all() and reports.are_apart(moved)
    if fits and time.options.start is None and moved.min() == 0:
        return shifted
    if fits or reports.leave_a_hole(bins):
        warn_of_collisions(time.table.name)
    return plain


def _wall_times(times: np.ndarray, clock: Clock, start: float, width: float) -> np.ndarray:
    """The times without the hour that daylight saving adds or takes, if the bins are whole days."""
    hour = _slack(clock, width)
    if not hour:
        return times
    day = clock.length_of("days")
    if not np.isclose(width / day, round(width / day)):
        return times
    whole_days = start + np.round((times - start) / day) * day
    hours_off = np.round(np.abs(times - whole_days) / hour, 3)
    is_one_hour_of_the_day = np.isin(hours_off, (0, 1)).all() and not hours_off.all()  # in some zone
    if is_one_hour_of_the_day and len(np.unique(whole_days)) == len(np.unique(times)):
        return whole_days
    dates = clock.dates(np.append(times, start))
    utc_offsets = ((dates.tz_localize(None) - dates.tz_convert(None)) / pd.Timedelta(days=1)).to_numpy()
    return times + (utc_offsets[:-1] - utc_offsets[-1]) * day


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
    if (np.abs(np.diff(times) - steps * width) > _slack(clock, width) + _ROUNDING * width).any():
        raise ValueError(
            f"the times in {name} are not evenly spaced, so give bin_width= (--bin), such as '1 day' or '1 month'. "
            "Other unequal bins need ht.CoarseEvents"
        )
    return width


def _width_in_weeks(events: EventRecord, times: np.ndarray, given: Length | None, name: str) -> float:
    week = events.clock.length_of("weeks")
    width = week if given is None else as_length("bin_width", given, events.clock)
    if abs(width / week - round(width / week)) > 1e-9 * width / week:
        raise ValueError(
            f"{name} counts whole weeks, and bin_width={given!r} is {width / week:.3g} of them; leave it out, or give "
            "it in words, such as '2 weeks'"
        )
    if given is None:
        _warn_of_regular_gaps(np.round(np.diff(times) / week).astype(int), "week", name)
    return width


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
    if step:
        _warn_of_eastern_midnights(events.clock.dates(times[:1])[0], time.table.name)
    first = _days(np.array([events.start]), events.clock)[0].astype("datetime64[M]")
    if width == step:  # a quarter that is dated by its last day began two months earlier
        edge = months[0] - (step - 1) * ends_months
        first = first - (first - edge).astype(int) % step
    origin = pd.Timestamp(first).tz_localize(events.origin.tz, ambiguous=True, nonexistent="shift_forward")
    return MonthBins(Clock(MONTHS, origin), width, events.clock)


def _warn_of_eastern_midnights(first: pd.Timestamp, name: str) -> None:
    is_late_in_utc = first.tzname() == "UTC" and first.is_month_end and first.hour >= _EASTERN_MIDNIGHT
    if is_late_in_utc and first == first.floor("30min"):
        warnings.warn(
            f"{name} begins at {first}, which was counted in {first:%B}. If that is midnight on the next month's first "
            "day where the counts were made, give that place's timezone= (--timezone)",
            stacklevel=5,
        )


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
