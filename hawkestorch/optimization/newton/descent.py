"""From one start to the nearest optimum: Newton steps for the targets, and trust-region steps for the decays.

The decays move on the profile loss, which is the least that the entries can reach for them. They need not wait until
the entries are there, since each target also reports where its own next step would leave the decays' gradient.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...ops.cpu.newton import working_sets
from .passes import first_state, improve
from .problem import ScanPoint, ScanProblem

_WIDEST = 2.0  # step of a log decay
_PATIENCE = 30  # steps with no gain, after which the targets are as good as they get


class Anchor(NamedTuple):
    """The last decays that were accepted, and what is needed to step from them again."""

    log_decays: np.ndarray
    kept: np.ndarray
    trial: np.ndarray
    response: np.ndarray
    profile: np.ndarray  # summed over the targets
    loss: float
    log_likelihood: float
    gain: float


class Descent:
    """`tolerance` is the gain that may be left. If `is_thorough`, one more step follows, which gains most of that."""

    def __init__(
        self,
        problem: ScanProblem,
        start: ScanPoint,
        tolerance: float,
        moves_decays: bool = True,
        is_thorough: bool = False,
    ) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.moves_decays = moves_decays
        self.is_thorough = is_thorough
        self.log_decays = start.log_decays.clip(*problem.bounds) if moves_decays else start.log_decays
        self.targets = first_state(problem, start)
        self.anchor: Anchor | None = None
        self.slack = max(0.01 * problem.num_events, tolerance) if moves_decays else tolerance  # left to the targets
        self.radius = 1.0
        self.in_sight = math.inf  # the whole gain, as of the anchor
        self.loss = self.gain = math.inf
        self.idle = 0
        self.is_done = self.is_converged = False

    def finish(self, most_steps: int = 200, is_alone: bool = False) -> "Descent":
        for _ in range(most_steps):
            self.step(5, is_alone)
            if self.is_done:
                break
        return self

    def step(self, sweeps: int = 1, is_alone: bool = False) -> None:
        """Sweep the targets that are not within the slack, and if all then are, move the decays."""
        problem = self.problem
        improve(problem, self.log_decays, self.targets, self.slack * problem.shares, sweeps, is_alone)
        loss, log_likelihood, gain = self.targets.scores.sum(1).tolist()
        self.idle = 0 if loss < self.loss - 1e-3 * self.slack else self.idle + sweeps
        self.loss = loss
        self.gain = gain
        if not math.isfinite(loss) and self.anchor is None:
            self.is_done = True
        elif gain <= self.slack or self.idle >= _PATIENCE or not math.isfinite(loss):
            self._review(log_likelihood)

    def _review(self, log_likelihood: float) -> None:
        anchor = self.anchor
        targets = self.targets
        noise = 1e-13 * (self.problem.num_events + abs(self.loss if anchor is None else anchor.loss))
        hoped = self.loss - min(self.gain, self.slack)
        has_moved = anchor is not None and bool((anchor.log_decays != self.log_decays).any())
        if anchor is not None and has_moved and not hoped <= anchor.loss + noise:
            self.radius = float(np.abs(self.log_decays - anchor.log_decays).max()) / 4
            self.is_done = self.radius < 1e-7
            self.is_converged = self.in_sight < 10 * self.tolerance
            self._move(anchor, self._proposal(anchor, self.radius)[0])
            return
        if anchor is not None and has_moved:
            reached = (anchor.loss - hoped) / self.in_sight
            self.radius = min(self.radius * (2 if reached > 0.5 else 1 if reached > 0.1 else 0.5), _WIDEST)
        profile = targets.profile.sum(0)
        anchor = Anchor(
            log_decays=self.log_decays,
            kept=targets.kept,
            trial=targets.trial,
            response=targets.response,
            profile=profile,
            loss=self.loss,
            log_likelihood=log_likelihood,
            gain=self.gain,
        )
        move, gain = self._proposal(anchor, self.radius) if self.moves_decays else (self.log_decays, 0.0)
        was_close = self.in_sight < self.tolerance or not self.is_thorough
        self.in_sight = max(gain + self.gain, noise)
        least = max(1e-4 * self.tolerance, noise)
        self.is_converged = self.in_sight <= (max(self.tolerance, noise) if was_close else least)
        self.is_done = self.is_converged or (self.idle >= _PATIENCE and gain < self.tolerance)
        self.is_converged |= self.is_done and self.in_sight < 10 * self.tolerance
        self.slack = max(0.3 * self.in_sight if self.moves_decays else min(self.tolerance, 0.1 * self.gain), least / 2)
        self.anchor = anchor if self.is_done else anchor._replace(kept=targets.kept.copy())
        # A move sends every target through another pass, so it must be worth it beside what they have left.
        if not self.is_done and gain > 0.001 * self.gain:
            self.targets = targets._replace(response=np.zeros(targets.response.shape))
            self._move(self.anchor, move)

    def _proposal(self, anchor: Anchor, radius: float) -> tuple[np.ndarray, float]:
        """The Newton step of the log decays, cut to `radius` along each axis of the Hessian, and its gain."""
        low, high = self.problem.bounds
        slopes = anchor.profile[-1]
        is_free = np.where(slopes > 0, anchor.log_decays > low, anchor.log_decays < high)
        values, vectors = np.linalg.eigh(anchor.profile[:-1] * is_free * is_free[:, None])
        slopes = (slopes * is_free) @ vectors
        steps = -slopes / (np.maximum(values, np.abs(slopes) / radius) + 1e-9)
        return vectors @ steps, -float(steps @ (slopes + values * steps / 2))

    def _move(self, anchor: Anchor, move: np.ndarray) -> None:
        """The entries follow as predicted, but none falls below a fifth, so that no event loses its rate."""
        problem = self.problem
        self.log_decays = np.minimum(np.maximum(anchor.log_decays + move, problem.bounds[0]), problem.bounds[1])
        trial = np.einsum("k,kpf->pf", self.log_decays - anchor.log_decays, anchor.response)
        trial *= 1.25
        trial += anchor.trial
        np.maximum(trial, 0, out=trial)
        trial *= 0.8
        trial += 0.2 * anchor.trial
        before = problem.costs(anchor.log_decays)[:, 0]
        after = problem.costs(self.log_decays)[:, 0]
        trial[:, problem.num_cells :] *= before / np.where(after > 1e-100, after, np.inf)
        self.targets.scores[::2] = np.inf
        self.targets = self.targets._replace(trial=trial)
        self.loss = math.inf

    @property
    def _is_anchor_better(self) -> bool:
        return self.anchor is not None and (self.is_done or not self.loss < self.anchor.loss)

    @property
    def best(self) -> ScanPoint:
        """The best point that was evaluated."""
        if self.anchor is not None and self._is_anchor_better:
            return ScanPoint(self.anchor.log_decays, self.anchor.kept, self.targets.ratios)
        return ScanPoint(self.log_decays, self.targets.kept, self.targets.ratios)

    @property
    def scores(self) -> tuple[float, float]:
        """The loss and the log-likelihood there."""
        if self.anchor is not None and self._is_anchor_better:
            return self.anchor.loss, self.anchor.log_likelihood
        return self.loss, float(self.targets.scores[1].sum())

    _KEPT = ("log_decays", "slack", "radius", "in_sight", "loss", "gain", "idle", "is_done", "is_converged")

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self._KEPT}
        return state | {"targets": list(self.targets), "anchor": self.anchor and list(self.anchor)}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self._KEPT:
            setattr(self, name, state[name])
        self.targets = working_sets.Targets(*state["targets"])
        self.anchor = state["anchor"] and Anchor(*state["anchor"])
