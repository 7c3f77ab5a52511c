"""What the Lightning modules share: checkpoints from which the model can be built again."""

import inspect
import os
from collections.abc import Mapping
from typing import Any, Self

import lightning.pytorch as lightning
from torch import nn

from ..data.clock import Clock
from ..models.model import Model
from ..support.arguments import warn_caller
from .ranks import Status
from .stored import CheckpointFile, model_in, packed_model, packed_settings, read_checkpoint, settings_in

CHECKPOINT_VERSION = 2


class ModelModule(lightning.LightningModule):
    """`settings` are the constructor's other arguments."""

    status: Status  # in the modules that `ht.fit` runs

    def __init__(self, model: nn.Module, settings: Mapping[str, object]) -> None:
        super().__init__()
        self.model = model
        self._settings = settings

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        """As Lightning's, but it builds the model and the settings again. For a class of your own, pass `model=`."""
        takes = inspect.signature(cls.__init__).parameters.keys()
        if "model" in takes:
            try:
                options = _arguments_in(checkpoint_path, cls, takes - options.keys()) | options
            except (OSError, ValueError):
                # Lightning itself also reads remote files, and arguments that a subclass pickled.
                if "model" not in options and options.get("weights_only") is not False:
                    raise
        return super().load_from_checkpoint(checkpoint_path, *arguments, **options)

    def stored_as(self, module: str) -> dict[str, object]:
        """Our entry in a checkpoint. `module` names the class that opens it."""
        settings = packed_settings(self._settings)
        left_out = [name for name in self._settings if name not in settings]
        entry = {"version": CHECKPOINT_VERSION, "module": module, "settings": settings, "left_out": left_out}
        return entry | {"model": packed_model(self.model)} if isinstance(self.model, Model) else entry

    def entry_in(self, checkpoint: dict, module: str) -> dict:
        """What `stored_as` wrote."""
        entry = checkpoint.get("hawkestorch", {})
        if entry.get("version") not in (1, CHECKPOINT_VERSION):
            raise ValueError(f"the checkpoint has format version {entry.get('version')}, not {CHECKPOINT_VERSION}")
        if (writer := entry.get("module", "HawkesModule")) != module:
            raise ValueError(
                f"the checkpoint is of a {writer}, and this is a {module}; a fit by 'adamw' and one by another "
                "optimizer cannot resume from each other"
            )
        return entry

    def get_extra_state(self) -> dict:
        """Travels with the weights, which is how results get back from spawned processes."""
        if not isinstance(self.model, Model):
            return {}
        process = self.model.process
        about = {"labels": process.given_labels, "shortfalls": list(process.shortfalls), "bin_width": process.bin_width}
        return {**about, **process.clock.to_json()}

    def set_extra_state(self, state: dict) -> None:
        if isinstance(self.model, Model):
            process = self.model.process
            process.bin_width = state["bin_width"]
            process.shortfalls = tuple(state.get("shortfalls", ()))
            process.describe(state["labels"], Clock.of(state["unit"], state["origin"]))


def _arguments_in(path: CheckpointFile, kind: type, wanted: set[str]) -> dict[str, object]:
    """`wanted` names the constructor's arguments that the caller did not pass."""
    try:
        checkpoint = read_checkpoint(path)
    finally:
        if not isinstance(path, str | os.PathLike):
            path.seek(0)
    try:
        model: dict[str, object] = {"model": model_in(checkpoint, {})} if "model" in wanted else {}
        if checkpoint["hawkestorch"].get("module") not in [each.__name__ for each in kind.__mro__]:
            return model  # another module's settings mean nothing to this one
        settings = settings_in(checkpoint)
    except (KeyError, TypeError, ValueError) as error:
        problem, has_own_part, _ = str(error).partition("; pass a new one")
        advice = "; build the model again, and pass it as model=" if has_own_part else ""
        raise ValueError(f"cannot load {path}: {problem}{advice}") from None
    saved_by_subclass = checkpoint.get("hyper_parameters", {}).keys()
    for name in checkpoint["hawkestorch"].get("left_out", []):
        if name in wanted - saved_by_subclass:
            warn_caller(
                f"A checkpoint cannot hold that {name}, so the default is used. To train on, pass it as {name}="
            )
    return model | {name: value for name, value in settings.items() if name not in saved_by_subclass}
