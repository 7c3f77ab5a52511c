"""A free kernel over a few lags, after Browning, Rousseau and Mengersen, "A flexible, random histogram kernel for
discrete-time Hawkes processes".
"""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from ..engines.histogram import LaggedEngine
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.excitations import Excitation, built
from ..parts.kernels.histogram import Histogram, SummedLags
from ..parts.process import Process
from ..parts.quantity import natural
from ..parts.starts import agreed, agreed_nodes
from ..support.arguments import as_count, as_floats
from .binned import CountModel
from .keywords import explaining_keywords

MAX_LAG = 100_000


class HistogramHawkes(CountModel):
    """rate_p(t) = baseline_p · profile[t mod P]
              + Σ_q excitation[p, q] Σ_{lag = 1..L} kernel[p, q, lag − 1] · y_q(t − lag)

    A fit gives every lag its own height. `ht.bayes.sample_histogram` learns which lags share one.

    Args:
        max_lag: L, where `kernel` does not show it.
        baseline, excitation: `[M]`, in events per bin, and `[M, M]`; or modules, as for `DiscreteHawkes`.
        kernel: `[M, M, L]`, or `[L]` for all pairs alike. Each sums to 1.

    The other arguments are those of `DiscreteHawkes`.
    """

    @explaining_keywords
    def __init__(
        self,
        num_nodes: int | None = None,
        max_lag: int | None = None,
        *,
        baseline: Baseline | ArrayLike | None = None,
        excitation: Excitation | ArrayLike | None = None,
        kernel: ArrayLike | None = None,
        profile: str | ArrayLike | None = None,
        overdispersion: ArrayLike = False,
        bin_width: float | None = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        shown = () if kernel is None else as_floats("kernel", kernel).shape
        if kernel is not None and len(shown) not in (1, 3):
            raise ValueError(f"kernel must have shape [M, M, L] or [L]; got {list(shown)}")
        if kernel is None and max_lag is None:
            raise ValueError("give max_lag, the number of bins over which an event has its effect, or a kernel")
        lags = as_count("max_lag", agreed("max_lag", max_lag, {"kernel": shown[-1] if shown else None}), 1, MAX_LAG)
        by_pair = kernel if len(shown) == 3 else None
        given = {"baseline": baseline, "excitation": excitation, "kernel": by_pair}
        given |= {"overdispersion": overdispersion} if np.ndim(overdispersion) else {}
        nodes = agreed_nodes(num_nodes, lags, **given)
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        # Beside an excitation module, the histogram's own excitation is held, and it learns the shares alone.
        has_module = isinstance(excitation, nn.Module)
        held = ["excitation"] * (has_module or "excitation" in fixed) + ["kernel"] * ("kernel" in fixed)
        histogram = Histogram(nodes, lags, held)
        totals = 0.5 / nodes if excitation is None or isinstance(excitation, nn.Module) else excitation
        histogram.state_as(totals, np.full(lags, 1 / lags) if kernel is None else kernel)
        histogram.offspring.given = excitation is not None or "excitation" in fixed
        links = built(excitation, nodes) if isinstance(excitation, nn.Module) else SummedLags(histogram)
        super().__init__(Process(nodes, as_baseline(baseline), links, histogram), LaggedEngine, bin_width)
        self.max_lag = lags
        if has_module:
            self.excitation = links
        self.offspring = histogram.offspring
        self._buffers = histogram._buffers  # shared, since checkpoints hold `stated` as the model's own
        others = [name for name in fixed if name != "kernel" and (has_module or name != "excitation")]
        self._finish_counts(profile, overdispersion, others + ["offspring"] * (len(held) == 2), dtype)
        self.offspring.assign(histogram.stated_product())

    def estimates(self) -> dict[str, np.ndarray]:
        values = super().estimates()
        del values["offspring"]
        excitation, kernel = self.engine.kernel.factors()
        return values | ({} if hasattr(self, "excitation") else {"excitation": excitation}) | {"kernel": kernel}

    def _assign(self, arrays: dict[str, np.ndarray]) -> None:
        histogram = self.engine.kernel
        histogram.state_as(
            histogram.factors()[0] if hasattr(self, "excitation") else arrays["excitation"], arrays["kernel"]
        )
        super()._assign(arrays | {"offspring": histogram.stated_product()})

    def _fixed(self) -> list[str]:
        held = [name for name in self.engine.kernel.held if name == "kernel" or not hasattr(self, "excitation")]
        return [name for name in super()._fixed() if name != "offspring"] + held

    def _file_arguments(self) -> dict[str, object]:
        shape = {"num_nodes": self.num_nodes, "max_lag": self.max_lag, "bin_width": self.bin_width}
        profile = self.process.season if self.process.profile is None else natural(self.process.profile).astype(float)
        return shape | ({} if profile is None else {"profile": profile}) | self._optional_arguments()
