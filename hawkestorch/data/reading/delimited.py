"""Delimited text. Regular files go through pyarrow's reader; any other falls back to one row at a time."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .cells import Kind
from .delimiters import Reading, checked_delimiter, choose_reading, split, split_at_spaces
from .layout import HEAD_ROWS, Hints, Row, TableLayout
from .row_tables import LaidOutTable
from .table import CHUNK_ROWS
from .text_files import MAX_LINE, TextFile

_MOST_LEADING_COMMENTS = 100_000


class DelimitedTable(LaidOutTable):
    def __init__(self, file: TextFile, hints: Hints, delimiter: str | None) -> None:
        self.name = str(file.path)
        self.file = file
        self.is_checked = False  # for stray quotes
        head = self._head()
        delimiter = checked_delimiter(delimiter)
        if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # a spreadsheet's own hint
            delimiter = delimiter or declared[1]
            head[0] = "\n"
        reading = choose_reading(head, hints) if delimiter is None else Reading(head, delimiter, hints)
        self.delimiter = reading.delimiter
        self.decimal = "," if self.delimiter == ";" else None
        self.adopt(reading.layout)
        if self.delimiter == " " and not self.headed:
            _require_no_title_of_words(reading.layout)
        has_spaced_quotes = any(f'{self.delimiter} "' in line for line in head)
        has_broken_header = any(line.count('"') % 2 for line in head[: self.header_line])
        self.is_regular = self.delimiter != " " and not has_spaced_quotes and not has_broken_header

    def _head(self) -> list[str]:
        """The first lines, however many comments they begin with."""
        head: list[str] = []
        with self.file.text() as text:
            lines = self.file.lines(text)
            for line in islice(lines, _MOST_LEADING_COMMENTS):
                head.append(line)
                if not re.match(r"[#%]+\s|\s*$", line):
                    break
            return [*head, *islice(lines, HEAD_ROWS - 1)]

    def lines(self) -> Iterator[Row]:
        with self.file.text() as text:
            lines = self.file.lines(text)
            if self.delimiter == " ":
                yield from self._between_spaces(lines)
            else:
                yield from split(lines, self.delimiter, True, self._warn_of_swallowed_rows)

    def _warn_of_swallowed_rows(self, first: int, cells: list[str]) -> None:
        """A stray quote, such as an inch mark, makes one cell of every line up to the next."""
        if self.is_checked or first <= self.header_line:
            return
        lines = [line.split(self.delimiter) for line in self.delimiter.join(cells).splitlines()]
        if sum(len(line) >= self.layout.width and self.layout.reads_as_data(line) for line in lines) > 1:
            self.is_checked = True
            warnings.warn(
                f"{self.name}: a quoted cell spans lines {first} to {first + len(lines) - 1}, which look like rows but "
                "were read as one. If the quotes are stray, such as inch marks, remove them",
                stacklevel=2,
            )

    def _between_spaces(self, lines: Iterator[str]) -> Iterator[Row]:
        """A run of spaces is one delimiter, so an empty cell would move the later cells of its row to the left."""
        width = len(self.columns)
        for number, line in enumerate(lines, 1):
            cells = split_at_spaces(line)
            if 0 < len(cells) < width and number > self.header_line and not self.layout.is_comment(cells):
                exact = next(csv.reader([line], delimiter=" "))
                if len(exact) == width:
                    cells = exact
                elif re.search(r"^\s|\s\s", line.rstrip()):
                    raise ValueError(
                        f"{self.name}, line {number}: {len(cells)} fields under a header of {width}, and spaces do not "
                        "show which is missing; write NA in its place. If each line is a list of times, set "
                        "rows='sequences' or 'nodes' (--rows)"
                    )
            if cells:
                yield number, cells

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        done = 0
        if self.is_regular:
            try:
                for chunk in self._regular_chunks(columns, streaming):
                    yield chunk
                    done += len(chunk[0])
                return
            except pa.ArrowInvalid:
                pass  # ragged rows, comments, or bytes that are not UTF-8
        yield from self.chunks_from(done, columns)

    def _regular_chunks(self, columns: Sequence[int], streaming: bool) -> Iterator[list[pa.Array]]:
        names = [str(index) for index in range(len(self.columns))]
        # The first column shows comments. An unclosed quote swallows the rest of the file into the last.
        wanted = list(dict.fromkeys([*(names[column] for column in columns), names[0], names[-1]]))
        options = {
            "read_options": pyarrow.csv.ReadOptions(
                column_names=names, skip_rows=self.header_line, encoding=self.file.encoding, block_size=MAX_LINE
            ),
            "parse_options": pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            "convert_options": pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
            ),
        }
        num_rows = 0
        with self.file.binary() as binary:
            if streaming:
                batches = pyarrow.csv.open_csv(binary, **options)
            else:
                batches = pyarrow.csv.read_csv(binary, **options).to_batches(CHUNK_ROWS)
            for batch in batches:
                if len(batch):
                    if {"\n", "\r"} & set(batch[names[-1]][-1].as_py()) or _may_hold_comments(batch[names[0]]):
                        raise pa.ArrowInvalid
                    num_rows += len(batch)
                    yield [batch[names[column]] for column in columns]
        self._check_for_long_cells(num_rows)

    def _check_for_long_cells(self, num_rows: int) -> None:
        """pyarrow does not tell of line ends in the columns that it skips, but they leave more lines than rows."""
        if self.is_checked:
            return
        num_lines = 0
        has_quotes = False
        last = b""
        with self.file.binary() as binary:
            while block := binary.read(1 << 20):
                has_quotes |= b'"' in block
                num_lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) or block.count(b"\r")
                last = block[-1:]
        if has_quotes and num_lines + (last not in b"\r\n") > self.header_line + num_rows:
            for _ in self.lines():  # which looks into each cell that spans lines
                pass
        self.is_checked = True


def _require_no_title_of_words(layout: TableLayout) -> None:
    """Cut at its spaces, a title such as "Incidents in 2024" can read as a row. An empty line after it is the sign."""
    lines = [line for line, _ in layout.data]
    stands_apart = len(lines) > 2 and lines[1] > lines[0] + 1 and lines[-1] - lines[1] == len(lines) - 2
    if stands_apart and layout.hints.kinds(layout.data[0][1]).count(Kind.TEXT) > 1:
        raise ValueError(
            f"line {lines[0]} could be a title or a row; put a # before it, or remove the empty line after it"
        )


def _may_hold_comments(cells: pa.Array) -> bool:
    characters = cells.buffers()[2].to_pybytes()
    has_marker = any(marker in characters for marker in (b"#", b"%", b"/"))  # far quicker than the pattern
    return has_marker and pc.any(pc.match_substring_regex(cells, r"^\s*(#|%|//)")).as_py()
