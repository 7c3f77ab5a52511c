"""As `exponentials`, for what splines add: one target's pass.

Until the next event or step of the baseline, or until an earlier event's lag reaches a knot, the sum is one cubic. That
is cut at its turns, so that each stretch is monotone. The rectified integral is then exact, and the others are good to
about ten digits. `curves` is `[source, interval, 4]`, in powers of the lag since the interval's start.
"""

import math

import numpy as np

from ..jit import borrowing, jit
from ..simd import load, pointer, splat, sum_lanes
from .rates import EXPONENTIAL, FAR, LARGEST_EXPONENT, PLACES, WEIGHTS, SignedRows, curved_rates, log_rate

_INTEGRAL, _BY_BASELINE = range(4, 6)  # places in `sums`, after the slopes in the cubic's coefficients
_MOST_PANELS = 2000.0


@borrowing
def cubic(c: np.ndarray, x: float) -> float:
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@borrowing
def _add_panel(baseline: float, c: np.ndarray, scale: float, low: float, high: float, sums: np.ndarray) -> None:
    """With a `scale` of 0, the rate is the drive."""
    x = low + (high - low) * load(pointer(PLACES), 0)
    weights = (high - low) * load(pointer(WEIGHTS), 0)
    excited = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
    if scale == 0.0:
        rates = baseline + excited
        baseline_slopes = slopes = splat(1.0)
    else:
        rates, baseline_slopes, slopes = curved_rates(baseline, excited, scale)
    sums[_INTEGRAL] += sum_lanes(weights * rates)
    sums[_BY_BASELINE] += sum_lanes(weights * baseline_slopes)
    for power in range(4):
        sums[power] += sum_lanes(weights * slopes)
        weights *= x


@borrowing
def _add_monotone(baseline: float, c: np.ndarray, scale: float, low: float, high: float, sums: np.ndarray) -> None:
    unit = abs(scale)  # of the sum, in which the response bends
    zero = 0.0 if scale == EXPONENTIAL else -baseline  # and where it does
    floor = zero - FAR * unit  # below which there is no rate
    at_low = cubic(c, low)
    at_high = cubic(c, high)
    if scale != EXPONENTIAL and min(at_low, at_high) >= zero + FAR * unit:
        _add_panel(baseline, c, 0.0, low, high, sums)
        return
    if max(at_low, at_high) <= floor or not math.isfinite(at_low + at_high):
        return
    if min(at_low, at_high) < floor:
        below, above = (low, high) if at_low < floor else (high, low)
        for _ in range(44):
            middle = (below + above) / 2
            below, above = (middle, above) if cubic(c, middle) < floor else (below, middle)
        low, high = (above, high) if at_low < floor else (low, above)
    rise = max(at_low, at_high) - max(min(at_low, at_high), floor)
    most = LARGEST_EXPONENT if scale == EXPONENTIAL else _MOST_PANELS
    count = 1 + int(min(2.0 * rise / unit, most)) if unit > 0.0 else 1
    for panel in range(count):
        width = (high - low) / count
        _add_panel(baseline, c, scale, low + width * panel, low + width * (panel + 1), sums)


@borrowing
def _integrate(baseline: float, c: np.ndarray, scale: float, gap: float, sums: np.ndarray) -> None:
    """Write the rate's integral over the gap, and its slopes."""
    sums[:] = 0.0
    low = 0.0
    square = c[2] ** 2 - 3.0 * c[1] * c[3]
    if square > 0.0:
        root = -(c[2] + math.copysign(math.sqrt(square), c[2]))
        first = root / (3.0 * c[3])
        second = c[1] / root
        for turn in min(first, second), max(first, second):
            if low < turn < gap:
                _add_monotone(baseline, c, scale, low, turn, sums)
                low = turn
    _add_monotone(baseline, c, scale, low, gap, sums)


@borrowing
def _piece_after(knots: np.ndarray, born: float, now: float) -> int:
    piece = 0
    while born + knots[piece + 1] <= now:
        piece += 1
    return piece


@jit
def scan_target(
    rows: SignedRows,
    target: int,
    levels: np.ndarray,  # of its baseline
    knots: np.ndarray,
    curves: np.ndarray,
    scale: float,
    least: float,
    slopes: np.ndarray,  # like `curves`; added to
    by_level: np.ndarray,  # like `levels`; added to
    clocks: np.ndarray,  # as in `exponentials.scan_target`
    by_span: np.ndarray,  # the rate's integral over each span; added to
) -> float:
    times, nodes, offsets, starts, ends, first_spans, edges = rows
    added = np.zeros(4)
    sums = np.zeros(6)
    pieces = np.zeros(64, np.int64)  # of the rows within reach
    logs = integral = 0.0
    for sequence in range(len(offsets) - 1):
        oldest = row = offsets[sequence]
        stop = offsets[sequence + 1]
        span = first_spans[sequence]
        last = first_spans[sequence + 1] - 1
        now = starts[span]
        step = np.searchsorted(edges, now, "right")
        while row < stop and times[row] < now:
            row += 1
        while True:
            while now >= edges[step]:
                step += 1
            # The rows at this instant are scored before they join the drive.
            earlier_stop = row
            while oldest < row and now - times[oldest] > knots[-1]:
                oldest += 1
            while row < stop and times[row] == now:
                if nodes[row] == target:
                    value = 0.0
                    for earlier in range(oldest, earlier_stop):
                        piece = np.searchsorted(knots[1:-1], now - times[earlier])
                        value += cubic(curves[nodes[earlier], piece], now - times[earlier] - knots[piece])
                    value, level_slope, slope = log_rate(levels[step], value, scale, least)
                    logs += value
                    by_level[step] += level_slope
                    for earlier in range(oldest, earlier_stop):
                        piece = np.searchsorted(knots[1:-1], now - times[earlier])
                        for power in range(4):
                            slopes[nodes[earlier], piece, power] += (
                                slope * (now - times[earlier] - knots[piece]) ** power
                            )
                    if len(clocks):
                        clocks[row] = integral
                row += 1
            while span < last and now >= ends[span]:
                span += 1
            until = times[row] if row < stop else ends[last]
            if until <= now:
                break
            if now < starts[span]:
                now = min(until, starts[span])
                continue
            until = min(until, ends[span], edges[step])
            while oldest < row and times[oldest] + knots[-1] <= now:
                oldest += 1
            if row - oldest > len(pieces):
                pieces = np.zeros(2 * (row - oldest), np.int64)
            added[:] = 0.0
            for earlier in range(oldest, row):
                piece = pieces[earlier - oldest] = _piece_after(knots, times[earlier], now)
                until = min(until, times[earlier] + knots[piece + 1])
                own = curves[nodes[earlier], piece]
                x = now - times[earlier] - knots[piece]
                added[0] += cubic(own, x)
                added[1] += own[1] + x * (2.0 * own[2] + 3.0 * x * own[3])
                added[2] += own[2] + 3.0 * x * own[3]
                added[3] += own[3]
            _integrate(levels[step], added, scale, until - now, sums)
            integral += sums[_INTEGRAL]
            by_span[span] += sums[_INTEGRAL]
            by_level[step] -= sums[_BY_BASELINE]
            for earlier in range(oldest, row):
                piece = pieces[earlier - oldest]
                own = slopes[nodes[earlier], piece]
                x = now - times[earlier] - knots[piece]
                own[0] -= sums[0]
                own[1] -= sums[1] + x * sums[0]
                own[2] -= sums[2] + x * (2.0 * sums[1] + x * sums[0])
                own[3] -= sums[3] + x * (3.0 * sums[2] + x * (3.0 * sums[1] + x * sums[0]))
            now = until
    if len(clocks):
        clocks[-1] = integral
    return logs - integral
