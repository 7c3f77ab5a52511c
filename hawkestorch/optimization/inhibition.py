"""An attempt for a model with inhibition, by its compiled passes, and the search for its decays."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..data.shard import DataScales
from ..data.timeline import Timeline
from ..design.signed import SignedDesign
from ..parts.quantity import is_learned
from ..parts.starts import starting_decays
from ..support.threads import THREAD_ROWS, blas_on_one_thread, in_turns
from .inhibition_fit import InhibitionFit, Layout
from .method import Budget, Method, Point, Reached, Start

_SEARCHED_ROWS = 10_000
_MOST_CLIMBS = 5  # each has the scales of the decays that the last one reached
_MOST_HALVINGS = 30


def first_rows(timeline: Timeline) -> Timeline:
    """The first scored rows, in windows that end with them."""
    first = int(timeline.search(np.zeros(1, int), timeline.starts[:1])[0])
    if len(timeline) - first <= _SEARCHED_ROWS:
        return timeline
    head = timeline.slice(max(first - _SEARCHED_ROWS, 0), first + _SEARCHED_ROWS)
    return replace(head, ends=np.append(head.ends[:-1], max(head.times[-1], head.starts[-1])))


def has_decays_to_search(design: SignedDesign) -> bool:
    decay = design.decay
    if decay is None or decay.given or not is_learned(decay):
        return False
    return not design.read()[:, design.link_columns].any()


def _layout(design: SignedDesign, summary: DataScales) -> Layout | None:
    varying = design.varying
    if varying is None:
        return None
    return Layout(varying.scales(summary), varying.is_root, varying.is_shared, design.shares_decays)


def searched_values(design: SignedDesign, summary: DataScales, settles: bool = False) -> np.ndarray:
    """From a grid of decays, on the first rows. For a softplus it takes the rectified response, which is quicker.

    If it `settles`, the best is then fitted there with the model's own response.
    """
    own = replace(design, timeline=first_rows(design.timeline)).fitted_sweep()
    rough = replace(own, scale=min(own.scale, 0.0))
    values = design.read()
    is_free = design.is_free()
    layout = _layout(design, summary)
    if layout is not None:
        layout = layout._replace(scales=layout.scales * math.sqrt(own.timeline.watch.duration / summary.duration))

    def search(targets: list[int]) -> None:
        fit = InhibitionFit(rough, targets, is_free[targets], len(values), layout)
        if layout is not None:  # the baseline alone first, or a slow kernel would stand in for it
            alone = replace(fit, is_free=fit.is_free & (np.arange(values.shape[1]) < own.width))
            values[targets] = alone.climbed(values[targets], 0.01).values
        values[targets] = fit.searched(values[targets])
        if settles:
            values[targets] = replace(fit, sweep=own).climbed(values[targets], 1e-4).values

    with blas_on_one_thread():
        in_turns(search, design.groups)
    return values


def made_possible(design: SignedDesign, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The values and their log-likelihood. Where an event would have no rate, its target's inhibition is weakened."""
    sweep = design.fitted_sweep()
    is_free = design.is_free()
    possible = values.copy()

    def score(target: int) -> float:
        trial = values[target].copy()
        for _ in range(_MOST_HALVINGS):
            value = sweep.of_target(target, trial)[0]
            if math.isfinite(value):
                possible[target] = trial
                break
            links = trial[design.link_columns]
            links[is_free[target, design.link_columns] & (links < 0)] /= 2
            if design.varying is None and is_free[target, 0] and trial[0] == 0:
                trial[0] = 1 / np.diff(design.timeline.windows).sum()
        return value

    return possible, math.fsum(in_turns(score, range(len(values)), len(design.timeline) > THREAD_ROWS))


class InhibitionMethod(Method):
    """A point is the design's values. With a `price`, links that gain less than that are dropped first."""

    def __init__(self, design: SignedDesign, scales: DataScales, tolerance: float, price: float, restarts: int) -> None:
        self.design = design
        self.scales = scales
        self.tolerance = tolerance
        self.price = price
        self.sweep = design.fitted_sweep()
        self.layout = _layout(design, scales)
        self.restarts = restarts if design.decay is not None and is_learned(design.decay) else 0

    def first_starts(self) -> list[Start | None]:
        design = self.design
        starts = [None if has_decays_to_search(design) else Start([torch.from_numpy(design.read())])]
        count = design.process.kernel.num_components
        for attempt in range(self.restarts):
            values = design.read()
            values[:, -count:] = starting_decays(self.scales, attempt, count)
            starts.append(Start([torch.from_numpy(values)]))
        return starts

    def searched_starts(self) -> list[Point]:
        return [[torch.from_numpy(searched_values(self.design, self.scales))]]

    def begin(self, start: Point) -> None:
        self.values = start[0].cpu().numpy().copy()
        self.is_free = self.design.is_free()
        self.is_settled = np.zeros(len(self.values), bool)
        self.is_pruned = not self.price
        self.climbs = 0
        self.is_done = False
        self.scored: Reached | None = None

    def step(self, budget: Budget) -> None:
        """The first step only scores the start. In a later one the targets go side by side, and share its passes."""
        if self.scored is None:
            budget.spend()
        else:
            due = [targets for targets in self.design.groups if not self.is_settled[targets[0]]]
            with blas_on_one_thread():
                passes = max(in_turns(lambda targets: self._climb(targets, budget.left), due))
            budget.spend(passes)
            self.is_pruned = True
            self.climbs += budget.left > 0  # one that was cut short does not count
            self.is_done = bool(self.is_settled.all()) or self.climbs >= _MOST_CLIMBS
        self._score()

    def _climb(self, targets: list[int], most_passes: int) -> int:
        fit = InhibitionFit(self.sweep, targets, self.is_free[targets], len(self.values), self.layout)
        start = self.values[targets] if self.is_pruned else fit.pruned(self.values[targets], self.price)
        found = fit.climbed(start, self.tolerance / 100, most_passes)
        self.values[targets] = found.values
        self.is_free[targets] = fit.is_free
        self.is_settled[targets] = found.is_settled
        return found.passes

    def _score(self) -> None:
        values, log_likelihood = made_possible(self.design, self.values)
        size = len(values)
        num_links = int(values[:, self.design.link_columns].reshape(size, size, -1).any(2).sum())
        is_converged = bool(self.is_settled.all()) and math.isfinite(log_likelihood) and (values == self.values).all()
        loss = self.price * num_links - log_likelihood
        self.scored = Reached([torch.from_numpy(values)], loss, log_likelihood, 0.0, bool(is_converged))

    def reached(self) -> Reached:
        assert self.scored is not None
        return self.scored

    def write(self, point: Point) -> None:
        self.design.write(point[0].cpu().numpy())

    def state(self) -> dict[str, Any]:
        arrays = {"values": self.values, "is_free": self.is_free, "is_settled": self.is_settled}
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return tensors | {"is_pruned": self.is_pruned, "climbs": self.climbs}

    def restore(self, state: dict[str, Any]) -> None:
        self.begin([state["values"]])
        self.is_free = state["is_free"].cpu().numpy()
        self.is_settled = state["is_settled"].cpu().numpy()
        self.is_pruned = state["is_pruned"]
        self.climbs = state["climbs"]
        self._score()
