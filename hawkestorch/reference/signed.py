"""Inhibition, with every event against every earlier one, and the rate's integral by brute force."""

import itertools

import numpy as np


def rates(
    at: np.ndarray, times: np.ndarray, nodes: np.ndarray, values: dict[str, np.ndarray], scale: float
) -> np.ndarray:
    """`[at, M]`. `values` are a model's `estimates()`, and a `scale` of 0 is the rectified response."""
    excitation = values["excitation"]
    decay = np.broadcast_to(values["decay"], excitation[:, 0].shape)
    drives = np.tile(values["baseline"], (len(at), 1))
    for time, node in zip(times, nodes, strict=True):
        lags = at[at > time, None, None] - time
        drives[at > time] += (excitation[:, node] * decay * np.exp(-decay * lags)).sum(2)
    return scale * np.logaddexp(0, drives / scale) if scale else np.maximum(drives, 0)


def log_likelihood(
    times: np.ndarray,
    nodes: np.ndarray,
    window: tuple[float, float],
    values: dict[str, np.ndarray],
    scale: float,
    points: int = 20_000,
) -> float:
    """By the midpoint rule, with that many points in each gap, which crowd towards its start."""
    scored = times >= window[0]
    total = np.log(rates(times, times, nodes, values, scale)[np.arange(len(times)), nodes][scored]).sum()
    shares = (np.arange(points) + 0.5) / points
    for low, high in itertools.pairwise(np.unique([*window, *times[scored]])):
        widths = 2 * shares * (high - low) / points
        total -= widths @ rates(low + shares**2 * (high - low), times, nodes, values, scale).sum(1)
    return float(total)
