"""AdamW with steps in proportion to each parameter's natural size, so that the unit of time does not matter."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..optimization.coordinates import Coordinates
from ..optimization.optimizers import AdamW
from ..parts.quantity import Quantity


class ScaledAdamW(torch.optim.AdamW):
    """Torch's step, taken in the `Coordinates`: the logarithm of a decay, and the root of an amount's share of events.

    A network's weights are their own coordinates, and only its matrices decay.
    """

    def __init__(self, coordinates: Coordinates, settings: AdamW) -> None:
        groups: dict[float, list[Tensor]] = {}
        for block in coordinates.blocks:
            decays = not isinstance(block.value, Quantity) and block.parameter.ndim > 1
            groups.setdefault(settings.weight_decay * decays, []).append(block.parameter)
        grouped = [{"params": parameters, "weight_decay": decay} for decay, parameters in groups.items()]
        super().__init__(grouped, settings.lr, betas=(0.9, 0.99))
        self.coordinates = coordinates

    def __getstate__(self) -> dict:
        return super().__getstate__() | {"coordinates": self.coordinates}

    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor | None:  # type: ignore[override]
        loss = None if closure is None else closure()
        coordinates = self.coordinates
        parameters = coordinates.parameters
        typical = coordinates.typical
        with torch.no_grad():
            gradient = coordinates.gradient([each.grad for each in parameters]) * typical
            point = coordinates.read() / typical
            for block in coordinates.blocks:  # for this one step, the parameters hold their coordinates
                block.parameter.copy_(point[block.span].view_as(block.parameter))
                block.parameter.grad = gradient[block.span].view_as(block.parameter).to(block.parameter.dtype)
            super().step()
            coordinates.write(torch.cat([each.flatten() for each in parameters]) * typical)
        return loss
