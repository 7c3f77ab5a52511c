"""The model and the settings that a Lightning checkpoint holds. Reading them needs no Lightning, and runs no code."""

import dataclasses
import json
import math
import os
import pickle
import zipfile
from collections.abc import Mapping
from functools import partial
from typing import IO

import torch
from torch import Tensor, nn

from ..models.files import encoded, rebuilt, structure_digest
from ..models.model import Model
from ..optimization import penalties
from ..optimization.job import Job
from ..optimization.optimizers import NAMED

CheckpointFile = str | os.PathLike[str] | IO[bytes]

_SETTINGS = {
    f"{kind.__module__.partition('.')[0]}.{kind.__name__}": kind
    for kind in (
        *NAMED.values(),
        *(getattr(penalties, name) for name in penalties.__all__),
        *vars(torch.optim).values(),
        *vars(torch.optim.lr_scheduler).values(),
    )
    if isinstance(kind, type) and kind.__module__.startswith(("hawkestorch.", "torch.optim."))
}


def read_checkpoint(path: CheckpointFile) -> dict:
    """Only tensors and plain values, onto the CPU."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check the archive's checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
        if not isinstance(path, str | os.PathLike):
            path.seek(0)
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"the checkpoint {path} is damaged, or holds objects that only its code could make") from None
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise ValueError(f"the checkpoint {path} is damaged ({str(error).splitlines()[0]})") from None


def packed_model(model: Model) -> dict[str, object]:
    """What a model file holds."""
    header, arrays = encoded(model)
    return {"header": json.dumps(header), "arrays": {name: torch.tensor(each.copy()) for name, each in arrays.items()}}


def model_in(checkpoint: object, parts: dict[str, nn.Module]) -> Model:
    stored = checkpoint.get("hawkestorch") if isinstance(checkpoint, dict) else None
    if stored is None:
        raise ValueError("it is neither a hawkestorch model file nor a checkpoint of HawkesModule or SequenceModule")
    if "model" not in stored:
        module = stored.get("module", "HawkesModule")
        raise ValueError(
            "the checkpoint holds only weights, since its model is a class of your own or an earlier release wrote it. "
            f"Build that model again, and call ht.training.{module}.load_from_checkpoint(path, model=model)"
        )
    arrays = {name: each.numpy() for name, each in stored["model"]["arrays"].items()}
    return rebuilt(json.loads(stored["model"]["header"]), arrays, parts)


def packed_settings(settings: Mapping[str, object]) -> dict[str, str]:
    """As JSON. Only plain values are kept, and our own or torch's classes with plain arguments."""
    texts = {}
    for name, value in settings.items():
        try:
            texts[name] = json.dumps(value, default=_recipe_of)
        except TypeError:
            continue
    return texts


def _recipe_of(value: object) -> dict[str, object]:
    value = partial(value) if isinstance(value, type) else value
    kind = value.func if isinstance(value, partial) and not value.args else type(value)
    name = next((name for name, known in _SETTINGS.items() if known is kind), None)
    if name is not None and isinstance(value, partial):
        return {"class": name, "arguments": value.keywords}
    if name is not None and dataclasses.is_dataclass(value):
        return {"class": name, "arguments": vars(value)}
    raise TypeError(f"{value!r} cannot be stored")


def settings_in(checkpoint: dict) -> dict[str, object]:
    texts = checkpoint["hawkestorch"].get("settings", {})
    return {name: _made_from(json.loads(text)) for name, text in texts.items()}


def _made_from(recipe: object) -> object:
    if not isinstance(recipe, dict):
        return recipe
    if recipe["class"] not in _SETTINGS:
        raise ValueError(f"it uses {recipe['class']!r}, which is not installed here")
    make = partial(_SETTINGS[recipe["class"]], **recipe["arguments"])
    return make() if dataclasses.is_dataclass(make.func) else make


def task_of(job: Job, optimizer: str, stored: Mapping[str, Tensor] | None = None) -> dict[str, object]:
    """What a checkpoint must share with the fit that resumes from it. `stored` is the checkpoint's weights."""
    penalty = job.penalty
    has_a_name = hasattr(penalty, "strength") or job.per_link is not None
    return {
        "data": list(job.summary.fingerprint),
        "parameters": {name: list(value.shape) for name, value in job.model.named_parameters()},
        "structure or fixed values": structure_digest(job.model, stored),
        "penalty": repr(penalty) if penalty is None or has_a_name else "a function",
        "optimizer": optimizer,
    }


def require_same_task(ours: dict, theirs: dict) -> None:
    for name, value in ours.items():
        is_same = all(map(math.isclose, value, theirs[name])) if name == "data" else value == theirs.get(name)
        if not is_same:
            raise ValueError(f"cannot resume: the checkpoint is of a fit that differs in its {name}")
