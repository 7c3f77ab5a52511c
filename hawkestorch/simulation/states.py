"""A process part of the way through one sequence. Going on costs the same however long the past is."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from ..data.sequences import EventRecord
from ..ops.cpu.scan import by_target
from ..ops.cpu.scan.by_target import LOG_LIKELIHOOD, NOW, TAKEN
from ..ops.scan import ScanKernel
from ..parts.baselines import Baseline
from .branching import Owed

NO_WEIGHTS = np.zeros((0, 1))
_NO_RATES = np.zeros(0)
_NO_STATES = np.zeros((0, 0, 0))
_BLOCK = 1 << 18  # rows


class Running:
    """For a kernel that is a sum of exponentials. The layout is that of `ops.cpu.scan.by_target`."""

    def __init__(self, kernel: ScanKernel, baseline: Baseline) -> None:
        amplitude, decay, factor = (
            None if each is None else each.detach().double().cpu().numpy() for each in kernel[:3]
        )
        assert amplitude is not None and decay is not None
        size = len(amplitude)
        self.baseline = baseline
        self.is_constant = baseline.is_constant
        self.gains = amplitude.transpose(1, 0, 2).copy()
        self.factor = np.zeros((0, 1)) if factor is None else factor.copy()
        self.decay = decay.reshape(size if kernel.per_pair else 1, -1).copy()
        self.constant = baseline.expected_counts(0, 1) if self.is_constant else np.zeros(size)
        self.state = np.zeros((size, self.decay.shape[1]))
        self.excited = np.zeros(size)
        self.totals = np.zeros(2)
        self.seen = np.zeros(size)

    def begun_at(self, time: float) -> Self:
        """Another, with no past. It shares the parameters."""
        other = copy.copy(self)
        other.state = np.zeros_like(self.state)
        other.excited = np.zeros_like(self.excited)
        other.seen = np.zeros_like(self.seen)
        other.totals = np.array([time, 0.0])
        return other

    @property
    def now(self) -> float:
        return float(self.totals[NOW])

    @property
    def log_likelihood(self) -> float:
        return float(self.totals[LOG_LIKELIHOOD])

    def take(
        self,
        times: np.ndarray,
        nodes: np.ndarray,
        weights: np.ndarray = NO_WEIGHTS,
        until: float = -np.inf,
        varying: np.ndarray = _NO_RATES,
        before: np.ndarray = _NO_STATES,
    ) -> int:
        """As `running.advance`. Arrays are writable and contiguous, and nodes are int64, so that it compiles once."""
        own = self.state, self.excited, self.totals, self.seen, self.decay, self.gains, self.factor, self.constant
        return by_target.advance(*own, times, nodes, weights, varying, until, before)

    def score(self, times: np.ndarray, nodes: np.ndarray, weights: np.ndarray, until: float) -> None:
        """`take` for rows that are valid, with any baseline's part in the log-likelihood."""
        if self.is_constant:
            self.take(times, nodes, weights, until)
            return
        varying = self.baseline.on_arrays(self.baseline.rate, times, nodes)
        expected = self.baseline.expected_counts(self.now, max(times.max(initial=self.now), until)).sum()
        self.take(times, nodes, weights, until, varying)
        self.totals[LOG_LIKELIHOOD] -= expected

    def rates(self, times: np.ndarray) -> np.ndarray:
        """`[times, M]`, if nothing happens until each. None may be before the present."""
        lags = times - self.now
        excited = self.owed().rates(lags)
        excited[lags == 0] = self.excited
        return excited + self.baseline.on_arrays(self.baseline.rate, times[:, None], np.arange(len(self.state)))

    def owed(self) -> Owed:
        return Owed(self.state / self.decay, self.decay)


class Walk:
    """Takes the rows of one sequence into a `Running`, as far as it is asked to."""

    def __init__(self, state: Running, events: EventRecord, weights: np.ndarray | None, sequence: int) -> None:
        self.running = state
        self.timeline = events.timeline
        self.weights = weights
        self.row, self.stop = self.timeline.offsets[sequence : sequence + 2].tolist()

    def _rows(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = slice(self.row, self.row + count)
        self.row += count
        weights = NO_WEIGHTS if self.weights is None else np.array(self.weights[rows], float, order="C")
        return self.timeline.times[rows].copy(), self.timeline.nodes[rows].astype(np.int64), weights

    def go_to(self, time: float, is_closed: bool = False) -> Running:
        """Rows at that very time are taken if `is_closed`."""
        last = self.row + int(
            self.timeline.times[self.row : self.stop].searchsorted(time, "right" if is_closed else "left")
        )
        while self.row < last:
            outcome = self.running.take(*self._rows(min(last - self.row, _BLOCK)))
            assert outcome == TAKEN
        self.running.take(*self._rows(0), time)
        return self.running

    def states(self, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For up to `most` of the remaining rows at a time: the time of the row before each, and the state then."""
        while self.row < self.stop:
            times, nodes, weights = self._rows(min(self.stop - self.row, most))
            before = np.empty((len(times), *self.running.state.shape))
            since = np.append(self.running.now, times[:-1])
            self.running.take(times, nodes, weights, before=before)
            yield since, before
