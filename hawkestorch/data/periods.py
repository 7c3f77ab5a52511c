"""Periods in which nothing was recorded, and the time that they leave."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

ALL_NODES = -1
_ROUNDING = 1e-10  # of a total, below which what a subtraction leaves of it is nothing


@dataclass(frozen=True, eq=False)
class Periods:
    """Half-open periods, each of one node or of `ALL_NODES`. Only `merged` ones can be searched."""

    sequences: np.ndarray
    nodes: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @staticmethod
    def of(sequences: ArrayLike, nodes: ArrayLike, starts: ArrayLike, ends: ArrayLike) -> Periods:
        """The arguments are broadcast."""
        sequences, nodes, starts, ends = (each.ravel() for each in np.broadcast_arrays(sequences, nodes, starts, ends))
        return Periods(sequences.astype(np.int64), nodes.astype(np.int64), starts.astype(float), ends.astype(float))

    @staticmethod
    def joined(parts: Iterable[Periods]) -> Periods:
        columns = zip(*((each.sequences, each.nodes, each.starts, each.ends) for each in parts), strict=True)
        return Periods(*map(np.concatenate, columns))

    @staticmethod
    def stacked(parts: list[Periods], sizes: list[int]) -> Periods:
        """Of data sets with so many sequences each, which follow one another."""
        firsts = np.cumsum([0, *sizes[:-1]])
        moved = (replace(part, sequences=part.sequences + first) for part, first in zip(parts, firsts, strict=True))
        return Periods.joined(moved).merged()

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, kept: np.ndarray | slice) -> Periods:
        return Periods(self.sequences[kept], self.nodes[kept], self.starts[kept], self.ends[kept])

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts

    @property
    def edges(self) -> np.ndarray:
        """`[periods, 2]`."""
        return np.stack([self.starts, self.ends], 1)

    @property
    def common(self) -> Periods:
        return self[self.nodes == ALL_NODES]

    @property
    def own(self) -> Periods:
        return self[self.nodes != ALL_NODES]

    def merged(self) -> Periods:
        """Sorted by node, sequence and time, with none that are empty and none of a node that touch."""
        if not self:
            return self
        kept = self[self.lengths > 0]
        ordered = kept[np.argsort(kept._keys(kept.starts))]
        reached = np.maximum.accumulate(ordered._keys(ordered.ends))
        is_first = np.ones(len(ordered), bool)
        is_first[1:] = ordered._keys(ordered.starts)[1:] > reached[:-1]
        return replace(ordered[is_first], ends=reached.imag[np.roll(is_first, -1)])

    @cached_property
    def disjoint(self) -> Periods:
        """Without the parts of single nodes' periods that all nodes share."""
        own = self.own
        return Periods.joined([self.common, self.common.outside(own).periods]).merged() if own else self

    def _keys(self, times: np.ndarray) -> np.ndarray:
        """Complex numbers sort by their real part first, so one search finds the node, the sequence and the time."""
        keys = (self.nodes * 2.0**32 + self.sequences).astype(complex)
        keys.imag = times
        return keys

    def moved(self, scale: float = 1.0, shift: np.ndarray | float = 0.0) -> Periods:
        """On another clock. `shift` may be one for each sequence."""
        shifts = shift[self.sequences] if isinstance(shift, np.ndarray) else shift
        return replace(self, starts=self.starts * scale + shifts, ends=self.ends * scale + shifts)

    def renumbered(self, numbers: np.ndarray) -> Periods:
        """With each node's new number."""
        return replace(self, nodes=np.append(numbers, ALL_NODES).astype(np.int64)[self.nodes]).merged()

    def of_node(self, node: int) -> Periods:
        """Those in which it was not observed, as if it were the only node."""
        kept = self[(self.nodes == node) | (self.nodes == ALL_NODES)]
        return replace(kept, nodes=np.full(len(kept), ALL_NODES)).merged()

    def for_each_node(self, num_nodes: int) -> Periods:
        """With a copy of the common ones for every node."""
        common = self.common
        copies = Periods.of(common.sequences, np.arange(num_nodes)[:, None], common.starts, common.ends)
        return Periods.joined([copies, self.own]).merged()

    def within(self, sequences: np.ndarray, starts: np.ndarray | float, ends: np.ndarray | float) -> Periods:
        """The parts in a window of each of some sequences, which are then numbered from 0."""
        if not self:
            return self
        order = np.argsort(self.sequences, kind="stable")
        lows, highs = (np.searchsorted(self.sequences[order], sequences, side) for side in ("left", "right"))
        owners, places = ranges(lows, highs)
        kept = self[order[places]]
        starts, ends = (np.broadcast_to(edge, len(sequences))[owners] for edge in (starts, ends))
        return Periods(owners, kept.nodes, np.maximum(kept.starts, starts), np.minimum(kept.ends, ends)).merged()

    def covers(self, sequences: ArrayLike, nodes: ArrayLike, times: ArrayLike) -> np.ndarray:
        """Which of some points lie in a period. The arguments are broadcast."""
        shape = np.broadcast_shapes(np.shape(sequences), np.shape(nodes), np.shape(times))
        if not self:
            return np.zeros(shape, bool)
        points = Periods.of(sequences, nodes, times, times)
        is_covered = np.zeros(len(points), bool)
        for each in points, replace(points, nodes=np.full(len(points), ALL_NODES)):
            keys = each._keys(each.starts)
            begun, ended = (np.searchsorted(self._keys(edge), keys, "right") for edge in (self.starts, self.ends))
            is_covered |= begun > ended
        return is_covered.reshape(shape)

    def ended_before(
        self, sequences: np.ndarray, times: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the range of the periods of its sequence and node that have ended by then."""
        points = Periods(sequences, nodes, np.full(len(times), -np.inf), times)
        lows, highs = (np.searchsorted(self._keys(self.ends), points._keys(edge), "right") for edge in points.edges.T)
        return lows, highs

    def sums_before(
        self, values: np.ndarray, sequences: np.ndarray, nodes: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """For each point, the summed `values` of the periods of its sequence and node that have ended by then."""
        lows, highs = self.ended_before(sequences, times, nodes)
        running = np.append(0, np.cumsum(values))
        return running[highs] - running[lows]

    def inside(self, spans: Periods) -> Pieces:
        """The parts of `spans` that these periods cover."""
        periods = self.disjoint
        own = np.flatnonzero(spans.nodes != ALL_NODES)
        asked = Periods.joined([replace(spans, nodes=np.full(len(spans), ALL_NODES)), spans[own]])
        lows = np.searchsorted(periods._keys(periods.ends), asked._keys(asked.starts), "right")
        highs = np.searchsorted(periods._keys(periods.starts), asked._keys(asked.ends), "left")
        owners, places = ranges(lows, np.maximum(highs, lows))
        owners = np.append(np.arange(len(spans)), own)[owners]
        found = spans[owners]
        starts = np.maximum(found.starts, periods.starts[places])
        return Pieces(owners, replace(found, starts=starts, ends=np.minimum(found.ends, periods.ends[places])))

    def outside(self, spans: Periods) -> Pieces:
        """The other parts, in order. A span with n holes has n + 1, of which some may be empty."""
        holders, holes = self.inside(spans)
        owners = np.append(np.arange(len(spans)), holders)
        starts = np.append(spans.starts, holes.ends)
        ends = np.append(spans.ends, holes.starts)
        pieces = replace(
            spans[np.sort(owners)], starts=starts[np.lexsort((starts, owners))], ends=ends[np.lexsort((ends, owners))]
        )
        return Pieces(np.sort(owners), pieces)

    def time_outside(self, spans: Periods) -> np.ndarray:
        """For each of `spans`, the time for which it was observed."""
        if not self:
            return spans.lengths
        owners, pieces = self.outside(spans)
        return np.bincount(owners, pieces.lengths, len(spans))

    def by_node(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each node that has any, with their `edges`."""
        nodes, firsts = np.unique(self.nodes, return_index=True)
        return zip(nodes.tolist(), np.split(self.edges, firsts[1:]), strict=False)


class Pieces(NamedTuple):
    owners: np.ndarray  # the span that each is a part of
    periods: Periods


NO_PERIODS = Periods.of([], [], [], [])


@dataclass(frozen=True, eq=False)
class Watch:
    """When the nodes were observed: in the `windows`, but for the periods that single nodes `missed`."""

    windows: np.ndarray  # [W, 2]. A period that all nodes missed cuts a sequence's window in two.
    missed: Periods = NO_PERIODS

    @staticmethod
    def of(windows: np.ndarray, hidden: Periods) -> Watch:
        """`hidden` is disjoint, and lies in the sequences' `windows`."""
        if not hidden:
            return Watch(windows)
        pieces = hidden.outside(Periods.of(np.arange(len(windows)), ALL_NODES, *windows.T)).periods
        has_length = pieces.lengths > 0
        return Watch(pieces.edges[has_length] if has_length.any() else pieces.edges[:1], hidden.own)

    @property
    def duration(self) -> float:
        return float(np.diff(self.windows).sum())

    @property
    def span(self) -> list[float]:
        """The first and the last time."""
        return [self.windows.min(), self.windows.max()]

    def durations(self, num_nodes: int) -> np.ndarray:
        """`[M]`."""
        return less(np.full(num_nodes, self.duration), np.bincount(self.missed.nodes, self.missed.lengths, num_nodes))

    def by_node(self, total_over: Callable[[np.ndarray], np.ndarray], num_nodes: int) -> np.ndarray:
        """`[M, B]`: for each node's own time, `[B]` totals that add up over windows."""
        totals = np.tile(total_over(self.windows), (num_nodes, 1)).astype(float)
        for node, edges in self.missed.by_node():
            totals[node] = less(totals[node], total_over(edges))
        return totals

    def share(self, rank: int, num_ranks: int) -> Watch:
        """Integrals over the ranks' shares add up to the whole."""
        return Watch(self.windows[rank::num_ranks], self.missed[rank::num_ranks])

    def shifted(self, shift: float) -> Watch:
        return Watch(self.windows + shift, self.missed.moved(shift=shift))


def less(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Exactly 0 where the part is the whole, since a solver would divide by the rounding error."""
    rest = whole - part
    return np.where(np.abs(rest) > _ROUNDING * np.abs(whole), rest, 0.0)


def ranges(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers from each low to before its high, end to end: which range each is of, and the numbers."""
    sizes = (highs - lows).astype(np.int64)
    owners = np.arange(len(sizes)).repeat(sizes)
    return owners, np.arange(len(owners)) + (highs - np.cumsum(sizes))[owners]
