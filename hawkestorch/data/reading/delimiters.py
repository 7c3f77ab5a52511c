"""Cutting lines into cells, and choosing the delimiter that fits the header and the rows alike."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from . import column_names
from .cells import Kind, ends_in_a_number, filled, kind_of
from .column_names import column_key
from .layout import Hints, Row, TableLayout
from .text_files import MAX_LINE

ONE_COLUMN = "\x1f"  # a delimiter that no table holds
_CANDIDATES = ("\t", ";", "|", ",", " ", ONE_COLUMN)
_DESCRIPTIONS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_PROSE = re.compile(r"\s*(#|%|//)+\s")


def checked_delimiter(delimiter: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, 'tab' or 'space'; got {delimiter!r}")
    return delimiter


def split_at_spaces(line: str) -> list[str]:
    return [quoted.replace('""', '"') or plain for quoted, plain in _WORD.findall(line)]


def split(
    lines: Iterable[str],
    delimiter: str,
    strict: bool = False,
    check_long: Callable[[int, list[str]], None] | None = None,
) -> Iterator[Row]:
    """The rows that hold any cell. If `strict`, a quote that is never closed is an error.

    `check_long` is called with each row that spans several lines.
    """
    if delimiter == " ":
        rows = enumerate(map(split_at_spaces, lines), 1)
        yield from (row for row in rows if row[1])
        return
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    ended = False
    number = 1

    def source() -> Iterator[str]:
        nonlocal ended
        for own, line in enumerate(lines, 1):
            has_stray_quote = '"' in line and own == number and _PROSE.match(line) and _is_left_open(line, delimiter)
            yield line.replace('"', "'") if has_stray_quote else line
        ended = True

    reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if ended and strict:  # only an open quote makes the reader look past the last line before it yields
            raise csv.Error(f"the quote opened on line {number} is never closed")
        if check_long is not None and reader.line_num > number:
            check_long(number, cells)
        if cells:
            yield number, cells
        number = reader.line_num + 1


def _is_left_open(line: str, delimiter: str) -> bool:
    return len(list(csv.reader([line, "next"], delimiter=delimiter, skipinitialspace=True))) == 1


class Reading:
    """The head of a file, cut at one delimiter."""

    def __init__(self, head: Sequence[str], delimiter: str, hints: Hints) -> None:
        self.delimiter = delimiter
        self.hints = hints
        self.layout = TableLayout(list(split(head, delimiter)), hints, by_spaces=delimiter == " ")
        self.rows = [cells for _, cells in self.layout.data]

    def __str__(self) -> str:
        if self.delimiter == ONE_COLUMN:
            return "one column"
        return f"{len(self.layout.columns)} columns separated by {_DESCRIPTIONS[self.delimiter]}"

    @property
    def is_usable(self) -> bool:
        """Whether the delimiter cuts the rows at all."""
        is_cut = 2 * sum(len(cells) > 1 for cells in self.rows) >= len(self.rows)
        has_columns = len(self.layout.columns) > 1
        is_firm = self.delimiter != " " and self.has_wanted_columns and not self.layout.by_position
        return self.delimiter == ONE_COLUMN or (has_columns and (is_cut or is_firm))

    @property
    def has_wanted_columns(self) -> bool:
        return bool(self.hints.keys) and self.hints.keys <= set(map(column_key, self.layout.columns))

    @property
    def names_a_time(self) -> bool:
        is_firm = self.delimiter != " " or self.fit > 0.9  # the words of a title can be anything
        return is_firm and any(map(column_names.is_time, self.layout.columns))

    @cached_property
    def fit(self) -> float:
        """From 0 to 1: how well the rows match the header, or each other if there is none."""
        return sum(map(self._fit_of, self.rows)) / len(self.rows) if self.rows else 0.1

    def _fit_of(self, cells: list[str]) -> float:
        layout = self.layout
        width = filled(layout.columns) if layout.headed else layout.width
        if self.delimiter == ONE_COLUMN:
            return 1.0 if self.hints.has_value(cells) else 0.2
        is_cut_open = any(cell.count('"') % 2 for cell in cells)
        is_even = len(cells) >= width and filled(cells) <= len(layout.columns)
        return (1.0 if is_even else 0.5) * (1.0 if self.hints.has_value(cells) else 0.6) * (0.6 if is_cut_open else 1.0)

    @property
    def share_of_values(self) -> float:
        kinds = [kind for cells in self.rows for kind in self.hints.kinds(cells)]
        return round(sum(kind.is_value for kind in kinds) / max(len(kinds), 1), 1)

    def holds(self, character: str) -> bool:
        """Whether the character stands in some cell that is not a value."""
        cells = (cell for row in self.rows for cell in row if character in cell.strip())
        return any(not self.hints.has_value([cell]) for cell in cells)


def choose_reading(head: Sequence[str], hints: Hints) -> Reading:
    """Each step keeps the readings that some evidence favours. If two are left, the user must choose."""
    readings = [reading for reading in _readings(head, hints) if reading.is_usable]
    readings = _best(readings, lambda reading: reading.has_wanted_columns)
    readings = _without_broken_values(readings)
    readings = _best(readings, lambda reading: reading.names_a_time)
    best_fit = max(reading.fit for reading in readings)
    readings = [reading for reading in readings if reading.fit > best_fit - 0.1]
    readings = _by_header(readings)
    readings = _by_commas(readings, hints)
    if all(reading.delimiter not in (" ", ONE_COLUMN) for reading in readings):
        readings = _best(readings, lambda reading: reading.share_of_values)
    if len(readings) > 1:
        has_one_column = readings[-1].delimiter == ONE_COLUMN
        one_column = ", or for one column give decimal=',' (--decimal)" * has_one_column
        choices = " or ".join(map(str, readings))
        raise ValueError(f"it could be {choices}; name the delimiter with delimiter= (--delimiter){one_column}")
    return readings[0]


def _readings(head: Sequence[str], hints: Hints) -> Iterator[Reading]:
    text = "".join(head)
    for delimiter in _CANDIDATES:
        if delimiter == ONE_COLUMN or delimiter in text or (delimiter == " " and "\t" in text):
            yield Reading(head, delimiter, hints)


def _best(readings: list[Reading], score: Callable[[Reading], float]) -> list[Reading]:
    best = max(map(score, readings))
    return [reading for reading in readings if score(reading) == best]


def _without_broken_values(readings: list[Reading]) -> list[Reading]:
    """If every line is one value, such as `Jan 5, 2024`, only a cut that leaves a value and a number can compete."""
    whole = readings[-1]
    if whole.delimiter != ONE_COLUMN or whole.fit < 0.9 or not whole.rows:
        return readings
    lines = [cells[0] for cells in whole.rows]

    def is_a_rival(reading: Reading) -> bool:
        return 2 * sum(ends_in_a_number(line, reading.delimiter) for line in lines) >= len(lines)

    return [*filter(is_a_rival, readings[:-1]), whole]


def _by_header(readings: list[Reading]) -> list[Reading]:
    """The header nearest to the rows decides. One that is cut into columns beats the same line left whole."""
    headed = [reading for reading in readings if reading.layout.headed]
    if not headed:
        return readings
    headed = _best(headed, lambda reading: reading.layout.header_line)
    headed = _best(headed, lambda reading: reading.delimiter != ONE_COLUMN)
    headed = _best(headed, lambda reading: reading.delimiter != " ")
    if headed[0].delimiter == " ":  # it may be a title of as many words as the rows have spaces
        return [reading for reading in readings if reading in headed or headed[0].holds(reading.delimiter)]
    if headed[0].delimiter == ONE_COLUMN and _may_be_a_title(headed[0]):
        return readings
    return headed


def _may_be_a_title(whole: Reading) -> bool:
    """Whether the one name above the rows may be a title over a date and an integer, or over numbered columns."""
    has_dates = any(kind_of(cells[0]) is Kind.DATE for cells in whole.rows[:1])
    return whole.hints.by_position or (has_dates and not column_names.speaks_of_time(whole.layout.columns[0]))


def _by_commas(readings: list[Reading], hints: Hints) -> list[Reading]:
    """With no header, a comma may be a delimiter or a decimal mark. Other delimiters are never in doubt."""
    by_delimiter = {reading.delimiter: reading for reading in readings}
    commas, spaces, whole = (by_delimiter.get(each) for each in (",", " ", ONE_COLUMN))
    if len(readings) == 1 or (spaces is not None and spaces.layout.headed):
        return readings
    if firm := [reading for reading in readings if reading.delimiter in "\t;|"]:
        return [*firm, *filter(None, [commas])]
    if hints.decimal == "," and (whole or spaces) and commas is not None:
        return [reading for reading in readings if reading is not commas]
    if commas is not None and whole is not None:
        has_numbers = kind_of(whole.rows[-1][0]) is not Kind.DATE if whole.rows else True
        return [commas] if has_numbers and (hints.by_position or hints.decimal == ".") else [commas, whole]
    if commas is not None and spaces is not None and (spaces.holds(",") or not commas.holds(" ")):
        return [commas]
    return readings
