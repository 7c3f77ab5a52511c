"""The values of a model with inhibition, a row for each target, and the compiled passes that take them.

Its integral is not linear in the links, so it has passes of its own and no columns.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data.shard import Shard, WholeShard
from ..data.timeline import Timeline
from ..ops.inhibition import CurvePass, DecayPass, Pass
from ..parts.excitations import Dense
from ..parts.kernels import Kernel, Spline
from ..parts.kernels.exponential import Exponential
from ..parts.process import Process
from ..parts.quantity import Quantity, is_learned


def signed_pass(timeline: Timeline, kernel: Kernel, scale: float) -> Pass:
    """`scale` is the softplus's, or 0 for the rectified response."""
    if isinstance(kernel, Spline):
        return CurvePass(timeline, scale, kernel.knots, kernel.pieces(kernel.bumps)[:, :, :4].copy())
    return DecayPass(timeline, scale, kernel.num_components)


@dataclass(frozen=True, eq=False)
class SignedDesign:
    """A row holds a target's baseline, its `[M, K]` links and, with exponentials, its K decays."""

    process: Process
    timeline: Timeline  # of all ranks

    @staticmethod
    def of(process: Process, shard: Shard) -> "SignedDesign":
        assert isinstance(shard, WholeShard)
        return SignedDesign(process, shard.all_rows)

    @property
    def scale(self) -> float:
        assert self.process.response is not None
        return self.process.response.scale

    @property
    def decay(self) -> Quantity | None:
        kernel = self.process.kernel
        return kernel.decay if isinstance(kernel, Exponential) else None

    @property
    def link_columns(self) -> slice:
        return slice(1, 1 + self.process.num_nodes * self.process.kernel.num_components)

    @property
    def groups(self) -> list[list[int]]:
        """The targets that must be fitted together, because they share their decays."""
        targets = list(range(self.process.num_nodes))
        is_shared = self.decay is not None and not self.process.kernel.per_pair
        return [targets] if is_shared else [[target] for target in targets]

    @property
    def _excitation(self) -> Dense:
        assert isinstance(self.process.excitation, Dense)
        return self.process.excitation

    @property
    def _baseline(self) -> Quantity:
        baseline = self.process.baseline.cell_rates()
        assert baseline is not None
        return baseline

    def sweep(self) -> Pass:
        return signed_pass(self.timeline, self.process.kernel, self.scale)

    def values(self) -> Tensor:
        """As a function of the parameters."""
        parts = [self.process.baseline.mean_rate()[:, None], self._excitation.matrix().flatten(1)]
        if self.decay is not None:
            parts.append(self.decay().expand(self.process.num_nodes, -1))
        return torch.cat(parts, 1).double()

    def read(self) -> np.ndarray:
        return self.values().detach().cpu().numpy().copy()

    def write(self, values: np.ndarray) -> None:
        size = self.process.num_nodes
        self._baseline.assign(values[:, 0])
        self._excitation.value.assign(values[:, self.link_columns].reshape(size, size, -1))
        if self.decay is not None:
            decays = values[:, self.link_columns.stop :]
            self.decay.assign(decays if self.process.kernel.per_pair else decays[0])

    def is_free(self) -> np.ndarray:
        """Which of the values a fit may move."""
        size = self.process.num_nodes
        num_components = self.process.kernel.num_components
        mask = self._excitation.mask
        is_link = np.full((size, size), is_learned(self._excitation.value)) & (True if mask is None else mask)
        parts = [np.full(size, is_learned(self._baseline)), is_link.repeat(num_components, 1)]
        if self.decay is not None:
            parts.append(np.full((size, num_components), is_learned(self.decay)))
        return np.column_stack(parts)
