"""The observed information, in blocks by target.

The log-likelihood is a sum over targets, so a target's own parameters meet other targets' only through the few that
are shared. One step in the c-th parameter of every target at once therefore gives column c of every block. Columns
are second-order differences of the exact gradient, good to about eight digits, at two passes each.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch

from ..data.memory import require_memory
from ..data.shard import Data, Summary
from ..models.model import Model, free
from ..models.quantity import Quantity, natural

_STEP = 1e-4
MAX_SHARED = 2000


class Information(NamedTuple):
    """Indices are into all parameters, flattened in the order of `estimates()`."""

    members: list[np.ndarray]  # each target's own parameters
    blocks: list[np.ndarray]
    shared: np.ndarray
    columns: np.ndarray  # [all, shared]


class Probe:
    """A float64 copy of a model, as a function from natural parameters to their gradient."""

    @torch.inference_mode(False)
    def __init__(self, model: Model, events: Data) -> None:
        self.model, self.shard, summary = copy.deepcopy(model).double(), model._shard(events), Summary.of(events)
        self.values = self.model._values()
        sizes, by_target = self.model._sizes(summary), self.model._by_target()
        arrays = [natural(value) for value in self.values.values()]
        self.edges = np.cumsum([0, *(array.size for array in arrays)])
        self.point = np.concatenate([array.ravel() for array in arrays])
        self.free, self.mass = np.zeros((2, len(self.point)), bool)
        self.steps, self.sizes, self.targets = *np.ones((2, len(self.point))), np.full(len(self.point), -1)
        for value, array, low, high in zip(self.values.values(), arrays, self.edges, self.edges[1:], strict=False):
            free_here, steps, size = (
                each[low:high].reshape(array.shape) for each in (self.free, self.steps, self.sizes)
            )
            free_here[...], steps[...] = free(value), np.maximum(np.abs(array), 0.01)
            if isinstance(value, Quantity):
                free_here[...] = free(value) & (True if value.mask is None else value.mask.cpu().numpy())
                size[...], self.mass[low:high] = sizes.get(value, 1.0), value.kind == "mass"
                scales = {
                    "mass": np.maximum(array, 1 / size),
                    "rate": array,
                    "chance": np.minimum(array, np.abs(1 - array)),
                    "real": np.sqrt(summary.exposure.mean() / size),
                }
                steps[...] = scales[value.kind]
                if value in by_target:
                    self.targets[low:high] = np.arange(high - low) // array[0].size
        self.steps *= _STEP
        self.gradient = self._gradient(self.point)
        # The rule that a fit uses to set a mass to zero; see `training/curvature.py`.
        vanishing = (self.point == 0) | (self.point * self.sizes < -self.gradient / self.sizes)
        self.boundary = self.free & self.mass & vanishing
        self.active = self.free & ~self.boundary

    @property
    def passes(self) -> int:
        """What `information` will cost."""
        widths = np.bincount(self.targets[self.active] + 1, minlength=2)
        return 2 * int(widths[0] + widths[1:].max())

    def keyed(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(self.values.items(), np.split(flat, self.edges[1:-1]), strict=True)
        return {name: part.reshape(natural(value).shape) for (name, value), part in parts}

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _gradient(self, point: np.ndarray) -> np.ndarray:
        learned = []
        for value, low, high in zip(self.values.values(), self.edges, self.edges[1:], strict=False):
            if free(value):
                raw = value.raw if isinstance(value, Quantity) else value
                rooted, given = isinstance(value, Quantity) and value.kind != "real", torch.from_numpy(point[low:high])
                raw.data.copy_((given.sqrt() if rooted else given).view_as(raw))
                learned.append((raw, rooted, slice(low, high)))
        gradient = np.zeros(len(point))
        if learned:
            total = self.model._log_likelihood(self.shard)
            found = torch.autograd.grad(total, [raw for raw, _, _ in learned], materialize_grads=True)
            for (raw, rooted, span), part in zip(learned, found, strict=True):
                gradient[span] = ((part / (2 * raw.detach())).nan_to_num(0) if rooted else part).cpu().numpy().ravel()
        return gradient

    def _change(self, entries: np.ndarray) -> np.ndarray:
        """−Hessian · (a step in each of `entries`). One-sided, so that no step crosses zero."""
        step = np.zeros(len(self.point))
        step[entries] = self.steps[entries]
        near, far = self._gradient(self.point + step), self._gradient(self.point + 2 * step)
        return (far - self.gradient) / 2 - 2 * (near - self.gradient)

    def information(self) -> Information:
        active = np.flatnonzero(self.active)
        active = active[np.argsort(self.targets[active], kind="stable")]
        shared, *members = np.split(active, np.searchsorted(self.targets[active], np.arange(self.model.num_nodes)))
        if len(shared) > MAX_SHARED:
            raise ValueError(
                f"standard errors need two passes for each parameter that all targets share, and there are "
                f"{len(shared):,}, over the limit of {MAX_SHARED:,}. Low-rank factors are not identified in any case."
            )
        entries = sum(len(own) ** 2 for own in members) + len(shared) * len(self.point)
        require_memory("the information matrix", 24 * entries, "use a penalty or a mask, so that fewer links are free")
        blocks = [np.empty((len(own), len(own))) for own in members]
        for column in range(max(map(len, members))):
            wide = [(own, block) for own, block in zip(members, blocks, strict=True) if column < len(own)]
            change = self._change(np.array([own[column] for own, _ in wide]))
            for own, block in wide:
                block[:, column] = change[own] / self.steps[own[column]]
        columns = np.empty((len(self.point), len(shared)))
        for column, entry in enumerate(shared):
            columns[:, column] = self._change(np.array([entry])) / self.steps[entry]
        return Information(members, blocks, shared, columns)
