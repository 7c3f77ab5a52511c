"""An attempt by Newton's method for any design whose kernel is held. The loss is convex, and splits by target."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ...design.columns import Columns, scored_rows
from ...design.design import Design
from ...ops.cpu.newton.amounts import LEAST_RATE, fit_amounts
from ...ops.cpu.newton.working_sets import LEAST_EVENTS
from ...parts.renewal import PRIOR_EVENTS
from ...support.memory import require_memory
from ...support.threads import THREAD_ROWS, blas_on_one_thread, in_turns
from ..method import Budget, Method, Point, Reached, Start, impossible_start
from ..penalties import Separable

_EM_STEPS = 2  # which cost far less than Newton's


class Regression(NamedTuple):
    """Of one target. Its values are those of the baseline's cells, and then its links."""

    rows: np.ndarray
    counts: np.ndarray
    cells: np.ndarray  # [cells, rows]: what a unit of each adds to the rows' rates
    costs: np.ndarray  # of a unit of each value, with any penalty
    is_free: np.ndarray
    holds_baseline: bool = False
    prior_costs: np.ndarray | None = None  # [cells]: the features of one more row, which counts as half an event


class Solution(NamedTuple):
    values: np.ndarray
    loss: float
    gain: float  # about what is left


def solve(columns: Columns, regression: Regression, start: np.ndarray, tolerance: float) -> Solution:
    """The target's features are written once, and every step reads them. Values that are not free become zero."""
    rows, counts, cells, costs, is_free, holds_baseline, prior_costs = regression
    values = np.zeros(len(costs))
    values[0] = holds_baseline
    if not len(rows) and prior_costs is None:
        return Solution(values, float(values @ costs), 0.0)
    features = np.zeros((len(costs), len(rows)))
    features[: len(cells)] = cells
    columns.write(rows, features[len(cells) :])
    if prior_costs is not None:
        features = np.column_stack([features, np.pad(prior_costs, (0, len(costs) - len(cells)))])
        counts = np.append(counts, PRIOR_EVENTS)

    # In terms of amounts, which are the events that each value explains, every column is a density with no unit.
    duration = columns.timeline.watch.duration
    own_costs = costs[is_free].clip(1e-200)
    densities = features if is_free.all() else features[is_free]
    densities *= (duration / own_costs)[:, None]
    amounts = start[is_free] * own_costs
    moved = slice(int(holds_baseline), None)
    for _ in range(_EM_STEPS):
        amounts[moved] *= densities[moved] @ (counts / (amounts @ densities + LEAST_RATE))
    loss = fit_amounts(densities, counts, amounts, holds_baseline, tolerance) + counts.sum() * math.log(duration)
    values[is_free] = amounts / own_costs

    shares = counts / (amounts @ densities + LEAST_RATE)
    slopes = densities[moved] @ shares - 1
    bends = (np.square(densities[moved]) @ (shares**2 / counts)).clip(1e-300)
    moves = np.maximum(slopes / bends, -amounts[moved])
    return Solution(values, loss, float(slopes @ moves) / 2)


def shows_in_windows(link_costs: np.ndarray) -> np.ndarray:
    """Which columns the data can say anything of."""
    return link_costs > 1e-9 * link_costs.max()


class HeldNewton(Method):
    """A point is the `[M, cells + columns]` values. `score` gives the log-likelihood where the model is."""

    def __init__(self, design: Design, score: Callable[[], float], penalty: Separable, tolerance: float) -> None:
        size = design.process.num_nodes
        link_costs = design.columns.costs_of(size)
        self.design = design
        self.score = score
        self.tolerance = tolerance
        self.constant = design.constant
        self.rows, self.edges, self.counts = scored_rows(design.timeline, size)
        self.cells, self.shapes = design.cells_and_shapes(design.timeline)
        cell_costs = design.cell_costs(design.watch)
        self.prior_costs = design.prior_costs()
        self.num_cells = cell_costs.shape[1]
        self.is_seen = (cell_costs > 0) | design.holds_baseline  # the other cells stay as they are
        self.least_cells = LEAST_EVENTS / np.where(cell_costs > 0, cell_costs, np.inf)  # so that any event is possible
        entries = np.diff(self.edges).max() * (self.num_cells + link_costs.shape[1])
        require_memory("the busiest node's features", 24 * entries, "use optimizer='lbfgs'")

        groups = link_costs.shape[1] // size
        self.prices = np.tile(penalty.l1 * (1 - penalty.spares_self * np.eye(size)), groups)
        self.costs = np.hstack([cell_costs, link_costs + self.prices])
        is_link = np.tile(design.is_allowed, groups) & shows_in_windows(link_costs)
        self.is_free = np.hstack([self.is_seen, is_link])

    def first_starts(self) -> list[Start | None]:
        self.design.write_cells(np.maximum(self.design.read_cells(), self.least_cells))
        values = np.hstack([self.design.read_cells(), self.design.read()])
        return [Start([torch.from_numpy(values)])]

    def begin(self, start: Point) -> None:
        self.values = start[0].numpy().copy()
        self.loss = math.nan
        self.losses = np.full(len(self.values), np.inf)  # by target, once it has been solved
        self.gains = np.full(len(self.values), np.inf)
        self.is_done = False

    def step(self, budget: Budget) -> None:
        """The first pass scores the start. Each later one solves the targets that have not settled."""
        budget.spend()
        if math.isnan(self.loss):
            log_likelihood = self.score()
            if not math.isfinite(log_likelihood):
                raise impossible_start(log_likelihood)
            self.loss = self._penalty() - log_likelihood + self.constant
            return
        due = np.flatnonzero(self.gains > self.tolerance / len(self.gains))
        team = self.design.team
        mine = due[team.rank :: team.size]
        with blas_on_one_thread():
            in_turns(self._solve, mine.tolist(), len(self.rows) > THREAD_ROWS)
        team.merge([mine], [self.values, self.losses, self.gains])
        self.loss = float(self.losses.sum())
        if not self.is_seen.all():  # an event at a window's very end can lie in a cell that lasts no time
            self.write([torch.from_numpy(self.values)])
            self.loss = self._penalty() - self.score() + self.constant
        self.is_done = bool((self.gains <= self.tolerance / len(self.gains)).all())

    def _solve(self, target: int) -> None:
        own = slice(self.edges[target], self.edges[target + 1])
        rows = self.rows[own]
        cells = np.zeros((self.num_cells, len(rows)))
        places = self.cells[rows] if len(self.cells) else 0
        cells[places, np.arange(len(rows))] = self.shapes[rows] if len(self.shapes) else 1
        costs = self.costs[target]
        regression = Regression(
            rows, self.counts[own], cells, costs, self.is_free[target], self.design.holds_baseline, self.prior_costs
        )
        found = solve(self.design.columns, regression, self.values[target], self.tolerance / 100)

        if not self.design.holds_baseline:
            solved = np.maximum(found.values[: self.num_cells], self.least_cells[target])
            found.values[: self.num_cells] = np.where(
                self.is_seen[target], solved, self.values[target, : self.num_cells]
            )
        has_stalled = not found.loss < self.losses[target] - self.tolerance / 100
        self.values[target] = found.values
        self.losses[target] = found.loss
        self.gains[target] = 0 if has_stalled else found.gain

    def _penalty(self) -> float:
        """Less the log prior."""
        cells, links = np.hsplit(self.values, [self.num_cells])
        prior = 0 if self.prior_costs is None else PRIOR_EVENTS * np.log(cells @ self.prior_costs).sum()
        return float((self.prices * links).sum() - prior)

    def solved(self, start: Point) -> Reached:
        """A whole attempt at once."""
        self.begin(start)
        self.loss = math.inf
        while not self.is_done:
            self.step(Budget(1))
        return self.reached()

    def reached(self) -> Reached:
        norm = math.sqrt(2 * self.gains.clip(0).sum())
        point = [torch.from_numpy(self.values)]
        return Reached(point, self.loss, self._penalty() - self.loss, norm, self.is_done)

    def write(self, point: Point) -> None:
        values = point[0].numpy()
        self.design.write_cells(values[:, : self.num_cells])
        self.design.write(values[:, self.num_cells :])

    def state(self) -> dict[str, Any]:
        arrays = {"values": self.values, "losses": self.losses, "gains": self.gains}
        return {name: torch.from_numpy(array) for name, array in arrays.items()} | {"loss": self.loss}

    def restore(self, state: dict[str, Any]) -> None:
        self.begin([state["values"].cpu()])
        self.loss = state["loss"]
        self.losses = state["losses"].cpu().numpy()
        self.gains = state["gains"].cpu().numpy()
