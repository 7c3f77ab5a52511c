"""Finding the time column, and reading it as numbers or as instants."""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..checks import as_number, listed
from ..clock import Clock, join_instant, unit_name
from .dates import TIME_OF_DAY, DateParser, Instants, looks_like_date
from .numbers import NumberParser, looks_numeric, without_missing
from .options import Options
from .row_tables import TIME_NAMES
from .table import CellError, Table, column_key, is_text, matches, refuse_cells, trimmed

_COMPACT = r"^\s*((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])\s*$"  # 20240131
_CLOCK_TIME = re.compile(f"(?i)(?=.*[:m]){TIME_OF_DAY}")


def _kind(cells: pa.Array) -> str | None:
    """What most of a column's first values are: dates, times of day or numbers."""
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return "date"
    if pa.types.is_time(cells.type):
        return "time of day"
    if not is_text(cells):
        return "number" if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) else None
    text = without_missing(cells[:10_000]).drop_null()[:100]
    votes = {
        "number": int(looks_numeric(text).sum()),
        "date": sum(map(looks_like_date, text.to_pylist())),
        "time of day": sum(bool(_CLOCK_TIME.fullmatch(cell)) for cell in text.to_pylist()),
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _only_plausible(table: Table, taken: Sequence[int]) -> list[int]:
    free = [index for index in range(len(table.columns)) if index not in taken]
    if len(free) == 1:
        return free
    kinds = dict(zip(free, map(_kind, next(table.chunks(free), [])), strict=False)) if free else {}
    dates, hours, numbers = ([i for i in kinds if kinds[i] == kind] for kind in ("date", "time of day", "number"))
    if len(dates) == len(hours) == 1:
        return dates + hours
    named = [index for index in free if column_key(table.columns[index]) in TIME_NAMES]
    candidates = named or dates or numbers
    if len(candidates) == 1:
        return candidates
    names = listed([table.columns[index] for index in candidates or free], 40)
    raise ValueError(f"name the time column of {table.name} with time= (--time); it could be {names}")


class TimeColumn:
    """Gives each row's time as `(whole, nanoseconds)`: Unix seconds for dates, or the number itself and zero."""

    def __init__(self, table: Table, options: Options, taken: Sequence[int]) -> None:
        self.table, self.options = table, options
        self.columns = [table.find(name, "time") for name in options.time] or _only_plausible(table, taken)
        self.input_unit = None if options.input_unit is None else unit_name(options.input_unit, "input_unit")
        self.numbers = NumberParser(self._whole_column, options.decimal, table.decimal)
        self.dates = DateParser(self._whole_column, options.day_first, options.timezone)
        self.kind: str | None = None
        self.compact = False

    def _whole_column(self) -> Iterator[pa.Array]:
        return (self._joined(cells) for cells in self.table.chunks(self.columns))

    @staticmethod
    def _joined(cells: Sequence[pa.Array]) -> pa.Array:
        cells = [part.dictionary_decode() if pa.types.is_dictionary(part.type) else part for part in cells]
        if len(cells) == 1:
            return cells[0]
        # Spreadsheets and frames hold a bare date as its midnight.
        day = pc.replace_substring_regex(without_missing(cells[0]), r"[T ]00:00(:00(\.0+)?)?$", "")
        return pc.binary_join_element_wise(day, without_missing(cells[1]), " ")

    @property
    def dated(self) -> bool:
        return self.kind == "date" or self.input_unit is not None

    def read(self, *parts: pa.Array) -> Instants:
        cells = self._joined(parts)
        if self.kind is None:
            self.kind = _kind(cells)
            if self.kind == "number" and self.input_unit is None:
                self._look_for_dates(cells)
        if self.compact:
            cells = pc.replace_substring_regex(cells.cast(pa.string()), _COMPACT, r"\1-\2-\3")
        if self.kind == "time of day":
            raise CellError(0, "holds times of day; name the date column too, as time=[date, time] (--time twice)")
        if self.kind == "date":
            if self.input_unit is not None:
                raise CellError(0, "holds dates, but input_unit is for Unix times; choose the result's with unit=")
            return self.dates.instants(cells)
        if is_text(cells) and self.kind is None:
            text = without_missing(cells)
            refuse_cells(text.is_valid().to_numpy(zero_copy_only=False), text, "is neither a number nor a date")
        if pa.types.is_duration(cells.type):
            raise CellError(0, "holds durations; divide them by a unit, such as pd.Timedelta(days=1)")
        if self.input_unit is not None:
            return Instants(*self.numbers.unix(cells, self.input_unit))
        values = self.numbers.floats(cells)
        if not pa.types.is_floating(cells.type):
            problem = "has more digits than a float holds; if it is a Unix time, give input_unit= (--input-unit)"
            refuse_cells(np.abs(values) > 2**53, cells, problem)
        return Instants(values, np.zeros(len(values), np.int64), ~np.isnan(values))

    def _look_for_dates(self, cells: pa.Array) -> None:
        """Dates that were saved as numbers. Only the column's name can settle that they are."""
        name, text = self.table.columns[self.columns[0]], without_missing(cells[:10_000]).drop_null()
        named = bool(re.search("date|day", name, re.IGNORECASE))
        if matches(text, _COMPACT).all():
            self.compact, self.kind = named, "date" if named else self.kind
            doubt = "" if named else "dates like 20240131; if they are, call the column date"
        else:
            serial = "date" in name.lower() and matches(text, r"[2-5]\d{4}([.,]\d*)?").all()
            doubt = "a spreadsheet's day numbers; for dates, format the column as dates and save it again" * bool(
                serial
            )
        if doubt:
            warnings.warn(
                f"Column {name!r} of {self.table.name} was read as plain numbers, but looks like {doubt}", stacklevel=2
            )

    def bound(self, name: str, value: Any) -> tuple[Any, int] | None:
        """`start` or `end`, written as the column's own values are."""
        if value is None:
            return None
        if not self.dated:
            return as_number(name, value), 0
        text = value.isoformat() if isinstance(value, datetime.date) else str(value)
        cells = trimmed(pa.array([re.sub(_COMPACT, r"\1-\2-\3", text) if self.compact else text]))
        try:
            if self.input_unit is not None and looks_numeric(cells)[0]:
                seconds, nanoseconds, _ = NumberParser(lambda: iter([]), ".", None).unix(cells, self.input_unit)
            else:
                parser = DateParser(lambda: iter([cells, *self._whole_column()]), self.options.day_first, None)
                seconds, nanoseconds, _ = parser.instants(cells)
                if parser.zone is None and self.zone is not None:
                    seconds = seconds - self.zone.utcoffset(join_instant(seconds[0], 0)).total_seconds()  # type: ignore
                elif parser.zone is not None and self.zone is None:
                    raise CellError(0, "has a UTC offset, but the dates have none; give their timezone= (--timezone)")
        except CellError as error:
            raise ValueError(f"{name}: {error}") from None
        return int(seconds[0]), int(nanoseconds[0])

    @property
    def zone(self) -> datetime.tzinfo | None:
        return self.dates.zone or (datetime.UTC if self.input_unit else None)

    def clock(self, first: tuple[Any, int]) -> Clock:
        """The clock on which `first` is time 0, if the column holds dates."""
        if not self.dated:
            return Clock.of(self.options.unit, None)
        origin: pd.Timestamp = join_instant(*first)
        zoned = origin if self.zone is None else origin.tz_localize("UTC").tz_convert(self.zone)
        return Clock.of(self.options.unit or "days", zoned)
