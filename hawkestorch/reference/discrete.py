"""The two models of counts, with every bin against every earlier one. Counts are `[bins, nodes]`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy


def geometric_rate(
    t: int,
    counts: ArrayLike,
    baseline: ArrayLike,
    excitation: ArrayLike,
    decay: ArrayLike,
    marks: ArrayLike = 0,
    mark_excitation: ArrayLike = 0,
    profile: Sequence[float] = (1,),
) -> np.ndarray:
    """`[M]`: the expected counts in bin t."""
    counts = np.asarray(counts, dtype=float)
    marks = np.broadcast_to(marks, counts.shape)[:t, None, :]
    lags = (t - np.arange(t))[:, None, None]
    kernel = np.asarray(decay) * (1 - np.asarray(decay)) ** (lags - 1)
    terms = counts[:t, None, :] * (np.asarray(excitation) + np.asarray(mark_excitation) * marks) * kernel
    return np.asarray(baseline) * profile[t % len(profile)] + terms.sum((0, 2))


def histogram_rates(counts: ArrayLike, baseline: ArrayLike, excitation: ArrayLike, kernel: ArrayLike) -> np.ndarray:
    counts = np.asarray(counts, dtype=float)
    kernel = np.asarray(kernel)
    rates = np.zeros(counts.shape) + np.asarray(baseline)
    for lag in range(1, kernel.shape[2] + 1):
        rates[lag:] += counts[: max(len(counts) - lag, 0)] @ (np.asarray(excitation) * kernel[:, :, lag - 1]).T
    return rates


def poisson_terms(counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return xlogy(counts, rates) - rates - gammaln(np.asarray(counts) + 1)


def geometric_log_likelihood(counts: np.ndarray, start: int = 0, **parameters: Any) -> float:
    return float(
        sum(poisson_terms(counts[t], geometric_rate(t, counts, **parameters)).sum() for t in range(start, len(counts)))
    )


def histogram_log_likelihood(counts: np.ndarray, start: int = 0, **parameters: ArrayLike) -> float:
    return float(poisson_terms(counts, histogram_rates(counts, **parameters))[start:].sum())


def simulate_naively(
    bins: int, random: np.random.Generator, mark_probability: np.ndarray | float = 0.0, **parameters: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Counts and marked shares of the geometric model, each bin's rate summed afresh over the whole past."""
    counts, marks = np.zeros((2, bins, len(parameters["baseline"])))
    for t in range(bins):
        counts[t] = random.poisson(geometric_rate(t, counts, marks=marks, **parameters))
        marks[t] = random.binomial(counts[t].astype(int), mark_probability) / np.maximum(counts[t], 1)
    return counts, marks
