"""`ht.fit` on mini-batches: a `SequenceModule` that lowers its own learning rate, stops itself and keeps its best."""

import math
import time
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import lightning.pytorch as lightning
import numpy as np
import torch
from torch import Tensor, nn

from ..data.counts import Counts
from ..data.events import Events
from ..data.shard import DataScales
from ..data.views import view_of
from ..models.model import Model
from ..optimization.coordinates import Coordinates
from ..optimization.curvature import lifted_from_zero
from ..optimization.job import Job
from ..optimization.optimizers import AdamW
from ..support.progress import progress_bar
from ..support.run_folder import CHECKPOINT
from .batches import Batch, num_batches
from .checkpoints import CheckpointsAndSignals
from .ranks import Status
from .result import FitResult
from .scaled_adamw import ScaledAdamW
from .sequence_data import SequenceDataModule
from .sequence_module import VALIDATION, SequenceModule
from .stored import read_checkpoint, require_same_task, task_of
from .trainer import run_trainer
from .training_data import TrainingData

_MOST_EPOCHS = 10_000
_CUTS = 5  # of the learning rate, after which the next plateau ends the fit
_CUT = 0.3
_LEAST_STEPS = 30  # on a plateau, before it counts as one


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
            self.best_values = [each.detach().cpu().clone() for each in _tensors_of(self.module.model)]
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
        return trainer.strategy.broadcast(float(total) - penalty)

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

    @torch.no_grad()
    def on_fit_end(self, *_: object) -> None:
        """After the last checkpoint, which holds the last epoch's parameters so that the fit can go on from them."""
        for tensor, value in zip(_tensors_of(self.module.model), self.best_values, strict=False):
            tensor.copy_(value)


def _tensors_of(model: nn.Module) -> Iterable[Tensor]:
    return chain(model.parameters(), model.buffers())


@torch.no_grad()
def log_likelihood_of(model: nn.Module, batches: Iterable[Batch]) -> float:
    """It leaves the model in evaluation mode."""
    model.eval()
    return math.fsum(float(model(batch)) for batch in batches if isinstance(batch, Events))


def fit_by_adamw(
    job: Job,
    events: TrainingData,
    settings: AdamW,
    seed: int | None,
    *,
    folder: Path | None,
    resume: bool,
    progress: bool,
    checkpoint_seconds: float,
    timeout_seconds: float,
    options: dict,
) -> FitResult:
    """The arguments are those of `ht.fit`."""
    model = job.model
    module = AdamWModule(job, settings, seed)
    train, validation = (None if each is None else view_of(each) for each in events.read_for(model))
    if not isinstance(train, Events) or isinstance(validation, Counts):
        raise ValueError("optimizer='adamw' takes batches of sequences, and counts are one sequence; use 'auto'")
    if validation is not None and not len(validation):
        raise ValueError("the validation data has no events, so it cannot say when to stop")
    job.begin(events.shard, events.summary, model.process.device)
    data = SequenceDataModule(train, validation, batch_size=settings.batch_size, seed=seed)

    path = folder / CHECKPOINT if folder is not None and resume and (folder / CHECKPOINT).exists() else None
    if path is not None:
        checkpoint = read_checkpoint(path)
        saved = module.entry_in(checkpoint, "SequenceModule")
        if "task" not in saved:
            raise ValueError("cannot resume: the checkpoint is from a Trainer of your own, and not from ht.fit")
        require_same_task(module.task(checkpoint["state_dict"]), saved["task"])
    callbacks = [Plateaus(module, data, checkpoint_seconds, progress), CheckpointsAndSignals(folder, resume)]
    options = {"max_epochs": job.max_passes or _MOST_EPOCHS, "num_sanity_val_steps": 0} | options
    with torch.random.fork_rng(range(torch.cuda.device_count() * (options["accelerator"] != "cpu"))), job.threads():
        run_trainer(module, data, folder, callbacks, timeout_seconds, options, path)

    status = module.status
    job.record_end(status.converged, status.passes)
    data.trainer = None  # so that each rank scores all the sequences
    score = None if validation is None else log_likelihood_of(model, data.for_scoring(validation))
    total = log_likelihood_of(model, data.for_scoring(train))
    return FitResult(total, status.converged, status.passes, score, model.engine.backend_in_use())
