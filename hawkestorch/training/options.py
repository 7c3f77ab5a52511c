"""Checking `fit`'s options ahead of a long search, at whose end they are first used."""

import inspect
from collections.abc import Mapping
from pathlib import Path

from ..data.shard import Data
from ..models.hawkes import Poisson
from ..support.arguments import as_number
from ..support.run_folder import check_folder, folder_of
from .accelerator import choose_device, is_plain
from .fitting import fit, job_of
from .training_data import TrainingData


def check_fit_options(data: Data, options: Mapping[str, object]) -> Path | None:
    """Raise what `fit` would for these options, whatever the model. It returns the run's folder, if there is one."""
    bound = inspect.signature(fit).bind(Poisson(1), data, **options)
    bound.apply_defaults()
    given = bound.arguments
    job = job_of(given["model"], None, given["optimizer"], given["max_passes"], given["restarts"])
    events = TrainingData(data, given["validation"])
    as_number("checkpoint_seconds", given["checkpoint_seconds"], 0)
    as_number("timeout_seconds", given["timeout_seconds"], 1)
    folder = folder_of(given["log_dir"], given["resume"])
    trainer_options = given["trainer_options"]
    is_first = True
    if not is_plain(trainer_options):
        from .launch import is_first_rank
        from .trainer import check_trainer_options

        check_trainer_options(trainer_options)
        is_first = is_first_rank(trainer_options)
    elif trainer_options.get("accelerator", "auto") != "auto":
        choose_device(job, events, trainer_options)
    if folder is not None and is_first:
        check_folder(folder, given["resume"], given["overwrite"])
    return folder
