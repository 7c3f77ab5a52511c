"""`save` and `load`. The file of a posterior or a stream is a model's, with its draws or state as further tensors."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from ..bayes.posterior import Posterior, template_of
from ..models import files
from ..models.model import Model
from ..training.stored import model_in, read_checkpoint
from .prediction.stream import Stream, arrays_of, restored

FORMAT = "hawkestorch posterior"
VERSION = 1
STREAM_FORMAT = "hawkestorch stream"
STREAM_VERSION = 1


def save(model: Model | Posterior | Stream, path: str | os.PathLike[str]) -> None:
    """Write a model, posterior or stream with its labels, unit and origin. A file is replaced only by a whole one."""
    if isinstance(model, Stream):
        header, arrays = files.encoded(model.model)
        state = {f"stream/{name}": each for name, each in arrays_of(model).items()}
        files.write(path, STREAM_FORMAT, STREAM_VERSION, header, arrays | state)
        return
    if not isinstance(model, Posterior):
        files.save(model, path)
        return
    header, arrays = files.encoded(template_of(model))
    header |= {"sampler": model.sampler, "draws": list(model.draws)}
    arrays |= {f"draws/{name}": each for name, each in model.draws.items()}
    arrays |= {f"stats/{name}": each for name, each in model.stats.items()}
    files.write(path, FORMAT, VERSION, header, arrays)


def load(path: str | os.PathLike[str], **parts: nn.Module) -> Any:
    """Read what `save` wrote, a run's folder or a checkpoint's model, onto the CPU. No code in or named by it is run.

    A part of your own class is handed back in, and gets its saved parameters: `load(path, baseline=MyBaseline())`.
    """
    file = Path(path)
    if file.is_dir():
        file = (
            file / "posterior.safetensors" if (file / "posterior.safetensors").exists() else file / "model.safetensors"
        )
    if file.suffix in (".ckpt", ".pt", ".pth") and zipfile.is_zipfile(file):
        return _model_of_checkpoint(file, parts)
    kind, text, arrays = files.read(file, {files.FORMAT: files.VERSION, FORMAT: VERSION, STREAM_FORMAT: STREAM_VERSION})
    try:
        header = json.loads(text)
        model = files.rebuilt(header, arrays, parts)
        if kind == files.FORMAT:
            return model
        if kind == STREAM_FORMAT:
            return restored(model, _under("stream/", arrays))
        stats = _under("stats/", arrays)
        return Posterior(header["sampler"], {name: arrays[f"draws/{name}"] for name in header["draws"]}, model, stats)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load {file}: {error}") from None


def _model_of_checkpoint(file: Path, parts: dict[str, nn.Module]) -> Model:
    checkpoint = read_checkpoint(file)
    try:
        return model_in(checkpoint, parts)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load {file}: {error}") from None


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)}
