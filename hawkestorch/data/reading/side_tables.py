"""Small tables that go with the data: a graph, populations, a serial interval and covariates."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ...support.arguments import listed
from ..labels import canonical, checked, in_order
from ..sequences import EventRecord
from .column_names import column_key, is_date_part, is_period, is_time
from .numbers import NumberParser, looks_numeric
from .options import Options
from .read_events import read_rows
from .row_tables import as_text
from .rows import RowReader
from .sources import open_table, reporting_damage
from .table import CellError, is_text, trimmed

Path = str | os.PathLike[str]
_TRUTHS = {"true": "1", "True": "1", "TRUE": "1", "false": "0", "False": "0", "FALSE": "0"}


class _Cells(NamedTuple):
    """A whole table as text. Labels can be numbers, so a header that was not seen as one is still among the rows."""

    name: str
    header: list[str] | None
    rows: np.ndarray
    decimal: str | None

    def with_header(self) -> np.ndarray:
        return self.rows if self.header is None else np.vstack([np.array(self.header, object), self.rows])

    def named(self, *names: str) -> "_Cells | None":
        """Only the columns with these names, in that order, if it has them all."""
        keys = list(map(column_key, self.header or ()))
        if not set(names) <= set(keys):
            return None
        return self._replace(header=list(names), rows=self.rows[:, [keys.index(name) for name in names]])

    def numbers(self, cells: np.ndarray, blank: float | None = None) -> np.ndarray:
        text = pa.array(cells.ravel(), pa.string())
        try:
            values = NumberParser(lambda: iter([text]), None, self.decimal).floats(trimmed(text))
        except CellError as error:
            problem = str(error).partition("; say which")[0]
            raise ValueError(f"{self.name}: {problem}") from None
        if blank is None and np.isnan(values).any():
            raise ValueError(f"{self.name} has a missing value, in row {np.argmax(np.isnan(values)) + 1} of its data")
        return np.nan_to_num(values, nan=blank or 0.0).reshape(cells.shape)


def _cells_of(source: Path | pd.DataFrame) -> _Cells:
    """Without empty rows and columns."""
    table = open_table(source, Options(decimal="."))  # so that 7,8 is two cells; each number shows its own mark
    with reporting_damage(table.name):
        chunks = list(table.chunks(range(len(table.columns)))) or [table.no_rows()]
    columns = [pa.concat_arrays(cells) for cells in zip(*chunks, strict=True)]
    values = [(trimmed(cells) if is_text(cells) else cells).to_pylist() for cells in columns]
    rows = np.array([[canonical(as_text(cell)) for cell in column] for column in values], object).T
    is_filled = rows != ""
    if not is_filled.any():
        raise ValueError(f"{table.name} has no rows")
    is_kept = is_filled.any(0)
    header = list(np.array(table.columns, object)[is_kept]) if table.headed else None
    return _Cells(table.name, header, rows[is_filled.any(1)][:, is_kept], table.decimal)


def _without_row_numbers(cells: _Cells) -> _Cells:
    """pandas and R write them in a first column that has no name."""
    first = cells.rows[:, 0].tolist()
    is_counting = any(first == [str(start + row) for row in range(len(first))] for start in (0, 1))
    if cells.header is None or cells.header[0] or not is_counting or len(cells.header) < 3:
        return cells
    return cells._replace(header=cells.header[1:], rows=cells.rows[:, 1:])


def _are_numbers(cells: np.ndarray) -> bool:
    return bool((looks_numeric(pa.array(cells.ravel(), pa.string())) | (cells.ravel() == "")).all())


def _labels_in(cells: _Cells, labels: Iterable[str]) -> list[str]:
    try:
        return list(map(str, checked(labels)))
    except ValueError as error:
        raise ValueError(f"{cells.name}: {error}") from None


def read_graph(source: Path | pd.DataFrame) -> tuple[np.ndarray, list[str] | None]:
    """`[target, source]` values and their labels, from a square table or a list of edges."""
    if isinstance(source, pd.DataFrame) and list(map(str, source.index)) != list(map(str, range(len(source)))):
        is_square = set(map(str, source.index)) == set(map(str, source.columns))
        is_square |= len(source) == source.shape[1] and (len(source) > 3 or source.index.inferred_type == "string")
        source = source.reset_index(drop=not is_square)
    cells = _cells_of(source)
    for word, number in _TRUTHS.items():
        cells.rows[cells.rows == word] = number
    for ends in ("source", "target"), ("from", "to"):
        if edges := cells.named(*ends):
            return _from_edges(cells.named(*ends, "weight") or _with_weights(cells, edges))
    grid = cells.with_header()
    height, width = grid.shape
    if height == width > 2 and sorted(grid[0, 1:]) == sorted(grid[1:, 0]):
        labels = _labels_in(cells, grid[0, 1:])
        return cells.numbers(grid[1:, 1:], 0)[pd.Index(grid[1:, 0]).get_indexer(labels)], labels
    cells = _without_row_numbers(cells)
    grid = cells.with_header()
    height, width = grid.shape
    for first in 1, 0:  # with a header, and with no labels at all
        body = grid[first:]
        is_table = _are_numbers(body) or (first == 1 and width > 3)  # too wide for edges, so a bad cell gets named
        if len(body) == width and is_table and not (first == 0 and cells.header):
            values = cells.numbers(body, 0)
            if width > 3 or not values.diagonal().any():  # a short list of edges can be square too
                return values, _labels_in(cells, grid[0]) if first else None
    if width in (2, 3):
        return _from_edges(cells)
    if height == width:
        strays = sorted(set(grid[0, 1:]) ^ set(grid[1:, 0]))
        raise ValueError(f"{cells.name} must have the same labels on its rows and columns; see {listed(strays)}")
    raise ValueError(
        f"{cells.name} must be a square table with a column for each node, or a list of edges with two columns of "
        f"labels and perhaps one of weights; it has {height} lines of {width} cells"
    )


def _with_weights(cells: _Cells, edges: _Cells) -> _Cells:
    """The only other column of numbers, if there is one."""
    cells = _without_row_numbers(cells)
    is_other = [column_key(name) not in (edges.header or ()) for name in cells.header or ()]
    others = [column for column in cells.rows.T[is_other] if _are_numbers(column)]
    if len(others) > 1:
        raise ValueError(f"{cells.name} has several columns that could be the edges' weights; call one of them weight")
    return edges._replace(rows=np.column_stack([edges.rows, *others]))


def _from_edges(cells: _Cells) -> tuple[np.ndarray, list[str]]:
    """An edge holds both ways, unless its reverse is listed too. A node with no neighbour stands alone in a row."""
    rows = cells.rows
    if cells.header is not None and set(cells.header[:2]) & set(rows[:, :2].ravel()):  # an edge between two words
        rows = cells.with_header()
    labels = in_order(set(rows[:, :2].ravel()) - {""})
    rows = rows[(rows[:, :2] != "").all(1)]
    sources, targets = (pd.Index(labels).get_indexer(rows[:, side]) for side in (0, 1))
    weights = cells.numbers(rows[:, 2]) if rows.shape[1] == 3 else np.ones(len(rows))
    values = np.zeros((len(labels), len(labels)))
    values[sources, targets] = weights
    values[targets, sources] = weights
    if (is_overwritten := values[targets, sources] != weights).any():
        source, target = rows[np.argmax(is_overwritten), :2]
        raise ValueError(f"{cells.name} gives the edge from {source!r} to {target!r} two different weights")
    return values, labels


def read_populations(source: Path | pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Labels are in the first column. Of several other columns, the one whose name begins with "pop" is taken."""
    cells = _without_row_numbers(_cells_of(source))
    width = cells.rows.shape[1]
    named = [index for index, name in enumerate(cells.header or ()) if column_key(name).startswith("pop")]
    if width < 2 or (width > 2 and len(named) != 1):
        raise ValueError(
            f"{cells.name} must have a column of labels and one of numbers, or else one column called population; "
            f"its columns are {listed(cells.header or range(1, width + 1))}"
        )
    column = named[0] if len(named) == 1 else 1
    return cells.numbers(cells.rows[:, column]), _labels_in(cells, cells.rows[:, int(column == 0)])


def read_interval(source: Path) -> np.ndarray:
    """The shares at lags 1, 2 and so on, from columns of lags and weights, or one of weights that starts at lag 0."""
    cells = _without_row_numbers(_cells_of(source))
    cells = cells.named("lag", "p") or cells.named("lag", "probability") or cells
    width = cells.rows.shape[1]
    weights = cells.numbers(cells.rows[:, -1]) if width <= 2 else np.zeros(0)
    if width != 2 and abs(weights.sum() - 1) > 0.05:
        raise ValueError(f"{cells.name} must have the two columns lag and p, or only probabilities that sum to 1")
    lags = cells.numbers(cells.rows[:, 0]) if width == 2 else np.arange(len(weights))
    if (lags != lags.round()).any() or lags.min() < 0 or lags.max() > 100_000 or len(set(lags)) < len(lags):
        raise ValueError(f"the lags in {cells.name} must be different whole numbers of bins, from 0 to 100,000")
    if weights.min() < 0 or not weights.any():
        raise ValueError(f"the probabilities in {cells.name} must not be negative, nor all 0")
    by_lag = np.bincount(lags.astype(int), weights)
    if by_lag[0]:
        raise ValueError(
            f"{cells.name} gives lag 0 a probability of {by_lag[0]:g}, but a case cannot cause another in its own bin. "
            "Make it 0; a file with no column of lags starts at lag 0"
        )
    return by_lag[1:] / by_lag.sum()


def read_covariates(source: Path, options: Options) -> tuple[EventRecord, list[str]]:
    """A record whose column `numbers` holds the covariates, and their names.

    Times are in the one column that is named like a time, or else in the first. After a first column such as
    `week`, a column `t` is a trend, as in hhh4's formulas.
    """
    table = open_table(source, options)
    columns = [name for name in table.columns if name]
    if len(columns) < 2:
        raise ValueError(f"{table.name} must have a column of times, and then one for each covariate")
    has_calendar = is_period(columns[0]) or is_date_part(columns[0])
    timed = [name for name in columns if is_time(name) and not (has_calendar and column_key(name) == "t")]
    time = timed[0] if len(timed) == 1 else columns[0]
    columns.remove(time)
    record = read_rows(RowReader([table], replace(options, time=time, numbers=columns, takes_blank_numbers=True)))
    is_blank = np.isnan(record.columns["numbers"]).reshape(-1, len(columns)).any(0)
    if is_blank.any():
        raise ValueError(
            f"{table.name} has missing values of {listed(np.array(columns, object)[is_blank])}; fill them in, or "
            "delete their rows so that the row before holds on"
        )
    if record.timeline.ties():
        raise ValueError(f"{table.name} must have one row for each time, since covariates hold for all nodes")
    return record, columns
