"""`auto(goal="predict")`: more candidates than can explain anything, all judged on data that none was fitted to."""

import copy
import math

import numpy as np
import scipy
import torch

from ...data.events import Events
from ...data.shard import Data, DataRecord
from ...data.views import record_of
from ...models.hawkes import Hawkes
from ...models.model import Model
from ...models.neural import NeuralHawkes
from ...parts.baselines import LogLinear, Product, Seasonal, Walk
from ...parts.network import NetworkProcess
from ...parts.quantity import is_learned, natural
from ...parts.renewal import FEWEST_GAPS
from ...support.display import plural
from ...support.process_wide import warning_filter
from ...training.fitting import fit
from ...training.result import FitResult
from .candidate import Candidate
from .search import Search
from .variants import Start, exponential_model
from .varying import best_to_vary, with_transmission

FITTED = 0.8  # of the sequences, or of the window
_FEWEST_SEQUENCES = 10  # from which whole sequences are held out
_HALF = 0.5  # of an event, that every node and every cell of a baseline expects at least
_DENSE_WORK = 50_000_000  # events times pairs of nodes
_WALK_CELLS = 20_000
_FEWEST_FOR_A_NETWORK = 500  # events
_NETWORK_WORK = 5_000_000  # events times nodes
_MOST_NETWORK_NODES = 200  # since it has a table for each pair


def parts_of(data: Data) -> tuple[Data, Data]:
    """To fit and to score: every fifth sequence is held out, or else the end of the window."""
    parts: tuple[Data, Data]
    if is_split_by_sequence(data):
        assert isinstance(data, Events)
        is_held_out = np.arange(data.num_sequences) % 5 == 4
        parts = data.sequence(np.flatnonzero(~is_held_out)), data.sequence(np.flatnonzero(is_held_out))
    else:
        parts = data.split(FITTED)
    if not all(record_of(part).timeline.totals(data.num_nodes).any() for part in parts):
        raise ValueError(
            "goal='predict' fits four fifths of the data and scores the rest, but one of those has no events; "
            "use goal='explain'"
        )
    return parts


def is_split_by_sequence(data: Data) -> bool:
    return isinstance(data, Events) and data.num_sequences >= _FEWEST_SEQUENCES


def try_predictors(search: Search) -> None:
    """Weak links, a renewal term and a walk all help to predict, although none would pay its price."""
    ranked = search.ranked()
    data = search.data
    base = best_to_vary(ranked)
    cycles = (base or ranked[0]).terms
    num_decays = 1 if base is None else base.start.num_decays
    if search.is_counts:
        if base is not None and len(data) * data.num_nodes <= _WALK_CELLS:
            search.scored(cycles.steady, with_transmission(base, Walk()), None, "1 decay, a transmission that walks")
    elif len(data) * data.num_nodes**2 <= _DENSE_WORK:
        decays = plural(num_decays, "decay")
        model = exponential_model(data, cycles.baseline(), Start(num_decays))
        search.scored(cycles, model, None, f"{decays}, free of any price")
        if len(data.timeline.gaps()) < FEWEST_GAPS:
            return
        for count in sorted({1, num_decays}):
            model = Hawkes(data.num_nodes, count, baseline=cycles.baseline(), renewal=True)
            search.scored(cycles, model, None, f"{plural(count, 'decay')} and renewal")


def trained_network(train: Data, seed: int) -> tuple[NeuralHawkes, FitResult] | None:
    """None for counts, and for events that are too few to train it or too many to wait for."""
    if not isinstance(train, Events) or len(train) < _FEWEST_FOR_A_NETWORK:
        return None
    if len(train) * train.num_nodes > _NETWORK_WORK or train.num_nodes > _MOST_NETWORK_NODES:
        return None
    model = NeuralHawkes(train.num_nodes)
    with warning_filter("ignore", UserWarning):
        return model, fit(model, train, seed=seed, progress=False, accelerator="cpu")


@torch.no_grad()
def held_out_score(candidate: Candidate, held_out: Data) -> float:
    """The log-likelihood, of the model as it would be returned."""
    model = copy.deepcopy(candidate.fitted.model)
    make_all_possible(model, candidate.fitted.data)
    score = float(model(held_out))
    return -math.inf if math.isnan(score) else score


@torch.no_grad()
def make_all_possible(model: Model, data: Data | DataRecord) -> None:
    """Raise the baseline to half an event in each node and cell, where a fit left it lower."""
    if model.process.response is not None or isinstance(model.process, NetworkProcess):  # whose rates are never 0
        return
    timeline = model.engine.prepare(data).timeline
    watch = timeline.watch
    baseline = model.process.baseline
    for part in baseline.members if isinstance(baseline, Product) else [baseline]:
        if isinstance(part, Seasonal):
            _raise_steps(part, _HALF / timeline.totals(model.num_nodes).sum())
        cells = part.cell_rates()
        if cells is not None and is_learned(cells):
            spent = part.time_in_cells(watch.windows)
            cells.assign(np.maximum(natural(cells), _HALF / np.where(spent > 0, spent, watch.duration)))
        elif isinstance(part, LogLinear):  # of a tied model, whose shares sum to 1
            part.level.assign(np.maximum(natural(part.level), _HALF * model.num_nodes / watch.duration))


def _raise_steps(baseline: Seasonal, least: float) -> None:
    """To that share of their cycle."""
    *factors, trend = np.split(natural(baseline.coefficients), np.cumsum(np.array(baseline.sizes, int) - 1))
    logs = [np.log(scipy.special.softmax(np.append(0, each)).clip(least)) for each in factors]
    baseline.coefficients.assign(np.concatenate([*(each[1:] - each[0] for each in logs), trend]))
