"""How a drive, which inhibition can make negative, becomes a rate."""

import numbers

import numpy as np

from ..support.arguments import as_number, is_one_of
from .part import Part

__all__ = ["Rectified", "Softplus"]

_SIZES = np.logspace(-15, 15, 601)
_TRIAL_DRIVES = np.concatenate([-_SIZES, [0.0], _SIZES])


class Rectified(Part):
    """rate = max(0, drive). An event where the drive is not positive has no likelihood at all.

    A subclass may set `scale`, as `Softplus` does. A model refuses one whose `rates_of` gives any other rates.
    """

    scale = 0.0

    def rates_of(self, drives: np.ndarray) -> np.ndarray:
        return self.scale * np.logaddexp(0, drives / self.scale) if self.scale else drives.clip(0)


class Softplus(Rectified):
    """rate = scale · log(1 + exp(drive / scale)), which is never zero. `scale` is a rate, and it is held."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__()
        self.scale = as_number("scale", scale, 0, strict=True)

    def file_arguments(self) -> dict[str, object]:
        return {"scale": self.scale}


def as_response(response: object) -> Rectified | None:
    """From a model's argument. None is the linear one."""
    if response is None:
        return None
    if isinstance(response, Rectified):
        _require_known_rate(response)
        return response
    if not is_one_of(response, "linear", "rectified", "softplus"):
        raise ValueError(f"response must be 'linear', 'rectified' or ht.responses.Softplus(scale); got {response!r}")
    return None if response == "linear" else Rectified() if response == "rectified" else Softplus()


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
