"""A fit that an engine does by itself, in one step."""

import math
from typing import Any

import torch

from ..data.shard import Shard
from ..models.model import Model


class Solved:
    """It offers what `Search` does."""

    attempt = 0
    num_starts = 1
    gradient_norm = 0.0

    def __init__(self, model: Model, shard: Shard, tolerance: float, price: float = 0.0) -> None:
        self.price = price  # of a link
        self.model = model
        self.shard = shard
        self.tolerance = tolerance
        self.passes = 0
        self.log_likelihood = float("nan")
        self.finished = self.converged = self.has_leader = False

    @torch.no_grad()
    def advance(self) -> None:
        is_settled = self.model.engine.solve(self.shard, self.tolerance / 100, self.price)
        self.log_likelihood = float(self.model.engine.log_likelihood(self.shard))
        self.passes = 1
        self.converged = is_settled and math.isfinite(self.log_likelihood)
        self.finished = self.has_leader = True

    def write(self) -> None:
        """The model is there already."""

    def state_dict(self) -> dict[str, Any]:
        return {"passes": 0}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The one step is taken again."""
