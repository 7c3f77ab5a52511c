"""Times that name a week, a month or a quarter, in one column or in two. Each is read as its first day."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arguments import listed
from . import column_names
from .cells import Kind, column_kind, decoded, first_texts
from .date_forms import full_year, month_number
from .numbers import without_missing
from .options import Options
from .table import CellError, Table, present
from .weeks import WeekCalendar, calendar_of

_MARKERS = {
    "weeks": r"w|wk|week|kw|cw|ew",
    "months": r"m|month",
    "quarters": r"q|qtr|quarter",
}
_PART = rf"(?:(?P<marker>{'|'.join(_MARKERS.values())})[ .-]*)?(?P<number>\d\d?)|(?P<name>[a-z]{{3,9}})\.?"
_YEAR_FIRST = re.compile(rf"(?P<year>[12]\d{{3}})(?:,?[-/_ ]+|(?=[a-z]))(?:{_PART})")
_YEAR_LAST = re.compile(rf"(?:{_PART})(?:[-/_.,' ]+(?:of )?|(?<=[a-z]))(?P<year>[12]\d{{3}})")
_SHORT_YEAR = re.compile(r"(?P<name>[a-z]{3,9})\.?[-/' ]+(?P<year>\d\d)")  # Jan-20, as spreadsheets save a month
_PACKED = re.compile(r"((?:19|20)\d\d)[.,]?(\d\d?)")  # 202053, or 2020.53
_PACKED_SHORT = re.compile(r"(\d\d?)(\d\d)")  # 2053
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2013\u2212", "-"))
_MONTHS_IN = {"months": 1, "quarters": 3}
_QUARTERS = 4
_OR_FORMAT = "give time_format= (--time-format), such as '%Y%m' or '%b-%y', or for weeks give weeks= (--weeks)"


class Period(NamedTuple):
    year: int
    number: int
    unit: str | None = None  # if the text itself says


def written_period(text: str) -> Period | None:
    """From text such as 2020-W01, 2020-01, Jan 2020 or Q1 2020."""
    text = " ".join(text.casefold().split())
    found = _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or _SHORT_YEAR.fullmatch(text)
    if not found:
        return None
    year = int(found["year"])
    year = year if year > 99 else int(full_year(np.array(year)))
    if found["name"]:
        month = month_number(found["name"])
        return Period(year, month, "months") if month else None
    units = (unit for unit, markers in _MARKERS.items() if re.fullmatch(markers, found["marker"] or ""))
    return Period(year, int(found["number"]), next(units, None))


def is_packed_period(text: str) -> bool:
    """Whether it could be a year and a week in six digits."""
    return len(text) == 6 and text.isdigit() and _packed(text, _PACKED) is not None


def holds_periods(cells: pa.Array) -> bool:
    """Whether most of a column's first values are written periods."""
    texts = first_texts(cells)
    return 2 * sum(written_period(text) is not None for text in texts) > len(texts)


class PeriodParser:
    """Reads one table's periods, whose unit and calendar the whole column has settled."""

    def __init__(self, periods: dict[str, Period], unit: str, calendar: WeekCalendar | None) -> None:
        self.periods = periods
        self.unit = unit
        self.calendar = calendar

    def dates(self, columns: Sequence[pa.Array]) -> pa.Array:
        encoded = _joined(columns).dictionary_encode()
        texts = encoded.dictionary.to_pylist()
        codes = encoded.indices.fill_null(len(texts)).to_numpy()
        days = np.zeros(len(texts) + 1, np.int64)
        for code, text in enumerate(texts):
            try:
                days[code] = self.first_day(text)
            except ValueError as error:
                raise CellError(int(np.argmax(codes == code)), f"{text[:80]!r} {error}") from None
        return pa.array(days[codes] * 86400, pa.timestamp("s"), mask=~present(encoded))

    def period_of(self, text: str) -> Period | None:
        return self.periods.get(text) or written_period(text) or _packed(text, _PACKED)

    def first_day(self, text: str) -> int:
        """In days since 1970."""
        period = self.period_of(text)
        if period is None or period.unit not in (None, self.unit):
            raise ValueError(f"is not a {self.unit[:-1]}, as the other times are")
        if self.calendar is not None:
            return self.calendar.first_day(period.year, period.number)
        months = (period.number - 1) * _MONTHS_IN[self.unit]
        if not 0 <= months < 12:
            raise ValueError(f"is not a {self.unit[:-1]}")
        return int(np.datetime64((period.year - 1970) * 12 + months, "M").astype("datetime64[D]").astype(np.int64))


def find_periods(table: Table, columns: list[int], options: Options, may_be_numbers: bool) -> PeriodParser | None:
    """None if the time columns hold something else. `may_be_numbers` allows for 202053 and 01.2020."""
    names = [table.columns[index] for index in columns]
    named = "weeks" if options.weeks else next(filter(None, map(column_names.period_within, names[::-1])), None)
    if len(columns) > 2 and named == "weeks":
        raise ValueError(f"a week goes with its year alone, as time=[year, week]; got {listed(names)}")
    if len(columns) > 2 or not all(first_texts(table.sample[index], 1) for index in columns):
        return None
    if len(columns) == 1 and not may_be_numbers and column_kind(table.sample[columns[0]]) is Kind.NUMBER:
        return None
    sample = _joined([table.sample[index] for index in columns])
    if holds_periods(sample):
        texts = _distinct(table, columns)
        periods = {text: period for text in texts if (period := written_period(text))}
        _require_years(table, periods)
    elif may_be_numbers and _packed_periods(first_texts(sample), named):
        periods = _packed_periods(_distinct(table, columns), named)
        if not (options.weeks or _passes_a_new_year(periods.values())):
            return None
    elif len(columns) > 1 and named == "weeks":
        raise ValueError(
            f"{listed(names)} in {table.name} must hold a year of four digits and the number of its week, but begin "
            f"with {listed(first_texts(sample, 1))}; if one column holds both, name it alone with time= (--time)"
        )
    else:
        return None
    if not periods:
        return None
    stated = next((period.unit for period in periods.values() if period.unit), None)
    unit = stated or named or _unit_by_numbers(table, names, list(periods.values()))
    if unit != "weeks":
        return PeriodParser(periods, unit, None)
    is_mmwr = any({"mmwr", "cdc"} & set(column_names.words(name)) for name in names)
    weeks = {(period.year, period.number) for period in periods.values()}
    return PeriodParser(periods, unit, calendar_of(weeks, options.weeks or ("mmwr" if is_mmwr else None), table.name))


def _joined(columns: Sequence[pa.Array]) -> pa.Array:
    encoded = [without_missing(decoded(cells)).dictionary_encode() for cells in columns]
    plain = [pa.array(map(_plain, each.dictionary.to_pylist()), pa.string()).take(each.indices) for each in encoded]
    return pc.binary_join_element_wise(*plain, " ")


def _plain(text: str) -> str:
    """Without the thousands mark, the zero decimals or the exponent that a spreadsheet gives a whole number."""
    text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+?0?\d", text):
        return f"{float(text.replace(',', '.')):.10g}"
    text = re.sub(r"^([\d.,' ]+)[.,]00?$", r"\1", text)
    return re.sub(r"^([12]|\d{3})[.,'\u2019 ](\d{3})$", r"\1\2", text)


def _distinct(table: Table, columns: list[int]) -> list[str]:
    """In the order in which they first occur."""
    texts: dict[str, None] = {}
    for cells in table.chunks(columns):
        texts.update(dict.fromkeys(_joined(cells).unique().drop_null().to_pylist()))
    return list(texts)


def _packed(text: str, form: re.Pattern[str]) -> Period | None:
    found = form.fullmatch(text)
    if not found or not 1 <= int(found[2]) <= 53:
        return None
    year = int(found[1])
    return Period(year if year > 99 else int(full_year(np.array(year))), int(found[2]))


def _packed_periods(texts: list[str], named: str | None) -> dict[str, Period]:
    """Nothing unless nearly every number could be a year and a week. The parser then refuses the rest by their line."""
    numbers = [text for text in dict.fromkeys(texts) if re.fullmatch(r"[\d.,+-]+", text)]
    if not named and all(len(text) < 6 for text in numbers):  # such as the day numbers of Stata
        return {}
    tenths = [re.fullmatch(r"\d{4}(?:[.,](\d))?", text) for text in numbers]
    if not named and all(tenths) and any(int(found[1] or 0) > _QUARTERS for found in tenths if found):
        return {}  # 2000.9 and 2001.1, between which months and weeks would have two digits
    has_lost_zeros = any(re.search(r"[.,]0\d", text) for text in numbers)  # beside 2020.01, 2020.1 is the tenth
    padded = {text: re.sub(r"([.,]\d)$", r"\g<1>0", text) if has_lost_zeros else text for text in numbers}
    least = 0.5 if named and all(len(text) == 6 and text.isdigit() for text in numbers) else 0.9
    for form in (_PACKED, _PACKED_SHORT) if named else (_PACKED,):
        periods = {text: period for text in numbers if (period := _packed(padded[text], form))}
        if len(periods) > least * len(numbers):
            return periods
    return {}


def _passes_a_new_year(periods: Iterable[Period]) -> bool:
    """Within one year, numbers such as 202001 are as good as dates. Years such as 2020.5 and 2021.5 are no periods."""
    distinct = set(periods)
    return len({period.year for period in distinct}) > 1 and len({period.number for period in distinct}) > 1


def _require_years(table: Table, periods: dict[str, Period]) -> None:
    """Jan-20 may be a day with no year, and 2019-20 a season."""
    short = [period for text, period in periods.items() if _SHORT_YEAR.fullmatch(text.casefold())]
    are_days = any(before.number == after.number for before, after in pairwise(short))
    is_season = [period.unit is None and period.number == (period.year + 1) % 100 for period in periods.values()]
    if are_days or (len(periods) > 1 and all(is_season)):
        other = "days" if are_days else "seasons"
        raise ValueError(f"the times in {table.name}, such as {next(iter(periods))!r}, could be {other}; {_OR_FORMAT}")


def _unit_by_numbers(table: Table, names: list[str], periods: list[Period]) -> str:
    """Where neither the text nor the column's name says what the numbers after the years count."""
    most = max(period.number for period in periods)
    years = {period.year for period in periods}
    ends = {max(period.number for period in periods if period.year == year) for year in years - {max(years)}}
    is_short_cycle = len(periods) > 4 and ends == {most} and most < 12  # as quarters and half years are
    if not any(map(column_names.is_day, names)):
        if most <= 12 and not is_short_cycle:
            return "months"
        if most >= 52 or (most > 12 and not ends):
            return "weeks"
    raise ValueError(
        f"in {listed(names)} of {table.name}, the numbers that go with the years run to {most}, and could count "
        f"weeks, months or something else; {_OR_FORMAT}"
    )
