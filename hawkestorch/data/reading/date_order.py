"""Which of a date's three numbers is the day, and which is the year.

A number over 12 tells the day from the month. It does not show that the year comes last, and it may be a slip. So the
order is checked against its rivals: the right one usually puts the rows in order, and close together in time.
"""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .date_forms import Fields, day_numbers, full_year

_OPTIONS = "give its time_format= (--time-format), such as '%y/%m/%d %H:%M:%S'"
_DAY_FIRST = "set day_first=True or False (--day-first or --month-first)"


class Order(NamedTuple):
    day_first: bool | None  # None if no date tells
    doubt: str = ""  # why the column cannot be read in this order


class _Dates(NamedTuple):
    """The dates that do not begin with a full year or a month's name, without those that repeat the one before."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    has_month_name: np.ndarray
    short_year: np.ndarray
    may_begin_with_year: np.ndarray

    @property
    def telling(self) -> np.ndarray:
        return ((self.a > 12) != (self.b > 12)) & ~self.has_month_name

    def days(self, day_first: bool) -> tuple[np.ndarray, np.ndarray]:
        is_day_first = self.has_month_name | day_first
        year = np.where(self.short_year, full_year(self.c), self.c)
        return day_numbers(year, np.where(is_day_first, self.b, self.a), np.where(is_day_first, self.a, self.b))


def find_order(column: Iterable[pa.Array], given: bool | None) -> Order:
    dates = _collected(column, given)
    day_first = given
    if given is None and dates.telling.any():
        day_first = bool(dates.a[dates.telling][0] > 12)
    own, is_real = dates.days(bool(day_first))
    year_first, could_be = day_numbers(full_year(dates.a), dates.b, dates.c)
    if len(own) and (could_be & dates.may_begin_with_year).all() and (year_first != own).any():
        is_better = _makes_far_more_sense(year_first, own) or not is_real.all()
        if given is not None and is_better:
            warnings.warn(
                f"The dates would make far more sense with the year first; if it is, {_OPTIONS}", stacklevel=2
            )
        is_usual = dates.has_month_name.all()  # as 05-Mar-24 is
        if given is None and (is_better or not (is_usual or _makes_more_sense(own, year_first))):
            return Order(
                None, f"could begin with the year or end with it; {_OPTIONS}, or if it ends with it, {_DAY_FIRST}"
            )
    if given is None and day_first is not None:
        swapped, could_be = dates.days(not day_first)
        if could_be.mean() >= 0.8 and _makes_far_more_sense(swapped[could_be], own[could_be]):
            slip = "/".join(str(part[dates.telling][0]) for part in dates[:3])
            first = "month" if day_first else "day"
            return Order(
                None, f"and most dates make far more sense with the {first} first, but not {slip}; {_DAY_FIRST}"
            )
    years = dates.c[dates.short_year]
    if ((years >= 60) & (years < 69)).any() and ((years >= 69) & (years < 80)).any():
        return Order(None, "is in a column whose years of two digits pass from 68 to 69; write the years in full")
    return Order(day_first)


def _collected(column: Iterable[pa.Array], given: bool | None) -> _Dates:
    """With full years, only as far as the first chunk that tells the order."""
    parts = [_Dates(*np.zeros((3, 0), np.int64), *np.zeros((3, 0), bool))]
    for cells in column:
        fields = Fields(cells)
        may_begin_with_year = fields.short_year & (fields.length("a") == 2)
        dates = _Dates(fields.a, fields.b, fields.c, fields.b_named, fields.short_year, may_begin_with_year)
        rows = np.flatnonzero(fields.found & ~fields.year_first & ~fields.a_named)
        keys = (fields.a[rows] * 100 + fields.b[rows]) * 10_000 + fields.c[rows]
        rows = rows[np.diff(keys, prepend=-1) != 0]
        parts.append(_Dates(*(values[rows] for values in dates)))
        if not may_begin_with_year[rows].all() and (given is not None or parts[-1].telling.any()):
            break
    return _Dates(*map(np.concatenate, zip(*parts, strict=True)))


def _is_in_order(days: np.ndarray) -> bool:
    """Nearly, and in either direction."""
    steps = np.sign(np.diff(days))
    return abs(steps.sum()) >= 0.8 * np.count_nonzero(steps)


def _makes_more_sense(days: np.ndarray, rival: np.ndarray) -> bool:
    if _is_in_order(days) != _is_in_order(rival):
        may_be_chance = len(days) < 8 and np.ptp(days) > 5 * np.ptp(rival)
        return _is_in_order(days) and not may_be_chance
    return 1.5 * np.ptp(days) < np.ptp(rival)


def _makes_far_more_sense(days: np.ndarray, rival: np.ndarray) -> bool:
    return _makes_more_sense(days, rival) and 5 * np.ptp(days) < np.ptp(rival)
