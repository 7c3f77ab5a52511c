"""Numbers as people write them, with either decimal mark."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..clock import NANOSECONDS
from .table import CellError, is_text, matches, present, refuse_cells, trimmed

_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GROUPING = "[ '\u2019\u00a0\u202f]"
FEW_CELLS = 64  # for which Python is quicker than a call to pyarrow, as matters in a table of many columns
MISSING = r"(?i:nan|nat|na|n/a|#n/a|null|none)"
_WHOLE_OR_BLANK = re.compile(rf"-?[0-9]{{1,15}}|{MISSING}|")


def without_missing(cells: pa.Array) -> pa.Array:
    """Trimmed text, with the usual words for a missing value as nulls. Never used on labels."""
    text = trimmed(cells)
    return pc.if_else(matches(text, MISSING), None, text)


def written_with(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}(({group}|{_GROUPING})\d{{3}})+)"
    return rf"[+-]?({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?"


def looks_numeric(text: pa.Array) -> np.ndarray:
    return matches(text, written_with(".")) | matches(text, written_with(","))


def few_whole_numbers(cells: pa.Array) -> np.ndarray | None:
    """The values of a short column that holds only digits and blanks, which need no decimal mark."""
    if len(cells) > FEW_CELLS or not is_text(cells):
        return None
    texts = [(text or "").strip(" ") for text in cells.to_pylist()]
    if not all(map(_WHOLE_OR_BLANK.fullmatch, texts)):
        return None
    return np.array([float(text) if text[-1:].isdigit() else np.nan for text in texts])


class NumberParser:
    """Reads one column. `whole_column` is swept again only if a value could be read two ways."""

    def __init__(self, whole_column: Callable[[], Iterator[pa.Array]], decimal: str | None, usual: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
        self.whole_column = whole_column
        self.given = decimal
        self.usual = usual

    @cached_property
    def decimal(self) -> str | None:
        """The mark that some value proves, or else the format's usual one; None if 1,234 could go either way."""
        if self.given:
            return self.given
        commas = points = False
        for cells in self.whole_column():
            text = trimmed(cells)
            with_point = matches(text, written_with("."))
            with_comma = matches(text, written_with(","))
            if (with_point != with_comma).any():
                return "." if with_point[np.argmax(with_point != with_comma)] else ","
            commas |= bool(matches(text, ".*,.*").any())
            points |= bool(matches(text, r".*\..*").any())
        if self.usual == ",":
            return None if points else ","
        return None if commas and not self.usual else "."

    def plain(self, cells: pa.Array) -> pa.Array:
        """The same numbers with a decimal point and no grouping."""
        text = pc.replace_substring(without_missing(cells), "\u2212", "-")
        if "," not in (self.given, self.usual) and (matches(text, _PLAIN) | ~present(text)).all():
            return text
        refuse_cells(present(text) & ~looks_numeric(text), text, "is not a finite number")
        if self.decimal is None:
            problem = "could have a decimal mark or a thousands mark; say which is decimal with decimal= (--decimal)"
            refuse_cells(matches(text, r".*[.,].*"), text, problem)
        decimal = self.decimal or "."
        refuse_cells(present(text) & ~matches(text, written_with(decimal)), text, "is not a finite number")
        text = pc.replace_substring_regex(text, f"{_GROUPING}|[{',' if decimal == '.' else '.'}]", "")
        return pc.replace_substring(text, ",", ".")

    def floats(self, cells: pa.Array) -> np.ndarray:
        """NaN where a value is missing."""
        if is_text(cells):
            try:
                numbers = (self.plain(cells) if "," in (self.given, self.usual) else cells).cast(pa.float64())
            except pa.ArrowInvalid:
                numbers = self.plain(cells).cast(pa.float64())
        else:
            try:
                numbers = cells.cast(pa.float64(), safe=False)
            except pa.ArrowNotImplementedError:
                raise CellError(0, f"values of type {cells.type} are not numbers") from None
        values = numbers.to_numpy(zero_copy_only=False)
        refuse_cells(np.isinf(values), cells, "is not a finite number")
        return values

    def unix(self, cells: pa.Array, unit: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Unix times in `unit` as whole seconds, nanoseconds and which are present. Written digits are all kept."""
        values = self.floats(cells)
        scale = NANOSECONDS[unit]
        found = ~np.isnan(values)
        too_far = (np.abs(values) * scale > 2.5e20) | (np.abs(values) > 9.2e18)
        refuse_cells(too_far, cells, f"is past the year 9999 as Unix {unit}; is input_unit right?")
        values = np.where(found, values, 0)
        whole = np.trunc(values).astype(np.int64)
        fraction = values - np.trunc(values)
        if pa.types.is_integer(cells.type):
            whole = cells.fill_null(0).cast(pa.int64()).to_numpy()
        elif is_text(cells):
            try:
                whole = cells.cast(pa.int64()).fill_null(0).to_numpy()
            except pa.ArrowInvalid:
                parts = pc.extract_regex(self.plain(cells), r"^\+?(?P<whole>-?\d+)(?P<fraction>\.\d+)?$")
                exact = present(parts)
                digits = pc.if_else(exact, parts.field("whole"), "0").cast(pa.int64()).to_numpy()
                rest = pc.binary_join_element_wise("0", pc.if_else(exact, parts.field("fraction"), ""), "")
                whole = np.where(exact, digits, whole)
                fraction = np.where(exact, np.copysign(rest.cast(pa.float64()).to_numpy(), values), fraction)
        seconds, below = (whole * (scale // 10**9), 0) if scale >= 10**9 else np.divmod(whole, 10**9 // scale)
        carried, nanoseconds = np.divmod(below * scale + np.round(fraction * scale).astype(np.int64), 10**9)
        return seconds + carried, nanoseconds, found
