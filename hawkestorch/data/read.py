"""`read_events`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import as_floats
from .events import Events
from .reading.options import Options
from .reading.rows import Chunk, RowReader
from .store import is_store, open_store
from .timeline import Timeline


def read_events(
    path_or_frame: Any,
    *,
    time: str | Sequence[str] | None = None,
    node: str | None = None,
    sequence: str | None = None,
    mark: str | None = None,
    location: Sequence[str] | None = None,
    jumps: Sequence[str] | None = None,
    unit: str | None = None,
    input_unit: str | None = None,
    start: Any = None,
    end: Any = None,
    drop_incomplete: bool = False,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Events:
    """Read a table with a row for each event.

    It may be delimited text (compressed or not), Parquet, JSON Lines, xlsx, an event store, a data frame, or tick's
    list with an array of times for each node.

    Args:
        time: the time column, or a date column and a time column. If left out, the only plausible one.
        node: the column of node labels. Without it all events are on one node.
        sequence: a column that separates independent sequences.
        mark, location: a column with a number for each event, and two with its coordinates.
        jumps: for `MarkedHawkes`, a column for each node in the order of the sorted labels.
        unit: dates become this many (days by default) since the window's start. Plain numbers are only labelled.
        input_unit: says that numbers are Unix times, in "s", "ms", "us" or "ns".
        start, end: the window, as dates or in the column's own numbers. By default each sequence runs from its first
            event to its last. Earlier events become history; later ones are an error.
        drop_incomplete: leave out rows that lack a value, with a warning, where they would otherwise be refused.
        day_first, decimal: settle 01/02/2024 and 1,234 when the rest of the column does not.
        timezone: the zone of dates that have no UTC offset, so that clock changes are counted.
        delimiter, encoding, sheet: override what is detected.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path_or_frame"})
    if is_store(path_or_frame):
        return _from_store(path_or_frame, options)
    if isinstance(path_or_frame, list | tuple) and path_or_frame and isinstance(path_or_frame[0], list | np.ndarray):
        return _from_arrays(path_or_frame, options)
    return read_rows(RowReader([path_or_frame], options))


def read_rows(reader: RowReader) -> Events:
    options = reader.options
    chunks = list(reader.chunks(streaming=False))
    nothing = dict.fromkeys(("whole", "nanoseconds", "rows"), np.zeros(0))
    rows = in_time_order(joined([reader.finish(chunk) for chunk in chunks or [nothing]]))
    times, nodes, sequences = rows.pop("times"), rows.pop("nodes"), rows.pop("sequences")
    offsets = np.searchsorted(sequences, np.arange(reader.num_sequences + 1, dtype=sequences.dtype))
    edges = (times[offsets[:-1]], times[offsets[1:] - 1]) if len(times) else np.full((2, 1), -np.inf)
    timeline = Timeline(times, nodes, offsets, *reader.windows(*edges))
    labels = reader.node_labels
    if len(options.jumps) not in (0, num_nodes := len(labels or [0])):
        raise ValueError(f"jumps must name a column for each of the {num_nodes} node(s); got {options.jumps}")
    return Events._of(timeline, num_nodes, labels, reader.clock, rows)


def joined(chunks: Sequence[Chunk]) -> Chunk:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def in_time_order(rows: Chunk) -> Chunk:
    """Sorted by sequence and then time. Tied rows keep their order."""
    times, sequences = rows["times"], rows["sequences"]
    steps = np.diff(sequences)
    if np.all((steps > 0) | ((steps == 0) & (times[1:] >= times[:-1]))):
        return rows
    order = np.lexsort((times, sequences)) if steps.any() else np.argsort(times, kind="stable")
    return {name: values[order] for name, values in rows.items()}


def _from_store(path: Any, options: Options) -> Events:
    if given := [name for name, value in vars(options).items() if value != getattr(Options(), name)]:
        raise ValueError(f"{path} is an event store, whose {given[0]} was settled by convert; leave that option out")
    return open_store(path)


def _from_arrays(arrays: Sequence[Any], options: Options) -> Events:
    """An array of times for each node, or a list of such lists for several sequences."""
    if len(arrays[0]) and np.ndim(arrays[0][0]) > 0:
        return Events.stack(_from_arrays(each, options) for each in arrays)
    if options.columns or options.input_unit:
        raise ValueError("a list of arrays has no columns; only unit, start and end apply to it")
    times = np.concatenate([as_floats(f"the times of node {node}", each) for node, each in enumerate(arrays)])
    if not len(times) and (options.start is None or options.end is None):
        raise ValueError("the arrays hold no events, so give start and end")
    return Events(
        times,
        np.repeat(np.arange(len(arrays)), [len(each) for each in arrays]),
        start=times.min() if options.start is None else options.start,
        end=times.max() if options.end is None else options.end,
        num_nodes=len(arrays),
        unit=options.unit,
    )
