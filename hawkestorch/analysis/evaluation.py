"""Scores for comparing models."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import xlogy

from ..data.events import Events
from ..data.shard import Shard
from ..models.model import Model, free, require_model
from ..models.quantity import natural


@dataclass(frozen=True)
class Evaluation:
    log_likelihood: float
    poisson_log_likelihood: float  # of a constant rate for each node
    num_events: int
    num_parameters: int  # learned, and not exactly zero
    aic: float  # these two mean something only on the training data
    bic: float

    @property
    def per_event(self) -> float:
        return self.log_likelihood / max(self.num_events, 1)

    @property
    def gain_per_event(self) -> float:
        """Over the constant Poisson model, in nats."""
        return (self.log_likelihood - self.poisson_log_likelihood) / max(self.num_events, 1)

    def lines(self) -> dict[str, str]:
        return {
            "Log-likelihood": f"{self.log_likelihood:,.3f} ({self.per_event:.4f} per event)",
            "Constant Poisson": f"{self.poisson_log_likelihood:,.3f} (gain {self.gain_per_event:+.4f} per event)",
            "AIC, BIC": f"{self.aic:,.1f}, {self.bic:,.1f} ({self.num_parameters:,} non-zero parameters)",
        }


@torch.no_grad()
def evaluate(model: Model, data: Events, *, train: Events | None = None) -> Evaluation:
    """The log-likelihood of `data`, beside that of constant rates.

    For held-out data pass `train`, from which the constant rates are then taken, with half an event for a silent node.
    Otherwise they are fitted to `data` itself, which favours them.
    """
    require_model(model)
    events = model._restated(data)
    source = events if train is None else model._restated(train)
    if source.duration <= 0:
        raise ValueError(f"the window has no length, so it gives no rates to compare with: {source!r}")
    counts, known = (each._timeline.totals(model.num_nodes) for each in (events, source))
    rates = np.maximum(known, 0 if train is None else 0.5) / source.duration
    poisson = float((xlogy(counts, rates) - rates * events.duration).sum())
    value = float(model._log_likelihood(Shard.of(events)))
    size = sum(int(np.count_nonzero(natural(each))) for each in model._values().values() if free(each))
    aic, bic = (price * size - 2 * value for price in (2, math.log(max(len(events), 1))))
    return Evaluation(value, poisson, len(events), size, aic, bic)
