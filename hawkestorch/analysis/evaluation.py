"""Scores for comparing models."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.special import xlogy
from torch import nn

from ..data.sequences import EventRecord
from ..data.shard import Data, DataRecord
from ..models.model import Model, engine_of
from ..parts.quantity import is_learned, named_values, natural
from ..support.display import Display, Displayed, plural
from .prediction.next_event import Scores, obstacle, prediction_scores


@dataclass(frozen=True, repr=False)
class Evaluation(Displayed):
    log_likelihood: float
    poisson_log_likelihood: float  # of a constant rate for each node
    num_events: float
    num_parameters: int  # learned, and not exactly zero
    aic: float  # these two mean something only on the training data
    bic: float
    _subject: tuple[Model, DataRecord] = field(repr=False, compare=False)

    @cached_property
    def by_node(self) -> np.ndarray:
        """`[M]`: each node's part of the log-likelihood, without the density of any jumps."""
        model, data = self._subject
        return model.engine.log_likelihood_by_node(data)

    @cached_property
    def _predictions(self) -> Scores:
        model, data = self._subject
        if not isinstance(data, EventRecord):
            reason = "counts have no next event; ht.backtest scores their forecasts"
        elif not len(data):
            reason = "the window has no event to predict"
        elif found := obstacle(model.engine, data):
            reason = found
        else:
            return prediction_scores(model.engine, data)
        warnings.warn(f"There is no accuracy, time_rmse or time_mae, because {reason}.", stacklevel=4)
        return Scores(math.nan, math.nan, math.nan)

    @property
    def accuracy(self) -> float:
        """How often `ht.next_event`'s likeliest node is right.

        Where `next_event` does not apply, as for counts, this and the errors in time are NaN, with a warning.
        """
        return self._predictions.accuracy

    @property
    def time_rmse(self) -> float:
        """The root mean square error of the mean wait for the next event."""
        return self._predictions.time_rmse

    @property
    def time_mae(self) -> float:
        """The mean absolute error of the median wait."""
        return self._predictions.time_mae

    @property
    def per_event(self) -> float:
        return self.log_likelihood / max(self.num_events, 1)

    @property
    def gain_per_event(self) -> float:
        """Over the constant Poisson model, in nats."""
        return (self.log_likelihood - self.poisson_log_likelihood) / max(self.num_events, 1)

    def _display(self) -> Display:
        return Display(f"Scores on {plural(self.num_events, 'event')}", self._lines())

    def _lines(self) -> dict[str, str]:
        return {
            "Log-likelihood": f"{self.log_likelihood:,.3f} ({self.per_event:.4f} per event)",
            "Constant Poisson": f"{self.poisson_log_likelihood:,.3f} (gain {self.gain_per_event:+.4f} per event)",
            "AIC, BIC": f"{self.aic:,.1f}, {self.bic:,.1f} ({self.num_parameters:,} non-zero parameters)",
        }


def count_parameters(part: nn.Module) -> int:
    """Those that are learned, and not exactly zero."""
    return sum(int(np.count_nonzero(natural(each))) for each in named_values(part).values() if is_learned(each))


@torch.no_grad()
def evaluate(model: Model, data: Data, *, train: Data | None = None) -> Evaluation:
    """The log-likelihood of `data`, beside that of constant rates.

    For held-out data pass `train`, from which the constant rates are then taken, with half an event for a silent node.
    Otherwise they are fitted to `data` itself, which favours them. The constant model has the model's own law for
    jumps, and is uniform over the box around any locations, so that the two log-likelihoods are of the same things.
    """
    events = engine_of(model).prepare(data)
    source = events if train is None else model.engine.prepare(train)
    length, known_length = (each.timeline.watch.durations(model.num_nodes) for each in (events, source))
    if not known_length.any():
        raise ValueError(f"the window has no length, so it gives no rates to compare with: {source!r}")
    counts, known = (model.engine.targets(each).timeline.totals(model.num_nodes) for each in (events, source))
    rates = np.maximum(known, 0 if train is None else 0.5) / np.where(
        known_length > 0, known_length, known_length.max()
    )
    shard = model.engine.shard(events)
    poisson = float((xlogy(counts, rates) - rates * length).sum()) + model.engine.common_terms(events)
    value = float(model.engine.log_likelihood(shard))
    total = float(counts.sum())
    size = count_parameters(model)
    aic, bic = (price * size - 2 * value for price in (2, math.log(max(total, 1))))
    return Evaluation(value, poisson, int(total) if total.is_integer() else total, size, aic, bic, (model, events))
