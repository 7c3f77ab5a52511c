"""The one function that optimisers and standard errors share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales, Shard
from ..models.model import Model
from ..parts.part import log_prior_of
from .coordinates import Coordinates
from .penalties import Penalty


class Iterate(NamedTuple):
    """One pass: the loss is the penalty, less the log-likelihood and the parts' log priors."""

    point: Tensor
    loss: float
    gradient: Tensor
    log_likelihood: float


class Objective:
    """A model, one rank's part of its data and a penalty. Over all ranks, the losses and gradients add up.

    Evaluating it leaves the model at that point.
    """

    def __init__(self, model: Model, shard: Shard, summary: DataScales, penalty: Penalty | None = None) -> None:
        self.model = model
        self.engine = model.engine
        self.shard = shard
        self.summary = summary
        self.penalty = penalty if shard.rank == 0 else None
        self.coordinates = Coordinates(model, summary)

    @torch.enable_grad()
    def _pass(self) -> tuple[Tensor, Tensor, Sequence[Tensor | None]]:
        """The loss, the log-likelihood and the loss's gradients in the raw parameters."""
        parameters = self.coordinates.parameters
        log_likelihood = self.engine.log_likelihood(self.shard)
        loss = -log_likelihood if self.penalty is None else self.penalty(self.model) - log_likelihood
        if self.shard.rank == 0:
            loss = loss - log_prior_of(self.model.process)
        # Not `backward`: that would wake DDP's hooks, which average gradients where these must be summed.
        raw = (
            torch.autograd.grad(loss, parameters, allow_unused=True) if loss.requires_grad else [None] * len(parameters)
        )
        return loss.detach(), log_likelihood.detach(), raw

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the log-likelihood as one tensor, which stays on the device, and the loss's gradient."""
        self.coordinates.write(point)
        loss, log_likelihood, raw = self._pass()
        return torch.stack([loss, log_likelihood]), self.coordinates.gradient(raw)

    def iterate(self, point: Tensor) -> Iterate:
        """For a job of one rank."""
        scalars, gradient = self.evaluate(point)
        loss, log_likelihood = scalars.tolist()
        return Iterate(point, loss, gradient, log_likelihood)

    @torch.inference_mode(False)
    def natural_pass(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the loss and minus its gradient, in natural units and at a point in those units."""
        self.coordinates.write_natural(entries)
        loss, _, raw = self._pass()
        return -float(loss), -self.coordinates.natural_gradient(raw)

    @torch.enable_grad()
    def metric(self) -> Tensor | None:
        """Near the loss's Hessian in the coordinates, where the last pass was; None if the engine knows none."""
        found = self.engine.outer_products(self.shard)
        if found is None:
            return None
        values, products = found
        parameters = self.coordinates.parameters
        rows = (torch.autograd.grad(each, parameters, retain_graph=True, materialize_grads=True) for each in values)
        chain = self.coordinates.gradient([torch.ones_like(each) for each in parameters])
        jacobian = chain * torch.cat([each.flatten() for raw in rows for each in raw]).view(len(values), -1)
        is_left_out = ~jacobian.any(0) & ~self.coordinates.is_amount
        return jacobian.T @ jacobian.new_tensor(products) @ jacobian + (self.coordinates.stiffness * is_left_out).diag()

    def smooth_around_here(self) -> None:
        """Make the log-likelihood smooth near the present parameters, if it is not so everywhere."""
        approximation = self.engine.approximation(self.shard)
        if approximation is not None:
            approximation.smooth()

    def noise(self, loss: float) -> float:
        """The rounding error of a loss of this size."""
        epsilon = torch.finfo(self.model.process.dtype).eps
        return epsilon * (self.summary.num_events + abs(loss)) * (8 if epsilon < 1e-10 else 0.25)

    def starts(self, restarts: int) -> list[Tensor]:
        """Where the model is, and the different points that its parts suggest for further attempts."""
        coordinates = self.coordinates
        starts = [coordinates.read()]
        held = [buffer.clone() for buffer in self.model.buffers()] if restarts else []
        for attempt in range(1, restarts + 1):
            self.model.process.start_from(self.summary, attempt)
            if not torch.equal(point := coordinates.read(), starts[-1]):
                starts.append(point)
        if restarts:
            for buffer, value in zip(self.model.buffers(), held, strict=True):
                buffer.copy_(value)
            coordinates.write(starts[0])
        return starts
