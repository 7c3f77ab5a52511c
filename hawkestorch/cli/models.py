"""The model that a command's options and settings describe."""

import argparse

import torch

from ..models.model import Model
from . import configs
from .arguments import COUNTS
from .configs import Settings, given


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
