"""tick's layout: an array of times for each node, or a list of such lists for several sequences."""

import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...support.arguments import as_array, listed
from ..clock import Clock, unit_name
from .cells import Kind, kind_of
from .options import Options
from .row_tables import as_text
from .table import SAMPLE_ROWS
from .time_lists import require_no_columns
from .typed_tables import FrameTable

_Array: TypeAlias = "np.ndarray | pd.Series | pd.DataFrame | Sequence[_Array]"
_MOST_FIELDS = 4  # of an event that is written as a tuple
_MANY_ROWS = 8  # among which whole numbers that repeat are labels, and no chance


def is_arrays(source: object) -> bool:
    """Whether it is a list of arrays, or one array that has a mask or a unit, and not a plain list of times."""
    if isinstance(source, np.ndarray):
        has_arrays = source.dtype == object and source.size > 0 and _is_array(source.flat[0])
        return has_arrays or np.ma.isMaskedArray(source) or unit_of(source) is not None
    return isinstance(source, list | tuple) and bool(source) and _is_array(source[0])


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


class ArraysTable(FrameTable):
    def __init__(self, source: _Array, options: Options) -> None:
        require_no_columns(options, "a list of arrays")
        source = _as_vector(source)
        is_one = isinstance(source, np.ndarray) and source.ndim == 1 and source.dtype != object
        arrays = [source] if is_one else list(map(_as_vector, source))
        is_nested = any(_is_array(next(iter(each), None)) for each in arrays)
        sequences = arrays if is_nested else [[each] for each in arrays] if options.rows == "sequences" else [arrays]
        places = [(sequence, node) for sequence, nodes in enumerate(sequences) for node in range(len(nodes))]
        trains = [_as_vector(sequences[sequence][node]) for sequence, node in places]
        if options.rows is None:
            _doubt_rows_of_events(trains)
        unit = _common_unit(trains, options)
        times = [_series(train, node, unit) for train, (_, node) in zip(trains, places, strict=True)]
        owners = np.repeat(np.reshape(places, (-1, 2)), list(map(len, times)), axis=0)
        joined = pd.concat([each for each in times if len(each)] or [pd.Series(dtype=float)], ignore_index=True)
        frame = pd.DataFrame({"time": joined, "sequence": owners[:, 0], "node": owners[:, 1]})
        super().__init__(frame, "the list of arrays")
        self.implied = {name: name for name in self.columns} | ({"unit": unit} if unit else {})
        self.headed = False
        self.numbered_nodes = True
        sizes = {"sequence": len(sequences), "node": max(map(len, sequences))}
        self.declared = {name: list(map(str, range(size))) for name, size in sizes.items()}

    def locate(self, row: int) -> str:
        sequences = self.frame["sequence"]
        nodes = self.frame["node"]
        first = int(np.argmax((sequences == sequences[row]) & (nodes == nodes[row])))
        return f"entry {row - first} of node {nodes[row]} in sequence {sequences[row]}"


def _as_vector(array: _Array) -> _Array:
    """MATLAB has no vectors, so a list of times or of cells comes as a matrix of one column or one row."""
    if hasattr(array, "detach") or (isinstance(array, pd.DataFrame) and array.shape[1] == 1):
        array = as_array("the times", array)
    if isinstance(array, np.ndarray) and array.ndim == 2 and min(array.shape) <= 1:
        return array.reshape(-1)
    return array


def _doubt_rows_of_events(arrays: Sequence[_Array]) -> None:
    """Tuples such as (time, node) have one length, and do not look like lists of times."""
    lengths = {len(each) if _is_array(each) else 0 for each in arrays}
    if len(arrays) < 2 or len(lengths) > 1 or not 2 <= min(lengths) <= _MOST_FIELDS or any(map(unit_of, arrays)):
        return
    firsts = [each.tolist() if hasattr(each, "tolist") else each for each in arrays[:SAMPLE_ROWS]]
    rows = [list(map(as_text, each)) for each in firsts]
    kinds = [set(map(kind_of, row)) - {Kind.BLANK, Kind.MISSING} for row in rows]
    numbers = pd.DataFrame(rows).apply(pd.to_numeric, errors="coerce").to_numpy()
    whole = [column for column in numbers.T if (column % 1 == 0).all()]
    integers = [column for column in zip(*firsts, strict=True) if all(isinstance(value, Integral) for value in column)]
    is_mixed = 0 < len(integers) < len(rows[0])  # fractional times beside the numbers of nodes
    is_tall = len(rows) > len(rows[0])
    falls = (np.diff(numbers) < 0).any()
    has_repeats = any(len(set(column)) < len(column) for column in whole)
    has_labels = has_repeats and (isinstance(arrays[0], tuple) or len(rows) >= _MANY_ROWS)
    start_together = len(rows[0]) > 2 and np.ptp(numbers[:, 0]) == 0 and not falls  # as cascades do
    may_be_rows = is_tall and not start_together
    advice = (
        "pass them as a table, such as pd.DataFrame(entries, columns=['time', 'node']) with node='node'; or if each "
        "is the list of a node's times, set rows='nodes'"
    )
    entry = f"each entry of the list, such as ({', '.join(rows[0])}),"
    if max(map(len, kinds)) > 1 or (falls and is_mixed) or (may_be_rows and (falls or has_labels)):
        raise ValueError(f"{entry} seems to be one event, so {advice}")
    if may_be_rows and (is_mixed or has_repeats):
        warnings.warn(f"Read {entry} as a node's times. If each is one event, {advice}", stacklevel=2)


def unit_of(array: object) -> str | None:
    """As neo, quantities, pint and astropy attach it."""
    if isinstance(array, pd.Series | pd.Index | pd.DataFrame | pd.Timestamp | pd.Timedelta):
        return None
    unit = getattr(array, "units", getattr(array, "unit", None))
    return None if unit is None else str(unit).removeprefix("1.0 ").split(" (")[0]


def _common_unit(trains: Iterable[_Array], options: Options) -> str | None:
    """The unit that arrays with units of their own are converted to."""
    units = list(
        dict.fromkeys(unit_of(train) for train in trains if unit_of(train) or not _is_array(train) or len(train))
    )
    if not any(units):
        return None
    if None in units or options.input_unit is not None:
        raise ValueError(
            f"the arrays have their own units ({listed(filter(None, units))}), so each must have one, and input_unit "
            "must be left out; or pass plain numbers in one unit"
        )
    return unit_name(options.unit or units[0], "the unit of the arrays")


def _series(train: object, node: int, unit: str | None) -> pd.Series:
    if isinstance(train, pd.Series | pd.Index):
        return pd.Series(train)
    if isinstance(train, np.ma.MaskedArray) and train.ndim == 1:
        train = train.compressed()
    times = as_array(f"the times of node {node}", train)
    if times.ndim != 1:
        raise ValueError(f"the times of node {node} must be one list; got shape {list(times.shape)}")
    if (own := unit_of(train)) is not None:
        times = times.astype(float) * Clock(unit).length_of(unit_name(own, f"the unit of node {node}"))
    return pd.Series(times)
