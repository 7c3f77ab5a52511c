"""Events, and the rates along them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm

from ...bayes.aggregated import scattered
from ...data.argument_types import Nodes
from ...data.coarse import CoarseEvents
from ...data.count_record import CountRecord
from ...data.counts import Counts
from ...data.events import Events, require_events
from ...data.periods import NO_PERIODS
from ...data.shard import Data, DataRecord
from ...data.views import record_of, view_of
from ...models.binned import CountModel
from ...models.model import Model, require_model
from ...parts.spreads import PowerLaw
from .common import CELLS, LINES, axes_of, chosen_nodes, curves, hidden_times, name_ticks, per, shade, time_axis
from .quakes import outline


def events(data: Events | Counts | CoarseEvents, *, ax: Axes | None = None) -> Axes:
    """A tick for each event, by node; or, for many events, their density. Sequences are drawn together.

    What was not observed is grey, where there is one sequence.
    """
    ax = _events(data, axes_of(ax))
    record = record_of(data)
    shade(ax, hidden_times(record), record.clock, in_rows=ax.get_ylabel() == "node")
    return ax


def _where_observed(rates: np.ndarray, times: np.ndarray, record: DataRecord) -> np.ndarray:
    """`[times, M]` with NaN elsewhere, so that a curve breaks off."""
    hidden = record.timeline.hidden if len(record.timeline.starts) == 1 else NO_PERIODS
    return np.where(hidden.covers(0, np.arange(rates.shape[1]), times[:, None]), np.nan, rates)


def _events(data: Events | Counts | CoarseEvents, ax: Axes) -> Axes:
    sizes = None
    if isinstance(data, Counts):
        counts = record_of(data)
        if data.num_nodes <= LINES and len(data) <= 2000:
            x = time_axis(ax, counts.times_of(np.arange(data.start, data.end) + 0.5), counts.clock)
            return curves(ax, x, data.counts, data.labels, None, "events per bin")
        sizes = counts.scored_values
        data = Events(
            counts.times_of(counts.cells.times + 0.5),
            counts.cells.nodes,
            start=counts.times_of(data.start),
            end=counts.times_of(data.end),
            labels=data.labels,
            unit=data.unit,
            origin=data.origin,
        )
    elif isinstance(data, CoarseEvents):
        data = view_of(scattered(data, np.random.default_rng(0)))
    clock = record_of(require_events("data", data)).clock
    x = time_axis(ax, data.times, clock)
    left, right = time_axis(ax, [data.start, data.end], clock)
    if len(data) <= 2000 and data.num_nodes <= CELLS and (sizes is None or sizes.sum() <= 2000):
        ax.vlines(x, data.nodes - 0.35, data.nodes + 0.35, linewidth=0.6, alpha=0.7)
    elif data.num_nodes == 1:
        ax.hist(x, 200, range=(left, right), weights=sizes)
        ax.set(xlim=(left, right), ylabel="events per bar")
        return ax
    else:
        limits = (-0.5, data.num_nodes - 0.5), (left, right)
        density = np.histogram2d(data.nodes, x, (min(data.num_nodes, 100), 200), limits, weights=sizes)[0]
        extent = left, right, data.num_nodes - 0.5, -0.5
        image = ax.imshow(density, "Blues", PowerNorm(0.4), aspect="auto", interpolation="nearest", extent=extent)
        ax.figure.colorbar(image, ax=ax, label="events per cell", pad=0.02)
    name_ticks(ax.yaxis, data.labels)
    ax.set(xlim=(left, right if right > left else None), ylim=(data.num_nodes - 0.5, -0.5), ylabel="node")
    return ax


def intensity(model: Any, data: Data, *, nodes: Nodes | None = None, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """The rates of `nodes` (labels) over one sequence, above a tick for each event. Zoom with `data.window`."""
    record = model.engine.prepare(data)
    ax = axes_of(ax)
    if isinstance(record, CountRecord):
        return _expected_counts(model, record, nodes, ax)
    record = record.sequence(sequence)
    budget = max(50, min(1500, 1_500_000 // model.num_nodes))
    times = np.linspace(record.start, record.end, budget)
    if len(record) <= budget // 2:  # both sides of every jump
        times = np.sort(np.concatenate([times, record.times, np.nextafter(record.times, record.end)]))
    rates = _where_observed(model.intensity(view_of(record), times), times, record)
    curves(ax, time_axis(ax, times, record.clock), rates, record.labels, nodes, per(record.clock))
    shade(ax, hidden_times(record), record.clock)
    chosen = chosen_nodes(nodes, record.labels, np.nansum(rates, 0))
    for node, line in zip(chosen, ax.get_lines()[-len(chosen) :], strict=True):
        own = record.times[record.nodes == node]
        if len(own) <= 500:
            ax.vlines(time_axis(ax, own, record.clock), 0, 0.03, line.get_color(), transform=ax.get_xaxis_transform())
    return ax


def _expected_counts(model: CountModel, counts: CountRecord, nodes: Nodes | None, ax: Axes) -> Axes:
    bins = np.unique(np.linspace(counts.start, counts.end - 1, min(len(counts), 3000)).round())
    rates = model.intensity(view_of(counts), bins)
    x = time_axis(ax, counts.times_of(bins + 0.5), counts.clock)
    curves(ax, x, rates, counts.labels, nodes, "events per bin")
    chosen = chosen_nodes(nodes, counts.labels, rates.sum(0))
    cells = counts.cells
    values = counts.scored_values
    for node, line in zip(chosen, ax.get_lines()[-len(chosen) :], strict=True):
        own = time_axis(ax, counts.times_of(cells.times[cells.nodes == node] + 0.5), counts.clock)
        if rates.max() > 1:
            ax.scatter(own, values[cells.nodes == node], 4, color=line.get_color(), alpha=0.5, linewidths=0)
        elif len(own) <= 500:
            ax.vlines(own, 0, 0.03, line.get_color(), transform=ax.get_xaxis_transform())
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 or 1)
    shade(ax, hidden_times(counts), counts.clock)
    return ax


def intensity_map(
    model: Any,
    data: Events,
    at: float | None = None,
    *,
    nodes: Nodes | None = None,
    sequence: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The rate per unit of area at time `at`, by default the end, summed over `nodes` (labels) or over all."""
    spread = require_model(model).process.spread
    if spread is None:
        raise TypeError(f"a map needs a SpatioTemporalHawkes, or ETAS in space; got {type(model).__name__}")
    ax = axes_of(ax)
    box = spread.box
    at = data.end if at is None else at
    x, y = (np.linspace(low, high, 601)[1::2] for low, high in box.reshape(2, 2))
    chosen = slice(None) if nodes is None else chosen_nodes(nodes, model.labels, np.zeros(0))
    rates = model.intensity_map(data, at, x, y, sequence=sequence)[chosen].sum(0)
    top = max(rates.max(), 1e-300)
    scale = LogNorm(min(max(rates.min(), top * 1e-6), top / 10), top, clip=True)
    image = ax.imshow(rates.clip(1e-300), "magma_r", scale, origin="lower", extent=tuple(box))
    ax.figure.colorbar(image, ax=ax, label=f"{per(model.process.clock)} and unit of area", pad=0.02)
    unit = " (km)" if data.centre is not None else ""
    ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}")
    if isinstance(spread, PowerLaw):
        outline(ax, spread)
    return ax


def baseline(
    model: Model,
    start: float,
    end: float,
    *,
    nodes: Nodes | None = None,
    data: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The background rates of `nodes` (labels) from `start` to `end`, on the model's clock.

    With `data`, the curves leave out what it did not observe, where a fit says nothing of them.
    """
    if not end > start:
        raise ValueError(f"end ({end}) must be after start ({start})")
    ax = axes_of(ax)
    part = model.process.baseline
    record = model.engine.no_history() if data is None else model.engine.prepare(data)
    if model.process.kernel.is_in_bins:
        nothing = record_of(model.simulate(0))
        bins = np.unique(np.linspace(start, end - 1, 3000).round())
        x = time_axis(ax, nothing.times_of(bins + 0.5), model.process.clock)
        rates = _where_observed(model.engine.rates(nothing, bins), bins, record)
        curves(ax, x, rates, model.labels, nodes, "events per bin")
        shade(ax, hidden_times(record), model.process.clock)
        return ax
    step = (end - start) / max(100, min(1000, 2_000_000 // model.num_nodes))
    # Means over short spans. A cycle too fast to draw fills each span a whole number of times, and so averages out.
    for period in sorted(filter(None, part.period_lengths())):
        step = period * np.ceil(step / period) if period < 16 * step else step
    edges = np.arange(start, end + step / 2, step)[:, None]
    rates = part.on_arrays(part.integral, edges[:-1], edges[1:], np.arange(model.num_nodes)) / np.diff(edges, axis=0)
    middles = (edges[:-1, 0] + edges[1:, 0]) / 2
    rates = _where_observed(rates, middles, record)
    ax = curves(ax, time_axis(ax, middles, part.clock), rates, model.labels, nodes, per(part.clock))
    ax.set_ylim(0, 1.1 * max(ax.dataLim.y1, 0) or 1)
    shade(ax, hidden_times(record), part.clock)
    return ax
