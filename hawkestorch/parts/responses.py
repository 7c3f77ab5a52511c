"""How a baseline and a sum over past events, which inhibition can make negative, become a rate."""

import math
import numbers

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales
from ..ops.cpu.inhibition.rates import EXPONENTIAL, FAR
from ..support.arguments import as_number, is_one_of
from .part import Part

__all__ = ["Exponential", "Rectified", "Softplus"]

_SIZES = np.logspace(-15, 15, 601)
_TRIAL_DRIVES = np.concatenate([-_SIZES, [0.0], _SIZES])


class Response(Part):
    """Its methods work point by point, on a baseline and what past events add, which broadcast together."""

    scale: float
    """What the compiled passes know it by: a softplus's scale, 0 if it is rectified, or `EXPONENTIAL`."""

    def rates(self, baseline: np.ndarray, excited: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def forward(self, baseline: Tensor, excited: Tensor) -> Tensor:
        """`rates`, differentiable."""
        raise NotImplementedError

    def log_rates(self, baseline: Tensor, excited: Tensor) -> Tensor:
        """Differentiable, and finite where a rate only underflows."""
        raise NotImplementedError

    def link_unit(self, summary: DataScales) -> np.ndarray | float:
        """On events: the excitation that adds about one event to its target."""
        return 1.0


class Rectified(Response):
    """rate = max(0, drive). An event where the drive is not positive has no likelihood at all.

    The drive is the baseline plus the sum over past events. A subclass may set `scale`, as `Softplus` does. A model
    refuses one whose `rates_of` gives any other rates.
    """

    scale = 0.0

    def rates_of(self, drives: np.ndarray) -> np.ndarray:
        return self.scale * np.logaddexp(0, drives / self.scale) if self.scale else drives.clip(0)

    def rates(self, baseline: np.ndarray, excited: np.ndarray) -> np.ndarray:
        return self.rates_of(baseline + excited)

    def forward(self, baseline: Tensor, excited: Tensor) -> Tensor:
        drives = baseline + excited
        if not self.scale:
            return drives.clamp_min(0)
        return torch.nn.functional.softplus(drives, 1 / self.scale, FAR)

    def log_rates(self, baseline: Tensor, excited: Tensor) -> Tensor:
        drives = baseline + excited
        if not self.scale:
            return torch.where(drives > 0, drives.clamp_min(torch.finfo(drives.dtype).tiny).log(), -torch.inf)
        scaled = drives / self.scale
        curved = torch.nn.functional.softplus(scaled.clamp_min(-FAR), threshold=FAR).log()
        return torch.where(scaled < -FAR, scaled, curved) + math.log(self.scale)


class Softplus(Rectified):
    """rate = scale · log(1 + exp(drive / scale)), which is never zero. `scale` is a rate, and it is held."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__()
        self.scale = as_number("scale", scale, 0, strict=True)

    def file_arguments(self) -> dict[str, object]:
        return {"scale": self.scale}


class Exponential(Response):
    """rate = baseline · exp(the sum over past events), as in a Poisson regression. Each event multiplies the rate."""

    scale = EXPONENTIAL

    def rates(self, baseline: np.ndarray, excited: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return baseline * np.exp(excited)

    def forward(self, baseline: Tensor, excited: Tensor) -> Tensor:
        return baseline * excited.exp()

    def log_rates(self, baseline: Tensor, excited: Tensor) -> Tensor:
        return baseline.log() + excited

    def link_unit(self, summary: DataScales) -> np.ndarray:
        return summary.duration / summary.counts.clip(1)[:, None, None]


_BY_NAME: dict[str, type[Response]] = {"rectified": Rectified, "softplus": Softplus, "exponential": Exponential}


def as_response(response: object) -> Response | None:
    """From a model's argument. None is the linear one."""
    if response is None or is_one_of(response, "linear"):
        return None
    if isinstance(response, Rectified):
        _require_known_rate(response)
        return response
    if type(response) is Exponential:
        return response
    if not is_one_of(response, *_BY_NAME):
        raise ValueError(
            f"response must be 'linear', 'rectified', 'exponential' or ht.responses.Softplus(scale); got {response!r}"
        )
    return _BY_NAME[str(response)]()


def _require_known_rate(response: Rectified) -> None:
    """The likelihood and the simulator are compiled for these two formulas, and read nothing but `scale`."""
    name = type(response).__name__
    if not isinstance(response.scale, numbers.Real) or not 0 <= float(response.scale) < np.inf:
        raise ValueError(
            f"{name}.scale must be a plain number that is not negative, since it is held and never learned; "
            f"got {response.scale!r}"
        )
    known = Rectified.rates_of(response, _TRIAL_DRIVES)
    with np.errstate(all="ignore"):
        own = np.asarray(response.rates_of(_TRIAL_DRIVES.copy()))
    if own.shape != known.shape or not np.allclose(own, known, rtol=1e-9, atol=1e-12 * response.scale):
        raise ValueError(
            f"{name} changes rates_of, which the likelihood and the simulator would not follow: they are compiled for "
            "the rectified and the softplus response. The nearest that works is ht.responses.Softplus(scale)"
        )
