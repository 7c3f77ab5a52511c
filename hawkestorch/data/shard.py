"""What one process trains on: its part of the events, and a few facts about all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .events import Events
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class Summary:
    """The data's scales, from which parameters start. The same on every rank."""

    counts: np.ndarray  # [M] scored events
    windows: np.ndarray  # [S, 2]
    duration: float
    short_gap: float  # the 20th percentile of the gaps between events
    fingerprint: tuple[float, ...]  # differs between data sets

    @staticmethod
    def of(events: Events) -> Summary:
        timeline, duration = events._timeline, events.duration
        counts, gaps = timeline.totals(events.num_nodes), timeline.gaps()
        short_gap = float(np.quantile(gaps, 0.2)) if len(gaps) else duration / max(len(events), 1)
        marks = len(events), events.start, duration, gaps.sum(), counts @ np.arange(len(counts))
        return Summary(counts, events.windows, duration, short_gap, tuple(map(float, marks)))

    @property
    def num_events(self) -> int:
        return int(self.counts.sum())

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

    @staticmethod
    def of(events: Events, rank: int = 0, num_ranks: int = 1) -> Shard:
        timeline = events._timeline
        if num_ranks > 1:
            low, high = (len(timeline) * edge // num_ranks for edge in (rank, rank + 1))
            timeline = timeline.slice(low, high)
            if not timeline.stored:  # a view would keep every other rank's rows alive
                timeline = replace(timeline, times=timeline.times.copy(), nodes=timeline.nodes.copy())
        return Shard(timeline, events.windows[rank::num_ranks], rank, num_ranks)
