"""The one loop of every fit. It owns the starts, the budget of passes, the best point and the checkpoint.

A fit is one round, or several if `Rounds` has something to move between them. A round makes an attempt from each of
its starts, and a `Method` takes the steps of an attempt.
"""

import contextlib
from collections.abc import Callable
from typing import Any

from .method import Budget, Method, OutOfPasses, Reached, Start
from .rounds import Round, Rounds

PASSES_PER_START = 10_000
_MOST_ROUNDS = 100


class Driver:
    """Its `state_dict` is all that a fit needs to resume, and does not depend on the number of ranks.

    `method_for` gives a round's method, from where the model is.
    """

    method: Method

    def __init__(self, method_for: Callable[[Round], Method], rounds: Rounds | None, max_passes: int | None) -> None:
        self.method_for = method_for
        self.rounds = rounds
        self.max_passes = max_passes
        self.passes = 0
        self.num_rounds = 0
        self.is_done = False
        self._clear_round()

    def _clear_round(self) -> None:
        self.attempt = 0  # how many have ended
        self.is_running = False
        self.waiting: list[Start | None] = []  # None stands for the starts that the search over decays will give
        self.has_searched = False
        self.best: Reached | None = None  # of the attempts that have ended

    @property
    def num_starts(self) -> int:
        return self.attempt + self.is_running + len(self.waiting)

    @property
    def _passes_left(self) -> int:
        left = (self.max_passes or PASSES_PER_START * max(self.num_starts, 1)) - self.passes
        return left if self.has_leader else max(left, 1)

    @property
    def _is_round_over(self) -> bool:
        return not (self.is_running or self.waiting)

    @property
    def finished(self) -> bool:
        is_stuck = self.num_rounds >= _MOST_ROUNDS and self._is_round_over
        return self.is_done or is_stuck or self._passes_left <= 0

    @property
    def has_leader(self) -> bool:
        return self.best is not None or self.is_running

    @property
    def leader(self) -> Reached:
        """The best point so far."""
        points = [self.best, self.method.reached() if self.is_running else None]
        return min((point for point in points if point is not None), key=lambda point: point.loss)

    @property
    def converged(self) -> bool:
        return self.leader.is_converged and (self.is_done or self.rounds is None)

    @property
    def log_likelihood(self) -> float:
        correction = 0.0 if self.rounds is None else self.rounds.correction
        return self.leader.log_likelihood + self.method.constant + correction

    def write(self) -> None:
        """Put the model at the best point."""
        self.method.write(self.leader.point)

    def advance(self) -> None:
        """One step, unless the rounds turn out to be over."""
        if self._is_round_over:
            self.is_done = not self._needs_round()
            if self.is_done:
                return
            self._open_round()
        budget = Budget(self._passes_left)
        if not self.is_running:
            self._search_if_due()
            start = self.waiting.pop(0)
            assert start is not None
            self.method.begin(start.point)
        with contextlib.suppress(OutOfPasses):
            self.method.step(budget)
        self.passes += budget.spent
        self.is_running = True
        if self.method.is_done:
            self._end_attempt()
        if self.rounds is not None:
            self.rounds.note(self.log_likelihood)

    def _needs_round(self) -> bool:
        if self.rounds is None:
            return not self.num_rounds
        if not self.num_rounds:
            self.rounds.begin()
            return True
        self.write()
        return self.rounds.has_moved(self.log_likelihood)

    def _open_round(self) -> None:
        self._clear_round()
        self.num_rounds += 1
        self.method = self._new_method()
        self.waiting = self.method.first_starts()
        if self.rounds is not None:
            self.rounds.correction = 0.0

    def _new_method(self) -> Method:
        kept = None if self.rounds is None else self.rounds.kept
        return self.method_for(Round(kept, is_first=self.num_rounds == 1))

    def _search_if_due(self) -> None:
        if self.waiting and self.waiting[0] is None:
            self.waiting[:1] = [Start(point, is_searched=True) for point in self.method.searched_starts()]
            self.has_searched = True

    def _end_attempt(self) -> None:
        end = self.method.reached()
        margin = self.method.tolerance_at(end.loss) if self.best is not None and self.best.is_converged else 0
        if self.best is None or end.loss < self.best.loss - margin:
            self.best = end
        self.is_running = False
        self.attempt += 1
        self._search_if_due()
        self.waiting = self.method.worth_trying(self.waiting, end)
        self.is_done = self.rounds is None and not self.waiting

    def state_dict(self) -> dict[str, Any]:
        """Starts that did not come from a search are made again, so that a resumed fit can have more of them."""
        keeps_starts = self.has_searched or any(start is None for start in self.waiting)
        return {
            "passes": self.passes,
            "num_rounds": self.num_rounds,
            "is_done": self.is_done,
            "attempt": self.attempt,
            "is_running": self.is_running,
            "waiting": [start and list(start) for start in self.waiting] if keeps_starts else None,
            "best": self.best and list(self.best),
            "method": self.method.state() if self.num_rounds else None,
            "rounds": None if self.rounds is None else self.rounds.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.passes = state["passes"]
        if self.rounds is not None:
            self.rounds.restore(state["rounds"])
            if self.rounds.approximation is not None:  # what its round held is not saved, so a new one begins
                return
        self.num_rounds = state["num_rounds"]
        if not self.num_rounds:
            return
        self.method = self._new_method()
        self.method.restore(state["method"])
        self.attempt = state["attempt"]
        self.is_running = state["is_running"]
        self.best = state["best"] and Reached(*state["best"])
        self.has_searched = state["waiting"] is not None
        if self.has_searched:
            self.waiting = [start and Start(*start) for start in state["waiting"]]
        else:
            self.waiting = self.method.first_starts()[self.attempt + self.is_running :]
        self.is_done = self._is_round_over and (state["is_done"] or self.rounds is None)
