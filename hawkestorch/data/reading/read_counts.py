"""`read_counts` and `read_coarse`. Both find the table's layout, then read its rows as `read_events` does."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...support.arguments import as_floats, listed
from ...support.display import plural
from ..argument_types import Moment, TableSource
from ..coarse import CoarseEvents
from ..count_record import CountRecord, cells_of
from ..counts import Counts
from ..grid import places
from ..labels import Label, positions
from ..sequences import EventRecord
from ..views import view_of
from .binning import bins_for
from .calendar_doubts import node_columns, require_the_year, warn_of_calendars
from .column_names import column_key
from .options import Options, names
from .read_events import read_rows
from .rows import RowReader
from .sources import open_table, reporting_damage
from .table import Table
from .time_column import TimeColumn
from .unreported import MISSING, require_whole_rows, unreported_in
from .wide import MeltedTable, date_columns

_COUNT_NAMES = {"count", "counts", "n", "events", "cases", "deaths", "value"}
_TOTAL = re.compile(r"\b(totals?|sum|summe|gesamt|all|overall)\b", re.IGNORECASE)
_OF_EVENTS = "unobserved", "hours", "align", "takes_blank_numbers"
_REMEDIES = (None, "zero", "earlier")


class _Entries(NamedTuple):
    """A table's numbers, one by one."""

    table: Table
    time: TimeColumn
    events: EventRecord  # a row for each of the table's
    rows: np.ndarray  # positions in its timeline
    nodes: np.ndarray
    values: np.ndarray
    labels: list[Label] | None


def read_counts(
    path_or_frame: TableSource | pd.Series,
    *,
    time: str | Sequence[str] | None = None,
    node: str | Sequence[str] | None = None,
    count: str | None = None,
    mark: str | None = None,
    labels: Sequence[str] | None = None,
    bin_width: float | str | None = None,
    cumulative: bool = False,
    negative: str | None = None,
    unit: str | None = None,
    input_unit: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    drop_incomplete: bool = False,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
    weeks: str | None = None,
    missing: str | None = None,
) -> Counts:
    """Read a table of counts in any of three layouts. Entries for the same bin and node are added.

    - Long: columns `time`, `count` and, for several nodes, one or more in `node`. A bin with no row had no events.
    - A column for each node, beside `time`: leave out `node` and `count`.
    - A column for each date: `node` names the column of labels, or several, which are joined with commas.

    The times may be weeks, months or quarters, such as 2020-W01, Jan 2020 or `time=["year", "week"]`, and each is then
    one bin. So is each month in a table of dates that are whole months apart. A pandas Series is timed by its index.

    Args:
        mark: in a long table, the share of each row's events that are marked.
        labels: the nodes to keep, in this order. By default all.
        bin_width: a number or words such as "5min" or "3 months". By default the step between the table's times.
        weeks: how weeks are numbered: "iso", "mmwr" for epidemiological weeks that begin on Sunday, or "52" if every
            year has 52. By default they are ISO's.
        cumulative: the table holds running totals. Each node's first total counts as that bin's events.
        negative: what to do with a negative count, as a corrected total gives: "zero", or "earlier", which takes it
            off the bins before and so keeps the total. By default it is refused.
        missing: "unobserved" if blank cells and absent rows were not reported, and are not zeros. With running totals
            the next count is then unknown too. `drop_incomplete` does the same for blank cells alone.
        start, end: the first bin and the last, written like the table's times. Earlier bins become history, and later
            ones are left out.

    The other arguments are those of `read_events`.
    """
    given = dict(locals())
    if negative not in _REMEDIES:
        raise ValueError(f"negative must be 'zero', 'earlier' or None; got {negative!r}")
    if missing not in MISSING:
        raise ValueError(f"missing must be 'unobserved' or None; got {missing!r}")
    shared = {field.name for field in fields(Options)} & (given.keys() - {"node", "end"})
    options = Options(**{name: given[name] for name in shared}, takes_blank_numbers=bool(missing or drop_incomplete))
    entries, last = _entries(path_or_frame, options, names(node), count, labels, end)
    events = entries.events
    grid = bins_for(events, entries.time, bin_width)
    width = grid.width
    bins = grid.of(events.timeline.times)[entries.rows]
    if bin_width is None and not missing:
        _warn_of_skipped_bins(entries, bins)
    if bin_width is not None and missing:
        require_whole_rows(events.timeline.times[entries.rows], bins, entries.nodes)
    is_given = ~np.isnan(entries.values)
    if not missing and not is_given.all():
        warnings.warn(
            f"Took {plural(np.sum(~is_given), 'blank count')} in {entries.table.name} as unobserved", stacklevel=2
        )
    stop = (bins[is_given].max(initial=0) if last is None else grid.last(last, events.timeline.times)) + 1
    if stop <= 0:
        raise ValueError(f"end ({end}) must not be before start ({start})")
    shares = events.columns.get("marks")
    if shares is not None:
        if cumulative or (count is None and not names(node)):
            raise ValueError("mark needs a long table of plain counts, with a row for each bin and node")
        _refuse(
            entries, ((shares < 0) | (shares > 1))[entries.rows], shares[entries.rows], "mark", "is not from 0 to 1"
        )
    first = float(places(grid.start, 0.0, width))
    num_nodes = len(entries.labels or [0])
    unobserved = unreported_in(bins, entries.nodes, is_given, int(stop), num_nodes, lacks_absent=bool(missing))
    is_whole = is_given & ~unobserved.covers(0, entries.nodes, bins)
    if cumulative:  # the next total's rise is of several bins
        unobserved = replace(unobserved, ends=np.minimum(unobserved.ends + 1, stop)).merged()
    bins = bins[is_whole]
    nodes = entries.nodes[is_whole]
    values = entries.values[is_whole]
    entries = entries._replace(rows=entries.rows[is_whole], nodes=nodes, values=values)
    if cumulative or (values < 0).any():
        bins, nodes, values, kept = _settled(entries, bins, cumulative, negative, stop)
        shares = None if shares is None else shares[entries.rows][kept]
    elif shares is not None:
        shares = shares[entries.rows]
    inside = (bins < stop) & ~unobserved.covers(0, nodes, bins)
    cells = cells_of(
        bins=bins[inside] + first,
        nodes=nodes[inside],
        counts=values[inside],
        shares=None if shares is None else shares[inside],
        window=(first, first + stop),
        num_nodes=num_nodes,
        labels=entries.labels,
        unobserved=unobserved.moved(shift=first),
    )
    _warn_of_totals(entries)
    zero = max(grid.start - first * width, 0.0)
    return view_of(CountRecord(cells, width, grid.clock, zero))


def read_coarse(
    path_or_frame: TableSource,
    *,
    count: str | None = None,
    location: Sequence[str] | None = None,
    bin_width: float | str | None = None,
    cell_width: ArrayLike = 0.0,
    centred: bool = False,
    **options: Any,
) -> CoarseEvents:
    """Read a long table with a row for each bin, cell and node that had events.

    Args:
        count: the column of counts. Without it each row is one event.
        location, cell_width: the two columns with each cell's lowest x and y, and its side or its two sides.
        centred: `location` is the cell's centre instead.
        bin_width: as for `read_counts`. Each row's time is its bin's start.
        options: as for `read_events`, except `sequence`, `mark`, `jumps`, `rows` and `seeds`.
    """
    if refused := options.keys() & {"sequence", "mark", "jumps", "numbers", "rows", "seeds", "declined", *_OF_EVENTS}:
        raise TypeError(f"read_coarse takes no {refused.pop()}")
    reading = Options(**options, location=location, numbers=count)
    table = open_table(path_or_frame, reading)
    reader = RowReader([table], reading)
    events = read_rows(reader)
    timeline = events.timeline
    rows = np.arange(len(events.timeline))
    values = events.columns["numbers"][:, 0] if count is not None else np.ones(len(rows))
    entries = _Entries(table, reader.time, events, rows, timeline.nodes, values, events.given_labels)
    _refuse(entries, (values < 0) | (values % 1 > 0), values, "count", "is not a whole number of events")
    if count is not None:
        warn_of_calendars(reader.time, events)
    grid = bins_for(events, reader.time, bin_width)
    sides = as_floats("cell_width", cell_width)
    if sides.shape not in ((), (2,)) or (sides < 0).any():
        raise ValueError(f"cell_width must be one width or two, and not negative; got {cell_width!s}")
    intervals = grid.start + grid.width * (grid.of(timeline.times)[:, None] + [0, 1])
    cells = None
    if location is not None:
        corners = events.columns["locations"] - sides / 2 * bool(centred)
        cells = np.stack([corners, corners + sides], 2).reshape(-1, 4)
    last = events.end if grid.clock == events.clock else grid.width * (grid.last(events.end, timeline.times) + 1)
    end = max(last, intervals.max(initial=-np.inf))
    return CoarseEvents(
        intervals,
        timeline.nodes,
        start=grid.start,
        end=end,
        counts=values,
        cells=cells,
        labels=events.given_labels,
        unit=grid.clock.unit,
        origin=grid.clock.origin,
    )


def _entries(
    source: TableSource | pd.Series,
    options: Options,
    node: list[str],
    count: str | None,
    labels: Sequence[str] | None,
    end: Moment | None,
) -> tuple[_Entries, float | None]:
    """And `end` as a time."""
    source = _as_frame(source) if isinstance(source, pd.Series) else source
    table = open_table(source, options, [*node, *names(count)])
    columns: list[str] = []
    with reporting_damage(table.name):
        if not options.time and count is None and (dates := date_columns(table, options.time_format)):
            table = MeltedTable(table, dates, node)
            options = replace(options, time="time", node="node", numbers="count")
        else:
            roles = {"node": node, "count": names(count), "mark": names(options.mark)}
            taken = [table.find(name, role) for role, each in roles.items() for name in each]
            taken += [] if node or count else [table.find(name, "node") for name in names(labels)]
            time = TimeColumn(table, replace(options, node=node), set(taken), of_counts=True)
            require_the_year(time, set(taken))
            used = {*taken, *time.columns}
            others = [name for index, name in enumerate(table.columns) if index not in used and name]
            if count is None and node:
                count = _only_count(table, others)
            columns = [] if count else list(map(str, names(labels))) or node_columns(time, others)
            if not (count or columns):
                raise ValueError(f"{table.name} has no column of counts; for a table of events, use events.bin (--bin)")
            options = replace(options, node=node, numbers=count or columns)
    options = replace(options, declined=("mark", "location", "sequence"))
    reader = RowReader([table], options)
    try:
        events = read_rows(reader)
    except ValueError as error:
        if not any(f"column {name!r}" in str(error) or f"no {name!r}" in str(error) for name in columns):
            raise
        raise ValueError(f"{error}. If that column is not a node, name those that are with labels= (--label)") from None
    last = None if end is None else float(reader.times(*reader.time.bound("end", end)))
    warn_of_calendars(reader.time, events)
    numbers = events.columns["numbers"]
    size = len(events.timeline)
    if len(columns) > 1 and labels is None and events.timeline.ties():
        raise ValueError(
            f"{table.name} has several rows for one time. If it is a long table, name its node= and count= columns "
            f"(--node, --count); if {listed(columns)} are nodes whose rows should be added, name them as labels="
        )
    if columns:
        rows, nodes = np.divmod(np.arange(numbers.size), len(columns))
        return _Entries(table, reader.time, events, rows, nodes, numbers.ravel(), list(columns)), last
    nodes = events.timeline.nodes
    entries = _Entries(table, reader.time, events, np.arange(size), nodes, numbers[:, 0], events.given_labels)
    if labels is not None:
        order = np.full(events.num_nodes, -1)
        order[positions(names(labels), events.labels, "the table has")] = np.arange(len(names(labels)))
        kept = np.flatnonzero(order[entries.nodes] >= 0)
        chosen: list[Label] = list(map(str, names(labels)))
        entries = entries._replace(rows=kept, nodes=order[entries.nodes[kept]], values=numbers[kept, 0], labels=chosen)
    return entries, last


def _as_frame(series: pd.Series) -> pd.DataFrame:
    """The values are the counts, and the index holds the times."""
    frame = series.to_frame("count" if series.name is None else series.name)
    return frame.rename_axis("time") if frame.index.names == [None] else frame.reset_index()


def _only_count(table: Table, others: list[str]) -> str:
    candidates = others if len(others) == 1 else [name for name in others if column_key(name) in _COUNT_NAMES]
    if len(candidates) != 1:
        raise ValueError(
            f"name the column of counts in {table.name} with count= (--count); it could be {listed(others) or 'none'}. "
            "For a table with a row for each event, use events.bin (--bin)"
        )
    return candidates[0]


def _refuse(entries: _Entries, bad: np.ndarray, values: np.ndarray, noun: str, problem: str) -> None:
    if bad.any():
        rows = entries.events.column("rows")[entries.rows]
        first = np.flatnonzero(bad)[rows[bad].argmin()]
        more = int(bad.sum()) - 1
        node = f" for {entries.labels[entries.nodes[first]]!r}" if entries.labels else ""
        where = f"{entries.table.name}, {entries.table.locate(int(rows[first]))}"
        problem = problem.replace("{more}", f", as are {more:,} more" * (more > 0))
        raise ValueError(f"{where}: the {noun} {values[first]:.10g}{node} {problem}")


def _warn_of_skipped_bins(entries: _Entries, bins: np.ndarray) -> None:
    """A table with a column for each node or for each date is expected to have every bin."""
    wide = isinstance(entries.table, MeltedTable) or len(entries.rows) > len(entries.events.timeline)
    missing = int(np.ptp(bins)) + 1 - len(np.unique(bins)) if wide else 0
    if missing:
        warnings.warn(f"{entries.table.name} skips {missing:,} bin(s), which were read as empty", stacklevel=3)


def _warn_of_totals(entries: _Entries) -> None:
    labels = entries.labels or []
    sums = np.bincount(entries.nodes, entries.values, len(labels))
    for node in np.flatnonzero((sums > 0) & (2 * sums == sums.sum())) if len(labels) > 2 else []:
        if _TOTAL.search(str(labels[node])):
            warnings.warn(
                f"In {entries.table.name}, {labels[node]!r} is the sum of the other nodes, so each event counts twice. "
                "Name the nodes to keep with labels= (--label)",
                stacklevel=3,
            )


def _settled(
    entries: _Entries, bins: np.ndarray, cumulative: bool, negative: str | None, stop: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bins, nodes and counts that are not negative, and the entry that each came from."""
    times = entries.events.timeline.times[entries.rows]
    order = np.lexsort((times, entries.nodes))
    order = order[bins[order] < stop]
    nodes = entries.nodes[order]
    values = entries.values[order]
    if cumulative:  # parts of one node, such as provinces, are added before the totals are differenced
        firsts = np.flatnonzero((np.diff(times[order], prepend=-np.inf) != 0) | (np.diff(nodes, prepend=-1) != 0))
        order = order[firsts]
        nodes = nodes[firsts]
        totals = np.add.reduceat(values, firsts)
        values = np.where(np.diff(nodes, prepend=-1) != 0, totals, np.diff(totals, prepend=0))
    if negative is None:
        problem = "is negative{more}; to go on, set negative='zero' or 'earlier' (--negative)"
        shown = entries._replace(rows=entries.rows[order], nodes=nodes)
        _refuse(shown, values < 0, values, "change in the total" if cumulative else "count", problem)
    elif negative == "earlier":
        for own in np.split(values, np.flatnonzero(np.diff(nodes)) + 1):
            if (own < 0).any():
                own[:] = np.diff(np.minimum.accumulate(np.cumsum(own)[::-1])[::-1].clip(0), prepend=0)
    return bins[order], nodes, np.maximum(values, 0), order
