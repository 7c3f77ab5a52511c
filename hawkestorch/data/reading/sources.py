"""Telling what kind of table a source is. Files are known by their content, not their names."""

import contextlib
import csv
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .delimited import DelimitedTable
from .row_tables import JsonLinesTable, SheetTable
from .table import Table
from .text_files import TextFile
from .typed_tables import FrameTable, ParquetTable

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, pa.ArrowException, UnicodeError)


@contextlib.contextmanager
def reporting_damage(name: object) -> Iterator[None]:
    """Turn whatever a decoder raises into one kind of error, which names the file."""
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        raise ValueError(f"cannot read {name}: {error}") from None


def open_table(
    source: Any, wanted: Sequence[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"no such file: {path}")
        if not path.is_file():
            raise ValueError(f"{path} is not a regular file or an event store")
        try:
            return _open_file(path, wanted, encoding, delimiter, sheet)
        except ValueError as error:
            raise ValueError(str(error) if str(path) in str(error) else f"cannot read {path}: {error}") from None
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.Series | pd.Index | np.ndarray | list | tuple) and np.ndim(source) == 1:
        source = pd.DataFrame({getattr(source, "name", None) or "time": pd.Series(source).reset_index(drop=True)})
    if isinstance(source, pd.DataFrame | dict):
        return FrameTable(pd.DataFrame(source))
    raise TypeError(f"cannot read events from a {type(source).__name__}; give a path or a data frame")


def _open_file(
    path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> Table:
    with reporting_damage(path):
        with path.open("rb") as binary:
            magic = binary.read(4)
        if magic == b"PAR1":
            return ParquetTable(path)
        if magic == b"\xd0\xcf\x11\xe0":
            raise ValueError("it is an old or encrypted workbook; save it as xlsx or CSV")
        if magic == b"PK\x03\x04":
            with zipfile.ZipFile(path) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return SheetTable(path, wanted, sheet)
        file = TextFile(path, encoding)
        with file.text() as text:
            opening = text.read(4096).lstrip()
        if opening.startswith("{"):
            return JsonLinesTable(file)
        if opening.startswith("[") and opening[1:].lstrip().startswith(("{", "[")):
            raise ValueError("it is one JSON array; write an object on each line, or pass pandas.read_json's frame")
        return DelimitedTable(file, wanted, delimiter)
