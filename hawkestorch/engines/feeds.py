"""What a stream does with its input, for events and for counts. Nothing changes until the input is known to be good."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.checks import as_array, as_floats, require
from ..data.counts import Counts, cells_of
from ..data.events import Events
from ..data.grid import as_time, as_times
from ..data.labels import positions
from ..data.memory import require_memory
from ..data.timeline import just_after
from ..ops.cpu.running import LOG_LIKELIHOOD, TAKEN
from .bins import BinEngine
from .count_futures import CountFutures
from .events import EventEngine
from .futures import Futures, ResumedFutures
from .mixture import MixtureEngine
from .running import NO_WEIGHTS

Arrays = dict[str, np.ndarray]
_REACH = 1e6  # times the history or the kernel's own length, for which a mixture of exponentials must hold


def _node_positions(nodes: Any, size: int, data: Events | Counts) -> np.ndarray:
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


def _require_not_before(first: float, reached: float) -> None:
    if first < reached:
        raise ValueError(
            f"the update begins at {first:.17g}, before the stream's last time, {reached:.17g}; it was left out whole"
        )


class EventFeed:
    def __init__(self, engine: EventEngine, history: Events) -> None:
        process = engine.process
        if history.num_sequences > 1:
            raise ValueError(f"a stream follows one sequence, and history has {history.num_sequences:,}; give one")
        if process.response is not None:
            raise ValueError("a stream does not take inhibition; call model.intensity and ht.forecast on the events")
        walks = None if process.spread is not None else engine.walks(history, _reach(engine, history))
        if walks is None:
            raise ValueError(
                "a stream needs a kernel that is a sum of exponentials, in time alone. This model's rate depends on "
                "each earlier event, so call model.intensity and ht.forecast on the events"
            )
        self.engine = engine
        self.running = next(walks).go_to(history.end, is_closed=True)
        self.running.totals[LOG_LIKELIHOOD] = 0
        self.blank = history._like(engine.no_history()._timeline, {}, None)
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
        events = (
            self._prepared(times) if isinstance(times, Events | Counts) else self._events(times, nodes, marks, jumps)
        )
        until = events.end if end is None else as_time("end", end, self.blank._clock)
        _require_not_before(float(events.times.min(initial=events.end)), self.end)
        if until < events.end:
            raise ValueError(f"end ({until:g}) must not be before the last event, at {events.end:g}")
        weights = self.engine.weights(events)
        weights = NO_WEIGHTS if weights is None else np.array(weights[events._scored], float, order="C")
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

    def _prepared(self, data: object) -> Events:
        events = self.engine.prepare(data, "the update")._restated(
            self.blank.num_nodes, self.blank._labels, self.blank._clock, "the stream has"
        )
        if events.num_sequences > 1:
            raise ValueError(f"a stream follows one sequence, and the update has {events.num_sequences:,}")
        return events

    def _events(self, times: Any, nodes: Any, marks: Any, jumps: Any) -> Events:
        times = as_times("times", times, self.blank._clock)
        extras: dict[str, Any] = {
            "marks": None if marks is None else np.atleast_1d(as_floats("marks", marks)),
            "jumps": None if jumps is None else np.atleast_2d(as_floats("jumps", jumps)),
        }
        start, end = (times.min(), times.max()) if len(times) else (self.end, self.end)
        nodes = _node_positions(nodes, len(times), self.blank)
        return Events(times, nodes, start=start, end=end, num_nodes=self.blank.num_nodes, **extras)

    def rates(self, at: Any) -> np.ndarray:
        times = just_after(np.array([self.end])) if at is None else as_times("at", at, self.blank._clock)
        require(times >= self.end, f"at must not be before the stream's end ({self.end:g})", times)
        return self.running.rates(times)

    def present(self) -> Events:
        """No events, in a window of no length at the end."""
        edges = np.array([self.end])
        return self.blank._like(replace(self.blank._timeline, starts=edges, ends=edges), {}, None)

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


def _reach(engine: EventEngine, history: Events) -> float:
    kernel = engine.process.kernel
    if not isinstance(engine, MixtureEngine):
        return 0.0
    return _REACH * max(float(kernel.quantiles_of(np.array([0.99]))[0]), history.end - history._openings.min())


class CountFeed:
    """The last bin stays open, so that more events may still come in it."""

    def __init__(self, engine: BinEngine, history: Counts) -> None:
        self.engine = engine
        self.blank = history._without_cells()
        self.rule = engine.rule(history)
        self.state = engine.state(history)  # before the open bin
        self.first = history.end  # the open bin, if there is one
        self.open = np.zeros((2, 0, history.num_nodes))  # its counts, and how many of them are marked
        self.closed = 0.0  # the log-likelihood of the bins before it
        self.seen = np.bincount(history._timeline.nodes, history._values, history.num_nodes).astype(float)

    @property
    def end(self) -> int:
        return self.first + self.open.shape[1]

    @property
    def log_likelihood(self) -> float:
        return self.closed + self._through(self.open)[0]

    def _through(self, table: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood of `[2, bins, M]` counts from `first` on, and the state after them."""
        bins, nodes = np.nonzero(table[0])
        counts, marked = table[:, bins, nodes]
        window = self.first, self.first + table.shape[1]
        cells = cells_of(bins + self.first, nodes, counts, marked / counts, window, table.shape[2], self.blank._labels)
        replay = self.engine.replay(self.blank._with(cells), *window, np.arange(*window), self.state, rule=self.rule)
        return float(self.engine.log_probabilities(table[0], replay.rates).sum()), replay.state

    def update(self, times: Any, nodes: Any, marks: Any, jumps: Any, end: Any) -> None:
        if jumps is not None:
            raise ValueError("counts have no jumps")
        bins, nodes, counts, shares, last = self._cells(times, nodes, marks)
        _require_not_before(float(bins.min(initial=max(last, self.first))), self.first)
        until = max(last, self.end) if end is None else self.blank._bin("end", end)
        if until < max(last, self.end):
            raise ValueError(f"end ({until}) must be after the last bin, {max(last, self.end) - 1}")
        shape = 2, until - self.first, len(self.seen)
        require_memory("an update of that many bins", 32 * math.prod(shape), "send fewer bins at a time")
        table = np.zeros(shape)
        table[:, : self.open.shape[1]] = self.open
        for own, values in zip(table, (counts, counts * shares), strict=True):
            np.add.at(own, (bins.astype(np.int64) - self.first, nodes), values)
        value, self.state = self._through(table[:, :-1])
        self.closed += value
        self.first += max(table.shape[1] - 1, 0)
        self.open = table[:, -1:].copy()
        self.seen += np.bincount(nodes, counts, len(self.seen))

    def _cells(self, times: Any, nodes: Any, marks: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
        """Bins, nodes, counts and marked shares, and the bin after the last."""
        if isinstance(times, Events | Counts):
            blank = self.blank
            data = self.engine.prepare(times, "the update")
            data = data._restated(blank.num_nodes, blank._labels, blank._clock, "the stream has")
            if data.start < self.end:  # whose counts would otherwise be added to those of the open bin
                _require_not_before(data.start, self.end)
            shift = 0
        elif nodes is None and np.ndim(times) == 2:
            data = Counts(times, marks=marks)
            if data.num_nodes != len(self.seen):
                raise ValueError(
                    f"a table of counts must have shape [bins, {len(self.seen)}]; got {list(np.shape(times))}"
                )
            shift = self.end
        else:
            bins = self.blank._bins("times", times)
            if nodes is None and len(bins):  # which could as well be one node's counts
                raise ValueError(
                    f"give counts as a table of shape [bins, {len(self.seen)}], or events' bins with nodes"
                )
            shares = np.broadcast_to(0.0 if marks is None else as_floats("marks", marks), bins.shape)
            require((shares >= 0) & (shares <= 1), "marks must be from 0 to 1", shares)
            last = int(bins.max(initial=self.end - 1)) + 1
            return bins, _node_positions(nodes, len(bins), self.blank), np.ones(len(bins)), shares, last
        cells = data._cells
        shares = cells.marks if cells.marks is not None else np.zeros(len(cells.times))
        return cells.times + shift, cells.nodes, data._values[cells._scored], shares, data.end + shift

    def rates(self, at: Any) -> np.ndarray:
        bins = np.array([self.end]) if at is None else self.blank._bins("at", at)
        require(bins >= self.end, f"at must not be before the stream's next bin ({self.end})", bins)
        wanted, order = np.unique(bins.astype(np.int64), return_inverse=True)
        span = self.end, int(wanted.max(initial=self.end)) + 1
        return self.engine.replay(self.blank, *span, wanted, self._through(self.open)[1], rule=self.rule).rates[order]

    def present(self) -> Counts:
        return self.blank._without_cells(self.end)

    def futures(self, horizon: float, marks: Any) -> Futures:
        if marks is not None:
            raise ValueError("marks is only for a model with a mark_effect")
        return CountFutures(self.engine, self.rule, self._through(self.open)[1], self.blank, self.end, horizon)

    def arrays(self) -> Arrays:
        totals = np.array([self.first, self.closed, self.blank.bin_width, self.blank._zero])
        return {"state": self.state, "open": self.open, "seen": self.seen, "totals": totals}

    def restore(self, arrays: Arrays) -> None:
        size = len(self.seen)
        shapes = arrays["state"].shape, arrays["seen"].shape, arrays["open"].shape[::2]
        if shapes != (self.state.shape, (size,), (2, size)):
            raise ValueError("its state does not fit its model")
        self.state, self.open, self.seen = (arrays[name].astype(float) for name in ("state", "open", "seen"))
        first, self.closed, width, zero = arrays["totals"].tolist()
        self.first = int(first)
        self.blank = Counts._of(self.blank._cells, width, self.blank._clock, zero)
        self.engine.process.set_clock_of_parts(self.engine.clock_of_parts(self.blank))
        self.rule = self.engine.rule(self.blank)
