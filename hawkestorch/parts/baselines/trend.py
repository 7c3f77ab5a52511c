"""A smooth trend."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...data.shard import DataScales
from ...support.arguments import as_count
from ..part import Sizes
from ..quantity import Quantity, natural
from ..starts import nodes_in
from .quadrature import ByQuadrature


class Trend(ByQuadrature):
    """rate_p(t) = level_p · exp(Σ_j coefficients[p, j − 1] · cos(j π u)), where u runs from 0 to 1 over `window`.

    Each term adds a half wave, so one term is a steady rise or fall. Outside the window the rate stays where it ended,
    and it gets there with a slope of zero. A trend with many terms can swallow real clusters.

    Args:
        shared: one shape for all nodes, which then differ only in level.
        window: the first and the last time. It is held, and a fit takes the data's if it is left out.
        level, coefficients: `[M]`, and `[M, terms]` or, if shared, `[terms]`.
    """

    def __init__(
        self,
        terms: int = 4,
        shared: bool = False,
        window: ArrayLike | None = None,
        level: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.terms = as_count("terms", terms, 1, 1000)
        self.shared = bool(shared)
        self.num_nodes = nodes_in("level", level)
        self._given = level, coefficients
        self.window = held_window(window)

    def build(self, num_nodes: int) -> None:
        level, coefficients = self._given
        shape = (self.terms,) if self.shared else (num_nodes, self.terms)
        self.level = Quantity("level", "nonnegative", (num_nodes,), level, 1.0, ("node",))
        self.coefficients = Quantity("coefficients", "real", shape, coefficients, 0.0, ("node",) * (not self.shared))

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        waves = half_waves(times, self.window, self.terms)
        coefficients = self.coefficients() if self.shared else self.coefficients()[nodes]
        return self.level()[nodes] * torch.exp((waves * coefficients).sum(1))

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        return wave_edges(start, end, self.window, self.terms)

    def start_from(self, summary: DataScales, share: float) -> None:
        self.window.start(summary.watch.span)
        self.level.start(share * summary.counts / summary.duration)
        self.coefficients.start(0.0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        events = summary.exposure.sum() if self.shared else summary.exposure[:, None]
        return {self.level: summary.duration, self.coefficients: events / 8}

    def file_arguments(self) -> dict[str, object]:
        return {"terms": self.terms, "shared": self.shared}


def held_window(window: ArrayLike | None) -> Quantity:
    quantity = Quantity("window", "real", (2,), window, [0.0, 1.0])
    quantity.fix()
    if not np.diff(natural(quantity)) > 0:
        raise ValueError(f"window must be a first time and a later one; got {window!r}")
    return quantity


def half_waves(times: Tensor, window: Quantity, terms: int) -> Tensor:
    """`[n, terms]`."""
    first, last = window().double()
    angles = math.pi * ((times - first) / (last - first)).clamp(0, 1)
    return torch.cos(angles[:, None] * torch.arange(1, terms + 1, device=times.device))


def wave_edges(start: float, end: float, window: Quantity, terms: int) -> np.ndarray:
    first, last = natural(window).astype(float)
    edges = np.linspace(first, last, 4 * terms + 5)
    return edges[(edges > start) & (edges < end)]
