"""What a stream does with its input, in continuous time. Nothing changes until the input is known to be good."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...data.argument_types import Moment, Moments
from ...data.counts import Counts
from ...data.events import Events
from ...data.grid import as_time, as_times
from ...data.labels import positions, warn_of_positions
from ...data.new_records import checked_record
from ...data.sequences import EventRecord
from ...data.shard import Data, DataRecord
from ...data.timeline import just_after
from ...engines.events import EventEngine
from ...parts.kernels import Spline
from ...parts.kernels.exponential import Exponential
from ...parts.marks import MarkLaw
from ...simulation.from_states import futures_from
from ...simulation.futures import Futures
from ...simulation.recent_events import RecentEvents
from ...simulation.states import Arrays, EventRows
from ...support.arguments import as_array, as_floats, require

_LONGEST_LAG = 1e6  # times the history or the kernel's own length, for which a mixture of exponentials must hold
NEW_STREAM = "start a new stream with that data as its history"


def node_positions(nodes: ArrayLike | None, size: int, data: DataRecord) -> np.ndarray:
    if nodes is None and size and data.num_nodes > 1:
        raise ValueError(f"nodes must be given, since the model has {data.num_nodes} of them")
    values = np.zeros(size) if nodes is None else np.atleast_1d(as_array("nodes", nodes))
    if values.shape not in ((size,), (1,)):
        raise ValueError(f"nodes must have shape [{size}], like times; got {list(values.shape)}")
    if values.dtype.kind in "OUT":
        values = positions(map(str, values), data.labels, "the labels are")
    elif nodes is not None and size:
        warn_of_positions(data.given_labels)
    values = as_floats("nodes", values)
    is_valid = (values == np.floor(values)) & (values >= 0) & (values < data.num_nodes)
    require(is_valid, f"nodes must be whole numbers from 0 to {data.num_nodes - 1}, or labels as text", values)
    return np.broadcast_to(values, size).astype(np.int64)


def require_not_before(first: float, reached: float) -> None:
    if first < reached:
        raise ValueError(
            f"the update begins at {first:.17g}, before the stream's last time, {reached:.17g}; it was left out whole"
        )


def require_no_hours(history: EventRecord) -> None:
    if history.hours is not None:
        raise ValueError(
            "a stream counts all later time as observed, so its history cannot have hours; use ht.forecast"
        )


class EventFeed:
    """Checks a stream's input and hands it to the state, whichever kind that is."""

    def __init__(self, engine: EventEngine, history: EventRecord) -> None:
        if history.num_sequences > 1:
            raise ValueError(f"a stream follows one sequence, and history has {history.num_sequences:,}; give one")
        if engine.process.spread is not None:
            raise ValueError(
                "a stream follows events in time alone, and this model is in space; call model.intensity and "
                "ht.forecast on the events"
            )
        require_no_hours(history)
        self.engine = engine
        self.blank = history.with_rows(engine.no_history().timeline, {}, None)
        walk = next(engine.walks(history, _longest_lag(engine, history)))
        if isinstance(walk.state, RecentEvents):
            walk.state.require_useful_reach()
        self.state = walk.go_to(history.end, is_closed=True)
        self.is_plain = engine.weights(self.blank) is None
        self.has_seen_positions = False

    @property
    def end(self) -> float:
        return self.state.now

    @property
    def log_likelihood(self) -> float:
        return self.state.log_likelihood

    @property
    def seen(self) -> np.ndarray:
        return self.state.seen

    def update(
        self,
        times: Moments | Data,
        nodes: ArrayLike | None,
        marks: ArrayLike | None,
        jumps: ArrayLike | None,
        end: Moment | None,
    ) -> None:
        if isinstance(times, Events | Counts):
            events = self._prepared(times)
        elif self.is_plain and end is None and self._takes_at_once(times, nodes):
            return
        else:
            events = self._events(times, nodes, marks, jumps)
        until = events.end if end is None else as_time("end", end, self.blank.clock)
        require_not_before(float(events.times.min(initial=events.end)), self.end)
        if until < events.end:
            raise ValueError(f"end ({until:g}) must not be before the last event, at {events.end:g}")
        weights = self.engine.weights(events)
        rows = EventRows(events.times, events.nodes, None if weights is None else weights[events.scored])
        self.state.score(rows, until, self.engine.common_terms(events))

    def _takes_at_once(self, times: Moments, nodes: ArrayLike | None) -> bool:
        """Plain numbers that are in order, which the state checks by itself in a fraction of the time."""
        at = np.array(times, ndmin=1)
        on = np.zeros(len(at), np.int64) if nodes is None and len(self.seen) == 1 else np.array(nodes, ndmin=1)
        if at.dtype != np.float64 or on.dtype.kind != "i" or at.ndim > 1 or on.shape != at.shape:
            return False
        if not self.has_seen_positions:
            warn_of_positions(self.blank.given_labels)
            self.has_seen_positions = True
        return self.state.score_if_valid(at, on.astype(np.int64, copy=False))

    def _prepared(self, data: Data) -> EventRecord:
        events = self.engine.prepare(data, "the update").restated(
            self.blank.num_nodes, self.blank.given_labels, self.blank.clock, "the stream has"
        )
        events.require_all_observed("a stream's update", NEW_STREAM)
        if events.num_sequences > 1:
            raise ValueError(f"a stream follows one sequence, and the update has {events.num_sequences:,}")
        return events

    def _events(
        self, times: Moments, nodes: ArrayLike | None, marks: ArrayLike | None, jumps: ArrayLike | None
    ) -> EventRecord:
        at = as_times("times", times, self.blank.clock)
        return checked_record(
            at,
            node_positions(nodes, len(at), self.blank),
            start=at.min() if len(at) else self.end,
            end=at.max() if len(at) else self.end,
            num_nodes=self.blank.num_nodes,
            marks=None if marks is None else np.atleast_1d(as_floats("marks", marks)),
            jumps=None if jumps is None else np.atleast_2d(as_floats("jumps", jumps)),
        )

    def rates(self, at: Moments | None) -> np.ndarray:
        times = just_after(np.array([self.end])) if at is None else as_times("at", at, self.blank.clock)
        require(times >= self.end, f"at must not be before the stream's end ({self.end:g})", times)
        return self.state.rates(times)

    def present(self) -> EventRecord:
        """No events, in a window of no length at the end."""
        edges = np.array([self.end])
        return self.blank.with_rows(replace(self.blank.timeline, starts=edges, ends=edges), {}, None)

    def futures(self, horizon: float, marks: MarkLaw | None) -> Futures:
        return futures_from(self.engine.simulator_for_counts(marks, None), [self.state], horizon)

    def arrays(self) -> Arrays:
        return self.state.arrays()

    def restore(self, arrays: Arrays) -> None:
        self.state.restore(arrays)


def _longest_lag(engine: EventEngine, history: EventRecord) -> float:
    kernel = engine.process.kernel
    if isinstance(kernel, Exponential | Spline):
        return 0.0
    return _LONGEST_LAG * max(float(kernel.quantiles_of(np.array([0.99]))[0]), history.end - history.openings.min())
