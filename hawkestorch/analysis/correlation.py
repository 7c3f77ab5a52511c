"""Correlograms: how the rate of a target departs from its mean after a source's events, in data and in simulations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..data.clock_step import clock_step
from ..data.count_record import CountRecord
from ..data.events import Events
from ..data.periods import Periods
from ..data.shard import DataRecord
from ..data.views import record_of, view_of
from ..models.model import Model
from ..parts.network import NetworkProcess

_BARS = 30
_MOST_BINS = 60
_SIMULATED_EVENTS = 400_000  # in all the draws
_STEPPED_EVENTS = 3000  # of a network, which draws them one at a time
_SIMULATED_SEQUENCES = 600
_MOST_DRAWS = 20


def lag_edges(record: DataRecord, longest: float | None) -> np.ndarray:
    """Even in the logarithm for events, and halfway between the steps of a coarse clock."""
    timeline = record.timeline
    span = float(np.median(np.diff(timeline.windows)))
    if isinstance(record, CountRecord):
        return np.arange(int(longest or np.clip(span / 4, 2, _MOST_BINS)) + 1) + 0.5
    gaps = timeline.gaps()
    if len(gaps) < 2:
        raise ValueError("a correlogram needs several events at different times in one sequence")
    longest = longest or max(min(100 * float(gaps.mean()), span / 4), 3 * float(np.median(gaps)))
    edges = np.geomspace(min(float(np.quantile(gaps, 0.01)), longest / 30), longest, _BARS + 1)
    step = clock_step(timeline)
    if not step:
        return edges
    ticks = np.round(edges / step).clip(1)
    return step * (np.unique(np.append(ticks, ticks[-1] + 1)) - 0.5)


def relative_rates(record: DataRecord, edges: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """`[bars]`: the targets' events between each two lags after a source's, over what their mean rates would bring.

    Only observed time counts. It is NaN where there was none.
    """
    timeline = record.timeline
    shifts = np.append(0, np.cumsum(timeline.ends - timeline.starts + 2 * edges[-1]))[:-1] - timeline.starts
    is_in_bins = isinstance(record, CountRecord)
    inside = timeline.in_window()
    times = (timeline.times + shifts[timeline.sequences()] + is_in_bins / 2)[inside]
    nodes = timeline.nodes[inside]
    sizes = np.ones(len(times)) if timeline.counts is None else timeline.counts[inside]
    is_source = np.isin(nodes, sources)
    is_target = np.isin(nodes, targets)

    rates = np.bincount(nodes, sizes, record.num_nodes) / timeline.watch.durations(record.num_nodes).clip(1e-300)
    windows = Periods.of(np.arange(len(shifts))[:, None], targets, *timeline.windows.T[:, :, None])
    spans = timeline.hidden.outside(windows).periods if timeline.hidden else windows
    turns = (spans.edges + shifts[spans.sequences, None]).ravel()
    order = np.argsort(turns, kind="stable")
    mean_rate = np.cumsum((rates[spans.nodes, None] * [1, -1]).ravel()[order])
    expected_until = np.append(0, np.cumsum(mean_rate[:-1] * np.diff(turns[order])))
    seen_until = np.append(0, np.cumsum(sizes[is_target]))

    seen, expected = np.zeros((2, len(edges)))
    for index, lag in enumerate(edges):
        later = times[is_source] + lag
        seen[index] = sizes[is_source] @ seen_until[np.searchsorted(times[is_target], later)]
        expected[index] = sizes[is_source] @ np.interp(later, turns[order], expected_until)
    return np.diff(seen) / np.where(np.diff(expected) > 1e-9, np.diff(expected), np.nan)


def simulations_like(model: Model, record: DataRecord, random: np.random.Generator) -> Iterator[DataRecord]:
    """A few data sets with the record's windows, or some of them. Each goes on from its sequence's first event."""
    total = max(float(record.timeline.totals(record.num_nodes).sum()), 1)
    limit = int(50 * total + 10_000)
    if isinstance(record, CountRecord):
        history = view_of(record).window(None, int(record.cells.times.min(initial=record.end - 1)) + 1)
        for _ in range(int(np.clip(_SIMULATED_EVENTS // max(len(record.timeline), 1), 1, _MOST_DRAWS))):
            yield record_of(model.simulate(record.end, history, random, max_events=1000 * limit))
        return
    timeline = record.timeline
    budget = _STEPPED_EVENTS if isinstance(model.process, NetworkProcess) else _SIMULATED_EVENTS
    sizes = np.diff(timeline.offsets)
    chosen = random.permutation(np.flatnonzero(sizes))[:_SIMULATED_SEQUENCES]
    kept = np.sort(chosen[np.cumsum(sizes[chosen]) - sizes[chosen] < budget])
    draws = int(np.clip(min(budget // total, _SIMULATED_SEQUENCES // len(kept)), 1, _MOST_DRAWS))
    starts = np.maximum(timeline.starts[kept], timeline.times[timeline.offsets[kept]])
    ends = starts + (timeline.ends[kept] - starts) * np.minimum(budget / sizes[kept], 1)
    for _ in range(draws):
        parts = []
        for sequence, start, end in zip(kept, starts[:, None], ends.tolist(), strict=True):
            past = view_of(record.cut(sequence[None], start, start))
            parts.append(model.simulate(end, past, random, max_events=min(limit, 20 * budget)))
        drawn = record_of(Events.stack(parts))
        hidden = timeline.hidden.within(kept, -np.inf, np.inf)
        drawn = drawn.only(~hidden.covers(drawn.timeline.sequences(), drawn.timeline.nodes, drawn.timeline.times))
        yield replace(drawn, timeline=replace(drawn.timeline, unobserved=hidden))
