"""`ht.fit` on mini-batches: its data, its checkpoint and its result."""

from pathlib import Path

import torch

from ..data.counts import Counts
from ..data.events import Events
from ..data.views import view_of
from ..optimization.job import Job
from ..optimization.optimizers import AdamW
from ..parts.network import NetworkProcess
from ..parts.responses import Rectified
from ..support.run_folder import CHECKPOINT
from .adamw_callbacks import EpochAverage, Plateaus, log_likelihood_of
from .adamw_module import AdamWModule
from .checkpoints import CheckpointsAndSignals
from .networks import sequences_for_a_network
from .ranks import Status
from .result import FitResult
from .sequence_data import SequenceDataModule
from .sequence_module import require_differentiable
from .stored import read_checkpoint, require_same_task
from .trainer import run_trainer
from .training_data import TrainingData

_MOST_EPOCHS = 10_000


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
    require_differentiable(model, job.penalty)
    if type(model.process.response) is Rectified:
        raise ValueError(
            "optimizer='adamw' cannot be combined with a rectified response, where one step can leave an event with no "
            "rate; use response='softplus', or optimizer='auto'"
        )
    module = AdamWModule(job, settings, seed)
    gpus = range(0 if options["accelerator"] == "cpu" else torch.cuda.device_count())
    with torch.random.fork_rng(gpus, enabled=seed is not None):  # a network draws its weights when it sees the data
        if seed is not None:
            torch.manual_seed(seed % 2**64)
        train, validation = (None if each is None else view_of(each) for each in events.read_for(model))
    if not isinstance(train, Events) or isinstance(validation, Counts):
        raise ValueError("optimizer='adamw' takes batches of sequences, and counts are one sequence; use 'auto'")
    if validation is not None and not len(validation):
        raise ValueError("the validation data has no events, so it cannot say when to stop")
    job.begin(events.shard, events.summary, model.process.device)
    is_network = isinstance(model.process, NetworkProcess)
    steps_on, stops_on = sequences_for_a_network(train, validation) if is_network else (train, validation)
    data = SequenceDataModule(steps_on, stops_on, batch_size=settings.batch_size, seed=seed)

    path = folder / CHECKPOINT if folder is not None and resume and (folder / CHECKPOINT).exists() else None
    passes = 0 if path is None else _passes_in(read_checkpoint(path), module)
    callbacks = [
        EpochAverage(module),
        Plateaus(module, data, checkpoint_seconds, progress),
        CheckpointsAndSignals(folder, resume),
    ]
    options = {"max_epochs": max(job.max_passes or _MOST_EPOCHS, passes), "num_sanity_val_steps": 0} | options
    with torch.random.fork_rng(gpus), job.threads():
        run_trainer(module, data, folder, callbacks, timeout_seconds, options, path)

    status = module.status
    job.record_end(status.converged, status.passes)
    data.trainer = None  # so that each rank scores all the sequences
    score = None if validation is None else log_likelihood_of(model, data.for_scoring(validation))
    total = log_likelihood_of(model, data.for_scoring(train))
    return FitResult(total, status.converged, status.passes, score, model.engine.backend_in_use())


def _passes_in(checkpoint: dict, module: AdamWModule) -> int:
    """It refuses the checkpoint of any other fit."""
    saved = module.entry_in(checkpoint, "SequenceModule")
    if "task" not in saved:
        raise ValueError("cannot resume: the checkpoint is from a Trainer of your own, and not from ht.fit")
    require_same_task(module.task(checkpoint["state_dict"]), saved["task"])
    return Status(*checkpoint["state_dict"]["_extra_state"]["status"]).passes
