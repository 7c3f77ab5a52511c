"""A power as a sum of exponentials, with the same relative error at every lag.

    (1 + lag / c)^−p = ∫ (c s)^p exp(−c s) / Γ(p) · exp(−s lag) ds / s

is summed by the trapezoid rule in v, where s = exp(v − exp(−v)) / (2 T) and T is the longest lag. That substitution,
due to McLean, shortens the slow end. All slower rates are lumped into the slowest that is kept. The rates depend on c
and p only through where the grid ends and through its step, so they are constants to the gradient.
"""

import functools
import math

import numpy as np
import scipy
import torch
from torch import Tensor

from ...ops.device import constant_on

TOLERANCE = 2e-10
_LUMPED = 80  # rates below the slowest
_NEGLIGIBLE = 1e-40  # a rate's share of the mass, below which it is left out
_SHORTEST_OFFSET = 1e-24  # of the longest lag. Times have no digits left to tell what happens below it.
_STEEPEST = 1e6


def power_as_exponentials(offset: Tensor, exponent: Tensor, longest_lag: float) -> tuple[Tensor, Tensor]:
    """The weights and rates for (1 + lag / offset)^−exponent."""
    held_offset, held_exponent = torch.stack([offset, exponent]).tolist()
    if not (0 < held_offset < math.inf and held_exponent < _STEEPEST):  # a line search will step back from here
        return (offset + exponent)[None] * math.nan, torch.ones_like(offset)[None]
    longest = 2.0 ** math.ceil(math.log2(longest_lag + held_offset))
    log_rates, log_steps = constant_on(np.stack(_grid(held_offset, held_exponent, longest)), offset.device)
    scaled = log_rates + offset.log()
    weights = torch.exp(log_steps + exponent * scaled - scaled.exp() - torch.lgamma(exponent))
    weights = torch.cat([weights[: _LUMPED + 1].sum(0, keepdim=True), weights[_LUMPED + 1 :]])
    rates = log_rates[_LUMPED:].exp()
    masses = weights.detach() / (rates + 1 / longest)
    kept = (masses >= _NEGLIGIBLE * masses.max()).nonzero()[:, 0]
    return weights[kept], rates[kept]


def power_with_slopes(offset: float, exponent: float, longest_lag: float) -> tuple[np.ndarray, np.ndarray]:
    """For (lag + offset)^−exponent: `[3, K]` weights and their slopes in those two, and the rates."""
    log_rates, log_steps = _grid(offset, exponent, 2.0 ** math.ceil(math.log2(longest_lag + offset)))
    rates = np.exp(log_rates)
    weights = np.exp(log_steps + exponent * log_rates - offset * rates - math.lgamma(exponent))
    weights = weights * np.stack([np.ones(len(rates)), -rates, log_rates - scipy.special.digamma(exponent)])
    weights[:, _LUMPED] += weights[:, :_LUMPED].sum(1)
    return weights[:, _LUMPED:], rates[_LUMPED:]


def _grid(offset: float, exponent: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the rates, and of the steps between those."""
    step, fastest = _step_and_end(math.ceil(2 * exponent) / 2)
    last = math.log(2 * fastest / max(offset / longest, _SHORTEST_OFFSET))
    slowest = -math.log(-math.log(TOLERANCE / 4))
    places = step * np.arange(math.floor(slowest / step) - _LUMPED, math.ceil(last / step) + 2)
    return places - np.exp(-places) - math.log(2 * longest), math.log(step) + np.log1p(np.exp(-places))


@functools.cache
def _step_and_end(exponent: float) -> tuple[float, float]:
    """The grid's step, and the product of the offset and the fastest rate, for exponents up to this one."""

    def log_error(step: float) -> float:
        return (
            scipy.special.loggamma(exponent + 2j * math.pi / step) - scipy.special.loggamma(exponent)
        ).real - math.log(TOLERANCE / 4)

    return scipy.optimize.brentq(log_error, 1e-6, 10), float(scipy.special.gammainccinv(exponent, TOLERANCE / 4))
