"""Timed rows in windows: what events, the occupied cells of counts and coarse events are all made of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import labels as node_labels
from .argument_types import Date, Moment
from .checks import MAX_NODES, as_array, as_count, as_floats, as_number, require
from .clock import Clock
from .described import Described
from .grid import as_time
from .labels import Label
from .timeline import Timeline, frozen, just_after


class Sequences(Described):
    """The arguments are those of `Events`."""

    _timeline: Timeline
    _columns: dict[str, np.ndarray]  # more per-row arrays, in the timeline's order
    _opened: np.ndarray | None = None  # [S] where each sequence's window began before any cut
    centre: tuple[float, float] | None = None
    """The longitude and latitude at (0, 0), once `project` has made the locations kilometres."""

    def __init__(
        self,
        times: ArrayLike,
        nodes: ArrayLike | None = None,
        *,
        end: float,
        start: float = 0.0,
        num_nodes: int | None = None,
        labels: Iterable[Label] | None = None,
        marks: ArrayLike | None = None,
        jumps: ArrayLike | None = None,
        locations: ArrayLike | None = None,
        unit: str | None = None,
        origin: Date | None = None,
    ) -> None:
        times = as_floats("times", times)
        start = as_number("start", start)
        end = as_number("end", end)
        if times.ndim != 1:
            raise ValueError(f"times must have shape [N]; got {list(times.shape)}")
        if end < start:
            raise ValueError(f"end ({end}) must not be before start ({start})")
        require(times <= end, f"times must not be after end ({end})", times)
        nodes, self.num_nodes, self._labels = _numbered(nodes, len(times), num_nodes, labels)
        columns = {}
        extras = ("marks", marks, ()), ("jumps", jumps, (self.num_nodes,)), ("locations", locations, (2,))
        for name, values, shape in extras:
            if values is not None:
                columns[name] = as_floats(name, values)
                wanted = (len(times), *shape)
                if columns[name].shape != wanted:
                    raise ValueError(f"{name} must have shape {list(wanted)}; got {list(columns[name].shape)}")
        if np.all(times[1:] >= times[:-1]):
            times = times.copy()
            columns = {name: values.copy() for name, values in columns.items()}
        else:
            order = np.argsort(times, kind="stable")
            times = times[order]
            nodes = nodes[order]
            columns = {name: values[order] for name, values in columns.items()} | {"rows": order}
        self._timeline = Timeline(times, nodes, np.array([0, len(times)]), np.array([start]), np.array([end]))
        self._columns = columns
        self._clock = Clock.of(unit, origin)

    @classmethod
    def _of(
        cls,
        timeline: Timeline,
        num_nodes: int,
        labels: list[Label] | None,
        clock: Clock,
        columns: dict[str, np.ndarray] | None = None,
    ) -> Self:
        """Wrap arrays that are already sorted and checked."""
        events = cls.__new__(cls)
        events._timeline = timeline
        events._columns = columns or {}
        events._labels = labels
        events._clock = clock
        events.num_nodes = num_nodes
        return events

    def __len__(self) -> int:
        return int(self._timeline.totals(self.num_nodes).sum())

    def __repr__(self) -> str:
        sequences = f", sequences={self.num_sequences:,}" if self.num_sequences > 1 else ""
        window = f"[{round(self.start, 200):.10g}, {self.end:.10g}]" + (f" {self.unit}" if self.unit else "")
        return f"Events(events={len(self):,}, nodes={self.num_nodes:,}{sequences}, window={window})"

    @cached_property
    def _scored(self) -> slice | np.ndarray:
        """Picks the rows that are not history."""
        history = len(self._timeline) - len(self)
        return slice(history, None) if not history or self.num_sequences == 1 else self._timeline.in_window()

    def _column(self, name: str) -> np.ndarray:
        return np.arange(len(self._timeline)) if name == "rows" and name not in self._columns else self._columns[name]

    def _require(self, holds: np.ndarray, rule: str, values: np.ndarray) -> None:
        """Raise `rule` unless it `holds` for every row, history included. The error gives the row in the input."""
        if not holds.all():
            bad = np.flatnonzero(~holds.reshape(len(holds), -1).all(1))
            rows = self._column("rows")
            first = bad[rows[bad].argmin()]
            more = f" and {len(bad) - 1:,} more" * (len(bad) > 1)
            raise ValueError(f"{rule}; got {values[first]} in row {rows[first]}{more}")

    @property
    def _openings(self) -> np.ndarray:
        return self._timeline.starts if self._opened is None else self._opened

    def _optional(self, name: str) -> np.ndarray | None:
        return frozen(self._columns[name][self._scored], np.float64) if name in self._columns else None

    @property
    def times(self) -> np.ndarray:
        """`[N]`, ordered by sequence and then time."""
        return self._timeline.times[self._scored]

    @property
    def nodes(self) -> np.ndarray:
        """`[N]` positions in `labels`."""
        return self._timeline.nodes[self._scored]

    @property
    def sequences(self) -> np.ndarray:
        """`[N]` positions in `windows`."""
        return self._timeline.sequences()[self._scored]

    @property
    def rows(self) -> np.ndarray:
        """`[N]` each event's row in the input it came from, counted from 0."""
        return frozen(self._column("rows")[self._scored], np.int64)

    @property
    def marks(self) -> np.ndarray | None:
        return self._optional("marks")

    @property
    def jumps(self) -> np.ndarray | None:
        return self._optional("jumps")

    @property
    def locations(self) -> np.ndarray | None:
        return self._optional("locations")

    @property
    def causes(self) -> np.ndarray | None:
        """`[N]`, of simulated events: the parent's node, −1 for background, or −2 for an initial term."""
        return frozen(self._columns["causes"][self._scored], np.int64) if "causes" in self._columns else None

    @property
    def num_sequences(self) -> int:
        return len(self._timeline.starts)

    @property
    def windows(self) -> np.ndarray:
        """`[sequences, 2]`: each one's start and end."""
        return self._timeline.windows

    @property
    def start(self) -> float:
        return float(self._timeline.starts.min())

    @property
    def end(self) -> float:
        return float(self._timeline.ends.max())

    @property
    def duration(self) -> float:
        """The windows' summed length."""
        return float((self._timeline.ends - self._timeline.starts).sum())

    def _like(self, timeline: Timeline, columns: dict[str, np.ndarray], opened: np.ndarray | None) -> Self:
        events = self._of(timeline, self.num_nodes, self._labels, self._clock, columns)
        events._opened = opened
        events.centre = self.centre
        return events

    def split(self, fraction: float) -> tuple[Self, Self]:
        """Cut every sequence at `fraction` of its window. The later part keeps the earlier as history.

        An event on the cut goes to the later part, so the two log-likelihoods add up to the whole.
        """
        if not 0 < as_number("fraction", fraction) < 1:
            raise ValueError(f"fraction must be between 0 and 1; got {fraction}")
        starts = self._timeline.starts
        ends = self._timeline.ends
        cuts = np.minimum(starts + fraction * (ends - starts), ends)
        every = np.arange(self.num_sequences)
        return self._cut(every, starts, cuts, closed=np.zeros(len(cuts), bool)), self._cut(every, cuts, ends)

    def window(self, start: Moment | None = None, end: Moment | None = None) -> Self:
        """The part from `start` to just before `end`, which are times or dates, with what came earlier as history.

        The data's own end stays included. Sequences that lie outside the window are left out.
        """
        low = self.start if start is None else as_time("start", start, self._clock)
        high = self.end if end is None else as_time("end", end, self._clock)
        low = self.start if just_after(low) == self.start else low  # from a seed on
        if not self.start <= low <= high <= self.end:
            edges = [low, high, self.start, self.end]
            edges = edges if self.origin is None else self._clock.dates(edges)
            raise ValueError("the window [{}, {}] must lie inside the data's, [{}, {}]".format(*edges))
        starts = np.maximum(self._timeline.starts, low)
        ends = np.minimum(self._timeline.ends, high)
        kept = np.flatnonzero(starts <= ends)
        if not len(kept):
            raise ValueError(f"no sequence was observed in [{low}, {high}]")
        return self._cut(kept, starts[kept], ends[kept], closed=(ends[kept] < high) | (high == self.end))

    def sequence(self, index: int) -> Self:
        """One of the sequences, alone."""
        kept = np.array([as_count("index", index, 0, self.num_sequences - 1)])
        return self._cut(kept, self._timeline.starts[kept], self._timeline.ends[kept])

    def _cut(self, kept: np.ndarray, starts: np.ndarray, ends: np.ndarray, closed: bool | np.ndarray = True) -> Self:
        """The sequences `kept` under new windows. Rows past an end go, as do rows on an end that is not `closed`."""
        old = self._timeline
        lows = old.offsets[kept]
        highs = old.search(kept, np.where(closed, np.nextafter(ends, np.inf), ends))
        offsets = np.concatenate([[0], np.cumsum(highs - lows)])
        rows: slice | np.ndarray = slice(int(lows[0]), int(highs[-1]))
        contiguous = np.array_equal(lows[1:], highs[:-1])
        if not contiguous:
            rows = np.arange(offsets[-1]) + np.repeat(lows - offsets[:-1], highs - lows)
        columns = {name: values[rows] for name, values in self._columns.items()}
        if "rows" not in columns and not (contiguous and lows[0] == 0):
            columns["rows"] = np.r_[rows]
        stored = old.stored if contiguous else None
        timeline = Timeline(old.times[rows], old.nodes[rows], offsets, starts, ends, stored=stored)
        return self._like(timeline, columns, self._openings[kept])

    def _only(self, is_kept: np.ndarray) -> Self:
        """Some of the rows, history included, in the same windows."""
        if is_kept.all():
            return self
        old = self._timeline
        offsets = np.append(0, np.cumsum(is_kept))[old.offsets]
        columns = {name: self._column(name)[is_kept] for name in {"rows", *self._columns}}
        timeline = Timeline(old.times[is_kept], old.nodes[is_kept], offsets, old.starts, old.ends)
        return self._like(timeline, columns, self._opened)

    def _restated(self, num_nodes: int, labels: Sequence[Label] | None, clock: Clock, owner: str) -> Self:
        """The same events with nodes numbered, and times measured, as `owner` does."""
        old = self._timeline
        columns = dict(self._columns)
        changes: dict[str, Any] = {}
        if labels is not None and self._labels is not None:
            order = node_labels.positions(self._labels, labels, owner) if self._labels != labels else None
        elif self._labels is not None and all(node_labels.is_number_below(each, num_nodes) for each in self._labels):
            order = np.array(list(map(int, self._labels)))  # unlabelled nodes go by their numbers
        elif self.num_nodes > num_nodes or (self.num_nodes < num_nodes and len(old) and (labels or self._labels)):
            raise ValueError(
                f"the data has {self.num_nodes} node(s), but {owner} {num_nodes}; "
                "give num_nodes, or read the data with node= (--node)"
            )
        else:
            order = None if self.num_nodes == num_nodes else np.arange(self.num_nodes)
        if order is not None:
            if not np.array_equal(order, np.arange(self.num_nodes)):
                changes["nodes"] = order[old.nodes]
                columns.pop("causes", None)
            if "jumps" in columns:
                columns["jumps"] = np.zeros((len(old), num_nodes))
                columns["jumps"][:, order] = self._columns["jumps"]
        scale, shift = self._clock.conversion_to(clock)
        if (scale, shift) != (1, 0):
            changes |= {name: getattr(old, name) * scale + shift for name in ("times", "starts", "ends")}
            changes["starts"] = _after_history(old, changes["times"], changes["starts"])
            changes["ends"] = np.maximum(changes["ends"], changes["starts"])
            columns |= {"latest": columns["latest"] * scale + shift} if "latest" in columns else {}
            columns |= {"jumps": columns["jumps"] / scale} if "jumps" in columns else {}  # they are rates
        elif order is None:
            return self
        if clock.unit is None or self.unit is None:
            clock = self._clock
        elif clock.origin is None or self.origin is None:
            clock = Clock(clock.unit, self.origin)
        if changes:
            old.verify()
            changes["stored"] = None
        events = self._like(replace(old, **changes), columns, self._openings * scale + shift)
        events.num_nodes = num_nodes
        events._labels = None if labels is None else list(labels)
        events._clock = clock
        return events


def _after_history(old: Timeline, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """New starts, moved on where rounding has put one on a row that was history, such as a seed."""
    firsts_scored = old.search(np.arange(len(starts)), old.starts)
    has_history = firsts_scored > old.offsets[:-1]
    starts[has_history] = np.maximum(starts[has_history], just_after(times[firsts_scored[has_history] - 1]))
    return starts


def _numbered(
    nodes: ArrayLike | None, size: int, num_nodes: int | None, labels: Iterable[Label] | None
) -> tuple[np.ndarray, int, list[Label] | None]:
    named = None if labels is None else node_labels.checked(labels)
    values = np.zeros(size, np.int32) if nodes is None else as_array("nodes", nodes)
    if values.shape != (size,):
        raise ValueError(f"nodes must have shape [{size}], like times; got {list(values.shape)}")
    if values.dtype.kind in "OUT":
        require(~pd.isna(values), "nodes must not be missing", values)
        codes, found = pd.factorize(values.astype(str))
        if named is None:
            named = list(node_labels.distinct(found.tolist()))
            node_labels.warn_of_lookalikes(named)
        values = node_labels.positions(found, named, "the labels are")[codes]
    elif values.dtype.kind not in "iub":
        values = as_floats("nodes", values)
        require(values == np.floor(values), "nodes must be whole numbers or labels", values)
    if num_nodes is None:
        num_nodes = len(named) if named is not None else int(values.max(initial=0)) + 1
    num_nodes = as_count("num_nodes", num_nodes, 1, MAX_NODES)
    if named is not None and len(named) != num_nodes:
        raise ValueError(f"there are {len(named)} labels for {num_nodes} nodes")
    require((values >= 0) & (values < num_nodes), f"nodes must be from 0 to {num_nodes - 1}", values)
    return values.astype(np.int32), num_nodes, named
