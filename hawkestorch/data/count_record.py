"""Counts as the package works on them: a row for each occupied cell."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..support.arguments import as_array, as_floats, as_number, require
from ..support.memory import require_memory
from .argument_types import Moment
from .clock import Clock, Times
from .described import Description
from .grid import as_length, is_date, places
from .labels import Label
from .periods import ALL_NODES, NO_PERIODS, Periods, ranges
from .sequences import EventRecord
from .timeline import Timeline, frozen


class Sources(NamedTuple):
    """The cells that excite: the occupied ones, and those that were not reported, whose `counts` are 0."""

    timeline: Timeline
    shares: np.ndarray | None  # that are marked
    places: np.ndarray  # of the occupied cells


class CountRecord(Description):
    """What `Counts` is a view of. What shares a name with `Counts` means what it does there."""

    def __init__(self, cells: EventRecord, bin_width: float, clock: Clock, zero: float = 0.0) -> None:
        self.cells = cells  # a row for each occupied cell, timed by its bin, with the columns counts and marks
        self.bin_width = bin_width
        self.clock = clock
        self.zero = zero  # the time at which bin 0 begins
        self.num_nodes = cells.num_nodes
        self.given_labels = cells.given_labels

    def __len__(self) -> int:
        """The number of bins."""
        return self.end - self.start

    def __repr__(self) -> str:
        width = f"{self.bin_width:.6g}" + (f" {self.unit}" if self.unit else "")
        sizes = f"events={self.num_events:,.10g}, nodes={self.num_nodes:,}, bins={len(self):,}"
        unobserved = f", unobserved={self.num_unobserved:,}" if self.timeline.hidden else ""
        return f"Counts({sizes}, width={width}{unobserved})"

    @cached_property
    def timeline(self) -> Timeline:
        return replace(self.cells.timeline, weights=self.values, counts=self.values)

    @property
    def num_unobserved(self) -> int:
        """Cells in the window."""
        return len(self) * self.num_nodes - int(self.timeline.watch.durations(self.num_nodes).sum())

    @cached_property
    def unreported(self) -> tuple[np.ndarray, np.ndarray]:
        """The bin and the node of each cell that was not observed, history included."""
        periods = self.timeline.unobserved.for_each_node(self.num_nodes)
        require_memory("that many unobserved cells", 100 * periods.lengths.sum(), "use wider bins")
        owners, bins = ranges(periods.starts, periods.ends)
        return bins, periods.nodes[owners]

    @cached_property
    def sources(self) -> Sources:
        """A count that was not reported is not scored, and repeats its node's last reported one, or else is 0."""
        cells = self.timeline
        shares = self.columns.get("marks")
        if not cells.unobserved:
            return Sources(cells, shares, np.arange(len(cells)))
        bins, nodes = self.unreported
        is_first = (np.diff(bins, prepend=-np.inf) != 1) | (np.diff(nodes, prepend=-1) != 0)
        repeated = self._rows_at(bins[is_first] - 1, nodes[is_first])[np.cumsum(is_first) - 1]
        times = np.append(cells.times, bins)
        nodes = np.append(cells.nodes, nodes)
        order = np.lexsort((nodes, times))
        rows = np.append(np.arange(len(cells)), repeated)[order]
        weights = np.append(self.values, 0)[rows]
        is_reported = order < len(cells)
        timeline = replace(
            cells,
            times=times[order],
            nodes=nodes[order],
            offsets=np.array([0, len(rows)]),
            weights=weights,
            counts=weights * is_reported,
        )
        places = np.argsort(order)[: len(cells)]
        return Sources(timeline, None if shares is None else np.append(shares, 0)[rows], places)

    def _rows_at(self, bins: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """−1 for a cell that is empty."""
        cells = pd.MultiIndex.from_arrays([self.timeline.times, self.timeline.nodes])
        return cells.get_indexer(pd.MultiIndex.from_arrays([bins, nodes]))

    def leaving_out(self, periods: Periods) -> CountRecord:
        """With more unobserved bins, which must be empty."""
        return self.with_cells(self.cells.leaving_out(periods))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return self.cells.columns

    @property
    def values(self) -> np.ndarray:
        """Each cell's count, history included."""
        return self.cells.columns["counts"]

    @property
    def scored_values(self) -> np.ndarray:
        """The counts that go with `cells.times` and `cells.nodes`."""
        return self.values[self.cells.scored]

    @property
    def is_marked(self) -> bool:
        return "marks" in self.columns

    @property
    def is_whole(self) -> bool:
        return bool((self.values == np.floor(self.values)).all())

    @property
    def start(self) -> int:
        return int(self.cells.start)

    @property
    def end(self) -> int:
        return int(self.cells.end)

    @property
    def num_events(self) -> float:
        return float(self.timeline.totals(self.num_nodes).sum())

    @property
    def counts(self) -> np.ndarray:
        return self.dense(self.cells.columns["counts"])

    @property
    def marks(self) -> np.ndarray | None:
        return self.dense(self.cells.columns["marks"]) if self.is_marked else None

    def times_of(self, bins: Times) -> Times:
        """When bins begin, in `unit`."""
        return self.zero + bins * self.bin_width

    def bin_of(self, name: str, value: object) -> int:
        if isinstance(value, str) or is_date(value):
            return int(places(self.clock.time_of(name, value), self.zero, self.bin_width))
        number = as_number(name, value)
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number of bins; got {number:g}")
        return int(number)

    def bins_of(self, name: str, values: object) -> np.ndarray:
        """`[n]` bin numbers, from one or several numbers or dates."""
        array = np.atleast_1d(as_array(name, values))
        if array.ndim != 1:
            raise ValueError(f"{name} must be a list of bins; got shape {list(array.shape)}")
        if array.dtype.kind in "MOU":
            return np.array([self.bin_of(name, value) for value in array], float)
        bins = as_floats(name, array)
        require(bins == np.floor(bins), f"{name} must be whole numbers of bins", bins)
        return bins

    def dense(self, values: np.ndarray, first: int | None = None) -> np.ndarray:
        """NaN where nothing was reported."""
        first = self.start if first is None else first
        timeline = self.cells.timeline
        require_memory("a dense table of counts", 8 * (self.end - first) * self.num_nodes, "use to_frame or a window")
        dense = np.zeros((self.end - first, self.num_nodes))
        kept = timeline.times >= first
        dense[(timeline.times[kept] - first).astype(np.int64), timeline.nodes[kept]] = values[kept]
        bins, nodes = self.unreported
        dense[(bins[bins >= first] - first).astype(np.int64), nodes[bins >= first]] = np.nan
        return dense

    def with_cells(self, cells: EventRecord) -> CountRecord:
        return CountRecord(cells, self.bin_width, self.clock, self.zero)

    def without_cells(self, at: int | None = None) -> CountRecord:
        """The same clock, with a window of no bins: by default at the end."""
        none = np.zeros(0)
        edge = self.end if at is None else at
        return self.with_cells(cells_of(none, none, none, None, (edge, edge), self.num_nodes, self.given_labels))

    def window(self, start: Moment | None = None, end: Moment | None = None) -> CountRecord:
        low = self.start if start is None else self.bin_of("start", start)
        high = self.end if end is None else self.bin_of("end", end)
        if not self.start <= low <= high <= self.end:
            raise ValueError(f"the bins {low} to {high} must lie inside the data's, {self.start} to {self.end}")
        return self.with_cells(self.cells.cut(np.zeros(1, int), np.array([low]), np.array([high]), closed=False))

    def restated(self, num_nodes: int, labels: Sequence[Label] | None, clock: Clock, owner: str) -> CountRecord:
        """The same counts with nodes numbered as `owner` does, and bins numbered from its origin."""
        cells = self.cells.restated(num_nodes, labels, Clock(), owner)
        scale, shift = self.clock.conversion_to(clock)
        if (scale, shift) == (1, 0):
            return self if cells is self.cells else self.with_cells(cells)
        width = self.bin_width * scale
        zero = self.zero * scale + shift
        moved = float(places(zero, 0.0, width))
        old = cells.timeline
        timeline = replace(old, times=old.times + moved, starts=old.starts + moved, ends=old.ends + moved)
        timeline = replace(timeline, unobserved=old.unobserved.moved(shift=moved))
        cells = replace(cells, timeline=timeline, opened=None, hours=cells.hours and cells.hours.moved(1.0, moved))
        clock = Clock(clock.unit, self.origin) if clock.origin is None or self.origin is None else clock
        return CountRecord(cells, width, clock, max(zero - moved * width, 0.0))


def cells_of(
    bins: np.ndarray,
    nodes: np.ndarray,
    counts: np.ndarray,
    shares: np.ndarray | None,
    window: tuple[float, float],
    num_nodes: int,
    labels: list[Label] | None,
    unobserved: Periods = NO_PERIODS,
) -> EventRecord:
    """Rows in any order, with those of one cell added up and empty cells left out."""
    order = np.lexsort((nodes, bins))
    order = order[counts[order] > 0]
    bins = bins[order]
    nodes = nodes[order]
    counts = counts[order].astype(np.float64)
    firsts = np.flatnonzero((np.diff(bins, prepend=-np.inf) != 0) | (np.diff(nodes, prepend=-1) != 0))
    columns = {"counts": np.add.reduceat(counts, firsts)}
    if shares is not None:
        columns["marks"] = np.minimum(np.add.reduceat(counts * shares[order], firsts) / columns["counts"], 1)
    edges = np.array(window, float)[:, None]
    timeline = Timeline(
        bins[firsts], nodes[firsts], np.array([0, len(firsts)]), edges[0], edges[1], unobserved=unobserved
    )
    return EventRecord(timeline, num_nodes, labels, Clock(), {k: frozen(v, np.float64) for k, v in columns.items()})


def unreported_periods(bins: np.ndarray, nodes: np.ndarray, num_nodes: int) -> Periods:
    """From distinct cells. A bin that lacks every node is a period of all."""
    _, which, sizes = np.unique(bins, return_inverse=True, return_counts=True)
    return Periods.of(0, np.where(sizes[which] == num_nodes, ALL_NODES, nodes), bins, bins + 1).merged()


def binned(events: EventRecord, width: float | str) -> CountRecord:
    """See `Events.bin`."""
    if events.num_sequences > 1:
        raise ValueError(f"counts hold one sequence, and there are {events.num_sequences:,}; bin events.sequence(i)")
    timeline = events.timeline
    width = as_length("width", width, events.clock)
    shares = events.columns.get("marks")
    if shares is not None:
        events.require(
            (shares >= 0) & (shares <= 1), "to be binned, marks must say whether an event is marked, as 0 or 1", shares
        )
    first = float(places(events.start, 0.0, width))
    bins = first + places(timeline.times, events.start, width)
    bins = np.where(timeline.times < events.start, np.minimum(bins, first - 1), bins)
    end = max(first - float(places(-events.duration, 0.0, width)), bins.max(initial=-math.inf) + 1)
    periods = timeline.unobserved.within(np.zeros(1, int), timeline.times.min(initial=events.start), events.end)
    if events.hours is not None:  # the last bin may run on past the close
        last = np.array([events.start + (end - first) * width])
        periods = Periods.joined([periods, events.hours.closed_in(timeline.ends, last - 1e-9 * width)])
    lows = first + places(periods.starts, events.start, width)
    highs = first - places(-periods.ends, -events.start, width)
    unobserved = replace(periods, starts=lows, ends=highs).merged()
    is_kept = ~unobserved.covers(0, timeline.nodes, bins)
    _require_whole_bins(is_kept)
    cells = cells_of(
        bins, timeline.nodes, 1.0 * is_kept, shares, (first, end), events.num_nodes, events.given_labels, unobserved
    )
    zero = max(events.start - first * width, 0.0)
    hours = events.hours and events.hours.moved(1 / width, -zero / width)
    return CountRecord(replace(cells, hours=hours), width, events.clock, zero)


def _require_whole_bins(is_kept: np.ndarray) -> None:
    """Of the events, by whether their bins were observed throughout."""
    remedy = "Choose a width whose edges meet those of the unobserved periods"
    if len(is_kept) and not is_kept.any():
        raise ValueError(f"no bin of that width with an event in it was observed throughout. {remedy}")
    if not is_kept.all():
        lost = np.count_nonzero(~is_kept)
        warnings.warn(
            f"Bins that were observed only in part count as unobserved, which leaves out {lost:,} event(s). {remedy}",
            stacklevel=4,
        )
