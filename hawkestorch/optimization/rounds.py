"""What happens between a fit's rounds, to all that the optimisers cannot move by themselves.

Each round is a whole fit with the set of links held and, under Newton's method, the shape of a `Seasonal` baseline.
Between rounds the shape is fitted and the links are chosen again, until neither changes. The loss never rises.
An engine that holds something still during a round, as ETAS's does in space, refreshes it between them instead.
The step of a `Walk` is chosen again whenever nothing else has moved.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.shard import Shard
from ..design.design import Design
from ..design.rate_split import RateSplit
from ..design.screen import Screen
from ..engines.base import Approximation
from ..models.model import Model
from ..parts.baselines import Seasonal
from ..parts.quantity import is_learned, natural
from ..support.team import ALONE, Team
from .candidates import Candidates
from .decay_search import has_decays_to_find
from .evidence import Flattening, StepChoice
from .link_selection import choose_links
from .newton.decays import best_decays
from .newton.problem import write_decays
from .penalties import PerLink, Separable
from .seasonal_shape import ShapeFitter

_SETTLED = 0.5  # a gain in log-likelihood since the links were chosen, below which they would be chosen the same
_SETTLED_FOR_A_LINK = 0.02  # this and the next bound the same gain in a large fit, where choosing again costs much
_SETTLED_FOR_A_ROW = 1e-5
_REFRESHED = 1e-7  # a change in log-likelihood for each event, which ends the rounds of a large catalog


class Round(NamedTuple):
    kept: np.ndarray | None  # [M, M] the links that it may use
    is_first: bool


def shape_to_learn(model: Model) -> Seasonal | None:
    baseline = model.process.baseline
    return baseline if isinstance(baseline, Seasonal) and is_learned(baseline.coefficients) else None


class Rounds:
    """If `goes_on`, the model was fitted to this data before. Under a `sparse_penalty`, rounds use a few candidates."""

    def __init__(
        self,
        model: Model,
        shard: Shard,
        per_link: PerLink | None,
        shape: Seasonal | None,
        approximation: Approximation | None,
        tolerance: float,
        goes_on: bool,
        sparse_penalty: Separable | None = None,
        step_choice: StepChoice | None = None,
        team: Team = ALONE,
    ) -> None:
        self.step_choice = step_choice
        self.sparse_penalty = sparse_penalty
        self.team = team
        self.is_rough = False  # whether the next candidates may come from the screen
        self.model = model
        self.shard = shard
        self.per_link = per_link
        self.shape = shape
        self.approximation = approximation
        self.tolerance = tolerance
        self.goes_on = goes_on
        self.kept: np.ndarray | None = None
        self.chosen_at = -math.inf  # the log-likelihood when the links were last chosen
        self.correction = 0.0  # of the last round's log-likelihood, by the refresh after it

    def _design(self) -> Design:
        design = self.model.engine.design(self.shard)
        assert design is not None
        return replace(design, team=self.team)

    def begin(self) -> None:
        """Before the first round."""
        if self.approximation is not None:
            self.approximation.refresh()
            return
        if not (self.shape or self.per_link or self.sparse_penalty):
            return
        design = self._design()
        is_fresh = not self.goes_on and not design.links[0].given
        if self.shape is not None and not self.goes_on and not self.shape.coefficients.given:
            start = design.read()
            design.write(0 * start)
            self._reshape(self.shape, 0.0)
            design.write(start)
        if self.per_link is None and self.sparse_penalty is None:
            return
        if is_fresh:
            design.write(0 * design.read())
        is_searched = not self.goes_on and has_decays_to_find(design)
        if is_searched:
            self._search_decays(design)
        if self.per_link is None:
            size = len(design.is_allowed)
            is_used = design.read().reshape(size, -1, size).any(1) | np.eye(size, dtype=bool)
            self.kept = is_used & design.is_allowed
            self.kept = self._candidates().roughly_more()
            self.is_rough = True
            return
        self._choose(self.per_link)
        if is_fresh and not is_searched and self.kept is not None:
            # A kernel that starts far off may show no link at all, and could then not move.
            np.fill_diagonal(self.kept, design.is_allowed.diagonal())
            self.chosen_at = -math.inf

    def _search_decays(self, design: Design) -> None:
        kernel = design.exponentials
        is_screened = Screen.suits(design.columns, design.process.num_nodes)
        penalty = self.sparse_penalty or Separable()
        problem, (point, *_) = best_decays(design, penalty, kernel.num_components, True, self.per_link, is_screened)
        write_decays(kernel, point.log_decays)
        if problem.has_every_target:
            problem.write(point)

    def note(self, log_likelihood: float) -> None:
        """After each step."""
        if self.chosen_at == math.inf:
            self.chosen_at = log_likelihood

    def has_moved(self, log_likelihood: float) -> bool:
        """Move what was held in a round, with the model at its end, and say whether anything changed."""
        if self._has_moved_shape_or_links(log_likelihood):
            return True
        return self.step_choice is not None and self.step_choice.has_moved()

    def _has_moved_shape_or_links(self, log_likelihood: float) -> bool:
        if self.approximation is not None:
            self.correction = self.approximation.refresh()
            return not abs(self.correction) < max(10 * self.tolerance, _REFRESHED * len(self.shard.timeline))
        gain = 0.0 if self.shape is None else self._reshape(self.shape, self.tolerance)
        if self.sparse_penalty is not None:
            return self._has_more_candidates() or gain > 0
        links = 0 if self.kept is None else np.count_nonzero(self.kept)
        settled = min(_SETTLED_FOR_A_LINK * links, _SETTLED_FOR_A_ROW * len(self.shard.timeline))
        is_stale = log_likelihood + gain > self.chosen_at + max(_SETTLED, settled)
        if self.per_link is None or not is_stale or gain > _SETTLED:
            return gain > 0
        before = self.kept
        chosen = self._choose(self.per_link)
        if before is not None and np.array_equal(before, chosen):
            self.chosen_at = log_likelihood + gain
            return gain > 0
        return True

    def _candidates(self) -> Candidates:
        assert self.sparse_penalty is not None and self.kept is not None
        return Candidates(self._design(), self.sparse_penalty, self.kept)

    def _has_more_candidates(self) -> bool:
        """Only the exact gradient in every link can say that there are none."""
        candidates = self._candidates()
        self.kept = candidates.roughly_more() if self.is_rough else candidates.kept
        self.is_rough = False
        if np.array_equal(self.kept, candidates.kept):
            self.kept = candidates.exactly_more(self.tolerance)
        return not np.array_equal(self.kept, candidates.kept)

    def _reshape(self, baseline: Seasonal, least: float) -> float:
        """Move to the best shape if that gains over `least`, and return the gain."""
        design = self._design()
        split = RateSplit.of(design, self.shard.watch)
        fitter = ShapeFitter(split)
        shape = fitter.fit(baseline, max(least, 1e-3 * (not least)) / 10)
        gain = shape.log_likelihood - fitter.present.log_likelihood
        if not gain > least:
            return 0.0
        baseline.coefficients.assign(shape.coefficients)
        background = shape.background_shares * fitter.events
        self._scale_background(background / baseline.totals_by_node(self.shard.watch).clip(1e-300))
        design.write(design.read() * ((fitter.events - background) / split.excited_totals.clip(1e-300))[:, None])
        return gain

    def _scale_background(self, factors: np.ndarray) -> None:
        cells = self.model.process.baseline.cell_rates()
        if cells is not None and is_learned(cells):
            cells.assign((natural(cells).T * factors).T)

    def _choose(self, per_link: PerLink) -> np.ndarray:
        design = self._design()
        price = per_link.price_in(self.model.process)
        price = price * self.model.engine.inflation(self.shard)  # links are chosen by a Poisson likelihood
        holds_background = not any(each.requires_grad for each in self.model.process.baseline.parameters())
        chosen = choose_links(
            design.columns, design.background(), holds_background, design.is_allowed, design.read(), price, self.team
        )
        design.write(chosen.links)
        self._scale_background(chosen.factors.clip(1e-6))
        self.kept = chosen.kept
        self.chosen_at = math.inf  # until the next pass says what it is
        return chosen.kept

    def state(self) -> dict[str, Any]:
        return {
            "chosen_at": self.chosen_at,
            "is_rough": self.is_rough,
            "flattening": None if self.step_choice is None else list(self.step_choice.flattening),
            "kept": None if self.kept is None else torch.from_numpy(self.kept),
            "parameters": [each.detach().clone() for each in self.model.parameters()],
        }

    @torch.no_grad()
    def restore(self, state: dict[str, Any]) -> None:
        self.chosen_at = state["chosen_at"]
        self.is_rough = state.get("is_rough", False)
        if self.step_choice is not None:
            self.step_choice.flattening = Flattening(*state["flattening"])
        self.kept = None if state["kept"] is None else state["kept"].cpu().numpy()
        for parameter, value in zip(self.model.parameters(), state["parameters"], strict=True):
            parameter.copy_(value)
