"""The columns of a design matrix. There is a kind for each way of summing over the past: scan, pairs and lags."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..data.periods import less
from ..data.timeline import Timeline


class Columns(ABC):
    """What a unit of each source's links adds to a rate. A link has a column in each of some groups of M.

    The timeline's weights, which marks set, weigh the sources' rows.
    """

    timeline: Timeline

    @property
    @abstractmethod
    def whole_costs(self) -> np.ndarray:
        """`[columns]`: the offspring that a unit brings inside the windows."""

    @abstractmethod
    def hidden_costs(self) -> np.ndarray:
        """`[1 or targets, groups, M]`: those of them that fall in unobserved periods."""

    @cached_property
    def costs(self) -> np.ndarray:
        """`[1 or targets, columns]`: the rest. There is one row unless targets have periods of their own."""
        if not self.timeline.hidden:
            return self.whole_costs[None]
        hidden = self.hidden_costs()
        return less(self.whole_costs, hidden.reshape(len(hidden), -1)).clip(0)

    def costs_of(self, num_targets: int) -> np.ndarray:
        """`[targets, columns]`, for the first so many nodes."""
        return np.broadcast_to(self.costs[:num_targets], (num_targets, len(self.whole_costs)))

    def offspring(self, links: np.ndarray) -> np.ndarray:
        """`[targets]`: all that `[targets, columns]` values bring while each is observed."""
        return np.einsum("pc,pc->p", links, self.costs_of(len(links)))

    @abstractmethod
    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Into `[columns, rows]` zeros."""

    @abstractmethod
    def excited(self, links: np.ndarray) -> np.ndarray:
        """What `[targets, columns]` values add to the rate of every row."""

    def features(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """`[rows, columns]` in float32, times `scales`. That is enough to choose links by."""
        out = np.zeros((len(scales), len(rows)))
        self.write(rows, out)
        return (out.T * scales).astype(np.float32, order="C")


def scored_rows(timeline: Timeline, num_targets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that are scored, target by target; where each target's begin and end; and how often each counts."""
    is_scored = timeline.in_window() & (timeline.nodes < num_targets)
    rows = np.flatnonzero(is_scored if timeline.counts is None else is_scored & (timeline.counts > 0))
    nodes = timeline.nodes[rows].astype(np.min_scalar_type(num_targets))  # small integers sort in linear time
    rows = rows[np.argsort(nodes, kind="stable")]
    edges = np.concatenate([[0], np.cumsum(np.bincount(nodes, minlength=num_targets))])
    return rows, edges, np.ones(len(rows)) if timeline.counts is None else timeline.counts[rows]
