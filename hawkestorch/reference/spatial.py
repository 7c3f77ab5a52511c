"""The likelihood in space and time, over all N² pairs."""

import numpy as np
from numpy.typing import ArrayLike


def log_likelihood(
    times: ArrayLike,
    nodes: ArrayLike,
    locations: ArrayLike | None = None,
    *,
    end: float,
    start: float = 0.0,
    baseline: ArrayLike,
    excitation: ArrayLike,
    decay: ArrayLike,
    variance: ArrayLike | None = None,
    region: np.ndarray | None = None,
    density: np.ndarray | None = None,
) -> float:
    """`density` is the background's at each event, by default uniform on `region`. Locations may be left out."""
    t, m, mu, alpha, beta = map(np.asarray, (times, nodes, baseline, excitation, decay))
    lags = t[:, None] - t
    terms = (alpha * beta)[m][:, m] * np.exp(-beta[m][:, m] * lags.clip(0)) * (lags > 0)
    if locations is not None:
        x = np.asarray(locations)
        spread = np.asarray(variance)[m][:, m]
        terms = terms * np.exp(-np.square(x[:, None] - x).sum(2) / (2 * spread)) / (2 * np.pi * spread)
        if density is None:
            assert region is not None
            density = ((x >= region[::2]) & (x <= region[1::2])).all(1) / np.diff(region)[::2].prod()
    rates = mu[m] * (1 if density is None else density) + terms.sum(1)
    fading = np.exp(-beta[:, m] * (start - t).clip(0)) - np.exp(-beta[:, m] * (end - t))
    return float(np.log(rates[t >= start]).sum() - mu.sum() * (end - start) - (alpha[:, m] * fading).sum())
