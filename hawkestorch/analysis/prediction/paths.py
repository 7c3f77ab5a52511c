"""A forecast's paths, drawn a group at a time so that memory does not grow with their events.

Each group has a seed of its own. Only its counts are kept, and if its events are asked for, it is drawn again.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...simulation.branching import MAX_EVENTS, TooManyEvents, too_many
from ...simulation.futures import Futures, SimulatedEvents

GROUP_ROWS = 1 << 20
KEPT_ROWS = 1 << 21  # a forecast of no more keeps them all
_RATE_ROWS = 200_000
_GROUP_PATHS = 1 << 16
_TRIAL_EVENTS = 2_000_000, 20_000_000  # the least and the most that one group of an explosive model may have


class _PathGroup(NamedTuple):
    futures: Futures
    sequence: int
    first: int  # path
    size: int
    seed: int

    def draw(self, limit: int) -> SimulatedEvents:
        rows = self.futures.draw(self.sequence, self.size, np.random.default_rng(self.seed), limit)
        return rows._replace(paths=rows.paths + self.first)


class ForecastPaths:
    """`counts` is `[paths, M]`, and `waits` is `[paths]`.

    `max_events` limits each path. It limits all of them together if it is below its default, or if the model is
    explosive, since such paths have no natural size.
    """

    def __init__(
        self, size: int, num_nodes: int, max_events: int, random: np.random.Generator, first_group: int = 1
    ) -> None:
        self.first_group = first_group
        self.cases: list[tuple[Futures, int, int]] = []  # each with its first path and its number of them
        self.counts = np.zeros((size, num_nodes), np.int64)
        self.waits = np.full(size, np.inf)
        self.max_events = max_events
        self.random = random
        self.num_drawn = 0
        self.num_events = 0
        self.num_rows = 0
        self.groups: list[_PathGroup] = []
        self.kept: list[SimulatedEvents] = []

    def add(self, futures: Futures, size: int, advance: Callable[[float], object] = float) -> None:
        """Draw the next `size` paths. `advance` is told how many are done."""
        first = self.num_drawn
        for sequence in range(futures.num_sequences):
            done = 0
            step = self.first_group
            while done < size:
                group = _PathGroup(
                    futures, sequence, first + done, min(step, size - done), int(self.random.integers(2**63))
                )
                step = self._count(group)
                done += group.size
                advance(group.size / futures.num_sequences)
        self.cases.append((futures, first, size))
        self.num_drawn += size

    def draw_later_waits(self) -> None:
        """For the last case's paths that had no event."""
        futures, first, size = self.cases[-1]
        quiet = first + np.flatnonzero(np.isinf(self.waits[first : first + size]))
        for low in range(0, len(quiet), _GROUP_PATHS):
            some = quiet[low : low + _GROUP_PATHS]
            self.waits[some] = futures.later_waits(len(some), self.random)

    def _count(self, group: _PathGroup) -> int:
        """Draw a group and count its events. Returns the size for the next."""
        futures = group.futures
        try:
            rows = group.draw(self._limit_for(group))
        except TooManyEvents:
            raise too_many(self.max_events, futures.radius) from None
        own = self.counts[group.first : group.first + group.size]
        cells = (rows.paths.astype(np.int64) - group.first) * own.shape[1] + rows.nodes
        own += np.bincount(cells, rows.sizes, own.size).astype(np.int64).reshape(own.shape)
        np.minimum.at(self.waits, rows.paths, rows.lags)
        events = int(rows.sizes.sum())
        self.num_events += events
        self.num_rows += len(rows.lags)
        self.groups.append(group)
        if self.num_rows <= KEPT_ROWS:
            self.kept.append(rows)
        else:
            self.kept.clear()
        growth = min(GROUP_ROWS / max(len(rows.lags), 1), self.max_events / max(4 * events, 1), 8)
        return max(1, min(math.floor(group.size * growth), _GROUP_PATHS, GROUP_ROWS // own.shape[1]))

    def _limit_for(self, group: _PathGroup) -> int:
        is_explosive = group.futures.radius >= 1
        if not is_explosive and self.max_events >= MAX_EVENTS:
            return self.max_events
        limit = self.max_events - self.num_events
        if is_explosive and group.futures.has_a_row_for_each_event:
            # A group far beyond its share shows how the whole would end, long before the limit is reached.
            share = 4 * self.max_events * group.size // len(self.waits)
            limit = min(limit, int(np.clip(share, *_TRIAL_EVENTS) * max(self.max_events / MAX_EVENTS, 1)))
        return max(limit, 1)

    def freeze(self) -> None:
        """Copy the one model, since the user may fit it anew."""
        ((futures, first, size),) = self.cases
        futures = futures.frozen()
        self.cases = [(futures, first, size)]
        self.groups = [group._replace(futures=futures) for group in self.groups]

    def rates(self, lags: np.ndarray) -> np.ndarray:
        """`[lags, M]`, averaged over the cases. Where paths are needed, only the first are used of very many."""
        share = min(_RATE_ROWS / max(self.num_rows, 1), 1)
        total = np.zeros((len(lags), self.counts.shape[1]))
        for futures, first, size in self.cases:
            used = math.ceil(share * size)
            total += size * futures.rates(lags, self.rows(first, first + used), used)
        return total / len(self.counts)

    def rows(self, first: int, stop: int) -> Iterator[SimulatedEvents]:
        """The events of the paths from `first` to before `stop`, a group at a time."""
        groups = [group for group in self.groups if first - group.size < group.first < stop]
        for rows in self.kept or (group.draw(self.max_events) for group in groups):
            own = (rows.paths >= first) & (rows.paths < stop)
            yield SimulatedEvents(*(values[own] for values in rows))
