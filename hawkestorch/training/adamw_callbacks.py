"""How `ht.fit` on mini-batches judges each epoch, lowers its learning rate and stops."""

import math
import time
from collections.abc import Iterable
from itertools import chain

import lightning.pytorch as lightning
import numpy as np
import torch
from torch import Tensor, nn

from ..data.events import Events
from ..parts.part import log_prior_of
from ..support.progress import progress_bar
from .adamw_module import AdamWModule
from .batches import Batch, num_batches
from .ranks import Status
from .sequence_data import SequenceDataModule
from .sequence_module import VALIDATION

_CUTS = 5  # of the learning rate, after which the next plateau ends the fit
_CUT = 0.3
_LEAST_STEPS = 30  # on a plateau, before it counts as one


class EpochAverage(lightning.Callback):
    """Between epochs, the model holds the mean of the last epoch's points. That is what is scored and saved.

    The last point alone is so noisy that the best epoch would be the luckiest one.
    """

    def __init__(self, module: AdamWModule) -> None:
        self.module = module
        self.last_point: list[Tensor] = []

    def state_dict(self) -> dict[str, list[Tensor]]:
        return {"last_point": self.last_point}

    def load_state_dict(self, state_dict: dict[str, list[Tensor]]) -> None:
        self.last_point = state_dict["last_point"]

    def on_train_epoch_start(self, *_: object) -> None:
        _assign(self.module.parameters(), self.last_point)
        self.last_point = []
        self.mean = [each.detach().clone() for each in self.module.parameters()]
        self.steps = 0

    @torch.no_grad()
    def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
        self.steps += 1
        for mean, parameter in zip(self.mean, self.module.parameters(), strict=True):
            mean.lerp_(parameter, 1 / self.steps)
        if trainer.is_last_batch:
            self.module.keep_within_limits()
            self.last_point = _copies_of(self.module.parameters())
            _assign(self.module.parameters(), self.mean)
            self.module.keep_within_limits()


class Plateaus(lightning.Callback):
    """After each epoch, it scores the validation data, or else the training data less the penalty.

    On a plateau it cuts the learning rate, and in the end it puts the best epoch's parameters back.
    """

    def __init__(
        self, module: AdamWModule, data: SequenceDataModule, checkpoint_seconds: float, progress: bool
    ) -> None:
        self.module = module
        self.data = data
        self.checkpoint_seconds = checkpoint_seconds
        self.progress = progress
        least_epochs = math.ceil(_LEAST_STEPS / num_batches(data.train, data.batch_size))
        self.patience = max(module.settings.patience, least_epochs)
        self.best_score = -math.inf
        self.best_values: list[Tensor] = []
        self.level = -math.inf  # the score at the last gain that counted
        self.flat_epochs = 0
        self.cuts = 0

    def state_dict(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("best_score", "best_values", "level", "flat_epochs", "cuts")}

    def load_state_dict(self, state_dict: dict[str, object]) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: lightning.Trainer, _: object) -> None:
        epoch = trainer.current_epoch
        if not trainer.strategy.reduce_boolean_decision(trainer.strategy.broadcast(epoch) == epoch):
            raise ValueError("to resume a fit by 'adamw', every machine must see the same log_dir")
        self.saved_at = time.monotonic()
        self.bar = progress_bar("Fitting", "epochs", self.progress and trainer.is_global_zero, initial=epoch)
        trainer.should_stop = self.cuts > _CUTS

    def on_train_epoch_start(self, trainer: lightning.Trainer, _: object) -> None:
        """So that dropout draws the same in a resumed fit."""
        seeds = np.random.SeedSequence([self.data.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(seeds.generate_state(1)[0]))

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: object) -> None:
        score = self._score(trainer)
        if score > self.best_score:
            self.best_score = score
            self.best_values = _copies_of(_tensors_of(self.module.model))
        self.flat_epochs += 1
        if score > self.level + self.module.settings.tolerance:
            self.level = score
            self.flat_epochs = 0
        elif self.flat_epochs >= self.patience:
            self.flat_epochs = 0
            self.cuts += 1
            for group in trainer.optimizers[0].param_groups:
                group["lr"] *= _CUT
        self._share_status(trainer)
        self.bar.set_postfix_str(f"log-likelihood {self.best_score:,.3f}", refresh=False)
        self.bar.update()

    def _score(self, trainer: lightning.Trainer) -> float:
        """The same on every rank, to the last bit."""
        module = self.module
        if self.data.validation is not None and VALIDATION in trainer.callback_metrics:
            return trainer.strategy.broadcast(float(trainer.callback_metrics[VALIDATION]) * len(self.data.validation))
        own = log_likelihood_of(module.model, self.data.for_scoring(self.data.train))
        module.model.train()
        total = trainer.strategy.reduce(torch.tensor(own, dtype=torch.float64, device=module.device), reduce_op="sum")
        with torch.no_grad():
            penalty = 0.0 if module.penalty is None else float(module.penalty(module.model))
            prior = float(log_prior_of(module.model))
        return trainer.strategy.broadcast(float(total) + prior - penalty)

    def _share_status(self, trainer: lightning.Trainer) -> None:
        module = self.module
        is_due = trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.checkpoint_seconds)
        if is_due:
            self.saved_at = time.monotonic()
        signal = int(trainer.strategy.reduce(torch.tensor(module.signal, device=module.device), reduce_op="max"))
        is_done = self.cuts > _CUTS
        module.status = Status(passes=trainer.current_epoch + 1, converged=is_done, save=is_due, signal=signal)
        trainer.should_stop |= is_done or bool(signal)

    def on_train_end(self, *_: object) -> None:
        self.bar.close()

    def on_exception(self, *_: object) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_fit_end(self, *_: object) -> None:
        """After the last checkpoint, which holds the last epoch's parameters so that the fit can go on from them."""
        _assign(_tensors_of(self.module.model), self.best_values)


def _copies_of(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [each.detach().to("cpu", copy=True) for each in tensors]


@torch.no_grad()
def _assign(tensors: Iterable[Tensor], values: list[Tensor]) -> None:
    """With no values, it changes nothing."""
    for tensor, value in zip(tensors, values, strict=False):
        tensor.copy_(value)


def _tensors_of(model: nn.Module) -> Iterable[Tensor]:
    return chain(model.parameters(), model.buffers())


@torch.no_grad()
def log_likelihood_of(model: nn.Module, batches: Iterable[Batch]) -> float:
    """It leaves the model in evaluation mode."""
    model.eval()
    return math.fsum(float(model(batch)) for batch in batches if isinstance(batch, Events))
