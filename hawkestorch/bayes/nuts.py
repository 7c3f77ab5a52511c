"""The no-U-turn sampler, after Hoffman and Gelman, "The No-U-Turn Sampler", with multinomial draws along the path.

It is written as generators, which yield a point and are sent its log density and gradient. Walkers of independent
targets can then share each pass over the data, however long each one's path is.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

Result = TypeVar("Result")
Asking: TypeAlias = Generator[np.ndarray, tuple[float, np.ndarray], Result]
MAX_DEPTH = 9
_DIVERGENCE = 1000.0  # an error in the energy
_ACCEPTANCE = 0.85


class Place(NamedTuple):
    point: np.ndarray
    value: float
    gradient: np.ndarray


class _End(NamedTuple):
    """Of a path. The momentum and the force are in whitened coordinates."""

    place: Place
    momentum: np.ndarray
    force: np.ndarray


class _Tree(NamedTuple):
    first: _End
    last: _End
    drawn: Place
    log_weight: float
    momenta: np.ndarray  # summed


class Path:
    """One transition. `spread` times its transpose is about the posterior's covariance."""

    def __init__(self, spread: np.ndarray, step: float, random: np.random.Generator) -> None:
        self.spread = spread
        self.step = step
        self.random = random
        self.energy = 0.0
        self.leaps = 0
        self.acceptance = 0.0  # summed over the leaps
        self.has_diverged = False

    def follow(self, start: Place) -> Asking[Place]:
        momentum = self.random.standard_normal(len(start.point))
        self.energy = float(momentum @ momentum) / 2 - start.value
        end = _End(start, momentum, start.gradient @ self.spread)
        tree = _Tree(end, end, start, 0.0, momentum)
        for depth in range(MAX_DEPTH):
            if self.random.random() < 0.5:  # `last` is the end that grows
                tree = tree._replace(first=tree.last, last=tree.first)
                self.step = -self.step
            grown = yield from self._grown(tree.last, depth)
            if grown is None:
                break
            is_new = grown.log_weight - tree.log_weight > -self.random.standard_exponential()
            has_turned = _turns(tree, grown)
            tree = _joined(tree, grown, is_new)
            if has_turned:
                break
        return tree.drawn

    def _grown(self, end: _End, depth: int) -> Asking[_Tree | None]:
        """2^depth leaps on from `end`; None if they turn back or diverge."""
        if not depth:
            return (yield from self._leap(end))
        near = yield from self._grown(end, depth - 1)
        far = None if near is None else (yield from self._grown(near.last, depth - 1))
        if near is None or far is None or _turns(near, far):
            return None
        share = far.log_weight - np.logaddexp(near.log_weight, far.log_weight)
        return _joined(near, far, share > -self.random.standard_exponential())

    def _leap(self, end: _End) -> Asking[_Tree | None]:
        momentum = end.momentum + self.step / 2 * end.force
        point = end.place.point + self.step * (self.spread @ momentum)
        value, gradient = yield point
        force = gradient @ self.spread
        momentum = momentum + self.step / 2 * force
        log_weight = self.energy + value - momentum @ momentum / 2
        self.leaps += 1
        if not log_weight > -_DIVERGENCE:
            self.has_diverged = True
            return None
        self.acceptance += math.exp(min(log_weight, 0))
        end = _End(Place(point, value, gradient), momentum, force)
        return _Tree(end, end, end.place, log_weight, momentum)


def _joined(near: _Tree, far: _Tree, draws_far: bool) -> _Tree:
    log_weight = np.logaddexp(near.log_weight, far.log_weight)
    return _Tree(near.first, far.last, far.drawn if draws_far else near.drawn, log_weight, near.momenta + far.momenta)


def _turns(near: _Tree, far: _Tree) -> bool:
    """Over both, or over either with the other's nearest leap, which catches a turn that falls between them."""
    spans = (
        (near.first, far.last, near.momenta + far.momenta),
        (near.first, far.first, near.momenta + far.first.momentum),
        (near.last, far.last, near.last.momentum + far.momenta),
    )
    return any(first.momentum @ total <= 0 or last.momentum @ total <= 0 for first, last, total in spans)


@dataclass
class StepSize:
    """Dual averaging. `trial` is for warm-up, and `settled` for afterwards."""

    trial: float
    count: int = 0
    shortfall: float = 0.0

    def __post_init__(self) -> None:
        self.centre = math.log(2 * self.trial)
        self.settled = self.trial

    def learn(self, acceptance: float) -> None:
        self.count += 1
        self.shortfall += (_ACCEPTANCE - acceptance - self.shortfall) / (self.count + 10)
        self.trial = math.exp(self.centre - 10 * math.sqrt(self.count) * self.shortfall)
        self.settled *= (self.trial / self.settled) ** (self.count + 3) ** -0.75
