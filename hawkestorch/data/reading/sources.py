"""Telling what kind of table a source is. Files are known by their content, not their names."""

import contextlib
import csv
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..argument_types import TableSource
from .catalogs import quakeml_table
from .delimited import DelimitedTable
from .json_files import json_table, looks_like_json
from .layout import Hints
from .numpy_files import npy_table, npz_table
from .options import Options
from .records import RecordsTable, is_list, listed_times
from .row_tables import SheetTable, as_text, read_sheet
from .table import Table
from .text_files import TextFile
from .time_arrays import ArraysTable, is_arrays
from .time_lists import ListsTable, lists_in_text
from .typed_tables import FrameTable, ParquetTable

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, pa.ArrowException, UnicodeError)
_XML = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|([\w.-]+:)?quakeml|html)", re.IGNORECASE)
_BEFORE_JSON = re.compile(r'\s*((?:#|//|/\*|```)[^\r\n]*)\s+\[?\s*\{\s*"')


@contextlib.contextmanager
def reporting_damage(name: object) -> Iterator[None]:
    """Turn whatever a decoder raises into one kind of error, which names the file."""
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        raise ValueError(f"cannot read {name}: {error}") from None


def open_table(source: TableSource | Table, options: Options, more_columns: Sequence[str] = ()) -> Table:
    """`more_columns` are names that the header should hold, besides those in `options`."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"no such file: {path}")
        if not path.is_file():
            raise ValueError(f"{path} is not a regular file or an event store")
        hints = Hints([*options.columns, *map(str, more_columns)], options.time_format, options.decimal)
        try:
            with reporting_damage(path):
                return _open_file(path, options, hints)
        except ValueError as error:
            raise ValueError(str(error) if str(path) in str(error) else f"cannot read {path}: {error}") from None
    if is_arrays(source):
        return ArraysTable(source, options)
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, np.ndarray) and source.ndim == 2 and 1 in source.shape:  # as MATLAB holds a list
        source = source.ravel()
    if isinstance(source, pd.Series | pd.Index | np.ndarray | list | tuple) and np.ndim(source) == 1:
        source = pd.DataFrame({getattr(source, "name", None) or "time": pd.Series(source).reset_index(drop=True)})
    if isinstance(source, pd.DataFrame | dict):
        return _open_frame(pd.DataFrame(source), options, "the data frame")
    raise TypeError(f"cannot read events from a {type(source).__name__}; give a path or a data frame")


def _open_frame(frame: pd.DataFrame, options: Options, name: str) -> Table:
    table = FrameTable(frame, name)
    first_row = table.frame.iloc[0] if len(frame) else []
    lists = [column for column, value in zip(table.columns, first_row, strict=False) if is_list(value)]
    if listed_times(table.columns, lists, options) is not None:
        records = table.frame.set_axis(table.columns, axis=1).to_dict("records")
        return RecordsTable(name, lambda: enumerate(records), options, "row")
    if options.rows is not None:
        rows = [(number, list(map(as_text, row))) for number, row in enumerate(frame.itertuples(index=False))]
        return ListsTable(name, lambda: rows, options, keep_empty=True)
    table.has_lists = bool(lists)
    return table


def _open_parquet(path: Path, options: Options) -> Table:
    table = ParquetTable(path)
    schema = pq.read_schema(path)
    lists = [field.name for field in schema if pa.types.is_nested(field.type)]
    has_periods = b'"period[' in (schema.metadata or {}).get(b"pandas", b"")  # which only pandas turns into dates
    if options.rows is not None or has_periods or listed_times(table.columns, lists, options) is not None:
        return _open_frame(pd.read_parquet(path), options, str(path))
    table.has_lists = bool(lists)
    return table


def _open_workbook(path: Path, options: Options, hints: Hints) -> Table:
    if options.rows is None:
        return SheetTable(path, hints, options.sheet)
    rows = read_sheet(path, hints, options.sheet)
    return ListsTable(str(path), lambda: rows, options)


def _open_file(path: Path, options: Options, hints: Hints) -> Table:
    with path.open("rb") as binary:
        magic = binary.read(6)
    if magic.startswith(b"PAR1"):
        return _open_parquet(path, options)
    if magic.startswith((b"ARROW1", b"FEA1")):
        return _open_frame(pd.read_feather(path), options, str(path))
    if magic == b"\x93NUMPY":
        return npy_table(path, options)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted workbook; save it as xlsx or CSV")
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return _open_workbook(path, options, hints)
        if members and all(member.endswith(".npy") for member in members):
            return npz_table(path)
    file = TextFile(path, options.encoding)
    with file.text() as text:
        opening = text.read(4096)
    if _XML.match(opening):
        return quakeml_table(file, options)
    if looks_like_json(opening):
        return json_table(file, options)
    if preamble := _BEFORE_JSON.match(opening):
        raise ValueError(f"it is JSON below the line {preamble[1]!r}, which JSON does not allow; remove that line")
    if options.rows is not None:
        return lists_in_text(file, options)
    return DelimitedTable(file, hints, options.delimiter)
