"""Reading a column of dates as instants."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .date_forms import Fields, day_numbers, full_year
from .date_order import Order, find_order
from .numbers import without_missing
from .table import CellError, is_text, present, refuse_cells

_OR_FORMAT = "or give its time_format= (--time-format)"


class Instants(NamedTuple):
    seconds: np.ndarray  # Unix, or on the wall clock if the column has no zone
    nanoseconds: np.ndarray
    found: np.ndarray


def by_format(text: pa.Array, time_format: str) -> pd.Series:
    """Missing where the text does not match. A week with no day stands for its first."""
    codes = time_format
    if re.search("%[UVW]", codes) and not re.search("%[aAdjuw]", codes):
        text = pc.binary_join_element_wise(text, "0" if "%U" in codes else "1", " ")
        codes = (codes.replace("%Y", "%G") if "%V" in codes else codes) + " %w"
    try:
        return pd.to_datetime(text.to_pandas(), format=codes, errors="coerce", utc=bool(re.search("%:?[zZ]", codes)))
    except (ValueError, re.error) as error:
        raise ValueError(f"time_format {time_format!r} cannot be used: {error}") from None


class DateParser:
    """Reads one column. `zone` ends up as the zone of its first date, or None if its dates have none."""

    def __init__(
        self,
        whole_column: Callable[[], Iterator[pa.Array]],
        day_first: bool | None,
        zone: str | None,
        time_format: str | None = None,
    ) -> None:
        self.whole_column = whole_column
        self.day_first = day_first  # as given, until the column has settled it
        self.time_format = time_format
        try:
            self.local = None if zone is None else zoneinfo.ZoneInfo(zone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"timezone {zone!r} is unknown; use a name like 'America/Chicago' or 'UTC'") from None
        self.zone: datetime.tzinfo | None = self.local
        self.zoned: bool | None = None
        self._order: Order | None = None

    def instants(self, cells: pa.Array) -> Instants:
        if self.time_format is not None and not (pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)):
            cells = self._formatted(without_missing(cells), self.time_format)
        elif is_text(cells) and len(cells):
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
            instants, zoned = self._written(Fields(cells))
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

    def _formatted(self, text: pa.Array, time_format: str) -> pa.Array:
        stamps = by_format(text, time_format)
        refuse_cells(present(text) & stamps.isna().to_numpy(), text, f"does not match the time_format {time_format!r}")
        if stamps.dt.tz is not None and self.zone is None and text.null_count < len(text):
            self.zone = pd.to_datetime(text.drop_null()[0].as_py(), format=time_format).tzinfo
        return pa.array(stamps, from_pandas=True)

    def _settle_order(self, fields: Fields) -> None:
        """The whole column is swept only if some date needs it."""
        is_open = fields.undecided | (fields.short_year & ~fields.a_named)
        if not is_open.any():
            return
        if self._order is None:
            self._order = find_order(self.whole_column(), self.day_first)
            self.day_first = self._order.day_first
        if self._order.doubt:
            refuse_cells(is_open, fields.text, self._order.doubt)
        if self.day_first is None:
            problem = (
                "could be day first or month first, as could every date in the column; set day_first=True or False "
                f"(--day-first or --month-first), {_OR_FORMAT}"
            )
            refuse_cells(fields.undecided & (fields.a != fields.b), fields.text, problem)

    def _days(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        self._settle_order(fields)
        a = fields.a
        b = fields.b
        c = fields.c
        month_first = fields.a_named | (fields.undecided & (not self.day_first))
        year = np.where(fields.year_first, a, np.where(fields.short_year, full_year(c), c))
        month = np.where(month_first, a, b)
        day = np.where(fields.year_first, c, np.where(month_first, b, a))
        return day_numbers(year, month, day)

    def _written(self, fields: Fields) -> tuple[Instants, np.ndarray]:
        text = fields.text
        problem = f"is not a date that can be read; write it like 2024-01-31 17:05:00+01:00, {_OR_FORMAT}"
        refuse_cells(fields.unreadable, text, problem)
        days, real = self._days(fields)
        hour, minute, second = (fields.number(name) for name in ("hour", "minute", "second"))
        halved = fields.length("half") > 0
        real &= (minute < 60) & (second <= 60)
        real &= np.where(halved, hour <= 12, (hour < 24) | ((hour == 24) & (minute + second == 0)))
        order = f" with the {'day' if self.day_first else 'month'} first; correct it, {_OR_FORMAT}"
        refuse_cells(fields.found & ~real, text, "is not a real date and time" + order * bool(fields.undecided.any()))
        hour = np.where(halved, hour % 12 + 12 * fields.equals("half", "p"), hour)

        zoned = fields.length("utc") + fields.length("sign") > 0
        offset = fields.number("offset_hours") * 3600 + fields.number("offset_minutes") * 60
        offset = np.where(fields.equals("sign", "-"), -offset, offset)
        refuse_cells(np.abs(offset) > 18 * 3600, text, "has an impossible UTC offset")
        if self.zone is None and zoned.any():
            self.zone = datetime.timezone(datetime.timedelta(seconds=int(offset[np.argmax(zoned)])))
        digits = pc.utf8_slice_codeunits(pc.utf8_rpad(fields.word("fraction"), 9, "0"), 0, 9)
        seconds = days * 86400 + hour * 3600 + minute * 60 + second - offset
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
