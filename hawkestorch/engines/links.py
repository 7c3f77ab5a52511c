"""A process seen link by link, with its kernel and its baseline's shape held. Links are chosen and checked on this."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy
import torch

from ..data.timeline import Timeline, frozen
from ..ops.cpu.newton import features, working_sets
from ..ops.cpu.newton.gram import TimelineRows
from ..ops.lagged import lagged_counts, lagged_totals
from ..parts.excitations import Dense, Masked, Matrix
from ..parts.kernels.exponential import Exponential
from ..parts.process import Process
from ..parts.quantity import Quantity, natural

_NOTHING = frozen([], np.float64)


def rows_of(timeline: Timeline) -> TimelineRows:
    timeline.verify()
    weights = _NOTHING if timeline.weights is None else timeline.weights
    counts = _NOTHING if timeline.counts is None else timeline.counts
    edges = timeline.offsets, timeline.starts, timeline.ends
    return TimelineRows(timeline.times, timeline.nodes, weights, counts, *edges, np.zeros(0, np.int64), np.zeros(0))


class Columns(Protocol):
    """What a unit of each source's links adds to a rate. A link has a column in each of some groups of M."""

    @property
    def timeline(self) -> Timeline: ...

    @property
    def costs(self) -> np.ndarray:
        """`[columns]`: the offspring that a unit brings inside the windows."""

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """`[rows, columns]` in float32, times `scales`."""

    def excited(self, links: np.ndarray) -> np.ndarray:
        """What `[targets, columns]` values add to the rate of every row."""


@dataclass(frozen=True)
class ScanColumns:
    """For K components that are sums over J exponentials."""

    timeline: Timeline
    num_sources: int
    rates: np.ndarray  # [J]
    heights: np.ndarray  # [K, J] at a lag of 0
    masses: np.ndarray  # [K, J]

    @staticmethod
    def of_decays(timeline: Timeline, num_sources: int, rates: np.ndarray, heights: np.ndarray) -> "ScanColumns":
        return ScanColumns(timeline, num_sources, rates, np.diag(heights), np.eye(len(rates)))

    @staticmethod
    @torch.no_grad()
    def of(process: Process, timeline: Timeline, longest_lag: float) -> "ScanColumns":
        heights, rates = (each.double().cpu().numpy() for each in process.kernel.exponentials(longest_lag))
        num_sources = process.num_nodes * (1 if process.flags is None else 2)
        if isinstance(process.kernel, Exponential):
            return ScanColumns.of_decays(timeline, num_sources, rates, heights)
        return ScanColumns(timeline, num_sources, rates, heights[None], (heights / rates)[None])

    @cached_property
    def costs(self) -> np.ndarray:
        rows = rows_of(self.timeline)
        totals = self.timeline.totals(self.num_sources)
        return (self.masses @ [working_sets.link_costs(rows, rate, totals)[0] for rate in self.rates.tolist()]).ravel()

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        places = np.full(len(self.timeline), -1, np.int32)
        places[rows] = np.arange(len(rows))
        out = np.empty((len(rows), len(scales)), np.float32)
        features.write_features(rows_of(self.timeline), self.rates, self.heights, scales, places, out)
        return out

    def excited(self, links: np.ndarray) -> np.ndarray:
        sparse = scipy.sparse.csr_array(links)
        compressed = sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data
        return features.excited_rates(rows_of(self.timeline), self.rates, self.heights, self.num_sources, compressed)


@dataclass(frozen=True)
class LaggedColumns:
    """For a histogram, with a group for each lag."""

    timeline: Timeline
    num_nodes: int
    max_lag: int

    @cached_property
    def costs(self) -> np.ndarray:
        return lagged_totals(self.timeline, self.num_nodes, self.max_lag).T.ravel()

    def _lagged(self, rows: np.ndarray) -> np.ndarray:
        lagged = lagged_counts(self.timeline, self.timeline.times[rows], self.num_nodes, self.max_lag)
        return lagged.transpose(0, 2, 1).reshape(len(rows), -1)

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return (self._lagged(rows) * scales).astype(np.float32, order="C")

    def excited(self, links: np.ndarray) -> np.ndarray:
        blocks = np.array_split(np.arange(len(self.timeline)), 1 + len(self.timeline) * len(self.costs) // 2**21)
        return np.concatenate([(self._lagged(rows) * links[self.timeline.nodes[rows]]).sum(1) for rows in blocks])


class Background(NamedTuple):
    rates: np.ndarray  # [rows]
    totals: np.ndarray  # [targets]


class Links(NamedTuple):
    """A process's links as they are now. The calls work things out only when they are needed."""

    quantities: list[Quantity]  # each `[M, M]` or `[M, M, K]`
    mask: np.ndarray | None
    columns: Columns
    background: Callable[[], Background]

    def read(self) -> np.ndarray:
        """`[M, columns]`."""
        arrays = [natural(each).astype(float, copy=False) for each in self.quantities]
        size = len(arrays[0])
        return np.hstack([array.reshape(size, size, -1).transpose(0, 2, 1).reshape(size, -1) for array in arrays])

    def write(self, values: np.ndarray) -> None:
        size = len(values)
        for quantity, own in zip(self.quantities, np.hsplit(values, len(self.quantities)), strict=True):
            quantity.assign(own.reshape(size, -1, size).transpose(0, 2, 1).reshape(quantity.raw.shape))


def links_on_scan(
    process: Process, timeline: Timeline, longest_lag: float, background: Callable[[], Background]
) -> Links | None:
    """None unless each link has a value of its own, and all share their kernels."""
    excitation = process.excitation
    if not isinstance(excitation, Dense | Matrix) or type(excitation) not in (Dense, Masked, Matrix):
        return None
    if process.kernel.per_pair:
        return None
    quantities = [excitation.value] if process.flags is None else [excitation.value, process.flags.excitation]
    return Links(quantities, excitation.mask, ScanColumns.of(process, timeline, longest_lag), background)


def scored_rows(timeline: Timeline, num_targets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that are scored, target by target; where each target's begin and end; and how often each counts."""
    is_scored = timeline.in_window() & (timeline.nodes < num_targets)
    rows = np.flatnonzero(is_scored if timeline.counts is None else is_scored & (timeline.counts > 0))
    nodes = timeline.nodes[rows].astype(np.min_scalar_type(num_targets))  # small integers sort in linear time
    rows = rows[np.argsort(nodes, kind="stable")]
    edges = np.concatenate([[0], np.cumsum(np.bincount(nodes, minlength=num_targets))])
    return rows, edges, np.ones(len(rows)) if timeline.counts is None else timeline.counts[rows]
