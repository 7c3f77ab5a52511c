"""Model files: safetensors with a versioned JSON header. Loading builds only the classes listed here.

The tensors are the parameters in natural units, under the names of `estimates()`, and any arrays that built-in parts
were constructed with. A checksum covers header and tensors, since safetensors has none.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import nn

from ..data.clock import Clock
from ..data.files import atomic_write
from . import baselines, excitations
from .hawkes import Hawkes, Poisson
from .model import Model, require_model
from .quantity import Quantity, natural

FORMAT, VERSION = "hawkestorch model", 1

_BUILT_IN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Hawkes, Poisson, excitations.Dense, excitations.Masked, excitations.LowRank),
        *(getattr(baselines, name) for name in baselines.__all__ if name != "Baseline"),
    )
}
Arrays = dict[str, np.ndarray]


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model with its labels, time unit and origin. An existing file is replaced only by a complete one."""
    require_model(model)
    arrays = model.estimates() | {name: buffer.cpu().numpy() for name, buffer in _other_buffers(model).items()}
    header = {
        "model": _encode(model, "model", arrays),
        "fixed": model._fixed(),
        "dtype": str(model._like.dtype).removeprefix("torch."),
        "labels": model._labels,
        **model._clock.to_json(),
    }
    if not all(np.isfinite(array).all() for array in model.estimates().values()):
        raise ValueError("the model has parameters that are not finite, so it was not saved")
    text, arrays = json.dumps(header), {name: np.array(array, order="C") for name, array in arrays.items()}
    metadata = {"format": FORMAT, "version": str(VERSION), "header": text, "sha256": _checksum(text, arrays)}
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(arrays, metadata))


def load(path: str | os.PathLike[str], **parts: nn.Module) -> Any:
    """Read a model from its file or its run folder, onto the CPU. No code in or named by the file is run.

    A part of your own class is handed back in, and gets its saved parameters: `load(path, baseline=MyBaseline())`.
    """
    file = Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"no such model file: {file}")
    try:
        with safetensors.safe_open(file, "numpy") as opened:
            metadata, arrays = opened.metadata() or {}, {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{file} is damaged, or is not a hawkestorch model file ({error})") from None
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{file} is not a hawkestorch model file")
    if metadata.get("version") != str(VERSION):
        raise ValueError(
            f"{file} has format version {metadata.get('version')}, and this is {VERSION}; upgrade hawkestorch"
        )
    if metadata.get("sha256") != _checksum(metadata.get("header", ""), arrays):
        raise ValueError(f"{file} is damaged: its checksum does not match")
    try:
        return _rebuild(json.loads(metadata["header"]), arrays, parts)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load {file}: {error}") from None


def structure_digest(model: Model) -> str:
    """Changes with anything about the model that a fit does not learn."""
    arrays = {name: natural(model._values()[name]) for name in model._fixed()}
    return _checksum(json.dumps(_encode(model, "model", arrays)), arrays)


def _checksum(header: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _other_buffers(model: Model) -> dict[str, torch.Tensor]:
    """The buffers of a user's own parts."""
    owners = ((path, module) for path, module in model.named_modules() if not isinstance(module, Quantity))
    return {f"buffer/{name}": buffer for path, module in owners for name, buffer in module.named_buffers(path, False)}


def _encode(value: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, list):
        return [_encode(item, f"{path}/{index}", arrays) for index, item in enumerate(value)]
    if not isinstance(value, nn.Module):
        return value
    name = type(value).__name__
    if isinstance(value, Model):  # a subclass is saved as the built-in model that it extends
        name = next(kind.__name__ for kind in type(value).__mro__ if kind in _BUILT_IN.values())
    elif _BUILT_IN.get(name) is not type(value):
        return {"custom": name}
    arguments = value._arguments() if isinstance(value, Model) else value.arguments()  # type: ignore[operator]
    return {
        "class": name,
        "arguments": {key: _encode(item, f"{path}/{key}", arrays) for key, item in arguments.items()},
    }


def _decode(value: Any, path: str, arrays: Arrays, **replaced: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, path, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "custom" in value:
        raise ValueError(f"its {path} uses your own class {value['custom']}; pass a new one, as load(path, {path}=...)")
    if value["class"] not in _BUILT_IN:
        raise ValueError(f"it uses {value['class']!r}, which this version of hawkestorch does not have")
    stored = {key: item for key, item in value["arguments"].items() if key not in replaced}
    arguments = {key: _decode(item, path or key, arrays) for key, item in stored.items()}
    return _BUILT_IN[value["class"]](**arguments, **replaced)


def _rebuild(header: dict[str, Any], arrays: Arrays, parts: dict[str, nn.Module]) -> Model:
    if unknown := parts.keys() - header["model"]["arguments"].keys():
        raise ValueError(f"the model has no part called {unknown.pop()!r}")
    dtype = {"float32": torch.float32, "float64": torch.float64}[header["dtype"]]
    model: Model = _decode(header["model"], "", arrays, **parts, fixed=header["fixed"], dtype=dtype)
    values = model._values()
    saved = {name: array.shape for name, array in arrays.items() if "/" not in name}
    if saved != (expected := {name: array.shape for name, array in model.estimates().items()}):
        raise ValueError(f"it holds the parameters {saved}, but the model needs {expected}")
    with torch.no_grad():
        for name, value in values.items():
            if isinstance(value, Quantity):
                value.assign(value.checked(name, arrays[name]))
                value.mark_given()
            else:
                value.copy_(torch.tensor(arrays[name]))
        for name, buffer in _other_buffers(model).items():
            buffer.copy_(torch.tensor(arrays[name]))
    model._describe(header["labels"], Clock.of(header["unit"], header["origin"]))
    model._described = True
    return model
