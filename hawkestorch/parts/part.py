"""What all parts of a process have in common."""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..data.clock import Clock
from ..data.labels import Label
from ..data.shard import DataScales
from ..ops.device import constant_on
from .limits import Limits
from .quantity import Quantity

POINTS = 1 << 17
"""How many points a part is asked about at once."""

Sizes = dict[Quantity, np.ndarray | float]


class Part(nn.Module):
    """A piece of a model. The model calls `build` once it knows the number of nodes."""

    num_nodes: int | None = None
    clock = Clock()
    """The unit and origin of the times that this part is given."""
    _is_built = False

    def build(self, num_nodes: int) -> None:
        """Create the parameters."""

    def attach_to(self, num_nodes: int) -> None:
        if self.num_nodes not in (None, num_nodes):
            raise ValueError(f"{type(self).__name__} is for {self.num_nodes} node(s), but the model has {num_nodes}")
        if not self._is_built:
            self.num_nodes = num_nodes
            self._is_built = True
            self.build(num_nodes)

    def follow_labels(self, labels: Sequence[Label] | None) -> list[str] | None:
        """Put whatever was given by label in the order of these nodes, and return its labels in that order."""
        return None

    def step_sizes(self, summary: DataScales) -> Sizes:
        """How many events rest on a unit of each `Quantity`. The optimiser scales its steps by this."""
        return {}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        """Where a fit must keep each `Quantity` that could otherwise run away."""
        return {}

    def log_prior(self) -> Tensor | float:
        """What fits and standard errors add to the log-likelihood. The reported log-likelihood leaves it out."""
        return 0.0

    def file_arguments(self) -> dict[str, object]:
        """What a model file must record to make a built-in part again, apart from its parameters."""
        return {}

    def tensor_of(self, values: ArrayLike) -> Tensor:
        """In float64 or int64, on the part's device."""
        held = next(chain(self.parameters(), self.buffers()), None)
        tensor = constant_on(np.asarray(values), torch.device("cpu") if held is None else held.device)
        return tensor.double() if tensor.is_floating_point() else tensor.long()

    @torch.no_grad()
    def on_arrays(self, method: Callable[..., Tensor], *values: ArrayLike) -> np.ndarray:
        """One of the part's rates or integrals, point by point, on NumPy arrays of any length."""
        arrays = np.broadcast_arrays(*values)
        out = np.empty(arrays[0].shape)
        for low in range(0, out.size, POINTS):
            block = (self.tensor_of(array.flat[low : low + POINTS]) for array in arrays)
            out.flat[low : low + POINTS] = method(*block).cpu().numpy()
        is_valid = np.isfinite(out) & (out >= -1e-9)
        if not is_valid.all():
            name = f"{type(self).__name__}.{method.__name__}"
            raise ValueError(f"{name} gave {out[~is_valid][0]}; rates cannot be negative")
        return np.maximum(out, 0)


def log_prior_of(module: nn.Module) -> Tensor | float:
    """Of all the parts in it."""
    return sum((part.log_prior() for part in module.modules() if isinstance(part, Part)), 0.0)
