"""Calendar cycles, a trend and steps, with one shape for all nodes."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ...data.argument_types import Moments
from ...data.shard import DataScales
from ...support.arguments import as_count
from ..part import Sizes
from ..quantity import Quantity, natural
from ..starts import nodes_in
from .base import SMOOTH_POINTS
from .calendar import checked_moments
from .exposure import Exposure, exposure_of
from .quadrature import FEW_POINTS, ByQuadrature
from .steps import Periodic, Piecewise
from .trend import half_waves, held_window, wave_edges


class Seasonal(ByQuadrature):
    """rate_p(t) = level_p · day(t) · week(t) · year(t) · pieces(t) · trend(t), where all nodes share those factors.

    A cycle is a step function with a mean of 1, so it can take any shape. Newton's method fits this baseline, which
    makes it much faster than the same product of other baselines.

    Args:
        day, week, year: the number of equal steps in each cycle; 0 leaves it out. They follow the data's own clock.
        trend: the number of terms of a smooth trend, as in `Trend`.
        breaks: times or dates at which the rate steps to another level.
        by_node: "day", "week" or "year": the one cycle that each node has its own of.
        window: the trend's first and last time. It is held, and a fit takes the data's if it is left out.
        level: `[M]`, or with `by_node` `[M, steps]`.
        coefficients: for each shared factor in the order above, the logarithm of each later step over its first; and
            then the trend's terms.
    """

    def __init__(
        self,
        day: int = 0,
        week: int = 0,
        year: int = 0,
        trend: int = 0,
        breaks: Moments = (),
        by_node: str | None = None,
        window: ArrayLike | None = None,
        level: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        steps = {"day": day, "week": week, "year": year}
        self.steps = {name: as_count(name, count, 0, 10_000) for name, count in steps.items()}
        self.trend = as_count("trend", trend, 0, 1000)
        self.breaks = checked_moments("breaks", breaks)
        if by_node is not None and not self.steps.get(by_node):
            raise ValueError(f"by_node must name a cycle that has steps: 'day', 'week' or 'year'; got {by_node!r}")
        self.by_node = by_node
        # These are never built. They only say which step a time is in. The first is the nodes' own, if they have one.
        names = sorted(filter(self.steps.get, self.steps), key=lambda name: name != by_node)
        calendars: list[Periodic | Piecewise] = [Periodic(name, self.steps[name]) for name in names]
        self.sizes = [self.steps[name] for name in names if name != by_node]  # of the shared factors
        if len(self.breaks):
            calendars.append(Piecewise(self.breaks))
            self.sizes.append(len(self.breaks) + 1)
        self._calendars = calendars
        self.calendars = nn.ModuleList(calendars)  # which keeps their clocks set
        self.window = held_window(window)
        self.window.is_hidden = not self.trend
        self.num_nodes = nodes_in("level", level)
        self._given = level, coefficients
        self._exposure: tuple[Hashable, Exposure] | None = None

    def build(self, num_nodes: int) -> None:
        level, coefficients = self._given
        shape = (num_nodes,) if self.by_node is None else (num_nodes, self.steps[self.by_node])
        self.level = Quantity("level", "nonnegative", shape, level, 1.0, ("node", "bin")[: len(shape)])
        count = sum(self.sizes) - len(self.sizes) + self.trend
        self.coefficients = Quantity("coefficients", "real", (count,), coefficients, 0.0)
        if not count:
            self.coefficients.fix()
            self.coefficients.is_hidden = True

    def steps_at(self, times: Tensor) -> Tensor:
        """`[n, 1 + shared factors]`: each time's step of the nodes' own cycle, or 0, and of each shared factor."""
        own = [torch.zeros_like(times, dtype=torch.int64)] if self.by_node is None else []
        return torch.stack(own + [calendar.cells_at(times) for calendar in self._calendars], 1)

    def waves_at(self, times: Tensor) -> Tensor:
        return half_waves(times, self.window, self.trend)

    def _step_values(self) -> list[Tensor]:
        """Of each shared factor, with a mean of 1."""
        parts = self.coefficients().double().split([*(size - 1 for size in self.sizes), self.trend])
        return [(len(part) + 1) * nn.functional.pad(part, (1, 0)).softmax(0) for part in parts[:-1]]

    def _stepped(self, steps: Tensor) -> Tensor:
        product = steps.new_ones(len(steps), dtype=torch.float64)
        for values, own in zip(self._step_values(), steps.T[1:], strict=True):
            product = product * values.index_select(0, own)
        return product

    def _smooth(self, times: Tensor) -> Tensor:
        coefficients = self.coefficients().double()
        return torch.exp(self.waves_at(times) @ coefficients[len(coefficients) - self.trend :])

    def shape_at(self, times: Tensor) -> Tensor:
        return self._stepped(self.steps_at(times)) * self._smooth(times)

    def cell_rates(self) -> Quantity | None:
        return self.level if type(self) is Seasonal else None

    def cells_at(self, times: Tensor) -> Tensor:
        return super().cells_at(times) if self.by_node is None else self._calendars[0].cells_at(times)

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        levels = self.level()
        return levels.view(len(levels), -1)[nodes, self.cells_at(times)] * self.shape_at(times)

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        if self.by_node is not None:
            return super().integral(starts, ends, nodes)
        shared = self._integral_of(lambda times, _: self.shape_at(times), starts, ends, torch.zeros_like(nodes))
        return self.level()[nodes] * shared

    def exposure(self, windows: np.ndarray, is_in_bins: bool = False) -> Exposure:
        """If `is_in_bins`, each bin counts whole towards the step that its middle is in."""
        start = windows.min()
        end = windows.max()
        key = self.clock, windows.tobytes(), self.window().tolist(), is_in_bins
        if self._exposure is None or self._exposure[0] != key:

            def cells_at(times: np.ndarray) -> np.ndarray:
                return self.steps_at(self.tensor_of(np.floor(times) + 0.5 if is_in_bins else times)).cpu().numpy()

            jumps = np.ceil(self._jumps(start, end) - 0.5) if is_in_bins else self._jumps(start, end)
            points = self.points_per_panel()
            self._exposure = key, exposure_of(windows, jumps, cells_at, self._smooth_edges(start, end), points)
        return self._exposure[1]

    def _shape_in_cells(self, windows: np.ndarray) -> Tensor:
        cells, panels, weights, times = map(self.tensor_of, self.exposure(windows))
        smooth = self._smooth(times.flatten()).view_as(times)
        terms = self._stepped(cells) * (weights * smooth.index_select(0, panels)).sum(1)
        return terms.new_zeros(self.steps.get(self.by_node or "", 1)).index_add(0, cells[:, 0], terms)

    @torch.no_grad()
    def time_in_cells(self, windows: np.ndarray) -> np.ndarray:
        return self._shape_in_cells(windows).cpu().numpy()

    def total_terms(self, windows: np.ndarray) -> Iterator[Callable[[], Tensor]]:
        if type(self) is not Seasonal:
            yield from super().total_terms(windows)
        elif np.diff(windows).any():
            yield lambda: self.level().double().sum(0).view(-1) @ self._shape_in_cells(windows)

    def _jumps(self, start: float, end: float) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(calendar.panel_edges(start, end) for calendar in self._calendars)])

    def _smooth_edges(self, start: float, end: float) -> np.ndarray:
        return wave_edges(start, end, self.window, self.trend) if self.trend else np.zeros(0)

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        return np.union1d(self._jumps(start, end), self._smooth_edges(start, end))

    def points_per_panel(self) -> int:
        return SMOOTH_POINTS if self.trend else 1

    def _panels(self, start: float, end: float) -> tuple[np.ndarray, int]:
        edges, order = super()._panels(start, end)
        needed = float(self.window().diff()) / (4 * self.trend + 4)
        is_fine = np.diff(edges, prepend=start, append=end).max() < 0.01 * needed
        return edges, min(order, FEW_POINTS) if is_fine else order

    @torch.no_grad()
    def draw_times(
        self, start: float, end: float, nodes: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a step function that lies above the shape, keeping each draw by their ratio."""
        edges = np.concatenate([[start], self.panel_edges(start, end), [end]])
        widths = np.diff(edges)
        terms = natural(self.coefficients)[sum(self.sizes) - len(self.sizes) :]
        steepest = np.abs(terms) @ np.arange(1, self.trend + 1) * np.pi / max(float(self.window().diff()), 1e-300)
        if self.by_node is not None or type(self) is not Seasonal or not len(nodes) or steepest * widths.max() > 2:
            return super().draw_times(start, end, nodes, random)
        bounds = self.on_arrays(self.shape_at, edges[:-1] + widths / 2) * np.exp(steepest * widths / 2)
        masses = np.cumsum(bounds * widths)
        times = np.empty(len(nodes))
        waiting = np.arange(len(nodes))
        while len(waiting):
            panels = np.searchsorted(masses, random.random(len(waiting)) * masses[-1], "right")
            times[waiting] = edges[panels] + random.random(len(waiting)) * widths[panels]
            waiting = waiting[
                random.random(len(waiting)) * bounds[panels] > self.on_arrays(self.shape_at, times[waiting])
            ]
        return times, nodes

    def period_lengths(self) -> set[float | None]:
        periods = {period for calendar in self._calendars for period in calendar.period_lengths()}
        return periods | ({None} if self.trend else set())

    def mean_rate(self) -> Tensor:
        """The year has no common period with the day or the week, so it averages out by itself."""
        if self.trend or len(self.breaks):
            return super().mean_rate()
        levels = self.level().double().view(self.num_nodes or 1, -1)
        if not (self.steps["day"] and self.steps["week"]):
            return levels.mean(1)
        week = self.clock.length_of("weeks")
        times = self.tensor_of(np.concatenate([[0], self.panel_edges(0, week), [week]]))
        steps = self.steps_at((times[:-1] + times[1:]) / 2)
        shared = [name for name, count in self.steps.items() if count and name != self.by_node]
        weights = times.diff() / week
        for name, values, own in zip(shared, self._step_values(), steps.T[1:], strict=True):
            weights = weights if name == "year" else weights * values[own]
        return levels.mean(1) * weights.sum() if self.by_node == "year" else levels[:, steps[:, 0]] @ weights

    def start_from(self, summary: DataScales, share: float) -> None:
        self.window.start(summary.watch.span)
        rates = share * summary.counts / summary.duration
        self.level.start(rates if self.by_node is None else rates[:, None])
        self.coefficients.start(0.0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        shares = np.concatenate([*(np.full(size - 1, 1 / size) for size in self.sizes), np.full(self.trend, 0.5)])
        length = summary.duration / self.steps.get(self.by_node or "", 1)
        return {self.level: length, self.coefficients: summary.exposure.sum() * shares / 4}

    def file_arguments(self) -> dict[str, object]:
        return self.steps | {"trend": self.trend, "breaks": self.breaks, "by_node": self.by_node}
