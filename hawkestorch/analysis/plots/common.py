"""What the plots share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ...data.argument_types import Nodes
from ...data.clock import Clock
from ...data.count_record import CountRecord
from ...data.labels import Label, positions
from ...data.periods import NO_PERIODS, Periods
from ...data.shard import DataRecord
from ...support.display import short
from .durations import duration_axis
from .fonts import families_for

# The most curves, tick labels and matrix rows that can be told apart.
LINES = 6
NAMED = 30
CELLS = 200


class _Locator(matplotlib.dates.AutoDateLocator):
    """Ticks only in the years 1 to 9999, outside which Matplotlib has no dates. The axis may reach further."""

    _DAYS = matplotlib.dates.date2num(np.array(["0001-01-02", "9999-12-30"], "datetime64[D]"))

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = np.sort(self.axis.get_view_interval())
        if self._DAYS[0] + (high - low) < low and high + (high - low) < self._DAYS[1]:
            return super().__call__()
        years = np.array(MaxNLocator(6, integer=True).tick_values(*(1970 + np.array([low, high]) / 365.2425)))
        years = years[(years >= 1) & (years <= 9999)].astype(int)
        return matplotlib.dates.date2num((years - 1970).astype("datetime64[Y]"))


def axes_of(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text_of(label: Label) -> str:
    return short(label, 22).replace("$", r"\$")  # a pair of dollar signs would start math text


def legend(
    ax: Axes, handles: Sequence[Artist | tuple[Artist, ...]], names: Sequence[str], title: str | None = None
) -> None:
    font = {"family": families_for(names), "size": "small"}
    ax.legend(handles, names, title=title, frameon=False, prop=font, loc="upper left", bbox_to_anchor=(1, 1))


def time_axis(ax: Axes, times: ArrayLike, clock: Clock) -> np.ndarray:
    """Label the x axis, and give the positions of `times` on it."""
    if clock.origin is None:
        duration_axis(ax, clock, "time")
        return np.asarray(times)
    locator = _Locator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return matplotlib.dates.date2num(clock.origin.tz_localize(None).asm8) + np.asarray(times) / clock.length_of("days")


def hidden_times(record: DataRecord) -> Periods:
    """On the data's clock. Sequences that are drawn together have none, since each may fill the other's."""
    hidden = record.timeline.hidden if len(record.timeline.starts) == 1 else NO_PERIODS
    return hidden.moved(record.bin_width, record.zero) if isinstance(record, CountRecord) else hidden


def shade(ax: Axes, periods: Periods, clock: Clock, in_rows: bool = False) -> None:
    """What no node observed, in grey. If the nodes are `in_rows`, so is what single ones missed."""
    if not periods:
        return
    style: dict = {"color": "0.5", "alpha": 0.25, "linewidth": 0, "zorder": 1.5}

    def bars(edges: np.ndarray) -> list[tuple[float, float]]:
        starts, ends = time_axis(ax, edges, clock).T
        return list(zip(starts, ends - starts, strict=True))

    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.broken_barh(bars(periods.common.edges), (0, 1), transform=ax.get_xaxis_transform(), **style)
    for node, edges in periods.own.by_node() if in_rows else ():
        ax.broken_barh(bars(edges), (node - 0.5, 1), **style)
    ax.set(**limits)
    if in_rows or periods.common:
        ax.set_title("grey: not observed", loc="right", fontsize="small", color="0.4")


def per(clock: Clock) -> str:
    return f"events per {clock.unit[:-1] if clock.unit else 'unit of time'}"


def chosen_nodes(nodes: Nodes | None, labels: list[Label], sizes: np.ndarray) -> np.ndarray:
    if nodes is None:
        return np.sort(np.argsort(-sizes, kind="stable")[:LINES])
    return positions([nodes] if isinstance(nodes, str | int) else nodes, labels, "the labels are")


def name_ticks(axis: Axis, labels: Sequence[Label], **style: Any) -> None:
    places = range(0, len(labels), 1 if len(labels) <= NAMED else -(-len(labels) // 15))
    names = [text_of(labels[place]) for place in places]
    axis.set_ticks(places, names, fontsize="small", fontfamily=families_for(names), **style)


def curves(ax: Axes, x: np.ndarray, rates: np.ndarray, labels: list[Label], nodes: Nodes | None, title: str) -> Axes:
    """`rates` is `[len(x), M]`."""
    chosen = chosen_nodes(nodes, labels, np.nansum(rates, 0))
    lines = ax.plot(x, rates[:, chosen], linewidth=1)
    ax.set(ylabel=title, xlim=(x[0], x[-1]), ylim=(0, None))
    if len(labels) > 1:
        note = f"highest {len(chosen)} of {len(labels):,}" if nodes is None and len(labels) > LINES else None
        legend(ax, lines, [text_of(labels[node]) for node in chosen], note)
    return ax
