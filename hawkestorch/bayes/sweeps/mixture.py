"""Updating a `Mixture` background from the events that have no parent.

Its part of `theta` is the weights, the centres' variances and the roads'. Each event is given a component, which then
sees only its own events; the numerical normaliser leaves the variances to a tuned random walk.
"""

import math

import numpy as np

from ...ops.cpu.jit import helper, jit
from ...ops.cpu.simd import LANES, exponentials, load, pointer, splat, store, sum_lanes
from .latent import BackgroundMap
from .updates import accepts, log_prior, tuned


@helper
def _normalised(squares: np.ndarray, component: int, centre: float, road: float, masses: np.ndarray) -> float:
    """Write a component's pixel masses, and return its log normaliser. Padding pixels are very far from everything."""
    least = math.inf
    total = splat(0.0)
    out = pointer(masses)
    for pixel in range(len(masses)):
        masses[pixel] = squares[component, pixel] * (0.5 / centre) + squares[-1, pixel] * (0.5 / road)
    for pixel in range(len(masses)):
        least = masses[pixel] if masses[pixel] < least else least
    for at in range(0, len(masses), LANES):
        mass = exponentials(load(out, at) - least).left
        store(out, at, mass)
        total += mass
    scale = 1 / sum_lanes(total)
    for pixel in range(len(masses)):
        masses[pixel] *= scale
    return -math.log(scale) - least


@jit
def update_mixture(
    theta: np.ndarray,
    priors: np.ndarray,
    steps: np.ndarray,
    squares: np.ndarray,  # [C + 1, padded pixels]
    pixels: np.ndarray,  # of the background events
    chart: BackgroundMap,
    gain: float,
    random: np.random.Generator,
) -> None:
    """Also brings `chart` up to date."""
    C = len(squares) - 1
    size = len(chart.densities) - 1
    masses = np.empty((C, squares.shape[1]))
    trial = np.empty((C, squares.shape[1]))
    logs = np.empty((2, C))
    tallies = np.zeros((3, C))
    road = theta[2 * C] if len(theta) > 2 * C else 1.0
    for c in range(C):
        logs[0, c] = _normalised(squares, c, theta[C + c], road, masses[c])
    for pixel in pixels:
        if pixel < size:
            left = 0.0
            c = 0
            for other in range(C):
                left += theta[other] * masses[other, pixel]
            left *= random.random()
            while c < C - 1 and left >= theta[c] * masses[c, pixel]:
                left -= theta[c] * masses[c, pixel]
                c += 1
            tallies[0, c] += 1.0
            tallies[1, c] += squares[c, pixel] / 2
            tallies[2, c] += squares[C, pixel] / 2
    total = 0.0
    for c in range(C):
        theta[c] = max(random.standard_gamma(priors[c, 1] + tallies[0, c]), 1e-300)
        total += theta[c]
    for c in range(C):
        theta[c] /= total
    for at in range(C, len(theta)):
        old = theta[at]
        is_road = at == 2 * C
        new = old * math.exp(steps[at] * random.standard_normal())
        ratio = log_prior(priors, at, math.log(new)) - log_prior(priors, at, math.log(old))
        touched = range(0 if is_road else at - C, C if is_road else at - C + 1)
        for c in touched:
            logs[1, c] = _normalised(squares, c, theta[C + c] if is_road else new, new if is_road else road, trial[c])
            ratio -= tallies[0, c] * (logs[1, c] - logs[0, c]) + tallies[1 + is_road, c] * (1 / new - 1 / old)
        accepted = accepts(ratio, random)
        if accepted:
            theta[at] = new
            for c in touched:
                logs[0, c] = logs[1, c]
                for pixel in range(size):
                    masses[c, pixel] = trial[c, pixel]
        steps[at] = tuned(steps[at], accepted, gain)
    area = (chart.region[1] - chart.region[0]) * (chart.region[3] - chart.region[2]) / size
    chart.densities[:] = 0.0
    for c in range(C):
        for pixel in range(size):
            chart.densities[pixel] += theta[c] / area * masses[c, pixel]
