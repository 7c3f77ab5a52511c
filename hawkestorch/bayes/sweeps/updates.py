"""Exact updates of one positive parameter under any of the priors, which are rows of kind, a, b and log constant."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...ops.cpu.jit import helper

# The last is for NUTS alone.
GAMMA, INVERSE_GAMMA, LOG_NORMAL, LOG_UNIFORM, UNIFORM, HALF_NORMAL, BETA, NORMAL = range(8)
# Draws are kept between these, so that their products stay finite.
TINY = 1e-150
HUGE = 1e150

Given = TypeVar("Given")  # what a density depends on besides its variable


@helper
def lift(priors: np.ndarray, at: int, u: float) -> float:
    """What `tempering` adds to the log prior. A row may go on with a first knot, the knots' spacing and their lifts."""
    if priors.shape[1] == 4:
        return 0.0
    place = 6 + (u - priors[at, 4]) / priors[at, 5]
    if not 6 <= place < priors.shape[1] - 1:
        return 0.0
    knot = int(place)
    return priors[at, knot] + (place - knot) * (priors[at, knot + 1] - priors[at, knot])


@helper
def log_prior(priors: np.ndarray, at: int, u: float) -> float:
    """The density of the parameter's logarithm at u, with any lift."""
    kind = priors[at, 0]
    a = priors[at, 1]
    b = priors[at, 2]
    constant = priors[at, 3]
    x = math.exp(u)
    if not TINY <= x <= HUGE:
        return -math.inf
    constant += lift(priors, at, u)
    if kind == GAMMA:
        return constant + a * u - b * x
    if kind == INVERSE_GAMMA:
        return constant - a * u - b / x
    if kind == LOG_NORMAL:
        return constant - 0.5 * ((u - a) / b) ** 2
    if kind == HALF_NORMAL:
        return constant + u - 0.5 * (x / a) ** 2
    if kind == BETA:
        return constant + a * u + (b - 1) * math.log1p(-x) if x < 1 else -math.inf
    return constant + (u if kind == UNIFORM else 0.0) if a <= x <= b else -math.inf


def slice_sampler(log_density: Callable[[Given, float], float]) -> Callable[[Given, float, np.random.Generator], float]:
    """A kernel `(data, x, random)` that moves x under `log_density(data, x)`, after Neal, "Slice Sampling"."""

    @helper
    def move(data: Given, x: float, random: np.random.Generator) -> float:
        level = log_density(data, x) - random.standard_exponential()
        low = x - random.random()
        steps = int(32 * random.random())
        high = low + 1.0
        for _ in range(steps):
            if not log_density(data, low) > level:
                break
            low -= 1.0
        for _ in range(31 - steps):
            if not log_density(data, high) > level:
                break
            high += 1.0
        while high - low > 1e-13:
            new = low + (high - low) * random.random()
            if log_density(data, new) > level:
                return new
            low, high = (new, high) if new < x else (low, new)
        return x

    return move


class _GammaLike(NamedTuple):
    """A likelihood x^(sign · power) · exp(−exposure · x^sign) above `floor`, with its prior."""

    priors: np.ndarray
    at: int
    sign: float
    power: float
    exposure: float
    floor: float


@helper
def _gamma_like(data: _GammaLike, u: float) -> float:
    priors, at, sign, power, exposure, floor = data
    if math.exp(u) < floor:
        return -math.inf
    return log_prior(priors, at, u) + sign * power * u - exposure * math.exp(sign * u)


_slice_gamma_like = slice_sampler(_gamma_like)


@helper
def update_rate(
    theta: np.ndarray, priors: np.ndarray, at: int, count: float, exposure: float, random: np.random.Generator
) -> None:
    """For a likelihood x^count · exp(−exposure · x)."""
    if priors[at, 0] == GAMMA:
        theta[at] = min(max(random.standard_gamma(priors[at, 1] + count) / (priors[at, 2] + exposure), TINY), HUGE)
    else:
        given = _GammaLike(priors, at, sign=1.0, power=count, exposure=exposure, floor=0.0)
        theta[at] = math.exp(_slice_gamma_like(given, math.log(theta[at]), random))


@helper
def update_variance(
    theta: np.ndarray,
    priors: np.ndarray,
    at: int,
    count: float,
    squares: float,
    floor: float,
    random: np.random.Generator,
) -> None:
    """For a likelihood x^−count · exp(−squares / x) above `floor`."""
    if priors[at, 0] == INVERSE_GAMMA:
        drawn = min(max((priors[at, 2] + squares) / random.standard_gamma(priors[at, 1] + count), TINY), HUGE)
        if drawn >= floor:  # the chance of this does not depend on the present value, so the mix is exact
            theta[at] = drawn
            return
    given = _GammaLike(priors, at, sign=-1.0, power=count, exposure=squares, floor=floor)
    moved = _slice_gamma_like(given, math.log(theta[at]), random)
    theta[at] = max(math.exp(moved), floor * (1 + 1e-12))


@helper
def accepts(log_ratio: float, random: np.random.Generator) -> bool:
    return log_ratio >= 0.0 or log_ratio > -random.standard_exponential()


@helper
def tuned(step: float, accepted: bool, gain: float) -> float:
    """A random walk's step, moved toward an acceptance rate of 0.4. After warm-up the gain is 0."""
    return min(step * math.exp(gain * (accepted - 0.4)), 10.0) if gain else step


@helper
def gain_at(sweep: int, tuning: bool) -> float:
    return 1.0 / math.sqrt(1.0 + 0.2 * sweep) if tuning else 0.0
