"""The renewal term on a timeline. A row's spell lasts until the next row, so of tied rows only the last has one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..data.periods import ALL_NODES, ranges
from ..data.timeline import Timeline
from ..ops.reach import Points
from ..parts.bumps import HeldBumps
from .columns import Columns


class SinceLast(NamedTuple):
    """For each of some points. The lag is 0 where nothing came before, so every bump is 0 there."""

    rows: np.ndarray
    sources: np.ndarray
    lags: np.ndarray

    @staticmethod
    def of(timeline: Timeline, points: Points) -> "SinceLast":
        if not len(timeline):
            nothing = np.zeros(len(points.times), np.int64)
            return SinceLast(nothing, nothing, np.zeros(len(nothing)))
        following = timeline.search(points.sequences, points.times)
        rows = np.maximum(following - 1, 0)
        lags = np.where(following > timeline.offsets[points.sequences], points.times - timeline.times[rows], 0)
        return SinceLast(rows, timeline.nodes[rows].astype(np.int64), lags)


class SpellMasses(NamedTuple):
    """How much of each bump falls in some pieces of spells."""

    rows: np.ndarray
    targets: np.ndarray  # or `ALL_NODES`
    masses: np.ndarray  # [pieces, J]


@dataclass(frozen=True, eq=False)
class Renewals:
    """What the bumps alone decide. They are held, so a timeline keeps this for all its passes."""

    timeline: Timeline
    bumps: HeldBumps

    @staticmethod
    def of(timeline: Timeline, bumps: HeldBumps) -> "Renewals":
        kept = timeline.cache.get("renewals")
        if kept is None or not np.array_equal(kept.bumps, bumps):
            timeline.verify()
            kept = timeline.cache["renewals"] = Renewals(timeline, bumps)
        return kept

    @cached_property
    def last(self) -> SinceLast:
        return SinceLast.of(self.timeline, Points.at_rows(self.timeline, slice(None)))

    @cached_property
    def densities(self) -> np.ndarray:
        """`[rows, J]`."""
        return self.bumps.densities(self.last.lags)

    @cached_property
    def _ends(self) -> np.ndarray:
        """Of the rows' spells."""
        timeline = self.timeline
        sequences = timeline.sequences()
        is_last = np.diff(sequences, append=-1) != 0
        return np.where(is_last, timeline.ends[sequences], np.roll(timeline.times, -1))

    def _masses_between(self, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        edges = np.minimum([starts, ends], self._ends[rows]) - self.timeline.times[rows]
        return np.diff(self.bumps.masses(edges), axis=0)[0]

    @cached_property
    def in_windows(self) -> SpellMasses:
        timeline = self.timeline
        rows = np.arange(len(timeline))
        masses = self._masses_between(rows, timeline.starts[timeline.sequences()], self._ends)
        return SpellMasses(rows, np.full(len(rows), ALL_NODES), masses)

    @cached_property
    def hidden(self) -> SpellMasses:
        """Those of `in_windows` that fall in unobserved periods."""
        timeline = self.timeline
        periods = timeline.hidden
        firsts = np.maximum(timeline.search(periods.sequences, periods.starts) - 1, timeline.offsets[periods.sequences])
        owners, rows = ranges(firsts, timeline.search(periods.sequences, periods.ends))
        masses = self._masses_between(rows, periods.starts[owners], periods.ends[owners])
        return SpellMasses(rows, periods.nodes[owners], masses)

    def rates_at(self, values: np.ndarray, points: Points | None) -> np.ndarray:
        """From `[M, M, J]` values: at `points`, or else at every row, for its own node."""
        if points is None:
            return np.einsum("nj,nj->n", values[self.timeline.nodes, self.last.sources], self.densities)
        last = SinceLast.of(self.timeline, points)
        return np.einsum("nj,nj->n", values[points.nodes, last.sources], self.bumps.densities(last.lags))

    def integrals_until(self, values: np.ndarray, points: Points | None) -> np.ndarray:
        """Of `rates_at`, from the beginning of each sequence."""
        timeline = self.timeline
        points = points or Points.at_rows(timeline, slice(None))
        last = SinceLast.of(timeline, points)
        integrals = np.einsum("nj,nj->n", values[points.nodes, last.sources], self.bumps.masses(last.lags))
        whole = self.bumps.masses(self._ends - timeline.times)
        for node in np.unique(points.nodes):
            before = np.append(0, np.cumsum(np.einsum("nj,nj->n", values[node, timeline.nodes], whole)))
            own = np.flatnonzero((points.nodes == node) & (last.lags > 0))
            integrals[own] += before[last.rows[own]] - before[timeline.offsets[points.sequences[own]]]
        return integrals


@dataclass
class WithRenewal(Columns):
    """A kernel's columns, and after them a group for each bump."""

    kernel: Columns
    renewals: Renewals
    num_nodes: int

    def __post_init__(self) -> None:
        self.timeline = self.kernel.timeline
        self.first = len(self.kernel.whole_costs)

    def _by_source(self, pieces: SpellMasses, num_targets: int) -> np.ndarray:
        """`[targets, J, M]`."""
        totals = torch.zeros((num_targets + 1) * self.num_nodes, pieces.masses.shape[1], dtype=torch.float64)
        places = (pieces.targets + 1) * self.num_nodes + self.timeline.nodes[pieces.rows]
        totals.index_add_(0, torch.from_numpy(places), torch.from_numpy(pieces.masses))
        by_target = totals.numpy().reshape(num_targets + 1, self.num_nodes, -1).transpose(0, 2, 1)
        return by_target[1:] + by_target[0]

    @cached_property
    def whole_costs(self) -> np.ndarray:
        return np.append(self.kernel.whole_costs, self._by_source(self.renewals.in_windows, 1))

    def hidden_costs(self) -> np.ndarray:
        own = self._by_source(self.renewals.hidden, self.num_nodes)
        others = self.kernel.hidden_costs()
        return np.concatenate([np.broadcast_to(others, (len(own), *others.shape[1:])), own], 1)

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.kernel.write(rows, out[: self.first])
        by_bump = out[self.first :].reshape(len(self.renewals.bumps.centres), self.num_nodes, len(rows))
        by_bump[:, self.renewals.last.sources[rows], np.arange(len(rows))] = self.renewals.densities[rows].T

    def excited(self, links: np.ndarray) -> np.ndarray:
        values = links[:, self.first :].reshape(len(links), -1, self.num_nodes).transpose(0, 2, 1)
        return self.kernel.excited(links[:, : self.first]) + self.renewals.rates_at(values, None)
