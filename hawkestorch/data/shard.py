"""What one process trains on: its part of the events, and a few facts about all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .counts import Counts
from .events import Events
from .timeline import Timeline

Data = Events | Counts


@dataclass(frozen=True, eq=False)
class Summary:
    """The data's scales, from which parameters start. The same on every rank."""

    counts: np.ndarray  # [M] scored events
    windows: np.ndarray  # [S, 2]
    duration: float
    short_gap: float  # the 20th percentile of the gaps between events
    fingerprint: tuple[float, ...]  # differs between data sets

    @staticmethod
    def of(data: Data) -> Summary:
        timeline, windows = data._timeline, data._timeline.windows
        counts, gaps, duration = timeline.totals(data.num_nodes), timeline.gaps(), float(np.ptp(windows, axis=1).sum())
        short_gap = float(np.quantile(gaps, 0.2)) if len(gaps) else duration / max(counts.sum(), 1)
        others = sum(np.abs(values[:1000]).sum() for name, values in data._columns.items() if name != "rows")
        marks = counts.sum(), data.start, duration, gaps.sum(), counts @ np.arange(len(counts)), others
        return Summary(counts, windows, duration, short_gap, tuple(map(float, marks)))

    @property
    def num_events(self) -> float:
        return float(self.counts.sum())

    @property
    def exposure(self) -> np.ndarray:
        """`counts`, with a silent node counted as one event."""
        return np.maximum(self.counts, 1)


@dataclass(frozen=True, eq=False)
class Shard:
    """Consecutive rows, and a share of the windows. Over all ranks, the parts' log-likelihoods add up to the whole."""

    timeline: Timeline
    windows: np.ndarray  # [W, 2] over which this part integrates the baseline
    rank: int = 0
    num_ranks: int = 1
    extras: Any = None  # whatever else one kind of model works out once for all its passes

    @staticmethod
    def of(events: Events, rank: int = 0, num_ranks: int = 1) -> Shard:
        return Shard(part_of(events._timeline, rank, num_ranks), events.windows[rank::num_ranks], rank, num_ranks)

    @property
    def duration(self) -> float:
        return float(np.ptp(self.windows, axis=1).sum())


def span_of(size: int, rank: int, num_ranks: int) -> slice:
    return slice(size * rank // num_ranks, size * (rank + 1) // num_ranks)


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
