"""The model that a command's options and settings describe."""

import argparse
import re
from typing import Any

import hydra
import torch

from ..analysis.files import load
from ..models.model import Model
from . import configs
from .arguments import COUNTS
from .configs import Settings, given

_BUILT_IN_PART = re.compile(r"hawkestorch\.(backgrounds|baselines|excitations|kernels|responses)\.[A-Z]\w+")


def implied_by(arguments: argparse.Namespace) -> str | None:
    """The family that the kind of data calls for, as a name in `configs/model`."""
    if arguments.bin is not None or any(getattr(arguments, name) for name in COUNTS):
        return "discrete"
    return "spatiotemporal" if arguments.location else "marked" if arguments.jumps else None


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


def build(settings: Settings, num_nodes: int) -> Model:
    name = settings["model"]["dtype"]
    dtype = {"float64": torch.float64, "float32": torch.float32}.get(name, name)
    background = given(background=configs.build(settings["background"]))
    return configs.build(settings["model"], _partial_=True)(num_nodes=num_nodes, dtype=dtype, **background)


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
