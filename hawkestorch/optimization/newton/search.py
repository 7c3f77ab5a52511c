"""A whole fit by Newton's method: its starts, one descent from each, and the budget of passes."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ...data.shard import DataScales
from ...engines.linear import Linear
from ...parts.quantity import is_learned
from ...parts.starts import starting_decays
from ..penalties import Separable
from ..search import PASSES_PER_START, impossible_start
from .decays import MOST_DECAYS, SAMPLE_EVENTS, best_decays
from .descent import Descent
from .problem import Point, Problem
from .samples import stretches

_THOROUGH_ROWS = 50_000  # up to here, a pass beyond the tolerance costs next to nothing
_NO_ENTRIES = np.zeros(0)  # a start takes them from the model


class Ended(NamedTuple):
    log_decays: np.ndarray
    entries: np.ndarray
    loss: float
    log_likelihood: float
    gain: float
    is_converged: bool


class NewtonSearch:
    """It offers what `Search` does. The search for starting decays is not counted among the passes.

    If `goes_on`, the model was fitted to this data before, and the one start is where it is.
    """

    def __init__(
        self,
        linear: Linear,
        summary: DataScales,
        penalty: Separable,
        tolerance: float,
        max_passes: int | None,
        restarts: int,
        goes_on: bool,
    ) -> None:
        kernel = linear.kernel
        self.problem = Problem(linear, linear.timeline, penalty)
        self.penalty = penalty
        self.tolerance = tolerance
        self.limit = max_passes
        self.goes_on = goes_on
        self.moves_decays = is_learned(kernel.decay)
        self.may_search = self.moves_decays and kernel.num_components <= MOST_DECAYS
        self.passes = self.attempt = 0
        self.descent: Descent | None = None
        self.best: Ended | None = None

        has_own = goes_on or kernel.decay.given or not self.may_search
        own = kernel.exponentials(math.inf)[1].detach().double().numpy()
        spreads = [starting_decays(summary, index, len(own)) for index in range(restarts * self.moves_decays)]
        low, high = self.problem.bounds if self.moves_decays else (-np.inf, np.inf)
        self.starts = [Point(np.log(rates).clip(low, high), _NO_ENTRIES) for rates in [own] * has_own + spreads]
        self.search_at = int(has_own) if self.may_search and (restarts or not has_own) else -1  # among the starts

    @property
    def num_starts(self) -> int:
        return len(self.starts) + (self.search_at >= 0)

    @property
    def finished(self) -> bool:
        return self.attempt >= self.num_starts or self.passes >= (self.limit or PASSES_PER_START * self.num_starts)

    @property
    def has_leader(self) -> bool:
        return self.best is not None or self.descent is not None

    @property
    def leader(self) -> Ended:
        """The best point so far."""
        ends = [self.best, None if self.descent is None else _ended(self.descent)]
        return min((end for end in ends if end is not None), key=lambda end: end.loss)

    @property
    def converged(self) -> bool:
        return self.leader.is_converged

    @property
    def log_likelihood(self) -> float:
        return self.leader.log_likelihood + self.problem.linear.constant

    @property
    def gradient_norm(self) -> float:
        """In the Hessian's own metric."""
        return math.sqrt(2 * self.leader.gain)

    def write(self) -> None:
        """Put the model at the best point."""
        leader = self.leader
        self.problem.write(Point(leader.log_decays, leader.entries))

    def advance(self) -> None:
        """One pass."""
        if self.attempt == self.search_at:
            self._search()
        if self.descent is None:
            self.descent = self._descent_from(self.starts[self.attempt])
            self.starts[self.attempt] = self.starts[self.attempt]._replace(entries=_NO_ENTRIES)
        self.descent.step(is_alone=True)
        self.passes += 1
        if self.descent.is_done:
            self._end(self.descent)

    def _search(self) -> None:
        linear = self.problem.linear
        sample, points = best_decays(linear, self.penalty, linear.kernel.num_components)
        is_shortened = sample.timeline is not linear.timeline and sample.has_every_target
        starts = [self._refined(point) if is_shortened else Point(point.log_decays, _NO_ENTRIES) for point in points]
        self.starts[self.attempt : self.attempt] = starts
        self.search_at = -1
        self.may_search = False

    def _refined(self, point: Point) -> Point:
        """A sample's fit, fitted again to a sixteenth of the rows if that is much more. It saves passes over all."""
        linear = self.problem.linear
        size = len(linear.timeline) // 16
        if size < 3 * SAMPLE_EVENTS[len(point.log_decays) > 1]:
            return point
        problem = Problem(linear, stretches(linear.timeline, size), self.penalty.times(1 / 16))
        return Descent(problem, point, 3.0).finish(is_alone=True).best._replace(ratios=None)

    def _descent_from(self, start: Point) -> Descent:
        problem = self.problem
        if not start.entries.size:
            start = problem.read(start.log_decays, self.goes_on and not self.attempt)
        return Descent(problem, start, self.tolerance, self.moves_decays, len(problem.timeline) <= _THOROUGH_ROWS)

    def _end(self, descent: Descent) -> None:
        end = _ended(descent)
        self.descent = None
        if self.best is None and not math.isfinite(end.loss):
            raise impossible_start(-math.inf)
        if self.best is None or end.loss < self.best.loss - self.tolerance * self.best.is_converged:
            self.best = end
        self.attempt += 1
        # A decay with no links, or far slower than the window, has no gradient by which to leave its starting value.
        is_used = self.problem.links_of(end.entries).any((0, 2))
        is_used &= end.log_decays + math.log(self.problem.longest_lag) > math.log(1e-3)
        if self.may_search and not self.goes_on and not is_used.all():
            self.search_at = self.attempt

    _KEPT = ("passes", "attempt", "search_at", "may_search", "goes_on")

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self._KEPT}
        state["starts"] = [[start.log_decays, start.entries] for start in self.starts]
        state["descent"] = self.descent and self.descent.state()
        state["best"] = self.best and list(self.best)
        return _converted(state, np.ndarray, torch.from_numpy)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = _converted(state, torch.Tensor, lambda tensor: tensor.cpu().numpy())
        for name in self._KEPT:
            setattr(self, name, state[name])
        self.starts = [Point(*start) for start in state["starts"]]
        self.best = state["best"] and Ended(*state["best"])
        self.descent = None
        if state["descent"]:
            self.descent = self._descent_from(self.starts[self.attempt])
            self.descent.restore(state["descent"])


def _ended(descent: Descent) -> Ended:
    point = descent.best
    gain = descent.gain if descent.anchor is None else descent.in_sight
    return Ended(point.log_decays, point.entries, *descent.scores, gain, descent.is_done and descent.is_converged)


def _converted(value: Any, kind: type, convert: Any) -> Any:
    """With every `kind` in it converted, since a checkpoint may hold tensors but no arrays."""
    if isinstance(value, dict):
        return {name: _converted(item, kind, convert) for name, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
