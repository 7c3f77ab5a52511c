"""The log-likelihood under a signed drive, by compiled passes on the CPU.

Each target's values are one row: its baseline, its `[M, K]` excitations and, with exponentials, its K decays. The
baseline is a level for each of its steps, or whatever a pass's `levels_of` makes those from.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..data.periods import Periods
from ..data.timeline import Timeline, frozen
from ..support.threads import THREAD_ROWS, in_turns
from .autograd import Precomputed, keep
from .cpu.inhibition import exponentials, splines
from .cpu.inhibition.rates import SignedRows

NO_EDGES = np.array([np.inf])  # of a constant baseline
_NO_CLOCKS = np.zeros(0)

LevelsOf = Callable[[int, np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]
"""From a target and its baseline's values: its levels, and what turns slopes in those into slopes in the values."""


@dataclass(frozen=True, eq=False)
class Pass(ABC):
    timeline: Timeline
    scale: float
    _: KW_ONLY
    edges: np.ndarray = field(default_factory=NO_EDGES.copy)  # where each step of the baseline ends
    width: int = 1  # of the baseline's values
    levels_of: LevelsOf | None = None

    def of_target(
        self, target: int, values: np.ndarray, least: float = 0.0, clocks: np.ndarray = _NO_CLOCKS
    ) -> tuple[float, np.ndarray]:
        """The target's log-likelihood and its slopes. Below the rate `least`, a parabola stands in for the log."""
        if self.levels_of is None:
            return self._scan(target, values.copy(), least, clocks)
        levels, pull_back = self.levels_of(target, values[: self.width])
        value, slopes = self._scan(target, np.append(levels, values[self.width :]), least, clocks)
        return value, np.append(pull_back(slopes[: len(levels)]), slopes[len(levels) :])

    @abstractmethod
    def _scan(self, target: int, values: np.ndarray, least: float, clocks: np.ndarray) -> tuple[float, np.ndarray]:
        """The same, for values that begin with the levels."""

    @abstractmethod
    def speeds(self, values: np.ndarray) -> np.ndarray:
        """`[K]`: about one over each component's length."""

    def rows(self, target: int) -> SignedRows:
        line = self.timeline
        line.verify()
        sequences = np.arange(len(line.starts) + 1)
        if not line.hidden:
            return SignedRows(line.times, line.nodes, line.offsets, line.starts, line.ends, sequences, self.edges)
        owners, spans = line.hidden.outside(Periods.of(sequences[:-1], target, line.starts, line.ends))
        starts = frozen(spans.starts, float)
        ends = frozen(spans.ends, float)
        return SignedRows(
            line.times, line.nodes, line.offsets, starts, ends, owners.searchsorted(sequences), self.edges
        )


@dataclass(frozen=True, eq=False)
class DecayPass(Pass):
    num_decays: int

    def _scan(self, target: int, values: np.ndarray, least: float, clocks: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = np.empty(len(values))
        rows = self.rows(target)
        value = exponentials.scan_target(rows, target, values, self.num_decays, self.scale, least, slopes, clocks)
        return value, slopes

    def speeds(self, values: np.ndarray) -> np.ndarray:
        return values[-self.num_decays :]


@dataclass(frozen=True, eq=False)
class CurvePass(Pass):
    knots: np.ndarray
    bumps: np.ndarray  # [K, interval, 4]

    def _scan(self, target: int, values: np.ndarray, least: float, clocks: np.ndarray) -> tuple[float, np.ndarray]:
        levels, links = np.split(values, [len(self.edges)])
        curves = np.tensordot(links.reshape(-1, len(self.bumps)), self.bumps, 1)
        slopes = np.zeros_like(curves)
        by_level = np.zeros_like(levels)
        rows = self.rows(target)
        by_span = np.zeros(len(rows.starts))
        value = splines.scan_target(
            rows, target, levels, self.knots, curves, self.scale, least, slopes, by_level, clocks, by_span
        )
        return value, np.append(by_level, np.einsum("qid,kid->qk", slopes, self.bumps))

    def speeds(self, values: np.ndarray) -> np.ndarray:
        padded = np.pad(self.knots, 3, "edge")
        return 2 / (padded[4:] - padded[:-4])


class LogLikelihood(Precomputed):
    """Of some targets. Their slopes come from the forward pass."""

    @staticmethod
    def forward(ctx: Any, setting: tuple[Pass, range], values: Tensor) -> Tensor:
        sweep, targets = setting
        held = values.detach().cpu().numpy()
        slopes = np.zeros_like(held)

        def score(target: int) -> float:
            value, slopes[target] = sweep.of_target(target, held[target])
            return value

        total = values.new_tensor(sum(in_turns(score, targets, len(sweep.timeline) > THREAD_ROWS), 0.0))
        keep(ctx, total, [values], [values.new_tensor(slopes)])
        return total
