"""What a network must give to be a point process: after each event, the amounts of a few curves with closed integrals.

    rate_p(t) = Σ_c amounts[p, c] · curve_c(t − the time of the previous event)

That is enough for an exact likelihood, residuals, the next event and simulation.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, NoReturn, cast

import torch
from torch import Tensor, nn

from ..data.shard import DataScales
from ..support.arguments import warn_caller
from .baselines import Baseline
from .bumps import bump_densities, bump_masses
from .excitations import Excitation
from .kernels.base import Kernel
from .limits import Limits
from .part import Sizes
from .process import Process
from .quantity import Quantity

_MANY_TIES = 0.1

Memory = list[Tensor]
"""All that a network keeps of the events so far. The first axis of each tensor is the sequence."""


class Curves(NamedTuple):
    """A constant, K exponential densities and J log-normal ones, in that order. All is in float64."""

    time_scale: Tensor  # over which the constant's integral is 1
    decays: Tensor
    centres: Tensor
    widths: Tensor

    def densities(self, lags: Tensor) -> Tensor:
        """`[..., 1 + K + J]`."""
        constant = torch.ones_like(lags[..., None]) / self.time_scale
        decaying = self.decays * torch.exp(-self.decays * lags[..., None])
        return torch.cat([constant, decaying, bump_densities(lags, self.centres, self.widths)], -1)

    def masses(self, lags: Tensor) -> Tensor:
        """Their integrals from 0."""
        decaying = -torch.expm1(-self.decays * lags[..., None])
        return torch.cat(
            [lags[..., None] / self.time_scale, decaying, bump_masses(lags, self.centres, self.widths)], -1
        )

    def lags_with(self, masses: Tensor) -> Tensor:
        """The inverse of each curve's integral, which is infinite past all that it has."""
        constant, decaying, bumps = masses.split([1, len(self.decays), len(self.centres)], -1)
        decaying = -torch.log1p(-decaying.clamp(max=1)) / self.decays
        bumps = self.centres * torch.exp(self.widths * torch.special.ndtri(bumps.clamp(max=1)))
        return torch.cat([constant * self.time_scale, decaying, bumps], -1)

    def cpu(self) -> "Curves":
        return Curves._make(each.detach().cpu() for each in self)


class Network(nn.Module, ABC):
    """A sequence's first row stands for its beginning, and has the node M.

    Attributes:
        seed_shares: `[M]`, the law of a sequence's given first event; zeros if the training data had none.
        tied_share: of the training events, those that share their time with the one before.
    """

    seed_shares: Tensor
    tied_share: Tensor

    @abstractmethod
    def curves(self) -> Curves: ...

    @abstractmethod
    def forward(self, nodes: Tensor, gaps: Tensor, memory: Memory | None = None) -> tuple[Tensor, Memory]:
        """From `[B, L]` nodes and gaps since the row before: the `[B, L, M, curves]` amounts after each row.

        The rows follow those that left `memory`. The constant's amount must be positive.
        """

    def warn_of_ties(self) -> None:
        """Its rate counts all the events of an instant. Drawn singly, each starts that rate anew, and bursts go on."""
        if self.tied_share >= _MANY_TIES:
            warn_caller(
                f"{float(self.tied_share):.0%} of the training events share their time with another. NeuralHawkes "
                "learns how many come at once, but draws them one at a time, so its simulations and forecasts may hold "
                "many times too many. Keep one event for each instant, or forecast with ht.Hawkes"
            )

    @contextlib.contextmanager
    def answering(self) -> Iterator[None]:
        """With no gradients and no dropout."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for module, mode in modes:
                module.training = mode


def refuse(what: str) -> NoReturn:
    raise ValueError(
        f"NeuralHawkes has no {what}, since a network sets its rates anew at each event, so it cannot answer that. It "
        "takes evaluate, residuals, next_event, intensity, simulate and forecast; for anything else use ht.Hawkes"
    )


class _NoPart:
    """It stands where other processes have a part, so that any question about that part is refused."""

    def __init__(self, name: str) -> None:
        self.name = name

    def attach_to(self, num_nodes: int) -> None:
        pass

    def __getattr__(self, attribute: str) -> NoReturn:
        if attribute.startswith("_"):  # which copying and pickling ask for
            raise AttributeError(attribute)
        refuse(f"fixed {self.name}")


class NetworkProcess(Process):
    """The network is its only part. That has no limits, and takes its starting values when it first sees the data."""

    def __init__(self, num_nodes: int, network: Network) -> None:
        baseline = cast(Baseline, _NoPart("baseline"))
        super().__init__(num_nodes, baseline, cast(Excitation, _NoPart("links")), cast(Kernel, _NoPart("kernel")))
        self.network = network

    def spectral_radius(self) -> float:
        return math.nan

    def start_from(self, summary: DataScales, attempt: int) -> None:
        pass

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        return {}
