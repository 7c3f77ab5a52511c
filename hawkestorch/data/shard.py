"""What one process trains on: its part of the events, and a few facts about all of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .count_record import CountRecord
from .counts import Counts
from .events import Events
from .extents import Delays, MarkRange
from .periods import Watch
from .sequences import EventRecord
from .timeline import Timeline, just_after

if TYPE_CHECKING:
    from torch import Tensor

Data = Events | Counts
DataRecord = EventRecord | CountRecord
_MOST_GROWTH = 3


@dataclass(frozen=True, eq=False)
class DataScales:
    """The data's scales, from which parameters start. The same on every rank."""

    counts: np.ndarray  # [M] scored events
    windows: np.ndarray  # [S, 2]
    watch: Watch
    duration: float  # for which any node was observed
    short_gap: float  # the 20th percentile of the gaps between events
    fingerprint: tuple[float, ...]  # differs between data sets
    delays: Delays
    marks: MarkRange
    cascade_gap: float | None = None  # the 95th percentile, if the sequences grow from seeds

    @staticmethod
    def of(data: DataRecord) -> DataScales:
        timeline = data.timeline
        windows = data.timeline.windows
        counts = timeline.totals(data.num_nodes)
        gaps = timeline.gaps()
        duration = timeline.watch.duration
        short_gap = float(np.quantile(gaps, 0.2)) if len(gaps) else duration / max(counts.sum(), 1)
        # Checkpoints hold the fingerprint, and in format version 1 it covers causes only beside jumps.
        ignored = ("rows",) if "jumps" in data.columns else ("rows", "causes")
        others = sum(np.abs(values[:1000]).sum() for name, values in data.columns.items() if name not in ignored)
        others += timeline.hidden.lengths @ (timeline.hidden.nodes + 2)
        marks = counts.sum(), data.start, duration, gaps.sum(), counts @ np.arange(len(counts)), others
        cascade_gap = float(np.quantile(gaps, 0.95)) if len(gaps) and _has_seeds(timeline) else None
        delays = Delays.of(timeline)
        mark_range = MarkRange.of(data.columns.get("marks"))
        fingerprint = tuple(map(float, marks))
        return DataScales(
            counts, windows, timeline.watch, duration, short_gap, fingerprint, delays, mark_range, cascade_gap
        )

    @property
    def num_events(self) -> float:
        return float(self.counts.sum())

    @property
    def exposure(self) -> np.ndarray:
        """`counts`, with a silent node counted as one event."""
        return np.maximum(self.counts, 1)


@dataclass(frozen=True, eq=False)
class Shard:
    """Consecutive rows, and a share of the windows. Over all ranks, the parts' log-likelihoods add up to the whole.

    An engine that works out more, once for all its passes, keeps that in a subclass of its own.
    """

    timeline: Timeline
    watch: Watch  # over which this part integrates the baseline
    rank: int = 0
    num_ranks: int = 1
    marks: np.ndarray | None = None  # of the timeline's rows, if they weigh them
    least_mark: float = 0.0  # of all ranks
    weight: Callable[[Tensor], Tensor] | None = None  # turns the timeline's own marks, as a tensor, into weights

    @staticmethod
    def of(events: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        timeline = events.timeline
        return Shard(part_of(timeline, rank, num_ranks), timeline.watch.share(rank, num_ranks), rank, num_ranks)


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeShard(Shard):
    """For an engine in which every rank holds all the rows, as possible parents."""

    all_rows: Timeline
    all_marks: np.ndarray | None = None


class RowSample(NamedTuple):
    """A few of a data set's rows, by which it can be known again at the head of a longer one."""

    size: int
    start: float
    duration: float
    times: np.ndarray
    nodes: np.ndarray

    @staticmethod
    def of(shard: Shard, size: int | None = None) -> RowSample | None:
        """Of the first `size` rows, by default all. None for one rank's part."""
        size = len(shard.timeline) if size is None else size
        if shard.num_ranks > 1 or not size:
            return None
        rows = np.linspace(0, size - 1, 64).astype(np.int64)
        watch = shard.watch
        return RowSample(size, watch.span[0], watch.duration, shard.timeline.times[rows], shard.timeline.nodes[rows])

    def has_grown_into(self, shard: Shard) -> bool:
        """By no more than a factor at which its optimum still says much about the new one."""
        if not self.size <= len(shard.timeline) <= _MOST_GROWTH * self.size:
            return False
        head = RowSample.of(shard, self.size)
        if head is None or head.start != self.start or head.duration <= self.duration:
            return False
        return np.array_equal(head.times, self.times) and np.array_equal(head.nodes, self.nodes)


def _has_seeds(timeline: Timeline) -> bool:
    has_events = np.diff(timeline.offsets) > 0
    firsts = timeline.times[timeline.offsets[:-1][has_events]]
    return np.array_equal(just_after(firsts), timeline.starts[has_events])


def require_repeated_labels(data: DataRecord) -> None:
    """A column of ids, taken for the nodes, would make a model of events² parameters that says nothing."""
    if data.given_labels is not None and data.num_nodes >= 100:
        counts = data.timeline.totals(data.num_nodes)
        share = np.count_nonzero(counts == 1) / max(counts.sum(), 1)
        if share >= 0.95 and counts.sum() >= 100:
            raise ValueError(
                f"{'each' if share == 1 else 'nearly each'} label occurs once ({data.num_nodes:,} labels for "
                f"{counts.sum():,.0f} events), so the nodes look like the events' ids. For node= (--node), choose a "
                "column whose labels repeat, or none"
            )


def span_of(size: int, rank: int, num_ranks: int) -> slice:
    return slice(size * rank // num_ranks, size * (rank + 1) // num_ranks)


def scored_share(is_scored: np.ndarray, rank: int, num_ranks: int) -> np.ndarray:
    """The rows that one rank scores, where every rank holds all the rows as possible parents."""
    scored = np.flatnonzero(is_scored)
    return scored[span_of(len(scored), rank, num_ranks)]


def part_of(timeline: Timeline, rank: int, num_ranks: int) -> Timeline:
    if num_ranks == 1:
        return timeline
    span = span_of(len(timeline), rank, num_ranks)
    part = timeline.slice(span.start, span.stop)
    if part.stored:
        return part
    arrays = {name: getattr(part, name) for name in ("times", "nodes", "weights", "counts")}
    # A view would keep every other rank's rows alive.
    return replace(part, **{name: values.copy() for name, values in arrays.items() if values is not None})
