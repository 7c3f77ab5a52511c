"""Simulation by thinning, after Ogata, "On Lewis' Simulation Method for Point Processes"."""

import numpy as np
from numpy.typing import ArrayLike


def simulate_by_thinning(
    baseline: ArrayLike, excitation: ArrayLike, decay: ArrayLike, end: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Times and nodes on [0, end]. Between events the rate only falls, so the present rate bounds it."""
    mu = np.asarray(baseline, dtype=float)
    alpha = np.asarray(excitation, dtype=float)
    beta = np.broadcast_to(np.asarray(decay, dtype=float), alpha.shape)
    excited = np.zeros(alpha.shape)
    now = 0.0
    times: list[float] = []
    nodes: list[int] = []
    while True:
        bound = mu.sum() + excited.sum()
        gap = random.exponential(1 / bound)
        now += gap
        if now > end:
            return np.array(times), np.array(nodes, dtype=int)
        excited *= np.exp(-beta * gap)
        node = int(np.searchsorted(np.cumsum(mu + excited.sum((1, 2))), random.uniform(0, bound)))
        if node < len(mu):
            times.append(now)
            nodes.append(node)
            excited[:, node] += alpha[:, node] * beta[:, node]
