"""Tables whose columns have types of their own: data frames and Parquet files."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .table import CHUNK_ROWS, SAMPLE_ROWS, Table


class FrameTable(Table):
    def __init__(self, frame: pd.DataFrame) -> None:
        # A named or dated index is a column too.
        if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
            frame = frame if set(frame.index.names) & set(frame.columns) else frame.reset_index()
        self.name = "the data frame"
        self.frame = frame
        self.columns = [str(name) for name in frame.columns]

    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        for low in range(0, len(self.frame), CHUNK_ROWS):
            yield [_cells(self.frame.iloc[low : low + CHUNK_ROWS, column]) for column in columns]

    @cached_property
    def sample(self) -> list[pa.Array]:
        return [_cells(self.frame.iloc[:SAMPLE_ROWS, column]) for column in range(len(self.columns))]


def _cells(column: pd.Series) -> pa.Array:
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
