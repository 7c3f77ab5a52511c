"""The parameters' limits, as a box for the gradient methods, and which of them a model has reached."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales
from ..models.model import Model
from ..parts.limits import Limits
from ..parts.process import Process
from ..parts.quantity import Quantity, is_learned, named_values, natural
from ..support.display import number_text

_TOUCHING = 1e-7  # a distance in the optimiser's coordinates, whose unit is about one standard error


class Box(NamedTuple):
    """The limits of some entries of the optimiser's vector."""

    entries: Tensor
    lows: Tensor
    highs: Tensor

    def nearest(self, point: Tensor) -> Tensor:
        """The point itself, if it is inside."""
        own = point[self.entries]
        if not ((own < self.lows) | (own > self.highs)).any():
            return point
        return point.index_put((self.entries,), own.clamp(self.lows, self.highs))

    def blocked(self, point: Tensor, direction: Tensor) -> Tensor:
        """The entries that are at a limit, and that `direction` does not lead away from it."""
        own = point[self.entries]
        moves = direction[self.entries]
        is_low = (own <= self.lows + _TOUCHING) & (moves <= 0)
        is_high = (own >= self.highs - _TOUCHING) & (moves >= 0)
        return self.entries[is_low | is_high]


class AtLimit(NamedTuple):
    name: str
    quantity: Quantity
    is_reached: np.ndarray  # of each entry
    limits: Limits

    def text(self) -> str:
        values = natural(self.quantity)[self.is_reached]
        which = f"The estimate of {self.name} is"
        if self.is_reached.size > 1:
            which = f"Of the {self.is_reached.size:,} entries of {self.name}, {len(values):,} ended"
        ends = " and ".join(dict.fromkeys(number_text(float(each)) for each in (values.min(), values.max())))
        return f"{which} at the limit of what the data can show ({ends}). {self.limits.advice}"


def limits_reached(model: Model, summary: DataScales) -> list[AtLimit]:
    """Among the learned parameters, and only the entries that have some effect."""
    limits = model.process.parameter_limits(summary)
    found = []
    for name, value in named_values(model).items():
        if not (isinstance(value, Quantity) and value in limits and is_learned(value)):
            continue
        is_reached = limits[value].is_reached(natural(value))
        if is_reached.any() and limits[value].needs_links:
            is_reached = is_reached & _has_links(model.process, value)
        if is_reached.any():
            found.append(AtLimit(name, value, np.asarray(is_reached), limits[value]))
    return found


@torch.no_grad()
def _has_links(process: Process, quantity: Quantity) -> np.ndarray:
    """For each entry, whether any link that it shapes is not zero."""
    links, right = process.mean_factors(1.0)
    if right is not None and "source" in quantity.axes:
        links = process.excitation.matrix().cpu().numpy()
    others = [place for place, axis in enumerate(("target", "source", "k")) if axis not in quantity.axes]
    return np.asarray(links.any(tuple(others)))
