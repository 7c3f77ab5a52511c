"""Starts for L-BFGS from the search over decays, which runs on the nearest model that Newton's method can fit."""

import numpy as np
from torch import Tensor

from ..engines.linear import Linear
from ..parts.quantity import is_learned
from .newton.decays import MOST_DECAYS, best_decays
from .newton.problem import write_decays
from .objective import Objective
from .penalties import Separable

_SPARE_DECAYS = 2  # shared ones, for pairs to choose from


def scouted_starts(objective: Objective, linear: Linear, penalty: Separable) -> list[Tensor]:
    """None if the decays were given. The model is left where it was."""
    kernel = linear.kernel
    if kernel.decay.given or not is_learned(kernel.decay) or kernel.num_components > MOST_DECAYS:
        return []
    if not linear.timeline.totals(linear.process.num_nodes * len(linear.links)).any():  # a rank with only history
        return []
    coordinates = objective.coordinates
    first = coordinates.read()
    is_whole = objective.shard.num_ranks == 1
    starts = []
    problem, points = best_decays(linear, penalty, kernel.num_components, is_whole)
    for point in points:
        write_decays(kernel, point.log_decays)
        if problem.has_every_target:
            problem.write(point)
        starts.append(coordinates.read())
    if kernel.per_pair and problem.has_every_target:
        _give_each_pair_its_own(linear, penalty, points[0].log_decays, is_whole)
        starts.append(coordinates.read())
    coordinates.write(first)
    return starts


def _give_each_pair_its_own(linear: Linear, penalty: Separable, shared: np.ndarray, is_whole: bool) -> None:
    """Of a fit with more shared decays, each pair takes those on which it has most excitation."""
    size = linear.process.num_nodes
    problem, (point, *_) = best_decays(linear, penalty, len(shared) + _SPARE_DECAYS, is_whole)
    if not problem.has_every_target:
        return
    links = problem.links_of(point.entries)[:, :, :size].transpose(0, 2, 1)
    strongest = np.argsort(-links, axis=2, kind="stable")[:, :, : len(shared)]
    strengths = np.take_along_axis(links, strongest, 2)
    write_decays(linear.kernel, np.where(strengths > 0, point.log_decays[strongest], shared))
    linear.links[0].assign(strengths.reshape(linear.links[0].raw.shape))
