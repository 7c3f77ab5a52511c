"""Log-normal densities of the time since the previous event. Their integrals are closed, so likelihoods stay exact."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_WIDTH = 0.7  # of the distance between neighbours
_NARROWEST = 1e-3
_SHORTEST_LAG = 1e-30  # stands for a lag of 0, where a bump is 0


def _scores(lags: Tensor, centres: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    logs = lags.clamp(min=_SHORTEST_LAG).log()[..., None]
    return logs, (logs - centres.log()) / widths


def bump_densities(lags: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """`[..., J]`. A centre is a bump's median lag, and a width the deviation of its logarithm."""
    logs, scores = _scores(lags, centres, widths)
    return torch.exp(-scores.square() / 2 - logs) * (lags > 0)[..., None] / (widths * math.sqrt(2 * math.pi))


def bump_masses(lags: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """`[..., J]`: their integrals from 0."""
    return torch.special.ndtr(_scores(lags, centres, widths)[1]) * (lags > 0)[..., None]


class HeldBumps(NamedTuple):
    """The same on arrays."""

    centres: np.ndarray
    widths: np.ndarray

    def densities(self, lags: np.ndarray) -> np.ndarray:
        return bump_densities(torch.tensor(lags), *map(torch.from_numpy, self)).numpy()

    def masses(self, lags: np.ndarray) -> np.ndarray:
        return bump_masses(torch.tensor(lags), *map(torch.from_numpy, self)).numpy()


def placed_bumps(gaps: np.ndarray, count: int, clock_step: float = 0.0) -> HeldBumps:
    """For positive gaps. Two thirds of the bumps follow their quantiles, and the rest span their range evenly.

    None is narrower than the clock's step, or it would fit the rounding of the times.
    """
    logs = np.log(gaps)
    num_even = count // 3
    crowded = np.quantile(logs, np.linspace(0.02, 0.98, count - num_even) if count > 1 else [0.5])
    lowest, highest = np.quantile(logs, [0.001, 0.999])
    even = np.linspace(lowest, highest, num_even)
    spacings = [np.gradient(each) if len(each) > 1 else np.full(len(each), 2 * logs.std()) for each in (crowded, even)]
    centres = np.exp(np.concatenate([crowded, even]))
    widths = np.maximum(_WIDTH * np.concatenate(spacings), np.maximum(clock_step / centres, _NARROWEST))
    order = np.argsort(centres)
    return HeldBumps(centres[order], widths[order])
