"""Simulation of a signed process, by thinning. Times count from the start, and so do the baseline's `edges`.

Each kernel gives `[events, 3]` of lag, node and path, and whether it finished. It stops at `limit` events, and where a
rate has grown so high that time no longer moves. A bound on the rates holds until the baseline's next step at most.
"""

import math

import numpy as np

from ..jit import helper, inline, jit
from .rates import EXPONENTIAL, rate
from .splines import cubic


@inline
def _look_ahead(excited: float, highest: float, rise: float, scale: float) -> tuple[float, float]:
    """A bound on a sum that never passes `highest` nor climbs faster than `rise`, and for how long it holds.

    Under the exponential response, a bound that is a little too high would waste nearly every draw.
    """
    near = max(excited, 0.0) + 1.0
    if scale == EXPONENTIAL and near < highest:
        return near, (near - excited) / rise
    return highest, math.inf


@helper
def _with_row(rows: np.ndarray, size: int, lag: float, node: int, path: int) -> np.ndarray:
    if size == len(rows):
        rows = np.concatenate((rows, np.empty_like(rows)))
    rows[size, 0] = lag
    rows[size, 1] = node
    rows[size, 2] = path
    return rows


@jit
def thin_exponentials(
    start: np.ndarray,  # [M, K] the terms of every path
    paths: int,
    edges: np.ndarray,
    levels: np.ndarray,  # [M, B]
    gains: np.ndarray,  # [source, M, K]
    decay: np.ndarray,  # [M, K]
    scale: float,
    horizon: float,
    stops_at_first: bool,
    limit: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """The sum without its negative terms only falls until the next event, so it bounds the sum until then."""
    out = np.empty((1024, 3))
    size = 0
    for path in range(paths):
        state = start.copy()
        now = 0.0
        step = 0
        while now < horizon:
            while now >= edges[step]:
                step += 1
            bound = 0.0
            until = min(horizon, edges[step])
            for p in range(len(state)):
                excited = highest = rise = 0.0
                for k in range(state.shape[1]):
                    excited += state[p, k]
                    highest += max(state[p, k], 0.0)
                    rise -= min(state[p, k], 0.0) * decay[p, k]
                highest, lasts = _look_ahead(excited, highest, rise, scale)
                bound += rate(levels[p, step], highest, scale)
                until = min(until, now + lasts)
            if not (now + 1.0 / bound > now and until > now):
                return out[:size], False
            wait = min(random.standard_exponential() / bound, until - now)
            is_candidate = wait < until - now
            now = now + wait if is_candidate else until
            level = random.random() * bound
            chosen = -1
            for p in range(len(state)):
                excited = 0.0
                for k in range(state.shape[1]):
                    state[p, k] *= math.exp(-decay[p, k] * wait)
                    excited += state[p, k]
                level -= rate(levels[p, step], excited, scale)
                chosen = p if chosen < 0 and level < 0.0 else chosen
            if chosen < 0 or not is_candidate:
                continue
            if size >= limit:
                return out[:size], False
            out = _with_row(out, size, now, chosen, path)
            size += 1
            for p in range(len(state)):
                for k in range(state.shape[1]):
                    state[p, k] += gains[chosen, p, k]
            if stops_at_first:
                break
    return out[:size], True


@jit
def thin_splines(
    past: np.ndarray,  # [rows, 3] of time, node and anything, up to time 0
    paths: int,
    edges: np.ndarray,
    levels: np.ndarray,
    knots: np.ndarray,
    curves: np.ndarray,  # [target, source, interval, 4]
    ceilings: np.ndarray,  # [target, source, interval]: no curve is higher from that interval on, and none is below 0
    rises: np.ndarray,  # likewise, for their slopes
    scale: float,
    horizon: float,
    stops_at_first: bool,
    limit: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    out = np.empty((1024, 3))
    size = 0
    rows = np.concatenate((past, np.empty((64, 3))))
    excited = np.empty(len(levels))
    highest = np.empty(len(levels))
    rise = np.empty(len(levels))
    for path in range(paths):
        oldest = step = 0
        count = len(past)
        now = bound = 0.0
        is_candidate = False
        while now < horizon:
            while now >= edges[step]:
                step += 1
            while oldest < count and rows[oldest, 0] + knots[-1] <= now:
                oldest += 1
            excited[:] = 0.0
            highest[:] = 0.0
            rise[:] = 0.0
            for row in range(oldest, count):
                lag = now - rows[row, 0]
                source = int(rows[row, 1])
                piece = np.searchsorted(knots[1:-1], lag)
                for p in range(len(levels)):
                    excited[p] += cubic(curves[p, source, piece], lag - knots[piece])
                    highest[p] += ceilings[p, source, piece]
                    rise[p] += rises[p, source, piece]
            level = random.random() * bound
            chosen = -1
            for p in range(len(levels) if is_candidate else 0):
                level -= rate(levels[p, step], excited[p], scale)
                chosen = p if chosen < 0 and level < 0.0 else chosen
            if chosen >= 0:
                if size >= limit:
                    return out[:size], False
                out = _with_row(out, size, now, chosen, path)
                rows = _with_row(rows, count, now, chosen, path)
                size += 1
                count += 1
                excited += curves[:, chosen, 0, 0]
                highest += ceilings[:, chosen, 0]
                rise += rises[:, chosen, 0]
            bound = 0.0
            until = min(horizon, edges[step])
            for p in range(len(levels)):
                ceiling, lasts = _look_ahead(excited[p], highest[p], rise[p], scale)
                bound += rate(levels[p, step], ceiling, scale)
                if ceiling < highest[p]:  # a curve may jump where it ends
                    until = min(until, now + lasts, rows[oldest, 0] + knots[-1])
            if not (now + 1.0 / bound > now and until > now):
                return out[:size], False
            now = min(now + random.standard_exponential() / bound, until)
            is_candidate = now < until
            if stops_at_first and chosen >= 0:
                break
    return out[:size], True
