"""Log-normal densities of the time since the previous event. Their integrals are closed, so likelihoods stay exact."""

import math

import numpy as np
import torch
from torch import Tensor

_WIDTH = 0.7  # of the distance between neighbours
_NARROWEST = 1e-3
_SHORTEST_LAG = 1e-30  # stands for a lag of 0, where a bump is 0


def bump_densities(lags: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """`[..., J]`. A centre is a bump's median lag, and a width the deviation of its logarithm."""
    logs = lags.clamp(min=_SHORTEST_LAG).log()[..., None]
    scores = (logs - centres.log()) / widths
    return torch.exp(-scores.square() / 2 - logs) / (widths * math.sqrt(2 * math.pi))


def bump_masses(lags: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """`[..., J]`: their integrals from 0."""
    logs = lags.clamp(min=_SHORTEST_LAG).log()[..., None]
    return torch.special.ndtr((logs - centres.log()) / widths)


def placed_bumps(gaps: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and widths for positive gaps. Two thirds follow the gaps' quantiles, and the rest span their range."""
    logs = np.log(gaps)
    num_even = count // 3
    crowded = np.quantile(logs, np.linspace(0.02, 0.98, count - num_even) if count > 1 else [0.5])
    even = np.linspace(*np.quantile(logs, [0.001, 0.999]), num_even)
    widths = [
        _WIDTH * np.gradient(each) if len(each) > 1 else np.full(len(each), logs.std()) for each in (crowded, even)
    ]
    centres = np.concatenate([crowded, even])
    order = np.argsort(centres)
    return np.exp(centres[order]), np.concatenate(widths)[order].clip(_NARROWEST)
