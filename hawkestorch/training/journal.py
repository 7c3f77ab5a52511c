"""The fits that a search has finished, kept on disk so that a search that was stopped need not repeat them."""

import json
import shutil
from collections.abc import Callable, Mapping
from dataclasses import asdict
from itertools import chain
from pathlib import Path

import torch

from ..data.shard import Data
from ..models.files import encoded
from ..models.model import Model
from ..optimization.job import Job
from ..optimization.penalties import Penalty, is_built_in
from ..support.checkpoint_file import Checkpoint, digest_of, read_checkpoint, task_of, write_checkpoint
from ..support.run_folder import CHECKPOINT, JOURNAL, open_folder
from .result import FitResult
from .training_data import TrainingData


class Journal:
    """Each fit has a file, named by its starting model, its data and its penalty. So the search may take any order.

    Without a `folder` it only counts the passes, and so it does on several ranks, which may share no disk.
    `facts` are what a search must share with the one that it resumes.

    Attributes:
        last_options: `fit_options` for the fit that follows the search, into a folder that now holds the journal.
    """

    def __init__(self, folder: Path | None, fit_options: Mapping[str, object], facts: Mapping[str, object]) -> None:
        self.passes = 0
        self.folder = None
        self.last_options: dict = dict(fit_options)
        if folder is None:
            return
        from .launch import is_alone

        if not is_alone(fit_options):
            return
        resume = fit_options.get("resume", False)
        self.folder = folder / JOURNAL
        self.last_options["overwrite"] = not resume
        self.task = task_of(facts)
        open_folder(folder)
        if not resume:  # an overwritten run's, which a later resume must not take for this one's
            (folder / CHECKPOINT).unlink(missing_ok=True)
            shutil.rmtree(folder / JOURNAL, ignore_errors=True)
        opening = folder / JOURNAL / "task.npz"
        if opening.exists():
            read_checkpoint(opening, "search", self.task)
        else:
            write_checkpoint(opening, "search", self.task, Checkpoint({}, {}))

    def fit(self, model: Model, data: Data, penalty: Penalty | None, fit: Callable[[], FitResult]) -> FitResult:
        """Call `fit`, which fits `model`; or, if that was done before, put the model where it ended."""
        result = fit() if self.folder is None else self._kept(self.folder, model, data, penalty, fit)
        self.passes += result.passes
        return result

    def _kept(
        self, folder: Path, model: Model, data: Data, penalty: Penalty | None, fit: Callable[[], FitResult]
    ) -> FitResult:
        header, arrays = encoded(model)
        name = digest_of([json.dumps(header), arrays, data, penalty_text(penalty)])
        path = folder / f"{name[:32]}.npz"
        if path.exists():
            return _replayed(read_checkpoint(path, "search", self.task), model, data, penalty)
        result = fit()
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in _tensors_of(model).items()}
        write_checkpoint(path, "search", self.task, Checkpoint(asdict(result), arrays))
        return result


def penalty_text(penalty: Penalty | None) -> str:
    """Of a user's own, only the strength is known."""
    return repr(penalty) if penalty is None or is_built_in(penalty) else f"own, {getattr(penalty, 'strength', '')}"


def _tensors_of(model: Model) -> dict[str, torch.Tensor]:
    return dict(chain(model.named_parameters(), model.named_buffers()))


@torch.inference_mode(False)
def _replayed(kept: Checkpoint, model: Model, data: Data, penalty: Penalty | None) -> FitResult:
    """The fit is begun, which gives the model all that it takes from the data, and then its steps are skipped."""
    events = TrainingData(data)
    events.cut_for(model, 0, 1)
    job = Job(model, penalty, "auto", None, 0)
    job.begin(events.shard, events.summary, model.process.device)
    with torch.no_grad():
        for name, tensor in _tensors_of(model).items():
            tensor.copy_(torch.from_numpy(kept.arrays[name]))
    fields: dict = {name: tuple(value) if isinstance(value, list) else value for name, value in kept.state.items()}
    result = FitResult(**fields)
    job.record_end(result.converged, result.passes)
    return result
