"""The Lightning module for mini-batches of sequences."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
from lightning.pytorch.utilities.types import LRSchedulerTypeUnion, OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import CyclicLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from ..data.events import Events
from ..data.shard import DataScales
from ..data.views import record_of
from ..models.model import Model
from ..optimization.coordinates import Coordinates
from ..optimization.knot_selection import adopt_with_knots
from ..optimization.limits import Box
from ..optimization.penalties import Penalty, PerLink
from ..parts.baselines.walk import walks_in
from ..parts.part import log_prior_of
from .batches import Batch, num_batches
from .model_module import ModelModule
from .sequence_data import SequenceDataModule

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
MakeScheduler = Callable[[torch.optim.Optimizer], LRScheduler | dict]

TRAIN = "log_likelihood/train"
VALIDATION = "log_likelihood/validation"
TEST = "log_likelihood/test"
_ADAMW = partial(torch.optim.AdamW, lr=0.01)


class SequenceModule(ModelModule):
    """Trains `model` in place on mini-batches, from a `SequenceDataModule` or from any loader of `Events`.

    At the end of each epoch it logs `log_likelihood/train`, `/validation` or `/test`, for one event and over all
    ranks. `predict` gives each sequence's log-likelihood.

    Args:
        model: one of ours, or any module that maps `Events` to their log-likelihood, summed or by sequence.
        optimizer: makes a torch optimiser from the parameters.
        scheduler: makes a scheduler from the optimiser, or Lightning's dictionary of one. A bare one steps after each
            epoch, apart from `OneCycleLR` and `CyclicLR`, which step after each batch.
        penalty: as in `ht.fit`, against the log-likelihood of all the training data.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: MakeOptimizer = _ADAMW,
        scheduler: MakeScheduler | None = None,
        *,
        penalty: Penalty | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a model such as ht.Hawkes, or a torch module; got {type(model).__name__}")
        if not callable(optimizer):
            raise TypeError(
                "optimizer must make an optimiser from the parameters, as functools.partial(torch.optim.AdamW, "
                f"lr=0.01) does; got {type(optimizer).__name__}"
            )
        if not (scheduler is None or callable(scheduler)):
            raise TypeError(
                "scheduler must make a scheduler from the optimiser, as functools.partial(torch.optim.lr_scheduler."
                f"StepLR, step_size=10) does; got {type(scheduler).__name__}"
            )
        super().__init__(model, {"optimizer": optimizer, "scheduler": scheduler, "penalty": penalty})
        self.make_optimizer = optimizer
        self.make_scheduler = scheduler
        self.penalty = penalty
        self._data: SequenceDataModule | None = None
        self._summary: DataScales | None = None
        self._limits: tuple[Coordinates, Box] | None = None
        self._sums: dict[str, Tensor] = {}  # of this rank's log-likelihoods and events in this epoch
        self._events_seen = 0
        self._batches_seen = 0
        self._watches_plateaus = False

    def forward(self, events: Events) -> Tensor:
        return self.model(events)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(f"precision={self.trainer.precision!r} is too coarse for rates; use a mixed precision")
        self._sums = {}
        if stage != "fit":
            return
        require_differentiable(self.model, self.penalty)
        self.model.train()
        data = getattr(self.trainer, "datamodule", None)
        self._data = data if isinstance(data, SequenceDataModule) else None
        if self._data is None and self.penalty is not None:
            raise ValueError("a penalty is weighed against all the training events, so it needs a SequenceDataModule")
        if self._data is not None and not len(self._data.train):
            raise ValueError(f"training needs events; got {self._data.train!r}")
        self._summary = None
        if self._data is not None and isinstance(self.model, Model):
            self._summary = self.start_from(self.model, self._data.train)
            return
        for each in self.model.modules():
            if isinstance(each, Model):
                each.lift_zeros()

    def start_from(self, model: Model, train: Events) -> DataScales:
        """Give the model the data's labels and clock. If it was never fitted, set the parameters that were left out."""
        process = model.process
        is_new = process.fitted_to is None
        summary = DataScales.of(adopt_with_knots(model, train) if is_new else model.engine.prepare(record_of(train)))
        if is_new:
            with torch.no_grad():
                process.start_from(summary, 0)
        model.lift_zeros()
        process.fitted_to = summary.fingerprint
        process.fitted_rows = None
        process.fitted_under = None
        process.shortfalls = ()
        return summary

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self.make_optimizer([each for each in self.model.parameters() if each.requires_grad])
        if self.make_scheduler is None:
            return optimizer
        made = self.make_scheduler(optimizer)
        interval = "step" if isinstance(made, OneCycleLR | CyclicLR) else "epoch"
        config: dict = made if isinstance(made, dict) else {"scheduler": made, "interval": interval}
        self._watches_plateaus = isinstance(config["scheduler"], ReduceLROnPlateau) and "monitor" not in config
        return [optimizer], [config | {"monitor": TRAIN} if self._watches_plateaus else config]  # type: ignore[return-value]

    def lr_scheduler_step(self, scheduler: LRSchedulerTypeUnion, metric: float | Tensor | None) -> None:
        """`ReduceLROnPlateau` watches the validation score if there is one, as a loss if its mode is "min"."""
        if self._watches_plateaus and isinstance(scheduler, ReduceLROnPlateau):
            metrics = self.trainer.callback_metrics
            score = metrics.get(VALIDATION, metrics[TRAIN])
            metric = -score if scheduler.mode == "min" else score
        super().lr_scheduler_step(scheduler, metric)

    def on_train_start(self) -> None:
        self.model.train()
        self._limits = None
        if self._summary is not None and isinstance(self.model, Model):
            coordinates = Coordinates(self.model, self._summary)
            self._limits = coordinates, coordinates.box(self.model.process.parameter_limits(self._summary))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        value, count = self._score(TRAIN, batch)
        if not math.isfinite(number := value.item()):
            raise ValueError(
                f"a batch's log-likelihood is {number} at step {self.global_step}: an event has no positive rate, or "
                "the steps diverged. Lower the learning rate, or clip the gradients"
            )
        loss = -value / self._mean_events(count)
        if self.penalty is not None and self._data is not None:
            loss = loss + self.penalty(self.model) / len(self._data.train)
        if self._data is not None:
            loss = loss - log_prior_of(self.model) / len(self._data.train)
        if self.trainer.world_size > 1 or not loss.requires_grad:  # DDP waits for every parameter's gradient
            loss = loss + 0 * sum(each.sum() for each in self.model.parameters())
        return loss

    def _mean_events(self, count: int) -> float:
        """In one rank's batch. To divide by the batch's own would give the events of short sequences more weight."""
        if self._data is not None:
            train = self._data.train
            return len(train) / num_batches(train, self._data.batch_size) / self.trainer.world_size
        self._events_seen += count
        self._batches_seen += 1
        return max(self._events_seen, 1) / self._batches_seen

    def on_train_batch_end(self, *_: object) -> None:
        self.keep_within_limits()
        if isinstance(self.model, Model) and (first := self.model.process.first_batch) is not None:
            self.model.process.given_labels = self.model.process.given_labels or first.labels  # for checkpoints

    def keep_within_limits(self) -> None:
        """Keep decays, exponents and mark coefficients where the data can show them."""
        if self._limits is not None:
            coordinates, box = self._limits
            point = coordinates.read()
            if (nearest := box.nearest(point)) is not point:
                coordinates.write(nearest)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(f"{VALIDATION}/{dataloader_idx}" if dataloader_idx else VALIDATION, batch)

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(f"{TEST}/{dataloader_idx}" if dataloader_idx else TEST, batch)

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        events = _events_in(batch)
        if events is None:
            return torch.zeros(0, device=self.device)
        values = self.model.log_likelihood(events, "sequence") if isinstance(self.model, Model) else self(events)
        if values.shape != (events.num_sequences,):
            raise ValueError("predict needs a model that gives a value for each sequence, as reduction='sequence' does")
        return values

    def _score(self, name: str, batch: Batch) -> tuple[Tensor, int]:
        """The batch's log-likelihood and its number of events, which also go into the epoch's sums."""
        events = _events_in(batch)
        value = torch.zeros((), dtype=torch.float64, device=self.device)
        count = 0
        if events is not None:
            value = self(events).double().sum()
            count = len(events)
        self._sums[name] = self._sums.get(name, 0) + torch.stack([value.detach(), value.new_tensor(count)])
        return value, count

    def on_train_epoch_end(self) -> None:
        self._log_sums(TRAIN)
        strategy = self.trainer.strategy
        labels = self.model.process.given_labels if isinstance(self.model, Model) else None
        if not strategy.reduce_boolean_decision(strategy.broadcast(labels) == labels):
            raise ValueError("the ranks' batches number their labels differently; give all the Events the same labels=")

    def on_validation_epoch_end(self) -> None:
        self._log_sums(VALIDATION)

    def on_test_epoch_end(self) -> None:
        self._log_sums(TEST)

    def _log_sums(self, prefix: str) -> None:
        for name in [each for each in self._sums if each.startswith(prefix)]:
            sums = self._sums.pop(name).clone()  # one that was made in inference mode cannot be reduced in place
            total, count = self.trainer.strategy.reduce(sums, reduce_op="sum")
            self.log(name, total / count.clamp(min=1), prog_bar=True, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict) -> None:
        checkpoint["hawkestorch"] = self.stored_as("SequenceModule")

    def on_load_checkpoint(self, checkpoint: dict) -> None:
        if "hawkestorch" in checkpoint:
            self.entry_in(checkpoint, "SequenceModule")


def require_differentiable(model: nn.Module, penalty: Penalty | None) -> None:
    """Refuse what steps on mini-batches would leave unlearned."""
    if isinstance(penalty, PerLink):
        raise ValueError("PerLink has no gradient, so it cannot train on mini-batches; use L1, or optimizer='auto'")
    if any(walk.given_step is None for walk in walks_in(model)):
        raise ValueError("a Walk's step cannot be chosen on mini-batches; give Walk(step=...), or use optimizer='auto'")
    if isinstance(model, Model) and getattr(model.process.spread, "smoothed", None) is not None:
        raise ValueError(
            "a Smoothed background is learned from all events at once, and not on mini-batches; use optimizer='auto'"
        )


def _events_in(batch: Batch) -> Events | None:
    if isinstance(batch, Events):
        return batch
    if not (isinstance(batch, list | tuple) and all(isinstance(each, Events) for each in batch)):
        raise TypeError(
            f"a batch must be Events or a list of them; got {type(batch).__name__}. Give the DataLoader "
            "collate_fn=ht.Events.stack, or one that calls ht.Events.from_padded"
        )
    return Events.stack(batch) if batch else None
