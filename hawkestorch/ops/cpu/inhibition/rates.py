"""A response, as the compiled passes know it: by one number, its `scale`.

A positive one is the softplus, 0 is the rectified response, and `EXPONENTIAL` is the exponential one. Each makes a rate
of a `baseline` and of what earlier events add, `excited`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline
from ..simd import LANES, Vector, exponentials, logarithms, where_below

EXPONENTIAL = -1.0
FAR = 37.0  # scales from zero, past which a softplus is its asymptote
LARGEST_EXPONENT = 200.0  # under an integral. It keeps the loss finite wherever a search may look.
_RULE = np.polynomial.legendre.leggauss(LANES)
PLACES = (1 + _RULE[0]) / 2  # of Gauss and Legendre's rule, from 0 to 1
WEIGHTS = _RULE[1] / 2


class SignedRows(NamedTuple):
    times: np.ndarray
    nodes: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray  # of the spans in which the target was observed
    ends: np.ndarray
    first_spans: np.ndarray  # [S + 1] of the sequences, each of which has at least one
    edges: np.ndarray  # the times at which the baseline steps, and then infinity


@inline
def rate(baseline: float, excited: float, scale: float) -> float:
    if scale == EXPONENTIAL:
        return baseline * math.exp(excited) if baseline > 0.0 else 0.0
    drive = baseline + excited
    return max(drive, 0.0) + (scale * math.log1p(math.exp(-abs(drive) / scale)) if scale > 0.0 else 0.0)


@inline
def log_rate(baseline: float, excited: float, scale: float, least: float) -> tuple[float, float, float]:
    """And its slopes in `baseline` and in `excited`. Below `least`, a rectified one goes on as a parabola."""
    if scale == EXPONENTIAL:
        return (math.log(baseline) + excited, 1.0 / baseline, 1.0) if baseline > 0.0 else (-math.inf, 0.0, 0.0)
    drive = baseline + excited
    if scale > 0.0 and drive < -30.0 * scale:
        value = math.log(scale) + drive / scale
        slope = 1.0 / scale
    elif scale > 0.0:
        own = rate(baseline, excited, scale)
        value = math.log(own)
        slope = 1.0 / ((1.0 + math.exp(-drive / scale)) * own)
    elif drive > least:
        value = math.log(drive)
        slope = 1.0 / drive
    elif least == 0.0:
        value = -math.inf
        slope = 0.0
    else:
        excess = drive / least - 1.0
        value = math.log(least) + excess - excess**2 / 2
        slope = (1.0 - excess) / least
    return value, slope, slope


@inline
def curved_rates(baseline: float, excited: Vector, scale: float) -> tuple[Vector, Vector, Vector]:
    """The rates of the softplus or the exponential response, and their slopes in `baseline` and in `excited`."""
    if scale == EXPONENTIAL:
        size = where_below(
            excited, 0.0, 0.0 - excited, where_below(excited, LARGEST_EXPONENT, excited, LARGEST_EXPONENT)
        )
        both = exponentials(size)
        factors = where_below(excited, 0.0, both.left, both.grown)
        return baseline * factors, factors, baseline * factors
    drive = baseline + excited
    positive = where_below(drive, 0.0, 0.0, drive)
    tail = exponentials((positive + positive - drive) * (1.0 / scale)).left
    whole = 1.0 + tail
    inverse = 1.0 / whole
    logs = logarithms(whole) + (tail - (whole - 1.0)) * inverse  # the second term restores what 1 + tail rounded off
    slopes = where_below(drive, 0.0, tail * inverse, inverse)
    return positive + scale * logs, slopes, slopes
