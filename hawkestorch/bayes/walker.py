"""One chain of one group of parameters: NUTS around each known mode, with jumps between the modes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from .nuts import Asking, Path, Place, StepSize

_WINDOWS = 0.1, 0.35, 0.8  # of warm-up. The metric is learned between them.
_FREEDOM = 5.0  # of the Student's laws by which a point belongs to a mode


class Mode(NamedTuple):
    """A Laplace approximation. `spread` carries a standard normal to it, and `whitener` back."""

    centre: np.ndarray
    spread: np.ndarray
    whitener: np.ndarray
    log_volume: float
    value: float

    def standardised(self, point: np.ndarray) -> np.ndarray:
        return self.whitener @ (point - self.centre)


class Walker:
    """With several modes it also holds a label, drawn by how near the point is to each, which chooses the metric."""

    def __init__(self, modes: Sequence[Mode], number: int, warmup: int, random: np.random.Generator) -> None:
        self.modes = modes
        self.label = number % len(modes)
        self.random = random
        self.spreads = [mode.spread for mode in modes]
        self.steps = [StepSize(0.7 * len(mode.centre) ** -0.25) for mode in modes]
        self.edges = [int(share * warmup) for share in _WINDOWS]
        self.seen: list[list[np.ndarray]] = [[] for _ in modes]
        self.count = 0  # of transitions
        self.place = Place(np.zeros(0), 0.0, np.zeros(0))  # nowhere, until the first transition
        self.leaps = 0
        self.has_diverged = False

    def _start(self) -> Asking[Place]:
        """Scattered more widely than the approximation, unless the density is far lower there than it says."""
        mode = self.modes[self.label]
        for scale in 1.5, 1, 0.5, 0.1, 0:
            point = mode.centre + scale * mode.spread @ self.random.standard_normal(len(mode.centre))
            value, gradient = yield point
            if value > mode.value - 10 - 3 * len(point):
                break
        return Place(point, value, gradient)

    def transition(self, tuning: bool) -> Asking[None]:
        place = self.place if len(self.place.point) else (yield from self._start())
        step = self.steps[self.label]
        path = Path(self.spreads[self.label], step.trial if tuning else step.settled, self.random)
        drawn = yield from path.follow(place)
        self.leaps += path.leaps
        self.has_diverged |= path.has_diverged
        if tuning:
            step.learn(path.acceptance / path.leaps)
            self._learn_metric(drawn.point)
        self.place = drawn if len(self.modes) == 1 else (yield from self._among_modes(place, drawn))

    def _belonging(self, point: np.ndarray) -> np.ndarray:
        """The log probability of each label."""
        squares = np.array([np.square(mode.standardised(point)).sum() for mode in self.modes])
        volumes = np.array([mode.log_volume for mode in self.modes])
        return scipy.special.log_softmax(-volumes - (_FREEDOM + len(point)) / 2 * np.log1p(squares / _FREEDOM))

    def _accepts(self, ratio: float) -> bool:
        return ratio > -self.random.standard_exponential()

    def _among_modes(self, before: Place, drawn: Place) -> Asking[Place]:
        """Keep the draw if its label allows, then try the same standardised place in another mode."""
        label = self.label
        is_kept = self._accepts((self._belonging(drawn.point) - self._belonging(before.point))[label])
        place = drawn if is_kept else before
        other = (label + int(self.random.integers(1, len(self.modes)))) % len(self.modes)
        here = self.modes[label]
        there = self.modes[other]
        point = there.centre + there.spread @ here.standardised(place.point)
        value, gradient = yield point
        ratio = value - place.value + there.log_volume - here.log_volume
        if self._accepts(ratio + self._belonging(point)[other] - self._belonging(place.point)[label]):
            place = Place(point, value, gradient)
        self.label = int(np.argmax(self._belonging(place.point) + self.random.gumbel(size=len(self.modes))))
        return place

    def _learn_metric(self, point: np.ndarray) -> None:
        """The draws correct the approximation: its scales soon, and its correlations if they are many enough."""
        self.count += 1
        if self.edges[0] < self.count <= self.edges[-1]:
            self.seen[self.label].append(self.modes[self.label].standardised(point))
        for label, seen in enumerate(self.seen if self.count in self.edges[1:] else ()):
            if len(seen) >= 20:
                covariance = np.atleast_2d(np.cov(np.transpose(seen)))
                variances = (len(seen) * covariance.diagonal() + 10) / (len(seen) + 10)
                trust = len(seen) / (len(seen) + 10 + 2 * len(point) ** 1.5)
                factor = np.linalg.cholesky(trust * covariance + (1 - trust) * np.diag(variances))
                self.spreads[label] = self.modes[label].spread @ factor
                self.steps[label] = StepSize(self.steps[label].settled)
