"""A free kernel over a few lags, after Browning, Rousseau and Mengersen, "A flexible, random histogram kernel for
discrete-time Hawkes processes".
"""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from ..engines.histogram import LaggedEngine
from ..engines.regression import RegressionEngine
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.excitations import Dense, Excitation, Graph, built
from ..parts.kernels.histogram import Histogram, SummedLags
from ..parts.kernels.lags import Lags
from ..parts.process import Process
from ..parts.quantity import natural
from ..parts.responses import Exponential, Response, as_response
from ..parts.starts import agreed, agreed_nodes
from ..support.arguments import as_count, as_floats
from .binned import CountModel
from .combinations import require_combinable
from .features import Feature, excitation_features, present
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
        response: "exponential", "softplus", "rectified" or one from `ht.responses`. There is then no `kernel`, and
            `excitation` is `[M, M, L]`, with a weight of either sign for each lag. The exponential response makes the
            rate the baseline times exp(the sum), which is a Poisson regression. A pass costs every bin.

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
        transmission: Baseline | None = None,
        response: str | Response | None = None,
        bin_width: float | None = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        shown = () if kernel is None else as_floats("kernel", kernel).shape
        if kernel is not None and len(shown) not in (1, 3):
            raise ValueError(f"kernel must have shape [M, M, L] or [L]; got {list(shown)}")
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        signs = as_response(response)
        sizes = {"kernel": shown[-1] if shown else None}
        if signs is not None:
            excitation = _signed_weights(excitation, kernel, transmission)
            sizes["excitation"] = excitation.num_decays
        if max_lag is None and not any(sizes.values()):
            raise ValueError("give max_lag, the number of bins over which an event has its effect, or a kernel")
        lags = as_count("max_lag", agreed("max_lag", max_lag, sizes), 1, MAX_LAG)
        given = {"baseline": baseline, "excitation": excitation, "kernel": kernel if len(shown) == 3 else None}
        given |= {"overdispersion": overdispersion} if np.ndim(overdispersion) else {}
        nodes = agreed_nodes(num_nodes, lags, **given)
        has_module = isinstance(excitation, nn.Module)
        if signs is None:
            process = _linear_process(nodes, lags, as_baseline(baseline), excitation, kernel, fixed)
        else:
            assert isinstance(excitation, Dense)
            process = Process(nodes, as_baseline(baseline), built(excitation, nodes, lags), Lags(lags))
            process.response = signs
        super().__init__(process, RegressionEngine if isinstance(signs, Exponential) else LaggedEngine, bin_width)
        self.max_lag = lags
        self.response = signs
        if has_module:
            self.excitation = process.excitation
        histogram = self._histogram
        if histogram is not None:
            self.offspring = histogram.offspring
            self._buffers = histogram._buffers  # shared, since checkpoints hold `stated` as the model's own
            fixed = [name for name in fixed if name != "kernel" and (has_module or name != "excitation")]
            fixed += ["offspring"] * (len(histogram.held) == 2)
        self._finish_counts(profile, overdispersion, transmission, fixed, dtype)
        if histogram is not None:
            self.offspring.assign(histogram.stated_product())

    @property
    def _histogram(self) -> Histogram | None:
        """A model with a response has none, since its excitation holds every lag."""
        kernel = self.process.kernel
        return kernel if isinstance(kernel, Histogram) else None

    def estimates(self) -> dict[str, np.ndarray]:
        values = super().estimates()
        if self._histogram is None:
            return values
        del values["offspring"]
        excitation, kernel = self._histogram.factors()
        return values | ({} if hasattr(self, "excitation") else {"excitation": excitation}) | {"kernel": kernel}

    def _assign(self, arrays: dict[str, np.ndarray]) -> None:
        histogram = self._histogram
        if histogram is not None:
            totals = histogram.factors()[0] if hasattr(self, "excitation") else arrays["excitation"]
            histogram.state_as(totals, arrays["kernel"])
            arrays = arrays | {"offspring": histogram.stated_product().cpu().numpy()}
        super()._assign(arrays)

    def _fixed(self) -> list[str]:
        if self._histogram is None:
            return super()._fixed()
        held = [name for name in self._histogram.held if name == "kernel" or not hasattr(self, "excitation")]
        return [name for name in super()._fixed() if name != "offspring"] + held

    def _file_arguments(self) -> dict[str, object]:
        shape = {"num_nodes": self.num_nodes, "max_lag": self.max_lag, "bin_width": self.bin_width}
        profile = self.process.season if self.process.profile is None else natural(self.process.profile).astype(float)
        signs = {} if self.response is None else {"response": self.response}
        return shape | ({} if profile is None else {"profile": profile}) | self._optional_arguments() | signs


def _linear_process(
    nodes: int,
    lags: int,
    baseline: Baseline,
    excitation: Excitation | ArrayLike | None,
    kernel: ArrayLike | None,
    fixed: list[str],
) -> Process:
    """Beside an excitation module, the histogram's own excitation is held, and it learns the shares alone."""
    has_module = isinstance(excitation, nn.Module)
    has_no_shares = lags == 1 and isinstance(excitation, Graph)  # beside other modules, released files learn the one
    held = ["excitation"] * (has_module or "excitation" in fixed) + ["kernel"] * (has_no_shares or "kernel" in fixed)
    histogram = Histogram(nodes, lags, held)
    totals = 0.5 / nodes if excitation is None or isinstance(excitation, nn.Module) else excitation
    histogram.state_as(totals, np.full(lags, 1 / lags) if kernel is None else kernel)
    histogram.offspring.given = excitation is not None or "excitation" in fixed
    links = built(excitation, nodes) if isinstance(excitation, nn.Module) else SummedLags(histogram)
    return Process(nodes, baseline, links, histogram)


def _signed_weights(
    excitation: Excitation | ArrayLike | None, kernel: ArrayLike | None, transmission: Baseline | None
) -> Dense:
    if kernel is not None:
        raise ValueError(
            "with a response each lag has a weight of its own: give excitation as [M, M, L], and no kernel"
        )
    shape = () if excitation is None or isinstance(excitation, nn.Module) else as_floats("excitation", excitation).shape
    if len(shape) not in (0, 3):
        raise ValueError(f"with a response, excitation must have shape [M, M, L]; got {list(shape)}")
    weights = excitation if isinstance(excitation, nn.Module) else Dense(excitation)
    features = {Feature.RESPONSE} | excitation_features(weights)
    require_combinable(features | present({Feature.TRANSMISSION: transmission is not None}))
    assert isinstance(weights, Dense)
    weights.allow_inhibition()
    return weights
