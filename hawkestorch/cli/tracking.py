"""A job's callbacks and loggers, and the record by which TensorBoard compares jobs."""

import inspect
import shutil
from pathlib import Path

import hydra
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from ..optimization.optimizers import AdamW
from ..support.run_folder import CHECKPOINT
from ..training.trainer import logger_in
from . import configs
from .configs import Settings

_FINAL = Path("tensorboard/final")
_NOT_SETTINGS = {"out", "resume", "overwrite", "progress", "checkpoint_seconds", "timeout_seconds"}


def trainer_options(settings: Settings, folder: Path) -> Settings:
    """With an object for each `_target_`. Without `logger`, `ht.fit` takes TensorBoard."""
    options = {name: configs.with_objects(value) for name, value in settings["trainer"].items()}
    callbacks = _objects("callbacks", settings.get("callbacks") or {}, Callback, folder)
    if callbacks:
        own = options.get("callbacks") or []
        options["callbacks"] = callbacks + (own if isinstance(own, list) else [own])

    chosen = dict(settings.get("logger") or {})
    is_enabled = chosen.pop("enabled", None)
    loggers = _objects("logger", chosen, Logger, folder)
    if "logger" in options and (loggers or (is_enabled is False and not isinstance(options["logger"], bool))):
        raise ValueError("trainer.logger and the group logger both choose the loggers; leave one of them out")
    if is_enabled is False or not (is_enabled or loggers or "logger" in options):
        options["logger"] = False
    elif loggers:
        has_tensorboard = is_enabled and "_target_" not in chosen
        options["logger"] = list(filter(None, [has_tensorboard and logger_in(folder), *loggers]))
    for callback in callbacks:
        _require_its_metric(callback, settings, has_logger=options.get("logger") is not False)
    return options


def _require_its_metric(callback: Callback, settings: Settings, has_logger: bool) -> None:
    name = type(callback).__name__
    has_validation = settings["data"].get("validation") or settings["data"]["holdout"]
    if getattr(callback, "monitor", None) == "log_likelihood/validation" and not has_validation:
        raise ValueError(f"{name} watches the validation score, so it needs data.validation or data.holdout")
    is_network = settings["model"].get("_target_") == "hawkestorch.NeuralHawkes"
    has_rate = is_network or isinstance(configs.build(settings["optimizer"]), AdamW)
    if isinstance(callback, LearningRateMonitor) and not (has_rate and has_logger):
        raise ValueError(f"{name} needs optimizer=adamw and a logger")


def _objects(group: str, chosen: Settings, kind: type, folder: Path) -> list:
    """A group is one `_target_`, or has one under each name. Those that write files default to the run's folder."""
    if not isinstance(chosen, dict):
        raise ValueError(f"{group} must hold a _target_, or names that each hold one; got {chosen!r}")
    entries = {group: chosen} if "_target_" in chosen else {f"{group}.{name}": each for name, each in chosen.items()}
    made = []
    for key, entry in entries.items():
        if entry is None:
            continue
        if not isinstance(entry, dict) or "_target_" not in entry:
            raise ValueError(f"there is no setting {key!r}; each entry of {group} needs a _target_, which is its class")
        with configs.as_value_errors():
            takes = inspect.signature(hydra.utils.get_object(entry["_target_"])).parameters
        places = {"save_dir": folder, "dirpath": (folder / CHECKPOINT).parent}
        own_places = {name: str(path) for name, path in places.items() if name in takes and entry.get(name) is None}
        made.append(configs.build(entry, **own_places))
        if not isinstance(made[-1], kind):
            raise ValueError(f"{key} must be a Lightning {kind.__name__}; got {type(made[-1]).__name__}")
    return made


def log_final(settings: Settings, scores: dict[str, float], options: Settings, folder: Path) -> None:
    """Give each of the job's loggers its settings with its final scores. `options` are from `trainer_options`."""
    shutil.rmtree(folder / _FINAL, ignore_errors=True)  # an overwritten or resumed run's
    chosen = options.get("logger", True)
    chosen = logger_in(folder) if chosen is True else chosen
    flat = _hyperparameters(settings)
    loggers: list = chosen if isinstance(chosen, list) else [chosen]
    for logger in filter(None, loggers):
        if isinstance(logger, TensorBoardLogger):
            _write_hparams(Path(logger.log_dir) / _FINAL.name, flat, scores)
        else:
            logger.log_hyperparams(flat)
            logger.log_metrics(scores)
            logger.finalize("success")


def _hyperparameters(settings: Settings) -> Settings:
    """By dotted key, with a class under its group's name. What is unset is left out."""
    flat: Settings = {}
    for key, value in configs.leaves({name: settings[name] for name in settings if name not in _NOT_SETTINGS}, ""):
        if key.endswith("._target_"):
            flat[key[1:].removesuffix("._target_")] = str(value).rpartition(".")[2]
        elif value not in (None, []):
            flat[key[1:]] = value if type(value) in (int, float) else str(value)
    return flat


def _write_hparams(folder: Path, flat: Settings, scores: dict[str, float]) -> None:
    """Lightning's way also writes a list of columns, and TensorBoard then shows only one job's for the whole sweep."""
    from torch.utils.tensorboard import FileWriter
    from torch.utils.tensorboard.summary import hparams, scalar

    _, start, end = hparams(flat, scores)
    writer = FileWriter(str(folder))
    for summary in start, *(scalar(name, value) for name, value in scores.items()), end:
        writer.add_summary(summary, 0)
    writer.close()
