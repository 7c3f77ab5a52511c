"""`save` and `load`, for models and posteriors. A posterior's file is a model's, with its draws as further tensors."""

import json
import os
from pathlib import Path
from typing import Any

from torch import nn

from ..models import files
from ..models.model import Model
from .posterior import Posterior

FORMAT, VERSION = "hawkestorch posterior", 1


def save(model: Model | Posterior, path: str | os.PathLike[str]) -> None:
    """Write a model or a posterior with its labels, unit and origin. A file is replaced only by a complete one."""
    if not isinstance(model, Posterior):
        files.save(model, path)
        return
    header, arrays = files.encoded(model._template)
    header |= {"sampler": model.sampler, "draws": list(model.draws)}
    files.write(path, FORMAT, VERSION, header, arrays | {f"draws/{name}": each for name, each in model.draws.items()})


def load(path: str | os.PathLike[str], **parts: nn.Module) -> Any:
    """Read a model or a posterior from its file or its run folder, onto the CPU. No code in or named by it is run.

    A part of your own class is handed back in, and gets its saved parameters: `load(path, baseline=MyBaseline())`.
    """
    file = Path(path)
    if file.is_dir():
        file = (
            file / "posterior.safetensors" if (file / "posterior.safetensors").exists() else file / "model.safetensors"
        )
    kind, text, arrays = files.read(file, {files.FORMAT: files.VERSION, FORMAT: VERSION})
    try:
        model = files.rebuilt(header := json.loads(text), arrays, parts)
        if kind == files.FORMAT:
            return model
        return Posterior(header["sampler"], {name: arrays[f"draws/{name}"] for name in header["draws"]}, model)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load {file}: {error}") from None
