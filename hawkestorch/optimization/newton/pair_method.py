"""An attempt by Newton's method with a decay for each pair. No value is shared, so each target takes its own steps."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...data.shard import DataScales
from ...design.design import Design
from ...ops.cpu.newton.pair_steps import GAIN, LOG_LIKELIHOOD, LOSS, Progress, newton_pass
from ...parts.quantity import is_learned
from ...parts.starts import starting_decays
from ...support.threads import blas_on_one_thread
from ..method import Budget, Method, Point, Reached, Start, impossible_start
from ..penalties import Separable
from .pair_problem import PairProblem, first_progress, has_settled
from .pair_search import best_values

_THOROUGH_ROWS = 50_000  # up to here, a pass beyond the tolerance costs next to nothing


class PairNewton(Method):
    """A point is the values of a `PairProblem`. `score` gives the log-likelihood where the model is."""

    def __init__(
        self,
        design: Design,
        score: Callable[[], float],
        scales: DataScales,
        penalty: Separable,
        tolerance: float,
        restarts: int,
        goes_on: bool,
    ) -> None:
        self.design = design
        self.problem = PairProblem(design, design.timeline, penalty, scales.delays)
        self.score = score
        self.scales = scales
        self.penalty = penalty
        self.tolerance = tolerance
        self.constant = design.constant
        self.restarts = restarts
        self.goes_on = goes_on
        self.may_search = is_learned(design.exponentials.decay)
        is_thorough = len(design.timeline) <= _THOROUGH_ROWS
        self.slack = tolerance / design.process.num_nodes * (1e-4 if is_thorough else 1)  # for each target

    def first_starts(self) -> list[Start | None]:
        problem = self.problem
        if self.may_search and not (self.goes_on or self.design.exponentials.decay.given):
            return [None]
        values = problem.read()
        if self.may_search:
            values[:, problem.first_decay :] = values[:, problem.first_decay :].clip(problem.slowest, problem.fastest)
        own = Start([torch.from_numpy(values)])
        return [own, None] if self.restarts and self.may_search else [own]

    def searched_starts(self) -> list[Point]:
        self.may_search = False
        problem = self.problem
        count = self.design.exponentials.num_components
        spreads = [np.log(starting_decays(self.scales, index, count)) for index in range(1 + self.restarts)]
        starts = [problem.background_only(each.clip(problem.slowest, problem.fastest)) for each in spreads]
        with blas_on_one_thread():
            return [[torch.from_numpy(best_values(problem, self.penalty, self.scales.delays, starts))]]

    def worth_trying(self, waiting: list[Start | None], end: Reached) -> list[Start | None]:
        """A decay with no links, or at its slowest, has no gradient by which to leave its start."""
        if not self.may_search or self.goes_on:
            return waiting
        return waiting if self.problem.uses_every_decay(end.point[0].numpy()) else [None]

    def begin(self, start: Point) -> None:
        self.values = start[0].cpu().numpy().copy()
        targets = zip(self.problem.terms, self.values, self.problem.entries, strict=True)
        self.progress = [first_progress(terms, values[entries]) for terms, values, entries in targets]
        self.due = list(range(len(self.values)))
        self.is_done = False

    def step(self, budget: Budget) -> None:
        budget.spend()
        with blas_on_one_thread():
            stepped = self.design.team.map(self._stepped, self.due, self.problem.is_large)
        for target, progress in zip(self.due, stepped, strict=True):
            self.progress[target] = progress
        self._note_due()
        self.is_done = not self.due
        if self.is_done and self.design.holds_baseline:  # the passes give every event some rate, and the model may not
            self.write(self.reached().point)
            if not math.isfinite(self.score()):
                raise impossible_start(-math.inf)

    def _stepped(self, target: int) -> Progress:
        newton_pass(*self.problem.target(target), self.progress[target])
        return self.progress[target]

    def _note_due(self) -> None:
        terms = self.problem.terms
        self.due = [each for each in self.due if not has_settled(terms[each], self.progress[each], self.slack)]

    def reached(self) -> Reached:
        """The gradient's norm is in the Hessian's own metric."""
        values = self.values.copy()
        for own, entries, progress in zip(values, self.problem.entries, self.progress, strict=True):
            own[entries] = progress.kept
        scores = np.sum([progress.scores for progress in self.progress], 0).tolist()
        is_converged = self.is_done and scores[GAIN] < 10 * max(self.tolerance, 1e-13 * abs(scores[LOSS]))
        norm = math.sqrt(2 * scores[GAIN])
        return Reached([torch.from_numpy(values)], scores[LOSS], scores[LOG_LIKELIHOOD], norm, is_converged)

    def write(self, point: Point) -> None:
        self.problem.write(point[0].cpu().numpy())

    def state(self) -> dict[str, Tensor]:
        progress = np.concatenate([array for each in self.progress for array in each])
        flags = torch.tensor([self.may_search, self.goes_on])
        return {"values": torch.from_numpy(self.values), "progress": torch.from_numpy(progress), "flags": flags}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.may_search, self.goes_on = state["flags"].tolist()
        self.begin([state["values"]])
        arrays = [array for each in self.progress for array in each]
        for array, saved in zip(arrays, state["progress"].cpu().split([len(each) for each in arrays]), strict=True):
            array[:] = saved.numpy()
        self._note_due()
