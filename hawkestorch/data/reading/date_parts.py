"""A time that is spread over several columns, put together as one text."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Kind, column_kind
from .column_names import DATE_PARTS
from .date_forms import month_number
from .numbers import NumberParser, without_missing
from .table import is_text, present, refuse_cells

_RANGES = {"year": (100, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 61)}
_MIDNIGHT = r"[T ](00?:00(:00(\.0+)?)?|12:00(:00)? ?[Aa][Mm])$"


def joined_by_spaces(columns: Sequence[pa.Array]) -> pa.Array:
    return pc.binary_join_element_wise(*map(without_missing, columns), " ")


def for_format(columns: Sequence[pa.Array], time_format: str) -> pa.Array:
    """Joined, with the leading zeros that a clock such as 013000 loses when it is saved as a number."""
    texts = list(map(without_missing, columns))
    codes = time_format.split()
    if len(codes) == len(texts) and codes[-1] in ("%H%M", "%H%M%S"):
        texts[-1] = pc.utf8_lpad(texts[-1], len(codes[-1]), "0")
    return joined_by_spaces(texts)


def date_and_time(day: pa.Array, rest: Sequence[pa.Array]) -> pa.Array:
    """A column of dates, with one of times of day, or with hours, minutes and seconds."""
    bare = pc.replace_substring_regex(without_missing(day), _MIDNIGHT, "")  # sheets and frames hold a day so
    return joined_by_spaces([bare, rest[0] if len(rest) == 1 else _clock(rest)])


def from_parts(columns: Sequence[pa.Array]) -> pa.Array:
    """The year, the month and so on. After the day, one column may hold the whole time of day."""
    numbers = [_part(name, cells) for name, cells in zip(DATE_PARTS[:3], columns, strict=False)]
    day = pc.binary_join_element_wise(*numbers, *["01"] * (3 - len(numbers)), "-")
    rest = columns[3:]
    if not rest:
        return day
    is_clock = len(rest) == 1 and column_kind(rest[0]) is not Kind.NUMBER
    return joined_by_spaces([day, rest[0] if is_clock else _clock(rest)])


def _clock(columns: Sequence[pa.Array]) -> pa.Array:
    numbers = [_part(name, cells) for name, cells in zip(DATE_PARTS[3:], columns, strict=False)]
    return pc.binary_join_element_wise(*numbers, *["00"] * (3 - len(numbers)), ":")


def _part(name: str, cells: pa.Array) -> pa.Array:
    """One part as padded digits. Only seconds may have a fraction."""
    if name == "month" and is_text(cells):
        cells = _with_months_numbered(without_missing(cells))
    if is_text(cells):  # no part is large enough for a thousands mark, except a year in a careless sheet
        cells = pc.replace_substring_regex(cells, r"^\s*(\d)[.,](\d{3})\s*$", r"\1\2") if name == "year" else cells
        cells = pc.replace_substring(cells, ",", ".")
    values = NumberParser(lambda: iter([]), ".", None).floats(cells)
    missing = np.isnan(values)
    least, most = _RANGES[name]
    values = np.where(missing, least, values)
    is_valid = (values >= least) & (values <= most) & ((values % 1 == 0) | (name == "second"))
    advice = "; for a year of two digits, give time_format= (--time-format)" * (name == "year")
    refuse_cells(~is_valid, cells, f"is not a{'n' * (name == 'hour')} {name}{advice}")
    whole, nanoseconds = np.divmod(np.round(values * 1e9).astype(np.int64), 10**9)
    text = _padded(whole, 4 if name == "year" else 2, missing)
    return pc.binary_join_element_wise(text, _padded(nanoseconds, 9, missing), ".") if name == "second" else text


def _padded(numbers: np.ndarray, width: int, missing: np.ndarray) -> pa.Array:
    return pc.utf8_lpad(pa.array(numbers, mask=missing).cast(pa.string()), width, "0")


def _with_months_numbered(text: pa.Array) -> pa.Array:
    if not present(text).any():
        return text
    encoded = text.dictionary_encode()
    words = [word.removesuffix(".") for word in encoded.dictionary.to_pylist()]
    numbered = [str(month_number(word) or word) if len(word) > 2 else word for word in words]
    return pa.array(numbered, pa.string()).take(encoded.indices)
