"""`hawkestorch sample`."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import yaml

from .. import bayes
from ..analysis.files import save
from ..analysis.tables import describe
from ..bayes.histogram import phase_options, phases_of
from ..data.coarse import CoarseEvents
from ..data.shard import Data, require_repeated_labels
from ..data.views import record_of
from ..reports.sampling_run import Sampled
from ..support.process_wide import recorded_warnings
from ..support.run_folder import CHAINS
from . import configs, inputs, models, runs
from .arguments import reading_options
from .configs import Settings, given

_SAMPLERS: dict[str, Callable[..., bayes.Posterior]] = {
    name: getattr(bayes, f"sample_{name}") for name in ("aggregated", "histogram", "marked")
}
_SAMPLERS["nuts"] = lambda data, model, **options: bayes.sample(model, data, **options)
_UNFINISHED = "unfinished.safetensors"


def run(arguments: argparse.Namespace) -> None:
    implied = arguments.sampler or ("marked" if arguments.jumps else None)
    choices = {"sampler": implied, "model": models.implied_by(arguments)}
    settings = configs.compose("sample", arguments.overrides, arguments.file is not None, **choices)
    settings |= given(out=arguments.out, resume=arguments.resume, overwrite=arguments.overwrite)
    settings |= given(seed=arguments.seed, phases=arguments.phases)
    settings["data"] |= given(path=arguments.file) | reading_options(arguments)
    settings["priors"] |= {} if arguments.priors is None else _read_priors(arguments.priors)
    inputs.anchored(settings["data"])
    checkpoints = ["phase-1" / CHAINS if settings["phases"] else CHAINS]
    runs.check_out(settings, checkpoints)
    options = dict(settings["sampler"])
    if (name := options.pop("name")) not in _SAMPLERS:
        raise ValueError(f"sampler.name must be one of {', '.join(_SAMPLERS)}; got {name!r}")
    if settings["data"]["holdout"]:
        raise ValueError("data.holdout is for fits; cut the data with --end instead")
    options |= given(**{key: settings[key] for key in ("priors", "chains", "draws", "warmup", "thin")})
    options |= {key: settings[key] for key in ("seed", "resume", "overwrite", "checkpoint_seconds")}
    options["progress"] = settings["progress"] and sys.stderr.isatty()
    if name == "nuts":
        models.follow_columns(settings)
    elif any(each.lstrip("+").startswith("model") for each in arguments.overrides) or models.known_in(settings["data"]):
        raise ValueError(f"the {name} sampler has a model of its own; to choose one, use --sampler nuts")
    else:
        del settings["model"]
        options |= given(background=configs.build(settings["background"]))
    data = inputs.read(settings["data"], coarse=name == "aggregated")
    print(f"{'Read' if settings['data']['path'] else 'Simulated an example:'} {describe(data)}", flush=True)
    if isinstance(data, Data):
        require_repeated_labels(record_of(data))
    if name == "nuts":
        options["model"] = models.build(settings, data)
    cuts = [int(cut) if str(cut).lstrip("-").isdigit() else cut for cut in settings["phases"]]
    parts = phases_of(data, cuts) if cuts else [data]
    folder = inputs.claim_in(Path("runs")) if settings["out"] is None else Path(str(settings["out"]))
    options["log_dir"] = folder
    own_options = phase_options(len(parts), options) if cuts else [options]
    try:
        for number, (part, own) in enumerate(zip(parts, own_options, strict=True), 1):
            if cuts:
                print(f"\nPhase {number}: {describe(part)}", flush=True)
            _sample(name, part, own, settings)
    except BaseException as error:
        runs.say_how_to_resume(error, folder, checkpoints)
        raise


def _sample(name: str, data: Data | CoarseEvents, options: Settings, settings: Settings) -> None:
    folder = options["log_dir"]
    began = time.monotonic()
    with recorded_warnings() as notes:
        try:
            posterior = _SAMPLERS[name](data, **options)
        except (KeyboardInterrupt, SystemExit) as stop:
            if (so_far := getattr(stop, "posterior", None)) is not None:
                save(so_far, folder / _UNFINISHED)
                print(f"The draws so far, {so_far.num_draws:,} of each chain, are in {folder / _UNFINISHED}")
            raise
    source = Path(settings["data"]["path"] or "a simulated example").name
    finished = Sampled(posterior, data, source, time.monotonic() - began, notes, options["progress"])
    finished.write_model(folder)
    (folder / _UNFINISHED).unlink(missing_ok=True)
    (folder / "model.safetensors").unlink(missing_ok=True)  # an overwritten fit's
    configs.write(settings | {"out": str(folder)}, folder / "config.yaml")
    finished.write_analysis(folder)
    print(finished.text(folder))
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)


def _read_priors(path: str) -> Settings:
    try:
        priors = yaml.safe_load(Path(path).read_text(encoding="utf-8-sig"))
    except (yaml.YAMLError, UnicodeError) as error:
        raise ValueError(f"cannot read {path} as YAML: {error}") from None
    priors = priors.get("priors", priors) if isinstance(priors, dict) else priors
    if not isinstance(priors, dict):
        raise ValueError(f"{path} must hold a line for each prior, such as baseline: {{gamma: [1, 0.01]}}")
    return priors
