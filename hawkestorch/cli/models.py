"""The model that a command's options and settings describe."""

import argparse
import inspect
import os
import re
from typing import Any

import hydra
import torch

from ..analysis.files import load
from ..data.count_record import CountRecord
from ..data.shard import Data, DataRecord
from ..data.views import record_of
from ..models.model import Model
from ..parts.baselines import Baseline, LogLinear, Periodic, Piecewise, Product, Sum
from . import configs, known
from .arguments import COUNTS, KNOWN, flag
from .configs import Settings, given

DEFAULTS = None, "hawkestorch.baselines.Constant", "hawkestorch.excitations.Dense"  # in the config of a plain part
_CURVES = "walk", "trend"
_ARGUMENTS = {
    "graph": "excitation",
    "population": "baseline",
    "covariates": "baseline",
    "transmission_covariates": "transmission",
    "transmission_steps": "transmission",
    "serial_interval": "kernel",
}
_TAKEN_BY = {
    "renewal": "events, with model=hawkes",
    "response": "model=hawkes, or on counts model=histogram",
    "overdispersion": "counts (--counts or --bin)",
    "transmission": "model=hawkes and for counts",
    "excitation": "model=hawkes, model=spatiotemporal and counts",
    "baseline": "the models that have a baseline",
    "kernel": "counts, with model=histogram",
}
_BUILT_IN_PART = re.compile(r"hawkestorch\.(backgrounds|baselines|excitations|kernels|responses)\.[A-Z]\w+")


def implied_by(arguments: argparse.Namespace) -> str | None:
    """The family that the kind of data calls for, as a name in `configs/model`."""
    if arguments.bin is not None or any(getattr(arguments, name) for name in COUNTS):
        has_lags = any(getattr(arguments, name, None) for name in ("serial_interval", "response"))
        return "histogram" if has_lags else "discrete"
    return "spatiotemporal" if arguments.location else "marked" if arguments.jumps else None


def follow_flags(settings: Settings, arguments: argparse.Namespace) -> None:
    """Put the flags that describe the model among the settings."""
    overdispersion = {"shared": "shared", "each": True}.get(arguments.overdispersion)
    chosen = given(renewal=arguments.renewal, response=arguments.response, overdispersion=overdispersion)
    for name in [*chosen, *given(transmission=arguments.transmission)]:
        _require_taken(settings["model"], name, flag(name))
    settings["model"] |= chosen
    data = settings["data"]
    data |= given(**{name: getattr(arguments, name, None) for name in KNOWN})
    interval = arguments.serial_interval
    if interval is not None and not os.path.exists(interval) and re.fullmatch(r"(?:\d+\.?\d*(,|$))+", interval):
        data["serial_interval"] = [float(each) for each in interval.split(",") if each]
    curve = arguments.transmission
    if curve is None:
        return
    if settings["model"].get("transmission") is not None:
        raise ValueError("--transmission and model/transmission both give the transmission; choose one")
    if curve in _CURVES:
        settings["model"]["transmission"] = {"_target_": f"hawkestorch.baselines.{curve.capitalize()}"}
    elif os.path.exists(curve) or os.path.splitext(curve)[1][1:].isalpha():
        data["transmission_covariates"] = curve
    elif any(map(str.isdigit, curve)):
        data["transmission_steps"] = curve.split(",")
    else:
        raise ValueError(f"--transmission must be walk, trend, a file, or the times of its steps; got {curve!r}")


def _require_taken(model: Settings, argument: str, option: str) -> None:
    with configs.as_value_errors():
        family = hydra.utils.get_object(model["_target_"])
    if argument not in inspect.signature(family).parameters:
        raise ValueError(f"{option} does not go with {family.__name__}; it is for {_TAKEN_BY[argument]}")


def follow_columns(settings: Settings) -> None:
    """Make the model use the marks and locations that are read."""
    model = settings["model"]
    data = settings["data"]
    if data["mark"] is not None and model.get("mark_effect", "") is None and not settings.get("auto"):
        model["mark_effect"] = "exponential"
    if "spread" in model and data["location"]:
        model["spread"] = model["spread"] or True
        model["lonlat"] |= bool(data["lonlat"])
        data["lonlat"] = False  # since the model takes degrees as they are


def build(settings: Settings, data: Data) -> Model:
    name = settings["model"]["dtype"]
    dtype = {"float64": torch.float64, "float32": torch.float32}.get(name, name)
    background = given(background=configs.build(settings["background"]))
    parts = _known_parts(settings["model"], settings["data"], record_of(data))
    return configs.build(settings["model"], _partial_=True)(
        num_nodes=data.num_nodes, dtype=dtype, **background, **parts
    )


def known_in(data: Settings) -> list[str]:
    return [name for name in KNOWN if data.get(name) is not None]


def _known_parts(model: Settings, data: Settings, record: DataRecord) -> dict[str, object]:
    """The constructor's arguments that come from the data's settings."""
    names = known_in(data)
    for name, needed in ("hops", "graph"), ("covariate_lags", "covariates"):
        if name in names and needed not in names:
            raise ValueError(f"{flag(name)} needs {flag(needed)}")
    if "serial_interval" in names and not (isinstance(record, CountRecord) and "max_lag" in model):
        raise ValueError("--serial-interval is for counts (--counts or --bin), with model=histogram")
    for name in _ARGUMENTS.keys() & names:
        argument = _ARGUMENTS[name]
        _require_taken(model, argument, flag(name))
        if argument != "baseline" and not _is_default(model.get(argument)):
            raise ValueError(f"{flag(name)} sets the model's {argument}, so leave out model/{argument}")
    parts: dict[str, object] = {}
    if "graph" in names:
        parts["excitation"] = known.graph_of(data, record)
    if "covariates" in names or "population" in names:
        parts["baseline"] = _times_own_baseline(known.baseline_of(data, record), model)
    if "transmission_covariates" in names or "transmission_steps" in names:
        parts["transmission"] = known.transmission_of(data, record)
    if "serial_interval" in names:
        kernel = known.serial_interval_of(data["serial_interval"])
        parts |= {"kernel": kernel, "max_lag": None, "fixed": [*model["fixed"], "kernel"]}
    return parts


def _is_default(part: object) -> bool:
    return part is None or (isinstance(part, dict) and all(value in DEFAULTS for value in part.values()))


def _times_own_baseline(baseline: LogLinear, model: Settings) -> Baseline:
    if _is_default(model.get("baseline")):
        return baseline
    own = configs.with_objects(model["baseline"])
    if not isinstance(own, Baseline):
        raise ValueError("--covariates and --population set the baseline's level, so leave out model.baseline")
    factors = own.members if isinstance(own, Product) else [own]
    if baseline.offset is not None and any(isinstance(part, Periodic | Piecewise | Sum) for part in factors):
        raise ValueError(
            "this baseline has rates of its own for each node, which would undo --population; "
            "model/baseline=seasonal has cycles and steps that all nodes share"
        )
    return baseline * own


def load_run(arguments: argparse.Namespace) -> Any:
    """With `--config-dir`, the user's own parts are built again from the run's settings."""
    folder = arguments.config_dir
    parts = {} if folder is None else _own_parts(arguments.model, folder)
    try:
        return load(arguments.model, **parts)
    except ValueError as error:
        problem, is_own, _ = str(error).partition("; pass a new one")
        if not is_own:
            raise
        raise ValueError(f"{problem}; name the run's folder, and with --config-dir that of the part's config") from None


def _own_parts(run: str, folder: str) -> dict[str, torch.nn.Module]:
    """A run may come from anyone, so only the classes that the user's own config files name are built."""
    texts = [path.read_text(encoding="utf-8") for path in configs.own_folder(folder).rglob("*.yaml")]
    trusted = {target for text in texts for target in re.findall(r"_target_:\s*['\"]?([\w.]+)", text)}
    chosen = configs.settings_of(run, "model") | {"background": configs.settings_of(run, "background")}
    parts = {}
    for name, part in chosen.items():
        own = [target for target in _targets_in(part) if not _BUILT_IN_PART.fullmatch(target)]
        for target in own:
            if target not in trusted:
                raise ValueError(f"the run's {name} uses {target}, which no config file in {folder} names")
            with configs.as_value_errors():
                kind = hydra.utils.get_object(target)
            if not (isinstance(kind, type) and issubclass(kind, torch.nn.Module)):
                raise ValueError(f"the run's {name} uses {target}, which is not the class of a part")
        if own and "${" in str(part):
            raise ValueError(f"the run's {name} has an interpolation, which no run writes")
        if own:
            parts[name] = configs.build(part)
    return parts


def _targets_in(value: object) -> list[str]:
    if isinstance(value, dict):
        own = [str(value["_target_"])] if "_target_" in value else []
        return own + _targets_in(list(value.values()))
    return [target for each in value for target in _targets_in(each)] if isinstance(value, list) else []
