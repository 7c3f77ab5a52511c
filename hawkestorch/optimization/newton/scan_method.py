"""An attempt by Newton's method for exponential kernels. A fused sweep gives its Hessians, and the decays move too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ...data.shard import DataScales
from ...design.design import Design
from ...parts.quantity import is_learned
from ...parts.starts import starting_decays
from ..method import Budget, Method, Point, Reached, Start, impossible_start
from ..penalties import Separable
from .decays import MOST_DECAYS, SAMPLE_EVENTS, best_decays
from .descent import Descent
from .problem import ScanPoint, ScanProblem
from .samples import stretches

_THOROUGH_ROWS = 50_000  # up to here, a pass beyond the tolerance costs next to nothing
_NO_ENTRIES = np.zeros(0)  # a start takes them from the model


class ScanNewton(Method):
    """A point is the log decays and the entries. If `goes_on`, the model was fitted before, and starts where it is.

    If `lists_links`, the entries hold only the links that the design allows.
    """

    def __init__(
        self,
        design: Design,
        scales: DataScales,
        penalty: Separable,
        tolerance: float,
        restarts: int,
        goes_on: bool,
        lists_links: bool = False,
    ) -> None:
        self.design = design
        self.problem = ScanProblem(design, design.timeline, penalty)
        if lists_links:
            self.problem = self.problem.with_lists(design.is_allowed)
        self.scales = scales
        self.penalty = penalty
        self.tolerance = tolerance
        self.constant = design.constant
        self.goes_on = goes_on
        self.moves_decays = is_learned(design.exponentials.decay)
        self.restarts = restarts if self.moves_decays else 0
        self.may_search = self.moves_decays and design.exponentials.num_components <= MOST_DECAYS
        self.has_begun = False
        self.is_first = True  # attempt
        self.descent: Descent | None = None

    def first_starts(self) -> list[Start | None]:
        kernel = self.design.exponentials
        starts: list[Start | None] = []
        has_own = self.goes_on or kernel.decay.given or not self.may_search
        if has_own:
            starts.append(self._start_at(kernel.exponentials(math.inf)[1].detach().double().numpy()))
        if self.may_search and (self.restarts or not has_own):
            starts.append(None)
        spreads = [starting_decays(self.scales, index, kernel.num_components) for index in range(self.restarts)]
        return starts + [self._start_at(rates) for rates in spreads]

    def _start_at(self, rates: np.ndarray) -> Start:
        log_decays = np.log(rates).clip(*self.problem.bounds) if self.moves_decays else np.log(rates)
        return Start(_as_tensors(ScanPoint(log_decays, _NO_ENTRIES)))

    def searched_starts(self) -> list[Point]:
        self.may_search = False
        sample, points = best_decays(self.design, self.penalty, self.design.exponentials.num_components)
        if sample.timeline is not self.design.timeline and sample.has_every_target and not len(self.problem.listed):
            return [_as_tensors(self._refined(point)) for point in points]
        return [_as_tensors(ScanPoint(point.log_decays, _NO_ENTRIES)) for point in points]

    def _refined(self, point: ScanPoint) -> ScanPoint:
        """A sample's fit, fitted again to a sixteenth of the rows if that is much more. It saves passes over all."""
        size = len(self.design.timeline) // 16
        if size < 3 * SAMPLE_EVENTS[len(point.log_decays) > 1]:
            return point
        problem = ScanProblem(self.design, stretches(self.design.timeline, size), self.penalty.times(1 / 16))
        return Descent(problem, point, 3.0).finish(is_alone=True).best

    def worth_trying(self, waiting: list[Start | None], end: Reached) -> list[Start | None]:
        """A decay with no links, or at its slowest, has no gradient by which to leave its start."""
        if not self.may_search or self.goes_on:
            return waiting
        point = _as_arrays(end.point)
        is_used = self.problem.links_of(point.entries).any((0, 2))
        is_used &= point.log_decays > self.problem.bounds[0]
        return waiting if is_used.all() else [None, *waiting]

    def begin(self, start: Point) -> None:
        point = _as_arrays(start)
        if not point.entries.size:
            point = self.problem.read(point.log_decays, is_fitted=self.goes_on and not self.has_begun)
        is_thorough = len(self.problem.timeline) <= _THOROUGH_ROWS
        self.descent = Descent(self.problem, point, self.tolerance, self.moves_decays, is_thorough)
        self.is_first = not self.has_begun
        self.has_begun = True

    def step(self, budget: Budget) -> None:
        assert self.descent is not None
        budget.spend()
        self.descent.step(is_alone=True)
        self.is_done = self.descent.is_done
        if self.is_done and self.is_first and not math.isfinite(self.descent.scores[0]):
            raise impossible_start(-math.inf)

    def reached(self) -> Reached:
        """The gradient's norm is in the Hessian's own metric."""
        descent = self.descent
        assert descent is not None
        loss, log_likelihood = descent.scores
        gain = descent.gain if descent.anchor is None else descent.in_sight
        is_converged = descent.is_done and descent.is_converged
        return Reached(_as_tensors(descent.best), loss, log_likelihood, math.sqrt(2 * max(gain, 0)), bool(is_converged))

    def write(self, point: Point) -> None:
        self.problem.write(_as_arrays(point))

    def state(self) -> dict[str, Any]:
        descent = None if self.descent is None or self.is_done else self.descent.state()
        state = {"may_search": self.may_search, "goes_on": self.goes_on, "descent": descent}
        return _converted(state, np.ndarray, torch.from_numpy)

    def restore(self, state: dict[str, Any]) -> None:
        state = _converted(state, torch.Tensor, lambda tensor: tensor.cpu().numpy())
        self.may_search = state["may_search"]
        self.goes_on = state["goes_on"]
        self.has_begun = True
        if state["descent"]:
            self.begin(_as_tensors(ScanPoint(state["descent"]["log_decays"], _NO_ENTRIES)))
            assert self.descent is not None
            self.descent.restore(state["descent"])


def _as_tensors(point: ScanPoint) -> Point:
    return [torch.from_numpy(point.log_decays), torch.from_numpy(point.entries)]


def _as_arrays(point: Point) -> ScanPoint:
    log_decays, entries = point
    return ScanPoint(log_decays.cpu().numpy(), entries.cpu().numpy())


def _converted(value: Any, kind: type, convert: Callable[[Any], object]) -> Any:
    """With every `kind` in it converted, since a checkpoint may hold tensors but no arrays."""
    if isinstance(value, dict):
        return {name: _converted(item, kind, convert) for name, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
