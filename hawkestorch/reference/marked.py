"""The model with random jumps, and the simulator of Lim, Lee, Hanlen and Zhao with its sign corrected."""

from typing import Any

import numpy as np
from scipy.special import gammaln


def log_likelihood(
    times: Any,
    nodes: Any,
    jumps: Any,
    *,
    end: float,
    start: float = 0.0,
    baseline: Any,
    decay: Any,
    initial: Any,
    jump_shape: Any = None,
    jump_rate: Any = None,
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
    end: float, random: np.random.Generator, *, baseline: Any, decay: Any, jump_shape: Any, jump_rate: Any, initial: Any
) -> tuple[np.ndarray, ...]:
    """Times, nodes, jumps and causes: the parent's node, −1 for background or −2 for an initial term.

    Every part of every rate proposes its own next event, which may be never, and the earliest wins.
    """
    mu, delta, shape, rate = map(np.asarray, (baseline, decay, jump_shape, jump_rate))
    size = len(mu)
    now = 0.0
    parts = np.hstack([np.zeros((size, size)), initial])
    delta = np.hstack([delta, delta])
    drawn: tuple[list[Any], ...] = [], [], [], []
    while True:
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = 1 + delta / parts * np.log(1 - random.random(parts.shape))
            waits = np.column_stack([np.where(inside > 0, -np.log(inside) / delta, np.inf), random.exponential(1 / mu)])
        node, part = divmod(int(waits.argmin()), waits.shape[1])
        if (now := now + waits.min()) > end:
            return (
                np.array(drawn[0]),
                np.array(drawn[1], int),
                np.reshape(drawn[2], (-1, size)),
                np.array(drawn[3], int),
            )
        jump = random.gamma(shape[:, node], 1 / rate[:, node])
        parts *= np.exp(-delta * waits.min())
        parts[:, node] += jump
        for values, value in zip(
            drawn, (now, node, jump, part if part < size else -1 - (part < 2 * size)), strict=True
        ):
            values.append(value)
