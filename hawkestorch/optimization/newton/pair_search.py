"""The search over each pair's decay. The likelihood splits by target, so each target is searched by itself.

In a sweep, each decay in turn tries a grid over the data's time scales, while the background and the other links only
scale. Newton's method then moves all values together. Sweeps go on until no decay finds a better place.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.extents import Delays
from ...ops.cpu.newton.pair_features import write_link
from ...ops.cpu.newton.pair_steps import LOSS, try_decays
from ...support.threads import in_turns
from ..penalties import Separable
from .decays import log_decay_grid
from .pair_problem import PairProblem, PairTarget
from .samples import stretches

SAMPLE_ROWS = 2_000, 32_000
"""For each node, in the samples of large data. The second serves only the decays that the first left unclear."""
_WORTH_IT = 3  # a sample is taken only of data that is this many times as large
_CLEAR = 20.0  # a gain that chance does not give
_ROUGH = 0.01  # a tolerance
_MOST_SWEEPS = 8


class Searched(NamedTuple):
    values: np.ndarray
    loss: float
    is_clear: np.ndarray  # for each decay


def best_values(problem: PairProblem, penalty: Separable, delays: Delays, starts: list[np.ndarray]) -> np.ndarray:
    """Each target's best end, over searches from all `starts`."""
    timeline = problem.timeline
    grid = log_decay_grid(timeline, problem.design.exponentials.is_in_bins)
    grid = np.minimum(np.maximum(grid, problem.slowest), problem.fastest)
    values = starts[0].copy()
    is_clear = np.zeros(values.shape, bool)

    def search(sample: PairProblem, target: int) -> None:
        entries = problem.entries[target]
        decays = entries[entries >= problem.first_decay]
        if is_clear[target, decays].all():
            return
        own = sample.target(target)
        ends = [_search(own, grid, start[target, entries], is_clear[target, decays]) for start in starts]
        best = min(ends, key=lambda end: end.loss)
        values[target, entries] = best.values
        is_clear[target, decays] = best.is_clear

    for each in SAMPLE_ROWS:
        rows = each * len(values)
        sample = problem
        if len(timeline) > _WORTH_IT * rows:
            share = penalty.times(rows / len(timeline))
            sample = PairProblem(problem.design, stretches(timeline, rows), share, delays)
        in_turns(partial(search, sample), range(len(values)), sample.is_large)
        if sample is problem:
            break
        if not problem.design.holds_baseline:  # enough background for the events that the sample did not have
            cells = values[:, : problem.num_cells]
            np.maximum(cells, 0.1 * problem.background_only(grid[:1])[:, : problem.num_cells], out=cells)
        starts = [values]
    return values


def _search(target: PairTarget, grid: np.ndarray, start: np.ndarray, is_clear: np.ndarray) -> Searched:
    """The decays that are already clear move only by Newton's method."""
    best = target.descend(start, _ROUGH) if start[len(target.terms.cell_costs) : -len(is_clear)].any() else None
    due = (~is_clear).nonzero()[0].tolist()
    is_clear = is_clear.copy()
    for _ in range(_MOST_SWEEPS):
        sweep = _Sweep(target, start if best is None else best.kept)
        for decay in due:
            is_clear[decay] = sweep.move(decay, grid) > _CLEAR
        if best is not None and not sweep.has_moved:
            break
        end = target.descend(sweep.values, _ROUGH)
        if best is not None and not end.scores[LOSS] < best.scores[LOSS] - _ROUGH:
            break
        best = end
        if len(is_clear) == 1:  # it has no other to make way for
            break
    assert best is not None
    return Searched(best.kept, best.scores[LOSS], is_clear)


class _Sweep:
    """A target's values, and what the background and the links add to the rate at each stop."""

    def __init__(self, target: PairTarget, values: np.ndarray) -> None:
        layout, terms = target
        self.target = target
        self.values = values.copy()
        self.has_moved = False
        self.cells = self.values[: len(terms.cell_costs)]
        self.links = self.values[len(self.cells) : len(self.cells) + len(terms.sources)]
        self.log_decays = self.values[len(self.cells) + len(self.links) :]
        self.background_events = float(self.cells @ terms.cell_costs)
        self.columns = np.zeros((2 + len(self.links) // len(self.log_decays), len(layout.stops.counts)))
        self.columns[0] = self.cells[layout.stops.cells] * layout.stops.shapes
        self.columns[0] *= layout.duration / (self.background_events or 1.0)
        self.excited = np.zeros(len(layout.stops.counts))
        self.prices = np.zeros(len(self.links))
        for link in self.links.nonzero()[0].tolist():
            self._add(link, 1.0)

    def _add(self, link: int, sign: float) -> None:
        layout, terms = self.target
        if self.links[link]:
            features = self.columns[2]
            cost = write_link(layout, terms.sources[link], self.log_decays[link % len(self.log_decays)], features)
            self.prices[link] = cost + terms.l1[link]
            self.excited += sign * self.links[link] * features

    def move(self, decay: int, grid: np.ndarray) -> float:
        """Put a decay and its links at their best place, and return about what the links gain there."""
        links = np.arange(decay, len(self.links), len(self.log_decays))
        for link in links.tolist():
            self._add(link, -1.0)
        own = self.links[links] * self.prices[links]
        self.links[links] = 0.0
        others = float(self.links @ self.prices)
        np.maximum(self.excited, 0.0, out=self.excited)
        np.multiply(self.excited, 1 / others if others else 0.0, out=self.columns[1])
        start = np.array([self.background_events, others, *own])

        def tried(log_decays: np.ndarray) -> np.ndarray:
            return try_decays(*self.target, links, log_decays, self.columns, start, _ROUGH)

        places = np.concatenate([self.log_decays[decay : decay + 1], grid])
        found = tried(places)
        tops = _tops(grid, found[1:, 0].tolist(), places[0] if own.any() else np.inf)
        if tops:
            places = np.concatenate([places, tops])
            found = np.concatenate([found, tried(np.array(tops))])
        losses = found[:, 0]
        best = int(losses.argmin())
        if not losses[best] < losses[0] - 3 * _ROUGH:
            best = 0
        self.has_moved |= best > 0

        background = max(found[best, 1], 1e-3 * self.background_events)
        self.cells *= background / self.background_events if self.background_events else 1.0
        self.background_events = background
        factor = found[best, 2] / others if others else 0.0
        self.links *= factor
        self.excited *= factor
        self.links[links] = found[best, 3:]
        self.log_decays[decay] = places[best]
        for link in links.tolist():
            self._add(link, 1.0)
        return float(losses.max() - losses[best])


def _tops(grid: np.ndarray, losses: list[float], present: float) -> list[float]:
    """By a parabola, the places of the grid's peaks that may win. The peak at the `present` decay is known."""
    spacing = grid[1] - grid[0]
    worst = max(losses)
    needed = worst - max(0.5 * (worst - min(losses)), 3 * _ROUGH)
    tops = []
    for place, before, loss, after in zip(grid[1:].tolist(), losses, losses[1:], losses[2:], strict=False):
        if loss < min(before, needed) and loss <= after and abs(place - present) > spacing:
            tops.append(place + spacing * (before - after) / (2 * (before + after - 2 * loss)))
    return tops
