"""The log-likelihood under a signed drive, by compiled passes on the CPU.

Each target's values are one row: its baseline, its `[M, K]` excitations and, with exponentials, its K decays.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..data.periods import Periods
from ..data.timeline import Timeline, frozen
from ..support.threads import THREAD_ROWS, in_turns
from .autograd import Precomputed, keep
from .cpu.inhibition import exponentials, splines

_NO_CLOCKS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Pass(ABC):
    timeline: Timeline
    scale: float

    @abstractmethod
    def of_target(
        self, target: int, values: np.ndarray, least: float = 0.0, clocks: np.ndarray = _NO_CLOCKS
    ) -> tuple[float, np.ndarray]:
        """The target's log-likelihood and its slopes. Below the rate `least`, a parabola stands in for the log."""

    @abstractmethod
    def speeds(self, values: np.ndarray) -> np.ndarray:
        """`[K]`: about one over each component's length."""

    def rows(self, target: int) -> exponentials.SignedRows:
        line = self.timeline
        line.verify()
        sequences = np.arange(len(line.starts) + 1)
        if not line.hidden:
            return exponentials.SignedRows(line.times, line.nodes, line.offsets, line.starts, line.ends, sequences)
        owners, spans = line.hidden.outside(Periods.of(sequences[:-1], target, line.starts, line.ends))
        starts = frozen(spans.starts, float)
        ends = frozen(spans.ends, float)
        return exponentials.SignedRows(
            line.times, line.nodes, line.offsets, starts, ends, owners.searchsorted(sequences)
        )


@dataclass(frozen=True, eq=False)
class DecayPass(Pass):
    num_decays: int

    def of_target(
        self, target: int, values: np.ndarray, least: float = 0.0, clocks: np.ndarray = _NO_CLOCKS
    ) -> tuple[float, np.ndarray]:
        slopes = np.empty(len(values))
        value = exponentials.scan_target(
            self.rows(target), target, values.copy(), self.num_decays, self.scale, least, slopes, clocks
        )
        return value, slopes

    def speeds(self, values: np.ndarray) -> np.ndarray:
        return values[-self.num_decays :]


@dataclass(frozen=True, eq=False)
class CurvePass(Pass):
    knots: np.ndarray
    bumps: np.ndarray  # [K, interval, 4]

    def of_target(
        self, target: int, values: np.ndarray, least: float = 0.0, clocks: np.ndarray = _NO_CLOCKS
    ) -> tuple[float, np.ndarray]:
        curves = np.tensordot(values[1:].reshape(-1, len(self.bumps)), self.bumps, 1)
        slopes = np.zeros_like(curves)
        value, by_baseline = splines.scan_target(
            self.rows(target), target, values[0], self.knots, curves, self.scale, least, slopes, clocks
        )
        return value, np.append(by_baseline, np.einsum("qid,kid->qk", slopes, self.bumps))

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
