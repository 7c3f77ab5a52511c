"""What baselines and excitations have in common."""

from typing import Any

from torch import nn

from ..data.clock import Clock
from ..data.shard import Summary


class Part(nn.Module):
    """A piece of a model. The model calls `build` once it knows the number of nodes."""

    num_nodes: int | None = None
    clock = Clock()
    """The unit and origin of the times that this part is given."""

    def build(self, num_nodes: int) -> None:
        """Create the parameters."""

    def _start(self, summary: Summary, share: float) -> None:
        """Set the parameters that were left out, so that this part explains `share` of the events."""

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        """How many events rest on a unit of each `Quantity`. The optimiser scales its steps by this."""
        return {}

    def _by_target(self) -> list[nn.Module]:
        """The quantities whose first axis is the target, and which affect no other target's rate."""
        return []

    def _arguments(self) -> dict[str, Any]:
        """What a model file must record to make a built-in part again, apart from its parameters."""
        return {}

    def _attach(self, num_nodes: int) -> None:
        if self.num_nodes not in (None, num_nodes):
            raise ValueError(f"{type(self).__name__} is for {self.num_nodes} node(s), but the model has {num_nodes}")
        if not getattr(self, "_built", False):
            self.num_nodes, self._built = num_nodes, True
            self.build(num_nodes)
