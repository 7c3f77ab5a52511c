"""What a stream of counts does with its input. Nothing changes until the input is known to be good."""

import math
from typing import Any

import numpy as np

from ...data.count_record import CountRecord, cells_of
from ...data.counts import Counts
from ...data.events import Events
from ...data.views import record_of
from ...engines.bins import BinEngine
from ...simulation.bins import CountFutures
from ...simulation.futures import Futures
from ...support.arguments import as_floats, require
from ...support.memory import require_memory
from .stream_input import Arrays, node_positions, require_not_before


class CountFeed:
    """The last bin stays open, so that more events may still come in it."""

    def __init__(self, engine: BinEngine, history: CountRecord) -> None:
        self.engine = engine
        self.blank = history.without_cells()
        self.rule = engine.rule(history)
        self.state = engine.state(history)  # before the open bin
        self.first = history.end  # the open bin, if there is one
        self.open = np.zeros((2, 0, history.num_nodes))  # its counts, and how many of them are marked
        self.closed = 0.0  # the log-likelihood of the bins before it
        self.seen = np.bincount(history.timeline.nodes, history.values, history.num_nodes).astype(float)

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
        cells = cells_of(
            bins + self.first, nodes, counts, marked / counts, window, table.shape[2], self.blank.given_labels
        )
        replay = self.engine.replay(
            self.blank.with_cells(cells), *window, np.arange(*window), self.state, rule=self.rule
        )
        return float(self.engine.log_probabilities(table[0], replay.rates).sum()), replay.state

    def update(self, times: Any, nodes: Any, marks: Any, jumps: Any, end: Any) -> None:
        if jumps is not None:
            raise ValueError("counts have no jumps")
        bins, nodes, counts, shares, last = self._cells(times, nodes, marks)
        require_not_before(float(bins.min(initial=max(last, self.first))), self.first)
        until = max(last, self.end) if end is None else self.blank.bin_of("end", end)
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
            data = data.restated(blank.num_nodes, blank.given_labels, blank.clock, "the stream has")
            if data.start < self.end:  # whose counts would otherwise be added to those of the open bin
                require_not_before(data.start, self.end)
            shift = 0
        elif nodes is None and np.ndim(times) == 2:
            data = record_of(Counts(times, marks=marks))
            if data.num_nodes != len(self.seen):
                raise ValueError(
                    f"a table of counts must have shape [bins, {len(self.seen)}]; got {list(np.shape(times))}"
                )
            shift = self.end
        else:
            bins = self.blank.bins_of("times", times)
            if nodes is None and len(bins):  # which could as well be one node's counts
                raise ValueError(
                    f"give counts as a table of shape [bins, {len(self.seen)}], or events' bins with nodes"
                )
            shares = np.broadcast_to(0.0 if marks is None else as_floats("marks", marks), bins.shape)
            require((shares >= 0) & (shares <= 1), "marks must be from 0 to 1", shares)
            last = int(bins.max(initial=self.end - 1)) + 1
            return bins, node_positions(nodes, len(bins), self.blank), np.ones(len(bins)), shares, last
        cells = data.cells
        shares = cells.marks if cells.marks is not None else np.zeros(len(cells.times))
        return cells.times + shift, cells.nodes, data.scored_values, shares, data.end + shift

    def rates(self, at: Any) -> np.ndarray:
        bins = np.array([self.end]) if at is None else self.blank.bins_of("at", at)
        require(bins >= self.end, f"at must not be before the stream's next bin ({self.end})", bins)
        wanted, order = np.unique(bins.astype(np.int64), return_inverse=True)
        span = self.end, int(wanted.max(initial=self.end)) + 1
        return self.engine.replay(self.blank, *span, wanted, self._through(self.open)[1], rule=self.rule).rates[order]

    def present(self) -> CountRecord:
        return self.blank.without_cells(self.end)

    def futures(self, horizon: float, marks: Any) -> Futures:
        if marks is not None:
            raise ValueError("marks is only for a model with a mark_effect")
        return CountFutures(self.engine, self.rule, self._through(self.open)[1], self.blank, self.end, horizon)

    def arrays(self) -> Arrays:
        totals = np.array([self.first, self.closed, self.blank.bin_width, self.blank.zero])
        return {"state": self.state, "open": self.open, "seen": self.seen, "totals": totals}

    def restore(self, arrays: Arrays) -> None:
        size = len(self.seen)
        shapes = arrays["state"].shape, arrays["seen"].shape, arrays["open"].shape[::2]
        if shapes != (self.state.shape, (size,), (2, size)):
            raise ValueError("its state does not fit its model")
        self.state, self.open, self.seen = (arrays[name].astype(float) for name in ("state", "open", "seen"))
        first, self.closed, width, zero = arrays["totals"].tolist()
        self.first = int(first)
        self.blank = CountRecord(self.blank.cells, width, self.blank.clock, zero)
        self.engine.process.set_clock_of_parts(self.engine.clock_of_parts(self.blank))
        self.rule = self.engine.rule(self.blank)
