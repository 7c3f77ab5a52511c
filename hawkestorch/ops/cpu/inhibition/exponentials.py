"""Rates that are a response to a signed drive: one target's pass, and simulation by thinning.

Between events the drive is baseline + Σ_k y_k exp(−decay_k s). A `scale` of 0 is the rectified response, whose integral
is in closed form between the drive's zeros. Any other is the softplus, which is summed by Gauss and Legendre's rule on
panels in which the drive moves by no more than that scale. Both are good to about ten digits.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, inline, jit

PLACES, WEIGHTS = np.polynomial.legendre.leggauss(8)
FAR = 37.0  # scales from zero, past which a softplus is its asymptote
_MOST_CUTS = 200  # of one gap. Only vast terms that nearly cancel, as a search may try, need more.


class SignedRows(NamedTuple):
    times: np.ndarray
    nodes: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray  # of the spans in which the target was observed
    ends: np.ndarray
    first_spans: np.ndarray  # [S + 1] of the sequences, each of which has at least one


@inline
def response(drive: float, scale: float) -> float:
    return max(drive, 0.0) + (scale * math.log1p(math.exp(-abs(drive) / scale)) if scale > 0.0 else 0.0)


@inline
def _add_linear(baseline: float, y: np.ndarray, decay: np.ndarray, low: float, high: float, sums: np.ndarray) -> None:
    sums[0, 0] += baseline * (high - low)
    sums[0, 1] += high - low
    for k in range(len(y)):
        x = decay[k] * (high - low)
        first = math.exp(-decay[k] * low)
        gone = -math.expm1(-x)
        later = x * x * (1 / 2 - x * (1 / 3 - x / 8)) if x < 1e-3 else gone - x * (1.0 - gone)
        sums[0, 0] += y[k] * first * gone / decay[k]
        sums[1 + k, 0] += first * gone / decay[k]
        sums[1 + k, 1] += first * (low * gone + later / decay[k]) / decay[k]


@inline
def _add_panel(
    baseline: float, y: np.ndarray, decay: np.ndarray, scale: float, low: float, high: float, sums: np.ndarray
) -> None:
    for point in range(len(PLACES)):
        lag = low + (high - low) * (1.0 + PLACES[point]) / 2
        width = (high - low) * WEIGHTS[point] / 2
        drive = baseline
        for k in range(len(y)):
            sums[1 + k, 2] = math.exp(-decay[k] * lag)
            drive += y[k] * sums[1 + k, 2]
        tail = math.exp(-abs(drive) / scale)
        slope = width * (1.0 if drive > 0.0 else tail) / (1.0 + tail)
        sums[0, 0] += width * (max(drive, 0.0) + scale * math.log1p(tail))
        sums[0, 1] += slope
        for k in range(len(y)):
            sums[1 + k, 0] += slope * sums[1 + k, 2]
            sums[1 + k, 1] += slope * sums[1 + k, 2] * lag


@helper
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


@helper
def _integrate(
    baseline: float, y: np.ndarray, decay: np.ndarray, scale: float, gap: float, ends: np.ndarray, sums: np.ndarray
) -> None:
    """Write integrals over the gap to two columns of `sums`: of the rate and its slope in the drive; and for each
    decay, of that slope times exp(−decay · s), and times s as well. A stretch is halved until bounds on the drive
    settle it.
    """
    sums[:] = 0.0
    low = 0.0
    ends[0] = gap
    depth = 1
    cuts = 0
    turn = math.log(-y[0] * decay[0] / (y[-1] * decay[-1])) / (decay[0] - decay[-1]) if y[0] * y[-1] < 0.0 else 0.0
    is_monotone = len(y) <= 2  # on each side of its one turn
    if is_monotone and 0.0 < turn < gap:
        ends[1] = turn
        depth = 2
    while depth:
        high = ends[depth - 1]
        least = most = at_low = at_high = baseline
        least_slope = most_slope = 0.0
        is_smooth = True
        for k in range(len(y)):
            first = y[k] * math.exp(-decay[k] * low)
            last = y[k] * math.exp(-decay[k] * high)
            at_low += first
            at_high += last
            least += min(first, last)
            most += max(first, last)
            least_slope -= decay[k] * max(first, last)
            most_slope -= decay[k] * min(first, last)
            is_smooth &= decay[k] * (high - low) < 2.0 or decay[k] * low > 30.0 + math.log1p(
                abs(y[k]) / (scale + 1e-300)
            )
        if is_monotone:
            least = min(at_low, at_high)
            most = max(at_low, at_high)
        is_last = cuts == _MOST_CUTS or high - low < 1e-14 * high or not math.isfinite(most - least)
        if least >= FAR * scale:
            _add_linear(baseline, y, decay, low, high, sums)
        elif most <= -FAR * scale:
            pass
        elif scale > 0.0 and (is_last or (is_smooth and most - least <= 2.0 * scale)):
            _add_panel(baseline, y, decay, scale, low, high, sums)
        elif scale == 0.0 and (is_last or is_monotone or least_slope >= 0.0 or most_slope <= 0.0):
            zero = _zero_between(baseline, y, decay, low, high, at_low < 0.0) if at_low * at_high < 0.0 else low
            if at_high > 0.0:
                _add_linear(baseline, y, decay, zero, high, sums)
            elif at_low > 0.0:
                _add_linear(baseline, y, decay, low, zero if at_high < 0.0 else high, sums)
        else:
            ends[depth] = (low + high) / 2
            depth += 1
            cuts += 1
            continue
        low = high
        depth -= 1


@inline
def log_rate(drive: float, scale: float, least: float) -> tuple[float, float]:
    """And its slope in the drive. Below `least`, a rectified one goes on as a parabola."""
    if scale > 0.0 and drive < -30.0 * scale:
        return math.log(scale) + drive / scale, 1.0 / scale
    if scale > 0.0:
        return math.log(response(drive, scale)), 1.0 / ((1.0 + math.exp(-drive / scale)) * response(drive, scale))
    if drive > least:
        return math.log(drive), 1.0 / drive
    if least == 0.0:
        return -math.inf, 0.0
    excess = drive / least - 1.0
    return math.log(least) + excess - excess**2 / 2, (1.0 - excess) / least


@jit
def scan_target(
    rows: SignedRows,
    target: int,
    values: np.ndarray,  # its baseline, its [M, K] excitations and its K decays
    count: int,  # K
    scale: float,
    least: float,
    slopes: np.ndarray,  # like `values`; written
    clocks: np.ndarray,  # [N + 1] for the rate's integral up to each of the target's rows, and in all; or empty
) -> float:
    times, nodes, offsets, starts, ends, first_spans = rows
    baseline = values[0]
    decay = values[-count:]
    excitation = values[1:-count].reshape(-1, count)
    by_excitation = slopes[1:-count].reshape(-1, count)
    state = np.zeros(excitation.shape)  # Σ decay · exp(−decay · lag) by source, of the events before the present
    y = np.zeros(count)
    lagged = np.zeros(count)
    sums = np.zeros((1 + count, 3))
    waiting = np.empty(_MOST_CUTS + 2)
    slopes[:] = 0.0
    logs = integral = 0.0
    for sequence in range(len(offsets) - 1):
        state[:] = 0.0
        y[:] = 0.0
        lagged[:] = 0.0
        added = row = offsets[sequence]
        stop = offsets[sequence + 1]
        span = first_spans[sequence]
        last = first_spans[sequence + 1] - 1
        now = min(times[row], starts[span]) if row < stop else starts[span]
        while True:
            while span < last and now >= ends[span]:
                span += 1
            time = times[row] if row < stop else ends[last]
            reached = min(time, starts[span] if now < starts[span] else ends[span])
            if reached > now:
                for earlier in range(added, row):
                    for k in range(count):
                        state[nodes[earlier], k] += decay[k]
                        y[k] += decay[k] * excitation[nodes[earlier], k]
                added = row
                sums[:] = 0.0
                if now >= starts[span]:
                    _integrate(baseline, y, decay, scale, reached - now, waiting, sums)
                integral += sums[0, 0]
                slopes[0] -= sums[0, 1]
                for k in range(count):
                    slopes[k - count] -= (y[k] / decay[k] - lagged[k]) * sums[1 + k, 0] - y[k] * sums[1 + k, 1]
                    keep = math.exp(-decay[k] * (reached - now))
                    for source in range(len(state)):
                        by_excitation[source, k] -= state[source, k] * sums[1 + k, 0]
                        state[source, k] = state[source, k] * keep if state[source, k] > 1e-200 else 0.0
                    lagged[k] = (lagged[k] + y[k] * (reached - now)) * keep
                    y[k] *= keep
                now = reached
                continue
            if row == stop:
                break
            if nodes[row] == target and time >= starts[first_spans[sequence]]:
                value, slope = log_rate(baseline + y.sum(), scale, least)
                logs += value
                slopes[0] += slope
                for k in range(count):
                    slopes[k - count] += slope * (y[k] / decay[k] - lagged[k])
                    for source in range(len(state)):
                        by_excitation[source, k] += slope * state[source, k]
                if len(clocks):
                    clocks[row] = integral
            row += 1
    if len(clocks):
        clocks[-1] = integral
    return logs - integral


@jit
def thin(
    start: np.ndarray,  # [M, K] the y of every path
    paths: int,
    baseline: np.ndarray,
    gains: np.ndarray,  # [source, M, K]
    decay: np.ndarray,  # [M, K]
    scale: float,
    horizon: float,
    stops_at_first: bool,
    limit: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """`[events, 3]` of lag, node and path, and whether they stayed within `limit`.

    The rate without the drive's negative terms only falls until the next event, so it bounds the rate until then.
    """
    out = np.empty((1024, 3))
    size = 0
    for path in range(paths):
        state = start.copy()
        now = 0.0
        while True:
            bound = 0.0
            for p in range(len(state)):
                drive = baseline[p]
                for k in range(state.shape[1]):
                    drive += max(state[p, k], 0.0)
                bound += response(drive, scale)
            wait = min(random.standard_exponential() / bound, horizon - now)
            is_over = wait == horizon - now
            now += wait
            level = random.random() * bound
            chosen = -1
            for p in range(len(state)):
                drive = baseline[p]
                for k in range(state.shape[1]):
                    state[p, k] *= math.exp(-decay[p, k] * wait)
                    drive += state[p, k]
                level -= response(drive, scale)
                chosen = p if chosen < 0 and level < 0.0 else chosen
            if is_over:
                break
            if chosen < 0:
                continue
            if size >= limit:
                return out[:size], False
            if size == len(out):
                out = np.concatenate((out, np.empty_like(out)))
            out[size, 0] = now
            out[size, 1] = chosen
            out[size, 2] = path
            size += 1
            for p in range(len(state)):
                for k in range(state.shape[1]):
                    state[p, k] += gains[chosen, p, k]
            if stops_at_first:
                break
    return out[:size], True


@jit
def advance(
    state: np.ndarray,
    excited: np.ndarray,  # [M] the state's sums just before the present
    now: float,
    baseline: np.ndarray,
    gains: np.ndarray,
    decay: np.ndarray,
    scale: float,
    times: np.ndarray,
    nodes: np.ndarray,
    until: float,
) -> float:
    """Take rising events into a state as `thin` has it, up to `until`, and give their log-likelihood."""
    sums = np.zeros((1 + state.shape[1], 3))
    waiting = np.empty(_MOST_CUTS + 2)
    value = 0.0
    for row in range(len(times) + 1):
        time = times[row] if row < len(times) else until
        for p in range(len(state) if time > now else 0):
            _integrate(baseline[p], state[p], decay[p], scale, time - now, waiting, sums)
            value -= sums[0, 0]
            for k in range(state.shape[1]):
                state[p, k] *= math.exp(-decay[p, k] * (time - now))
            excited[p] = state[p].sum()
        now = time
        if row < len(times):
            value += log_rate(baseline[nodes[row]] + excited[nodes[row]], scale, 0.0)[0]
            state += gains[nodes[row]]
    return value
