"""Negative binomial counts, whose variance is rate + overdispersion · rate²."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.shard import DataScales
from .limits import Limits
from .part import Part, Sizes
from .quantity import Quantity, natural

_START = 0.2
_STIRLING_FROM = 100.0  # a gamma's shape. Past it, a difference of two log-gammas would lose its digits.


class Overdispersion(Part):
    """A cell's count is Poisson, once its rate is multiplied by a gamma variable with mean 1 and this variance."""

    def __init__(self, num_nodes: int, value: ArrayLike | None, shared: bool = False) -> None:
        super().__init__()
        self.shared = shared
        shape = () if shared else (num_nodes,)
        self.value = Quantity("overdispersion", "positive", shape, value, _START, ("node",) * len(shape))

    def start_from(self, summary: DataScales) -> None:
        self.value.start(_START)

    def step_sizes(self, summary: DataScales) -> Sizes:
        excess = _START * summary.counts / summary.duration
        events = 3 * summary.duration * (excess / (1 + excess)) ** 2
        return {self.value: np.maximum(events.sum() if self.shared else events, 1)}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        """A node with all its events in one bin has an overdispersion of a few times the number of bins."""
        advice = "Such a node has too few events to show it; leave the node out, or hold the value with fixed=."
        return {self.value: Limits(-np.inf, 100 * summary.duration, advice, needs_links=False)}

    def inflation(self, rates: np.ndarray) -> np.ndarray:
        """`[..., M]`: the variance over a Poisson count's."""
        return 1 + natural(self.value) * rates


def as_overdispersion(value: ArrayLike | None, num_nodes: int) -> Overdispersion | None:
    """From a model's argument: whether to learn it, "shared" to learn one for all nodes, or its values."""
    if isinstance(value, str):
        if value != "shared":
            raise ValueError(f"overdispersion must be true, false, 'shared' or a value for each node; got {value!r}")
        return Overdispersion(num_nodes, None, shared=True)
    if value is None or isinstance(value, bool | np.bool_):
        return Overdispersion(num_nodes, None) if value else None
    return Overdispersion(num_nodes, value)


def log_probabilities(counts: Tensor, rates: Tensor, overdispersion: Tensor | None) -> Tensor:
    """Of each cell. All are float64, with the node last, and counts may be fractional. With None they are Poisson."""
    poisson = counts * torch.where(counts > 0, rates, 1).log() - torch.lgamma(counts + 1)
    if overdispersion is None:
        return poisson - rates
    shape = 1 / overdispersion.clamp(min=1e-100)
    large = shape.clamp(min=_STIRLING_FROM)
    small = shape.clamp(max=_STIRLING_FROM)
    by_series = (large + counts - 0.5) * torch.log1p(counts / large) - counts + _rest(large + counts) - _rest(large)
    directly = torch.lgamma(counts + small) - torch.lgamma(small) - counts * small.log()
    rising = torch.where(shape < _STIRLING_FROM, directly, by_series)
    return rising + poisson - (counts + shape) * torch.log1p(rates / shape)


def _rest(shape: Tensor) -> Tensor:
    """Of Stirling's series for the log-gamma function."""
    inverse = 1 / shape
    return inverse / 12 - inverse**3 / 360 + inverse**5 / 1260
