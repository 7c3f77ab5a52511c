"""Baselines that are step functions of time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ...data.argument_types import Moments
from ...data.clock import Clock
from ...data.labels import Label
from ...data.shard import DataScales
from ...support.arguments import as_count, as_floats
from ..by_label import ByNode, Offset
from ..part import POINTS, Sizes
from ..quantity import Quantity
from ..starts import nodes_in
from .base import Baseline, even_edges
from .calendar import as_times, checked_moments, checked_period, cycles


class _Steps(Baseline):
    """Constant between `breaks`, and beyond the first and the last."""

    def __init__(self, name: str, breaks: Moments) -> None:
        super().__init__()
        self.breaks = checked_moments(name, breaks)
        self._placed: tuple[Clock, np.ndarray] | None = None

    def _table(self, nodes: Tensor) -> Tensor:
        """`[len(nodes), steps]` rates."""
        raise NotImplementedError

    def _edges(self, like: Tensor) -> Tensor:
        if self._placed is None or self._placed[0] != self.clock:
            self._placed = self.clock, as_times(self.breaks, self.clock)
        return torch.tensor(self._placed[1], device=like.device)

    def entries_per_node(self) -> int:
        return len(self.breaks) + 1

    def points_per_panel(self) -> int:
        return 1

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        edges = self._edges(torch.zeros(())).numpy()
        return edges[(edges > start) & (edges < end)]

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        edges = self._edges(starts) if len(self.breaks) else starts.new_zeros(1)
        anchors = torch.cat([edges[:1], edges])[
            : self.entries_per_node()
        ]  # where each step's running integral is known
        distinct, rows = nodes.unique(return_inverse=True)
        out = torch.zeros_like(starts)
        step = max(1, 8 * POINTS // self.entries_per_node())
        for first in range(0, len(distinct), step):
            table = self._table(distinct[first : first + step]).double()
            running = nn.functional.pad((table[:, :-1] * anchors.diff()).cumsum(1), (1, 0))
            here = torch.nonzero((rows >= first) & (rows < first + step))[:, 0]
            row = rows[here] - first
            low = starts[here]
            high = ends[here]
            a, b = (torch.searchsorted(anchors[1:], times, right=True) for times in (low, high))
            across = running[row, b] - running[row, a] + table[row, b] * (high - anchors[b])
            across = across - table[row, a] * (low - anchors[a])
            out = out.index_put((here,), torch.where(a == b, table[row, a] * (high - low), across))
        return out


class Piecewise(_Steps):
    """A rate for each node in each of `len(breaks) + 1` pieces. The first and last pieces have no outer limit.

    Args:
        breaks: increasing times or dates. A piece includes the break that opens it.
        rates: `[M, len(breaks) + 1]`.
    """

    def __init__(self, breaks: Moments, rates: ArrayLike | None = None) -> None:
        super().__init__("breaks", breaks)
        self.num_nodes = nodes_in("rates", rates)
        self._given = rates

    def build(self, num_nodes: int) -> None:
        self.rates = Quantity("rates", "nonnegative", (num_nodes, self.entries_per_node()), self._given, 1.0, ("node",))

    def _table(self, nodes: Tensor) -> Tensor:
        return self.rates()[nodes]

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return self.rates()[nodes, self.cells_at(times)]

    def cell_rates(self) -> Quantity | None:
        return self.rates if type(self) is Piecewise else None  # a subclass may have another formula

    def cells_at(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self._edges(times), times, right=True)

    def time_in_cells(self, windows: np.ndarray) -> np.ndarray:
        edges = np.concatenate([[-np.inf], as_times(self.breaks, self.clock), [np.inf]])
        return np.array([np.ptp(windows.clip(low, high), axis=1).sum() for low, high in pairwise(edges)])

    def start_from(self, summary: DataScales, share: float) -> None:
        self.rates.start(share * summary.counts[:, None] / summary.duration)

    def step_sizes(self, summary: DataScales) -> Sizes:
        spent = self.time_in_cells(summary.watch.windows)  # a piece that was never observed keeps its start, the mean
        return {self.rates: np.where(spent > 0, spent, summary.duration)}

    def file_arguments(self) -> dict[str, object]:
        return {"breaks": self.breaks}


class LogLinear(_Steps):
    """rate_p(t) = level_p · exp(coefficients[p] · covariates(t)), for covariates that are step functions.

    With an offset, rate_p(t) = offset_p · level · exp(coefficients · covariates(t)), and covariates may be left out.

    Args:
        times: `[B]` increasing times or dates. Row b of `covariates` holds from `times[b]` until the next; the first
            row also holds before, and the last after. To forecast, include the covariates' future.
        covariates: `[B, C]`. Centre them, so that `level` is the rate at typical values.
        shared: one set of coefficients for all nodes.
        level, coefficients: `[M]`, and `[M, C]` or, if shared, `[C]`. With an offset, one number and `[C]`.
        offset: `[M]` positive numbers, such as populations, and not their logarithms. A series, a dictionary, a frame
            or a file is matched to the data by label. An array goes by position.
        labels: of an array's nodes.
    """

    def __init__(
        self,
        times: Moments | None = None,
        covariates: ArrayLike | None = None,
        shared: bool = False,
        level: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
        offset: ByNode | None = None,
        labels: Sequence[Label] | None = None,
    ) -> None:
        is_offset_alone = times is None and covariates is None and offset is not None
        if (times is None or covariates is None) and not is_offset_alone:
            raise ValueError("LogLinear needs times and covariates, or an offset, or all three")
        super().__init__("times", [0.0] if times is None else times)
        self.times = self.breaks
        self.breaks = self.breaks[1:]
        self.shared = bool(shared) or offset is not None
        self.covariates = np.zeros((1, 0)) if covariates is None else as_floats("covariates", covariates).copy()
        is_empty = not self.covariates.size and not is_offset_alone
        if self.covariates.ndim != 2 or len(self.covariates) != len(self.times) or is_empty:
            raise ValueError(f"covariates must have shape [{len(self.times)}, C]; got {list(self.covariates.shape)}")
        self.offset = None if offset is None else Offset(offset, labels)
        self.num_nodes = nodes_in("level", level) if self.offset is None else len(self.offset.given)
        self._given = (level, coefficients)

    def build(self, num_nodes: int) -> None:
        level, coefficients = self._given
        if self.offset is None:
            self.level = Quantity("level", "nonnegative", (num_nodes,), level, 1.0, ("node",))
        else:
            self.level = Quantity("level", "nonnegative", (), level, 1 / self.offset.given.mean())
        shape = (*([] if self.shared else [num_nodes]), self.covariates.shape[1])
        self.coefficients = Quantity("coefficients", "real", shape, coefficients, 0.0, ("node",) * (not self.shared))
        if not self.covariates.size:
            self.coefficients.fix()
            self.coefficients.is_hidden = True

    def follow_labels(self, labels: Sequence[Label] | None) -> list[str] | None:
        return None if self.offset is None else self.offset.order.follow(labels)

    def _levels(self) -> Tensor:
        return self.level() if self.offset is None else self.level() * self.tensor_of(self.offset.values())

    def _coefficients(self, nodes: Tensor) -> Tensor:
        return (self.coefficients()[None] if self.shared else self.coefficients()[nodes]).double()

    def _table(self, nodes: Tensor) -> Tensor:
        return self._levels()[nodes, None] * torch.exp(self._coefficients(nodes) @ self.tensor_of(self.covariates).T)

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        steps = torch.searchsorted(self._edges(times), times, right=True)
        if 4 * len(times) >= len(self.covariates):
            distinct, rows = nodes.unique(return_inverse=True)
            if len(distinct) * len(self.covariates) <= 8 * len(times):  # one matrix product is then quicker
                return self._table(distinct)[rows, steps]
        covariates = self.tensor_of(self.covariates)[steps]
        return self._levels()[nodes] * torch.exp((self._coefficients(nodes) * covariates).sum(1))

    def mean_rate(self) -> Tensor:
        return super().mean_rate() if self.covariates.size else self._levels()

    def start_from(self, summary: DataScales, share: float) -> None:
        counts = summary.counts if self.offset is None else summary.counts.sum() / self.offset.given.sum()
        self.level.start(share * counts / summary.duration)
        self.coefficients.start(0.0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        spread = np.mean(self.covariates**2, 0)
        events = summary.exposure.sum() if self.shared else summary.exposure[:, None]
        watched = summary.duration * (1 if self.offset is None else self.offset.given.sum())
        return {self.level: watched, self.coefficients: events * np.where(spread > 0, spread, 1) / 2}

    def file_arguments(self) -> dict[str, object]:
        arguments: dict[str, object] = {"times": self.times, "covariates": self.covariates, "shared": self.shared}
        if self.offset is None:
            return arguments
        offset = {"offset": self.offset.given, "labels": self.offset.order.labels}
        return (arguments if self.covariates.size else {}) | offset


class Periodic(Baseline):
    """A rate for each node in each of `bins` equal parts of a repeating period.

    `Periodic("day", 24)` is by hour of day, from midnight, and `Periodic("week", 7)` by day of week, from Monday.

    Args:
        period: "day", "week", "year" or another unit, on the data's own clock; or a length of time.
        rates: `[M, bins]`.
    """

    def __init__(self, period: float | str, bins: int, rates: ArrayLike | None = None) -> None:
        super().__init__()
        self.period = checked_period(period)
        self.bins = as_count("bins", bins, 1, 1_000_000)
        self.num_nodes = nodes_in("rates", rates)
        self._given = rates

    def build(self, num_nodes: int) -> None:
        self.rates = Quantity("rates", "nonnegative", (num_nodes, self.bins), self._given, 1.0, ("node",))

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return self.rates()[nodes, self.cells_at(times)]

    def cell_rates(self) -> Quantity | None:
        return self.rates if type(self) is Periodic else None

    def cells_at(self, times: Tensor) -> Tensor:
        # Times logged on the hour sit on a bin's edge, and rounding must not drop them into the bin before.
        position = cycles(times, self.period, self.clock)[0] * self.bins
        return (position + 1e-14 * (position.abs() + self.bins)).floor().long() % self.bins

    def time_in_cells(self, windows: np.ndarray) -> np.ndarray:
        turns, length = cycles(torch.tensor(windows), self.period, self.clock)
        whole, part = np.divmod(turns.numpy(), 1)
        passed = [np.diff(np.clip(part * self.bins - cell, 0, 1)).sum() for cell in range(self.bins)]
        return (np.diff(whole).sum() + np.array(passed)) * length / self.bins

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        rates = self.rates().double()
        running = nn.functional.pad(rates.cumsum(1), (1, 0))
        (low, length), (high, _) = (cycles(times, self.period, self.clock) for times in (starts, ends))

        def within_cycle(turns: Tensor) -> Tensor:
            position = (turns - turns.floor()) * self.bins
            index = position.long().clamp(max=self.bins - 1)
            return running[nodes, index] + rates[nodes, index] * (position - index)

        whole = (high.floor() - low.floor()) * running[nodes, -1]
        return (whole + within_cycle(high) - within_cycle(low)) * (length / self.bins)

    def points_per_panel(self) -> int:
        return 1

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        phase, length = cycles(torch.zeros((), dtype=torch.float64), self.period, self.clock)
        return even_edges(start, end, length / self.bins, -float(phase) * length)

    def mean_rate(self) -> Tensor:
        return self.rates().mean(1)

    def start_from(self, summary: DataScales, share: float) -> None:
        self.rates.start(share * summary.counts[:, None] / summary.duration)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.rates: summary.duration / self.bins}

    def file_arguments(self) -> dict[str, object]:
        return {"period": self.period, "bins": self.bins}
