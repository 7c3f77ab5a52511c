"""An attempt by L-BFGS or Adam, with the parameters' limits and what square roots need at the boundary of zero."""

import math
from collections.abc import Callable
from itertools import dropwhile
from typing import Any

from torch import Tensor

from .curvature import lifted_from_zero, lifted_where_rising, snapped_to_zero
from .decay_search import DecaySearch, scouted_starts
from .method import Budget, Method, Point, Reached, Start, impossible_start
from .objective import Iterate, Objective
from .optimizers import LBFGS, Adam, StepContext


class GradientMethod(Method):
    """`evaluate` gives the objective summed over all ranks. A point is the vector of coordinates."""

    def __init__(
        self,
        objective: Objective,
        evaluate: Callable[[Tensor], Iterate],
        optimizer: LBFGS | Adam,
        restarts: int,
        search: DecaySearch,
    ) -> None:
        self.objective = objective
        self.coordinates = objective.coordinates
        self.box = self.coordinates.box(objective.model.process.parameter_limits(objective.summary))
        self.evaluate = evaluate
        self.optimizer = optimizer
        self.tolerance = optimizer.tolerance
        self.restarts = restarts
        self.search = search
        self.begin([self.coordinates.read()])
        self.origin = self.start

    def first_starts(self) -> list[Start | None]:
        own: list[Start | None] = [Start([point]) for point in self.objective.starts(self.restarts)]
        if not self.search.is_wanted:
            return own
        return [*own[self.search.replaces_start :], None]

    def searched_starts(self) -> list[Point]:
        self.coordinates.write(self.origin)
        return [[point] for point in scouted_starts(self.objective, self.search.penalty)]

    def worth_trying(self, waiting: list[Start | None], end: Reached) -> list[Start | None]:
        def is_known(start: Start | None) -> bool:
            """Whether it is from the search, and none of its decays is a factor of √e or more from the end's."""
            if start is None or not start.is_searched:
                return False
            return self.coordinates.longest_step(self._placed(start.point[0]) - end.point[0]) > 4

        return list(dropwhile(is_known, waiting))

    def tolerance_at(self, loss: float) -> float:
        return max(self.tolerance, self.objective.noise(loss))

    def begin(self, start: Point) -> None:
        self.start = self._placed(start[0])
        self.here: Iterate | None = None
        self.memory: dict[str, Any] = {}
        self.lifted_at = math.inf  # the loss before amounts were last lifted from zero
        self.is_done = False
        self.is_converged = False

    def step(self, budget: Budget) -> None:
        def one_pass(point: Tensor) -> Iterate:
            """At the nearest point within the limits, with no gradient in the entries that those hold back."""
            budget.spend()
            found = self.evaluate(self.box.nearest(point))
            found.gradient[self.box.blocked(found.point, -found.gradient)] = 0
            return found

        if self.here is None:
            first = one_pass(lifted_from_zero(self.coordinates, self.start))
            if not math.isfinite(first.loss):
                raise impossible_start(first.log_likelihood)
            self.here = first
            return
        if self.box.nearest(self.here.point) is not self.here.point:  # as in a checkpoint from before there were limits
            self.here = one_pass(self.here.point)
            self.memory = {}
            return

        tolerance = self.tolerance_at(self.here.loss)
        noise = self.objective.noise(self.here.loss)
        context = StepContext(one_pass, self.coordinates, self.box, noise, self.objective.metric)
        here, is_settled, is_stuck = self.optimizer._step(context, self.here, self.memory)
        self.here = here
        if is_settled and self.lifted_at - here.loss > tolerance:
            # An optimum in square roots is one in natural units only if no amount at zero has a positive gradient.
            lifted = lifted_where_rising(self.coordinates, here.point, here.gradient, tolerance)
            if lifted is not None:
                self.here = one_pass(lifted)
                self.lifted_at = here.loss
                self.memory.update({"losses": [], "since best": 0} if self.memory else {})
                return
        if is_settled:
            snapped = snapped_to_zero(self.coordinates, here.point, here.gradient)
            there = here if snapped is None else one_pass(snapped)
            self.here = there if there.loss <= here.loss + tolerance else here
        if is_settled or is_stuck:
            self.is_done = True
            self.is_converged = is_settled
            self.memory = {}

    def reached(self) -> Reached:
        here = self.here
        assert here is not None
        return Reached([here.point], here.loss, here.log_likelihood, float(here.gradient.norm()), self.is_converged)

    def write(self, point: Point) -> None:
        self.coordinates.write(self._placed(point[0]))

    def _placed(self, value: Any) -> Any:
        """A checkpoint's tensors are read onto the CPU."""
        return value.to(self.coordinates.is_amount.device) if isinstance(value, Tensor) else value

    def state(self) -> dict[str, Any]:
        return {"here": self.here and list(self.here), "memory": self.memory, "lifted_at": self.lifted_at}

    def restore(self, state: dict[str, Any]) -> None:
        self.here = state["here"] and Iterate(*map(self._placed, state["here"]))
        self.memory = {name: self._placed(value) for name, value in state["memory"].items()}
        self.lifted_at = state["lifted_at"]
