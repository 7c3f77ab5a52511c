"""The Hawkes likelihood of one sequence, as it is written on paper.

    rate_p(t) = baseline_p + Σ_{j: t_j < t} w_j Σ_k excitation[p, m_j, k] · decay_k · exp(−decay_k (t − t_j))
    log L     = Σ_i c_i log rate_{m_i}(t_i) − Σ_p ∫ rate_p

Events before `start` excite and are not scored. `decay` is `[K]` or `[M, M, K]`. The weights w and counts c are 1
unless given, and an event whose node has no row in `excitation` only excites.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Likelihood(NamedTuple):
    """The log-likelihood, and its gradient in each parameter."""

    value: float
    baseline: np.ndarray
    excitation: np.ndarray
    decay: np.ndarray


def _floats(*values: ArrayLike) -> list[np.ndarray]:
    return [np.asarray(value, dtype=np.float64) for value in values]


def double_sum(
    times: ArrayLike,
    nodes: ArrayLike,
    baseline: ArrayLike,
    excitation: ArrayLike,
    decay: ArrayLike,
    *,
    end: float,
    start: float = 0.0,
    weights: ArrayLike = 1.0,
    counts: ArrayLike = 1.0,
) -> Likelihood:
    """Every event against every earlier one: N² terms. Rows may be in any order."""
    t, mu, alpha, given = _floats(times, baseline, excitation, decay)
    m = np.asarray(nodes, dtype=int)
    w = np.broadcast_to(weights, t.shape)
    c = np.broadcast_to(counts, t.shape)
    beta = np.broadcast_to(given, alpha.shape)
    value = -mu.sum() * (end - start)
    d_mu = np.full(mu.shape, float(start - end))
    d_alpha = np.zeros(alpha.shape)
    d_beta = np.zeros(alpha.shape)
    for i, p in enumerate(m):
        if t[i] >= start and p < len(mu):
            earlier = t < t[i]
            q = m[earlier]
            lag = (t[i] - t[earlier])[:, None]
            fading = w[earlier, None] * np.exp(-beta[p, q] * lag)
            rate = mu[p] + (alpha[p, q] * beta[p, q] * fading).sum()
            value += c[i] * np.log(rate)
            d_mu[p] += c[i] / rate
            np.add.at(d_alpha[p], q, c[i] * beta[p, q] * fading / rate)
            np.add.at(d_beta[p], q, c[i] * alpha[p, q] * (1 - beta[p, q] * lag) * fading / rate)
        before = max(start - t[i], 0.0)
        after = end - t[i]
        mass = w[i] * (np.expm1(-beta[:, p] * before) - np.expm1(-beta[:, p] * after))
        slope = w[i] * (after * np.exp(-beta[:, p] * after) - before * np.exp(-beta[:, p] * before))
        value -= (alpha[:, p] * mass).sum()
        d_alpha[:, p] -= mass
        d_beta[:, p] -= alpha[:, p] * slope
    return Likelihood(float(value), d_mu, d_alpha, d_beta if given.ndim == 3 else d_beta.sum((0, 1)))


def recurrence(
    times: ArrayLike,
    nodes: ArrayLike,
    baseline: ArrayLike,
    excitation: ArrayLike,
    decay: ArrayLike,
    *,
    end: float,
    start: float = 0.0,
) -> Likelihood:
    """One distinct time after another, for shared decays: N steps. Integrates the rate gap by gap."""
    t, mu, alpha, beta = _floats(times, baseline, excitation, decay)
    order = np.argsort(t, kind="stable")
    t = t[order]
    m = np.asarray(nodes, dtype=int)[order]
    value = -mu.sum() * (end - start)
    d_mu = np.full(mu.shape, float(start - end))
    d_alpha = np.zeros(alpha.shape)
    d_beta = np.zeros(beta.shape)
    total = np.zeros(alpha.shape[1:])
    lagged = np.zeros(alpha.shape[1:])
    offspring = alpha.sum(0)
    stops = np.unique(np.concatenate([t, [start, end]]))
    lows = np.searchsorted(t, stops, "left")
    highs = np.searchsorted(t, stops, "right")
    for before, now, low, high in zip([stops[0], *stops[:-1]], stops, lows, highs, strict=True):
        gap = now - before
        left = np.exp(-beta * gap)
        spent = -np.expm1(-beta * gap)
        if before >= start:
            value -= (offspring * total * spent).sum()
            d_alpha -= total * spent
            d_beta -= (offspring * (total * gap * left - lagged * spent)).sum(0)
        lagged = left * (lagged + gap * total)
        total = left * total
        scored = m[low:high] if now >= start else m[:0]
        for p in scored:
            rate = mu[p] + (alpha[p] * beta * total).sum()
            value += np.log(rate)
            d_mu[p] += 1 / rate
            d_alpha[p] += beta * total / rate
            d_beta += (alpha[p] * (total - beta * lagged)).sum(0) / rate
        for q in m[low:high]:
            total[q] += 1
    return Likelihood(float(value), d_mu, d_alpha, d_beta)


def intensity(
    times: ArrayLike, nodes: ArrayLike, baseline: ArrayLike, excitation: ArrayLike, decay: ArrayLike, at: float
) -> np.ndarray:
    """Every node's rate at one time."""
    t, mu, alpha, beta = _floats(times, baseline, excitation, decay)
    q = np.asarray(nodes, dtype=int)[t < at]
    lag = (at - t[t < at])[:, None]
    beta = np.broadcast_to(beta, alpha.shape)[:, q]
    return mu + (alpha[:, q] * beta * np.exp(-beta * lag)).sum((1, 2))


def compensator(
    times: ArrayLike,
    nodes: ArrayLike,
    baseline: ArrayLike,
    excitation: ArrayLike,
    decay: ArrayLike,
    start: float,
    end: float,
) -> np.ndarray:
    """Every node's rate, integrated from `start` to `end`."""
    t, mu, alpha, beta = _floats(times, baseline, excitation, decay)
    q = np.asarray(nodes, dtype=int)[t < end]
    t = t[t < end, None]
    beta = np.broadcast_to(beta, alpha.shape)[:, q]
    mass = np.exp(-beta * np.maximum(start - t, 0)) - np.exp(-beta * (end - t))
    return mu * (end - start) + (alpha[:, q] * mass).sum((1, 2))
