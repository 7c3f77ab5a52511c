"""Which earlier rows are within a kernel's reach of a point in time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..data.timeline import Timeline

_BLOCK_PAIRS = 1 << 18


class Points(NamedTuple):
    """Where a rate is wanted."""

    sequences: np.ndarray
    times: np.ndarray
    nodes: np.ndarray

    @staticmethod
    def at_rows(timeline: Timeline, rows: np.ndarray | slice) -> "Points":
        """Each row's own node, at its own time."""
        return Points(timeline.sequences()[rows], timeline.times[rows], timeline.nodes[rows])


class PairBlock(NamedTuple):
    """Some consecutive points, each paired with every row that is earlier than it and within reach."""

    span: slice  # of the points
    owners: np.ndarray  # [pairs] the point, counted from the span's first
    rows: np.ndarray  # [pairs]


class Reach(NamedTuple):
    """For each point, the first row within reach and the first that is not earlier."""

    times: np.ndarray
    nodes: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @staticmethod
    def of(timeline: Timeline, points: Points, longest_lag: float) -> "Reach":
        timeline.verify()
        lows = timeline.search(points.sequences, points.times - longest_lag)
        highs = timeline.search(points.sequences, points.times)
        return Reach(np.array(points.times, float), points.nodes.astype(np.int64), lows, highs)

    @property
    def num_pairs(self) -> int:
        return int((self.highs - self.lows).sum())

    def blocks(self) -> Iterator[PairBlock]:
        sizes = self.highs - self.lows
        firsts = np.flatnonzero(np.diff((np.cumsum(sizes + 1) - sizes) // _BLOCK_PAIRS, prepend=-1))
        for span in map(slice, firsts, [*firsts[1:], len(sizes)]):
            owners = np.arange(len(sizes[span])).repeat(sizes[span])
            shifts = self.highs[span] - np.cumsum(sizes[span])
            yield PairBlock(span, owners, np.arange(len(owners)) + shifts[owners])
