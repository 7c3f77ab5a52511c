"""The likelihood in space and time, over all N² pairs."""

from typing import Any

import numpy as np


def log_likelihood(
    times: Any,
    nodes: Any,
    locations: Any = None,
    *,
    end: float,
    start: float = 0.0,
    baseline: Any,
    excitation: Any,
    decay: Any,
    variance: Any = None,
    region: Any = None,
    density: Any = None,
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
            density = ((x >= region[::2]) & (x <= region[1::2])).all(1) / np.diff(region)[::2].prod()
    rates = mu[m] * (1 if density is None else density) + terms.sum(1)
    fading = np.exp(-beta[:, m] * (start - t).clip(0)) - np.exp(-beta[:, m] * (end - t))
    return float(np.log(rates[t >= start]).sum() - mu.sum() * (end - start) - (alpha[:, m] * fading).sum())
