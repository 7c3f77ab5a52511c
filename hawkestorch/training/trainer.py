"""A Lightning `Trainer`, set up for a Hawkes process."""

import contextlib
import logging
import os
import signal
import traceback
import warnings
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..ops.device import free_devices
from ..support.process_wide import SharedSwitch, warning_filter
from ..support.run_folder import CHECKPOINT
from .checkpoints import AtomicCheckpointIO, CheckpointsAndSignals, LeaderResumes
from .data_module import EventsDataModule
from .launch import as_a_job_of_its_own, ignore_requeue_checkpoints, plugins_for
from .model_module import ModelModule
from .module import HawkesModule
from .monitor import Progress
from .result import FitResult


def train(
    module: HawkesModule,
    events: EventsDataModule,
    folder: Path | None,
    resume: bool,
    progress: bool,
    checkpoint_seconds: float,
    timeout_seconds: float,
    options: dict[str, Any],
) -> FitResult:
    """The arguments are those of `ht.fit`."""
    module._checkpoint_seconds = checkpoint_seconds
    if all(options.get(limit) is None for limit in ("max_epochs", "max_steps")):
        module._epoch_seconds = min(1.0, checkpoint_seconds)
    callbacks = [CheckpointsAndSignals(folder, resume), *[Progress()] * bool(progress)]
    if resume and folder is not None:
        callbacks.insert(0, LeaderResumes(folder / CHECKPOINT))
    run_trainer(module, events, folder, callbacks, timeout_seconds, options)
    status = module.status
    held_out = module.validation_log_likelihood
    return FitResult(status.log_likelihood, status.converged, status.passes, held_out, module.backend)


def run_trainer(
    module: ModelModule,
    events: lightning.LightningDataModule,
    folder: Path | None,
    callbacks: list[lightning.Callback],
    timeout: float,
    given: dict[str, Any],
    resume_from: Path | None = None,
) -> None:
    """With the user's options, `given`, over ours. A signal that stopped the module is raised afterwards."""
    device = next(module.parameters()).device
    asked = _as_list(given.get("callbacks"))
    options: dict[str, Any] = {
        "devices": [device.index] if device.type == "cuda" and given.get("accelerator") != "cpu" else 1,
        "logger": False if folder is None or "logger" in given else logger_in(folder),
        "default_root_dir": folder,
        "max_epochs": -1,
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in asked),
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in asked),
        "enable_model_summary": any(isinstance(each, ModelSummary) for each in asked),
        "use_distributed_sampler": False,
    } | given
    options["callbacks"] = [*callbacks, *asked]
    options["plugins"] = [AtomicCheckpointIO(), *plugins_for(given), *_as_list(given.get("plugins"))]
    with _quiet_lightning(), as_a_job_of_its_own(given):
        trainer = _trainer_with(options)
        if trainer.world_size > 1 and options.get("strategy", "auto") in ("auto", "ddp") and _by_script(trainer):
            trainer = _trainer_with(options | {"strategy": DDPStrategy(timeout=timedelta(seconds=timeout))})
        ignore_requeue_checkpoints(trainer)
        try:
            with _threads_shared(trainer):
                trainer.fit(module, datamodule=events, ckpt_path=resume_from)
        except RuntimeError as error:
            # Gloo raises plain RuntimeErrors, so go by where it came from.
            if (
                trainer.world_size > 1
                and "distributed" in Path(traceback.extract_tb(error.__traceback__)[-1].filename).parts
            ):
                raise ConnectionError(f"lost contact with another rank: {str(error).splitlines()[0]}") from error
            raise
        finally:
            module.model.to(device)
            free_devices()
    if number := module.status.signal:
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def _as_list(given: object) -> list:
    return list(given) if isinstance(given, list | tuple) else [given] if given else []


def _trainer_with(options: dict) -> lightning.Trainer:
    try:
        return lightning.Trainer(**options)
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"cannot set up the trainer: {error}") from None


def check_trainer_options(given: dict[str, object]) -> None:
    """By setting up a trainer, without the objects that it would bind to itself."""
    options = {name: value for name, value in given.items() if name not in ("callbacks", "plugins", "profiler")}
    options |= {name: "auto" for name in ("accelerator", "strategy") if not isinstance(options.get(name), str)}
    with _quiet_lightning(), warning_filter("ignore"), as_a_job_of_its_own(given):
        _trainer_with(options | {"logger": False, "plugins": plugins_for(given)})


def logger_in(folder: Path) -> TensorBoardLogger | bool:
    try:
        return TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False)
    except ModuleNotFoundError:
        warnings.warn("TensorBoard is not installed, so log_dir gets checkpoints and no logs.", stacklevel=6)
        return False


def _by_script(trainer: lightning.Trainer) -> bool:
    return isinstance(trainer.strategy, DDPStrategy) and trainer.strategy._start_method == "popen"


@contextlib.contextmanager
def _threads_shared(trainer: lightning.Trainer) -> Iterator[None]:
    """Ranks on one machine split its cores, unless the user has set a number."""
    before = torch.get_num_threads()
    if trainer.num_devices > 1 and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, before // trainer.num_devices))
    try:
        yield
    finally:
        if torch.get_num_threads() != before:
            torch.set_num_threads(before)


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its banners and hints are about settings that `ht.fit` has chosen."""
    hints = "The number of training batches|.*LeafSpec|GPU available but not used|Checkpoint directory .* is not empty"
    with _quiet_loggers(), warning_filter("ignore", message=hints):
        yield


@SharedSwitch
@contextlib.contextmanager
def _quiet_loggers() -> Iterator[None]:
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
