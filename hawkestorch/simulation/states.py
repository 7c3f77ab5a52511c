"""What the past of one sequence passes on, in continuous time. Going on costs the same however long the past is.

There are two kinds: `DecayingState` for sums of exponentials, and `RecentEvents` for every other kernel. Counts have
`BinState`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..data.sequences import EventRecord
from ..design.baseline_steps import Levels, Steps
from ..ops.cpu.scan.by_target import LOG_LIKELIHOOD, NOW
from ..parts.baselines import Baseline
from ..parts.responses import Response
from .spells import QuietSpells

Arrays = dict[str, np.ndarray]
_BLOCK = 1 << 18  # rows


class EventRows(NamedTuple):
    """Events in the order of their times."""

    times: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray | None = None  # [rows, 1 or M], as `EventEngine.weights` gives them
    carried: np.ndarray | None = None  # [rows, columns] that a simulator needs to know of a parent

    def between(self, low: int, high: int) -> "EventRows":
        weights = None if self.weights is None else self.weights[low:high]
        carried = None if self.carried is None else self.carried[low:high]
        return EventRows(self.times[low:high], self.nodes[low:high], weights, carried)


NO_ROWS = EventRows(np.zeros(0), np.zeros(0, np.int64))


class EventState(ABC):
    """A rate is the baseline plus what earlier events add, or what a `response` makes of the two."""

    reach: float  # the age past which an event adds nothing

    def __init__(self, baseline: Baseline, response: Response | None, num_nodes: int) -> None:
        self.baseline = baseline
        self.response = response
        self.is_constant = baseline.is_constant
        self.totals = np.zeros(2)  # the time, and the log-likelihood of what was scored
        self.seen = np.zeros(num_nodes)  # events

    @cached_property
    def constant(self) -> np.ndarray:
        """`[M]`: the baseline if it is constant, and otherwise zeros."""
        return self.baseline.expected_counts(0, 1) if self.is_constant else np.zeros(len(self.seen))

    @property
    def now(self) -> float:
        return float(self.totals[NOW])

    @property
    def log_likelihood(self) -> float:
        return float(self.totals[LOG_LIKELIHOOD])

    def copy(self) -> Self:
        """It shares the parameters, and goes on by itself."""
        other = copy.copy(self)
        other.constant = self.constant
        other.totals = self.totals.copy()
        other.seen = self.seen.copy()
        return other

    def start_at(self, time: float) -> None:
        """Set the clock of a state that has no past."""
        self.totals[NOW] = time

    def begin(self, walk: "SequenceWalk", opening: float) -> None:
        """Add whatever a sequence starts with, besides its events."""
        return None

    def take(self, rows: EventRows, until: float) -> None:
        """Go on over valid rows to the time `until`, and score nothing."""
        forgotten = int(rows.times.searchsorted(until - self.reach))
        if forgotten:
            self.seen += np.bincount(rows.nodes[:forgotten], minlength=len(self.seen))
            rows = rows.between(forgotten, len(rows.times))
        self._take(rows, until)

    def score(self, rows: EventRows, until: float, other_terms: float = 0.0) -> None:
        """As `take`, and add the log-likelihood of the rows and of the time between them."""
        varying = np.zeros(0)
        if not self.is_constant and self.response is None:
            varying = self.baseline.on_arrays(self.baseline.rate, rows.times, rows.nodes)
            other_terms -= self.baseline.expected_counts(self.now, until).sum()
        self._score(rows, until, varying)
        self.totals[LOG_LIKELIHOOD] += other_terms

    def score_if_valid(self, times: np.ndarray, nodes: np.ndarray) -> bool:
        """`score` up to the last of some unchecked rows with no weights. If they are not valid, nothing changes."""
        if not len(times) or not np.isfinite(times).all() or times[0] < self.now or (times[1:] < times[:-1]).any():
            return False
        if nodes.min() < 0 or nodes.max() >= len(self.seen):
            return False
        self.score(EventRows(times, nodes), float(times[-1]))
        return True

    def background_at(self, times: np.ndarray) -> np.ndarray:
        """`[times, M]`, or `[M]` if it is constant."""
        if self.is_constant:
            return self.constant
        return self.baseline.on_arrays(self.baseline.rate, times[:, None], np.arange(len(self.seen)))

    def levels(self, start: float, end: float, times: np.ndarray = NO_ROWS.times) -> Levels:
        """The baseline as a response takes it, for events at `times`."""
        steps = Steps.between(self.baseline, start, end, times)
        return Levels(steps.edges, np.array(np.atleast_2d(self.background_at(steps.points)).T, order="C"))

    def rates(self, times: np.ndarray) -> np.ndarray:
        """`[times, M]`, if nothing happens until each. None may be before the present."""
        background = self.background_at(times)
        excited = self.excited_at(times)
        return background + excited if self.response is None else self.response.rates(background, excited)

    @abstractmethod
    def _take(self, rows: EventRows, until: float) -> None: ...

    @abstractmethod
    def _score(self, rows: EventRows, until: float, varying: np.ndarray) -> None:
        """`varying` is each row's baseline, whose integral is left out; or empty if constant or under a response."""

    @abstractmethod
    def excited_at(self, times: np.ndarray) -> np.ndarray:
        """`[times, M]`: what the events before each time add to the drives. None may be before the present."""

    @abstractmethod
    def excited_after(self, lags: np.ndarray) -> np.ndarray:
        """As `excited_at`, by the lag from now. A lag of 0 is just after the present instant's events."""

    @abstractmethod
    def spells(self, rows: EventRows) -> Iterator[QuietSpells]:
        """Take the rows, and give the drives and their integrals ahead as they were after the row before each."""

    @abstractmethod
    def arrays(self) -> Arrays:
        """For a file."""

    @abstractmethod
    def restore(self, arrays: Arrays) -> None:
        """From `arrays`. It raises a `ValueError` if they do not fit the model."""


def require_fit(does_fit: bool) -> None:
    if not does_fit:
        raise ValueError("its state does not fit its model")


class SequenceWalk:
    """Takes the rows of one sequence into a state, as far as it is asked to."""

    def __init__(self, state: EventState, rows: EventRows) -> None:
        self.state = state
        self.rows = rows
        self.taken = 0

    def _next_rows(self, stop: int) -> EventRows:
        first = self.taken
        self.taken = min(stop, first + _BLOCK)
        return self.rows.between(first, self.taken)

    def go_to(self, time: float, is_closed: bool = False) -> EventState:
        """Rows at that very time are taken if `is_closed`. The state is the walk's own, and changes as it goes on."""
        stop = max(int(self.rows.times.searchsorted(time, "right" if is_closed else "left")), self.taken)
        while stop - self.taken > _BLOCK:
            rows = self._next_rows(stop)
            self.state.take(rows, float(rows.times[-1]))
        self.state.take(self._next_rows(stop), time)
        return self.state

    def spells(self) -> Iterator[QuietSpells]:
        """The one before each of the remaining rows, in order and some at a time."""
        while self.taken < len(self.rows.times):
            yield from self.state.spells(self._next_rows(len(self.rows.times)))


def beginnings_of(events: EventRecord) -> np.ndarray:
    """For each sequence, its opening or its first row, whichever is earlier."""
    timeline = events.timeline
    beginnings = events.openings.copy()
    has_rows = np.diff(timeline.offsets) > 0
    beginnings[has_rows] = np.minimum(beginnings[has_rows], timeline.times[timeline.offsets[:-1][has_rows]])
    return beginnings


def walks_over(events: EventRecord, rows: EventRows, empty: EventState) -> Iterator[SequenceWalk]:
    """One for each sequence, from a copy of a state with no past. `rows` are those of all the sequences."""
    offsets = events.timeline.offsets
    openings = events.openings
    for sequence, time in enumerate(beginnings_of(events)):
        state = empty.copy()
        state.start_at(time)
        walk = SequenceWalk(state, rows.between(offsets[sequence], offsets[sequence + 1]))
        state.begin(walk, openings[sequence])
        yield walk
