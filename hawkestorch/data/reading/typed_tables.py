"""Tables whose columns have types of their own: data frames and Parquet files."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .table import CHUNK_ROWS, SAMPLE_ROWS, Table


class FrameTable(Table):
    def __init__(self, frame: pd.DataFrame, name: str) -> None:
        # A named or dated index is a column too.
        if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
            frame = frame if set(frame.index.names) & set(frame.columns) else frame.reset_index()
        self.name = name
        self.frame = frame
        self.columns = [str(column) for column in frame.columns]

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        if 0 < len(self.frame) <= SAMPLE_ROWS:
            yield [self.sample[column] for column in columns]
            return
        for low in range(0, len(self.frame), CHUNK_ROWS):
            yield _columns(self.frame.iloc[low : low + CHUNK_ROWS, list(columns)])

    @cached_property
    def sample(self) -> list[pa.Array]:
        return _columns(self.frame.iloc[:SAMPLE_ROWS])


def _columns(frame: pd.DataFrame) -> list[pa.Array]:
    return [_cells(column) for _, column in frame.items()]


def _cells(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":  # far quicker, in a frame of many columns
        return pa.array(column.to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    try:
        cells = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types
        cells = pa.array(column.astype(str).where(column.notna(), None), pa.string(), from_pandas=True)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


class ParquetTable(Table):
    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.path = path
        self.columns = pq.read_schema(path).names

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        names = [self.columns[column] for column in columns]
        with pq.ParquetFile(self.path, pre_buffer=False) as file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(dict.fromkeys(names))):
                yield [batch[name] for name in names]

    @cached_property
    def sample(self) -> list[pa.Array]:
        with pq.ParquetFile(self.path, pre_buffer=False) as file:
            return next((batch.columns for batch in file.iter_batches(SAMPLE_ROWS)), self.no_rows())
