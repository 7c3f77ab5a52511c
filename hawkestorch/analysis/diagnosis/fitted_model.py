"""A model on its data, split into background and excitation. Every check starts from this."""

import copy
from functools import cached_property

import numpy as np
import torch

from ...data.clock import Clock
from ...data.clock_step import clock_step
from ...data.count_record import CountRecord
from ...data.shard import Data, DataRecord, Shard
from ...data.timeline import Timeline
from ...design.columns import scored_rows
from ...design.design import Design
from ...design.rate_split import RateSplit
from ...engines.background import background_of
from ...models.model import Model
from ...parts.kernels import Spline
from ...parts.kernels.exponential import Exponential
from ...training.fitting import trial_fit

_LONGEST_DELAY = 0.05  # of the time observed


class FittedModel:
    def __init__(self, model: Model, data: Data | DataRecord) -> None:
        self.model = model
        self.engine = model.engine
        self.data: DataRecord = self.engine.prepare(data)
        self.is_in_bins = model.process.kernel.is_in_bins
        self.watch = self.data.timeline.watch
        self.clock: Clock = self.engine.clock_of_parts(self.data)  # on which the model counts time

    def refitted(self, data: DataRecord) -> "FittedModel":
        """A copy of the model, fitted to other data as it was to these."""
        model = copy.deepcopy(self.model)
        trial_fit(model, data, model.process.fitted_under)
        return FittedModel(model, data)

    @cached_property
    @torch.no_grad()
    def log_likelihood(self) -> float:
        return float(self.engine.log_likelihood(self.shard))

    @cached_property
    def clock_step(self) -> float:
        """Of a grid that the events' times lie on, or else 0. Nothing shorter can be inferred."""
        return 0.0 if self.is_in_bins else clock_step(self.data.timeline)

    @cached_property
    def design(self) -> Design | None:
        design = self.engine.design(self.shard) if self.has_parents else None
        return design if design is not None and design.has_columns else None

    @cached_property
    def shard(self) -> Shard:
        return self.engine.shard(self.data)

    @cached_property
    def inflation(self) -> float:
        """The factor by which a Poisson likelihood overstates the evidence, if the model is overdispersed."""
        events = self.data.timeline.totals(self.data.num_nodes) + 1e-300
        return float(np.average(np.broadcast_to(self.engine.inflation(self.shard), events.shape), weights=events))

    @cached_property
    def timeline(self) -> Timeline:
        """The rows that `split` refers to, with their weights as sources."""
        return self.data.timeline if self.design is None else self.design.timeline

    @cached_property
    def split(self) -> RateSplit:
        """In space, it is of the times alone."""
        if self.design is not None:
            return RateSplit.of(self.design, self.watch)
        engine = self.engine
        data = self.data
        rows, edges, counts = scored_rows(self.timeline, data.num_nodes)
        if isinstance(data, CountRecord):
            origins = engine.origins(data)
            places = np.searchsorted(origins.rows, rows)
            background = origins.background[places]
            excited = origins.rates[places] - background
            counts = data.values[rows]
            totals = engine.replay(data, data.start, data.end).sums[0]
            background_totals = engine.background_in_bins(self.timeline, self.watch, engine.profile(data)).totals
        else:
            rates, background_totals = background_of(self.model.process, self.timeline, self.watch)
            background = rates[rows]
            excited = engine.excited(data)[rows]
            totals = engine.integrals(data)[1]
            targets = engine.targets(data)
            if len(targets) < len(data):
                counts = counts * np.isin(data.column("rows")[rows], targets.rows)
        times = self.timeline.times[rows] + self.is_in_bins / 2
        excited_totals = np.maximum(totals - background_totals, 0)
        return RateSplit(
            rows,
            times,
            counts,
            background,
            excited.clip(0),
            edges,
            background_totals,
            excited_totals,
            self.watch,
            self.is_in_bins,
        )

    @cached_property
    def _counts(self) -> np.ndarray:
        """`[M]` scored events."""
        return self.engine.targets(self.data).timeline.totals(self.data.num_nodes)

    @cached_property
    def num_events(self) -> float:
        return float(self._counts.sum())

    @property
    def has_parents(self) -> bool:
        """Whether the rate is a background plus offspring, so that there is a `split`."""
        return self.model.process.response is None and self.model.process.renewal is None

    @cached_property
    def triggered_share(self) -> float:
        """NaN where no event has a parent."""
        return self.split.triggered_share if self.has_parents else np.nan

    @cached_property
    def num_links(self) -> int:
        branching = self.model.process.branching()
        return int(np.count_nonzero(branching.left)) * self.model.process.is_excited

    @cached_property
    def slowest_rate(self) -> float:
        """A slower decay cannot be told from a trend: as events pile up, it raises the rate just as steadily."""
        return 1 / (_LONGEST_DELAY * self.watch.duration)

    @cached_property
    def has_slow_decay(self) -> bool:
        kernel = self.model.process.kernel
        if not self.num_links or not isinstance(kernel, Exponential) or self.opens_on_events:
            return False
        return float(kernel.exponentials(np.inf)[1].detach().min()) < self.slowest_rate

    @cached_property
    def acts_as_trend(self) -> bool:
        """Whether it has a slow decay, or another kernel with most of its offspring as late as that."""
        kernel = self.model.process.kernel
        if not self.num_links or isinstance(kernel, Exponential | Spline) or self.is_in_bins or self.opens_on_events:
            return self.has_slow_decay
        early, whole = kernel.on_arrays(kernel.mass_until, np.array([1, 1 / _LONGEST_DELAY]) / self.slowest_rate)
        return bool(early < whole / 2)

    @cached_property
    def quick_share(self) -> float:
        """The share that was triggered, if what very slow decays explain counts as a trend."""
        if not self.has_slow_decay or self.design is None:
            return self.triggered_share
        rates = self.model.process.kernel.exponentials(np.inf)[1].detach().cpu().numpy()
        by_link = self.design.read() * self.design.columns.costs_of(self.data.num_nodes)
        offspring = by_link.sum(0).reshape(len(rates), -1).sum(1)
        return self.triggered_share * float(offspring[rates >= self.slowest_rate].sum() / offspring.sum())

    @cached_property
    def num_active(self) -> int:
        """Nodes with an event."""
        return int(np.count_nonzero(self._counts))

    @cached_property
    def opens_on_events(self) -> bool:
        """Whether most of several sequences begin with a scored event. A trend would then only fit when they began."""
        timeline = self.data.timeline
        kept = np.flatnonzero(np.diff(timeline.offsets))
        if self.is_in_bins or len(kept) < 3:
            return False
        return bool(np.mean(timeline.times[timeline.offsets[kept]] == timeline.starts[kept]) > 0.5)
