"""Events in space and time, after Zhou and Papadogeorgou, "Bayesian inference for aggregated Hawkes processes"."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from ..data.argument_types import Moment
from ..data.events import Events
from ..data.grid import as_time
from ..data.sequences import EventRecord
from ..engines.space import SpaceEngine
from ..parts.backgrounds import Background, as_background
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.excitations import Excitation, Matrix, built
from ..parts.kernels.exponential import Exponential
from ..parts.marks import as_mark_effect
from ..parts.process import Process
from ..parts.spreads import Normal
from ..parts.starts import agreed_nodes
from ..support.arguments import as_floats
from ..support.memory import require_memory
from .continuous import ContinuousModel
from .keywords import explaining_keywords


class ModelInSpace(ContinuousModel):
    def intensity_map(
        self, data: Events, at: Moment, x: ArrayLike, y: ArrayLike, *, sequence: int | None = None
    ) -> np.ndarray:
        """`[M, len(y), len(x)]`: every node's rate per unit of area at time `at`, on the grid of `x` and `y`."""
        if self.process.spread is None:
            raise ValueError("a map needs a model in space, and this one has no spread")
        events, (time,) = self._asked(data, as_time("at", at, self.engine.accept(data).clock), sequence)
        x = np.atleast_1d(as_floats("x", x))
        y = np.atleast_1d(as_floats("y", y))
        if x.ndim != 1 or y.ndim != 1:
            raise ValueError("x and y must each be a list of coordinates")
        require_memory("a map that large", 32 * self.num_nodes * len(x) * len(y), "use a coarser grid")
        return self.engine.rates_on_grid(events, time, x, y)


class SpatioTemporalHawkes(ModelInSpace):
    """rate_p(t, x) = baseline_p · f(x)
                 + Σ_{j: t_j < t} excitation[p, m_j] · decay[p, m_j] · exp(−decay[p, m_j] (t − t_j))
                                  · Normal₂(x; x_j, variance[p, m_j] · I)

    f is the background density. Offspring may fall outside its region, and the normal is integrated over the plane.
    So the times alone follow a `Hawkes` with a decay per pair, which `intensity`, residuals and forecasts are about.

    Args:
        baseline: `[M]`, or a module from `ht.baselines`.
        excitation, decay, variance: `[M, M]`, indexed `[target, source]`. The first may be from `ht.excitations`.
        region: x min, x max, y min and y max. By default a fit takes the box around its events.
        background: a density from `ht.backgrounds`, or a raster's array; uniform by default.

    The other arguments are those of `Hawkes`.
    """

    @explaining_keywords
    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Baseline | ArrayLike | None = None,
        excitation: Excitation | ArrayLike | None = None,
        decay: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        region: ArrayLike | None = None,
        background: Background | ArrayLike | None = None,
        mark_effect: str | None = None,
        mark_coefficient: float | None = None,
        mark_reference: float | None = None,
        marks: ArrayLike | None = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        nodes = agreed_nodes(num_nodes, 3, baseline=baseline, excitation=excitation, decay=decay, variance=variance)
        excitation = built(excitation, nodes) if isinstance(excitation, nn.Module) else Matrix(nodes, excitation, None)
        kernel = Exponential(decay, (nodes, nodes))
        effect = as_mark_effect(mark_effect, mark_coefficient, mark_reference, marks, excitation)
        spread = Normal(nodes, variance, as_background(background, region))
        super().__init__(Process(nodes, as_baseline(baseline), excitation, kernel, effect, spread), SpaceEngine)
        self.baseline = self.process.baseline
        self.excitation = excitation.value if isinstance(excitation, Matrix) else excitation
        self.decay = kernel.decay
        self.variance = spread.variance
        self.background = spread.background
        self._register_marks()
        self._finish(fixed, dtype)

    @property
    def region(self) -> np.ndarray | None:
        return self.background.region

    def estimates(self) -> dict[str, np.ndarray]:
        values = super().estimates()
        weights = values.get("background.weight")
        if weights is not None and abs(weights.sum() - 1) > 1e-12:
            values["background.weight"] = np.sqrt(weights / weights.sum()) ** 2  # as a load will hold it
        return values

    def _observe(self, data: EventRecord) -> None:
        super()._observe(data)
        self.engine.spread.observe(data.columns["locations"])

    def _file_arguments(self) -> dict[str, object]:
        return {"num_nodes": self.num_nodes, "background": self.background} | self._optional_arguments()
