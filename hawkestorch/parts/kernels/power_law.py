"""The power law, after Omori's law of aftershocks."""

import math

import numpy as np
import torch
from torch import Tensor

from ...data.shard import DataScales
from ..limits import Limits
from ..part import Sizes
from ..quantity import Quantity
from ..starts import starting_decays
from .base import Kernel
from .exponential_sum import power_as_exponentials

_TAPER_LENGTHS = 50  # after this many, nothing of a tapered kernel is left
_FLATTEST = 0.01  # exponent
_LONGEST_TAPER = 10  # in the longest delays that the data can show


class PowerLaw(Kernel):
    """density ∝ (lag + offset)^−exponent · exp(−lag / taper), scaled to integrate to 1 over [0, span].

    It goes on past `span`, so `excitation` counts the offspring within it, and the exponent may be 1 or less.

    Args:
        offset, exponent: starting values. They start from the data if they are left out.
        taper: a starting value for a taper to learn. Without it there is none.
        span: it is held. If it is left out it reads 0 and stands for all time, until a fit makes it the data's length.
    """

    _steepest = 10.0  # exponent that a fit may reach, by which the kernel is all but an exponential

    def __init__(
        self,
        offset: float | None = None,
        exponent: float | None = None,
        taper: float | None = None,
        span: float | None = None,
    ) -> None:
        super().__init__()
        self.offset = Quantity("offset", "positive", (), offset, 1.0)
        self.exponent = Quantity("exponent", "positive", (), exponent, 1.5)
        self.taper = None if taper is None else Quantity("taper", "positive", (), taper, None)
        self.span = Quantity("span", "nonnegative", (), span, 0.0)
        self.span.fix()

    def _integral(self, lags: Tensor) -> Tensor:
        """Of (1 + lag / offset)^−exponent and the taper, from 0."""
        offset = self.offset().double()
        if self.taper is not None:
            ended = lags.clamp(max=_TAPER_LENGTHS * self.taper().item())
            weights, rates = self._mixture(float(ended.max()))
            blocks = [
                -torch.expm1(-block[:, None] * rates) @ (weights / rates) for block in ended.flatten().split(4096)
            ]
            return torch.cat(blocks).view_as(lags)
        logs = torch.log1p(lags / offset)
        growth = (1 - self.exponent().double()) * logs
        is_small = growth.abs() < 1e-5  # as it is at an exponent of 1
        ratio = torch.expm1(growth) / torch.where(is_small, 1, growth)
        return offset * logs * torch.where(is_small, 1 + growth / 2 + growth**2 / 6, ratio)

    def _mixture(self, longest_lag: float) -> tuple[Tensor, Tensor]:
        weights, rates = power_as_exponentials(self.offset().double(), self.exponent().double(), longest_lag)
        return weights, rates if self.taper is None else rates + 1 / self.taper().double()

    def _integral_for_ever(self) -> Tensor:
        if self.taper is not None:
            return self._integral(self.tensor_of(math.inf))
        return self.offset().double() / (self.exponent().double() - 1).clamp(min=0)

    def _scale(self) -> Tensor:
        if self.span() > 0:
            return self._integral(self.span().double())
        scale = self._integral_for_ever()
        if scale.isinf():
            raise ValueError(
                "a power law with an exponent of 1 or less has no finite integral; give it a span, or fit it"
            )
        return scale

    def density(self, lags: Tensor) -> Tensor:
        logs = -self.exponent().double() * torch.log1p(lags / self.offset().double())
        return torch.exp(logs if self.taper is None else logs - lags / self.taper().double()) / self._scale()

    def cdf(self, lags: Tensor) -> Tensor:
        return self._integral(lags) / self._scale()

    def exponentials(self, longest_lag: float) -> tuple[Tensor, Tensor]:
        weights, rates = self._mixture(longest_lag)
        return weights / self._scale(), rates

    @torch.no_grad()
    def quantiles_of(self, masses: np.ndarray) -> np.ndarray:
        if self.taper is not None:
            return super().quantiles_of(masses)
        offset = self.offset().item()
        rise = 1 - self.exponent().item() or 1e-100
        logs = np.log1p(np.maximum(rise * masses * self._scale().item() / offset, -1 + 1e-16)) / rise
        return offset * np.expm1(np.minimum(logs, 110))

    def total_mass(self) -> float:
        return (self._integral_for_ever() / self._scale()).item()

    def start_from(self, summary: DataScales, attempt: int) -> None:
        self.span.given &= bool(self.span() > 0)
        self.span.start(np.ptp(summary.windows, axis=1).max())
        self.offset.restart(lambda index: 1 / starting_decays(summary, index, 2)[1], attempt)
        self.exponent.start(1.2)
        if self.taper is not None:
            self.taper.start(self.taper().detach())

    def step_sizes(self, summary: DataScales) -> Sizes:
        offspring = max(0.25 * summary.exposure.sum(), 1)
        sizes: Sizes = {self.offset: offspring / 4, self.exponent: 8 * offspring}
        return sizes if self.taper is None else sizes | {self.taper: offspring / 16}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        shortest, longest = summary.delays
        advice = "The delays do not show a power law; hold it with fixed=, or use an exponential kernel."
        limits = {
            self.offset: Limits(
                shortest, longest, "The delays do not show where the power law begins; hold it with fixed=."
            ),
            self.exponent: Limits(_FLATTEST, self._steepest, advice),
        }
        if self.taper is not None:
            limits[self.taper] = Limits(shortest, _LONGEST_TAPER * longest, "The delays show no taper; leave it out.")
        return limits

    def file_arguments(self) -> dict[str, object]:
        return {"taper": None if self.taper is None else 1.0}
