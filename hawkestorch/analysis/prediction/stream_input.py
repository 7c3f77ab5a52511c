"""What a stream does with its input, in continuous time. Nothing changes until the input is known to be good."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...data.counts import Counts
from ...data.events import Events
from ...data.grid import as_time, as_times
from ...data.labels import positions
from ...data.sequences import EventRecord, checked_record
from ...data.shard import DataRecord
from ...data.timeline import just_after
from ...engines.events import EventEngine
from ...engines.exponential_sums import MixtureEngine
from ...engines.inhibition import SignedScanEngine
from ...ops.cpu.inhibition import exponentials
from ...ops.cpu.scan.by_target import LOG_LIKELIHOOD, TAKEN
from ...simulation.futures import Futures, ResumedFutures
from ...simulation.states import NO_WEIGHTS
from ...simulation.thinning import SignedFutures
from ...support.arguments import as_array, as_floats, require

Arrays = dict[str, np.ndarray]
_REACH = 1e6  # times the history or the kernel's own length, for which a mixture of exponentials must hold
_NO_STATE = (
    "a stream needs a kernel that is a sum of exponentials, in time alone. This model's rate depends on each earlier "
    "event, so call model.intensity and ht.forecast on the events"
)


def node_positions(nodes: Any, size: int, data: DataRecord) -> np.ndarray:
    if nodes is None and size and data.num_nodes > 1:
        raise ValueError(f"nodes must be given, since the model has {data.num_nodes} of them")
    values = np.zeros(size) if nodes is None else np.atleast_1d(as_array("nodes", nodes))
    if values.shape not in ((size,), (1,)):
        raise ValueError(f"nodes must have shape [{size}], like times; got {list(values.shape)}")
    if values.dtype.kind in "OUT":
        values = positions(map(str, values), data.labels, "the labels are")
    values = as_floats("nodes", values)
    is_valid = (values == np.floor(values)) & (values >= 0) & (values < data.num_nodes)
    require(is_valid, f"nodes must be whole numbers from 0 to {data.num_nodes - 1}, or labels as text", values)
    return np.broadcast_to(values, size).astype(np.int64)


def require_not_before(first: float, reached: float) -> None:
    if first < reached:
        raise ValueError(
            f"the update begins at {first:.17g}, before the stream's last time, {reached:.17g}; it was left out whole"
        )


class _InTime:
    """The checks of input that the feeds of events share."""

    def __init__(self, engine: EventEngine, history: EventRecord) -> None:
        if history.num_sequences > 1:
            raise ValueError(f"a stream follows one sequence, and history has {history.num_sequences:,}; give one")
        self.engine = engine
        self.blank = history.with_rows(engine.no_history().timeline, {}, None)

    @property
    def end(self) -> float:
        raise NotImplementedError

    def _checked(self, times: Any, nodes: Any, marks: Any, jumps: Any, end: Any) -> tuple[EventRecord, float]:
        """An update's events, and the time that it reaches."""
        events = (
            self._prepared(times) if isinstance(times, Events | Counts) else self._events(times, nodes, marks, jumps)
        )
        until = events.end if end is None else as_time("end", end, self.blank.clock)
        require_not_before(float(events.times.min(initial=events.end)), self.end)
        if until < events.end:
            raise ValueError(f"end ({until:g}) must not be before the last event, at {events.end:g}")
        return events, until

    def _prepared(self, data: object) -> EventRecord:
        events = self.engine.prepare(data, "the update").restated(
            self.blank.num_nodes, self.blank.given_labels, self.blank.clock, "the stream has"
        )
        if events.num_sequences > 1:
            raise ValueError(f"a stream follows one sequence, and the update has {events.num_sequences:,}")
        return events

    def _events(self, times: Any, nodes: Any, marks: Any, jumps: Any) -> EventRecord:
        times = as_times("times", times, self.blank.clock)
        extras: dict[str, Any] = {
            "marks": None if marks is None else np.atleast_1d(as_floats("marks", marks)),
            "jumps": None if jumps is None else np.atleast_2d(as_floats("jumps", jumps)),
        }
        start, end = (times.min(), times.max()) if len(times) else (self.end, self.end)
        nodes = node_positions(nodes, len(times), self.blank)
        return checked_record(times, nodes, start=start, end=end, num_nodes=self.blank.num_nodes, **extras)

    def _times_ahead(self, at: Any) -> np.ndarray:
        times = just_after(np.array([self.end])) if at is None else as_times("at", at, self.blank.clock)
        require(times >= self.end, f"at must not be before the stream's end ({self.end:g})", times)
        return times

    def present(self) -> EventRecord:
        """No events, in a window of no length at the end."""
        edges = np.array([self.end])
        return self.blank.with_rows(replace(self.blank.timeline, starts=edges, ends=edges), {}, None)


class SignedFeed(_InTime):
    def __init__(self, engine: EventEngine, history: EventRecord) -> None:
        super().__init__(engine, history)
        if not isinstance(engine, SignedScanEngine):
            raise ValueError(_NO_STATE)
        self.drive = engine.drive()
        before, self.state = self.drive.walk(history.timeline, 0, [history.end, just_after(history.end)])
        self.before = self.drive.baseline + before.sum(1)
        self.totals = np.array([history.end, 0.0])  # the time and the log-likelihood
        self.seen = np.bincount(history.timeline.nodes, minlength=history.num_nodes).astype(float)

    @property
    def end(self) -> float:
        return float(self.totals[0])

    @property
    def log_likelihood(self) -> float:
        return float(self.totals[1])

    def update(self, times: Any, nodes: Any, marks: Any, jumps: Any, end: Any) -> None:
        events, until = self._checked(times, nodes, marks, jumps, end)
        drive = self.drive.baseline, self.drive.gains, self.drive.decay, self.drive.response.scale
        value = exponentials.advance(self.state, self.before, self.end, drive, events.times, events.nodes, until)
        self.totals[:] = until, self.log_likelihood + value
        self.seen += np.bincount(events.nodes, minlength=len(self.seen))

    def rates(self, at: Any) -> np.ndarray:
        lags = self._times_ahead(at) - self.end
        states = self.state * np.exp(-self.drive.decay * lags[:, None, None])
        rates = self.drive.response.rates_of(self.drive.baseline + states.sum(2))
        rates[lags == 0] = self.drive.response.rates_of(self.before)
        return rates

    def futures(self, horizon: float, marks: Any) -> Futures:
        return SignedFutures(self.drive, [self.state.copy()], horizon)

    def arrays(self) -> Arrays:
        return {name: getattr(self, name) for name in ("state", "before", "totals", "seen")}

    def restore(self, arrays: Arrays) -> None:
        if any(arrays[name].shape != each.shape for name, each in self.arrays().items()):
            raise ValueError("its state does not fit its model")
        vars(self).update({name: arrays[name].astype(float) for name in self.arrays()})


class EventFeed(_InTime):
    def __init__(self, engine: EventEngine, history: EventRecord) -> None:
        super().__init__(engine, history)
        process = engine.process
        walks = None if process.spread is not None else engine.walks(history, _reach(engine, history))
        if walks is None:
            raise ValueError(_NO_STATE)
        self.running = next(walks).go_to(history.end, is_closed=True)
        self.running.totals[LOG_LIKELIHOOD] = 0
        self.is_plain = self.running.is_constant and engine.weights(self.blank) is None

    @property
    def end(self) -> float:
        return self.running.now

    @property
    def log_likelihood(self) -> float:
        return self.running.log_likelihood

    @property
    def seen(self) -> np.ndarray:
        return self.running.seen

    def update(self, times: Any, nodes: Any, marks: Any, jumps: Any, end: Any) -> None:
        if self.is_plain and end is None and self._takes_at_once(times, nodes):
            return
        events, until = self._checked(times, nodes, marks, jumps, end)
        weights = self.engine.weights(events)
        weights = NO_WEIGHTS if weights is None else np.array(weights[events.scored], float, order="C")
        others = self.engine.common_terms(events)
        self.running.score(events.times.copy(), events.nodes.astype(np.int64), weights, until)
        self.running.totals[LOG_LIKELIHOOD] += others

    def _takes_at_once(self, times: Any, nodes: Any) -> bool:
        """Plain numbers that are in order, which the kernel checks by itself in a fraction of the time."""
        if isinstance(times, Events | Counts):
            return False
        times = np.array(times, ndmin=1)
        nodes = np.zeros(len(times), np.int64) if nodes is None and len(self.seen) == 1 else np.array(nodes, ndmin=1)
        if times.dtype != np.float64 or nodes.dtype.kind != "i" or times.ndim > 1 or nodes.shape != times.shape:
            return False
        return self.running.take(times, nodes.astype(np.int64, copy=False)) == TAKEN

    def rates(self, at: Any) -> np.ndarray:
        return self.running.rates(self._times_ahead(at))

    def futures(self, horizon: float, marks: Any) -> Futures:
        return ResumedFutures(self.engine.simulator_for_counts(marks, None), self.running.owed(), self.end, horizon)

    def arrays(self) -> Arrays:
        """All that updates change, and the exponentials, which may depend on the history's length."""
        running = self.running
        return {name: getattr(running, name) for name in ("state", "excited", "totals", "seen", "decay", "gains")}

    def restore(self, arrays: Arrays) -> None:
        size = len(self.seen)
        own = {name: arrays[name].astype(float) for name in self.arrays()}
        sources, _, components = own["gains"].shape
        width = components * (size if self.engine.process.kernel.per_pair else 1)
        expected = [
            (size, width),
            (size,),
            (2,),
            (size,),
            (len(self.running.decay), width),
            (sources, size, components),
        ]
        if [each.shape for each in own.values()] != expected or sources != len(self.running.gains):
            raise ValueError("its state does not fit its model")
        vars(self.running).update(own)


def _reach(engine: EventEngine, history: EventRecord) -> float:
    kernel = engine.process.kernel
    if not isinstance(engine, MixtureEngine):
        return 0.0
    return _REACH * max(float(kernel.quantiles_of(np.array([0.99]))[0]), history.end - history.openings.min())
