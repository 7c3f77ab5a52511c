"""The model with random jumps, and the simulator of Lim, Lee, Hanlen and Zhao with its sign corrected."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln


def log_likelihood(
    times: ArrayLike,
    nodes: ArrayLike,
    jumps: ArrayLike,
    *,
    end: float,
    start: float = 0.0,
    baseline: ArrayLike,
    decay: ArrayLike,
    initial: ArrayLike,
    jump_shape: ArrayLike | None = None,
    jump_rate: ArrayLike | None = None,
) -> float:
    """Events before `start` are history. Without a shape and a rate, the jumps' density is left out."""
    t, m, y, mu, delta, y0 = map(np.asarray, (times, nodes, jumps, baseline, decay, initial))
    scored = t >= start
    lags = t[:, None] - t
    excited = (y[:, m].T * np.exp(-delta[m][:, m] * lags.clip(0)) * (lags > 0)).sum(1)
    rates = mu[m] + (y0[m] * np.exp(-delta[m] * (t - start).clip(0)[:, None])).sum(1) + excited
    fading = np.exp(-delta[:, m] * (start - t).clip(0)) - np.exp(-delta[:, m] * (end - t))
    value = np.log(rates[scored]).sum() - mu.sum() * (end - start) - (y.T / delta[:, m] * fading).sum()
    value -= (y0 / delta * (1 - np.exp(-delta * (end - start)))).sum()
    if jump_shape is None:
        return float(value)
    a = np.asarray(jump_shape)[:, m].T
    b = np.asarray(jump_rate)[:, m].T
    return float(value + (a * np.log(b) - gammaln(a) + (a - 1) * np.log(y) - b * y)[scored].sum())


def simulate_by_superposition(
    end: float,
    random: np.random.Generator,
    *,
    baseline: ArrayLike,
    decay: ArrayLike,
    jump_shape: ArrayLike,
    jump_rate: ArrayLike,
    initial: ArrayLike,
) -> tuple[np.ndarray, ...]:
    """Times, nodes, jumps and causes: the parent's node, −1 for background or −2 for an initial term.

    Every part of every rate proposes its own next event, which may be never, and the earliest wins.
    """
    mu, delta, shape, rate = map(np.asarray, (baseline, decay, jump_shape, jump_rate))
    size = len(mu)
    now = 0.0
    parts = np.hstack([np.zeros((size, size)), initial])
    delta = np.hstack([delta, delta])
    times: list[float] = []
    nodes: list[int] = []
    jumps: list[np.ndarray] = []
    causes: list[int] = []
    while True:
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = 1 + delta / parts * np.log(1 - random.random(parts.shape))
            waits = np.column_stack([np.where(inside > 0, -np.log(inside) / delta, np.inf), random.exponential(1 / mu)])
        node, part = divmod(int(waits.argmin()), waits.shape[1])
        now += waits.min()
        if now > end:
            return np.array(times), np.array(nodes, int), np.reshape(jumps, (-1, size)), np.array(causes, int)
        jump = random.gamma(shape[:, node], 1 / rate[:, node])
        parts *= np.exp(-delta * waits.min())
        parts[:, node] += jump
        times.append(now)
        nodes.append(node)
        jumps.append(jump)
        causes.append(part if part < size else -1 - (part < 2 * size))
