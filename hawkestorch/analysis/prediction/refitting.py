"""A model that is fitted again at each origin of a backtest."""

import copy
from collections.abc import Iterator

import numpy as np

from ...data.count_record import CountRecord
from ...data.shard import DataRecord
from ...data.views import view_of
from ...engines.events import before
from ...models.model import Model
from ...optimization.job import Job
from ...support.arguments import warn_caller
from ...training.fitting import fit_here
from ...training.training_data import TrainingData


def refits(model: Model, data: DataRecord, origins: np.ndarray) -> Iterator[Model]:
    """One copy of the model, fitted to what came before each origin in turn. Use each before the next.

    Training begins where the model's own did. Failing that it begins with the window, or with the history if the first
    origin leaves nothing of the window.
    """
    rows = data.cells if isinstance(data, CountRecord) else data
    trained_on = model.process.fitted_rows
    first = rows.start if trained_on is None else trained_on.start
    first = first if first < origins[0] else -np.inf
    penalty = model.process.fitted_under
    model = copy.deepcopy(model)
    stopped_short = 0
    for origin in origins:
        past = before(rows, origin)
        starts = np.clip(first, past.openings, past.timeline.ends)
        past = past.cut(np.arange(past.num_sequences), starts, past.timeline.ends)
        if not past.timeline.totals(past.num_nodes).any():
            raise ValueError(f"there are no events to fit before the origin {origin:g}; give a later start")
        training = TrainingData(view_of(data.with_cells(past) if isinstance(data, CountRecord) else past))
        stopped_short += not fit_here(Job(model, penalty, "auto", None, 0), training, progress=False).converged
        if stopped_short and origin == origins[-1]:
            warn_caller(f"{stopped_short} of the {len(origins)} fits stopped without converging")
        yield model
