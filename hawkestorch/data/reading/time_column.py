"""Reading the time column, or the several that hold the time, as numbers or as instants."""

import datetime
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arguments import as_number, listed
from ..clock import Clock, clock_unit, join_instant, unit_name
from . import column_names, date_parts
from .cells import Kind, all_match, column_kind, decoded, ends_in_a_number, first_texts, kind_of
from .date_forms import COMPACT_DAY, COMPACT_MINUTE
from .dates import DateParser, Instants, by_format
from .numbers import NumberParser, looks_numeric, without_missing
from .options import Options
from .periods import PeriodParser, find_periods
from .table import CellError, Table, is_text, present, refuse_cells, trimmed
from .time_arrays import unit_of
from .time_guess import guess_time, kind_with_name

SPREADSHEET = "spreadsheet"  # as an input unit: days since 30 December 1899, with no time zone
_SPREADSHEET_1970 = 25_569
_ANY_DAY = "1970-01-01"  # for times of day that have no date
_UNIX_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_UNIX_SECONDS = 6e8, 4.2e9  # about 1989 to 2103
_DAY_NUMBERS = 20_000, 60_000  # 1954 to 2064

Instant = tuple[Any, int]


class TimeColumn:
    """Gives each row's time as `(whole, nanoseconds)`: Unix seconds for dates, or the number itself and zero."""

    def __init__(self, table: Table, options: Options, taken: Collection[int], of_counts: bool = False) -> None:
        self.table = table
        self.options = options
        self.of_counts = of_counts
        named = [table.find(name, "time") for name in options.time]
        self.columns = named or guess_time(table, taken, of_counts, options.sequence is not None)
        self.input_unit = _input_unit(options.input_unit)
        self.numbers = NumberParser(self._whole_column, options.decimal, table.decimal)
        self.dates = DateParser(self._whole_column, options.day_first, options.timezone, options.time_format)
        self.kind: Kind | None = None
        self.begins_with_date = False
        if len(self.columns) > 1 and options.time_format is None:
            self._arrange_parts()

    @cached_property
    def periods(self) -> PeriodParser | None:
        """If the times are weeks, months or quarters."""
        periods = None
        has_dates = any(column_kind(self.table.sample[index]) in (Kind.DATE, Kind.CLOCK) for index in self.columns)
        if self.options.time_format is None and self.input_unit is None and not has_dates:
            periods = find_periods(self.table, self.columns, self.options, self.of_counts)
        if self.options.weeks is not None and (periods is None or periods.unit != "weeks"):
            names = listed(self.table.columns[index] for index in self.columns)
            raise ValueError(f"weeks= is for a year and a week, such as 2020-W01, and the time is {names}")
        return periods

    def beside(self, name: str) -> "TimeColumn":
        """Another column of the table, whose times are written as this one's are."""
        time_format = self.options.time_format if len(self.columns) == 1 else None
        other = TimeColumn(self.table, replace(self.options, time=name, time_format=time_format), ())
        other.dates.whole_column = lambda: iter([*other._whole_column(), *map(without_missing, self._whole_column())])
        return other

    def _arrange_parts(self) -> None:
        names = {index: self.table.columns[index] for index in self.columns}
        kinds = {index: column_kind(self.table.sample[index]) for index in self.columns}
        by_name = column_names.date_parts(names)
        by_name += [index for index in self.columns if len(by_name) == 3 and kinds[index] is Kind.CLOCK]
        if sorted(by_name) == sorted(self.columns):
            self.columns = by_name
        first = self.columns[0]
        self.begins_with_date = kinds[first] is Kind.DATE or all_match(self.table.sample[first], COMPACT_DAY)
        if len(self.columns) > (4 if self.begins_with_date else 6):
            raise ValueError(
                "time must name a date and a time of day, or a year, a month and so on up to the second; for "
                f"{listed(names.values())}, give time_format= (--time-format)"
            )

    def _whole_column(self) -> Iterator[pa.Array]:
        return (self._joined(cells) for cells in self.table.chunks(self.columns))

    def _joined(self, cells: Sequence[pa.Array]) -> pa.Array:
        cells = list(map(decoded, cells))
        if len(cells) == 1:
            return cells[0]
        if self.options.time_format is not None:
            return date_parts.for_format(cells, self.options.time_format)
        return date_parts.date_and_time(cells[0], cells[1:]) if self.begins_with_date else date_parts.from_parts(cells)

    @property
    def dated(self) -> bool:
        return self.kind in (Kind.DATE, Kind.CLOCK) or self.input_unit is not None

    def read(self, *parts: pa.Array) -> Instants:
        if self.periods is not None:
            self.kind = Kind.DATE
            return self.dates.instants(self.periods.dates(parts))
        cells = self._joined(parts)
        is_first = self.kind is None
        if is_first:
            self.kind = self._kind_of(cells)
        if self.kind in (Kind.DATE, Kind.CLOCK) and self.input_unit is not None:
            raise CellError(0, "holds dates, but input_unit is for Unix times; choose the result's with unit=")
        if self.kind is Kind.CLOCK:
            return self._times_of_day(cells)
        if self.kind is Kind.DATE:
            return self.dates.instants(cells)
        if pa.types.is_duration(cells.type):
            raise CellError(0, "holds durations; divide them by a unit, such as pd.Timedelta(days=1)")
        if is_text(cells):
            self._refuse_lists(cells)
        if is_text(cells) and self.kind is None:
            text = without_missing(cells)
            refuse_cells(present(text), text, "is neither a number nor a date; give its time_format= (--time-format)")
        if self.input_unit is not None:
            return _from_unit(self.numbers, cells, self.input_unit)
        values = self.numbers.floats(cells)
        if not pa.types.is_floating(cells.type):
            problem = "has more digits than a float holds; if it is a Unix time, give input_unit= (--input-unit)"
            refuse_cells(np.abs(values) > 2**53, cells, problem)
        if is_first:
            self._warn_of_dates_as_numbers(cells, values[~np.isnan(values)])
        return Instants(values, np.zeros(len(values), np.int64), ~np.isnan(values))

    def _kind_of(self, cells: pa.Array) -> Kind | None:
        if self.options.time_format is not None or len(self.columns) > 1:
            return Kind.DATE
        name = self.table.columns[self.columns[0]]
        texts = first_texts(cells)
        if "," in name and texts and self.options.decimal is None and all(ends_in_a_number(t, ",") for t in texts):
            problem = (
                "seems to hold two columns, since its name has a comma too; split it, or give decimal= (--decimal)"
            )
            raise CellError(0, problem)
        kind = column_kind(cells)
        if kind is Kind.NUMBER and self.input_unit is None:
            has_clock = all_match(cells, rf"{COMPACT_DAY}{COMPACT_MINUTE}([0-5]\d(\.\d+)?)?")
            return Kind.DATE if has_clock or kind_with_name(self.table, self.columns[0]) is Kind.DATE else kind
        return kind

    def _refuse_lists(self, cells: pa.Array) -> None:
        for row, text in enumerate(cells[:100].to_pylist()):
            if text and not self.table.headed and re.match(r"\s*([\d.eE+-]+[\s,;|]+)+[\d.eE+-]+[\s,;|]*$", text[:200]):
                is_one_number = kind_of(text) is Kind.NUMBER
                problem = "is a list; if each line is a list of times, set rows='sequences' or 'nodes' (--rows)"
                refuse_cells((np.arange(row + 1) == row) & (not is_one_number), cells, problem)

    def _times_of_day(self, cells: pa.Array) -> Instants:
        """They are read as times of one day, unless the table shows that there are several days."""
        table = self.table
        dates = [name for index, name in enumerate(table.columns) if kind_with_name(table, index) is Kind.DATE]
        dates += [name for name in table.columns if column_names.words(name) in (["date"], ["day"])]
        if dates:
            choices = " or ".join(map(repr, dict.fromkeys(dates)))
            raise CellError(0, f"holds times of day; name {choices} too, as time=[date, time] (--time twice)")
        instants = self.dates.instants(_on_any_day(cells))
        if self.options.sequence is None and (row := _first_new_day(instants)) is not None:
            problem = (
                "seems to begin another day; add a date column, or if all are times of one day, say so with "
                "time_format='%H:%M:%S' (--time-format)"
            )
            refuse_cells(np.arange(row + 1) == row, cells, problem)
        return instants

    def _warn_of_dates_as_numbers(self, cells: pa.Array, values: np.ndarray) -> None:
        if not len(values):
            return
        least, most = np.quantile(values[:10_000], [0.05, 0.95], method="nearest")
        unit = None if self.options.unit is None else clock_unit(self.options.unit)
        doubt = ""
        for power, (short, name) in enumerate(_UNIX_UNITS.items()):
            if _UNIX_SECONDS[0] <= least / 1000**power <= most / 1000**power <= _UNIX_SECONDS[1] and unit != name:
                doubt = f"Unix {name}; if so, set input_unit={short!r} (--input-unit {short})"
        # Seconds since midnight are in the same range, and often come with no header.
        if _DAY_NUMBERS[0] <= least <= most < _DAY_NUMBERS[1] and self.table.headed and unit != "seconds":
            doubt = f"a spreadsheet's day numbers; if so, set input_unit={SPREADSHEET!r} (--input-unit {SPREADSHEET})"
        if all_match(cells, COMPACT_DAY):
            doubt = "dates like 20240131; if so, set time_format='%Y%m%d' (--time-format)"
        if doubt:
            column = self.table.columns[self.columns[0]]
            warnings.warn(
                f"Column {column!r} of {self.table.name} was read as plain numbers, but looks like {doubt}",
                stacklevel=2,
            )

    def bound(self, name: str, value: object) -> Instant:
        """`start` or `end`, written as the column's own values are."""
        if not self.dated:
            own = unit_of(value)
            has_units = own is not None and self.options.unit is not None
            scale = Clock.of(self.options.unit, None).length_of(unit_name(own, name)) if has_units else 1
            return as_number(name, value) * scale, 0
        text = value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value).strip()
        cells = trimmed(pa.array([text]))
        try:
            if self.input_unit is not None and looks_numeric(cells)[0]:
                seconds, nanoseconds, _ = _from_unit(NumberParser(lambda: iter([]), ".", None), cells, self.input_unit)
                return int(seconds[0]), int(nanoseconds[0])
            if self.periods is not None and self.periods.period_of(text):
                cells = self.periods.dates([cells])
            parser = DateParser(lambda: iter([cells]), self.dates.day_first, None, self._format_of(text))
            seconds, nanoseconds, found = parser.instants(_on_any_day(cells) if self.kind is Kind.CLOCK else cells)
            refuse_cells(~found, pa.array([text]), "is not a date")
            if parser.zone is None and self.zone is not None:
                seconds = seconds - self.zone.utcoffset(join_instant(seconds[0], 0)).total_seconds()  # type: ignore
            elif parser.zone is not None and self.zone is None:
                raise CellError(0, "has a UTC offset, but the dates have none; give their timezone= (--timezone)")
        except CellError as error:
            raise ValueError(f"{name}: {error}") from None
        return int(seconds[0]), int(nanoseconds[0])

    def _format_of(self, text: str) -> str | None:
        """The column's `time_format` if the text has it, or has its part up to the first space."""
        given = self.options.time_format
        formats = [] if given is None else [given, given.split()[0]]
        return next((each for each in formats if by_format(pa.array([text]), each).notna().all()), None)

    @property
    def zone(self) -> datetime.tzinfo | None:
        return self.dates.zone or (None if self.input_unit in (None, SPREADSHEET) else datetime.UTC)

    def clock(self, first: Instant) -> Clock:
        """The clock on which `first` is time 0, if the column holds dates."""
        if not self.dated:
            return Clock.of(self.options.unit, None)
        origin: pd.Timestamp = join_instant(*first)
        zoned = origin if self.zone is None else origin.tz_localize("UTC").tz_convert(self.zone)
        return Clock.of(self.options.unit or "days", zoned)


def _input_unit(given: str | None) -> str | None:
    if given is None:
        return None
    return SPREADSHEET if str(given).casefold() in (SPREADSHEET, "excel") else unit_name(given, "input_unit")


def _from_unit(numbers: NumberParser, cells: pa.Array, unit: str) -> Instants:
    if unit != SPREADSHEET:
        return Instants(*numbers.unix(cells, unit))
    milliseconds = np.round((numbers.floats(cells) - _SPREADSHEET_1970) * 86_400_000)  # as fine as a sheet's clock
    refuse_cells(np.abs(milliseconds) > 2.5e14, cells, "is past the year 9999 as a spreadsheet's day number")
    return Instants(*numbers.unix(pa.array(milliseconds, from_pandas=True), "milliseconds"))


def _on_any_day(cells: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(_ANY_DAY, without_missing(cells), " ")


def _first_new_day(instants: Instants) -> int | None:
    """The first row where times that are otherwise in order, rising or falling, jump the other way."""
    rows = np.flatnonzero(instants.found)
    steps = np.diff(instants.seconds[rows])
    steps = steps if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -steps
    back = np.flatnonzero(steps < 0)
    is_rare = 4 * len(back) <= np.count_nonzero(steps)
    jumps = back[steps[back] < -3600] if is_rare else back[: len(back) * bool((steps[back] < -12 * 3600).all())]
    return int(rows[jumps[0] + 1]) if len(jumps) else None
