"""`read_events`."""

import os
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..argument_types import Bound, Length, TableSource
from ..events import Events
from ..hours import TimesOfDay
from ..sequences import EventRecord
from ..store import is_store, open_store
from ..timeline import Timeline
from ..unobserved import Unobserved
from ..views import view_of
from .observation import Observation
from .options import Options
from .rows import Chunk, RowReader
from .time_arrays import is_arrays


def read_events(
    path_or_frame: TableSource,
    *,
    time: str | Sequence[str] | None = None,
    node: str | Sequence[str] | None = None,
    sequence: str | None = None,
    mark: str | Literal[False] | None = None,
    location: Sequence[str] | Literal[False] | None = None,
    jumps: Sequence[str] | None = None,
    unit: str | None = None,
    input_unit: str | None = None,
    start: Bound | None = None,
    end: Bound | None = None,
    drop_incomplete: bool = False,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
    rows: str | None = None,
    seeds: bool = False,
    duration: Length | None = None,
    unobserved: Unobserved | str | os.PathLike[str] | None = None,
    hours: TimesOfDay | None = None,
    align: bool = False,
) -> Events:
    """Read a table with a row for each event.

    It may be delimited text (compressed or not), Parquet, Feather, JSON, JSON Lines, QuakeML, GeoJSON, xlsx, NumPy's
    files, an event store, a data frame, or tick's list with an array of times for each node. What is not given is
    guessed, and where two readings both fit, the error names the option that settles it.

    Args:
        time: the time column; or a date and a time of day; or the year, the month and so on, whose last may be a time
            of day. If left out, the only plausible choice.
        time_format: how the times are written, such as "%y/%m/%d %H:%M". Several columns are joined by one space first.
        node: the column of node labels, or several, which give a node for each combination that occurs. Without it all
            events are on one node.
        sequence: a column that separates independent sequences.
        rows: "sequences" or "nodes", if each line is the list of times of one.
        mark, location: a column with a number for each event, and two with its coordinates. An earthquake catalog
            gives its magnitudes and places unless these are False.
        jumps: for `MarkedHawkes`, a column for each node in the order of the sorted labels.
        unit: dates become this many (days by default) since the window's start. Plain numbers are only labelled.
        input_unit: says that numbers are Unix times, in "s", "ms", "us" or "ns", or the day numbers of a "spreadsheet".
        start, end: the window, as dates or in the column's own numbers. Each may also be a column, a dictionary by
            sequence, or a list in the order of the sorted sequences. By default each sequence runs from its first
            event to its last. Earlier events become history; later ones are an error.
        duration: how long each sequence was watched from its start, but not past `end`: a number in `unit`, a
            `Timedelta` or words such as "1 week".
        seeds: each sequence's first event is given. It excites, but is history and so is not scored.
        unobserved: periods in which nothing was recorded, as for `Events`, or a file with such a table. They are
            written as `start` is, and nodes and sequences go by their labels.
        hours: such as ("10:00", "18:25"), or several such pairs. Events were recorded only then, on the days that have
            any. Rows at other times are left out, with a warning, and forecasts keep to these hours.
        align: each sequence's clock starts at 0, so that a baseline follows its age.
        drop_incomplete: leave out rows that lack a value, with a warning, where they would otherwise be refused.
        day_first, decimal: settle 01/02/2024 and 1,234 when the rest of the column does not.
        timezone: the zone of dates that have no UTC offset, so that clock changes are counted.
        delimiter, encoding, sheet: override what is detected.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path_or_frame"})
    if is_store(path_or_frame):
        return _from_store(path_or_frame, options)
    events = read_rows(RowReader([path_or_frame], options))
    if is_arrays(path_or_frame):  # each sequence is an input of its own, whose rows count from 0
        timeline = events.timeline
        events.columns["rows"] = events.columns["rows"] - timeline.offsets[timeline.sequences()]
    return view_of(events)


def read_rows(reader: RowReader) -> EventRecord:
    chunks = list(reader.chunks(streaming=False))
    nothing = dict.fromkeys(("whole", "nanoseconds", "rows"), np.zeros(0, np.int64))
    observation = Observation(reader)
    rows = in_time_order(observation.kept(joined([reader.finish(chunk) for chunk in chunks or [nothing]])))
    times = rows["times"]
    sequences = rows["sequences"]
    offsets = np.searchsorted(sequences, np.arange(reader.num_sequences + 1, dtype=sequences.dtype))
    has_events = np.diff(offsets) > 0
    firsts = np.full(reader.num_sequences, np.inf)
    lasts = -firsts
    firsts[has_events] = times[offsets[:-1][has_events]]
    lasts[has_events] = times[offsets[1:][has_events] - 1]
    observed = observation.settled(firsts, lasts)
    rows = observed.restated(rows)
    starts, ends = observed.windows.T
    timeline = Timeline(rows["times"], rows["nodes"], offsets, starts, ends, unobserved=observed.unobserved)
    num_nodes = len(reader.node_labels or [0])
    jumps = reader.options.jumps
    if len(jumps) not in (0, num_nodes):
        raise ValueError(f"jumps must name a column for each of the {num_nodes} node(s); got {jumps}")
    tied = np.count_nonzero(times == firsts[sequences]) - has_events.sum() if reader.options.seeds else 0
    if tied:
        warnings.warn(f"{tied:,} event(s) share the time of their sequence's first, and so are seeds too", stacklevel=3)
    labels = None if reader.numbered_nodes else reader.node_labels
    columns = {name: values for name, values in rows.items() if name not in ("times", "nodes", "sequences")}
    return EventRecord(timeline, num_nodes, labels, observed.clock, columns, hours=observed.hours)


def joined(chunks: Sequence[Chunk]) -> Chunk:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def in_time_order(rows: Chunk) -> Chunk:
    """Sorted by sequence and then time. Tied rows keep their order."""
    times = rows["times"]
    sequences = rows["sequences"]
    steps = np.diff(sequences)
    if np.all((steps > 0) | ((steps == 0) & (times[1:] >= times[:-1]))):
        return rows
    order = np.lexsort((times, sequences)) if steps.any() else np.argsort(times, kind="stable")
    return {name: values[order] for name, values in rows.items()}


def _from_store(path: str | os.PathLike[str], options: Options) -> Events:
    if given := options.given():
        raise ValueError(f"{path} is an event store, whose {given[0]} was settled by convert; leave that option out")
    return open_store(path)
