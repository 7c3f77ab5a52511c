"""Plots. Each draws on `ax`, or on a new figure, and returns the axes.

With many nodes they show the busiest few by name, or the total, or a matrix, so that they stay readable.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from ..data.clock import Clock
from ..data.events import Events, require_events
from ..data.labels import Label, positions
from ..models.baselines.calendar import period_lengths
from ..models.hawkes import Hawkes
from .attribution import link_table
from .forecasting import Forecast
from .rescaling import Residuals
from .tables import short

__all__ = ["baseline", "events", "excitation", "forecast", "intensity", "kernels", "qq"]

_LINES, _NAMED, _CELLS = 6, 30, 200  # the most curves, tick labels and matrix rows that can be told apart


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: Label) -> str:
    return short(label, 22).replace("$", r"\$")  # a pair of dollar signs would start math text


def _legend(ax: Axes, handles: Sequence[Any], names: Sequence[str], title: str | None = None) -> None:
    ax.legend(handles, names, title=title, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _time_axis(ax: Axes, times: Any, clock: Clock) -> np.ndarray:
    """Label the x axis, and give the positions of `times` on it."""
    if clock.origin is None:
        ax.set_xlabel(f"time ({clock.unit})" if clock.unit else "time")
        return np.asarray(times)
    ax.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(maxticks=9))
    ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return matplotlib.dates.date2num(clock.origin.tz_localize(None).asm8) + np.asarray(times) / clock.length_of("days")


def _per(clock: Clock) -> str:
    return f"events per {clock.unit[:-1] if clock.unit else 'unit of time'}"


def _chosen(nodes: Any, labels: list[Label], sizes: np.ndarray) -> np.ndarray:
    if nodes is None:
        return np.sort(np.argsort(-sizes, kind="stable")[:_LINES])
    return positions([nodes] if isinstance(nodes, str | int) else nodes, labels, "the labels are")


def _name_ticks(axis: Any, labels: Sequence[Label], **style: Any) -> None:
    places = range(0, len(labels), 1 if len(labels) <= _NAMED else -(-len(labels) // 15))
    axis.set_ticks(places, [_text(labels[place]) for place in places], fontsize="small", **style)


def _curves(ax: Axes, x: np.ndarray, rates: np.ndarray, labels: list[Label], nodes: Any, clock: Clock) -> Axes:
    """`rates` is `[len(x), M]`."""
    chosen = _chosen(nodes, labels, rates.sum(0))
    lines = ax.plot(x, rates[:, chosen], linewidth=1)
    ax.set(ylabel=_per(clock), xlim=(x[0], x[-1]), ylim=(0, None))
    if len(labels) > 1:
        title = f"highest {len(chosen)} of {len(labels):,}" if nodes is None and len(labels) > _LINES else None
        _legend(ax, lines, [_text(labels[node]) for node in chosen], title)
    return ax


def events(data: Events, *, ax: Axes | None = None) -> Axes:
    """A tick for each event, by node; or, for many events, their density. Sequences are drawn together."""
    data, ax = require_events("data", data), _axes(ax)
    x, (left, right) = _time_axis(ax, data.times, data._clock), _time_axis(ax, [data.start, data.end], data._clock)
    if len(data) <= 2000 and data.num_nodes <= _CELLS:
        ax.vlines(x, data.nodes - 0.35, data.nodes + 0.35, linewidth=0.6, alpha=0.7)
    elif data.num_nodes == 1:
        ax.hist(x, 200, range=(left, right))
        ax.set(xlim=(left, right), ylabel="events per bar")
        return ax
    else:
        limits = (-0.5, data.num_nodes - 0.5), (left, right)
        density = np.histogram2d(data.nodes, x, (min(data.num_nodes, 100), 200), limits)[0]
        extent = left, right, data.num_nodes - 0.5, -0.5
        image = ax.imshow(density, "Blues", PowerNorm(0.4), aspect="auto", interpolation="nearest", extent=extent)
        ax.figure.colorbar(image, ax=ax, label="events per cell", pad=0.02)
    _name_ticks(ax.yaxis, data.labels)
    ax.set(xlim=(left, right if right > left else None), ylim=(data.num_nodes - 0.5, -0.5), ylabel="node")
    return ax


def intensity(model: Hawkes, data: Events, *, nodes: Any = None, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """The rates of `nodes` (labels) over one sequence, above a tick for each event. Zoom with `data.window`."""
    data, ax = model._restated(data).sequence(sequence), _axes(ax)
    budget = max(50, min(1500, 1_500_000 // model.num_nodes))
    times = np.linspace(data.start, data.end, budget)
    if len(data) <= budget // 2:  # both sides of every jump
        times = np.sort(np.concatenate([times, data.times, np.nextafter(data.times, np.inf)]))
    rates = model.intensity(data, times)
    _curves(ax, _time_axis(ax, times, data._clock), rates, data.labels, nodes, data._clock)
    chosen = _chosen(nodes, data.labels, rates.sum(0))
    for node, line in zip(chosen, ax.get_lines()[-len(chosen) :], strict=True):
        if len(own := data.times[data.nodes == node]) <= 500:
            ax.vlines(_time_axis(ax, own, data._clock), 0, 0.03, line.get_color(), transform=ax.get_xaxis_transform())
    return ax


def excitation(model: Hawkes, *, ax: Axes | None = None) -> Axes:
    """Direct offspring per event, summed over decays. Of more than 200 nodes, the 60 with the most links' weight."""
    ax, branching, shown = _axes(ax), model._branching(), np.arange(model.num_nodes)
    if model.num_nodes > _CELLS:
        left, right = branching
        weight = left.sum(0) + left.sum(1) if right is None else right @ left.sum(0) + left @ right.sum(0)
        shown = np.sort(np.argsort(-weight)[:60])
        ax.set_title(f"the {len(shown)} most linked of {model.num_nodes:,} nodes", fontsize="medium")
    matrix, labels = branching.block(shown, shown), [model.labels[node] for node in shown]
    top = float(np.quantile(matrix[matrix > 0], 0.98 if len(shown) > 8 else 1)) if matrix.any() else 1.0
    image = ax.imshow(matrix, "Blues", vmin=0, vmax=top, interpolation="nearest")
    ax.figure.colorbar(
        image, ax=ax, label="direct offspring per event", extend="max" if matrix.max() > top else "neither"
    )
    _name_ticks(ax.xaxis, labels, rotation=90 if len(shown) > 5 or max(len(str(each)) for each in labels) > 8 else 0)
    _name_ticks(ax.yaxis, labels)
    for (row, column), value in np.ndenumerate(matrix) if len(shown) <= 8 else ():
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color="white" if value > 0.6 * top else "black")
    ax.set(xlabel="source", ylabel="target")
    return ax


def kernels(model: Hawkes, *, links: Sequence[tuple[Label, Label]] | None = None, ax: Axes | None = None) -> Axes:
    """What an event adds to a rate over time, for `links` as (source, target) labels; by default the strongest."""
    ax, (left, right, decay) = _axes(ax), model._arrays()
    if links is None:
        strongest = link_table(model, None, top=_LINES)
        links = list(zip(strongest["source"], strongest["target"], strict=True))
    sources, targets = (positions([link[side] for link in links], model.labels, "the labels are") for side in (0, 1))
    masses = left[targets, sources] if right is None else np.einsum("nrk,nr->nk", left[targets], right[sources])
    decays = decay[targets, sources] if model.per_pair else np.broadcast_to(decay, masses.shape)
    used = decays[masses > 0] if masses.any() else decay
    if spread := used.max() > 20 * used.min():
        ax.set(xscale="log", yscale="log")
    lags = np.geomspace(0.05 / used.max(), 5 / used.min(), 300) if spread else np.linspace(0, 5 / used.min(), 300)
    curves = (masses * decays * np.exp(-decays * lags[:, None, None])).sum(2)
    floor = 0.02 * (masses * decays)[masses > 0.01 * masses.max()].min() if spread and masses.any() else 0
    lines = ax.plot(lags, curves, linewidth=1.3)
    ax.set(xlabel=f"lag ({model.unit})" if model.unit else "lag", ylabel=f"added {_per(model._clock)}")
    ax.set(xlim=(lags[0], lags[-1]), ylim=(floor, 2 * curves.max() if floor else None))
    if model.num_nodes > 1 and lines:
        _legend(ax, lines, [f"{_text(source)} → {_text(target)}" for source, target in links])
    return ax


def baseline(model: Hawkes, start: float, end: float, *, nodes: Any = None, ax: Axes | None = None) -> Axes:
    """The background rates of `nodes` (labels) from `start` to `end`, on the model's clock."""
    if not end > start:
        raise ValueError(f"end ({end}) must be after start ({start})")
    ax, part = _axes(ax), model.baseline
    step = (end - start) / max(100, min(1000, 2_000_000 // model.num_nodes))
    # Means over short spans. A cycle too fast to draw fills each span a whole number of times, and so averages out.
    for period in sorted(filter(None, period_lengths(part))):
        step = period * np.ceil(step / period) if period < 16 * step else step
    edges = np.arange(start, end + step / 2, step)[:, None]
    rates = part._evaluate(part.integral, edges[:-1], edges[1:], np.arange(model.num_nodes)) / np.diff(edges, axis=0)
    middles = _time_axis(ax, (edges[:-1, 0] + edges[1:, 0]) / 2, part.clock)
    ax = _curves(ax, middles, rates, model.labels, nodes, part.clock)
    ax.set_ylim(0, 1.1 * ax.dataLim.y1 or 1)
    return ax


def qq(residuals: Residuals, *, nodes: Any = None, ax: Axes | None = None) -> Axes:
    """Rescaled waits against Exp(1), pooled and for `nodes` (labels). A model that fits follows the diagonal."""
    ax, labels = _axes(ax), residuals.labels
    chosen: Any = _chosen(nodes, labels, np.bincount(residuals.nodes, minlength=len(labels))) if len(labels) > 1 else []
    lines: list[Any] = []
    names = []
    groups = [(_text(labels[node]), residuals.gaps[residuals.nodes == node]) for node in chosen]
    for name, gaps in [("all nodes", residuals.gaps), *groups]:
        if len(gaps):
            ranks = np.unique(len(gaps) - np.geomspace(len(gaps), 1, 400).round().astype(int))
            style: dict[str, Any] = {"linewidth": 1} if lines else {"color": "black", "linewidth": 2, "zorder": 3}
            lines += ax.plot(-np.log1p(-(ranks + 0.5) / len(gaps)), np.sort(gaps)[ranks], **style)
            names.append(name)
    ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
    reach = max(1.0, np.log(2 * max(len(residuals.gaps), 1)))
    ax.set(xlabel="expected wait, if the model is right", ylabel="rescaled wait", xlim=(0, reach))
    ax.set_ylim(0, min(max(reach, ax.dataLim.y1), 3 * reach))
    if len(lines) > 1:
        _legend(ax, lines, names)
    return ax


def forecast(forecast: Forecast, *, nodes: Any = None, ax: Axes | None = None) -> Axes:
    """Events counted from the start of the forecast, on `nodes` (labels) or on all, with the recent past."""
    ax, past, horizon, steps = _axes(ax), forecast._history, forecast.horizon, 100
    chosen = np.arange(len(forecast.labels)) if nodes is None else _chosen(nodes, forecast.labels, np.zeros(0))
    own, paths, single = np.isin(forecast._nodes, chosen), len(forecast.counts), len(forecast._starts) == 1
    step = np.ceil(forecast._lags[own] / horizon * steps).astype(int).clip(1, steps)
    cells = forecast._paths[own].astype(np.int64) * (steps + 1) + step
    running = np.bincount(cells, minlength=paths * (steps + 1)).reshape(paths, -1).cumsum(1)
    start, clock = (forecast.start, forecast._clock) if single else (0.0, Clock(forecast._clock.unit))
    x = _time_axis(ax, start + np.linspace(0, horizon, steps + 1), clock)
    low, lower, middle, upper, high = np.quantile(running, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    handles: list[Any] = [*ax.plot(x, middle, color="C0")]
    for below, above, alpha in (lower, upper, 0.35), (low, high, 0.2):
        handles.append(ax.fill_between(x, below, above, color="C0", alpha=alpha, linewidth=0))
    if single and (earliest := max(past.start, start - horizon)) < start:
        recent = past.window(earliest)
        times, grid = recent.times[np.isin(recent.nodes, chosen)], np.linspace(earliest, start, 400)
        handles += ax.plot(
            _time_axis(ax, grid, clock), np.searchsorted(times, grid, "right") - len(times), color="black"
        )
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel("events since the start")
    _legend(ax, handles, ["median", "50% of paths", "90% of paths", "observed"][: len(handles)])
    return ax
