"""An attempt for a design whose decays no compiled step can move: BFGS on the loss with all amounts at their best."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...design.design import Design
from ...parts.quantity import natural
from ..method import Budget, Method, Point, Reached, Start
from ..objective import Objective
from ..penalties import Separable
from .held_method import HeldNewton

_LONGEST_MOVE = 1.0  # in the logarithm of a decay
_SHORTEST_MOVE = 1e-5


@dataclass
class _Solved:
    """The best amounts at some decays. A checkpoint holds it."""

    log_decays: Tensor
    values: Tensor
    gradient: Tensor
    loss: float
    log_likelihood: float


class ProfileNewton(Method):
    """A point is the log decays and `HeldNewton`'s values. Each pass solves every target at one set of decays."""

    def __init__(
        self, design: Design, objective: Objective, penalty: Separable, tolerance: float, restarts: int
    ) -> None:
        self.design = design
        self.objective = objective
        self.penalty = penalty
        self.tolerance = tolerance
        self.restarts = restarts
        self.decay = design.exponentials.decay
        low, high, *_ = design.exponentials.parameter_limits(objective.summary)[self.decay]
        self.low = math.log(low)
        self.high = math.log(high)

    def _held(self) -> HeldNewton:
        """At the present decays."""
        return HeldNewton(replace(self.design), self._score, self.penalty, self.tolerance)

    @torch.no_grad()
    def _score(self) -> float:
        return float(self.objective.engine.log_likelihood(self.objective.shard))

    def first_starts(self) -> list[Start | None]:
        (start,) = self._held().first_starts()
        assert start is not None
        kernel = self.design.exponentials
        others = [kernel.suggested_decays(self.objective.summary, 1 + number) for number in range(self.restarts)]
        logs = np.log([natural(self.decay).astype(float), *others]).clip(self.low, self.high)
        return [Start([torch.from_numpy(each), *start.point]) for each in logs]

    def begin(self, start: Point) -> None:
        self.start = start
        self.best: _Solved | None = None
        self.inverse = torch.zeros(0)  # of the curvature
        self.reach = _LONGEST_MOVE
        self.is_done = False

    def _solved(self, log_decays: Tensor, values: Tensor) -> _Solved:
        self.decay.assign(log_decays.exp())
        held = self._held()
        found = held.solved([values])
        held.write(found.point)
        with torch.enable_grad():  # at the best amounts, the profile's slope is the likelihood's
            log_likelihood = self.objective.engine.log_likelihood(self.objective.shard)
            (slopes,) = torch.autograd.grad(log_likelihood, self.decay.raw)
        gradient = -(slopes * self.decay.raw.detach() / 2).double()
        return _Solved(log_decays, found.point[0], gradient, found.loss, found.log_likelihood)

    def _free_gradient(self) -> Tensor:
        """It is 0 for a decay that pushes against its limit."""
        assert self.best is not None
        gradient = self.best.gradient
        is_stopped = torch.where(gradient > 0, self.best.log_decays <= self.low, self.best.log_decays >= self.high)
        return gradient * ~is_stopped

    def _move(self) -> Tensor:
        gradient = self._free_gradient()
        return -(self.inverse @ gradient) * (gradient != 0)

    def step(self, budget: Budget) -> None:
        budget.spend()
        best = self.best
        if best is None:
            self.best = self._solved(*self.start)
            self.inverse = torch.diag(1 / self.best.gradient.abs().clamp(min=1))
        else:
            move = self._move()
            move *= min(1, self.reach / float(move.abs().max()))
            trial = self._solved((best.log_decays + move).clamp(self.low, self.high), best.values)
            self._learn_curvature(trial.log_decays - best.log_decays, trial.gradient - best.gradient)
            is_better = trial.loss < best.loss
            self.reach = min(2 * self.reach, _LONGEST_MOVE) if is_better else float(move.abs().max()) / 3
            self.best = trial if is_better else best
        self.is_done = self._gain() <= self.tolerance or self.reach < _SHORTEST_MOVE

    def _gain(self) -> float:
        return -float(self._move() @ self._free_gradient()) / 2

    def _learn_curvature(self, move: Tensor, change: Tensor) -> None:
        bend = float(move @ change)
        if bend <= 0:  # the loss is flatter than was thought
            self.inverse = 2 * self.inverse
            return
        turn = torch.eye(len(move), dtype=torch.float64) - torch.outer(move, change) / bend
        self.inverse = turn @ self.inverse @ turn.T + torch.outer(move, move) / bend

    def reached(self) -> Reached:
        best = self.best
        assert best is not None
        norm = math.sqrt(2 * max(self._gain(), 0))
        return Reached([best.log_decays, best.values], best.loss, best.log_likelihood, norm, self.is_done)

    def write(self, point: Point) -> None:
        log_decays, values = point
        self.decay.assign(log_decays.exp())
        self._held().write([values])

    def state(self) -> dict[str, object]:
        assert self.best is not None
        return {"best": asdict(self.best), "inverse": self.inverse, "reach": self.reach}

    def restore(self, state: dict) -> None:
        self.best = _Solved(**state["best"])
        self.inverse = state["inverse"]
        self.reach = state["reach"]
