"""A fit in rounds, for what the optimisers cannot move by themselves.

Each round is a whole fit with the set of links held and, under Newton's method, the shape of a `Seasonal` baseline.
Between rounds the shape is fitted and the links are chosen again, until neither changes. The loss never rises.
An engine that holds something still during a round, as ETAS's does in space, refreshes it between them instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.shard import Shard
from ..engines.links import Links
from ..models.model import Model
from ..parts.baselines import Seasonal
from ..parts.quantity import is_learned, natural
from .link_selection import choose_links
from .newton.decays import MOST_DECAYS, best_decays
from .newton.problem import write_decays
from .newton.search import NewtonSearch
from .penalties import PerLink, Separable
from .search import PASSES_PER_START, Search
from .seasonal_shape import Explained, ShapeFitter

_MOST_ROUNDS = 100
_SETTLED = 0.5  # a gain in log-likelihood since the links were chosen, below which they would be chosen the same
_REFRESHED = 1e-7  # a change in log-likelihood for each event, which ends the rounds of a large catalog


class Round(NamedTuple):
    kept: np.ndarray | None  # [M, M] the links that it may use
    is_first: bool
    max_passes: int | None


def shape_to_learn(model: Model) -> Seasonal | None:
    baseline = model.process.baseline
    return baseline if isinstance(baseline, Seasonal) and is_learned(baseline.coefficients) else None


class Rounds:
    """It offers what `Search` does. `search_for` gives a round's search, from where the model is."""

    attempt = 0
    num_starts = 1

    def __init__(
        self,
        model: Model,
        shard: Shard,
        search_for: Callable[[Round], Search | NewtonSearch],
        per_link: PerLink | None,
        shape: Seasonal | None,
        tolerance: float,
        max_passes: int | None,
        goes_on: bool,
    ) -> None:
        self.model = model
        self.shard = shard
        self.search_for = search_for
        self.per_link = per_link
        self.shape = shape
        self.tolerance = tolerance
        self.limit = max_passes
        self.goes_on = goes_on
        self.search: Search | NewtonSearch
        self.kept: np.ndarray | None = None
        self.passes = self.rounds = 0
        self.chosen_at = -math.inf  # the log-likelihood when the links were last chosen
        self.is_done = False
        self.is_refreshed = model.engine.is_refreshed(shard)
        self.correction = 0.0  # of the last round's log-likelihood, by the refresh after it

    @property
    def has_leader(self) -> bool:
        return self.rounds > 0 and self.search.has_leader

    @property
    def finished(self) -> bool:
        is_stuck = self.rounds >= _MOST_ROUNDS and self.search.finished
        return self.is_done or is_stuck or self.passes >= (self.limit or PASSES_PER_START)

    @property
    def converged(self) -> bool:
        return self.is_done and self.search.converged

    @property
    def log_likelihood(self) -> float:
        return self.search.log_likelihood + self.correction

    @property
    def gradient_norm(self) -> float:
        return self.search.gradient_norm

    def write(self) -> None:
        self.search.write()

    def advance(self) -> None:
        if not self.rounds:
            self._begin()
            self._open_round()
        elif self.search.finished:
            self.is_done = not self._has_moved()
            if self.is_done:
                return
            self._open_round()
        before = self.search.passes
        self.search.advance()
        self.passes += self.search.passes - before
        if self.chosen_at == math.inf:
            self.chosen_at = self.log_likelihood

    def _open_round(self) -> None:
        left = None if self.limit is None else self.limit - self.passes
        self.search = self.search_for(Round(self.kept, not self.rounds, left))
        self.rounds += 1
        self.correction = 0.0

    def _links(self) -> Links:
        links = self.model.engine.links(self.shard)
        assert links is not None
        return links

    def _begin(self) -> None:
        if self.is_refreshed:
            self.model.engine.refresh(self.shard)
            return
        links = self._links()
        is_fresh = not self.goes_on and not links.quantities[0].given
        if self.shape is not None and not self.goes_on and not self.shape.coefficients.given:
            start = links.read()
            links.write(0 * start)
            self._reshape(self.shape, 0.0)
            links.write(start)
        if self.per_link is None:
            return
        if is_fresh:
            links.write(0 * links.read())
        is_searched = not self.goes_on and self._search_decays()
        self._choose(self.per_link)
        if is_fresh and not is_searched and self.kept is not None:
            # A kernel that starts far off may show no link at all, and could then not move.
            np.fill_diagonal(self.kept, True if links.mask is None else links.mask.diagonal())
            self.chosen_at = -math.inf

    def _search_decays(self) -> bool:
        linear = self.model.engine.linear(self.shard)
        if linear is None or linear.kernel.decay.given or not is_learned(linear.kernel.decay):
            return False
        if linear.kernel.num_components > MOST_DECAYS:
            return False
        problem, (point, *_) = best_decays(linear, Separable(), linear.kernel.num_components, True, self.per_link)
        write_decays(linear.kernel, point.log_decays)
        if problem.has_every_target:
            problem.write(point)
        return True

    def _has_moved(self) -> bool:
        """Whether the shape or the links have changed, after a round."""
        self.search.write()
        if self.is_refreshed:
            self.correction = self.model.engine.refresh(self.shard)
            return not abs(self.correction) < max(10 * self.tolerance, _REFRESHED * len(self.shard.timeline))
        gain = 0.0 if self.shape is None else self._reshape(self.shape, self.tolerance)
        is_stale = self.log_likelihood + gain > self.chosen_at + _SETTLED
        if self.per_link is None or not is_stale or gain > _SETTLED:
            return gain > 0
        before = self.kept
        self._choose(self.per_link)
        if np.array_equal(before, self.kept):  # type: ignore[arg-type]
            self.chosen_at = self.log_likelihood + gain
            return gain > 0
        return True

    def _reshape(self, baseline: Seasonal, least: float) -> float:
        """Move to the best shape if that gains over `least`, and return the gain."""
        links = self._links()
        explained = Explained.of(links, self.shard.windows, is_in_bins=False)
        fitter = ShapeFitter(explained)
        shape = fitter.fit(baseline, max(least, 1e-3 * (not least)) / 10)
        gain = shape.log_likelihood - fitter.present.log_likelihood
        if not gain > least:
            return 0.0
        baseline.coefficients.assign(shape.coefficients)
        background = shape.background_shares * fitter.events
        self._scale_background(background / baseline.totals_by_node(self.shard.windows).clip(1e-300))
        links.write(links.read() * ((fitter.events - background) / explained.excited_totals.clip(1e-300))[:, None])
        return gain

    def _scale_background(self, factors: np.ndarray) -> None:
        cells = self.model.process.baseline.cell_rates()
        if cells is not None and is_learned(cells):
            cells.assign((natural(cells).T * factors).T)

    def _choose(self, per_link: PerLink) -> None:
        links = self._links()
        size = self.model.num_nodes
        is_allowed = np.ones((size, size), bool) if links.mask is None else links.mask
        price = per_link.price_in(self.model.process)
        price = price * self.model.engine.inflation(self.shard)  # links are chosen by a Poisson likelihood
        holds_background = not any(each.requires_grad for each in self.model.process.baseline.parameters())
        chosen = choose_links(links.columns, links.background(), holds_background, is_allowed, links.read(), price)
        links.write(chosen.links)
        self._scale_background(chosen.factors.clip(1e-6))
        self.kept = chosen.kept
        self.chosen_at = math.inf  # until the next pass says what it is

    _KEPT = ("passes", "rounds", "chosen_at", "is_done")

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self._KEPT}
        state["kept"] = None if self.kept is None else torch.from_numpy(self.kept)
        state["parameters"] = [each.detach().clone() for each in self.model.parameters()]
        return state | {"search": self.search.state_dict() if self.rounds else None}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._KEPT:
            setattr(self, name, state[name])
        self.kept = None if state["kept"] is None else state["kept"].cpu().numpy()
        for parameter, value in zip(self.model.parameters(), state["parameters"], strict=True):
            parameter.copy_(value)
        if self.is_refreshed:  # what its round held is not saved, so a new one begins from there
            self.rounds = 0
            self.is_done = False
        if self.rounds:
            self.search = self.search_for(Round(self.kept, self.rounds == 1, None))
            self.search.load_state_dict(state["search"])
