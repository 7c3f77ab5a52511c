"""A curve of any shape for each pair, as a sum of cubic B-splines."""

import math

import numpy as np
import scipy

from ...support.arguments import as_count, as_number
from .base import Kernel

USUAL_KNOTS = 13


class Spline(Kernel):
    """Each of its `num_knots + 2` components is a bump with an integral of 1, so `excitation[target, source]` holds the
    offspring at each range of delays. No curve is negative. A pass costs the pairs of events within `max_lag`.

    Args:
        max_lag: past which an event has no effect.
        num_knots: from 0 to `max_lag`. If it is left out, a fit chooses it by BIC.
        log_from: a first knot after 0, from which the rest are even on a log scale. By default all are evenly spaced.
    """

    def __init__(self, max_lag: float, num_knots: int | None = None, log_from: float | None = None) -> None:
        super().__init__()
        self.max_lag = as_number("max_lag", max_lag, 0, strict=True)
        self.log_from = None if log_from is None else as_number("log_from", log_from, 0, strict=True)
        if self.log_from is not None and self.log_from >= self.max_lag:
            raise ValueError(f"log_from ({self.log_from:g}) must be below max_lag ({self.max_lag:g})")
        self.is_free = num_knots is None  # whether a fit chooses the knots
        self.place_knots(USUAL_KNOTS if num_knots is None else num_knots)

    def place_knots(self, count: int) -> None:
        self.num_knots = as_count("num_knots", count, 2 if self.log_from is None else 3, 1000)
        self.num_components = self.num_knots + 2
        self.knots = np.linspace(0, self.max_lag, self.num_knots)
        if self.log_from is not None:
            self.knots[1:] = np.geomspace(self.log_from, self.max_lag, self.num_knots - 1)
        padded = np.pad(self.knots, 3, "edge")
        self.supports = np.lib.stride_tricks.sliding_window_view(padded, 5).copy()  # [K, 5] each bump's knots
        self.bumps = scipy.interpolate.BSpline(padded, np.diag(4 / np.ptp(self.supports, axis=1)), 3)
        self.masses = self.bumps.antiderivative()

    def pieces(self, curves: scipy.interpolate.BSpline) -> np.ndarray:
        """`[K, intervals, 5]`: `bumps` or `masses` as polynomials in the lag since each interval's start."""
        terms = [curves(self.knots[:-1], power) / math.factorial(power) for power in range(curves.k + 1)]
        return np.pad(np.transpose(terms), [(0, 0), (0, 0), (0, 4 - curves.k)])

    def masses_until(self, lags: np.ndarray) -> np.ndarray:
        """`[..., K]`."""
        return self.masses(lags.clip(0, self.max_lag))

    def draw(self, components: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A B-spline is the density of a mean of its knots with uniformly random weights."""
        return (random.dirichlet(np.ones(5), len(components)) * self.supports[components]).sum(1)

    def reach(self) -> float:
        return self.max_lag

    def link_densities(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return (self.bumps(lags.clip(max=self.max_lag)) * (lags <= self.max_lag)[:, None])[:, None]

    def link_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self.supports.mean(1)[None]

    def typical_delays(self) -> tuple[str, np.ndarray]:
        return "Longest", np.array([self.max_lag])

    def lags_to_draw(self, strengths: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[float, float]:
        return self.max_lag / 100 if self.log_from is None else self.log_from / 10, self.max_lag

    def file_arguments(self) -> dict[str, object]:
        return {"max_lag": self.max_lag, "num_knots": self.num_knots, "log_from": self.log_from}
