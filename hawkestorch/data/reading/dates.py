"""Dates as people write them: ISO, month or day first, month names, AM and PM, and UTC offsets."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .numbers import without_missing
from .table import CellError, is_text, present, refuse_cells

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAME = "(?:" + "|".join(month[:3] for month in _MONTHS) + ")[a-z]*"
_SPACE = "[ \u00a0\u202f]"
TIME_OF_DAY = (
    r"(?P<hour>\d{1,2})(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    rf"{_SPACE}*(?:(?P<half>[ap])\.? ?m\.?)?"
    rf"{_SPACE}*(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?"
)
_DATE = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    rf"(?P<a>\d{{1,4}}|{_NAME})(?:st|nd|rd|th)?(?:[-/]|\.? +|\.)"
    rf"(?P<b>\d{{1,2}}|{_NAME})(?:st|nd|rd|th)?(?:[-/]|[.,]? +|\.)"
    rf"(?P<c>\d{{1,4}})(?:(?:t|_|,?{_SPACE}+(?:at )?){TIME_OF_DAY})?$"
)
_COMPILED = re.compile(_DATE)
_NUMBERS_ONLY = re.compile(r"\d+(\.\d+)? +[\d. ]+|[1-9]\d{0,2}(\.\d{3})+")


def looks_like_date(cell: str) -> bool:
    cell = cell.strip()
    return bool(_COMPILED.match(cell)) and not _NUMBERS_ONLY.fullmatch(cell)


class Instants(NamedTuple):
    seconds: np.ndarray  # Unix, or on the wall clock if the column has no zone
    nanoseconds: np.ndarray
    found: np.ndarray


class _Fields:
    """The parts of each date in a chunk, before it is known which is the day."""

    def __init__(self, cells: pa.Array) -> None:
        self.text = without_missing(cells)
        self.found, self.parts = present(self.text), pc.extract_regex(self.text, _DATE)
        problem = "is not a date that can be read; write it like 2024-01-31 17:05:00+01:00"
        refuse_cells(self.found & ~present(self.parts), self.text, problem)
        (self.a, self.a_named), (self.b, self.b_named) = self._number_or_month("a"), self._number_or_month("b")
        self.c, self.year_first = self.number("c"), (self.length("a") > 2) & ~self.a_named
        self.undecided = self.found & ~(self.year_first | self.a_named | self.b_named)

    def word(self, name: str) -> pa.Array:
        return pc.if_else(self.found, pc.utf8_lower(self.parts.field(name)), "")

    def length(self, name: str) -> np.ndarray:
        return pc.utf8_length(self.parts.field(name)).to_numpy() * self.found

    def number(self, name: str) -> np.ndarray:
        return pc.utf8_lpad(self.word(name), 1, "0").cast(pa.int64()).to_numpy()

    def _number_or_month(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        encoded = self.word(name).dictionary_encode()
        words, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        months = [next((n for n, month in enumerate(_MONTHS, 1) if month.startswith(word)), 0) for word in words]
        values = [month if word.isalpha() else int(word or 0) for word, month in zip(words, months, strict=True)]
        return np.array(values, np.int64)[codes], np.array([word.isalpha() for word in words], bool)[codes]


class DateParser:
    """Reads one column. `zone` ends up as the zone of its first date, or None if its dates have none."""

    def __init__(
        self, whole_column: Callable[[], Iterator[pa.Array]], day_first: bool | None, zone: str | None
    ) -> None:
        self.whole_column, self.given_order = whole_column, day_first
        try:
            self.local = None if zone is None else zoneinfo.ZoneInfo(zone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"timezone {zone!r} is unknown; use a name like 'America/Chicago' or 'UTC'") from None
        self.zone: datetime.tzinfo | None = self.local
        self.zoned: bool | None = None

    @cached_property
    def day_first(self) -> bool | None:
        """Decided by the first date in the column that fits only one way."""
        if self.given_order is not None:
            return self.given_order
        for cells in self.whole_column():
            parts = pc.extract_regex(cells.cast(pa.string()), r"^\D*(?P<a>\d\d?)[-/. ]+(?P<b>\d\d?)[-/. ]").drop_null()
            a, b = (parts.field(name).cast(pa.int64()).to_numpy() > 12 for name in "ab")
            if (a != b).any():
                return bool(a[np.argmax(a != b)])
        return None

    def instants(self, cells: pa.Array) -> Instants:
        if is_text(cells) and len(cells):
            cells = self._iso(cells)
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("s"))
        if pa.types.is_timestamp(cells.type):
            per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[cells.type.unit]
            counts = cells.cast(pa.int64()).fill_null(0).to_numpy()
            seconds = counts // per_second
            instants = Instants(seconds, (counts - seconds * per_second) * (10**9 // per_second), present(cells))
            zoned = np.full(len(cells), cells.type.tz is not None)
            if self.zone is None and cells.type.tz is not None:
                self.zone = pd.Timestamp(0, tz=cells.type.tz).tz
        else:
            instants, zoned = self._written(_Fields(cells))
        return self._on_one_clock(instants, zoned, cells)

    def _iso(self, cells: pa.Array) -> pa.Array:
        """The fast way: pyarrow's own parser, if every value is plain ISO."""
        try:
            zone = datetime.datetime.fromisoformat(cells[0].as_py() or "").tzinfo
            stamps = cells.cast(pa.timestamp("ns", None if zone is None else "UTC"))
        except ValueError:
            return cells
        self.zone = self.zone or zone
        return stamps

    def _written(self, fields: _Fields) -> tuple[Instants, np.ndarray]:
        a, b, c, text = fields.a, fields.b, fields.c, fields.text
        day_first: bool | None = False
        if (fields.undecided & (a != b)).any() and (day_first := self.day_first) is None:
            problem = "could be day first or month first, as could every date in the column; set day_first=True or "
            refuse_cells(fields.undecided & (a != b), text, problem + "False (--day-first or --month-first)")
        month_first = fields.a_named | (fields.undecided & (not day_first))
        year = np.where(fields.year_first, a, c + (fields.length("c") <= 2) * np.where(c < 69, 2000, 1900))
        month, day = np.where(month_first, a, b), np.where(fields.year_first, c, np.where(month_first, b, a))
        first, after = (
            ((year - 1970) * 12 + month + step).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
            for step in (-1, 0)
        )
        hour, minute, second = (fields.number(name) for name in ("hour", "minute", "second"))
        halved = fields.length("half") > 0
        real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first) & (minute < 60) & (second <= 60)
        real &= np.where(halved, hour <= 12, (hour < 24) | ((hour == 24) & (minute + second == 0)))
        order = f" with the {'day' if day_first else 'month'} first" if fields.undecided.any() else ""
        refuse_cells(fields.found & ~real, text, f"is not a real date and time{order}")
        hour = np.where(halved, hour % 12 + 12 * _equals(fields.word("half"), "p"), hour)

        zoned = fields.length("utc") + fields.length("sign") > 0
        offset = fields.number("offset_hours") * 3600 + fields.number("offset_minutes") * 60
        offset = np.where(_equals(fields.word("sign"), "-"), -offset, offset)
        refuse_cells(np.abs(offset) > 18 * 3600, text, "has an impossible UTC offset")
        if self.zone is None and zoned.any():
            self.zone = datetime.timezone(datetime.timedelta(seconds=int(offset[np.argmax(zoned)])))
        digits = pc.utf8_slice_codeunits(pc.utf8_rpad(fields.word("fraction"), 9, "0"), 0, 9)
        seconds = (first + day - 1) * 86400 + hour * 3600 + minute * 60 + second - offset
        return Instants(seconds * fields.found, digits.cast(pa.int64()).to_numpy(), fields.found), zoned

    def _on_one_clock(self, instants: Instants, zoned: np.ndarray, cells: pa.Array) -> Instants:
        if self.local is None:
            if self.zoned is None and instants.found.any():
                self.zoned = bool(zoned[np.argmax(instants.found)])
            problem = "mixes dates with and without a UTC offset; give the zone of the rest with timezone= (--timezone)"
            refuse_cells(instants.found & (zoned != self.zoned), cells, problem)
            return instants
        walls = pd.DatetimeIndex(instants.seconds.astype("datetime64[s]"))
        placed = walls.tz_localize(self.local, ambiguous="NaT", nonexistent="NaT")
        if (unclear := placed.isna() & ~zoned & instants.found).any():
            row = int(np.argmax(unclear))
            raise CellError(
                row, f"{walls[row]} is skipped or repeated by the clock change in {self.local}; add its offset"
            )
        return instants._replace(seconds=np.where(zoned | ~instants.found, instants.seconds, placed.as_unit("s").asi8))


def _equals(words: pa.Array, word: str) -> np.ndarray:
    return pc.equal(words, word).to_numpy(zero_copy_only=False)
