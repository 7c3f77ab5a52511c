"""Delimited text. Regular files go through pyarrow's reader; any other falls back to one row at a time."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from .dates import looks_like_date
from .row_tables import HEAD_ROWS, Row, RowTable, filled, find_header, is_value
from .table import CHUNK_ROWS, column_key
from .text_files import MAX_LINE, TextFile

_ONE_COLUMN = "\x1f"  # a delimiter that no table holds
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            if cells := [quoted or plain for quoted, plain in _WORD.findall(line)]:
                yield number, cells
        return
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    reader, number = csv.reader(source(), delimiter=delimiter, skipinitialspace=True), 1
    for cells in reader:
        if ended and strict:  # only an open quote makes the reader look past the last line before it yields
            raise csv.Error(f"the quote opened on line {number} is never closed")
        if cells:
            yield number, cells
        number = reader.line_num + 1


def _guess_delimiter(head: list[str], wanted: Sequence[str]) -> str:
    """The delimiter that brings out the wanted names, or else cuts most lines into the same number of fields."""
    lines = [line.strip() for line in head if line.strip()]
    bare = [line.strip('"') for line in lines[len(lines) // 2 :]]
    if all(looks_like_date(line) for line in bare):
        return _ONE_COLUMN
    if lines and not is_value(lines[0]) and not set(lines[0]) & set(",;\t|") and all(map(is_value, bare)):
        above = [line for line in lines if not is_value(line)]
        if not set(above[-1]) & set(",;\t|"):
            return _ONE_COLUMN  # one name over numbers, so any commas in them are not delimiters

    keys = {column_key(name) for name in wanted if not name.isdigit()}

    def evidence(delimiter: str) -> float:
        rows = [cells for _, cells in _split(head, delimiter) if filled(cells)]
        widths = [len(cells) for cells in rows if not any(cell.count('"') % 2 for cell in cells)]  # no quote cut open
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
        named = bool(keys) and any(keys <= set(map(column_key, cells)) and len(cells) == width for cells in rows)
        return count / len(rows) + named if width > 1 else 0

    # Ties go to the rarer character: semicolons beside decimal commas, or commas beside spaces in dates.
    best = max("\t;|,", key=evidence)
    firm, spaces = evidence(best), evidence(" ")
    if firm >= max(spaces, 0.01) or (firm >= 0.5 and spaces <= 1):
        return best
    return " " if spaces >= 0.5 else _ONE_COLUMN


class DelimitedTable(RowTable):
    def __init__(self, file: TextFile, wanted: Sequence[str], delimiter: str | None) -> None:
        self.name, self.file = str(file.path), file
        with file.text() as text:
            head = list(islice(file.lines(text), HEAD_ROWS))
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
        if delimiter is not None and len(delimiter) != 1:
            raise ValueError(f"delimiter must be one character, 'tab' or 'space'; got {delimiter!r}")
        if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # a spreadsheet's own hint
            delimiter, head[0] = delimiter or declared[1], "\n"
        self.delimiter = delimiter or _guess_delimiter(head, wanted)
        self.decimal = "," if self.delimiter == ";" else None
        rows = list(_split(head, self.delimiter))
        for _, cells in rows:
            if cells[0].startswith(("# ", "% ")) or (cells[0] in ("#", "%") and self.delimiter == " "):
                cells[:1] = [cells[0][2:]] if len(cells[0]) > 1 else []  # a header written as a comment
        self.header_line, self.columns = find_header(rows, wanted)
        self.spaced = any(f'{self.delimiter} "' in line for line in head)

    def lines(self) -> Iterator[Row]:
        with self.file.text() as text:
            yield from _split(self.file.lines(text), self.delimiter, strict=True)

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        done = 0
        if self.delimiter != " " and not self.spaced:
            try:
                for chunk in self._regular_chunks(columns, streaming):
                    yield chunk
                    done += len(chunk[0])
                return
            except pa.ArrowInvalid:
                pass  # ragged rows, or bytes that are not UTF-8
        yield from self.chunks_from(done, columns)

    def _regular_chunks(self, columns: Sequence[int], streaming: bool) -> Iterator[list[pa.Array]]:
        names = [str(index) for index in range(len(self.columns))]
        # An unclosed quote swallows the rest of the file into the last column, so that one is always read.
        wanted = list(dict.fromkeys([*(names[column] for column in columns), names[-1]]))
        options = {
            "read_options": pyarrow.csv.ReadOptions(
                column_names=names, skip_rows=self.header_line, encoding=self.file.encoding, block_size=MAX_LINE
            ),
            "parse_options": pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            "convert_options": pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
            ),
        }
        with self.file.binary() as binary:
            if streaming:
                batches = pyarrow.csv.open_csv(binary, **options)
            else:
                batches = pyarrow.csv.read_csv(binary, **options).to_batches(CHUNK_ROWS)
            for batch in batches:
                if len(batch):
                    if {"\n", "\r"} & set(batch[names[-1]][-1].as_py()):
                        raise pa.ArrowInvalid
                    yield [batch[names[column]] for column in columns]
