"""The models that `auto` compares and that `diagnose` refits, each started from one that is already fitted."""

from typing import NamedTuple

import numpy as np

from ...data.count_record import CountRecord
from ...data.shard import DataRecord
from ...models.discrete import DiscreteHawkes
from ...models.hawkes import Hawkes
from ...models.histogram import HistogramHawkes
from ...models.model import Model
from ...parts.baselines import Baseline, LogLinear
from ...parts.excitations import Graph
from ...parts.kernels import PowerLaw
from ...parts.kernels.exponential import Exponential
from ...parts.quantity import natural
from .fitted_model import FittedModel

HISTOGRAM_LAGS = 14


class Start(NamedTuple):
    """Of the excitation. What is None starts from the data, and decays then come from the search."""

    num_decays: int = 1
    rates: np.ndarray | None = None  # [K]
    links: np.ndarray | None = None  # [M, M, K]
    overdispersion: np.ndarray | bool | str = False

    @staticmethod
    def of(model: Model) -> "Start":
        rates = model.process.kernel.exponentials(np.inf)[1].detach().double().cpu().numpy()
        links = model.process.excitation.matrix().detach().double().cpu().numpy()
        return Start(len(rates), rates, links, overdispersion_of(model))

    def with_decay(self, rate: float) -> "Start":
        assert self.rates is not None and self.links is not None
        rates = np.append(self.rates, rate)
        order = np.argsort(rates)
        return Start(len(rates), rates[order], np.pad(self.links, [(0, 0), (0, 0), (0, 1)])[:, :, order])

    def without_slower_than(self, rate: float) -> "Start":
        assert self.rates is not None and self.links is not None
        return self._replace(links=self.links * (self.rates >= rate))

    def without_weakest_decay(self) -> "Start":
        assert self.rates is not None and self.links is not None
        index = self.links.sum((0, 1)).argmin()
        return Start(self.num_decays - 1, np.delete(self.rates, index), np.delete(self.links, index, 2))


def overdispersion_of(model: Model) -> np.ndarray | bool | str:
    """As a constructor takes it."""
    part = model.process.overdispersion
    if part is None:
        return False
    return "shared" if part.shared else natural(part.value)


def exponential_model(
    data: DataRecord, baseline: Baseline | np.ndarray | None, start: Start, mark_effect: str | None = None
) -> Model:
    if isinstance(data, CountRecord):
        links = None if start.links is None else start.links[:, :, 0]
        decay = None if start.rates is None else -np.expm1(-start.rates.item())
        return DiscreteHawkes(
            data.num_nodes, baseline=baseline, excitation=links, decay=decay, overdispersion=start.overdispersion
        )
    return Hawkes(
        data.num_nodes,
        start.num_decays,
        baseline=baseline,
        excitation=start.links,
        decay=start.rates,
        mark_effect=mark_effect,
    )


def power_law_model(data: DataRecord, baseline: Baseline | None, start: Start, mark_effect: str | None = None) -> Model:
    assert start.rates is not None and start.links is not None
    kernel = PowerLaw(offset=1 / start.rates.max())
    links = start.links.sum(2, keepdims=True)
    return Hawkes(data.num_nodes, baseline=baseline, excitation=links, kernel=kernel, mark_effect=mark_effect)


def histogram_model(data: DataRecord, baseline: Baseline | None, start: Start, mark_effect: str | None = None) -> Model:
    return HistogramHawkes(data.num_nodes, HISTOGRAM_LAGS, baseline=baseline, overdispersion=start.overdispersion)


def tied_parts(data: DataRecord, shape: Baseline | None) -> tuple[Baseline, Graph]:
    """One strength for a node itself, and one for all the others together.

    That and the background are shared out by each node's share of the events, with half an event more for each.
    """
    size = data.num_nodes
    durations = data.timeline.watch.durations(size)
    rates = (data.timeline.totals(size) + 0.5) / np.where(durations > 0, durations, durations.max())
    shares = rates / rates.sum()
    levels = LogLinear(offset=shares)
    return levels if shape is None else levels * shape, Graph(np.outer(shares, np.ones(size)))


def tied_model(data: DataRecord, baseline: Baseline | None, start: Start, mark_effect: str | None = None) -> Model:
    baseline, graph = tied_parts(data, baseline)
    if isinstance(data, CountRecord):
        return DiscreteHawkes(baseline=baseline, excitation=graph, overdispersion=start.overdispersion)
    return Hawkes(num_decays=start.num_decays, baseline=baseline, excitation=graph)


def is_tied(model: Model) -> bool:
    return isinstance(model.process.excitation, Graph)


def is_plain(fitted: FittedModel) -> bool:
    """Whether `exponential_model` can say the same, apart from the baseline."""
    process = fitted.model.process
    design = fitted.design
    is_free = design is not None and design.mask is None and not fitted.model._fixed()
    return is_free and isinstance(process.kernel, Exponential) and process.marks is None and process.profile is None
