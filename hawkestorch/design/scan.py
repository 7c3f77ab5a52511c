"""Columns for kernels that are sums of exponentials, which one scan over the rows gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch

from ..data.timeline import Timeline, frozen
from ..ops.cpu.newton import features, working_sets
from ..ops.cpu.newton.gram import TimelineRows
from ..ops.hidden import hidden_decay_masses
from ..parts.kernels.exponential import Exponential
from ..parts.process import Process
from .columns import Columns

_NOTHING = frozen([], np.float64)


def rows_of(timeline: Timeline) -> TimelineRows:
    timeline.verify()
    return TimelineRows(
        times=timeline.times,
        nodes=timeline.nodes,
        weights=_NOTHING if timeline.weights is None else timeline.weights,
        counts=_NOTHING if timeline.counts is None else timeline.counts,
        offsets=timeline.offsets,
        starts=timeline.starts,
        ends=timeline.ends,
        cells=np.zeros(0, np.int64),
        shapes=np.zeros(0),
    )


@dataclass
class ScanColumns(Columns):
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
    def whole_costs(self) -> np.ndarray:
        rows = rows_of(self.timeline)
        totals = self.timeline.totals(self.num_sources)
        return (self.masses @ [working_sets.link_costs(rows, rate, totals)[0] for rate in self.rates.tolist()]).ravel()

    def hidden_costs(self) -> np.ndarray:
        hidden = np.zeros(())
        for rate, masses in zip(self.rates, self.masses.T, strict=True):
            found = hidden_decay_masses(self.timeline, np.full((1, self.num_sources), rate), self.num_sources)
            hidden = hidden + masses[:, None] * found[:, :1]
        return hidden

    def _filled(self, rows: np.ndarray, scales: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
        places = np.full(len(self.timeline), -1, np.int32)
        places[rows] = np.arange(len(rows))
        out = np.empty((len(rows), len(scales)), dtype)
        features.write_features(rows_of(self.timeline), self.rates, self.heights, scales, places, out)
        return out

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._filled(rows, np.ones(len(out)), np.float64).T

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return self._filled(rows, scales, np.float32)

    def excited(self, links: np.ndarray) -> np.ndarray:
        sparse = scipy.sparse.csr_array(links)
        compressed = sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data
        return features.excited_rates(rows_of(self.timeline), self.rates, self.heights, self.num_sources, compressed)
