"""What a cell or a column holds, as far as its text shows. Every guess about a table rests on this."""

import datetime
import enum
import functools
import re
from collections.abc import Sequence

import pyarrow as pa

from .date_forms import TIME_OF_DAY, looks_like_date
from .numbers import FEW_CELLS, MISSING, without_missing, written_with
from .table import is_text

SPACES = " \t\r\n\x1a\u00a0\u202f\ufeff"
_NUMBER = re.compile(f"{written_with('.')}|{written_with(',')}")
_CLOCK = re.compile(f"(?i)(?=.*[:m]){TIME_OF_DAY}")
_MISSING = re.compile(MISSING)
_NO_VALUE = re.compile(rf"{MISSING}|(?i:[+-]?inf(inity)?|unknown|missing)|#(VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!)")
_FIGURES = re.compile(r"[+-]?\d[\d.:/-]*([,;\t| ].*)?|[\W\d]*\d[\W\d]*", re.DOTALL)
_LONGEST_VALUE = 80


class Kind(enum.Enum):
    BLANK = enum.auto()
    MISSING = enum.auto()  # a word for a missing value
    NUMBER = enum.auto()
    DATE = enum.auto()
    CLOCK = enum.auto()  # a time of day
    FIGURES = enum.auto()  # it begins with a figure, but is not one value
    TEXT = enum.auto()

    @property
    def is_value(self) -> bool:
        return self in (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


def kind_of(cell: str, time_format: str | None = None) -> Kind:
    text = cell.strip(SPACES).replace("\u2212", "-")
    if len(text) > _LONGEST_VALUE:
        return Kind.FIGURES if _FIGURES.fullmatch(text[:_LONGEST_VALUE]) else Kind.TEXT
    return _kind_of_short(text, time_format)


@functools.lru_cache(maxsize=1 << 14)
def _kind_of_short(text: str, time_format: str | None) -> Kind:
    if not text:
        return Kind.BLANK
    if _NO_VALUE.fullmatch(text):
        return Kind.MISSING
    if _NUMBER.fullmatch(text) and " " not in text and not text.endswith(","):
        return Kind.NUMBER
    if looks_like_date(text):
        return Kind.DATE
    if _CLOCK.fullmatch(text):
        return Kind.CLOCK
    if time_format is not None and _has_format(text, time_format):
        return Kind.DATE
    return Kind.FIGURES if _FIGURES.fullmatch(text) else Kind.TEXT


def _has_format(text: str, time_format: str) -> bool:
    try:
        datetime.datetime.strptime(text, time_format)
    except (ValueError, re.error):
        return False
    return True


def filled(cells: Sequence[str]) -> int:
    """How many cells there are, up to the last that holds anything."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1].strip(SPACES)), 0)


def ends_in_a_number(text: str, delimiter: str) -> bool:
    """Whether one value, such as `10:00:00,5`, could just as well be a value, the delimiter and a number."""
    before, _, after = text.strip(SPACES).rpartition(delimiter)
    is_utc_offset = re.fullmatch(r"[+-]\d{4}", after)
    return kind_of(before).is_value and kind_of(after) is Kind.NUMBER and not is_utc_offset


def decoded(cells: pa.Array) -> pa.Array:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def first_texts(cells: pa.Array, most: int = 100) -> list[str]:
    """A column's first values, as text."""
    cells = decoded(cells[:10_000] if len(cells) > 10_000 else cells)
    try:
        if len(cells) <= FEW_CELLS:
            texts = (cells if is_text(cells) else cells.cast(pa.string())).to_pylist()
            stripped = (text.strip(SPACES) for text in texts if text)
            return [text for text in stripped if text and not _MISSING.fullmatch(text)][:most]
        return without_missing(cells).drop_null()[:most].to_pylist()
    except pa.ArrowException:  # lists, bytes and the like
        return []


def column_kind(cells: pa.Array) -> Kind | None:
    """What most of a column's first values are: dates, times of day or numbers."""
    own = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    if pa.types.is_timestamp(own) or pa.types.is_date(own):
        return Kind.DATE
    if pa.types.is_time(own):
        return Kind.CLOCK
    if not (pa.types.is_string(own) or pa.types.is_large_string(own)):
        return Kind.NUMBER if pa.types.is_integer(own) or pa.types.is_floating(own) else None
    kinds = (Kind.NUMBER if _NUMBER.fullmatch(text) else kind_of(text) for text in first_texts(cells))
    votes = [kind for kind in kinds if kind.is_value]
    return max(dict.fromkeys(votes), key=votes.count, default=None)


def all_match(cells: pa.Array, pattern: str) -> bool:
    """Whether a column has values, and the first hundred of them match."""
    texts = first_texts(cells)
    return bool(texts) and all(re.fullmatch(pattern, text) for text in texts)


def holds_whole_numbers(cells: pa.Array) -> bool:
    """Of zero or more, with or without a thousands mark."""
    return all_match(cells, r"(\d+|\d{1,3}(,\d{3})+)([.,]0{1,2})?")


def holds_bare_dates(cells: pa.Array) -> bool:
    """Whether a column of dates has no time of day other than midnight."""
    return not any(
        re.search(r"[1-9]\d?:|:0*[1-9]|T0*[1-9]", text.replace("12:00:00 AM", "")) for text in first_texts(cells)
    )
