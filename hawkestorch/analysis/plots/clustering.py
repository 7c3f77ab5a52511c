"""The correlogram of the data, beside the model's own."""

import warnings

import numpy as np
from matplotlib.axes import Axes

from ...data.argument_types import Nodes, Seed
from ...data.count_record import CountRecord
from ...data.counts import Counts
from ...data.events import require_events
from ...data.grid import as_length
from ...data.labels import Label
from ...data.shard import Data
from ...data.views import record_of
from ...models.model import Model, engine_of
from ...simulation.branching import generator
from ..correlation import lag_edges, relative_rates, simulations_like
from .common import axes_of, chosen_nodes
from .durations import duration_axis


def correlogram(
    data: Data,
    model: Model | None = None,
    *,
    source: Nodes | None = None,
    target: Nodes | None = None,
    max_lag: float | str | None = None,
    seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """The rate of `target` at each lag after an event of `source`, over its mean rate. Both default to all the nodes.

    With a `model`, it also draws the mean and the range of a few simulations over the same windows. Where the data
    leave that range, the model has too much or too little clustering at that lag.
    """
    data = data if isinstance(data, Counts) else require_events("data", data)
    record = record_of(data) if model is None else engine_of(model).prepare(data)
    step = record.bin_width if isinstance(record, CountRecord) else 1.0
    longest = None if max_lag is None else as_length("max_lag", max_lag, record.clock) / step
    if isinstance(record, CountRecord) and longest is not None and longest < 1:
        raise ValueError(f"max_lag must be at least one bin, which is {step:g}; got {max_lag!r}")
    edges = lag_edges(record, longest)
    sources, targets = (_nodes(each, record.labels) for each in (source, target))
    is_in_bins = isinstance(record, CountRecord)
    lags = step * (edges[:-1] + 0.5 if is_in_bins else np.sqrt(edges[:-1] * edges[1:]))
    ax = axes_of(ax)
    observed = relative_rates(record, edges, sources, targets)
    ax.plot(lags, observed, "o", color="0.15", markersize=3.5, label="data", zorder=3)
    if model is not None:
        drawn = simulations_like(model, record, generator(seed))
        rates = np.array([relative_rates(each, edges, sources, targets) for each in drawn])
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a lag that no simulation reached
            low, high = np.nanquantile(rates, [0, 1], 0)
            mean = np.nanmean(rates, 0)
        (line,) = ax.plot(lags, mean, linewidth=1.5, label="model")
        ax.fill_between(lags, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.legend(frameon=False, fontsize="small")
    ax.axhline(1, color="grey", linewidth=0.6)
    ax.set(ylabel="rate after an event, over its mean", xscale="linear" if is_in_bins else "log")
    if np.nanmax(observed, initial=0) > 30:
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylim(0, None)
    duration_axis(ax, record.clock, "lag")
    return ax


def _nodes(nodes: Nodes | None, labels: list[Label]) -> np.ndarray:
    return np.arange(len(labels)) if nodes is None else chosen_nodes(nodes, labels, np.zeros(0))
