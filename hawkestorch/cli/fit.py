"""`hawkestorch fit`, and the job that `scripts/train.py` shares with it."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from lightning.pytorch import seed_everything

from ..analysis.diagnosis.auto import auto
from ..analysis.jitter import jitter_test
from ..analysis.selection import Selection, select
from ..analysis.tables import describe
from ..data.counts import Counts
from ..data.events import Events
from ..data.grid import as_length
from ..data.shard import Data, require_repeated_labels
from ..data.views import record_of
from ..models.files import save
from ..models.model import Model
from ..optimization.optimizers import AdamW
from ..reports.fit_run import Run
from ..reports.fit_text import text_of
from ..reports.report import write_report
from ..support.arguments import as_count, as_number
from ..support.display import joined_text, wrapped
from ..support.process_wide import recorded_warnings
from ..support.run_folder import CHECKPOINT, JOURNAL
from ..training.fitting import fit
from ..training.launch import is_alone, is_first_rank
from ..training.result import FitResult
from . import configs, inputs, models, runs, tracking
from .arguments import flag, reading_options
from .configs import Settings, given

_PLAIN_PARTS = "Hawkes", "DiscreteHawkes", "baselines.Constant", "excitations.Dense"
_PLAIN_MODEL: list[object] = [None, False, [], "auto", "float64", *(f"hawkestorch.{name}" for name in _PLAIN_PARTS)]


def run(arguments: argparse.Namespace) -> None:
    implied = models.implied_by(arguments)
    chosen = given(over=arguments.select, criterion=arguments.criterion)
    overrides = [*configs.search_path(arguments.config_dir), *arguments.overrides]
    overrides += [f"select.{name}={value}" for name, value in chosen.items()]
    settings = configs.compose("train", overrides, arguments.file is not None, model=implied)
    settings |= given(seed=arguments.seed)
    settings |= given(out=arguments.out, resume=arguments.resume, overwrite=arguments.overwrite, auto=arguments.auto)
    settings["data"] |= given(path=arguments.file, holdout=arguments.holdout) | reading_options(arguments)
    settings["data"] |= given(validation=arguments.validation, test=arguments.test)
    settings |= given(goal=arguments.goal, jitter=arguments.jitter)
    models.follow_flags(settings, arguments)
    train(settings)


def _require_open_choices(settings: Settings) -> None:
    """`auto` builds its own models, so it would pass over these settings in silence."""
    clashes = {
        "--select": settings["select"]["over"],
        "--location": settings["data"]["location"],
        "--jump": settings["data"]["jumps"],
        "optimizer=adamw": isinstance(configs.build(settings["optimizer"]), AdamW),
        "several devices": not is_alone(settings["trainer"]),
    }
    clashes |= dict.fromkeys(map(flag, models.known_in(settings["data"])), True)
    for key, value in configs.leaves(settings["model"], "model"):
        clashes[f"{key.removesuffix('._target_')}={value}"] = value not in _PLAIN_MODEL
    if names := [name for name, is_given in clashes.items() if is_given]:
        raise ValueError(f"--auto chooses the model by itself, and does not go with {joined_text(names)}")


def train(settings: Settings) -> FitResult:
    """Read, fit, write the run's folder and print a summary. Every rank runs this, and the first one writes."""
    first = is_first_rank(settings["trainer"])
    folder = Path(str(settings["out"] or "runs"))
    inputs.anchored(settings["data"])
    if settings.get("auto"):
        _require_open_choices(settings)
    elif settings.get("goal", "explain") != "explain":
        raise ValueError("goal is for auto=true (--auto), which chooses the model")
    models.follow_columns(settings)
    runs.check_out(settings, [CHECKPOINT, JOURNAL], first)
    if settings.get("seed") is not None:
        seed_everything(as_count("seed", settings["seed"], 0, 2**32 - 1), verbose=False)
    with recorded_warnings() as notes:
        try:
            parts = _read(settings["data"], say=first)
            model = models.build(settings, parts["data"])
            _check_jitter(settings, parts["data"])
            # Over several ranks the events are handed over, so that each rank can free all but its own part.
            alone = is_alone(settings["trainer"])
            fetch = parts.__getitem__ if alone or settings["select"]["over"] else parts.pop
            if first and settings["out"] is None:
                folder = inputs.claim_in(folder)
            options = tracking.trainer_options(settings, folder)
            began = time.monotonic()
            model, result, selection = _fit(model, fetch, "validation" in parts, settings, options, folder)
        except BaseException as error:
            if first:
                for note in notes:
                    print(f"warning: {note}", file=sys.stderr)
                runs.say_how_to_resume(error, folder, [CHECKPOINT, JOURNAL])
            raise
        seconds = time.monotonic() - began
        if first and "data" not in parts:
            parts = _read(settings["data"], say=False)
    if first:
        source = Path(settings["data"]["path"] or "a simulated example").name
        fitted_to = parts["data"] if selection is None or selection.data is None else selection.data
        finished = Run(
            model, result, fitted_to, parts.get("validation"), source, seconds, notes, selection, parts.get("test")
        )
        save(model, folder / "model.safetensors")  # first, before any analysis can fail
        (folder / "posterior.safetensors").unlink(missing_ok=True)  # an overwritten run's
        configs.write(settings | {"out": str(folder)}, folder / "config.yaml")
        finished.jitter = _jitter_table(settings, model, fitted_to, notes)
        finished.write_summary(folder)
        tracking.log_final(settings, finished.final_scores(), options, folder)
        finished.write_analysis(folder)
        write_report(finished, folder / "report.html")
        if result.device_choice:
            print(wrapped(result.device_choice))
        print(text_of(finished, folder))
        for note in finished.notes:
            print(f"warning: {note}", file=sys.stderr)
    return result


def _check_jitter(settings: Settings, data: Data) -> None:
    """Before the fit, which would otherwise be lost."""
    if settings.get("jitter") is None:
        return
    if isinstance(data, Counts):
        raise ValueError("--jitter moves events within their bins, so it needs events and not counts")
    as_length("--jitter", settings["jitter"], record_of(data).clock)


def _jitter_table(settings: Settings, model: Model, data: Data, notes: list[str]) -> pd.DataFrame | None:
    if settings.get("jitter") is None:
        return None
    assert isinstance(data, Events)
    try:
        return jitter_test(model, data, settings["jitter"], seed=settings.get("seed") or 0)
    except ValueError as error:
        notes.append(f"The jitter test was left out: {error}")
        return None


def _read(data: Settings, say: bool) -> dict[str, Data]:
    if not 0 <= (holdout := as_number("holdout", data["holdout"])) < 1:
        raise ValueError(f"holdout must be a share from 0 to below 1; got {holdout}")
    if holdout and data.get("validation") is not None:
        raise ValueError("data.holdout (--holdout) and data.validation both give the validation data; choose one")
    events = inputs.read(data)
    if say:
        print(f"{'Read' if data['path'] else 'Simulated an example:'} {describe(events)}", flush=True)
    if holdout and not hasattr(events, "split"):
        raise ValueError("counts by cell cannot be fitted; use hawkestorch sample")
    if isinstance(events, Data):
        require_repeated_labels(record_of(events))
    parts = dict(zip(("data", "validation"), events.split(1 - holdout) if holdout else [events], strict=False))
    return parts | {name: _read_beside(events, name, data, say) for name in ("validation", "test") if data.get(name)}


def _read_beside(events: Data, name: str, data: Settings, say: bool) -> Data:
    """A label that the model will not know is refused now, and not after the fit."""
    try:
        found = inputs.read(inputs.for_another_file(data, data[name]))
        own = record_of(events)
        record_of(found).restated(own.num_nodes, own.given_labels, own.clock, "the training data has")
    except ValueError as error:
        raise ValueError(f"data.{name}: {error}") from None
    if say:
        print(f"Read for {name}: {describe(found)}", flush=True)
    return found


def _fit(
    model: Model,
    fetch: Callable[[str], Data],
    validate: bool,
    settings: Settings,
    trainer_options: Settings,
    folder: Path,
) -> tuple[Model, FitResult, Selection | None]:
    passed = ("max_passes", "restarts", "resume", "overwrite", "checkpoint_seconds", "timeout_seconds")
    options: Settings = {name: settings[name] for name in passed} | {"seed": settings.get("seed")} | trainer_options
    options |= {name: configs.build(settings[name]) for name in ("penalty", "optimizer")}
    options |= {"progress": settings["progress"] and sys.stderr.isatty(), "log_dir": folder}
    options["validation"] = partial(fetch, "validation") if validate else None
    if settings.get("auto"):
        selection = auto(fetch("data"), goal=settings.get("goal", "explain"), **options)
        return selection.model, selection.result, selection
    if (over := settings["select"]["over"]) is None:
        return model, fit(model, partial(fetch, "data"), **options), None
    candidates = {"over": over, "values": settings["select"]["values"], "criterion": settings["select"]["criterion"]}
    selection = select(model, fetch("data"), **candidates, **options)
    return selection.model, selection.result, selection
