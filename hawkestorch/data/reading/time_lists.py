"""A list of times for each sequence or each node: the lines of a file, or the rows of a sheet."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator

from ...support.arguments import listed
from .cells import SPACES, Kind, kind_of
from .delimiters import checked_delimiter, split
from .layout import COMMENT_MARKERS, Row
from .options import Options
from .row_tables import RowTable
from .text_files import TextFile


def require_no_columns(options: Options, source: str) -> None:
    if options.columns:
        raise ValueError(f"{source} has no columns, so none can be named; got {listed(options.columns)}")


class ListsTable(RowTable):
    """The columns time and either sequence or node. A line may begin with its label, if every line does."""

    def __init__(
        self, name: str, lines: Callable[[], Iterable[Row]], options: Options, keep_empty: bool = False
    ) -> None:
        """With `keep_empty`, the source writes an empty list on purpose, so each one counts, wherever it stands."""
        require_no_columns(options, f"with rows={options.rows!r}, a file")
        role = "node" if options.rows == "nodes" else "sequence"
        self.name = name
        self.lines = lines
        self.time_format = options.time_format
        self.columns = ["time", role]
        self.implied = {"time": "time", role: role}
        self.headed = False
        self.labels = self._labels(role, keep_empty)
        self.declared = {role: list(self.labels.values())}

    def _lists(self) -> Iterator[Row]:
        for line, cells in self.lines():
            cells = [cell for cell in (cell.strip(SPACES + "[]") for cell in cells) if cell]
            while cells and kind_of(cells[-1]) is Kind.MISSING:  # what pads a short row
                cells.pop()
            yield line, cells

    def _labels(self, role: str, keep_empty: bool) -> dict[int, str]:
        """By line. Lines of words above the first list are a title, and empty lines between lists are empty lists."""
        openings = {line: cells[:2] for line, cells in self._lists()}
        comments = {line for line, cells in openings.items() if cells and cells[0].startswith(COMMENT_MARKERS)}
        kinds = {line: [kind_of(cell, self.time_format) for cell in cells] for line, cells in openings.items()}
        timed = [line for line in openings if line not in comments and any(kind.is_value for kind in kinds[line])]
        if not timed:
            raise ValueError("it holds no lists of times")
        used = [line for line, cells in openings.items() if line >= timed[0] and cells and line not in comments]
        self.labelled = all(kinds[line][0] is Kind.TEXT for line in used)
        self.numbered_nodes = not self.labelled
        if self.labelled:
            return {line: openings[line][0].removesuffix(":") for line in used}
        lines = (
            list(openings) if keep_empty else [line for line in range(used[0], used[-1] + 1) if line not in comments]
        )
        if not keep_empty and (empty := sorted(set(lines) - set(used))):
            warnings.warn(
                f"{self.name}: each empty line ({listed(empty)}) was read as a {role} with no events; "
                "remove any that is only spacing",
                stacklevel=2,
            )
        return {line: str(number) for number, line in enumerate(lines)}

    def rows(self) -> Iterator[Row]:
        for line, cells in self._lists():
            if line in self.labels:
                yield from ((line, [time, self.labels[line]]) for time in cells[self.labelled :])


def lists_in_text(file: TextFile, options: Options) -> ListsTable:
    delimiter = checked_delimiter(options.delimiter) or _delimiter_of_lists(file, options)

    def lines() -> Iterator[Row]:
        with file.text() as text:
            yield from split(file.lines(text), delimiter, strict=True)

    table = ListsTable(str(file.path), lines, options)
    table.decimal = "," if delimiter == ";" else None
    return table


def _delimiter_of_lists(file: TextFile, options: Options) -> str:
    seen: set[str] = set()
    with file.text() as text:
        for line in file.lines(text):
            line = line.strip(SPACES)
            if re.search(r"\d[\W]*$", line) and not line.startswith(COMMENT_MARKERS):
                seen.update(character for character in "\t;|," if character in line)
                seen.update(" " if re.search(r"\d +[+-]?\d+(?![\d:])", line) else "")
                seen.update(":" if re.search(r"\d[ T]\d\d?:", line) else "")
    if options.decimal == ",":
        seen.discard(",")
    if firm := [character for character in "\t;|" if character in seen]:
        return firm[0]
    if " " in seen and ":" not in seen:
        return " "
    return "," if seen & {",", ":"} else " "
