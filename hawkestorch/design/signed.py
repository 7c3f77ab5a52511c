"""The values of a model with inhibition, a row for each target, and the compiled passes that take them.

Its integral is not linear in the links, so it has passes of its own and no columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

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
from .baseline_steps import BaselineColumns, Steps


def signed_pass(timeline: Timeline, kernel: Kernel, scale: float) -> Pass:
    """With a constant baseline. `scale` is the response's."""
    if isinstance(kernel, Spline):
        return CurvePass(timeline, scale, kernel.knots, kernel.pieces(kernel.bumps)[:, :, :4].copy())
    return DecayPass(timeline, scale, kernel.num_components)


@dataclass(frozen=True, eq=False)
class SignedDesign:
    """A row holds a target's baseline, its `[M, K]` links and, with exponentials, its K decays.

    The baseline is its levels in `values` and `sweep`, which score a model. It is what a fit learns of it in `read`,
    `write` and `fitted_sweep`. For a constant one those are the same.
    """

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

    @cached_property
    def varying(self) -> BaselineColumns | None:
        return None if self.process.baseline.is_constant else BaselineColumns(self.process.baseline)

    @property
    def link_columns(self) -> slice:
        first = 1 if self.varying is None else self.varying.width
        return slice(first, first + self.process.num_nodes * self.process.kernel.num_components)

    @property
    def groups(self) -> list[list[int]]:
        """The targets that must be fitted together, because they share their decays or some of their baseline."""
        targets = list(range(self.process.num_nodes))
        is_shared = self.shares_decays or (self.varying is not None and self.varying.is_shared.any())
        return [targets] if is_shared else [[target] for target in targets]

    @property
    def shares_decays(self) -> bool:
        return self.decay is not None and not self.process.kernel.per_pair

    @property
    def _excitation(self) -> Dense:
        assert isinstance(self.process.excitation, Dense)
        return self.process.excitation

    @property
    def _baseline(self) -> Quantity:
        baseline = self.process.baseline.cell_rates()
        assert baseline is not None
        return baseline

    @cached_property
    def steps(self) -> Steps:
        return Steps.of(self.process.baseline, self.timeline)

    def sweep(self) -> Pass:
        constant = signed_pass(self.timeline, self.process.kernel, self.scale)
        return replace(constant, edges=self.steps.edges, width=len(self.steps.edges))

    def fitted_sweep(self) -> Pass:
        if self.varying is None:
            return self.sweep()
        return replace(self.sweep(), width=self.varying.width, levels_of=partial(self.varying.levels, self.steps))

    def _kernels(self) -> Tensor:
        parts = [self._excitation.matrix().flatten(1)]
        if self.decay is not None:
            parts.append(self.decay().expand(self.process.num_nodes, -1))
        return torch.cat(parts, 1).double()

    def values(self) -> Tensor:
        """As a function of the parameters."""
        kernels = self._kernels()
        return torch.cat([self.steps.levels(self.process.baseline).to(kernels.device), kernels], 1)

    @torch.no_grad()
    def read(self) -> np.ndarray:
        if self.varying is None:
            return self.values().cpu().numpy().copy()
        return np.column_stack([self.varying.read(), self._kernels().cpu().numpy()])

    def write(self, values: np.ndarray) -> None:
        size = self.process.num_nodes
        if self.varying is None:
            self._baseline.assign(values[:, 0])
        else:
            self.varying.write(values)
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
        baseline = np.full((size, self.link_columns.start), self.varying is not None or is_learned(self._baseline))
        parts = [baseline, is_link.repeat(num_components, 1)]
        if self.decay is not None:
            parts.append(np.full((size, num_components), is_learned(self.decay)))
        return np.column_stack(parts)
