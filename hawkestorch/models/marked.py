"""Random jumps, after Lim, Lee, Hanlen and Zhao, "Simulation and Calibration of a Fully Bayesian Marked
Multidimensional Hawkes Process with Dissimilar Decays".
"""

from collections.abc import Iterable

import torch
from numpy.typing import ArrayLike

from ..data.sequences import EventRecord
from ..engines.jumps import JumpEngine
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.jumps import ConstantJumps, GammaJumps, JumpDecays
from ..parts.process import Process
from ..parts.starts import agreed_nodes
from .combinations import require_combinable
from .continuous import ContinuousModel
from .features import Feature, present
from .keywords import explaining_keywords


class MarkedHawkes(ContinuousModel):
    """rate_p(t) = baseline_p + Σ_q initial[p, q] · exp(−decay[p, q] (t − start))
                              + Σ_{j: t_j < t} Y[j, p] · exp(−decay[p, m_j] (t − t_j))

    Y[j, p] ~ Gamma(jump_shape[p, m_j], jump_rate[p, m_j]) is the jump that event j gives node p's rate. The likelihood
    needs the jumps, as `Events.jumps`, and includes their density; `ht.bayes.sample_marked` can do without them.

    Args:
        baseline: `[M]`, or a module from `ht.baselines`. The other parameters are `[M, M]`, indexed `[target, source]`.
        initial: what unseen history adds at the start. It is 0 if left out, until a fit learns it.
        jump_size, constant_jumps: constant jumps in place of the gamma law, starting from these or from the data.
            Events then need no jumps, and any they have are not used.

    The other arguments are those of `Hawkes`.
    """

    @explaining_keywords
    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Baseline | ArrayLike | None = None,
        decay: ArrayLike | None = None,
        jump_shape: ArrayLike | None = None,
        jump_rate: ArrayLike | None = None,
        jump_size: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        constant_jumps: bool = False,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        constant_jumps = bool(constant_jumps) or jump_size is not None
        has_gamma_law = jump_shape is not None or jump_rate is not None
        require_combinable(present({Feature.CONSTANT_JUMPS: constant_jumps, Feature.GAMMA_JUMPS: has_gamma_law}))
        given = {"decay": decay, "jump_shape": jump_shape, "jump_rate": jump_rate, "jump_size": jump_size}
        nodes = agreed_nodes(num_nodes, 4, baseline=baseline, initial=initial, **given)
        kernel = JumpDecays(decay, (nodes, nodes))
        jumps = (
            ConstantJumps(kernel, initial, jump_size)
            if constant_jumps
            else GammaJumps(kernel, initial, jump_shape, jump_rate)
        )
        super().__init__(Process(nodes, as_baseline(baseline), jumps, kernel), JumpEngine, backend, batch_size)
        self.constant_jumps = constant_jumps
        self.baseline = self.process.baseline
        self.decay = kernel.decay
        if isinstance(jumps, ConstantJumps):
            self.jump_size = jumps.size
        else:
            self.jump_shape = jumps.shape
            self.jump_rate = jumps.rate
        self.initial = jumps.initial
        self._finish(fixed, dtype)

    def _observe(self, data: EventRecord) -> None:
        if isinstance(self.process.excitation, GammaJumps):
            self.process.excitation.observe(data)

    def _file_arguments(self) -> dict[str, object]:
        return {"num_nodes": self.num_nodes, "constant_jumps": self.constant_jumps} | self._optional_arguments()
