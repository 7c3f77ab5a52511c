"""The exponential kernel and its twin in bins. Users choose them through a model's `decay`."""

import math

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...data.extents import Delays
from ...data.shard import DataScales
from ..limits import Limits
from ..part import Sizes
from ..quantity import Kind, Quantity, natural
from ..starts import offspring_by_pair, starting_decays
from .base import Kernel

_AXES = {0: (), 1: ("k",), 2: ("target", "source"), 3: ("target", "source", "k")}
_FASTEST_IN_BINS = 16.0  # a rate at which the decay still differs from 1 in float32
_ADVICE = (
    "The data shows no time scale for those links, which may follow noise or a trend; try a baseline with a trend or "
    "penalty=ht.penalties.PerLink(), or hold the decay with fixed=."
)


class Exponential(Kernel):
    """decay · exp(−decay · lag). `shape` is `[K]` or `[M, M, K]`, or with one component `[]` or `[M, M]`."""

    kind: Kind = "positive"

    def __init__(self, decay: ArrayLike | None, shape: tuple[int, ...], placeholder: ArrayLike = 1.0) -> None:
        super().__init__()
        self.decay = Quantity("decay", self.kind, shape, decay, placeholder, _AXES[len(shape)])
        self.per_pair = len(shape) > 1
        self.has_component_axis = len(shape) % 2 == 1
        self.num_components = shape[-1] if self.has_component_axis else 1

    def decays(self) -> Tensor:
        """`[K]` or `[M, M, K]`."""
        return self.decay() if self.has_component_axis else self.decay()[..., None]

    def exponentials(self, longest_lag: float) -> tuple[Tensor, Tensor]:
        decays = self.decays()
        return decays, decays

    @staticmethod
    def heights(rates: np.ndarray) -> np.ndarray:
        """`[3, K]`: the weight of exp(−rate · lag), and its two derivatives in log rate, each over the weight."""
        heights = np.ones((3, len(rates)))
        heights[0] = rates
        return heights

    @staticmethod
    def decays_of(rates: np.ndarray) -> np.ndarray:
        return rates

    @staticmethod
    def rate_limits(delays: Delays) -> tuple[float, float]:
        return 1 / delays.longest, 1 / delays.shortest

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        slowest, fastest = self.rate_limits(summary.delays)
        return {self.decay: Limits(slowest, fastest, _ADVICE)}

    def _of_links(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        decays = self.decays().detach().double().cpu().numpy()
        return decays[targets, sources] if self.per_pair else decays[None]

    def link_densities(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        decays = self._of_links(targets, sources)
        return decays * np.exp(-decays * lags[:, None, None])

    def link_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return 1 / self._of_links(targets, sources)

    def typical_delays(self) -> tuple[str, np.ndarray]:
        delays = 1 / natural(self.decay).astype(float).reshape(-1, self.num_components)
        return "Typical" if len(delays) > 1 else "Mean", np.median(delays, 0)

    def lags_to_draw(self, strengths: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[float, float]:
        decays = np.broadcast_to(self._of_links(targets, sources), strengths.shape)
        used = decays[strengths > 0] if strengths.any() else natural(self.decay)
        return 0.05 / used.max(), 5 / used.min()

    def suggested_decays(self, summary: DataScales, attempt: int) -> np.ndarray:
        decays = starting_decays(summary, attempt, self.num_components)
        return decays if self.has_component_axis else decays[0]

    def start_from(self, summary: DataScales, attempt: int) -> None:
        self.decay.restart(lambda index: self.suggested_decays(summary, index), attempt)

    def step_sizes(self, summary: DataScales) -> Sizes:
        if not self.per_pair:
            return {self.decay: max(0.25 * summary.exposure.sum() / self.num_components, 1)}
        offspring = offspring_by_pair(summary, self.num_components)
        return {self.decay: offspring[..., None] if self.has_component_axis else offspring}


class ByTarget(Exponential):
    """Each target has `[K]` decays of its own, for all its sources."""

    def __init__(self, decay: ArrayLike | None, shape: tuple[int, int], placeholder: ArrayLike) -> None:
        super().__init__(None, shape[1:])
        self.decay = Quantity("decay", self.kind, shape, decay, placeholder, ("target", "k"))
        self.per_pair = True

    def decays(self) -> Tensor:
        decay = self.decay()
        return decay[:, None].expand(-1, len(decay), -1)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.decay: np.maximum(0.25 * summary.exposure[:, None] / self.num_components, 1)}


class Geometric(Exponential):
    """decay · (1 − decay)^(lag − 1), at whole lags from 1.

    With r = −log(1 − decay), that is (exp(r) − 1) · exp(−r · lag), so it runs on the continuous scan.
    """

    kind = "probability"
    is_in_bins = True

    @staticmethod
    def heights(rates: np.ndarray) -> np.ndarray:
        slopes = rates / -np.expm1(-rates)
        return np.array([np.expm1(rates), slopes, slopes * (1 + rates)])

    @staticmethod
    def decays_of(rates: np.ndarray) -> np.ndarray:
        return -np.expm1(-rates)

    @staticmethod
    def rate_limits(delays: Delays) -> tuple[float, float]:
        return 1 / delays.longest, _FASTEST_IN_BINS

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        """A decay of 1 is no runaway: it puts all offspring in the next bin."""
        return {self.decay: Limits(-math.expm1(-1 / summary.delays.longest), math.inf, _ADVICE)}

    def exponentials(self, longest_lag: float) -> tuple[Tensor, Tensor]:
        decays = self.decays()
        return decays / (1 - decays), -(-decays).log1p()

    def link_densities(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        decays = self._of_links(targets, sources)
        return (lags >= 1)[:, None, None] * decays * (1 - decays) ** (lags.clip(1) - 1)[:, None, None]

    def lags_to_draw(self, strengths: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[float, float]:
        return 1, np.clip(int(5 / self._of_links(targets, sources).min(initial=1)), 5, 100_000)

    def suggested_decays(self, summary: DataScales, attempt: int) -> np.ndarray:
        crowding = max(summary.num_events / summary.duration / 10, 1) ** 0.5  # full bins say nothing of the delay
        return -np.expm1(-np.minimum(super().suggested_decays(summary, attempt) / crowding, 3))
