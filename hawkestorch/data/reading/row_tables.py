"""Tables that are read a row of text at a time, and spreadsheets."""

import datetime
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...support.arguments import listed
from .cells import filled
from .column_names import column_key
from .layout import HEAD_ROWS, Hints, Row, TableLayout
from .table import SAMPLE_ROWS, Table


class RowTable(Table):
    place = "line"  # what a row's number counts

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """Every row of data."""

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        return self.chunks_from(0, columns)

    def chunks_from(self, first: int, columns: Sequence[int], size: int = 1 << 15) -> Iterator[list[pa.Array]]:
        rows = islice(self.rows(), first, None)
        width = len(self.columns)
        while block := list(islice(rows, size)):
            for line, cells in block:
                if len(cells) > width and filled(cells) > width:
                    raise ValueError(
                        f"{self.name}, line {line}: {filled(cells)} fields under a header of {width}; "
                        "quote values that hold the delimiter, or name it with delimiter= (--delimiter)"
                    )
                cells += [""] * (width - len(cells))
            yield [pa.array([cells[column] for _, cells in block], pa.string()) for column in columns]

    @cached_property
    def sample(self) -> list[pa.Array]:
        return next(self.chunks_from(0, range(len(self.columns)), SAMPLE_ROWS), self.no_rows())

    def locate(self, row: int) -> str:
        return f"{self.place} {next(islice(self.rows(), row, None))[0]}"


class LaidOutTable(RowTable):
    """A table that people lay out by hand, so that it may have a title, comments and empty rows."""

    @abstractmethod
    def lines(self) -> Iterator[Row]:
        """Every row that is not an empty line, from the top of the file."""

    def adopt(self, layout: TableLayout) -> None:
        self.layout = layout
        self.header_line = layout.header_line
        self.columns = layout.columns
        self.headed = layout.headed
        if doubtful := layout.doubtful_lines:
            warnings.warn(
                f"{self.name}: line{'s' * (len(doubtful) > 1)} {listed(doubtful)} above the header could be data, but "
                "were skipped as a title. If they are data, move them below the header",
                stacklevel=2,
            )

    def rows(self) -> Iterator[Row]:
        return (row for row in self.lines() if row[0] > self.header_line and not self.layout.is_comment(row[1]))

    def blank_rows(self) -> np.ndarray:
        return np.array([row for row, (_, cells) in enumerate(self.rows()) if not filled(cells)], np.int64)


class SheetTable(LaidOutTable):
    def __init__(self, path: Path, hints: Hints, sheet: str | None) -> None:
        self.name = str(path)
        self.cells = read_sheet(path, hints, sheet)
        self.adopt(TableLayout(self.cells[:HEAD_ROWS], hints))

    def lines(self) -> Iterator[Row]:
        return iter(self.cells)


def read_sheet(path: Path, hints: Hints, sheet: str | None) -> list[Row]:
    """The rows of the only sheet of an xlsx workbook that could hold the events, or of the one asked for."""
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(f"it has no sheet {sheet!r}; its sheets are {book.sheetnames}")
        found = {}
        for page in book.worksheets if sheet is None else [book[sheet]]:
            page.reset_dimensions()
            rows = [(line, list(map(as_text, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1)]
            if any(filled(cells) for _, cells in rows):
                found[page.title] = rows
    fitting = [
        title
        for title, rows in found.items()
        if any(hints.keys <= set(map(column_key, cells)) for _, cells in rows[:HEAD_ROWS])
    ]
    if len(fitting) > 1:
        raise ValueError(f"several sheets could hold the events, {fitting}; choose one with sheet= (--sheet)")
    return found[fitting[0]] if fitting else next(iter(found.values()), [])


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(value).lower()
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
