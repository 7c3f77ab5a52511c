"""A model that `auto` has fitted, and what it pays for its parameters."""

import math
from typing import NamedTuple

import numpy as np

from ...data.periods import Periods
from ...optimization.penalties import PerLink
from ...parts.baselines import Seasonal
from ...parts.kernels import Spline
from ...parts.kernels.histogram import Histogram
from ...parts.quantity import natural
from ...support.display import plural
from ...training.result import FitResult
from ..evaluation import count_parameters
from .fitted_model import FittedModel
from .seasons import TRENDS, Terms
from .variants import Start, is_tied

NEAR = 10.0  # in the criterion: a candidate this close to the best is not ruled out
_FALSE_LINK_EXCESS = 1.0  # what a false link that pays its price gains beyond it, on average


class Candidate(NamedTuple):
    terms: Terms
    kernel: str
    fitted: FittedModel
    result: FitResult
    penalty: PerLink | None
    criterion: float
    holes: Periods  # that it leaves out of the data

    @property
    def start(self) -> Start:
        return Start.of(self.fitted.model)

    @property
    def coefficients(self) -> np.ndarray | None:
        """Of its baseline's `terms`."""
        parts = self.fitted.model.process.baseline.modules()
        return next((natural(part.coefficients) for part in parts if isinstance(part, Seasonal)), None)

    @property
    def is_tied(self) -> bool:
        return is_tied(self.fitted.model)

    @property
    def has_transmission(self) -> bool:
        return self.fitted.model.process.transmission is not None

    def text(self) -> str:
        num_links = 0 if self.is_tied else self.fitted.num_links
        links = self.kernel + f", {plural(num_links, 'link')}" * bool(num_links)
        left_out = f", with {plural(len(self.holes), 'silence')} left out" * bool(self.holes)
        return f"{links}, and {self.terms.text(self.fitted.clock)}{left_out}"


def price_of(fitted: FittedModel, terms: Terms, penalty: PerLink | None) -> float:
    """Of all its parameters, in log-likelihood. A tied model's shares of the events stand for the nodes' levels."""
    process = fitted.model.process
    count = fitted.num_active
    if process.overdispersion is not None:
        count += 1 if process.overdispersion.shared else fitted.num_active
    price = terms.price(fitted.num_active, fitted.num_events)
    if fitted.num_links:
        shapes = sum(count_parameters(part) for part in (process.kernel, process.marks) if part)
        if isinstance(process.kernel, Histogram | Spline):  # whose heights are in their links' price, and pay AIC's too
            price += shapes or count_parameters(process.excitation)
        else:
            count += shapes + process.kernel.num_components - 1  # each further decay has a share too
        if is_tied(fitted.model):
            count += count_parameters(process.excitation)
        else:
            price += float((penalty or PerLink())(fitted.model)) + _FALSE_LINK_EXCESS * fitted.num_links
    return price + price_of_slowness(fitted) + count * math.log(max(fitted.num_events, 2)) / 2


def price_of_slowness(fitted: FittedModel) -> float:
    """A very slow decay can follow any rising trend, so it pays what the most flexible trend does."""
    return Terms(trend=TRENDS[-1]).price(1, fitted.num_events) if fitted.acts_as_trend else 0.0


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda each: each.criterion)
