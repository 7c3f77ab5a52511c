"""The observed information, in blocks by target.

The log-likelihood is a sum over targets, so a target's own parameters meet other targets' only through the few that
are shared. One step in the c-th parameter of every target at once therefore gives column c of every block. Columns
are second-order differences of the exact gradient, good to about eight digits, at two passes each. With a decay for
each pair, one pass gives every block exactly.
"""

import contextlib
import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ..data.shard import DataRecord, DataScales
from ..engines.bins import BinEngine, BinShard
from ..models.model import Model
from ..parts.baselines.walk import walks_in
from ..parts.quantity import Quantity
from ..support.memory import require_memory
from ..support.threads import torch_on_one_thread
from .limits import limits_reached
from .newton.pair_information import design_by_pair, exact_blocks
from .objective import Objective

_STEP = 1e-4
_FIRST_ORDER = 0.01  # the share of a step that a first-order difference takes
_SMALL = 1 << 17  # rows and parameters, on which torch gains nothing from threads
MAX_SHARED = 2000


class Blocks(NamedTuple):
    """Indices are into the objective's coordinates."""

    members: list[np.ndarray]  # each target's own parameters
    blocks: list[np.ndarray]
    shared: np.ndarray
    columns: np.ndarray  # [all, shared]


class Information:
    """Around a model's parameters, in natural units. It works on a float64 copy, so the model stays as it is."""

    @torch.inference_mode(False)
    def __init__(self, model: Model, data: DataRecord) -> None:
        """`data` has been prepared."""
        summary = DataScales.of(data)
        self.model = copy.deepcopy(model).double()
        engine = self.model.engine
        shard = model.engine.shard(data)
        if isinstance(engine, BinEngine) and isinstance(shard, BinShard):
            shard = engine.with_zeros_held(shard)
        self.objective = Objective(self.model, shard, summary)
        self.objective.smooth_around_here()
        self.coordinates = self.objective.coordinates
        self.design_by_pair = design_by_pair(self.objective)
        self.estimates = self.model.estimates()
        self.link_slopes = self.model.process.link_slopes()
        self.point = self.coordinates.natural()
        self.is_free, self.targets = self.coordinates.roles()
        self.steps = _STEP * np.maximum(np.abs(self.point), 0.01)
        sizes = np.ones(len(self.point))
        redundant = self.model.process.kernel.redundant()
        if self.model.process.transmission is not None:
            redundant |= self.model.process.transmission.redundant()
        for _, value, parameter, kind, events, _, span in self.coordinates.blocks:
            if isinstance(value, Quantity):
                own = self.point[span]
                sizes[span] = np.broadcast_to(events, parameter.shape).ravel()
                scales = {
                    "nonnegative": np.maximum(own, 1 / sizes[span]),
                    "positive": own,
                    "probability": np.minimum(own, np.abs(1 - own)),
                    "real": np.sqrt(summary.exposure.mean() / sizes[span]),
                }
                self.steps[span] = _STEP * scales[kind]
                if value in redundant:
                    self.is_free[span] &= ~redundant[value].ravel()
        self.gradient = self._gradient_at(self.point)
        # The rule that a fit uses to set an amount to zero; see `curvature.py`.
        vanishes = (self.point == 0) | (self.point * sizes < -self.gradient / sizes)
        self.is_on_boundary = self.coordinates.is_amount.cpu().numpy() & vanishes
        spans = {block.value: block.span for block in self.coordinates.blocks}
        reached = limits_reached(self.model, summary)
        for each in reached:
            self.is_on_boundary[spans[each.quantity]] |= each.is_reached.ravel()
        self.active = self.is_free & ~self.is_on_boundary
        for each in reached:  # what a limit carries along is reported with it, but is not held
            if each.limits.carries is not None and each.limits.carries in spans:
                self.is_on_boundary[spans[each.limits.carries]] = True

    @property
    def passes(self) -> int:
        """What `blocks` will cost."""
        if self.design_by_pair is not None:
            return 1
        widths = np.bincount(self.targets[self.active] + 1, minlength=2)
        return 2 * int(widths[0] + widths[1:].max())

    def _gradient_at(self, point: np.ndarray) -> np.ndarray:
        is_small = max(len(self.objective.shard.timeline), len(point)) <= _SMALL
        with torch_on_one_thread() if is_small else contextlib.nullcontext():
            return self.objective.natural_pass(point)[1]

    def _change(self, entries: np.ndarray) -> np.ndarray:
        """−Hessian · (a step in each of `entries`). One-sided, so that no step crosses zero."""
        step = np.zeros(len(self.point))
        step[entries] = self.steps[entries]
        near = self._gradient_at(self.point + step)
        far = self._gradient_at(self.point + 2 * step)
        return (far - self.gradient) / 2 - 2 * (near - self.gradient)

    def _groups(self) -> list[np.ndarray]:
        """The active entries: the shared ones, and then each target's own."""
        active = np.flatnonzero(self.active)
        active = active[np.argsort(self.targets[active], kind="stable")]
        return np.split(active, np.searchsorted(self.targets[active], np.arange(self.model.num_nodes)))

    def slopes(self, terms: Callable[[], np.ndarray]) -> np.ndarray:
        """`[parameters, F]`, of functions of `model` that are sums of `[M, F]` terms, one for each target.

        A target's own parameters must change only its own term.
        """
        shared, *members = self._groups()
        here = terms()
        require_memory("the slopes of that many values", 32 * len(self.point) * here.shape[1], "use fewer bins")
        slopes = np.zeros((len(self.point), here.shape[1]))

        def change(entries: np.ndarray) -> np.ndarray:
            point = self.point.copy()
            point[entries] += self.steps[entries] * _FIRST_ORDER
            self.coordinates.write_natural(point)
            return (terms() - here) / _FIRST_ORDER

        for column in range(max(map(len, members))):
            entries = np.array([own[column] for own in members if column < len(own)])
            slopes[entries] = change(entries)[self.targets[entries]] / self.steps[entries, None]
        for entry in shared:
            slopes[entry] = change(np.array([entry])).sum(0) / self.steps[entry]
        self.coordinates.write_natural(self.point)
        return slopes

    def blocks(self) -> Blocks:
        shared, *members = self._groups()
        if len(shared) > MAX_SHARED:
            raise ValueError(
                f"standard errors need two passes for each parameter that all targets share, and there are "
                f"{len(shared):,}, over the limit of {MAX_SHARED:,}. Low-rank factors are not identified in any case."
            )
        entries = sum(len(own) ** 2 for own in members) + len(shared) * len(self.point)
        require_memory("the information matrix", 24 * entries, "use a penalty or a mask, so that fewer links are free")
        if self.design_by_pair is not None:
            blocks = exact_blocks(self.objective, self.design_by_pair, members)
            return Blocks(members, blocks, shared, np.empty((len(self.point), 0)))
        blocks = [np.empty((len(own), len(own))) for own in members]
        for column in range(max(map(len, members))):
            wide = [(own, block) for own, block in zip(members, blocks, strict=True) if column < len(own)]
            change = self._change(np.array([own[column] for own, _ in wide]))
            for own, block in wide:
                block[:, column] = change[own] / self.steps[own[column]]
        columns = np.empty((len(self.point), len(shared)))
        for column, entry in enumerate(shared):
            columns[:, column] = self._change(np.array([entry])) / self.steps[entry]
        self.coordinates.write_natural(self.point)
        is_apart = self._is_chosen_by_evidence()
        for own, block in zip(members, blocks, strict=True):
            block[is_apart[own, None] != is_apart[own]] = 0
        columns[is_apart[:, None] != is_apart[shared]] = 0
        return Blocks(members, blocks, shared, columns)

    def _is_chosen_by_evidence(self) -> np.ndarray:
        """Beside a walk the overdispersion is not at the joint mode, so its cross terms take their mean, which is 0."""
        process = self.model.process
        is_chosen = np.zeros(len(self.point), bool)
        if process.overdispersion is not None and walks_in(process):
            for block in self.coordinates.blocks:
                is_chosen[block.span] = block.value is process.overdispersion.value
        return is_chosen
