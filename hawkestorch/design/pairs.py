"""Columns that are sums over the pairs of events within a kernel's reach."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.timeline import Timeline, frozen
from ..ops.cpu.pairs import splines
from ..ops.hidden import hidden_masses
from ..ops.reach import PairBlock, Points, Reach
from ..parts.kernels import Kernel, Spline
from .columns import Columns

MAX_SPLINE_PAIRS = 2 * 10**9
MAX_PAIRS = 10**10
NO_PARTS = np.zeros((0, 0))
NO_WEIGHTS = frozen([], np.float64)


def within_reach(timeline: Timeline, points: Points, kernel: Kernel) -> Reach:
    """It refuses more pairs than a pass could go through."""
    reach = Reach.of(timeline, points, kernel.reach())
    count = reach.num_pairs
    if isinstance(kernel, Spline) and count > MAX_SPLINE_PAIRS:
        raise ValueError(
            f"max_lag={kernel.max_lag:g} makes {count:.3g} pairs of events, over the limit of {MAX_SPLINE_PAIRS:,}; "
            "shorten it, or use ht.kernels.PowerLaw for a long tail"
        )
    if count > MAX_PAIRS:
        raise ValueError(
            f"{type(kernel).__name__} reaches {kernel.reach():.3g} into the past, which makes {count:.3g} pairs of "
            f"events, over the limit of {MAX_PAIRS:,}; give it a lighter tail, or define its exponentials"
        )
    return reach


def reach_of_rows(timeline: Timeline, rows: np.ndarray | slice, kernel: Kernel) -> Reach:
    return within_reach(timeline, Points.at_rows(timeline, rows), kernel)


def _lags_to_windows(timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """From each row to its window's start, and to its end."""
    sequences = timeline.sequences()
    return timeline.starts[sequences] - timeline.times, timeline.ends[sequences] - timeline.times


def row_weights(timeline: Timeline) -> np.ndarray:
    """As `ops.cpu.pairs.splines` takes them."""
    return NO_WEIGHTS if timeline.weights is None else timeline.weights


class MassesInWindows(NamedTuple):
    """How much of each bump falls inside a row's window. Rows that are not listed have none."""

    whole: np.ndarray  # the rows that have all of every bump
    cut: np.ndarray  # the rows that have a part
    masses: np.ndarray  # [cut, K]


@dataclass
class SplineColumns(Columns):
    """With a group for each bump."""

    timeline: Timeline
    kernel: Spline
    num_nodes: int

    def masses_in_windows(self) -> MassesInWindows:
        kernel = self.kernel
        first, last = _lags_to_windows(self.timeline)
        is_whole = (first <= 0) & (last >= kernel.max_lag)
        cut = np.flatnonzero(~is_whole & (first < kernel.max_lag))
        masses = kernel.masses_until(last[cut]) - kernel.masses_until(first[cut])
        return MassesInWindows(np.flatnonzero(is_whole), cut, masses)

    @cached_property
    def whole_costs(self) -> np.ndarray:
        nodes = self.timeline.nodes
        weights = np.ones(len(nodes)) if self.timeline.weights is None else self.timeline.weights
        whole, cut, masses = self.masses_in_windows()
        costs = np.outer(np.bincount(nodes[whole], weights[whole], self.num_nodes), np.ones(self.kernel.num_components))
        np.add.at(costs, nodes[cut], weights[cut, None] * masses)
        return costs.T.clip(0).ravel()

    def hidden_costs(self) -> np.ndarray:
        return hidden_masses(self.timeline, self.num_nodes, self.kernel.max_lag, self.kernel.masses_until)

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        timeline = self.timeline
        kernel = self.kernel
        reach = reach_of_rows(timeline, rows, kernel)
        by_bump = out.reshape(kernel.num_components, self.num_nodes, -1)
        pieces = kernel.pieces(kernel.bumps)
        splines.write_bumps(timeline.times, timeline.nodes, row_weights(timeline), reach, kernel.knots, pieces, by_bump)

    def excited(self, links: np.ndarray) -> np.ndarray:
        timeline = self.timeline
        kernel = self.kernel
        by_bump = links.reshape(len(links), -1, self.num_nodes)
        curves = np.einsum("pkq,kid->pqid", by_bump, kernel.pieces(kernel.bumps), order="C")
        reach = reach_of_rows(timeline, slice(None), kernel)
        weights = row_weights(timeline)
        return splines.sum_curves(timeline.times, timeline.nodes, weights, reach, kernel.knots, curves, NO_PARTS)


@dataclass
class KernelColumns(Columns):
    """For any kernel with a `density` and a `cdf`, which has one group."""

    timeline: Timeline
    kernel: Kernel
    num_nodes: int

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.ones(len(self.timeline)) if self.timeline.weights is None else self.timeline.weights

    @cached_property
    def whole_costs(self) -> np.ndarray:
        kernel = self.kernel
        first, last = _lags_to_windows(self.timeline)
        masses = kernel.on_arrays(kernel.mass_until, last) - kernel.on_arrays(kernel.mass_until, first)
        return np.bincount(self.timeline.nodes, masses * self._weights, self.num_nodes)

    def hidden_costs(self) -> np.ndarray:
        kernel = self.kernel

        def masses_until(lags: np.ndarray) -> np.ndarray:
            return kernel.on_arrays(kernel.mass_until, lags)[:, None]

        return hidden_masses(self.timeline, self.num_nodes, kernel.reach(), masses_until)

    def _terms(self, reach: Reach) -> Iterator[tuple[PairBlock, np.ndarray]]:
        for block in reach.blocks():
            lags = reach.times[block.span][block.owners] - self.timeline.times[block.rows]
            yield block, self.kernel.on_arrays(self.kernel.density, lags) * self._weights[block.rows]

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        for block, terms in self._terms(reach_of_rows(self.timeline, rows, self.kernel)):
            np.add.at(out[:, block.span], (self.timeline.nodes[block.rows], block.owners), terms)

    def excited(self, links: np.ndarray) -> np.ndarray:
        nodes = self.timeline.nodes
        sums = np.zeros(len(nodes))
        for block, terms in self._terms(reach_of_rows(self.timeline, slice(None), self.kernel)):
            targets = nodes[block.span]
            strengths = links[targets[block.owners], nodes[block.rows]]
            sums[block.span] = np.bincount(block.owners, strengths * terms, len(targets))
        return sums
