"""The module and the optimiser of `ht.fit` on mini-batches."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.events import Events
from ..data.shard import DataScales
from ..models.model import Model
from ..optimization.coordinates import Coordinates
from ..optimization.curvature import lifted_from_zero
from ..optimization.job import Job
from ..optimization.optimizers import AdamW
from ..parts.quantity import Quantity
from .ranks import Status
from .sequence_module import SequenceModule
from .stored import task_of


class ScaledAdamW(torch.optim.AdamW):
    """Torch's step, taken in the `Coordinates`: the logarithm of a decay, and the root of an amount's share of events.

    So the unit of time does not matter. A network's weights are their own coordinates, and only its matrices decay.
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


class AdamWModule(SequenceModule):
    """`job` has begun, so the model has its starting values. `status` counts epochs as passes."""

    model: Model

    def __init__(self, job: Job, settings: AdamW, seed: int | None) -> None:
        super().__init__(job.model, penalty=job.penalty)
        self.job = job
        self.settings = settings
        self.seed = seed
        self.status = Status()
        self.signal = 0

    def start_from(self, model: Model, train: Events) -> DataScales:
        return self.job.summary

    def configure_optimizers(self) -> torch.optim.Optimizer:
        coordinates = Coordinates(self.model, self.job.summary)
        point = coordinates.read()
        if not torch.equal(lifted := lifted_from_zero(coordinates, point), point) and not self.trainer.ckpt_path:
            coordinates.write(lifted)
        return ScaledAdamW(coordinates, self.settings)

    def note_signal(self, number: int) -> None:
        self.signal = number

    def task(self, stored: dict[str, Tensor] | None = None) -> dict[str, object]:
        return task_of(self.job, repr(self.settings), stored) | {"seed": self.seed}

    def on_save_checkpoint(self, checkpoint: dict) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["hawkestorch"]["task"] = self.task()
        checkpoint["state_dict"]["_extra_state"]["status"] = list(self.status._replace(signal=0))

    def get_extra_state(self) -> dict:
        return super().get_extra_state() | {"status": list(self.status)}

    def set_extra_state(self, state: dict) -> None:
        super().set_extra_state(state)
        self.status = Status(*state["status"])
