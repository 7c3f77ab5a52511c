"""`fit`: a Lightning `Trainer`, set up for a Hawkes process."""

import contextlib
import logging
import os
import signal
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..data.checks import as_number
from ..models.model import Model
from ..objective.optimizers import LBFGS, Adam
from ..objective.penalties import Penalty
from .checkpoints import AtomicCheckpointIO, CheckpointsAndSignals
from .data_module import EventsDataModule, Source
from .folder import check_folder, open_folder
from .launch import as_a_job_of_its_own, ignore_requeue_checkpoints, is_first_rank, plugins_for
from .module import HawkesModule
from .monitor import Progress
from .ranks import Status

TIED_SHARE = 0.1


@dataclass(frozen=True)
class FitResult:
    log_likelihood: float  # of the training data, with no penalty
    converged: bool
    passes: int  # sweeps over the data, each with all gradients
    validation_log_likelihood: float | None = None
    backend: str = ""  # the one that ran


@torch.inference_mode(False)
def fit(
    model: Model,
    data: Source,
    *,
    validation: Source | None = None,
    penalty: Penalty | None = None,
    optimizer: str | LBFGS | Adam = "lbfgs",
    max_passes: int | None = None,
    restarts: int = 0,
    progress: bool = True,
    log_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
    timeout_seconds: float = 300.0,
    **trainer_options: Any,
) -> FitResult:
    """Maximise the likelihood, changing `model` in place. It stops by itself, and warns if it could not converge.

    Args:
        validation: held-out events, scored as the fit goes. They do not steer it.
        penalty: from `ht.penalties`; none by default.
        optimizer: "lbfgs" or "adam", or `ht.training.LBFGS(...)` or `Adam(...)` to change their options.
        max_passes: a limit on sweeps over the data, by default 10,000 for each start.
        restarts: further starts, with the decays spread differently. The best optimum is kept.
        log_dir: a folder for TensorBoard logs and checkpoints. Without it no file is written.
        resume, overwrite: go on from the checkpoint in `log_dir`, if there is one, or replace it.
        checkpoint_seconds: the time between checkpoints. SIGTERM and Ctrl-C save one too.
        timeout_seconds: how long a rank waits for the others before it gives up with an error.
        trainer_options: for Lightning's `Trainer`, such as `accelerator` and `devices`. The default is one GPU if
            there is one, and else the CPU.
    """
    module = HawkesModule(model, penalty, optimizer, max_passes, restarts)
    events, folder = EventsDataModule(data, validation), None if log_dir is None else Path(log_dir)
    module._checkpoint_seconds = as_number("checkpoint_seconds", checkpoint_seconds, 0)
    if all(trainer_options.get(limit) is None for limit in ("max_epochs", "max_steps")):
        module._epoch_seconds = min(1.0, checkpoint_seconds)
    if folder is None and resume:
        raise ValueError("resume needs the log_dir to resume from")
    is_first = is_first_rank(trainer_options)
    if folder is not None and is_first:
        check_folder(folder, resume, overwrite)
        open_folder(folder)

    if any(parameter.requires_grad for parameter in model.parameters()):
        callbacks = [CheckpointsAndSignals(folder, resume), *[Progress()] * bool(progress)]
        _train(module, events, folder, callbacks, as_number("timeout_seconds", timeout_seconds, 1), trainer_options)
    else:
        _score_only(module, events)

    status = module.status
    if status.signal:
        raise KeyboardInterrupt if status.signal == signal.SIGINT else SystemExit(128 + status.signal)
    if is_first:
        _warn_about(model, status, events)
    held_out = module.validation_log_likelihood
    return FitResult(status.log_likelihood, status.converged, status.passes, held_out, module.backend)


def _train(
    module: HawkesModule,
    events: EventsDataModule,
    folder: Path | None,
    callbacks: list[Any],
    timeout: float,
    given: dict[str, Any],
) -> None:
    device = module.model.process.device
    options: dict[str, Any] = {
        "accelerator": "auto",
        "devices": [device.index] if device.type == "cuda" and given.get("accelerator") != "cpu" else 1,
        "logger": folder is not None and TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
        "max_epochs": -1,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    } | given
    for name, ours in ("callbacks", callbacks), ("plugins", [AtomicCheckpointIO(), *plugins_for(given)]):
        theirs = given.get(name) or []
        options[name] = [*ours, *(theirs if isinstance(theirs, list | tuple) else [theirs])]
    if options["accelerator"] == "auto":  # Lightning would pick Apple's GPU, which has no float64
        on_gpu = torch.cuda.is_available() and module.model.backend != "numba"
        options["accelerator"] = "cuda" if on_gpu else "cpu"
    with _quiet_lightning(), as_a_job_of_its_own(given):
        try:
            trainer = lightning.Trainer(**options)
            if trainer.world_size > 1 and options.get("strategy", "auto") in ("auto", "ddp") and _by_script(trainer):
                options["strategy"] = DDPStrategy(timeout=timedelta(seconds=timeout))
                trainer = lightning.Trainer(**options)
        except (MisconfigurationException, TypeError) as error:
            raise ValueError(f"cannot set up the trainer: {error}") from None
        ignore_requeue_checkpoints(trainer)
        try:
            with _threads_shared(trainer):
                trainer.fit(module, datamodule=events)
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
    """Its banners and hints are about training neural networks in minibatches."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for hint in "The number of training batches", ".*LeafSpec", "GPU available but not used":
                warnings.filterwarnings("ignore", hint)
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


@torch.no_grad()
def _score_only(module: HawkesModule, events: EventsDataModule) -> None:
    """With every parameter fixed there is nothing to train."""
    events.cut_for(module.model, 0, 1)
    engine = module.model.engine
    module.backend = engine.backend_in_use()
    engine.process.start_from(events.summary, 0)
    engine.process.fitted_to = events.summary.fingerprint
    module.status = Status(float(engine.log_likelihood(events.shard)), 0.0, 1, finished=True, converged=True)
    if events.held_out is not None:
        module.validation_log_likelihood = float(engine.log_likelihood(events.held_out))


def _warn_about(model: Any, status: Status, events: EventsDataModule) -> None:
    def warn(message: str) -> None:
        warnings.warn(message, stacklevel=4)

    if not status.converged:
        warn(
            f"The fit stopped after {status.passes:,} pass{'es' * (status.passes != 1)} without converging, so the "
            "estimates may be off. Raise max_passes, or use fewer decays or a penalty."
        )
    if (radius := model.spectral_radius()) >= 1:
        warn(
            f"The spectral radius is {radius:.3g}, not below 1: the fitted process is explosive, and long forecasts "
            "will run away. A trend that the baseline misses, or a decay slower than the window, often causes this."
        )
    if events.num_ties and (share := events.num_ties / events.summary.num_events) >= TIED_SHARE:
        warn(
            f"{share:.0%} of the events share their time with another. Tied events cannot excite each other, so "
            "excitation faster than the clock's resolution is missed. Rounded times call for the discrete-time "
            "model, ht.DiscreteHawkes on events.bin(WIDTH) (hawkestorch fit FILE --bin WIDTH), or the aggregated one, "
            "ht.bayes.sample_aggregated(events.coarsen(WIDTH)) (hawkestorch sample FILE --bin WIDTH)."
        )
