"""The observed information of a model with a decay for each pair, which one pass of Newton's method gives exactly."""

import numpy as np

from ...design.design import Design
from ...models.combinations import refusal
from ...models.features import Feature, fitted_features
from ...ops.cpu.newton.pair_steps import derivatives
from ...support.threads import blas_on_one_thread, in_turns
from ..objective import Objective
from ..penalties import Separable
from .pair_problem import PairProblem


def design_by_pair(objective: Objective) -> Design | None:
    """The model's, if Newton's passes cover all that it learns."""
    process = objective.model.process
    if not process.kernel.per_pair or objective.engine.backend_in_use() != "numba" or objective.shard.timeline.stored:
        return None
    design = objective.engine.design(objective.shard)
    if design is None or refusal(fitted_features(process, design) | {Feature.NEWTON}):
        return None
    covered = design.cells, *design.links, design.exponentials.decay
    return design if all(block.value in covered for block in objective.coordinates.blocks) else None


def exact_blocks(objective: Objective, design: Design, members: list[np.ndarray]) -> list[np.ndarray]:
    """In natural units, for each target's `members` among the coordinates."""
    problem = PairProblem(design, design.timeline, Separable(), objective.summary.delays)
    values = problem.read()
    places = _places(objective, problem)

    def block_of(target: int) -> np.ndarray:
        entries = problem.entries[target]
        own = values[target, entries]
        found = derivatives(*problem.target(target), own)

        # From each log rate θ to its decay d, by the chain rule. In bins, the rate is −log(1 − d).
        decays = (entries >= problem.first_decay).nonzero()[0]
        rates = np.exp(own[decays])
        stretches = np.exp(rates) if design.exponentials.is_in_bins else np.ones(len(rates))  # of the rate, in d
        slopes = np.ones(len(own))
        slopes[decays] = stretches / rates
        bends = slopes[decays] * (stretches * design.exponentials.is_in_bins - slopes[decays])
        hessian = found.hessian * slopes * slopes[:, None]
        hessian[decays, decays] += found.slopes[decays] * bends

        order = np.full(values.shape[1], -1)  # the decay of a masked link reads a last row of zeros
        order[entries] = np.arange(len(entries))
        kept = order[places[members[target]]]
        return np.pad(hessian, (0, 1))[np.ix_(kept, kept)]

    with blas_on_one_thread(), np.errstate(over="ignore", invalid="ignore"):
        return in_turns(block_of, range(len(members)), problem.is_large)


def _places(objective: Objective, problem: PairProblem) -> np.ndarray:
    """Of each coordinate, among its target's values."""
    design = problem.design
    size = design.process.num_nodes
    width = size * design.exponentials.num_components
    firsts = {each: problem.num_cells + index * width for index, each in enumerate(design.links)}
    firsts[design.exponentials.decay] = problem.first_decay
    places = np.zeros(len(objective.coordinates.typical), np.int64)
    for block in objective.coordinates.blocks:
        first = next((first for quantity, first in firsts.items() if quantity is block.value), 0)
        places[block.span] = first + np.tile(np.arange(block.parameter.numel() // size), size)
    return places
