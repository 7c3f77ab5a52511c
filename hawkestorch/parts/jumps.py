"""Jumps in the rate that differ from event to event and from target to target."""

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import DataScales
from .excitations import Excitation
from .kernels.exponential import Exponential
from .limits import Limits
from .part import Sizes
from .quantity import Quantity, natural
from .starts import even_links, offspring_by_pair, starting_decays

_PAIR = "target", "source"
_NARROWEST = 100.0  # a gamma law's shape, at which jumps vary by a tenth


class JumpDecays(Exponential):
    """A decay for each pair. Where the jumps are observed, it starts so that they explain half the events."""

    mean_jumps: np.ndarray | None = None

    def suggested_decays(self, summary: DataScales, attempt: int) -> np.ndarray:
        if self.mean_jumps is None:
            return super().suggested_decays(summary, attempt)
        matching = self.mean_jumps / np.maximum(even_links(summary, 0.5), 0.01 / len(summary.counts))
        return matching * starting_decays(summary, attempt) / starting_decays(summary, 0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.decay: 4 * offspring_by_pair(summary)}


class Jumps(Excitation):
    """The excitation is the mean jump over the decay. `initial` is what unseen history adds at the start."""

    def __init__(self, kernel: JumpDecays, initial: ArrayLike | None) -> None:
        super().__init__()
        self.kernel = kernel
        self.pairs = tuple(kernel.decay().shape)
        self.initial = Quantity("initial", "nonnegative", self.pairs, initial, 0.0, _PAIR)

    @property
    def decay(self) -> np.ndarray:
        return natural(self.kernel.decay).astype(float)

    def mean(self) -> Tensor:
        raise NotImplementedError

    def factors(self) -> tuple[Tensor, Tensor | None]:
        return (self.mean() / self.kernel.decay())[:, :, None], None

    @property
    def strengths(self) -> np.ndarray:
        return self.factors()[0].detach().double().cpu().numpy()[:, :, 0]

    def link_slopes(self) -> Sizes:
        return {self.kernel.decay: -self.strengths / self.decay}

    def start_from(self, summary: DataScales, share: float) -> None:
        if not self.initial.fixed:
            self.initial.start(0.1 * self.decay / len(summary.counts))

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.initial: len(summary.windows) / self.decay}


class ConstantJumps(Jumps):
    def __init__(self, kernel: JumpDecays, initial: ArrayLike | None, size: ArrayLike | None) -> None:
        super().__init__(kernel, initial)
        self.size = Quantity("jump_size", "nonnegative", self.pairs, size, 0.5 / self.pairs[0], _PAIR)

    def mean(self) -> Tensor:
        return self.size()

    def link_slopes(self) -> Sizes:
        return super().link_slopes() | {self.size: 1 / self.decay}

    def start_from(self, summary: DataScales, share: float) -> None:
        super().start_from(summary, share)
        self.size.start(even_links(summary, share) * self.decay)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return super().step_sizes(summary) | {self.size: summary.exposure[None, :] / self.decay}


class GammaJumps(Jumps):
    def __init__(
        self, kernel: JumpDecays, initial: ArrayLike | None, shape: ArrayLike | None, rate: ArrayLike | None
    ) -> None:
        super().__init__(kernel, initial)
        self.shape = Quantity("jump_shape", "positive", self.pairs, shape, 1.0, _PAIR)
        self.rate = Quantity("jump_rate", "positive", self.pairs, rate, 2.0 * self.pairs[0], _PAIR)
        self.observed_shape = np.ones(self.pairs)
        kernel.mean_jumps = np.ones(self.pairs)

    def mean(self) -> Tensor:
        return self.shape() / self.rate()

    def jumps_of(self, events: EventRecord) -> np.ndarray:
        """`[rows, M]`, history included."""
        if not len(events.timeline):
            return np.zeros((0, self.pairs[0]))
        if "jumps" not in events.columns:
            raise ValueError(
                "gamma jumps must be observed, as jumps= (--jump) with a value for each event and node. Without them, "
                "use ht.bayes.sample_marked (hawkestorch sample sampler=marked), or constant_jumps=True"
            )
        return checked_jumps(events)

    def moments_of(self, events: EventRecord) -> np.ndarray:
        return jump_moments(events.nodes, self.jumps_of(events)[events.scored])

    def log_density(self, moments: np.ndarray | Tensor) -> Tensor:
        shape = self.shape().double()
        rate = self.rate().double()
        count, sums, logs = moments if isinstance(moments, Tensor) else shape.new_tensor(moments)
        return (count * (shape * rate.log() - shape.lgamma()) + (shape - 1) * logs - rate * sums).sum()

    def link_slopes(self) -> Sizes:
        slopes = {self.shape: self.strengths / natural(self.shape), self.rate: -self.strengths / natural(self.rate)}
        return {**super().link_slopes(), **slopes}

    def observe(self, events: EventRecord) -> None:
        count, sums, logs = self.moments_of(events)
        mean = np.where(count > 0, sums / np.maximum(count, 1), sums.sum() / count.sum())
        gap = np.log(mean) - logs / np.maximum(count, 1)
        if ((count > 1) & (gap < 1e-12)).any() and not self.shape.fixed:
            raise ValueError("some pair's jumps are all equal, which no gamma law fits; use constant_jumps=True")
        self.observed_shape = np.where(count > 1, 0.5 / np.maximum(gap, 1e-12), 1)
        self.kernel.mean_jumps = mean

    def start_from(self, summary: DataScales, share: float) -> None:
        super().start_from(summary, share)
        self.shape.start(self.observed_shape)
        self.rate.start(self.observed_shape / self.kernel.mean_jumps)

    def step_sizes(self, summary: DataScales) -> Sizes:
        seen = 4 * summary.exposure[None, :] * natural(self.shape).astype(float).clip(1, 1e6)
        return super().step_sizes(summary) | {self.shape: seen, self.rate: seen}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        """The likelihood of a single jump grows without end with the shape."""
        highs = np.where(summary.counts > 1, np.inf, _NARROWEST)[None, :]
        advice = "A source with one event cannot show how its jumps vary; use constant_jumps=True."
        return {self.shape: Limits(-np.inf, highs, advice)}


def checked_jumps(events: EventRecord) -> np.ndarray:
    jumps = events.columns["jumps"]
    events.require(jumps > 0, "jumps must be positive, as the gamma law's are", jumps)
    return jumps


def jump_moments(nodes: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """`[3, target, source]`: how many jumps there are, their sum and the sum of their logarithms."""
    size = jumps.shape[1]
    parts = np.ones_like(jumps), jumps, np.log(jumps)
    return np.array([[np.bincount(nodes, column, size) for column in part.T] for part in parts])
