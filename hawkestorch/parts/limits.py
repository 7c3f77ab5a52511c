"""The range in which a fit keeps a parameter, because the data can show nothing beyond it."""

import math
from typing import NamedTuple

import numpy as np

from ..data.extents import MarkRange
from .quantity import Quantity

_NEAR = 1e-3  # a relative distance from a limit that counts as none
_ROUNDING = 1e-9  # a relative difference between marks that counts as none
# These three are logarithms of the ratio between two events' weights.
_FROM_MEAN = 20.0  # an extreme mark and the mean mark
_ACROSS_MIDDLE = 5.0  # the two quartiles
_FROM_REFERENCE = 60.0  # any mark and the reference, which keeps every weight within float32


class Limits(NamedTuple):
    """In natural units. `advice` says what ending at a limit means, and what to do about it."""

    low: float | np.ndarray
    high: float | np.ndarray
    advice: str
    needs_links: bool = True  # whether the value has no effect where its links are zero
    carries: Quantity | None = None  # another whose size follows from this one, and so is at a limit when this is

    def is_reached(self, values: np.ndarray) -> np.ndarray:
        """Or passed."""
        is_low = values <= self.low * (1 + _NEAR * np.sign(self.low))
        is_high = values >= self.high * (1 - _NEAR * np.sign(self.high))
        return is_low | is_high


def coefficient_limits(marks: MarkRange, reference: float) -> Limits:
    """For c in exp(c · (mark − reference)). Past them, a few events with extreme marks have all the weight."""
    if marks.largest - marks.least <= _ROUNDING * abs(marks.mean):
        return Limits(0.0, 0.0, "All the marks are equal, so they show no effect; leave them out.")
    farthest = max(marks.largest - reference, reference - marks.least)
    either_way = min(_ratio(_ACROSS_MIDDLE, marks.middle_half), _ratio(_FROM_REFERENCE, farthest))
    return Limits(
        low=-min(_ratio(_FROM_MEAN, marks.mean - marks.least), either_way),
        high=min(_ratio(_FROM_MEAN, marks.largest - marks.mean), either_way),
        advice="A few extreme marks then decide the fit; hold the coefficient with fixed=, or leave the marks out.",
    )


def _ratio(logarithm: float, distance: float) -> float:
    return logarithm / distance if distance > 0 else math.inf
