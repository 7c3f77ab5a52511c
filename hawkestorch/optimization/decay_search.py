"""Starts for L-BFGS from the search over decays. It runs on the CPU, for every backend, device and number of ranks.

A linear model is searched as the nearest that Newton's method can fit, and one with inhibition by its own passes.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..data.shard import Shard
from ..design.design import Design
from ..design.signed import SignedDesign
from ..models.combinations import refusal
from ..models.features import Feature, fitted_features
from ..models.model import Model
from ..parts.quantity import is_learned
from .inhibition import has_decays_to_search, made_possible, searched_values
from .newton.decays import MOST_DECAYS, best_decays
from .newton.problem import write_decays
from .objective import Objective
from .penalties import Separable

_SPARE_DECAYS = 2  # shared ones, for pairs to choose from


class DecaySearch(NamedTuple):
    is_wanted: bool
    replaces_start: bool  # it is of the very model that is fitted, so the model's own start has nothing to add
    penalty: Separable  # of this rank's rows


def has_decays_to_find(design: Design | None) -> bool:
    """Those that were given, or that are too many, are left as they are."""
    if design is None or not design.has_decays:
        return False
    kernel = design.exponentials
    return is_learned(kernel.decay) and not kernel.decay.given and kernel.num_components <= MOST_DECAYS


def planned_search(model: Model, shard: Shard, penalty: Separable | None) -> DecaySearch:
    """`penalty` is None if the fit's is not separable."""
    share = (penalty or Separable()).times(1 / shard.num_ranks)
    if model.process.response is not None:
        return DecaySearch(has_decays_to_search(SignedDesign.of(model.process, shard)), penalty is not None, share)
    design = model.engine.design(shard)
    if design is None or not has_decays_to_find(design):
        return DecaySearch(False, False, share)
    has_events = design.timeline.totals(model.num_nodes * len(design.links)).any()  # a rank may have only history
    suits_newton = design.has_columns and refusal(fitted_features(model.process, design) | {Feature.NEWTON}) is None
    return DecaySearch(bool(has_events), penalty is not None and suits_newton, share)


def scouted_starts(objective: Objective, penalty: Separable) -> list[Tensor]:
    """If `planned_search` wants them. The model is left where it was."""
    coordinates = objective.coordinates
    first = coordinates.read()
    if objective.model.process.response is None:
        starts = _linear_starts(objective, penalty)
    else:
        signed = SignedDesign.of(objective.model.process, objective.shard)
        signed.write(made_possible(signed, searched_values(signed, objective.summary, settles=True))[0])
        starts = [coordinates.read()]
    coordinates.write(first)
    return starts


def _linear_starts(objective: Objective, penalty: Separable) -> list[Tensor]:
    design = objective.engine.design(objective.shard)
    assert design is not None
    kernel = design.exponentials
    coordinates = objective.coordinates
    is_whole = objective.shard.num_ranks == 1
    starts = []
    problem, points = best_decays(design, penalty, kernel.num_components, is_whole)
    for point in points:
        write_decays(kernel, point.log_decays)
        if problem.has_every_target:
            problem.write(point)
        starts.append(coordinates.read())
    if kernel.per_pair and problem.has_every_target:
        _give_each_pair_its_own(design, penalty, points[0].log_decays, is_whole)
        starts.append(coordinates.read())
    return starts


def _give_each_pair_its_own(design: Design, penalty: Separable, shared: np.ndarray, is_whole: bool) -> None:
    """Of a fit with more shared decays, each pair takes those on which it has most excitation."""
    size = design.process.num_nodes
    problem, (point, *_) = best_decays(design, penalty, len(shared) + _SPARE_DECAYS, is_whole)
    if not problem.has_every_target:
        return
    links = problem.links_of(point.entries)[:, :, :size].transpose(0, 2, 1)
    strongest = np.argsort(-links, axis=2, kind="stable")[:, :, : len(shared)]
    strengths = np.take_along_axis(links, strongest, 2)
    write_decays(design.exponentials, np.where(strengths > 0, point.log_decays[strongest], shared))
    design.links[0].assign(strengths.reshape(design.links[0].raw.shape))
