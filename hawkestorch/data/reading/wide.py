"""Tables with a column for each date, turned into a row for each date and node."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arguments import listed
from . import column_names
from .cells import Kind, column_kind, first_texts, kind_of
from .periods import is_packed_period, written_period
from .table import Table, trimmed


def date_columns(table: Table, time_format: str | None) -> list[int]:
    """The columns that are named by dates, or else by weeks or months, if there are several."""
    dates = [index for index, name in enumerate(table.columns) if kind_of(name, time_format) is Kind.DATE]
    periods = [index for index, name in enumerate(table.columns) if written_period(name) or is_packed_period(name)]
    if periods and not dates and not _has_a_time_column(table):
        dates = periods
    return dates if len(dates) > 1 else []


def _has_a_time_column(table: Table) -> bool:
    """Then names such as 202001 are those of nodes."""
    checks = column_names.is_time, column_names.may_be_time, column_names.is_period
    is_named = any(check(name) for name in table.columns for check in checks)
    return is_named or any(column_kind(cells) is Kind.DATE for cells in table.sample)


def _as_strings(cells: pa.Array) -> pa.Array:
    return cells if pa.types.is_string(cells.type) else cells.cast(pa.string())


class MeltedTable(Table):
    """The columns time, node and count. Several label columns are joined with commas, leaving out blank ones."""

    def __init__(self, wide: Table, dates: list[int], node: Sequence[str]) -> None:
        self.wide = wide
        self.dates = dates
        self.name = wide.name
        self.decimal = wide.decimal
        self.columns = ["time", "node", "count"]
        others = sorted(set(range(len(wide.columns))) - set(dates))
        others = [index for index in others if wide.columns[index] or first_texts(wide.sample[index])]
        if not node and len(others) > 1:
            names = listed(wide.columns[index] for index in others)
            raise ValueError(f"{wide.name} has a column for each date; name its labels with node= (--node): {names}")
        self.keys = [wide.find(name, "node") for name in node] or others
        self.rows = np.zeros(0, np.int64)  # those of the wide table that hold anything

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        if self._melted:
            yield [self._melted[column] for column in columns]

    @cached_property
    def _melted(self) -> list[pa.Array]:
        parts = list(self.wide.chunks([*self.keys, *self.dates], streaming=False))
        if not parts:
            return []
        cells = [pa.concat_arrays(list(map(_as_strings, each))) for each in zip(*parts, strict=True)]
        self.rows = np.setdiff1d(np.arange(len(cells[0])), self.wide.blank_rows())
        size = len(self.rows)
        cells = cells if size == len(cells[0]) else [each.take(self.rows) for each in cells]
        keys = [trimmed(each).to_pylist() for each in cells[: len(self.keys)]]
        labels = [", ".join(filter(None, words)) for words in zip(*keys, strict=True)] or list(map(str, range(size)))
        return [
            pc.take(
                pa.array([self.wide.columns[index] for index in self.dates]), np.arange(len(self.dates)).repeat(size)
            ),
            pc.take(pa.array(labels, pa.string()), np.tile(np.arange(size), len(self.dates))),
            pa.concat_arrays(cells[len(self.keys) :]),
        ]

    def locate(self, row: int) -> str:
        date, place = divmod(row, len(self.rows))
        return f"{self.wide.locate(int(self.rows[place]))}, under {self.wide.columns[self.dates[date]]!r}"
