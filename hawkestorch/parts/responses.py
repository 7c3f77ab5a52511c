"""How a drive, which inhibition can make negative, becomes a rate."""

import numpy as np

from ..support.arguments import as_number
from .part import Part

__all__ = ["Rectified", "Softplus"]


class Rectified(Part):
    """rate = max(0, drive). An event where the drive is not positive has no likelihood at all."""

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
    if response is None or isinstance(response, Rectified):
        return response
    if response not in ("linear", "rectified", "softplus"):
        raise ValueError(f"response must be 'linear', 'rectified' or ht.responses.Softplus(scale); got {response!r}")
    return None if response == "linear" else Rectified() if response == "rectified" else Softplus()
