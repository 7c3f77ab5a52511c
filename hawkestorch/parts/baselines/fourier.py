"""A smooth periodic baseline."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...data.shard import DataScales
from ...support.arguments import as_count
from ..part import Sizes
from ..quantity import Quantity
from ..starts import nodes_in
from .base import Baseline, even_edges
from .calendar import checked_period, cycles


class Fourier(Baseline):
    """rate_p(t) = level_p · (1 + Σ_h a_h cos hθ + b_h sin hθ)² / (1 + Σ_h (a_h² + b_h²) / 2), with θ = 2π t / period.

    The square is never negative and is itself a trigonometric polynomial, so its integral is exact. The divisor makes
    `level` the mean rate.

    Args:
        period: "day", "week", "year" or another unit, on the data's own clock; or a length of time.
        shared: one shape for all nodes, which then differ only in level.
        level, coefficients: `[M]`, and the pairs (a_h, b_h) as `[M, harmonics, 2]` or, if shared, `[harmonics, 2]`.
    """

    def __init__(
        self,
        period: float | str,
        harmonics: int = 2,
        shared: bool = False,
        level: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.period = checked_period(period)
        self.shared = bool(shared)
        self.harmonics = as_count("harmonics", harmonics, 1, 1000)
        self.num_nodes = nodes_in("level", level)
        self._given = (level, coefficients)

    def build(self, num_nodes: int) -> None:
        shape = (*([] if self.shared else [num_nodes]), self.harmonics, 2)
        self.level = Quantity("level", "nonnegative", (num_nodes,), self._given[0], 1.0, ("node",))
        self.coefficients = Quantity("coefficients", "real", shape, self._given[1], 0.0, ("node",) * (not self.shared))

    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Coefficients as `[M or 1, 2 H]`, and the mean of the square."""
        pairs = self.coefficients().double().view(-1, 2 * self.harmonics)
        return pairs, 1 + pairs.square().sum(1) / 2

    def _combine(self, weights: Tensor, waves: Tensor, nodes: Tensor) -> Tensor:
        return waves @ weights[0] if self.shared else (weights.index_select(0, nodes) * waves).sum(1)

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        pairs, mean = self._pairs()
        waves = _waves(cycles(times, self.period, self.clock)[0], self.harmonics)
        return (self.level() / mean).index_select(0, nodes) * (1 + self._combine(pairs, waves, nodes)).square()

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        pairs, mean = self._pairs()
        degree = 2 * self.harmonics
        # The square has twice the degree, so 2 · degree + 1 samples give its coefficients exactly.
        grid = torch.arange(2 * degree + 1, device=starts.device, dtype=torch.float64) / (2 * degree + 1)
        squares = (1 + pairs @ _waves(grid, self.harmonics).T).square() / mean[:, None]
        spectrum = squares @ _waves(grid, degree) * (2 / len(grid))
        # A wave's mean over an interval is its value at the middle, times a sinc.
        middles, length = cycles((starts + ends) / 2, self.period, self.clock)
        orders = torch.arange(1, degree + 1, device=starts.device).repeat_interleave(2)
        means = _waves(middles, degree) * torch.sinc((ends - starts)[:, None] / length * orders)
        return self.level()[nodes] * (ends - starts) * (1 + self._combine(spectrum, means, nodes))

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        return even_edges(start, end, cycles(torch.zeros(()), self.period, self.clock)[1] / (4 * self.harmonics))

    def mean_rate(self) -> Tensor:
        return self.level()

    def start_from(self, summary: DataScales, share: float) -> None:
        self.level.start(share * summary.counts / summary.duration)
        self.coefficients.start(0.0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        events = summary.exposure.sum() if self.shared else summary.exposure[:, None, None]
        return {self.level: summary.duration, self.coefficients: events}

    def file_arguments(self) -> dict[str, object]:
        return {"period": self.period, "harmonics": self.harmonics, "shared": self.shared}


def _waves(turns: Tensor, degree: int) -> Tensor:
    """`[n, 2 · degree]`: cos θ, sin θ, cos 2θ, sin 2θ and so on."""
    angles = (turns - turns.floor())[:, None] * (2 * math.pi * torch.arange(1, degree + 1).to(turns))
    return torch.stack([angles.cos(), angles.sin()], 2).flatten(1)
