"""Inhibition, with every event against every earlier one, and the rate's integral by brute force."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

Curve = Callable[[np.ndarray], np.ndarray]


def responded(baseline: np.ndarray, excited: np.ndarray, scale: float) -> np.ndarray:
    """A `scale` of 0 is the rectified response, and a negative one the exponential."""
    if scale < 0:
        return baseline * np.exp(excited)
    return scale * np.logaddexp(0, (baseline + excited) / scale) if scale else np.maximum(baseline + excited, 0)


def rates(
    at: np.ndarray,
    times: np.ndarray,
    nodes: np.ndarray,
    values: dict[str, np.ndarray],
    scale: float,
    baseline: Curve | None = None,
    influence: Curve | None = None,
) -> np.ndarray:
    """`[at, M]`. `values` are a model's `estimates()`.

    A `baseline` that varies gives `[times, M]`, and an `influence` other than exponentials `[lags, target, source]`.
    """
    excitation = values["excitation"]
    excited = np.zeros((len(at), len(excitation)))
    for time, node in zip(times, nodes, strict=True):
        lags = at[at > time] - time
        if influence is None:
            decay = np.broadcast_to(values["decay"], excitation[:, 0].shape)
            excited[at > time] += (excitation[:, node] * decay * np.exp(-decay * lags[:, None, None])).sum(2)
        else:
            excited[at > time] += influence(lags)[:, :, node]
    return responded(values["baseline"] if baseline is None else baseline(at), excited, scale)


def log_likelihood(
    times: np.ndarray,
    nodes: np.ndarray,
    window: tuple[float, float],
    values: dict[str, np.ndarray],
    scale: float,
    points: int = 20_000,
    baseline: Curve | None = None,
    influence: Curve | None = None,
    jumps: ArrayLike = (),
) -> float:
    """By the midpoint rule, with that many points between any two events or other `jumps`. They crowd to the start."""
    scored = times >= window[0]
    at_events = rates(times, times, nodes, values, scale, baseline, influence)
    total = np.log(at_events[np.arange(len(times)), nodes][scored]).sum()
    shares = (np.arange(points) + 0.5) / points
    for low, high in itertools.pairwise(np.unique(np.concatenate([window, times, np.ravel(jumps)]).clip(*window))):
        widths = 2 * shares * (high - low) / points
        total -= widths @ rates(low + shares**2 * (high - low), times, nodes, values, scale, baseline, influence).sum(1)
    return float(total)
