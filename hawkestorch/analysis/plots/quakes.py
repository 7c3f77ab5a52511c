"""An earthquake catalog beside its model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...data.events import Events
from ...data.periods import ALL_NODES, Periods
from ...data.sequences import EventRecord
from ...data.views import record_of, view_of
from ...models.model import Model, engine_of
from ...ops.reach import Points
from ...parts.magnitudes import b_value_of, step_of
from ...parts.spreads import PowerLaw
from ...support.arguments import is_at_least
from ..attribution import attribution
from ..quakes import completeness
from .common import axes_of, legend, per, shade, time_axis

_MOST_DOTS = 30_000


def _largest(marks: np.ndarray) -> np.ndarray:
    """Positions, with the largest last so that they are drawn on top."""
    return np.argsort(marks, kind="stable")[-_MOST_DOTS:]


def _marks(catalog: Events) -> np.ndarray:
    completeness(catalog)  # which refuses a catalog with none
    assert catalog.marks is not None
    return catalog.marks


def _sizes(marks: np.ndarray) -> np.ndarray:
    return 2 * 60 ** ((marks - marks.min()) / max(np.ptp(marks), 1))


def magnitudes(catalog: Events, *, ax: Axes | None = None) -> Axes:
    """Each event's magnitude against its time. Of very many, only the largest are shown."""
    ax = axes_of(ax)
    marks = _marks(catalog)
    shown = _largest(marks)
    x = time_axis(ax, catalog.times[shown], record_of(catalog).clock)
    ax.scatter(x, marks[shown], _sizes(marks[shown]), alpha=0.5, linewidths=0)
    ax.set_ylabel("magnitude")
    if catalog.num_sequences == 1:
        shade(ax, record_of(catalog).timeline.hidden, record_of(catalog).clock)
    return ax


def magnitude_counts(catalog: Events, *, ax: Axes | None = None) -> Axes:
    """How many events have each magnitude or more, beside Gutenberg and Richter's line above completeness."""
    ax = axes_of(ax)
    marks = _marks(catalog)
    width = max(step_of(marks), 0.1)
    bins, counts = np.unique(np.floor(marks / width + 1e-4) * width, return_counts=True)
    handles = [
        *ax.plot(bins, counts[::-1].cumsum()[::-1], "o", markersize=4),
        *ax.plot(bins, counts, "^", markersize=3),
    ]
    names = ["that or more", "in each bin"]
    complete = completeness(catalog)
    kept = marks[is_at_least(marks, complete)]
    slope = b_value_of(kept, complete) if len(kept) > 1 else np.nan
    if np.isfinite(slope):
        ends = np.array([complete, marks.max()])
        handles += ax.plot(ends, len(kept) * 10 ** (-slope * (ends - complete)), color="black", linewidth=1)
        handles.append(ax.axvline(complete, color="grey", linestyle=":"))
        names += [f"b = {slope:.2f}", f"complete from {complete:g}"]
    ax.set(yscale="log", xlabel="magnitude", ylabel="events", ylim=(0.7, None))
    legend(ax, handles, names)
    return ax


def _expected_until(model: Model, events: EventRecord, times: np.ndarray) -> np.ndarray:
    """Of all nodes while they were observed, from the first of `times`, given the events before each."""
    baseline = model.process.baseline
    steps, nodes = (grid.ravel() for grid in np.indices((len(times) - 1, events.num_nodes)))
    owners, spans = events.timeline.hidden.outside(Periods.of(0, nodes, times[steps], times[steps + 1]))
    edges = Points(spans.sequences.repeat(2), spans.edges.ravel(), spans.nodes.repeat(2))
    offspring = np.diff(model.engine.offspring_until(events, edges))[::2]
    background = baseline.on_arrays(baseline.integral, spans.starts, spans.ends, spans.nodes)
    return np.append(0, np.bincount(steps[owners], offspring + background, len(times) - 1).cumsum())


def cumulative(model: Model, data: Events, *, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """The count of events so far, beside the count that the model expects given the events before each moment."""
    ax = axes_of(ax)
    events = engine_of(model).prepare(data).sequence(sequence)
    scored = model.engine.targets(events).times
    times = np.union1d(np.linspace(events.start, events.end, 500), scored[:: 1 + len(scored) // 500])
    x = time_axis(ax, times, events.clock)
    handles = ax.plot(x, np.searchsorted(scored, times, "right"), color="black", linewidth=1.3)
    handles += ax.plot(x, _expected_until(model, events, times), color="C3", linewidth=1, linestyle="--")
    ax.set(ylabel="events so far", ylim=(0, None))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    shade(ax, events.timeline.hidden, events.clock)
    legend(ax, handles, ["observed", "expected"])
    return ax


def omori(model: Model, catalog: Events, *, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """The rate after the largest event on log axes, observed and expected."""
    ax = axes_of(ax)
    events = engine_of(model).prepare(catalog).sequence(sequence)
    _marks(view_of(events))
    marks = events.columns["marks"]
    scored = model.engine.targets(events).times
    shock = events.timeline.times[marks.argmax()]
    lags = scored[scored > shock] - shock
    ax.set(xscale="log", yscale="log", ylabel=per(events.clock))
    ax.set_xlabel(f"{events.unit or 'time'} since the largest event, of magnitude {marks.max():.1f}")
    if len(np.unique(lags)) < 2:
        return ax
    edges = np.geomspace(lags[0], events.end - shock, 26)
    counts = np.histogram(lags, edges)[0]
    middles = np.sqrt(edges[:-1] * edges[1:])
    widths = events.timeline.hidden.time_outside(Periods.of(0, ALL_NODES, shock + edges[:-1], shock + edges[1:]))
    widths = np.where(widths > 0, widths, np.nan)
    handles = ax.plot(middles[counts > 0], (counts / widths)[counts > 0], "o", color="black", markersize=4)
    handles += ax.plot(middles, np.diff(_expected_until(model, events, shock + edges)) / widths, color="C3")
    legend(ax, handles, ["observed", "expected"])
    return ax


def epicentres(model: Model, catalog: Events, *, ax: Axes | None = None) -> Axes:
    """A map of the events, sized by magnitude and coloured by their probability of being background."""
    ax = axes_of(ax)
    spread = model.process.spread
    if not isinstance(spread, PowerLaw):
        raise TypeError("a map of epicentres needs an ETAS model in space")
    chances = attribution(model, catalog).background
    marks = _marks(catalog)
    assert catalog.locations is not None
    shown = _largest(marks)
    x, y = spread.polygon.near(catalog.locations[shown]).T
    dots = ax.scatter(
        x, y, _sizes(marks[shown]), chances[shown], cmap="coolwarm_r", vmin=0, vmax=1, alpha=0.7, linewidths=0
    )
    ax.figure.colorbar(dots, ax=ax, label="probability of being background", pad=0.02)
    outline(ax, spread)
    if spread.is_bounded:  # a few offspring land very far away
        left, right, bottom, top = spread.polygon.box
        margin = 0.15 * max(right - left, top - bottom)
        ax.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    return ax


def outline(ax: Axes, spread: PowerLaw) -> None:
    """The region, on axes that keep its shape."""
    region = spread.polygon
    ax.fill(*region.corners.T, fill=False, edgecolor="black", linewidth=0.8)
    if spread.lonlat:
        ax.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(region.box[2:].mean())))
    else:
        ax.set(xlabel="x", ylabel="y", aspect=1)
