"""`fit`. A plain one runs its search here, and any other goes through Lightning, which is imported only then."""

import contextlib
import os
import warnings
from dataclasses import replace
from typing import Any

import torch

from ..data.shard import DataRecord
from ..data.views import view_of
from ..models.model import Model, require_model
from ..optimization.job import Job
from ..optimization.optimizers import Adam, AdamW, Auto, Optimizer, as_adamw
from ..optimization.penalties import Penalty
from ..parts.network import NetworkProcess
from ..support.arguments import as_count, as_number
from ..support.process_wide import warning_filter
from ..support.run_folder import check_folder, folder_of, open_folder
from .accelerator import CPU, Choice, choose_device, choose_device_for_batches, is_plain, moved_to
from .networks import optimizer_for_a_network
from .progress import PassesBar
from .result import FitResult
from .training_data import Source, TrainingData

TIED_SHARE = 0.1
_TRIAL_PASSES = 300


@torch.inference_mode(False)
def fit(
    model: Model,
    data: Source,
    *,
    validation: Source | None = None,
    penalty: Penalty | None = None,
    optimizer: str | Optimizer | AdamW = "auto",
    max_passes: int | None = None,
    restarts: int = 0,
    seed: int | None = None,
    progress: bool = True,
    log_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
    timeout_seconds: float = 300.0,
    **trainer_options: Any,
) -> FitResult:
    """Maximise the likelihood, changing `model` in place. It stops by itself, and warns if it could not converge.

    Decays, exponents and mark coefficients stay where the data can show them. It warns of one that ends at a limit.

    Args:
        validation: held-out events, scored as the fit goes. They steer only "adamw", which stops early on them.
            Without them, `NeuralHawkes` holds out a tenth of the sequences.
        penalty: from `ht.penalties`; none by default.
        optimizer: "auto" searches for the best decays, and uses Newton's method where it applies and else L-BFGS.
            Or "newton", "lbfgs" or "adam"; or "adamw", on mini-batches of sequences; or their classes in
            `ht.training`, to change their options. For `NeuralHawkes`, "auto" is AdamW with settings that suit it.
        max_passes: a limit on sweeps over the data, by default 10,000 for each start. The search is not counted.
            With "adamw", a pass is an epoch.
        restarts: further starts, with the decays spread differently. The best optimum is kept.
        seed: of the shuffling, a network's first weights and any dropout under "adamw". Nothing else is drawn.
        log_dir: a folder for TensorBoard logs and checkpoints. Without it no file is written.
        resume, overwrite: go on from the checkpoint in `log_dir`, if there is one, or replace it.
        checkpoint_seconds: the time between checkpoints. SIGTERM and Ctrl-C save one too.
        timeout_seconds: how long a rank waits for the others before it gives up with an error.
        trainer_options: for Lightning's `Trainer`, such as `accelerator` and `devices`. By default it takes one GPU
            if the model is on it, or if the kernels work there and the whole fit is estimated to be faster; and else
            the CPU. The result's `device_choice` says which, and why.
    """
    if isinstance(require_model(model).process, NetworkProcess):
        optimizer = optimizer_for_a_network(optimizer, penalty)
        trainer_options.setdefault("gradient_clip_val", 1.0)
    job = job_of(model, penalty, optimizer, max_passes, restarts)
    adamw = as_adamw(optimizer)
    seed = None if seed is None else as_count("seed", seed, 0)
    checkpoint_seconds = as_number("checkpoint_seconds", checkpoint_seconds, 0)
    timeout_seconds = as_number("timeout_seconds", timeout_seconds, 1)
    folder = folder_of(log_dir, resume)
    is_first = True
    if folder is None and adamw is None and is_plain(trainer_options):
        events = TrainingData(data, validation)
        choice = choose_device(job, events, trainer_options)
        result = fit_here(job, events, progress, choice.device)
    else:
        from .adamw_fit import fit_by_adamw
        from .data_module import EventsDataModule
        from .launch import is_first_rank
        from .module import HawkesModule
        from .trainer import train

        events = EventsDataModule(data, validation)
        choice = Choice(CPU)
        if trainer_options.get("accelerator", "auto") == "auto":
            if adamw is None:
                choice = choose_device(job, events, trainer_options)
            else:
                choice = choose_device_for_batches(model, trainer_options)
            trainer_options["accelerator"] = choice.device.type
        is_first = is_first_rank(trainer_options)
        if folder is not None and is_first:
            check_folder(folder, resume, overwrite)
            open_folder(folder)
        if not job.num_parameters:
            result = fit_here(job, events, progress)
        elif adamw is not None:
            result = fit_by_adamw(
                job,
                events,
                adamw,
                seed,
                folder=folder,
                resume=resume,
                progress=progress,
                checkpoint_seconds=checkpoint_seconds,
                timeout_seconds=timeout_seconds,
                options=trainer_options,
            )
        else:
            module = HawkesModule(model, penalty, job.asked, max_passes, restarts)
            result = train(
                module, events, folder, resume, progress, checkpoint_seconds, timeout_seconds, trainer_options
            )
    if is_first:
        _warn_about(model, result, events)
    return replace(result, device_choice=choice.reason)


def job_of(model: Model, penalty: Penalty | None, optimizer: object, max_passes: int | None, restarts: int) -> Job:
    """A fit by AdamW starts and ends as one by Adam does, and takes its own steps in between."""
    if as_adamw(optimizer) is None:
        return Job(model, penalty, optimizer, max_passes, restarts)
    job = Job(model, penalty, Adam(), max_passes, restarts)
    if job.restarts:
        raise ValueError("optimizer='adamw' makes one start, so it takes no restarts; run it with other seeds instead")
    return job


def fit_here(job: Job, events: TrainingData, progress: bool, device: torch.device | None = None) -> FitResult:
    """In this process and without Lightning, on `device` or else where the model is. It gives no warnings."""
    model = job.model
    events.cut_for(model, 0, 1)
    job.begin(events.shard, events.summary, device or model.process.device)
    with contextlib.nullcontext() if device is None else moved_to(model, device):
        return _search_and_score(job, events, progress)


def _search_and_score(job: Job, events: TrainingData, progress: bool) -> FitResult:
    engine = job.model.engine
    if job.num_parameters:
        with job.threads():
            driver = job.driver()
            try:
                with PassesBar(job.max_passes, 0, progress) as bar:
                    while not driver.finished:
                        driver.advance()
                        bar.show(driver)
            finally:  # after Ctrl-C too
                if driver.has_leader:
                    driver.write()
                    job.record_end(driver.converged, driver.passes)
        result = FitResult(driver.log_likelihood, driver.converged, driver.passes)
    else:
        result = FitResult(job.log_likelihood(), converged=True, passes=1)
    with torch.no_grad():
        held_out = None if events.held_out is None else float(engine.log_likelihood(events.held_out))
    return replace(result, validation_log_likelihood=held_out, backend=engine.backend_in_use())


def _warn_about(model: Model, result: FitResult, events: TrainingData) -> None:
    def warn(message: str) -> None:
        warnings.warn(message, stacklevel=5)

    for shortfall in model.process.shortfalls:
        warn(shortfall)
    if model.process.transmission is None and (radius := model.process.spectral_radius()) >= 1:
        warn(
            f"The spectral radius is {radius:.3g}, not below 1: the fitted process is explosive, and long forecasts "
            "will run away. A trend that the baseline misses, or a decay slower than the window, often causes this."
        )
    if isinstance(model.process, NetworkProcess):
        model.process.network.warn_of_ties()
    elif events.num_ties and (share := events.num_ties / events.summary.num_events) >= TIED_SHARE:
        warn(
            f"{share:.0%} of the events share their time with another. Tied events cannot excite each other, so "
            "excitation faster than the clock's resolution is missed. Rounded times call for the discrete-time "
            "model, ht.DiscreteHawkes on events.bin(WIDTH) (hawkestorch fit FILE --bin WIDTH), or the aggregated one, "
            "ht.bayes.sample_aggregated(events.coarsen(WIDTH)) (hawkestorch sample FILE --bin WIDTH)."
        )


def trial_fit(model: Model, data: DataRecord, penalty: Penalty | None) -> FitResult:
    """A quiet and slightly rough fit, of a model that is only to be compared with others."""
    with warning_filter("ignore", UserWarning), torch.inference_mode(False):
        return fit_here(Job(model, penalty, Auto(tolerance=0.05), _TRIAL_PASSES, 0), TrainingData(view_of(data)), False)
