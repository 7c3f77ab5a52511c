"""The baseline interface, the constant baseline, and what sums and products share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ...data.periods import Periods, Watch, less
from ...data.shard import DataScales
from ..inversion import solve_rising
from ..part import POINTS, Part, Sizes
from ..quantity import Quantity, natural
from ..starts import nodes_in
from .panels import FIRST_PANELS, SMOOTH_POINTS, integrated, refined

MAX_PANELS = 10_000_000


class Baseline(Part):
    """The rate of background events. A subclass needs only `rate`. An `integral` in closed form is much quicker.

    Both work point by point, on float64 times and int64 nodes of the same shape `[n]`, so nothing is ever N × M.
    """

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        """Each node's rate at its time; never negative."""
        raise NotImplementedError(f"{type(self).__name__} must define rate(times, nodes)")

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        """Each node's rate, integrated from its start to its end. By default it comes from adaptive quadrature."""
        if not len(nodes):
            return torch.zeros_like(starts)
        first = float(starts.min())
        last = float(ends.max())
        known = self.panel_edges(first, last) if self._defines("panel_edges") else ()
        edges = self._refined_panels(first, last, nodes.unique(), known)
        return integrated(self.checked_rate, starts, ends, nodes, edges[:-1], SMOOTH_POINTS)

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Baseline, method)

    def _refined_panels(self, start: float, end: float, nodes: Tensor, known: ArrayLike = ()) -> np.ndarray:
        """With both ends."""
        edges = np.linspace(start, end, FIRST_PANELS + 1)
        if end <= start:
            return edges[:2]
        return refined(self, self.checked_rate, np.union1d(edges, known), nodes)

    def mean_rate(self) -> Tensor:
        """`[M]`: the long-run average, where there is one."""
        raise ValueError(f"a {type(self).__name__} baseline has no long-run mean, so there is no stationary rate")

    @property
    def is_constant(self) -> bool:
        return False

    def __add__(self, other: Baseline) -> Baseline:
        return Sum._of(self, other)

    def __mul__(self, other: Baseline) -> Baseline:
        return Combination._kinds["Product"]._of(self, other)

    def checked_rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        rates = self.rate(times, nodes)
        if rates.shape != times.shape:
            raise ValueError(f"{type(self).__name__}.rate must give one rate a point; got {list(rates.shape)}")
        return rates

    def start_from(self, summary: DataScales, share: float) -> None:
        """Set the parameters that were left out, so that this part explains `share` of the events."""

    def cell_rates(self) -> Quantity | None:
        """Its one parameter, if that is a rate for each node in each cell of time. Newton's method can fit those."""
        return None

    def cells_at(self, times: Tensor) -> Tensor:
        return torch.zeros_like(times, dtype=torch.int64)

    def shape_at(self, times: Tensor) -> Tensor | None:
        """What the cells' rates are multiplied by, if anything. `time_in_cells` is then its integral over each."""
        return None

    def time_in_cells(self, windows: np.ndarray) -> np.ndarray:
        return np.diff(windows).sum(0)

    def period_lengths(self) -> set[float | None]:
        """Its periods, with None for a part that does not repeat."""
        period = getattr(self, "period", None)
        return {self.clock.length_of(period) if isinstance(period, str) else period}

    def points_per_panel(self) -> int:
        """That integrate the rate between two `panel_edges` to rounding error."""
        return SMOOTH_POINTS

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        """Times strictly between the two, at every jump and close enough for quadrature.

        By default, even panels are halved until quadrature agrees with `integral`, which needs a rate with no jumps.
        """
        if not self._defines("integral"):
            return self._refined_panels(start, end, self.tensor_of(np.arange(self.num_nodes or 1)))[1:-1]
        places, weights = np.polynomial.legendre.leggauss(SMOOTH_POINTS)
        nodes = np.arange(self.num_nodes or 1)[:, None]
        for halvings in range(21):
            edges = np.linspace(start, end, 2**halvings + 1)
            panels = np.unique(np.linspace(0, 2**halvings - 1, 64).astype(int))
            half = (edges[1] - edges[0]) / 2
            rates = self.on_arrays(self.rate, (edges[panels] + half)[:, None] + half * places, nodes[:, None])
            exact = self.on_arrays(self.integral, edges[panels], edges[panels + 1], nodes)
            if np.allclose(rates @ weights * half, exact, rtol=1e-9, atol=1e-9 * exact.max()):
                return np.linspace(start, end, 2 ** (halvings + 1) + 1)[1:-1]
        raise ValueError(f"{type(self).__name__} is not smooth, so in a product it must define panel_edges(start, end)")

    def entries_per_node(self) -> int:
        """Entries that `integral` holds for each distinct node, besides its points."""
        return 1 if self._defines("integral") else POINTS // 32

    def total_terms(self, windows: np.ndarray) -> Iterator[Callable[[], Tensor]]:
        """The integral over all nodes and windows, as terms of bounded size."""
        assert self.num_nodes is not None

        def term(some: np.ndarray, nodes: np.ndarray) -> Tensor:
            starts, ends = self.tensor_of(np.tile(some, (len(nodes), 1))).T
            return self.integral(starts, ends, self.tensor_of(nodes.repeat(len(some)))).sum(dtype=torch.float64)

        step = max(1, POINTS // max(len(windows), self.entries_per_node()))
        for low in range(0, len(windows), POINTS):
            for first in range(0, self.num_nodes, step):
                yield partial(term, windows[low : low + POINTS], np.arange(first, min(first + step, self.num_nodes)))

    def missed_terms(self, missed: Periods) -> Iterator[Callable[[], Tensor]]:
        """Minus the integral over periods of single nodes, likewise."""

        def term(some: Periods) -> Tensor:
            starts, ends, nodes = map(self.tensor_of, (some.starts, some.ends, some.nodes))
            return -self.integral(starts, ends, nodes).sum(dtype=torch.float64)

        step = max(1, POINTS // self.entries_per_node())
        return (partial(term, missed[low : low + step]) for low in range(0, len(missed), step))

    def totals_by_node(self, watch: Watch) -> np.ndarray:
        size = self.num_nodes
        assert size is not None
        cells = self.cell_rates()
        if cells is not None:
            totals = natural(cells).reshape(size, -1) @ self.time_in_cells(watch.windows)
        else:
            totals = np.array([self.on_arrays(self.integral, *watch.windows.T, node).sum() for node in range(size)])
        missed = watch.missed
        if not missed:
            return totals
        lost = self.on_arrays(self.integral, missed.starts, missed.ends, missed.nodes)
        return less(totals, np.bincount(missed.nodes, lost, size))

    def expected_counts(self, start: float, end: float) -> np.ndarray:
        assert self.num_nodes is not None
        return self.on_arrays(self.integral, float(start), float(end), np.arange(self.num_nodes))

    def draw_times(
        self, start: float, end: float, nodes: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A time for each of `nodes`, in proportion to the rate."""
        shares = random.random(len(nodes))
        wanted = shares * self.expected_counts(start, end)[nodes]

        def excess(times: np.ndarray, own: np.ndarray) -> np.ndarray:
            return self.on_arrays(self.integral, float(start), times, nodes[own]) - wanted[own]

        def slope(times: np.ndarray, own: np.ndarray) -> np.ndarray:
            return self.on_arrays(self.rate, times, nodes[own])

        low, high = np.full((len(nodes), 2), [start, end], float).T
        return solve_rising(excess, slope, start + shares * (end - start), low, high), nodes


def even_edges(start: float, end: float, step: float, zero: float = 0.0) -> np.ndarray:
    """The times `zero` + k · `step` that lie strictly between `start` and `end`."""
    if (end - start) / step > MAX_PANELS:
        raise ValueError(f"a product of baselines needs {(end - start) / step:.3g} panels here, over {MAX_PANELS:,}")
    edges = zero + step * np.arange(np.floor((start - zero) / step), np.ceil((end - zero) / step) + 1)
    return edges[(edges > start) & (edges < end)]


class Constant(Baseline):
    """One rate for each node. A plain array given as a model's `baseline` means this."""

    def __init__(self, rate: ArrayLike | None = None) -> None:
        super().__init__()
        self.num_nodes = nodes_in("baseline", rate)
        self._given = rate

    @property
    def is_constant(self) -> bool:
        return type(self) is Constant  # a subclass may vary

    def points_per_panel(self) -> int:
        return 1 if self.is_constant else SMOOTH_POINTS

    def build(self, num_nodes: int) -> None:
        self.value = Quantity("baseline", "nonnegative", (num_nodes,), self._given, 1.0, ("node",))

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return self.value()[nodes]

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        if type(self).rate is not Constant.rate and type(self).integral is Constant.integral:  # a subclass that varies
            return super().integral(starts, ends, nodes)
        return self.value()[nodes] * (ends - starts)

    def mean_rate(self) -> Tensor:
        return self.value()

    def cell_rates(self) -> Quantity | None:
        return self.value if self.is_constant else None

    def start_from(self, summary: DataScales, share: float) -> None:
        self.value.start(share * summary.counts / summary.duration)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.value: summary.duration}

    def draw_times(
        self, start: float, end: float, nodes: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times do not depend on nodes here, so they can come sorted, which keeps the later sort in the cache."""
        times = random.uniform(start, end, len(nodes))
        times.sort()
        return times, nodes if self.num_nodes == 1 else random.permutation(nodes)


class Combination(Baseline):
    """What sums and products share."""

    _kinds: dict[str, type[Combination]] = {}  # by name, so that `*` needs no import of its own subclass

    def __init_subclass__(cls) -> None:
        Combination._kinds.setdefault(cls.__name__, cls)

    def __init__(self, parts: Sequence[Baseline]) -> None:
        super().__init__()
        if not len(parts) or not all(isinstance(part, Baseline) for part in parts):
            raise ValueError("parts must be a list of one or more baselines")
        self.parts = nn.ModuleList(parts)
        self.num_nodes = next((part.num_nodes for part in parts if part.num_nodes), None)

    @classmethod
    def _of(cls, *sides: Baseline) -> Baseline:
        """Without nesting one of the same kind."""
        return cls([part for side in sides for part in (side.members if isinstance(side, cls) else [side])])

    @property
    def members(self) -> list[Baseline]:
        return cast(list[Baseline], list(self.parts))

    def build(self, num_nodes: int) -> None:
        for part in self.members:
            part.attach_to(num_nodes)

    def period_lengths(self) -> set[float | None]:
        return {period for part in self.members for period in part.period_lengths()}

    def points_per_panel(self) -> int:
        return max(part.points_per_panel() for part in self.members)

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        return np.unique(np.concatenate([part.panel_edges(start, end) for part in self.members]))

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {quantity: size for part in self.members for quantity, size in part.step_sizes(summary).items()}

    def file_arguments(self) -> dict[str, object]:
        return {"parts": self.members}


class Sum(Combination):
    """Several baselines added. Their parameters are named `baseline.parts.0.…`, `baseline.parts.1.…` and so on."""

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return torch.stack([part.rate(times, nodes).double() for part in self.members]).sum(0)

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        return torch.stack([part.integral(starts, ends, nodes).double() for part in self.members]).sum(0)

    def mean_rate(self) -> Tensor:
        return torch.stack([part.mean_rate() for part in self.members]).sum(0)

    def start_from(self, summary: DataScales, share: float) -> None:
        for part in self.members:
            part.start_from(summary, share / len(self.parts))

    def entries_per_node(self) -> int:
        return max(part.entries_per_node() for part in self.members)


def as_baseline(baseline: Baseline | ArrayLike | None) -> Baseline:
    """From a model's argument."""
    if isinstance(baseline, nn.Module) and not isinstance(baseline, Baseline):
        raise TypeError("a baseline module must subclass ht.baselines.Baseline")
    return baseline if isinstance(baseline, Baseline) else Constant(baseline)
