"""As `signed`, for a drive that is a sum of splines: one target's pass, and simulation by thinning.

Until the next event, or until an earlier event's lag reaches a knot, the drive is one cubic. That is cut at its turns,
so that each stretch is monotone. The rectified integral is then exact, and the softplus is good to about ten digits.
`curves` is `[source, interval, 4]`, in powers of the lag since the interval's start.
"""

import math

import numpy as np

from ..jit import helper, inline, jit
from .exponentials import FAR, PLACES, WEIGHTS, SignedRows, log_rate, response


@inline
def _cubic(c: np.ndarray, x: float) -> float:
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@inline
def _add_panel(drive: np.ndarray, scale: float, low: float, high: float, sums: np.ndarray) -> None:
    for point in range(len(PLACES)):
        x = low + (high - low) * (1.0 + PLACES[point]) / 2
        width = (high - low) * WEIGHTS[point] / 2
        value = _cubic(drive, x)
        slope = width / (1.0 + math.exp(-value / scale)) if scale > 0.0 else width
        sums[4] += width * response(value, scale)
        for power in range(4):
            sums[power] += slope
            slope *= x


@helper
def _add_monotone(drive: np.ndarray, scale: float, low: float, high: float, sums: np.ndarray) -> None:
    at_low = _cubic(drive, low)
    at_high = _cubic(drive, high)
    if max(at_low, at_high) <= -FAR * scale or not math.isfinite(at_low + at_high):
        return
    if min(at_low, at_high) >= FAR * scale:
        _add_panel(drive, 0.0, low, high, sums)
    elif scale > 0.0:
        count = 1 + int(min(2.0 * abs(at_high - at_low) / scale, 2000.0))
        for panel in range(count):
            _add_panel(drive, scale, low + (high - low) * panel / count, low + (high - low) * (panel + 1) / count, sums)
    else:
        below, above = (low, high) if at_low < 0.0 else (high, low)
        for _ in range(44):
            middle = (below + above) / 2
            below, above = (middle, above) if _cubic(drive, middle) < 0.0 else (below, middle)
        _add_panel(drive, 0.0, above if at_low < 0.0 else low, high if at_low < 0.0 else above, sums)


@helper
def _integrate(drive: np.ndarray, scale: float, gap: float, sums: np.ndarray) -> None:
    """Write five integrals over the gap: of the rate's slope in the drive times each power of time, and of the rate."""
    sums[:] = 0.0
    low = 0.0
    square = drive[2] ** 2 - 3.0 * drive[1] * drive[3]
    if square > 0.0:
        root = -(drive[2] + math.copysign(math.sqrt(square), drive[2]))
        first = root / (3.0 * drive[3])
        second = drive[1] / root
        for turn in min(first, second), max(first, second):
            if low < turn < gap:
                _add_monotone(drive, scale, low, turn, sums)
                low = turn
    _add_monotone(drive, scale, low, gap, sums)


@inline
def _piece_after(knots: np.ndarray, born: float, now: float) -> int:
    piece = 0
    while born + knots[piece + 1] <= now:
        piece += 1
    return piece


@jit
def scan_target(
    rows: SignedRows,
    target: int,
    baseline: float,
    knots: np.ndarray,
    curves: np.ndarray,
    scale: float,
    least: float,
    slopes: np.ndarray,  # like `curves`; added to
    clocks: np.ndarray,  # as in `signed.scan_target`
) -> tuple[float, float]:
    """The log-likelihood, and its slope in the baseline."""
    times, nodes, offsets, starts, ends, first_spans = rows
    drive = np.zeros(4)
    sums = np.zeros(5)
    pieces = np.zeros(64, np.int64)  # of the rows within reach
    logs = integral = by_baseline = 0.0
    for sequence in range(len(offsets) - 1):
        oldest = row = offsets[sequence]
        stop = offsets[sequence + 1]
        span = first_spans[sequence]
        last = first_spans[sequence + 1] - 1
        now = starts[span]
        while row < stop and times[row] < now:
            row += 1
        while True:
            # The rows at this instant are scored before they join the drive.
            earlier_stop = row
            while oldest < row and now - times[oldest] > knots[-1]:
                oldest += 1
            while row < stop and times[row] == now:
                if nodes[row] == target:
                    value = baseline
                    for earlier in range(oldest, earlier_stop):
                        piece = np.searchsorted(knots[1:-1], now - times[earlier])
                        value += _cubic(curves[nodes[earlier], piece], now - times[earlier] - knots[piece])
                    value, slope = log_rate(value, scale, least)
                    logs += value
                    by_baseline += slope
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
            until = min(until, ends[span])
            while oldest < row and times[oldest] + knots[-1] <= now:
                oldest += 1
            if row - oldest > len(pieces):
                pieces = np.zeros(2 * (row - oldest), np.int64)
            drive[0] = baseline
            drive[1:] = 0.0
            for earlier in range(oldest, row):
                piece = pieces[earlier - oldest] = _piece_after(knots, times[earlier], now)
                until = min(until, times[earlier] + knots[piece + 1])
                own = curves[nodes[earlier], piece]
                x = now - times[earlier] - knots[piece]
                drive[0] += _cubic(own, x)
                drive[1] += own[1] + x * (2.0 * own[2] + 3.0 * x * own[3])
                drive[2] += own[2] + 3.0 * x * own[3]
                drive[3] += own[3]
            _integrate(drive, scale, until - now, sums)
            integral += sums[4]
            by_baseline -= sums[0]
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
    return logs - integral, by_baseline


@jit
def thin(
    past: np.ndarray,  # [rows, 2] of time and node, up to time 0
    paths: int,
    baseline: np.ndarray,
    knots: np.ndarray,
    curves: np.ndarray,  # [target, source, interval, 4]
    ceilings: np.ndarray,  # [target, source, interval]: no curve is higher from that interval on, and none is below 0
    scale: float,
    horizon: float,
    stops_at_first: bool,
    limit: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """As `signed.thin`."""
    out = np.empty((1024, 3))
    size = 0
    rows = np.concatenate((past, np.empty((64, 2))))
    drives = np.empty(len(baseline))
    highest = np.empty(len(baseline))
    for path in range(paths):
        oldest = 0
        count = len(past)
        now = 0.0
        bound = 0.0
        while True:
            while oldest < count and now - rows[oldest, 0] > knots[-1]:
                oldest += 1
            drives[:] = baseline
            highest[:] = baseline
            for row in range(oldest, count):
                lag = now - rows[row, 0]
                source = int(rows[row, 1])
                piece = np.searchsorted(knots[1:-1], lag)
                for p in range(len(baseline)):
                    drives[p] += _cubic(curves[p, source, piece], lag - knots[piece])
                    highest[p] += ceilings[p, source, piece]
            level = random.random() * bound
            chosen = -1
            for p in range(len(baseline) if bound > 0.0 else 0):
                level -= response(drives[p], scale)
                chosen = p if chosen < 0 and level < 0.0 else chosen
            if chosen >= 0:
                if size >= limit:
                    return out[:size], False
                if size == len(out):
                    out = np.concatenate((out, np.empty_like(out)))
                if count == len(rows):
                    rows = np.concatenate((rows, np.empty_like(rows)))
                out[size, 0] = now
                out[size, 1] = chosen
                out[size, 2] = path
                rows[count, 0] = now
                rows[count, 1] = chosen
                size += 1
                count += 1
                highest += ceilings[:, chosen, 0]
            bound = 0.0
            for p in range(len(baseline)):
                bound += response(highest[p], scale)
            now += random.standard_exponential() / bound
            if now >= horizon or (stops_at_first and chosen >= 0):
                break
    return out[:size], True
