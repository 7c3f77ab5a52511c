"""The whole search for the optimum: starts, restarts, the boundary at zero and the budget of passes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .curvature import lifted_from_zero, lifted_where_rising, snapped_to_zero
from .objective import Iterate, Objective
from .optimizers import LBFGS, Adam, Problem

PASSES_PER_START = 10_000


class _OutOfPasses(Exception):
    pass


def impossible_start(log_likelihood: float) -> ValueError:
    return ValueError(
        f"the log-likelihood is {log_likelihood} at the start of the fit: some event has no positive rate, as happens "
        "when a baseline is fixed at zero"
    )


class Search:
    """Its `state_dict` is all that a fit needs to resume, and does not depend on the number of ranks.

    `scouted` starts follow the others, and are passed over if an attempt has already ended at their decays.
    """

    def __init__(
        self,
        objective: Objective,
        evaluate: Callable[[Tensor], Iterate],
        starts: Sequence[Tensor],
        scouted: Sequence[Tensor],
        method: LBFGS | Adam,
        max_passes: int | None,
    ) -> None:
        self.coordinates = objective.coordinates
        self.noise = objective.noise
        self.metric = objective.metric
        self.evaluate = evaluate
        self.starts = list(starts)
        self.scouted = list(scouted)
        self.method = method
        self.limit = max_passes
        self.passes = self.attempt = 0
        self.here: Iterate | None = None
        self.best: Iterate | None = None  # of the attempts that have ended
        self.best_converged = False
        self.memory: dict[str, Any] = {}
        self.lifted_at = math.inf  # the loss before amounts were last lifted from zero

    @property
    def num_starts(self) -> int:
        return len(self.starts) + len(self.scouted)

    @property
    def max_passes(self) -> int:
        return self.limit or PASSES_PER_START * self.num_starts

    @property
    def finished(self) -> bool:
        return self.attempt >= self.num_starts or self.passes >= self.max_passes

    @property
    def has_leader(self) -> bool:
        return self.best is not None or self.here is not None

    @property
    def leader(self) -> Iterate:
        """The best point so far."""
        return min(
            (iterate for iterate in (self.best, self.here) if iterate is not None), key=lambda iterate: iterate.loss
        )

    @property
    def converged(self) -> bool:
        return self.best_converged and self.leader is self.best

    @property
    def log_likelihood(self) -> float:
        return self.leader.log_likelihood

    @property
    def gradient_norm(self) -> float:
        return float(self.leader.gradient.norm())

    def write(self) -> None:
        """Put the model at the best point."""
        self.coordinates.write(self.leader.point)

    def advance(self) -> None:
        """Start an attempt, or take one step of it."""
        try:
            if self.here is None:
                self._begin()
            else:
                self._step(self.here)
        except _OutOfPasses:
            pass

    def _pass(self, point: Tensor) -> Iterate:
        if self.passes >= self.max_passes:
            raise _OutOfPasses
        self.passes += 1
        return self.evaluate(point)

    def _begin(self) -> None:
        iterate = self._pass(lifted_from_zero(self.coordinates, [*self.starts, *self.scouted][self.attempt]))
        if not math.isfinite(iterate.loss):
            raise impossible_start(iterate.log_likelihood)
        self.here, self.memory, self.lifted_at = iterate, {}, math.inf

    def _step(self, here: Iterate) -> None:
        noise = self.noise(here.loss)
        tolerance = max(self.method.tolerance, noise)
        here, settled, stuck = self.method._step(
            Problem(self._pass, self.coordinates, noise, self.metric), here, self.memory
        )
        self.here = here
        if settled and self.lifted_at - here.loss > tolerance and self._lift(here, tolerance):
            return
        if settled or stuck:
            here = self._snap(here, tolerance) if settled else here
            if self.best is None or here.loss < self.best.loss - (tolerance if self.best_converged else 0):
                self.best, self.best_converged = here, settled
            self.here, self.memory, self.attempt = None, {}, self.attempt + 1
            while len(self.starts) <= self.attempt < self.num_starts and self._is_known(here):
                self.attempt += 1

    def _is_known(self, end: Iterate) -> bool:
        """Whether no decay of the next scouted start is a factor of √e or more from `end`'s."""
        return self.coordinates.longest_step(self.scouted[self.attempt - len(self.starts)] - end.point) > 4

    def _lift(self, here: Iterate, tolerance: float) -> bool:
        """An optimum in square roots is one in natural units only if no amount at zero has a positive gradient."""
        lifted = lifted_where_rising(self.coordinates, here.point, here.gradient, tolerance)
        if lifted is not None:
            self.here, self.lifted_at = self._pass(lifted), here.loss
            self.memory.update({"losses": [], "since best": 0} if self.memory else {})
        return lifted is not None

    def _snap(self, here: Iterate, tolerance: float) -> Iterate:
        snapped = snapped_to_zero(self.coordinates, here.point, here.gradient)
        there = here if snapped is None else self._pass(snapped)
        return there if there.loss <= here.loss + tolerance else here

    _KEPT = ("passes", "attempt", "best_converged", "memory", "lifted_at")

    def state_dict(self) -> dict[str, Any]:
        iterates = {
            name: None if (iterate := getattr(self, name)) is None else list(iterate) for name in ("here", "best")
        }
        starts = {"starts": self.starts, "scouted": self.scouted} if self.scouted else {}
        return {name: getattr(self, name) for name in self._KEPT} | iterates | starts

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def placed(value: Any) -> Any:
            return value.to(self.coordinates.is_amount.device) if isinstance(value, Tensor) else value

        for name in self._KEPT:
            setattr(self, name, state[name])
        self.memory = {name: placed(value) for name, value in self.memory.items()}
        self.here, self.best = (
            None if state[key] is None else Iterate(*map(placed, state[key])) for key in ("here", "best")
        )
        self.scouted = list(map(placed, state.get("scouted", [])))
        self.starts = list(map(placed, state.get("starts", self.starts)))
        self.attempt = min(self.attempt, self.num_starts)
