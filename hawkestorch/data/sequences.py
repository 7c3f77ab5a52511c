"""Timed rows in windows: what events, the occupied cells of counts and coarse events are all made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import as_array, as_count, as_number, require
from . import labels as node_labels
from .argument_types import Moment
from .clock import Clock
from .described import Description
from .grid import as_time
from .hours import Hours
from .labels import Label
from .periods import Periods
from .timeline import Timeline, frozen, just_after
from .unobserved import require_none_inside

USE_NUTS = "ht.fit and ht.bayes.sample (--sampler nuts) do"


@dataclass(frozen=True, eq=False, repr=False)
class EventRecord(Description):
    """What `Events` is a view of, and what the package works on. Its arrays are already sorted and checked.

    The fields hold every row, history included. What shares a name with `Events` means what it does there, and so
    leaves the history out.
    """

    timeline: Timeline
    num_nodes: int
    given_labels: list[Label] | None
    clock: Clock
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # more per-row arrays, in the timeline's order
    opened: np.ndarray | None = None  # [S] where each sequence's window began before any cut
    centre: tuple[float, float] | None = None
    hours: Hours | None = None  # that hold after the windows. Within them, they are among the unobserved periods.
    width: int | None = None  # of the padded rows that it came from

    def __len__(self) -> int:
        return int(self.timeline.totals(self.num_nodes).sum())

    def __repr__(self) -> str:
        sequences = f", sequences={self.num_sequences:,}" if self.num_sequences > 1 else ""
        window = f"[{round(self.start, 200):.10g}, {self.end:.10g}]" + (f" {self.unit}" if self.unit else "")
        unobserved = f", unobserved={len(self.timeline.hidden):,}" if self.timeline.hidden else ""
        return f"Events(events={len(self):,}, nodes={self.num_nodes:,}{sequences}, window={window}{unobserved})"

    @cached_property
    def scored(self) -> slice | np.ndarray:
        """Picks the rows that are not history."""
        history = len(self.timeline) - len(self)
        return slice(history, None) if not history or self.num_sequences == 1 else self.timeline.in_window()

    def column(self, name: str) -> np.ndarray:
        return np.arange(len(self.timeline)) if name == "rows" and name not in self.columns else self.columns[name]

    def require(self, holds: np.ndarray, rule: str, values: np.ndarray) -> None:
        """Raise `rule` unless it `holds` for every row, history included. The error gives the row in the input."""
        if not holds.all():
            bad = np.flatnonzero(~holds.reshape(len(holds), -1).all(1))
            rows = self.column("rows")
            first = bad[rows[bad].argmin()]
            more = f" and {len(bad) - 1:,} more" * (len(bad) > 1)
            raise ValueError(f"{rule}; got {values[first]} in row {rows[first]}{more}")

    @property
    def padded_width(self) -> int:
        return self.timeline.longest() if self.width is None else self.width

    @property
    def openings(self) -> np.ndarray:
        return self.timeline.starts if self.opened is None else self.opened

    def optional(self, name: str) -> np.ndarray | None:
        return frozen(self.columns[name][self.scored], np.float64) if name in self.columns else None

    @property
    def times(self) -> np.ndarray:
        return self.timeline.times[self.scored]

    @property
    def nodes(self) -> np.ndarray:
        return self.timeline.nodes[self.scored]

    @property
    def sequences(self) -> np.ndarray:
        return self.timeline.sequences()[self.scored]

    @property
    def rows(self) -> np.ndarray:
        return frozen(self.column("rows")[self.scored], np.int64)

    @property
    def marks(self) -> np.ndarray | None:
        return self.optional("marks")

    @property
    def jumps(self) -> np.ndarray | None:
        return self.optional("jumps")

    @property
    def locations(self) -> np.ndarray | None:
        return self.optional("locations")

    @property
    def causes(self) -> np.ndarray | None:
        return frozen(self.columns["causes"][self.scored], np.int64) if "causes" in self.columns else None

    @property
    def num_sequences(self) -> int:
        return len(self.timeline.starts)

    @property
    def windows(self) -> np.ndarray:
        return self.timeline.windows

    @property
    def start(self) -> float:
        return float(self.timeline.starts.min())

    @property
    def end(self) -> float:
        return float(self.timeline.ends.max())

    @property
    def duration(self) -> float:
        return float((self.timeline.ends - self.timeline.starts).sum())

    def with_rows(self, timeline: Timeline, columns: dict[str, np.ndarray], opened: np.ndarray | None) -> EventRecord:
        """Other rows, of the same nodes and on the same clock."""
        return replace(self, timeline=timeline, columns=columns, opened=opened, width=None)

    def leaving_out(self, periods: Periods) -> EventRecord:
        """With more unobserved periods, in which there must be no event."""
        if not periods:
            return self
        old = self.timeline
        points = Periods(old.sequences(), old.nodes, old.times, old.times)
        require_none_inside(periods, points, self.column("rows"), self.labels, self.clock)
        unobserved = Periods.joined([old.unobserved, periods]).within(np.arange(self.num_sequences), -np.inf, old.ends)
        return replace(self, timeline=replace(old, unobserved=unobserved))

    def require_all_observed(self, user: str, remedy: str) -> None:
        """For whatever would take an unobserved period for a quiet one."""
        if self.timeline.hidden or self.hours is not None:
            raise ValueError(f"{user} does not take data with unobserved periods, hours or unreported counts; {remedy}")

    def split(self, fraction: float) -> tuple[EventRecord, EventRecord]:
        _require_fraction(fraction)
        starts = self.timeline.starts
        ends = self.timeline.ends
        cuts = np.minimum(starts + fraction * (ends - starts), ends)
        every = np.arange(self.num_sequences)
        return self.cut(every, starts, cuts, closed=np.zeros(len(cuts), bool)), self.cut(every, cuts, ends)

    def split_sequences(self, fraction: float) -> tuple[EventRecord, EventRecord]:
        _require_fraction(fraction)
        total = self.num_sequences
        if total < 2:
            raise ValueError('there is only one sequence, so it cannot be split by sequence; use by="time"')
        count = min(max(round(float(fraction) * total), 1), total - 1)
        return self.sequence(np.arange(count)), self.sequence(np.arange(count, total))

    def window(self, start: Moment | None = None, end: Moment | None = None) -> EventRecord:
        low = self.start if start is None else as_time("start", start, self.clock)
        high = self.end if end is None else as_time("end", end, self.clock)
        low = self.start if just_after(low) == self.start else low  # from a seed on
        if not self.start <= low <= high <= self.end:
            edges = [low, high, self.start, self.end]
            edges = edges if self.origin is None else self.clock.dates(edges)
            raise ValueError("the window [{}, {}] must lie inside the data's, [{}, {}]".format(*edges))
        starts = np.maximum(self.timeline.starts, low)
        ends = np.minimum(self.timeline.ends, high)
        kept = np.flatnonzero(starts <= ends)
        if not len(kept):
            raise ValueError(f"no sequence was observed in [{low}, {high}]")
        return self.cut(kept, starts[kept], ends[kept], closed=(ends[kept] < high) | (high == self.end))

    def sequence(self, index: int | ArrayLike) -> EventRecord:
        kept = _checked_positions(index, self.num_sequences)
        timeline = self.timeline
        return self._up_to(timeline.offsets[kept + 1], kept, timeline.starts[kept], timeline.ends[kept])

    def cut(
        self, kept: np.ndarray, starts: np.ndarray, ends: np.ndarray, closed: bool | np.ndarray = True
    ) -> EventRecord:
        """The sequences `kept` under new windows. Rows past an end go, as do rows on an end that is not `closed`."""
        highs = self.timeline.search(kept, np.where(closed, np.nextafter(ends, np.inf), ends))
        return self._up_to(highs, kept, starts, ends)

    def _up_to(self, highs: np.ndarray, kept: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> EventRecord:
        """The sequences `kept` under new windows, each up to a row."""
        old = self.timeline
        lows = old.offsets[kept]
        offsets = np.concatenate([[0], np.cumsum(highs - lows)])
        rows: slice | np.ndarray = slice(int(lows[0]), int(highs[-1]))
        contiguous = np.array_equal(lows[1:], highs[:-1])
        if not contiguous:
            old.verify()  # since a copy no longer knows its store
            rows = np.arange(offsets[-1]) + np.repeat(lows - offsets[:-1], highs - lows)
        columns = {name: values[rows] for name, values in self.columns.items()}
        if "rows" not in columns and not (contiguous and lows[0] == 0):
            columns["rows"] = np.r_[rows]
        stored = old.stored if contiguous else None
        unobserved = old.unobserved.within(kept, -np.inf, ends)
        timeline = Timeline(
            old.times[rows], old.nodes[rows], offsets, starts, ends, stored=stored, unobserved=unobserved
        )
        return self.with_rows(timeline, columns, self.openings[kept])

    def aligned(self) -> EventRecord:
        """With each sequence's opening at time 0."""
        old = self.timeline
        shifts = self.openings
        timeline = replace(
            old,
            times=old.times - shifts[old.sequences()],
            starts=old.starts - shifts,
            ends=old.ends - shifts,
            unobserved=old.unobserved.moved(shift=-shifts),
            stored=None,
        )
        return replace(self, timeline=timeline, clock=Clock(self.unit), opened=0 * shifts, hours=None)

    def only(self, is_kept: np.ndarray) -> EventRecord:
        """Some of the rows, history included, in the same windows."""
        if is_kept.all():
            return self
        old = self.timeline
        offsets = np.append(0, np.cumsum(is_kept))[old.offsets]
        columns = {name: self.column(name)[is_kept] for name in {"rows", *self.columns}}
        timeline = replace(old, times=old.times[is_kept], nodes=old.nodes[is_kept], offsets=offsets, stored=None)
        return self.with_rows(timeline, columns, self.opened)

    def restated(self, num_nodes: int, labels: Sequence[Label] | None, clock: Clock, owner: str) -> EventRecord:
        """The same events with nodes numbered, and times measured, as `owner` does."""
        old = self.timeline
        columns = dict(self.columns)
        changes: dict[str, Any] = {}
        if labels is not None and self.given_labels is not None:
            order = node_labels.positions(self.given_labels, labels, owner) if self.given_labels != labels else None
        elif self.given_labels is not None and all(
            node_labels.is_number_below(each, num_nodes) for each in self.given_labels
        ):
            order = np.array(list(map(int, self.given_labels)))  # unlabelled nodes go by their numbers
        elif self.num_nodes > num_nodes or (self.num_nodes < num_nodes and len(old) and (labels or self.given_labels)):
            raise ValueError(
                f"the data has {self.num_nodes} node(s), but {owner} {num_nodes}; "
                "give num_nodes, or read the data with node= (--node)"
            )
        else:
            order = None if self.num_nodes == num_nodes else np.arange(self.num_nodes)
            if len(old) and self.given_labels is None and "counts" not in columns:
                node_labels.warn_of_positions(labels)
        if order is not None:
            if not np.array_equal(order, np.arange(self.num_nodes)):
                changes["nodes"] = order[old.nodes]
                changes["unobserved"] = old.unobserved.renumbered(order)
                columns.pop("causes", None)
            if "jumps" in columns:
                columns["jumps"] = np.zeros((len(old), num_nodes))
                columns["jumps"][:, order] = self.columns["jumps"]
        scale, shift = self.clock.conversion_to(clock)
        if (scale, shift) != (1, 0):
            changes |= {name: getattr(old, name) * scale + shift for name in ("times", "starts", "ends")}
            changes["starts"] = _after_history(old, changes["times"], changes["starts"])
            changes["ends"] = np.maximum(changes["ends"], changes["starts"])
            changes["unobserved"] = changes.get("unobserved", old.unobserved).moved(scale, shift)
            if "latest" in columns:
                columns["latest"] = columns["latest"] * scale + shift
            if "jumps" in columns:  # they are rates
                columns["jumps"] = columns["jumps"] / scale
        elif order is None:
            return self
        if clock.unit is None or self.unit is None:
            clock = self.clock
        elif clock.origin is None or self.origin is None:
            clock = Clock(clock.unit, self.origin)
        if changes:
            old.verify()
            changes["stored"] = None
        labels = None if labels is None else list(labels)
        opened = self.openings * scale + shift
        hours = self.hours and self.hours.moved(scale, shift)
        return EventRecord(replace(old, **changes), num_nodes, labels, clock, columns, opened, self.centre, hours)


def _require_fraction(fraction: float) -> None:
    if not 0 < as_number("fraction", fraction) < 1:
        raise ValueError(f"fraction must be between 0 and 1; got {fraction}")


def _checked_positions(index: int | ArrayLike, count: int) -> np.ndarray:
    positions = as_array("index", index)
    if not positions.ndim:
        return np.array([as_count("index", positions.item(), 0, count - 1)])
    if positions.ndim > 1 or not len(positions) or positions.dtype.kind not in "iu":
        found = f"shape {list(positions.shape)} of {positions.dtype}"
        raise ValueError(f"index must be a whole number, or a list of one or more; got {found}")
    require((positions >= 0) & (positions < count), f"index must be from 0 to {count - 1}", positions)
    return positions.astype(np.int64)


def _after_history(old: Timeline, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """New starts, moved on where rounding has put one on a row that was history, such as a seed."""
    firsts_scored = old.search(np.arange(len(starts)), old.starts)
    has_history = firsts_scored > old.offsets[:-1]
    starts[has_history] = np.maximum(starts[has_history], just_after(times[firsts_scored[has_history] - 1]))
    return starts
