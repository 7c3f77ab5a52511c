"""An axis of plain times or lags, in whichever unit reads best for the range in view."""

import math

from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from ...data.clock import Clock
from ..tables import duration_text

_UNITS = "years", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds"
_STEPS = [1, 2, 5, 10]
_ROUND_LAGS = {"microseconds": (1, 10, 100), "milliseconds": (1, 10, 100), "seconds": (1, 10), "minutes": (1, 10)}
_ROUND_LAGS |= {"hours": (1, 6), "days": (1, 7, 30), "years": (1, 10, 100)}
_SHORT = {"microseconds": "µs", "milliseconds": "ms", "seconds": "s", "minutes": "min", "hours": "h"}
_FAR = 1000  # units from 0, past which an axis counts from a round moment


class _Ticks(Locator):
    """It also sets the axis's title, since the unit changes with the view."""

    def __init__(self, clock: Clock, title: str) -> None:
        self.clock = clock
        self.title = title
        self.length = 1.0  # of the unit shown
        self.zero = 0.0

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        lengths = {name: self.clock.length_of(name) for name in _UNITS}
        unit = next((name for name, length in lengths.items() if high - low >= 3 * length), _UNITS[-1])
        if self.clock.unit is not None and 3 <= high - low <= _FAR and abs(low) <= _FAR:
            unit = self.clock.unit
        self.length = lengths.get(unit, 1.0)
        is_far = abs(low) > _FAR * self.length
        self.zero = math.floor(low / self.length) * self.length if is_far else 0.0
        since = f" after about {duration_text(self.zero, self.clock.unit)}" if is_far else ""
        self.axis.axes.set_xlabel(f"{self.title} ({unit}{since})")  # type: ignore[union-attr]
        ticks = MaxNLocator(7, steps=_STEPS).tick_values(*((each - self.zero) / self.length for each in (low, high)))
        return [self.zero + tick * self.length for tick in ticks]


class _Numbers(Formatter):
    def __init__(self, ticks: _Ticks) -> None:
        self.ticks = ticks

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{round((x - self.ticks.zero) / self.ticks.length, 6) + 0:,.10g}"


def duration_axis(ax: Axes, clock: Clock, title: str) -> None:
    """Of the x axis. On a logarithmic one each tick has its own unit, and the limits must have been set."""
    ax.set_xlabel(f"{title} ({clock.unit})" if clock.unit else title)
    if ax.get_xscale() == "log":
        _round_lags(ax, clock, title)
    elif clock.unit is None:
        ax.xaxis.set_major_formatter("{x:,.12g}")
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
    else:
        ticks = _Ticks(clock, title)
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(_Numbers(ticks))


def _round_lags(ax: Axes, clock: Clock, title: str) -> None:
    low, high = ax.get_xlim()
    names = {
        count * clock.length_of(unit): f"{count} {_SHORT.get(unit, unit[: -1 if count == 1 else None])}"
        for unit, counts in (_ROUND_LAGS.items() if clock.unit else ())
        for count in counts
    }
    shown = [lag for lag in names if low <= lag <= high]
    if len(shown) < 2:
        ax.xaxis.set_major_formatter("{x:,.10g}")
        return
    shown = shown[:: math.ceil(len(shown) / 9)]
    ax.set_xticks(shown, [names[lag] for lag in shown])
    ax.set_xticks([], minor=True)
    ax.set_xlabel(title)
