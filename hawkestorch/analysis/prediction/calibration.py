"""Correcting a forecast by its past errors.

An error is the normal score of what happened among the simulated paths, so under a right model it is N(0, 1). Past
the last path the score goes on in proportion to the count's square root, so that a miss still has a size. A calibrated
forecast is the present one, read at the scores that past errors had.
"""

import numpy as np
from scipy.special import ndtr, ndtri

ORIGINS = 100  # the latest, whose errors are used
FEWEST_ORIGINS = 10
HALF_LIFE = 20  # origins. Real errors drift, and equal weights then leave the intervals too narrow.


class CountDistribution:
    """The distribution of each column of `[paths, columns]` counts, with every whole number smeared up to the next."""

    def __init__(self, counts: np.ndarray, random: np.random.Generator) -> None:
        self.random = random
        self.roots = np.sqrt(np.sort(counts + random.random(counts.shape), 0))
        self.scores = ndtri((np.arange(len(counts)) + 0.5) / len(counts))
        self.slopes = np.maximum(self.roots[-1] - self.roots[0], 1e-9) / max(2 * self.scores[-1], 1)

    def error_of(self, observed: np.ndarray) -> np.ndarray:
        roots = np.sqrt(observed + self.random.random(len(observed)))
        ranks = (self.roots < roots).sum(0).clip(max=len(self.roots) - 1)
        beyond = roots - roots.clip(self.roots[0], self.roots[-1])
        return self.scores[ranks] + beyond / self.slopes

    def corrected(self, errors: np.ndarray) -> np.ndarray:
        """Sorted counts, as many as there were paths, given `[origins, columns]` errors."""
        scores = _quantiles(errors, self.scores)
        ranks = (ndtr(scores) * len(self.roots)).astype(np.int64).clip(max=len(self.roots) - 1)
        beyond = scores - scores.clip(self.scores[0], self.scores[-1])
        roots = np.take_along_axis(self.roots, ranks, 0) + beyond * self.slopes
        return np.floor(roots.clip(0, 2**31) ** 2).astype(np.int64)


def _quantiles(errors: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Of the next error, at the levels whose normal scores are given. Recent errors weigh more.

    The next one has a weight of its own, half of which lies beyond each end of those that were seen.
    """
    order = np.argsort(errors, 0)
    weights = 0.5 ** ((len(errors) - order) / HALF_LIFE)
    all_knots = ndtri((np.cumsum(weights, 0) - weights / 2 + 0.5) / (weights.sum(0) + 1))
    quantiles = np.empty((errors.shape[1], len(scores)))
    for own, knots, ordered in zip(quantiles, all_knots.T, np.take_along_axis(errors, order, 0).T, strict=True):
        slope = (ordered[-1] - ordered[0]) / (knots[-1] - knots[0])
        own[:] = np.interp(scores, knots, ordered) + slope * (scores - scores.clip(knots[0], knots[-1]))
    return quantiles.T


def with_total(counts: np.ndarray) -> np.ndarray:
    """A last column for all nodes together."""
    return np.concatenate([counts, counts.sum(-1, keepdims=True)], -1)
