"""Residuals and forecasts."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ...data.argument_types import Nodes
from ...data.clock import Clock
from ...data.count_record import CountRecord
from ...data.labels import Label
from ...data.sequences import EventRecord
from ..prediction.backtest import Backtest
from ..prediction.forecasting import Forecast
from ..rescaling import Residuals
from .common import axes_of, chosen_nodes, legend, text_of, time_axis

_MOST_PATHS = 2000  # that a plot's bands are taken from


def qq(residuals: Residuals, *, nodes: Nodes | None = None, ax: Axes | None = None) -> Axes:
    """Rescaled waits against Exp(1), pooled and for `nodes` (labels). A model that fits follows the diagonal."""
    ax = axes_of(ax)
    labels = residuals.labels
    sizes = np.bincount(residuals.nodes, minlength=len(labels))
    chosen = chosen_nodes(nodes, labels, sizes) if len(labels) > 1 else np.zeros(0, int)
    lines: list[Line2D] = []
    names = []
    groups = [(text_of(labels[node]), residuals.gaps[residuals.nodes == node]) for node in chosen]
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
        legend(ax, lines, names)
    return ax


def waiting_times(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table from `ht.residuals(model, counts).waiting_times()`: observed shares, on the simulated ones."""
    ax = axes_of(ax)
    x = np.arange(len(table))
    bars = ax.bar(x, table["simulated"], color="C0", alpha=0.35)
    ranges = ax.vlines(x, table["low"], table["high"], "C0")
    dots = ax.scatter(x, table["observed"], 18, "black", zorder=3)
    ends = zip(table["shortest"], table["longest"], strict=True)
    names = [f"{low:.0f}+" if np.isinf(high) else f"{low:.0f}" + f"–{high:.0f}" * (high > low) for low, high in ends]
    ax.set_xticks(x, names, fontsize="small", rotation=45 if len(x) > 8 else 0)
    ax.set(xlabel="bins until the next occupied one", ylabel="share of waits")
    legend(ax, [dots, bars, ranges], ["observed", "simulated", "95% of simulations"])
    return ax


def forecast(forecast: Forecast, *, nodes: Nodes | None = None, ax: Axes | None = None) -> Axes:
    """Events counted from the start of the forecast, on `nodes` (labels) or on all, with the recent past."""
    if math.isinf(forecast.horizon):
        return _cascade_sizes(forecast, nodes, axes_of(ax))
    ax = axes_of(ax)
    past = forecast._history
    horizon = forecast.horizon
    steps = int(horizon) if isinstance(past, CountRecord) and horizon <= 300 else 100
    chosen = np.arange(len(forecast.labels)) if nodes is None else chosen_nodes(nodes, forecast.labels, np.zeros(0))
    single = forecast._single
    running = _running_counts(forecast, chosen, steps)
    start, clock = (forecast.start, forecast._clock) if single else (0.0, Clock(forecast._clock.unit))
    x = time_axis(ax, forecast._times(start + np.linspace(0, horizon, steps + 1)), clock)
    low, lower, middle, upper, high = np.quantile(running, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    handles: list[Artist] = [*ax.plot(x, middle, color="C0")]
    for below, above, alpha in (lower, upper, 0.35), (low, high, 0.2):
        handles.append(ax.fill_between(x, below, above, color="C0", alpha=alpha, linewidth=0))
    names = ["median", "50% of paths", "90% of paths"]
    if forecast.is_calibrated and (nodes is None or len(chosen) == 1):
        ends = forecast.quantile([0.05, 0.95], total=nodes is None).reshape(2, -1)[:, chosen[0]]
        handles += ax.plot([x[-1]] * 2, ends, color="C1", marker="_", markersize=10, linewidth=2)
        names.append("90%, calibrated")
    earliest = max(past.start, start - horizon)
    if single and earliest < start:
        rows = past.timeline
        grid = np.linspace(
            earliest, start, 400 if isinstance(past, EventRecord) else int(min(start - earliest, 400)) + 1
        )
        first = np.searchsorted(rows.times, earliest)
        sizes = np.isin(rows.nodes[first:], chosen) * (1 if rows.weights is None else rows.weights[first:])
        seen = np.append(0, np.cumsum(sizes))[
            np.searchsorted(rows.times[first:], grid, "right" if rows.weights is None else "left")
        ]
        handles += ax.plot(time_axis(ax, forecast._times(grid), clock), seen - sizes.sum(), color="black")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel("events since the start")
    legend(ax, handles, [*names, "observed"][: len(handles)])
    return ax


def _cascade_sizes(forecast: Forecast, nodes: Nodes | None, ax: Axes) -> Axes:
    chosen = slice(None) if nodes is None else chosen_nodes(nodes, forecast.labels, np.zeros(0))
    sizes = np.sort(forecast.counts[:, chosen].sum(1))
    ax.step(np.append(0, sizes), np.arange(len(sizes), -1, -1) / len(sizes), where="post")
    ax.set(xlabel="events still to come", ylabel="chance of more than that", xlim=(0, None), ylim=(0, 1))
    return ax


def backtest(backtest: Backtest, *, node: Label | None = None, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Each period's forecast and what happened, for one node (a label) or for all together."""
    ax = axes_of(ax)
    column = -1 if node is None else int(chosen_nodes([node], backtest.labels, np.zeros(0))[0])
    x = time_axis(ax, backtest._to_time(backtest.origins), backtest._clock)
    low, high = backtest._interval(level)[:, :, column]
    observed = backtest._observed[:, column]
    is_missed = (observed < low) | (observed > high)
    size = 9 if len(x) < 150 else 4
    handles = [
        *ax.plot(x, backtest._records["model"].means[:, column], color="C0", linewidth=0.8, drawstyle="steps-mid"),
        ax.fill_between(x, low, high, color="C0", alpha=0.25, linewidth=0, step="mid"),
        ax.scatter(x[~is_missed], observed[~is_missed], size, "black", linewidth=0, zorder=3),
        ax.scatter(x[is_missed], observed[is_missed], 2 * size, "C3", marker="x", linewidth=0.8, zorder=3),
    ]
    ax.set(ylabel="events in the period", ylim=(0, None))
    interval = f"{level:.0%} interval" + ", calibrated" * backtest.is_calibrated
    legend(ax, handles, ["expected", interval, "observed, inside", "observed, outside"])
    return ax


def _running_counts(forecast: Forecast, nodes: np.ndarray, steps: int) -> np.ndarray:
    """`[paths, steps + 1]`: the events on `nodes` up to each step."""
    counts = np.zeros((min(len(forecast.counts), _MOST_PATHS), steps + 1))
    for rows in forecast._paths.rows(0, len(counts)):
        own = np.isin(rows.nodes, nodes)
        step = np.ceil(rows.lags[own] * steps / forecast.horizon).astype(int).clip(1, steps)
        cells = rows.paths[own].astype(np.int64) * (steps + 1) + step
        counts += np.bincount(cells, rows.sizes[own], counts.size).reshape(counts.shape)
    return counts.cumsum(1)
