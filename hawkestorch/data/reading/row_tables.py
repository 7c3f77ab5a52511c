"""Tables that are read a row of text at a time: the header search they share, spreadsheets and JSON Lines."""

import datetime
import json
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .dates import looks_like_date
from .table import Table, column_key
from .text_files import TextFile

Row = tuple[int, list[str]]  # line number and cells
HEAD_ROWS = 200
TIME_NAMES = {"time", "times", "t", "timestamp", "time stamp", "date", "datetime", "date_time", "date time"}
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,:]*(e[+-]?\d+| ?[ap]m)?", re.IGNORECASE)  # or a time of day


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip())) or looks_like_date(cell)


def filled(cells: Sequence[str]) -> int:
    """How many cells there are, up to the last that holds anything."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip(" \t\x1a\u00a0")), default=0)


def find_header(head: Sequence[Row], wanted: Sequence[str]) -> tuple[int, list[str]]:
    """The line that the data starts after, and the column names. A title above the header is passed over.

    The header is the first row that holds every wanted name. Failing that, it is the last row of words above the first
    full row of values; a table with no such row gets the names 1, 2, 3 and so on.
    """
    rows = [(line, cells) for line, cells in head if filled(cells)]
    if not rows:
        raise ValueError("it is empty")
    keys = {column_key(name) for name in wanted}
    if not all(key.isdigit() for key in keys):
        for line, cells in rows:
            if keys <= {column_key(cell) for cell in cells}:
                return line, _names(cells)
    width = Counter(filled(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    header = None
    for place, (line, cells) in enumerate(rows):
        values = sum(map(is_value, cells))
        if values and (header is None or filled(header[1]) < width) and _names_a_time(cells, rows[place + 1 :]):
            return line, _names(cells)  # with a column for each node, some of them numbered
        if not values and (header is None or filled(cells) >= min(width, filled(header[1]))):
            if header is not None and filled(header[1]) >= max(width, 2):
                break  # a second full row of words is data, however unreadable
            header = line, cells
        elif values and (header is not None or filled(cells) >= width or values == filled(cells)):
            if header is None and values < filled(cells) and keys and keys <= set(map(column_key, cells)):
                header = line, cells  # numbers as column names
            break
    if header is None or (filled(header[1]) == 1 < width):
        before = 0 if header is None else header[0]
        return before, [str(index + 1) for index in range(max(filled(cells) for _, cells in rows))]
    return header[0], _names(header[1])


def _names_a_time(cells: Sequence[str], below: Sequence[Row]) -> bool:
    """Whether some cell is a word for time above values, or any long word above dates."""
    for index, cell in enumerate(cells):
        column = [row[index] if index < len(row) else "" for _, row in below[:20]]
        usual = column_key(cell) in TIME_NAMES | {"day", "week", "bin"}
        worded = usual or (cell.strip().isalpha() and len(cell) > 4)
        if worded and column and all(map(is_value if usual else looks_like_date, column)):
            return True
    return False


def _names(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells]


class RowTable(Table):
    header_line = 0

    @abstractmethod
    def lines(self) -> Iterator[Row]:
        """Every row that is not an empty line, from the top of the file."""

    def rows(self) -> Iterator[Row]:
        return (row for row in self.lines() if row[0] > self.header_line)

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        return self.chunks_from(0, columns)

    def chunks_from(self, first: int, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        rows, width = islice(self.rows(), first, None), len(self.columns)
        while block := list(islice(rows, 1 << 15)):
            for line, cells in block:
                if len(cells) > width and filled(cells) > width:
                    raise ValueError(
                        f"{self.name}, line {line}: {filled(cells)} fields under a header of {width}; "
                        "quote values that hold the delimiter, or name it with delimiter= (--delimiter)"
                    )
                cells += [""] * (width - len(cells))
            yield [pa.array([cells[column] for _, cells in block], pa.string()) for column in columns]

    def locate(self, row: int) -> str:
        return f"line {next(islice(self.rows(), row, None))[0]}"

    def blank_rows(self) -> np.ndarray:
        return np.array([row for row, (_, cells) in enumerate(self.rows()) if not filled(cells)], np.int64)


class SheetTable(RowTable):
    """The first sheet of an xlsx workbook that holds anything, or the one asked for."""

    def __init__(self, path: Path, wanted: Sequence[str], sheet: str | None) -> None:
        import openpyxl

        self.name = str(path)
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise ValueError(f"it has no sheet {sheet!r}; its sheets are {book.sheetnames}")
            found = {}
            for page in book.worksheets if sheet is None else [book[sheet]]:
                page.reset_dimensions()
                rows = [(line, list(map(_text, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1)]
                if any(filled(cells) for _, cells in rows):
                    found[page.title] = rows
        keys = set(map(column_key, wanted))
        fitting = [
            title
            for title, rows in found.items()
            if any(keys <= set(map(column_key, cells)) for _, cells in rows[:HEAD_ROWS])
        ]
        if len(fitting) > 1:
            raise ValueError(f"several sheets could hold the events, {fitting}; choose one with sheet= (--sheet)")
        self.cells = found[fitting[0]] if fitting else next(iter(found.values()), [])
        self.header_line, self.columns = find_header(self.cells[:HEAD_ROWS], wanted)

    def lines(self) -> Iterator[Row]:
        return iter(self.cells)


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(int(value) if isinstance(value, float) and value.is_integer() else value)


class JsonLinesTable(RowTable):
    """An object on each line. Numbers are kept as written, so they lose no digits."""

    def __init__(self, file: TextFile) -> None:
        self.name, self.file, self.decimal = str(file.path), file, "."
        self.columns = list(dict.fromkeys(key for _, record in islice(self._records(), 10_000) for key in record))

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        with self.file.text() as opened:
            for line, text in enumerate(self.file.lines(opened), 1):
                if not text.strip():
                    continue
                try:
                    record = json.loads(text, parse_float=str, parse_int=str)
                except (ValueError, RecursionError):
                    record = None
                if not isinstance(record, dict):
                    raise ValueError(f"{self.name}, line {line}: JSON Lines needs one whole object on each line")
                yield line, record

    def lines(self) -> Iterator[Row]:
        return ((line, [_text(record.get(key)) for key in self.columns]) for line, record in self._records())

    def blank_rows(self) -> np.ndarray:
        return np.zeros(0, np.int64)
