"""Events that are known only to an interval of time and a cell of space."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import as_count, as_floats, as_number, require
from .argument_types import Date, Widths
from .clock import Clock
from .counts import Counts
from .described import Described
from .grid import as_length, places, projected
from .labels import Label, positions
from .new_records import checked_record
from .sequences import USE_NUTS, EventRecord
from .timeline import Timeline, frozen

MAX_LATENT = 50_000_000
"""The most events that a table of counts may stand for. A sampler holds about 100 bytes for each, in every chain."""
_USER = "the aggregated sampler, with its CoarseEvents,"


class CoarseEvents(Described):
    """Each event happened somewhere in its interval and its cell. Either may have no width, for an exact value.

    Args:
        intervals: `[R, 2]`, the earliest and latest time of each row. Those that end by `start` are history.
        nodes: `[R]`, as for `Events`.
        counts: `[R]` whole numbers of events that each row stands for; one each if left out.
        cells: `[R, 4]` as x min, x max, y min and y max.

    The other arguments are those of `Events`. Time in the window that no row covers had no events.
    """

    _record: EventRecord  # timed by the intervals' starts, with the columns latest and cells

    def __init__(
        self,
        intervals: ArrayLike,
        nodes: ArrayLike | None = None,
        *,
        end: float,
        start: float = 0.0,
        counts: ArrayLike | None = None,
        cells: ArrayLike | None = None,
        num_nodes: int | None = None,
        labels: Iterable[Label] | None = None,
        unit: str | None = None,
        origin: Date | None = None,
    ) -> None:
        intervals = _boxes("intervals", intervals, None, 2)
        rows = checked_record(
            intervals[:, 0], nodes, start=start, end=end, num_nodes=num_nodes, labels=labels, unit=unit, origin=origin
        )
        require(intervals[:, 1] <= rows.end, f"intervals must end by end ({end})", intervals[:, 1])
        outside = (intervals[:, 0] >= rows.start) | (intervals[:, 1] <= rows.start)
        require(outside, f"intervals must not straddle start ({start})", intervals[:, 0])
        order = rows.column("rows")
        columns = {"latest": intervals[order, 1], "rows": order}
        if cells is not None:
            columns["cells"] = _boxes("cells", cells, len(intervals), 4)[order]
        if counts is not None:
            counts = as_floats("counts", counts)
            if counts.shape != (len(intervals),):
                raise ValueError(f"counts must have shape [{len(intervals)}]; got {list(counts.shape)}")
            counts = _whole(counts)[order]
        self._hold(rows, columns, counts)

    def _hold(self, rows: EventRecord, columns: dict[str, np.ndarray], counts: np.ndarray | None = None) -> None:
        old = rows.timeline
        if counts is not None:
            offsets = np.concatenate([[0], np.cumsum(counts)])[old.offsets]
            old = Timeline(old.times.repeat(counts), old.nodes.repeat(counts), offsets, old.starts, old.ends)
            columns = {name: values.repeat(counts, 0) for name, values in columns.items()}
        as_count("the number of latent events", len(old), 0, MAX_LATENT)
        self._record = rows.with_rows(old, columns, None)
        self.num_nodes = rows.num_nodes
        self._labels = rows.given_labels
        self._clock = rows.clock
        self.centre = rows.centre

    @classmethod
    def _of(cls, rows: EventRecord, columns: dict[str, np.ndarray], counts: np.ndarray | None = None) -> CoarseEvents:
        coarse = cls.__new__(cls)
        coarse._hold(rows, columns, counts)
        return coarse

    @classmethod
    def from_counts(cls, counts: Counts) -> CoarseEvents:
        """The events behind whole counts, on the clock of their `unit`. Marks are not used."""
        record = counts._record
        record.cells.require_all_observed(_USER, USE_NUTS)
        cells = record.timeline
        if not record.is_whole:
            row = int(np.argmax(record.values % 1 > 0))
            raise ValueError(
                f"counts must be whole numbers to stand for events; got {record.values[row]:g} in bin "
                f"{cells.times[row]:.0f}, node {record.labels[cells.nodes[row]]}. Smoothed counts suit sample_histogram"
            )
        times, starts, ends = map(record.times_of, (cells.times, cells.starts, cells.ends))
        timeline = Timeline(times, cells.nodes, cells.offsets, starts, ends)
        rows = EventRecord(timeline, record.num_nodes, record.given_labels, record.clock)
        return cls._of(rows, {"latest": record.times_of(cells.times + 1)}, _whole(record.values))

    def __len__(self) -> int:
        return len(self._record)

    def __repr__(self) -> str:
        return f"Coarse{self._record!r}"

    @property
    def intervals(self) -> np.ndarray:
        """`[N, 2]`, a row for each event, ordered by sequence and then by the interval's start."""
        record = self._record
        return np.stack([record.times, record.columns["latest"][record.scored]], 1)

    @property
    def cells(self) -> np.ndarray | None:
        """`[N, 4]`."""
        return self._record.optional("cells")

    @property
    def nodes(self) -> np.ndarray:
        return self._record.nodes

    @property
    def start(self) -> float:
        return self._record.start

    @property
    def end(self) -> float:
        return self._record.end

    def project(self, centre: ArrayLike | None = None) -> CoarseEvents:
        """Cells in degrees of longitude and latitude, as kilometres. See `Events.project`."""
        cells = self._record.columns.get("cells")
        if cells is None:
            raise ValueError("there are no cells to project")
        corners, centre = projected(cells.reshape(-1, 2, 2).transpose(0, 2, 1), centre)
        cells = _boxes("projected cells", corners.transpose(0, 2, 1).reshape(-1, 4), len(cells), 4)
        return CoarseEvents._of(replace(self._record, centre=centre), self._record.columns | {"cells": cells})


def coarsened(events: EventRecord, time: Widths, space: Widths | None, edges: ArrayLike | None = None) -> CoarseEvents:
    """See `Events.coarsen`."""
    events.require_all_observed(_USER, USE_NUTS)
    old = events.timeline
    sequences = old.sequences()
    starts = old.starts[sequences]
    ends = old.ends.copy()
    if edges is not None:
        cuts = as_floats("edges", edges)
        if cuts.ndim != 1 or len(cuts) < 2 or (np.diff(cuts) <= 0).any():
            raise ValueError("edges must be two or more increasing times")
        events.require((old.times >= cuts[0]) & (old.times <= cuts[-1]), "times must lie within edges", old.times)
        index = np.minimum(np.searchsorted(cuts, old.times, "right"), len(cuts) - 1)
        lows = cuts[index - 1]
        highs = cuts[index]
    else:
        lows, highs = _cell(old.times, starts, _by_node("time", time, events, events.clock)[old.nodes])
        # A last event on a bin's edge, as in a file of bare dates, opens one more bin.
        opening = (highs > lows) & (ends[sequences] - lows <= 1e-6 * (highs - lows))
        np.maximum.at(ends, sequences[opening], highs[opening])
    history = old.times < starts
    lows = np.where(history, np.minimum(lows, old.times), np.maximum(lows, starts))
    columns = {"latest": np.minimum(highs, np.where(history, starts, ends[sequences])), "rows": events.column("rows")}
    if space is not None:
        if "locations" not in events.columns:
            raise ValueError("space was given, but the events have no locations")
        widths = _by_node("space", space, events, Clock())[old.nodes]
        sides = [side for axis in events.columns["locations"].T for side in _cell(axis, 0.0, widths)]
        columns["cells"] = np.stack(sides, 1)
    order = np.lexsort((lows, sequences))
    timeline = Timeline(lows[order], old.nodes[order], old.offsets, old.starts, ends)
    rows = events.with_rows(timeline, {}, None)
    return CoarseEvents._of(rows, {name: frozen(values[order], values.dtype) for name, values in columns.items()})


def _cell(values: np.ndarray, zero: float | np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    exact = widths == 0
    index = places(np.where(exact, zero, values), zero, np.where(exact, 1, widths))
    return np.where(exact, values, zero + index * widths), np.where(exact, values, zero + (index + 1) * widths)


def _by_node(name: str, widths: Any, events: EventRecord, clock: Clock) -> np.ndarray:
    if isinstance(widths, Mapping):
        order = positions(widths, events.labels, "the labels are")
        widths = [list(widths.values())[index] for index in np.argsort(order)]
    elif isinstance(widths, str) or np.ndim(widths) == 0:
        widths = [widths] * events.num_nodes
    if len(widths) != events.num_nodes:
        raise ValueError(f"{name} must be one width, or one for each of the {events.num_nodes} nodes")
    return np.array([as_length(name, width, clock, strict=False) for width in widths])


def _boxes(name: str, values: object, size: int | None, width: int) -> np.ndarray:
    array = as_floats(name, values)
    array = array.reshape(0, width) if not array.size else array
    if array.ndim != 2 or array.shape != (len(array) if size is None else size, width):
        raise ValueError(f"{name} must have shape [{size or 'R'}, {width}]; got {list(array.shape)}")
    require(
        np.asarray((array[:, ::2] <= array[:, 1::2]).all(1)), f"{name} must give each minimum before its maximum", array
    )
    return array


def _whole(counts: np.ndarray) -> np.ndarray:
    require((counts >= 0) & (counts == np.floor(counts)), "counts must be whole numbers, and not negative", counts)
    if as_number("the sum of counts", counts.sum()) > MAX_LATENT:
        raise ValueError(
            f"the counts stand for {counts.sum():,.0f} latent events, over the limit of {MAX_LATENT:,}; "
            "take a shorter window, or use DiscreteHawkes or sample_histogram, which work on the counts themselves"
        )
    return counts.astype(np.int64)
