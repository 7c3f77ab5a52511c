"""Sums of earlier events' curves at waits ahead, for curves that are polynomials between knots.

A table of curves is `[..., knots, 5]`, in powers of the lag since a knot. Its last piece holds past the last knot.
"""

from typing import NamedTuple

import numpy as np

from ..jit import inline, jit


class EarlierEvents(NamedTuple):
    """For each of n points, the events within reach before it, one point's after another's."""

    offsets: np.ndarray  # [n + 1]
    ages: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


@inline
def _place(knots: np.ndarray, lag: float, piece: int) -> tuple[int, float]:
    """A lag's piece, which is no earlier than `piece`, and how far into it the lag is."""
    while piece + 1 < len(knots) and lag >= knots[piece + 1]:
        piece += 1
    return piece, lag - knots[piece] if piece + 1 < len(knots) else 0.0


@jit
def sum_ahead(events: EarlierEvents, waits: np.ndarray, knots: np.ndarray, by_source: np.ndarray) -> np.ndarray:
    """`[n, W]`: the events' curves, summed at `[n, W]` rising waits."""
    sums = np.zeros(waits.shape)
    for point in range(len(waits)):
        for row in range(events.offsets[point], events.offsets[point + 1]):
            curve = by_source[events.nodes[row]]
            piece = 0
            for w in range(waits.shape[1]):
                piece, x = _place(knots, events.ages[row] + waits[point, w], piece)
                height = curve[piece, 4]
                for power in range(3, -1, -1):
                    height = height * x + curve[piece, power]
                sums[point, w] += events.weights[row] * height
    return sums


@jit
def weigh_ahead(
    events: EarlierEvents,
    waits: np.ndarray,
    factors: np.ndarray,
    knots: np.ndarray,
    curves: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out`, which is `[n, source, K]`, each of K curves at `[W]` rising waits, times `[n, W]` factors."""
    moments = np.empty((len(knots), 5))
    for point in range(len(factors)):
        for row in range(events.offsets[point], events.offsets[point + 1]):
            moments[:] = 0.0
            piece = 0
            for w in range(len(waits)):
                piece, x = _place(knots, events.ages[row] + waits[w], piece)
                term = events.weights[row] * factors[point, w]
                for power in range(5):
                    moments[piece, power] += term
                    term *= x
            for k in range(len(curves)):
                total = 0.0
                for piece in range(len(knots)):
                    for power in range(5):
                        total += curves[k, piece, power] * moments[piece, power]
                out[point, events.nodes[row], k] += total
