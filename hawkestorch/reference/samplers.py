"""Plain Metropolis samplers. Each move recomputes the whole literal likelihood, and none draws parents.

They share nothing with the fast samplers but the posterior. Priors are functions that draw from them, and every move
proposes one entry afresh from its prior, so a move is accepted by the likelihoods' ratio alone. That suits small data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from . import discrete, marked, spatial

Priors = dict[str, Callable[[], np.ndarray]]
Draws = dict[str, np.ndarray]


def _metropolis(
    log_likelihood: Callable[..., float], priors: Priors, sweeps: int, random: np.random.Generator
) -> Draws:
    state = {name: draw() for name, draw in priors.items()}
    kept = []
    with np.errstate(divide="ignore"):
        value = log_likelihood(**state)
        for _ in range(sweeps):
            for name, draw in priors.items():
                fresh = draw()
                for place in np.ndindex(fresh.shape):
                    trial = state | {name: state[name].copy()}
                    trial[name][place] = fresh[place]
                    new = log_likelihood(**trial)
                    if new >= value - random.standard_exponential():
                        state = trial
                        value = new
            kept.append(state)
    return {name: np.array([each[name] for each in kept[sweeps // 10 :]]) for name in priors}


def histogram(counts: np.ndarray, max_lag: int, priors: Priors, sweeps: int, random: np.random.Generator) -> Draws:
    """`priors["height"]` draws `[M, M, L]`: a height for every lag, which counts only where a step begins.

    No dimension changes. A pair's knots are the first `num_steps` − 1 lags in the order of uniform keys.
    """
    shape = (np.shape(counts)[1],) * 2

    def kernel_of(height: np.ndarray, keys: np.ndarray, num_steps: np.ndarray) -> np.ndarray:
        begins = np.concatenate([np.ones((*shape, 1), bool), keys.argsort(2).argsort(2) < num_steps[:, :, None] - 1], 2)
        firsts = np.maximum.accumulate(np.arange(max_lag) * begins, 2)
        levels = np.where(firsts == 0, 1, np.take_along_axis(height, firsts, 2))
        return levels / levels.sum(2, keepdims=True)

    def log_likelihood(baseline: np.ndarray, excitation: np.ndarray, **steps: np.ndarray) -> float:
        return discrete.histogram_log_likelihood(
            counts, baseline=baseline, excitation=excitation, kernel=kernel_of(**steps)
        )

    knots: Priors = {
        "keys": lambda: random.random((*shape, max_lag - 1)),
        "num_steps": lambda: random.integers(1, max_lag + 1, shape),
    }
    draws = _metropolis(log_likelihood, priors | knots, sweeps, random)
    return draws | {
        "kernel": np.array(list(map(kernel_of, draws.pop("height"), draws.pop("keys"), draws["num_steps"])))
    }


def with_jumps(
    times: np.ndarray,
    nodes: np.ndarray,
    jumps: np.ndarray | None,
    priors: Priors,
    sweeps: int,
    random: np.random.Generator,
    **window: float,
) -> Draws:
    """Latent jumps, for `jumps=None`, are sampled as their quantiles in the gamma law."""

    def observed(**parameters: Any) -> float:
        assert jumps is not None
        return marked.log_likelihood(times, nodes, jumps, **window, **parameters)

    def latent(quantiles: np.ndarray, jump_shape: np.ndarray, jump_rate: np.ndarray, **parameters: Any) -> float:
        drawn = gammaincinv(jump_shape[:, nodes].T, quantiles) / jump_rate[:, nodes].T
        return marked.log_likelihood(times, nodes, drawn, **window, **parameters)

    if jumps is not None:
        return _metropolis(observed, priors, sweeps, random)
    quantiles: Priors = {"quantiles": lambda: random.random((len(times), len(priors["baseline"]())))}
    return _metropolis(latent, priors | quantiles, sweeps, random)


def aggregated(
    intervals: np.ndarray,
    nodes: np.ndarray,
    cells: np.ndarray | None,
    priors: Priors,
    sweeps: int,
    random: np.random.Generator,
    **setting: Any,
) -> Draws:
    """`setting` is the window and, with cells, the region."""
    latent: Priors = {"times": lambda: random.uniform(intervals[:, 0], intervals[:, 1])}
    if cells is not None:
        latent["locations"] = lambda: random.uniform(cells[:, ::2], cells[:, 1::2])
    return _metropolis(
        lambda **state: spatial.log_likelihood(nodes=nodes, **setting, **state), priors | latent, sweeps, random
    )
