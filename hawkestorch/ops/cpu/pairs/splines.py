"""Sums over the earlier events within reach, of curves that are polynomials between knots.

`points` holds times and nodes, and for each the first row within reach and the first that is not earlier. `curves` is
`[target, source, interval, 5]`. `weights` scales each row's curves, and is empty if all are 1.
"""

import numpy as np

from ..jit import inline, jit

Points = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@inline
def _place(knots: np.ndarray, lag: float, before: int) -> tuple[int, float]:
    """A lag's interval, and how far into it the lag is. Lags fall as the rows go on, so the search goes down."""
    while before > 0 and lag < knots[before]:
        before -= 1
    return before, lag - knots[before]


@inline
def _height(curve: np.ndarray, x: float) -> float:
    return max(curve[0] + x * (curve[1] + x * (curve[2] + x * (curve[3] + x * curve[4]))), 0.0)


@inline
def _weight(weights: np.ndarray, row: int) -> float:
    return weights[row] if len(weights) else 1.0


@jit
def sum_curves(
    times: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    points: Points,
    knots: np.ndarray,
    curves: np.ndarray,
    by_source: np.ndarray,
) -> np.ndarray:
    """For each point. `by_source` is `[points, M]` to add the parts to, or empty."""
    at, targets, lows, highs = points
    sums = np.zeros(len(at))
    for point in range(len(at)):
        piece = len(knots) - 2
        for row in range(lows[point], highs[point]):
            piece, x = _place(knots, at[point] - times[row], piece)
            term = _weight(weights, row) * _height(curves[targets[point], nodes[row], piece], x)
            sums[point] += term
            if len(by_source):
                by_source[point, nodes[row]] += term
    return sums


@jit
def add_slopes(
    times: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    points: Points,
    knots: np.ndarray,
    upstream: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Of Σ upstream · sum, in the curves."""
    at, targets, lows, highs = points
    for point in range(len(at)):
        piece = len(knots) - 2
        for row in range(lows[point], highs[point]):
            piece, x = _place(knots, at[point] - times[row], piece)
            term = upstream[point] * _weight(weights, row)
            for power in range(4):
                slopes[targets[point], nodes[row], piece, power] += term
                term *= x


@jit
def weight_slopes(
    times: np.ndarray, nodes: np.ndarray, points: Points, knots: np.ndarray, curves: np.ndarray, upstream: np.ndarray
) -> np.ndarray:
    """Of Σ upstream · sum, in each row's weight."""
    at, targets, lows, highs = points
    slopes = np.zeros(len(times))
    for point in range(len(at)):
        piece = len(knots) - 2
        for row in range(lows[point], highs[point]):
            piece, x = _place(knots, at[point] - times[row], piece)
            slopes[row] += upstream[point] * _height(curves[targets[point], nodes[row], piece], x)
    return slopes


@jit
def write_bumps(
    times: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    points: Points,
    knots: np.ndarray,
    pieces: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each bump's sum by source to `out`, which is `[K, M, points]`. Only four bumps cover any interval."""
    at, _, lows, highs = points
    for point in range(len(at)):
        piece = len(knots) - 2
        for row in range(lows[point], highs[point]):
            piece, x = _place(knots, at[point] - times[row], piece)
            for k in range(piece, piece + 4):
                out[k, nodes[row], point] += _weight(weights, row) * _height(pieces[k, piece], x)


@jit
def largest_terms(
    times: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    points: Points,
    knots: np.ndarray,
    curves: np.ndarray,
    best: np.ndarray,
) -> np.ndarray:
    """For each point, the row whose term is above `best`, which is raised to match; or −1."""
    at, targets, lows, highs = points
    parents = np.full(len(at), -1)
    for point in range(len(at)):
        piece = len(knots) - 2
        for row in range(lows[point], highs[point]):
            piece, x = _place(knots, at[point] - times[row], piece)
            term = _weight(weights, row) * _height(curves[targets[point], nodes[row], piece], x)
            if term > best[point]:
                best[point] = term
                parents[point] = row
    return parents
