"""Tables with a column for each date, turned into a row for each date and node."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..checks import listed
from .dates import looks_like_date
from .row_tables import HEAD_ROWS, RowTable, filled
from .table import Table, trimmed


def date_columns(table: Table) -> list[int]:
    """The columns that are named by dates. A header of dates looks like data, so it may not have been seen as one."""
    if isinstance(table, RowTable) and not any(map(looks_like_date, table.columns)):
        for line, cells in islice(table.lines(), HEAD_ROWS):
            found = sum(map(looks_like_date, cells))
            if found >= max(3, filled(cells) / 2):
                table.header_line, table.columns = line, [cell.strip() for cell in cells]
            if found or (table.header_line and line >= table.header_line and not table.columns[0].isdigit()):
                break
    dates = [index for index, name in enumerate(table.columns) if looks_like_date(name)]
    return dates if len(dates) > 1 else []


class MeltedTable(Table):
    """The columns time, node and count. Several label columns are joined with commas, leaving out blank ones."""

    def __init__(self, wide: Table, dates: list[int], node: Sequence[str]) -> None:
        self.wide, self.dates, self.name, self.decimal = wide, dates, wide.name, wide.decimal
        self.columns = ["time", "node", "count"]
        others = [index for index in range(len(wide.columns)) if index not in dates]
        if not node and len(others) > 1:
            names = listed(wide.columns[index] for index in others)
            raise ValueError(f"{wide.name} has a column for each date; name its labels with node= (--node): {names}")
        self.keys = [wide.find(name, "node") for name in node] or others
        self.rows = np.zeros(0, np.int64)  # those of the wide table that hold anything

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        parts = list(self.wide.chunks([*self.keys, *self.dates], streaming))
        if not parts:
            return
        cells = [pa.concat_arrays([part.cast(pa.string()) for part in each]) for each in zip(*parts, strict=True)]
        self.rows = np.setdiff1d(np.arange(len(cells[0])), self.wide.blank_rows())
        cells, size = [each.take(self.rows) for each in cells], len(self.rows)
        keys = [trimmed(each).to_pylist() for each in cells[: len(self.keys)]]
        labels = [", ".join(filter(None, words)) for words in zip(*keys, strict=True)] or list(map(str, range(size)))
        melted = [
            pc.take(
                pa.array([self.wide.columns[index] for index in self.dates]), np.arange(len(self.dates)).repeat(size)
            ),
            pc.take(pa.array(labels, pa.string()), np.tile(np.arange(size), len(self.dates))),
            pa.concat_arrays(cells[len(self.keys) :]),
        ]
        yield [melted[column] for column in columns]

    def locate(self, row: int) -> str:
        date, place = divmod(row, len(self.rows))
        return f"{self.wide.locate(int(self.rows[place]))}, under {self.wide.columns[self.dates[date]]!r}"
