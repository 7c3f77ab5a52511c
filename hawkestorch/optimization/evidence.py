"""Choosing the step of each `Walk`, and with it the overdispersion, by Laplace's approximation of the evidence.

A round finds the changes c at the posterior's mode, for a prior variance v₀ of each. Let λ be the eigenvalues of the
likelihood's curvature in c there, and b = (λ + 1 / v₀) c in that basis. With the likelihood taken as quadratic,

    log evidence(v) = ½ Σ b² / (λ + 1 / v) − ½ Σ log(1 + λ v) + constant

gives the next round's variance. The second sum also falls as the overdispersion rises, which flattens the likelihood.
Without that term a walk would be fitted to the noise, so the next round has it as a penalty.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales, Shard
from ..models.model import Model
from ..parts.baselines.walk import Walk, walks_in
from ..parts.quantity import is_learned
from .penalties import Penalty

_FACTORS = np.geomspace(1 / 16, 16, 201)  # by which one round may change a variance
_SETTLED = 0.01  # a gain in the log evidence
_SETTLED_SLOPE = 0.05  # a change in the penalty's slope in the log overdispersion, over the slope plus 1
_MOST_ROUNDS = 20


class Flattening(NamedTuple):
    """The log determinant's part in the evidence, as if `freedom` values each rested on counts with this `mean`."""

    freedom: float = 0.0
    mean: float = 0.0

    def __call__(self, overdispersion: Tensor) -> Tensor:
        return self.freedom / 2 * torch.log1p(self.mean * overdispersion.double().mean())

    def slope(self, overdispersion: float) -> float:
        return self.freedom / 2 * self.mean * overdispersion / (1 + self.mean * overdispersion)


class StepChoice:
    """It needs only the likelihood's gradient, so it serves any data, and a walk in any place in a model."""

    def __init__(self, model: Model, shard: Shard, summary: DataScales) -> None:
        self.model = model
        self.shard = shard
        self.summary = summary
        spread = model.process.overdispersion
        self.overdispersion = spread.value if spread is not None and is_learned(spread.value) else None
        self.flattening = Flattening()
        self.num_rounds = 0

    def added_to(self, penalty: Penalty | None) -> Penalty | None:
        """The penalty for a round."""
        overdispersion = self.overdispersion
        if overdispersion is None:
            return penalty
        return lambda model: (0.0 if penalty is None else penalty(model)) - self.flattening(overdispersion())

    def has_moved(self) -> bool:
        """After a round, with the model at its end. If the evidence cannot gain, nothing moves."""
        self.num_rounds += 1
        walks = walks_in(self.model.process)
        curvatures = [self._curvature(walk) for walk in walks]
        for walk, curvature in zip(walks, curvatures, strict=True):
            walk.record(walk.step, _last_variance(walk, curvature))
        steps, gains = zip(*map(_best_step, walks, curvatures), strict=True)
        # The first round had no penalty, so its overdispersion is too low, and would make the steps too large.
        is_biased = self.num_rounds == 1 and self.overdispersion is not None
        is_settled = sum(gains) < _SETTLED
        for walk, step in zip(walks, steps, strict=True):
            if not (is_biased or is_settled or self.num_rounds >= _MOST_ROUNDS):
                walk.record(step, walk.last_variance)
        flattening = self._flattening(walks, curvatures)
        if self.num_rounds >= _MOST_ROUNDS or (is_settled and not is_biased and self._is_near(flattening)):
            return False
        self.flattening = flattening
        if self.overdispersion is not None:  # whose logarithm has no gradient once it is far down
            self.overdispersion.assign(self.overdispersion().clamp(min=self._doubling))
        return True

    @property
    def _doubling(self) -> float:
        """The overdispersion that doubles the variance of an average count."""
        return self.summary.duration / self.summary.exposure.mean()

    def _is_near(self, other: Flattening) -> bool:
        """Whether it would pull the overdispersion as the last round's penalty did."""
        if self.overdispersion is None:
            return True
        at = max(float(self.overdispersion().detach().mean()), self._doubling)
        slope = self.flattening.slope(at)
        return abs(other.slope(at) - slope) < _SETTLED_SLOPE * (1 + slope)

    @torch.no_grad()
    def _flattening(self, walks: list[Walk], curvatures: list[np.ndarray]) -> Flattening:
        """Matched to the log determinant at the present overdispersion and at a slightly larger one."""
        if self.overdispersion is None:
            return Flattening()
        raw = self.overdispersion.raw.clone()
        low = float(self.overdispersion().mean())
        self.overdispersion.assign(1.1 * self.overdispersion() + 0.01 * self._doubling)
        high = float(self.overdispersion().mean())
        flatter = [self._curvature(walk) for walk in walks]
        self.overdispersion.raw.copy_(raw)
        before = np.concatenate(list(map(_over_prior, walks, curvatures)))
        after = np.concatenate(list(map(_over_prior, walks, flatter)))
        freedom = float(np.sum(before / (1 + before)))
        fall = float(np.log1p(before).sum() - np.log1p(after).sum())
        if not (freedom > 0 and fall > 0):
            return Flattening()
        ratio = math.exp(min(fall / freedom, 0.99 * math.log(high / low)))  # (1 + mean · high) / (1 + mean · low)
        return Flattening(freedom, (ratio - 1) / (high - ratio * low))

    @torch.enable_grad()
    def _curvature(self, walk: Walk) -> np.ndarray:
        """Minus the log-likelihood's Hessian in the changes, from differences of its gradient, made semidefinite."""
        changes = walk.changes.raw
        engine = self.model.engine

        def gradient() -> np.ndarray:
            return torch.autograd.grad(engine.log_likelihood(self.shard), changes)[0].double().cpu().numpy()

        nudge = torch.finfo(changes.dtype).eps ** 0.4
        here = gradient()
        columns = np.empty((len(here), len(here)))
        for entry, value in enumerate(changes.tolist()):
            changes.data[entry] = value + nudge
            columns[entry] = (here - gradient()) / nudge
            changes.data[entry] = value
        values, vectors = np.linalg.eigh((columns + columns.T) / 2)
        return vectors * values.clip(0) @ vectors.T


def _variance(walk: Walk) -> float:
    """Of one change, under the prior."""
    return walk.step**2 * walk.piece_length


def _over_prior(walk: Walk, curvature: np.ndarray) -> np.ndarray:
    """λ v."""
    return np.linalg.eigvalsh(curvature) * _variance(walk)


def _best_step(walk: Walk, curvature: np.ndarray) -> tuple[float, float]:
    """And what it gains in log evidence."""
    if walk.given_step is not None:
        return walk.step, 0.0
    values, vectors = np.linalg.eigh(curvature * _variance(walk))
    changes = walk.changes().detach().double().cpu().numpy() / math.sqrt(_variance(walk))
    pulls = (values + 1) * (vectors.T @ changes)
    factors = np.append(1, _FACTORS)[:, None]
    evidence = (pulls**2 / (values + 1 / factors) - np.log1p(values * factors)).sum(1) / 2
    best = evidence.argmax()
    return walk.step * math.sqrt(factors[best, 0]), float(evidence[best] - evidence[0])


@torch.enable_grad()
def _last_variance(walk: Walk, curvature: np.ndarray) -> float:
    """Of the logarithm of the last piece's rate, under the posterior."""
    slopes = torch.autograd.grad(walk.log_shape()[-1], walk.changes.raw)[0].double().cpu().numpy()
    precision = curvature + np.eye(len(curvature)) / _variance(walk)
    return float(slopes @ np.linalg.solve(precision, slopes))
