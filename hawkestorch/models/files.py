"""Model files: safetensors with a versioned JSON header. Loading builds only the classes listed here.

The tensors are the parameters in natural units, under the names of `estimates()`, and any arrays that built-in parts
were constructed with. A checksum covers header and tensors, since safetensors has none.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import nn

from ..data.clock import Clock
from ..data.hours import Hours
from ..parts import backgrounds, baselines, excitations, kernels, responses
from ..parts.magnitudes import Magnitudes
from ..parts.quantity import Quantity
from ..support.atomic_write import atomic_write
from .discrete import DiscreteHawkes
from .etas import ETAS, LAW
from .hawkes import Hawkes, Poisson
from .histogram import HistogramHawkes
from .marked import MarkedHawkes
from .model import Model, require_model
from .neural import NeuralHawkes
from .spatial import SpatioTemporalHawkes

FORMAT = "hawkestorch model"
VERSION = 1
_MAGNITUDES = "fitted/magnitudes"  # over which an ETAS model's spectral radius is averaged

_BUILT_IN: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (
        *(Hawkes, Poisson, DiscreteHawkes, HistogramHawkes, MarkedHawkes, SpatioTemporalHawkes, ETAS),
        NeuralHawkes,
        *(getattr(excitations, name) for name in excitations.__all__ if name != "Excitation"),
        *(getattr(kernels, name) for name in kernels.__all__ if name != "Kernel"),
        *(getattr(responses, name) for name in responses.__all__),
        *(getattr(backgrounds, name) for name in backgrounds.__all__),
        *(getattr(baselines, name) for name in baselines.__all__ if name != "Baseline"),
    )
}
Arrays = dict[str, np.ndarray]


def save(model: Model, path: str | os.PathLike[str]) -> None:
    require_model(model)
    if not all(np.isfinite(array).all() for array in model.estimates().values()):
        raise ValueError("the model has parameters that are not finite, so it was not saved")
    write(path, FORMAT, VERSION, *encoded(model))


def encoded(model: Model) -> tuple[dict[str, object], Arrays]:
    arrays = model.estimates() | {name: buffer.cpu().numpy() for name, buffer in _other_buffers(model).items()}
    header = {"model": _encode(model, "model", arrays), "fixed": model._fixed(), "labels": model.process.given_labels}
    if unset := model._unset():
        header["placeholders"] = unset
    if model.process.is_from_auto:
        header["is_from_auto"] = True
    if model.process.usual_hours is not None:
        header["usual_hours"] = model.process.usual_hours.spans[0]
    if model.process.shortfalls:
        header["shortfalls"] = model.process.shortfalls
    marks = model.process.marks
    if isinstance(marks, Magnitudes) and marks.sample is not None:
        arrays[_MAGNITUDES] = marks.sample
    return header | {"dtype": str(model.process.dtype).removeprefix("torch."), **model.process.clock.to_json()}, arrays


def write(path: str | os.PathLike[str], kind: str, version: int, header: Mapping[str, object], arrays: Arrays) -> None:
    text = json.dumps(header)
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    metadata = {"format": kind, "version": str(version), "header": text, "sha256": _checksum(text, arrays)}
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(arrays, metadata))


def read(file: Path, versions: dict[str, int]) -> tuple[str, str, Arrays]:
    """The format, header and arrays of a file of one of the formats in `versions`."""
    if not file.is_file():
        raise FileNotFoundError(f"no such model file: {file}")
    try:
        with safetensors.safe_open(file, "numpy") as opened:
            metadata = opened.metadata() or {}
            arrays = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{file} is damaged, or is not a hawkestorch model file ({error})") from None
    kind = metadata.get("format", "")
    if kind not in versions:
        raise ValueError(f"{file} is not a hawkestorch model file")
    version = metadata.get("version")
    if version != str(versions[kind]):
        raise ValueError(f"{file} has format version {version}, and this is {versions[kind]}; upgrade hawkestorch")
    if metadata.get("sha256") != _checksum(metadata.get("header", ""), arrays):
        raise ValueError(f"{file} is damaged: its checksum does not match")
    return kind, metadata["header"], arrays


def structure_digest(model: Model, stored: Mapping[str, torch.Tensor] | None = None) -> str:
    """Changes with anything about the model that a fit does not learn.

    The law of magnitudes has no part in a fit, and releases read it differently from the same catalog. So it is taken
    from a checkpoint's `stored` weights, if those are given. So is a held value that differs only by rounding, as one
    that comes from the data may on another processor.
    """
    arrays = {name: value for name, value in model.estimates().items() if name in model._fixed()}
    for name, ours in arrays.items():
        if stored is not None and f"model.{name}.held" in stored:
            theirs = stored[f"model.{name}.held"].cpu().numpy()
            is_rounding = theirs.shape == ours.shape and np.allclose(theirs, ours, rtol=1e-12, atol=0)
            arrays[name] = theirs if name in LAW or is_rounding else ours
    header = json.dumps(_encode(model, "model", arrays))
    return _checksum(header, {name: value for name, value in arrays.items() if not name.endswith("/learned")})


def _checksum(header: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _other_buffers(model: Model) -> dict[str, torch.Tensor]:
    """The buffers of a user's own parts."""
    owners = (
        (path, module)
        for path, module in model.named_modules()
        if not isinstance(module, Quantity) and type(module) not in _BUILT_IN.values()
    )
    return {f"buffer/{name}": buffer for path, module in owners for name, buffer in module.named_buffers(path, False)}


def _encode(value: object, path: str, arrays: Arrays) -> object:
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
    arguments = value._file_arguments() if isinstance(value, Model) else value.file_arguments()  # type: ignore[operator]
    return {
        "class": name,
        "arguments": {key: _encode(item, f"{path}/{key}", arrays) for key, item in arguments.items()},
    }


def _decode(value: Any, path: str, arrays: Arrays, **replaced: object) -> Any:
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


def rebuilt(header: dict[str, Any], arrays: Arrays, parts: dict[str, nn.Module]) -> Model:
    if unknown := parts.keys() - header["model"]["arguments"].keys():
        raise ValueError(f"the model has no part called {unknown.pop()!r}")
    dtype = {"float32": torch.float32, "float64": torch.float64}[header["dtype"]]
    model: Model = _decode(header["model"], "", arrays, **parts, fixed=header["fixed"], dtype=dtype)
    saved = {name: array.shape for name, array in arrays.items() if "/" not in name}
    expected = {name: array.shape for name, array in model.estimates().items()}
    if saved != expected:
        raise ValueError(f"it holds the parameters {saved}, but the model needs {expected}")
    model._assign(arrays)
    model._placeholders = model._sums(header.get("placeholders", ()))
    model.process.shortfalls = tuple(header.get("shortfalls", ()))
    if isinstance(model.process.marks, Magnitudes):
        model.process.marks.sample = arrays.get(_MAGNITUDES)
    with torch.no_grad():
        for name, buffer in _other_buffers(model).items():
            buffer.copy_(torch.tensor(arrays[name]))
    model.process.describe(header["labels"], Clock.of(header["unit"], header["origin"]))
    model.process.is_described = True
    model.process.is_from_auto = header.get("is_from_auto", False)
    if "usual_hours" in header:
        opens, closes = header["usual_hours"]
        model.process.usual_hours = Hours(((opens, closes),), model.process.clock)
    return model
