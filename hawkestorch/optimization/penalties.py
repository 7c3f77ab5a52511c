"""Penalties on the excitation. A fit minimises the negative log-likelihood plus the penalty, so a strength is in
units of log-likelihood, not per event. Any function from a model to a scalar tensor serves as well.

A `mark_excitation` is penalised too, with its diagonal whatever `diagonal` says.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import scipy
import torch
from torch import Tensor

from ..models.combinations import require_combinable
from ..models.features import Feature
from ..parts.process import Process
from ..support.arguments import as_number
from .link_selection import FALSE_LINKS, default_price

__all__ = ["L1", "ElasticNet", "Nuclear", "PerLink", "Ridge"]

Penalty = Callable[[Any], Tensor]


class Separable(NamedTuple):
    """l1 · Σ excitation + l2 · Σ excitation², which is what Newton's method can take."""

    l1: float = 0.0
    l2: float = 0.0
    spares_self: bool = False

    def times(self, factor: float) -> "Separable":
        return Separable(factor * self.l1, factor * self.l2, self.spares_self)


@dataclass(frozen=True)
class _Penalty:
    strength: float = 1.0

    def __post_init__(self) -> None:
        as_number("strength", self.strength, 0)

    def __call__(self, model: Any) -> Tensor:
        (left, right), *others = model.process.penalised()
        size = self._size(left.double(), None if right is None else right.double())
        whole = replace(self, diagonal=True) if hasattr(self, "diagonal") else self  # type: ignore[call-arg]
        return self.strength * (size + sum(whole._size(other.double(), None) for other, _ in others))

    def _size(self, left: Tensor, right: Tensor | None) -> Tensor:
        raise NotImplementedError


def _self_excitation(left: Tensor, right: Tensor | None) -> Tensor:
    return left.diagonal() if right is None else (left * right[:, :, None]).sum(1)


@dataclass(frozen=True)
class L1(_Penalty):
    """strength · Σ excitation. Weak links end at exactly zero.

    Args:
        cap: penalise min(excitation, cap), which leaves strong links unshrunk. This is not convex.
        diagonal: set to False to spare self-excitation.
    """

    cap: float | None = None
    diagonal: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cap is not None:
            as_number("cap", self.cap, 0, strict=True)

    def _size(self, left: Tensor, right: Tensor | None) -> Tensor:
        if self.cap is not None:
            if right is not None:
                require_combinable({Feature.CAPPED_L1, Feature.LOW_RANK})
            left = left.clamp(max=self.cap)
        total = left.sum() if right is None else left.sum((0, 2)) @ right.sum(0)
        return total if self.diagonal else total - _self_excitation(left, right).sum()


@dataclass(frozen=True)
class Ridge(_Penalty):
    """strength · Σ excitation². With `diagonal=False` it spares self-excitation."""

    diagonal: bool = True

    def _size(self, left: Tensor, right: Tensor | None) -> Tensor:
        total = (
            left.square().sum()
            if right is None
            else (torch.einsum("prk,psk->rs", left, left) * (right.T @ right)).sum()
        )
        return total if self.diagonal else total - _self_excitation(left, right).square().sum()


@dataclass(frozen=True)
class ElasticNet(_Penalty):
    """`l1_ratio` of an L1 penalty plus the rest of a ridge penalty, both of this strength."""

    l1_ratio: float = 0.5
    diagonal: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if as_number("l1_ratio", self.l1_ratio, 0) > 1:
            raise ValueError(f"l1_ratio must be from 0 to 1; got {self.l1_ratio}")

    def _size(self, left: Tensor, right: Tensor | None) -> Tensor:
        l1, ridge = (kind(diagonal=self.diagonal)._size(left, right) for kind in (L1, Ridge))
        return self.l1_ratio * l1 + (1 - self.l1_ratio) * ridge


@dataclass(frozen=True)
class Nuclear(_Penalty):
    """strength · the summed singular values of each decay's matrix, which favours a low rank.

    A singular value σ counts as √(σ² + smoothing²) − smoothing, so that the optimiser can converge. The values that
    the exact norm would make zero end near `smoothing` instead.
    """

    smoothing: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        as_number("smoothing", self.smoothing, 0, strict=True)

    def _size(self, left: Tensor, right: Tensor | None) -> Tensor:
        matrices = left.permute(2, 0, 1)
        if right is not None:  # turning the sources' axis by a constant rotation keeps singular values and gradients
            matrices = matrices @ (right.T @ torch.linalg.qr(right.detach()).Q)
        return ((torch.linalg.svdvals(matrices).square() + self.smoothing**2).sqrt() - self.smoothing).sum()


@dataclass(frozen=True)
class PerLink:
    """`price` for each pair whose excitation is not zero. It keeps the links that the data support, unshrunk.

    A fit adds and drops links until each that stays gains more log-likelihood than its price. The default price lets
    through 0.05 false links for each target, on average, and so grows slowly with the nodes and the decays.
    """

    price: float | None = None

    def __post_init__(self) -> None:
        if self.price is not None:
            as_number("price", self.price, 0)

    def price_for(self, num_sources: float, num_groups: int, is_signed: bool = False) -> float:
        """For a target that may have `num_sources` links, each with that many values."""
        if is_signed and self.price is None:
            return float(scipy.special.gammainccinv(num_groups / 2, FALSE_LINKS / max(num_sources, 1)))
        return default_price(num_sources, num_groups) if self.price is None else float(self.price)

    def price_in(self, process: Process) -> float:
        mask = getattr(process.excitation, "mask", None)
        sources = process.num_nodes if mask is None else mask.sum(1).mean()
        lags = getattr(process.kernel, "max_lag", 1) if process.kernel.is_in_bins else 1
        groups = lags * sum(left.shape[2] for left, _ in process.penalised())
        return self.price_for(sources, groups, process.response is not None)

    def __call__(self, model: Any) -> Tensor:
        """It has no gradient."""
        process = model.process
        values = torch.cat([process.excitation.matrix(), *(left for left, _ in process.penalised()[1:])], 2)
        return values.any(2).sum().double() * self.price_in(process)


def as_separable(penalty: Penalty | None) -> Separable | None:
    """None for a penalty of any other form, as a subclass's may be. `PerLink` leaves the links that it keeps alone."""
    if penalty is None or isinstance(penalty, PerLink):
        return Separable()
    if type(penalty) is L1 and penalty.cap is None:
        share = 1.0
    elif type(penalty) is Ridge:
        share = 0.0
    elif type(penalty) is ElasticNet:
        share = float(penalty.l1_ratio)
    else:
        return None
    return Separable(share * float(penalty.strength), (1 - share) * float(penalty.strength), not penalty.diagonal)


def is_built_in(penalty: object) -> bool:
    """Then it is a plain value, which can be compared and copied."""
    return type(penalty) in (L1, Ridge, ElasticNet, Nuclear, PerLink)
