"""The ways of numbering a year's weeks, which differ in the years that have 53."""

import datetime
import warnings
from collections.abc import Collection
from dataclasses import dataclass

from ...support.arguments import listed

CALENDARS = ("iso", "mmwr", "52")
_EPOCH = datetime.date(1970, 1, 1)


@dataclass(frozen=True)
class WeekCalendar:
    """ISO weeks begin on Monday and MMWR weeks on Sunday. In both, week 1 is the one that holds 4 January.

    In the calendar "52", every year has 52 weeks, which follow each other from the ISO weeks of `first_year`.
    """

    name: str
    first_year: int

    def new_year(self, year: int) -> int:
        """The first day of week 1, in days since 1970."""
        counted_from = self.first_year if self.name == "52" else year
        fourth = datetime.date(counted_from, 1, 4)
        into_week = (fourth.weekday() + (self.name == "mmwr")) % 7
        return (fourth - _EPOCH).days - into_week + 364 * (year - counted_from)

    def length(self, year: int) -> int:
        return (self.new_year(year + 1) - self.new_year(year)) // 7

    def first_day(self, year: int, week: int) -> int:
        if not 1 <= week <= self.length(year):
            raise ValueError(
                f"is not a week: with weeks={self.name!r}, those of {year} run from 1 to {self.length(year)}. Name "
                "another calendar with weeks= (--weeks), or for weeks that are cut at New Year, give a time_format= "
                "(--time-format) with %U or %W"
            )
        return self.new_year(year) + 7 * (week - 1)


def calendar_of(weeks: Collection[tuple[int, int]], given: str | None, source: str) -> WeekCalendar:
    """For a table's years and weeks: the given one, or else ISO's, unless only MMWR's has room for them."""
    years = {year for year, _ in weeks}
    if given is not None:
        return WeekCalendar(given, min(years))
    iso = WeekCalendar("iso", min(years))
    mmwr = WeekCalendar("mmwr", min(years))
    long_years = sorted(year for year, week in weeks if week == 53)
    beyond_iso = [year for year in long_years if iso.length(year) < 53]
    calendar = mmwr if beyond_iso and all(mmwr.length(year) == 53 for year in long_years) else iso
    if calendar is mmwr:
        warnings.warn(
            f"{source} has a week 53 in {beyond_iso[0]}, which ISO's calendar has not, so its weeks were read as MMWR "
            "weeks, which begin on Sunday. To say so, set weeks='mmwr' (--weeks)",
            stacklevel=2,
        )
    skipped = [year for year in range(min(years), max(years)) if calendar.length(year) == 53 and year not in long_years]
    if skipped and (calendar is mmwr or not beyond_iso):
        warnings.warn(
            f"{source} has no row for week 53 of {listed(skipped)}, which is a bin in {calendar.name.upper()}'s "
            "calendar. Say how the weeks are numbered with weeks= (--weeks): 'iso', 'mmwr' for epidemiological weeks "
            "that begin on Sunday, or '52' if every year has 52",
            stacklevel=2,
        )
    return calendar
