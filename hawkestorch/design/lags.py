"""Columns for a histogram, with a group for each lag."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.timeline import Timeline
from ..ops.lagged import hidden_totals, lagged_counts, lagged_totals
from .columns import Columns

_BLOCK_ENTRIES = 1 << 21


@dataclass
class LagColumns(Columns):
    timeline: Timeline
    num_nodes: int
    max_lag: int

    @cached_property
    def whole_costs(self) -> np.ndarray:
        return lagged_totals(self.timeline, self.num_nodes, self.max_lag).T.ravel()

    def hidden_costs(self) -> np.ndarray:
        return hidden_totals(self.timeline, self.num_nodes, self.max_lag)

    def _lagged(self, rows: np.ndarray) -> np.ndarray:
        lagged = lagged_counts(self.timeline, self.timeline.times[rows], self.num_nodes, self.max_lag)
        return lagged.transpose(0, 2, 1).reshape(len(rows), len(self.whole_costs))

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._lagged(rows).T

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return (self._lagged(rows) * scales).astype(np.float32, order="C")

    def excited(self, links: np.ndarray) -> np.ndarray:
        size = len(self.timeline)
        blocks = np.array_split(np.arange(size), 1 + size * len(self.whole_costs) // _BLOCK_ENTRIES)
        return np.concatenate([(self._lagged(rows) * links[self.timeline.nodes[rows]]).sum(1) for rows in blocks])
