"""Tables with a column for each date, turned into a row for each date and node."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arguments import listed
from .cells import Kind, first_texts, kind_of
from .table import Table, trimmed


def date_columns(table: Table, time_format: str | None) -> list[int]:
    """The columns that are named by dates, if there are several."""
    dates = [index for index, name in enumerate(table.columns) if kind_of(name, time_format) is Kind.DATE]
    return dates if len(dates) > 1 else []


class MeltedTable(Table):
    """The columns time, node and count. Several label columns are joined with commas, leaving out blank ones."""

    def __init__(self, wide: Table, dates: list[int], node: Sequence[str]) -> None:
        self.wide = wide
        self.dates = dates
        self.name = wide.name
        self.decimal = wide.decimal
        self.columns = ["time", "node", "count"]
        others = [index for index in range(len(wide.columns)) if index not in dates]
        others = [index for index in others if wide.columns[index] or first_texts(wide.sample[index])]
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
        cells = [each.take(self.rows) for each in cells]
        size = len(self.rows)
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
