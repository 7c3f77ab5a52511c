"""Adaptive rejection sampling, after Gilks and Wild, "Adaptive Rejection Sampling for Gibbs Sampling"."""

import math
from collections.abc import Callable

import numpy as np

from ...ops.cpu.jit import helper
from .updates import Given

_POINTS = 48


@helper
def _propose(hull: np.ndarray, size: int, random: np.random.Generator) -> tuple[float, float]:
    """A draw from under the tangents at `hull[:3]` (points, values, slopes), and their height there."""
    xs = hull[0]
    values = hull[1]
    slopes = hull[2]
    edges = hull[3]
    masses = hull[4]
    edges[0] = 0.0
    edges[size] = math.inf
    peak = -math.inf
    total = 0.0
    for i in range(1, size):
        # Every tangent lies above the density, so rounding in where two meet costs no exactness.
        gap = xs[i] - xs[i - 1]
        bend = slopes[i - 1] - slopes[i]
        meeting = (values[i] - values[i - 1] - slopes[i] * gap) / bend if bend > 0.0 else gap / 2
        edges[i] = xs[i - 1] + min(max(meeting, 0.0), gap)
    for i in range(size):
        masses[i] = values[i] + slopes[i] * (edges[i + (slopes[i] > 0.0)] - xs[i])
        peak = max(peak, masses[i])
    for i in range(size):
        steep = max(abs(slopes[i]), 1e-200)
        width = edges[i + 1] - edges[i]
        total += math.exp(masses[i] - peak) * -math.expm1(-steep * width) / steep
        masses[i] = total
    wanted = random.random() * total
    i = 0
    while i < size - 1 and masses[i] <= wanted:
        i += 1
    steep = max(abs(slopes[i]), 1e-200)
    inward = -math.log1p(random.random() * math.expm1(-steep * (edges[i + 1] - edges[i]))) / steep
    x = max(edges[i + 1] - inward if slopes[i] > 0.0 else edges[i] + inward, 1e-150)
    return x, values[i] + slopes[i] * (x - xs[i])


def rejection_sampler(
    log_density: Callable[[Given, float], tuple[float, float]],
) -> Callable[[Given, float, float, np.random.Generator], float]:
    """A kernel `(data, near, spread, random)` that draws x > 0 from a log-concave density.

    `log_density(data, x)` gives the value and the slope. The first tangents are a factor of 1 + `spread` on either side
    of `near`; both affect only the time that a draw takes.
    """

    @helper
    def draw(data: Given, near: float, spread: float, random: np.random.Generator) -> float:
        hull = np.empty((5, _POINTS + 1))
        size = 0
        x = near / (1 + spread)
        while size < 2 or hull[2, size - 1] >= 0.0:  # the last tangent must fall
            if x > 1e150:
                return near
            size = min(size + 1, 16)
            hull[0, size - 1] = x
            hull[1, size - 1], hull[2, size - 1] = log_density(data, x)
            x = x * (1 + spread) ** 2
            spread = min(2 * spread, 3.0)
        for _ in range(10_000):
            x, height = _propose(hull, size, random)
            value, slope = log_density(data, x)
            if value - height > -random.standard_exponential():
                return x
            if size < _POINTS and math.isfinite(value + slope) and (slope < 0.0 or x < hull[0, size - 1]):
                place = size
                while place and hull[0, place - 1] > x:
                    for part in range(3):
                        hull[part, place] = hull[part, place - 1]
                    place -= 1
                hull[0, place] = x
                hull[1, place] = value
                hull[2, place] = slope
                size += 1
        return near

    return draw


@helper
def digamma(x: float) -> float:
    shift = 0.0
    while x < 12.0:
        shift += 1 / x
        x += 1.0
    z = 1 / (x * x)
    return math.log(x) - 0.5 / x - z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132)))) - shift
