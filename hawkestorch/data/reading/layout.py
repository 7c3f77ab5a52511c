"""Telling a table's header, title and comments from its data.

The rows decide. The last rows of the file's head show which columns hold values, and a line that has values of the
same kinds in those columns is data. Such a line is never a header, and is never passed over without a warning.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from . import column_names
from .cells import SPACES, Kind, filled, kind_of
from .column_names import column_key
from .periods import is_packed_period, written_period

Row = tuple[int, list[str]]  # line number and cells
HEAD_ROWS = 200
COMMENT_MARKERS = ("#", "%", "//")
_MARKER = re.compile(r"\s*(#+|%+|//+)\s*")
_MOST_COLUMNS = 64  # that are looked at in each row


@dataclass(frozen=True)
class Hints:
    """What the user's options say about the layout."""

    wanted: Sequence[str] = ()
    time_format: str | None = None
    decimal: str | None = None

    @cached_property
    def keys(self) -> set[str]:
        return set(map(column_key, self.wanted))

    @property
    def by_position(self) -> bool:
        return bool(self.keys) and all(key.isdecimal() and int(key) for key in self.keys)

    def kinds(self, cells: Sequence[str]) -> list[Kind]:
        return [kind_of(cell, self.time_format) for cell in cells[:_MOST_COLUMNS]]

    def has_value(self, cells: Sequence[str]) -> bool:
        return any(kind.is_value for kind in self.kinds(cells))


class TableLayout:
    """Where the data begins and what its columns are called. A table with no header has the columns 1, 2 and so on.

    Attributes:
        header_line: the line that the data starts after.
        width: how many cells a usual row fills.
        values: the kind of each column that holds values.
    """

    def __init__(self, head: Sequence[Row], hints: Hints, by_spaces: bool = False) -> None:
        self.rows = [row for row in head if filled(row[1])]
        if not self.rows:
            raise ValueError("it is empty")
        self.hints = hints
        self.by_spaces = by_spaces
        self.width, self.values = self._signature()
        # Names such as 2024 are too large to be positions.
        self.by_position = hints.by_position and max(map(int, hints.keys)) <= max(len(row[1]) for row in self.rows)
        self.plain = [row for row in self.rows if not _is_marked(row[1]) or self.reads_as_data(row[1])]
        self.first_data = next((line for line, cells in self.plain if self.reads_as_data(cells)), HEAD_ROWS**2)
        header = next(self._headers(), None)
        self.headed = header is not None
        if header is not None:
            self.header_line = header[0]
            self.columns = [cell.strip(SPACES) for cell in header[1]]
        else:
            self.header_line = next((line for line, cells in self.plain if self._could_be_data(cells)), 1) - 1
            widest = max((filled(cells) for line, cells in self.plain if line > self.header_line), default=1)
            self.columns = [str(index + 1) for index in range(widest)]

    @property
    def data(self) -> list[Row]:
        return [row for row in self.rows if row[0] > self.header_line and not self.is_comment(row[1])]

    @property
    def doubtful_lines(self) -> list[int]:
        """The lines that were passed over as a title, although they could be data."""
        above = [row for row in self.plain if row[0] < self.header_line + (not self.headed)]
        return [line for line, cells in above if self.reads_as_data(cells) or self._is_all_figures(cells)]

    def reads_as_data(self, cells: Sequence[str]) -> bool:
        """Whether the columns of values hold at least one value, and nothing of another kind."""
        if _is_marked(cells) and (len(cells) < self.width or (self.by_spaces and _MARKER.fullmatch(cells[0]))):
            return False
        found = self._in_value_columns(cells)
        agrees = [kind is usual for kind, usual in found if kind not in (Kind.BLANK, Kind.MISSING)]
        return bool(agrees) and all(agrees)

    def is_comment(self, cells: Sequence[str]) -> bool:
        """A marked line, unless it reads as a row. So `#tag,1` is data, and so is `#tag,` with its time missing."""
        if not _is_marked(cells) or any("\n" in cell or "\r" in cell for cell in cells):
            return False
        if filled(cells) > len(self.columns):
            return True
        is_tagged = re.fullmatch(r"\s*\W+\w\S*\s*", cells[0]) and 0 not in self.values
        is_prose = any(" " in cells[index].strip() for index in self.values if index < len(cells))
        is_faulty_row = is_tagged and len(cells) == len(self.columns) > 1 and not is_prose
        return not (self.reads_as_data(cells) or is_faulty_row)

    def _signature(self) -> tuple[int, dict[int, Kind]]:
        valued = [cells for _, cells in self.rows if self.hints.has_value(cells)]
        unmarked = [cells for _, cells in self.rows if not _is_marked(cells)]
        body = [cells for cells in valued if not _is_marked(cells)] or valued or unmarked or [self.rows[-1][1]]
        body = body[len(body) // 2 :][::-1]
        width = Counter(map(filled, body)).most_common(1)[0][0]
        votes: dict[int, Counter[Kind]] = {}
        for cells in body:
            for index, kind in enumerate(self.hints.kinds(cells)):
                if kind not in (Kind.BLANK, Kind.MISSING):
                    votes.setdefault(index, Counter())[kind] += 1
        usual = {index: each.most_common(1)[0][0] for index, each in votes.items()}
        return width, {index: kind for index, kind in usual.items() if kind.is_value}

    def _in_value_columns(self, cells: Sequence[str]) -> list[tuple[Kind, Kind]]:
        """What the line holds in each column of values, and what that column usually holds."""
        kinds = self.hints.kinds(cells)
        return [(kinds[index], usual) for index, usual in self.values.items() if index < len(kinds)]

    def _is_all_figures(self, cells: Sequence[str]) -> bool:
        return all(kind.is_value or kind is Kind.BLANK for kind in self.hints.kinds(cells))

    def _could_be_data(self, cells: Sequence[str]) -> bool:
        is_title = self.by_position and self._is_words(cells) and filled(cells) != self.width
        return not is_title and (
            filled(cells) >= self.width or self.reads_as_data(cells) or self._is_all_figures(cells)
        )

    def _is_words(self, cells: Sequence[str]) -> bool:
        lacks_a_value = any(kind is Kind.MISSING for kind, _ in self._in_value_columns(cells))
        names_a_column = any(kind is Kind.TEXT for kind, _ in self._in_value_columns(cells))
        has_text = Kind.TEXT in self.hints.kinds(cells)
        return has_text and not self.hints.has_value(cells) and (names_a_column or not lacks_a_value)

    def _headers(self) -> Iterator[Row]:
        """The lines that could be the header, the likeliest first."""
        comments = [self._uncommented(row) for row in self.rows if row not in self.plain and row[0] < self.first_data]
        comments = [row for row in reversed(comments) if len(row[1]) >= self.width]
        full = [row for row in self.plain if filled(row[1]) >= self.width]
        above = [row for row in self.plain if row[0] < self.first_data]
        if not self.by_position:
            yield from filter(self._holds_the_wanted_names, [*full, *comments, *self.plain])
        timed = [row for row in full if self._names_a_time(row[1])]
        yield from sorted(timed, key=lambda row: self.hints.has_value(row[1]))
        yield from filter(
            self._has_values_as_names, [*above, *filter(lambda row: self._are_weeks(row[1]), self.plain[:1])]
        )
        worded = [row for row in above if self._is_words(row[1])]
        if self.values or not self.by_position:
            yield from self._nearest([row for row in worded if filled(row[1]) == self.width])
        if not self.by_position:
            yield from self._nearest([row for row in worded if filled(row[1]) > self.width])
            yield from (row for row in comments if filled(row[1]) == self.width and self._names_a_time(row[1]))
            yield from (row for row in reversed(worded) if filled(row[1]) > 1)  # too short, so its rows are refused
        yield from (row for row in self.plain[:1] if self._is_numbered_by_pandas(row[1]))

    def _uncommented(self, row: Row) -> Row:
        line, (first, *rest) = row
        bare = first if column_key(first) in self.hints.keys else _MARKER.sub("", first, count=1)
        return line, rest if self.by_spaces and not bare else [bare or first, *rest]

    def _nearest(self, rows: list[Row]) -> list[Row]:
        """Of lines of words that follow each other, the first: the rest are then refused as data, and not lost.

        With one column every title has the table's width, so there it is the last.
        """
        place = len(rows) - 1
        while self.width > 1 and place > 0 and rows[place - 1][0] == rows[place][0] - 1:
            place -= 1
        return rows[place : place + 1]

    def _holds_the_wanted_names(self, row: Row) -> bool:
        line, cells = row
        keys = list(map(column_key, cells)) if self.hints.keys else []
        if not self.hints.keys or not self.hints.keys <= set(keys):
            return False
        if any(kind is Kind.TEXT for kind, _ in self._in_value_columns(cells)):
            return True
        names_values = any(keys[index] in self.hints.keys for index in self.values if index < len(keys))
        return line <= self.first_data and (names_values or self._is_words(cells) or self._has_values_as_names(row))

    def _names_a_time(self, cells: Sequence[str]) -> bool:
        names = [cells[index] for index in [*self.values, *self._period_columns] if index < len(cells)]
        checks = column_names.is_time, column_names.is_date_part, column_names.is_period
        return any(column_key(name) in ("bin", "period") or any(check(name) for check in checks) for name in names)

    @cached_property
    def _period_columns(self) -> list[int]:
        return [index for index, cell in enumerate(self.rows[-1][1][:_MOST_COLUMNS]) if written_period(cell)]

    def _has_values_as_names(self, row: Row) -> bool:
        """A column for each date, or a word above the dates and a number for each node."""
        cells = row[1]
        found = self._in_value_columns(cells)
        worded = [cells[i].strip() for i, usual in self.values.items() if usual is Kind.DATE and i < len(cells)]
        has_word = any(name.isalpha() and kind_of(name) is Kind.TEXT for name in worded)
        is_full = filled(cells) >= self.width and self.hints.has_value(cells)
        if is_full and len(self.values) > 1 and self._are_weeks(cells) and not self._are_weeks(self.rows[-1][1]):
            return True
        return is_full and (found.count((Kind.DATE, Kind.NUMBER)) > 1 or (has_word and not self.by_position))

    def _are_weeks(self, cells: Sequence[str]) -> bool:
        return all(is_packed_period(cells[index].strip()) for index in self.values if index < len(cells))

    def _is_numbered_by_pandas(self, cells: Sequence[str]) -> bool:
        """pandas writes 0, 1 and so on above columns that have no names, and nothing above an index."""
        numbers = [cell.strip() for cell in cells]
        has_index = not numbers[0]
        is_numbering = numbers[has_index:] == list(map(str, range(len(numbers) - has_index)))
        return is_numbering and (has_index or not self.reads_as_data(cells) or len(self.values) < self.width)


def _is_marked(cells: Sequence[str]) -> bool:
    first = cells[0].lstrip(SPACES) if cells else ""
    return first.startswith(COMMENT_MARKERS) and kind_of(first) is not Kind.MISSING
