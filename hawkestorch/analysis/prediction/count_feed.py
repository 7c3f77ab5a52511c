"""What a stream of counts does with its input. Nothing changes until the input is known to be good."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...data.argument_types import Moment, Moments
from ...data.count_record import CountRecord, cells_of
from ...data.counts import Counts
from ...data.events import Events
from ...data.shard import Data
from ...data.views import record_of
from ...engines.bins import BinEngine
from ...parts.marks import MarkLaw
from ...simulation.bins import BinState, CountFutures
from ...simulation.futures import Futures
from ...simulation.states import Arrays, require_fit
from ...support.arguments import as_floats, require
from ...support.memory import require_memory
from .event_feed import NEW_STREAM, node_positions, require_no_hours, require_not_before


class CountFeed:
    """The last bin stays open, so that more events may still come in it."""

    def __init__(self, engine: BinEngine, history: CountRecord) -> None:
        require_no_hours(history.cells)
        self.engine = engine
        self.blank = history.without_cells()
        self.state = engine.state(history, history.end)  # before the open bin
        self.open = np.zeros((2, 0, history.num_nodes))  # its counts, and how many of them are marked
        self.closed = 0.0  # the log-likelihood of the bins before it
        self.seen = np.bincount(history.timeline.nodes, history.values, history.num_nodes).astype(float)

    @property
    def first(self) -> int:
        """The open bin, if there is one."""
        return self.state.next_bin

    @property
    def end(self) -> int:
        return self.first + self.open.shape[1]

    @property
    def log_likelihood(self) -> float:
        return self.closed + self._through(self.open)[0]

    def _through(self, table: np.ndarray) -> tuple[float, BinState]:
        """The log-likelihood of `[2, bins, M]` counts from `first` on, and the state after them."""
        bins, nodes = np.nonzero(table[0])
        counts, marked = table[:, bins, nodes]
        first = self.first
        end = first + table.shape[1]
        cells = cells_of(
            bins + first, nodes, counts, marked / counts, (first, end), table.shape[2], self.blank.given_labels
        )
        replay = self.state.replay(self.blank.with_cells(cells), first, end, np.arange(first, end))
        return float(self.engine.log_probabilities(table[0], replay.rates).sum()), replay.state

    def update(
        self,
        times: Moments | Data,
        nodes: ArrayLike | None,
        marks: ArrayLike | None,
        jumps: ArrayLike | None,
        end: Moment | None,
    ) -> None:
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
        self.open = table[:, -1:].copy()
        self.seen += np.bincount(nodes, counts, len(self.seen))

    def _cells(
        self, times: Moments | Data, nodes: ArrayLike | None, marks: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
        """Bins, nodes, counts and marked shares, and the bin after the last."""
        if isinstance(times, Events | Counts):
            blank = self.blank
            data = self.engine.prepare(times, "the update")
            data = data.restated(blank.num_nodes, blank.given_labels, blank.clock, "the stream has")
            if data.start < self.end:  # whose counts would otherwise be added to those of the open bin
                require_not_before(data.start, self.end)
            shift = 0
        elif nodes is None and (table := np.asarray(times)).ndim == 2:
            data = record_of(Counts(table, marks=marks))
            if data.num_nodes != len(self.seen):
                raise ValueError(f"a table of counts must have shape [bins, {len(self.seen)}]; got {list(table.shape)}")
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
        cells.require_all_observed("a stream's update", NEW_STREAM)
        shares = cells.marks if cells.marks is not None else np.zeros(len(cells.times))
        return cells.times + shift, cells.nodes, data.scored_values, shares, data.end + shift

    def rates(self, at: Moments | None) -> np.ndarray:
        bins = np.array([self.end]) if at is None else self.blank.bins_of("at", at)
        require(bins >= self.end, f"at must not be before the stream's next bin ({self.end})", bins)
        return self._through(self.open)[1].rates(self.blank, bins)

    def present(self) -> CountRecord:
        return self.blank.without_cells(self.end)

    def futures(self, horizon: float, marks: MarkLaw | None) -> Futures:
        if marks is not None:
            raise ValueError("marks is only for a model with a mark_effect")
        return CountFutures(self._through(self.open)[1], self.blank, horizon)

    def arrays(self) -> Arrays:
        totals = np.array([self.first, self.closed, self.blank.bin_width, self.blank.zero])
        return {"state": self.state.buffer, "open": self.open, "seen": self.seen, "totals": totals}

    def restore(self, arrays: Arrays) -> None:
        size = len(self.seen)
        require_fit(arrays["state"].shape == self.state.buffer.shape)
        require_fit(arrays["seen"].shape == (size,) and arrays["open"].shape[::2] == (2, size))
        self.open = arrays["open"].astype(float)
        self.seen = arrays["seen"].astype(float)
        first, self.closed, width, zero = arrays["totals"].tolist()
        self.blank = CountRecord(self.blank.cells, width, self.blank.clock, zero)
        self.engine.process.set_clock_of_parts(self.engine.clock_of_parts(self.blank))
        rule = self.engine.rule(self.blank)
        self.state = replace(self.state, rule=rule, buffer=arrays["state"].astype(float), next_bin=int(first))
