"""The integral of a rate over a gap, in which events add Σ_k y_k exp(−decay_k s) and the baseline is constant.

The rectified response's is in closed form between the drive's zeros. The others are summed by Gauss and Legendre's
rule, on panels that are as wide as the response's curvature allows. All are good to about ten digits.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import borrowing, helper
from ..simd import LANES, exponentials, load, pointer, splat, store, sum_lanes
from .rates import EXPONENTIAL, LARGEST_EXPONENT, PLACES, WEIGHTS, curved_rates

_MOST_CUTS = 200  # of one gap. Only vast terms that nearly cancel, as a search may try, need more.
_MOST_PANELS = 1000
_GONE = 30.0  # decay lengths, after which a term of the response's own size has no effect


class Work(NamedTuple):
    """What `integrate` writes, and its scratch space."""

    keeps: np.ndarray  # [K] exp(−decay · gap)
    pulls: np.ndarray  # [K] the integral of the rate's slope in what events add, times exp(−decay · s)
    late_pulls: np.ndarray  # [K] the same, times s as well
    fades: np.ndarray  # [K, LANES] at a panel's points
    ends: np.ndarray  # of the stretches that wait


@helper
def work_for(count: int) -> Work:
    return Work(np.ones(count), np.zeros(count), np.zeros(count), np.zeros((count, LANES)), np.empty(_MOST_CUTS + 2))


@borrowing
def integrate(
    baseline: float, y: np.ndarray, decay: np.ndarray, scale: float, gap: float, work: Work
) -> tuple[float, float]:
    """The rate's integral, and its slope in the baseline."""
    for k in range(len(y)):
        work.keeps[k] = 1.0
        work.pulls[k] = 0.0
        work.late_pulls[k] = 0.0
    if scale != 0.0:
        return _by_panels(baseline, y, decay, scale, gap, work)
    for k in range(len(y)):
        work.keeps[k] = math.exp(-decay[k] * gap)
    return _between_zeros(baseline, y, decay, gap, work)


@borrowing
def _by_panels(
    baseline: float, y: np.ndarray, decay: np.ndarray, scale: float, gap: float, work: Work
) -> tuple[float, float]:
    keeps, pulls, late_pulls, _, _ = work
    fades = pointer(work.fades)
    integral = by_baseline = splat(0.0)
    low = 0.0
    for panel in range(_MOST_PANELS + 1):
        width = gap - low if panel == _MOST_PANELS else _panel_width(baseline, y, decay, scale, keeps, low, gap - low)
        lags = low + width * load(pointer(PLACES), 0)
        weights = width * load(pointer(WEIGHTS), 0)
        excited = splat(0.0)
        for k in range(len(y)):
            fade = exponentials(decay[k] * lags).left
            store(fades, k * LANES, fade)
            excited += y[k] * fade
        rates, baseline_slopes, slopes = curved_rates(baseline, excited, scale)
        integral += weights * rates
        by_baseline += weights * baseline_slopes
        is_last = width == gap - low
        low += width
        for k in range(len(y)):
            pull = weights * slopes * load(fades, k * LANES)
            pulls[k] += sum_lanes(pull)
            late_pulls[k] += sum_lanes(pull * lags)
            keeps[k] = math.exp(-decay[k] * low)
        if is_last:
            break
    return sum_lanes(integral), sum_lanes(by_baseline)


@borrowing
def _panel_width(
    baseline: float, y: np.ndarray, decay: np.ndarray, scale: float, keeps: np.ndarray, low: float, rest: float
) -> float:
    """How far from `low` the rule is exact, up to `rest`.

    That needs a rate that is smooth at complex times around the panel. So the sum may move there by `room` at most:
    its distance from the softplus's poles, or what keeps the exponential from growing much.
    """
    excited = slope = bend = fastest = 0.0
    width = rest
    for k in range(len(y)):
        term = y[k] * keeps[k]
        excited += term
        slope += term * decay[k]
        if decay[k] * low < _GONE or abs(term) > 1e-13 * abs(scale):
            bend += abs(term) * decay[k] * decay[k]
            fastest = max(fastest, decay[k])
            if decay[k] * width > 4.5:  # the exponential itself must be integrated, but ever less exactly
                width = min(width, 4.5 / decay[k] + 0.3 * low)
    if scale == EXPONENTIAL:
        room = 3.0 + 0.5 * max(-excited, 0.0) if excited < LARGEST_EXPONENT else excited
    else:
        room = math.sqrt((baseline + excited) ** 2 + (math.pi * scale) ** 2)
    # The first bound is from the sum's slope and bend, and sees terms that cancel. The second sees small, fast ones.
    first = 1.3 * abs(slope)
    second = 0.7 * bend
    if fastest * width <= 2.0 and width * (first + width * second) <= room:
        return width
    near = min(2.0 * room / (first + math.sqrt(first * first + 4.0 * second * room)), 2.0 / fastest)
    far = width
    for k in range(len(y)):
        size = abs(y[k]) * keeps[k] * len(y)
        if size > 1e-13 * abs(scale):
            far = min(far, 1.5 * math.log(1.0 + 0.6 * room / size) / decay[k])
    return min(max(near, far), width) if near > 0.0 else width


@borrowing
def _add_linear(baseline: float, y: np.ndarray, decay: np.ndarray, low: float, high: float, work: Work) -> float:
    integral = baseline * (high - low)
    for k in range(len(y)):
        x = decay[k] * (high - low)
        first = math.exp(-decay[k] * low) if low > 0.0 else 1.0
        gone = -math.expm1(-x)
        later = x * x * (1 / 2 - x * (1 / 3 - x / 8)) if x < 1e-3 else gone - x * (1.0 - gone)
        integral += y[k] * first * gone / decay[k]
        work.pulls[k] += first * gone / decay[k]
        work.late_pulls[k] += first * (low * gone + later / decay[k]) / decay[k]
    return integral


@borrowing
def _zero_between(baseline: float, y: np.ndarray, decay: np.ndarray, low: float, high: float, is_rising: bool) -> float:
    if len(y) == 1:
        return min(max(math.log(-y[0] / baseline) / decay[0], low), high) if baseline > 0.0 else high
    zero = (low + high) / 2
    for _ in range(60):
        drive = baseline
        slope = 0.0
        for k in range(len(y)):
            term = y[k] * math.exp(-decay[k] * zero)
            drive += term
            slope -= decay[k] * term
        low, high = (zero, high) if (drive < 0.0) == is_rising else (low, zero)
        step = drive / slope
        if abs(step) < 1e-9 * zero:  # the rate is zero there, so the integral's error is the square of this
            return zero - step
        zero = zero - step if low < zero - step < high else (low + high) / 2
    return zero


@borrowing
def _between_zeros(baseline: float, y: np.ndarray, decay: np.ndarray, gap: float, work: Work) -> tuple[float, float]:
    """A stretch is halved until bounds on the drive settle it."""
    ends = work.ends
    integral = time_above = low = 0.0
    ends[0] = gap
    depth = 1
    cuts = 0
    is_monotone = len(y) <= 2  # on each side of its one turn
    if is_monotone and y[0] * y[-1] < 0.0:
        ends[1] = math.log(-y[0] * decay[0] / (y[-1] * decay[-1])) / (decay[0] - decay[-1])
        depth += 0.0 < ends[1] < gap
    while depth:
        high = ends[depth - 1]
        least = most = at_low = at_high = baseline
        least_slope = most_slope = 0.0
        for k in range(len(y)):
            first = y[k] * (math.exp(-decay[k] * low) if low > 0.0 else 1.0)
            last = y[k] * (math.exp(-decay[k] * high) if high < gap else work.keeps[k])
            at_low += first
            at_high += last
            least += min(first, last)
            most += max(first, last)
            least_slope -= decay[k] * max(first, last)
            most_slope -= decay[k] * min(first, last)
        is_last = cuts == _MOST_CUTS or high - low < 1e-14 * high or not math.isfinite(most - least)
        if not (is_last or is_monotone or least >= 0.0 or most <= 0.0 or least_slope >= 0.0 or most_slope <= 0.0):
            ends[depth] = (low + high) / 2
            depth += 1
            cuts += 1
            continue
        if max(at_low, at_high) > 0.0 or at_low == at_high == 0.0:
            zero = _zero_between(baseline, y, decay, low, high, at_low < 0.0) if at_low * at_high < 0.0 else low
            opens = zero if at_low < 0.0 else low
            closes = zero if at_high < 0.0 else high
            integral += _add_linear(baseline, y, decay, opens, closes, work)
            time_above += closes - opens
        low = high
        depth -= 1
    return integral, time_above
