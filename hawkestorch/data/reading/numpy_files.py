"""NumPy's files as tables. A spike sorter writes a file for each column, and its sample rate beside them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..clock import Clock
from .options import Options
from .typed_tables import FrameTable

_SAMPLE_RATE = re.compile(r"^sample_rate\s*=\s*(\d+\.?\d*(e\+?\d+)?)\s*(#.*)?$", re.MULTILINE)


def npz_table(path: Path) -> FrameTable:
    """Each array is a column."""
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: _flat(archive[name]) for name in archive.files}
    columns = {name: values for name, values in arrays.items() if values.ndim == 1 and values.size > 1} or arrays
    if len({values.shape for values in columns.values()}) > 1:
        raise ValueError("its arrays differ in length; load it with numpy.load, and pass a list of the arrays of times")
    return FrameTable(pd.DataFrame(columns), str(path))


def npy_table(path: Path, options: Options) -> FrameTable:
    """Options may name other .npy files as columns. The clusters beside a file of spike times are its nodes."""
    values = _load(path)
    if values.dtype.names:
        return FrameTable(pd.DataFrame(values), str(path))
    if values.ndim == 2:
        return FrameTable(pd.DataFrame(values, columns=range(1, values.shape[1] + 1)), str(path))
    if values.ndim != 1:
        raise ValueError(f"its array has shape {list(values.shape)}, and must be a list of times or a table")
    implied = {"time": "time"}
    clusters = path.with_name(path.name.replace("times", "clusters"))
    if clusters != path and clusters.is_file() and not options.node:
        implied["node"] = clusters.name
    columns = {"time": values}
    for name in [*options.columns, *implied.values()]:
        if name.endswith(".npy"):
            columns[name] = _column_beside(path, name, len(values))
    rate = _sample_rate(path) if values.dtype.kind in "iu" and options.input_unit is None else None
    if rate is not None:
        implied["unit"] = "seconds"
        columns["time"] = values / rate * Clock.of(options.unit or "seconds", None).length_of("seconds")
    table = FrameTable(pd.DataFrame(columns), str(path))
    table.implied = implied
    return table


def _load(path: Path) -> np.ndarray:
    return _flat(np.load(path, allow_pickle=False))


def _flat(values: np.ndarray) -> np.ndarray:
    """A matrix of one column or one row is a list."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _column_beside(path: Path, name: str, size: int) -> np.ndarray:
    file = next((each for each in (path.parent / name, Path(name).expanduser()) if each.is_file()), None)
    if file is None:
        raise FileNotFoundError(f"no such file: {name}, neither beside {path} nor in the current folder")
    values = _load(file)
    if values.shape != (size,):
        raise ValueError(f"it has {size:,} times, but {file} has shape {list(values.shape)}")
    return values


def _sample_rate(path: Path) -> float | None:
    """From the params.py of Kilosort and Phy, which is read as text and never run."""
    settings = path.with_name("params.py")
    if not (path.name.startswith("spike_times") and settings.is_file()):
        return None
    found = _SAMPLE_RATE.search(settings.read_text(encoding="utf-8", errors="replace"))
    return (float(found[1]) or None) if found else None
