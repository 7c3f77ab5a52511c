"""A greedy search over baselines and kernels, each fitted with only the links that the data support."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.count_record import CountRecord
from ...data.periods import Periods
from ...data.shard import DataRecord
from ...data.views import view_of
from ...models.etas import ETAS
from ...models.hawkes import Hawkes
from ...models.model import Model
from ...optimization.penalties import PerLink
from ...parts.baselines import Baseline, Seasonal
from ...parts.kernels import Spline
from ...parts.kernels.histogram import Histogram
from ...parts.responses import Softplus
from ...support.display import plural
from ...training.fitting import trial_fit
from ...training.journal import Journal
from ...training.result import FitResult
from ..evaluation import count_parameters
from .checks import dead_time, dispersion
from .fitted_model import FittedModel
from .long_gaps import price_of_silence
from .sampled_inhibition import extended, sample_of
from .seasons import TRENDS, Seasons, Terms
from .time_scales import further_decay
from .variants import HISTOGRAM_LAGS, Start, exponential_model, histogram_model, power_law_model

MOST_DECAYS = 4
NEAR = 10.0  # in the criterion: a candidate this close to the best is not ruled out
_MOST_ROWS = 100_000  # on which the next candidate is guessed
_POWER_LAW_WORK = 1_000_000  # events times nodes, past which the power law's passes cost more than all the rest
_HISTOGRAM_WORK = 1_000_000  # bins times pairs
_SURELY_OVERDISPERSED = 10  # times a Poisson count's variance
_SPLINE_WORK = 20_000_000  # pairs of events times nodes
_SIGNED_WORK = 2_000_000  # events times pairs of nodes
_SECOND_SEARCH_WORK = 10_000_000  # events times nodes
_HARDLY = 0.02  # a move of the triggered share
_SOFTNESS = 0.1  # of the quietest node's rate
_SURE = 1000.0  # a trend's gain in log-likelihood, which no other kernel makes up for
_NO_LINKS = PerLink(1e15)
_FALSE_LINK_EXCESS = 1.0  # what a false link that pays its price gains beyond it, on average

Builder = Callable[[DataRecord, Baseline | None, Start, str | None], Model]
_KERNELS: dict[Builder, str] = {
    power_law_model: "a power law",
    histogram_model: f"a histogram of {HISTOGRAM_LAGS} lags",
}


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

    def text(self) -> str:
        links = self.kernel + f", {plural(self.fitted.num_links, 'link')}" * bool(self.fitted.num_links)
        left_out = f", with {plural(len(self.holes), 'silence')} left out" * bool(self.holes)
        return f"{links}, and {self.terms.text(self.fitted.clock)}{left_out}"


class Search:
    def __init__(
        self, data: DataRecord, holes: Periods, penalty: PerLink, on_fit: Callable[[], object], journal: Journal
    ) -> None:
        self.data = data.leaving_out(holes) if holes else data
        self.holes = holes
        self.penalty = penalty
        self.on_fit = on_fit
        self.journal = journal
        self.is_counts = isinstance(data, CountRecord)
        self.fresh = Start()
        self.max_lag: float | None = None  # of a spline, if the effect was seen to peak after a delay
        self.tried: dict[tuple[Terms, str], Candidate] = {}
        self.baselines: dict[Terms, Seasonal] = {}

    def ranked(self) -> list[Candidate]:
        return sorted(self.tried.values(), key=lambda each: each.criterion)

    def run_beside(self, plain: Candidate) -> list[Candidate]:
        """On large data, the best model of the whole is tried first. If its answer hardly moves, that is all."""
        if len(self.data.timeline) * self.data.num_nodes <= _SECOND_SEARCH_WORK:
            return self.run()
        model = copy.deepcopy(plain.fitted.model)
        again = self._scored(plain.terms, model, plain.penalty, plain.kernel.removesuffix(", overdispersed"))
        return [again] if abs(again.fitted.triggered_share - plain.fitted.triggered_share) < _HARDLY else self.run()

    def run(self) -> list[Candidate]:
        """Poisson counts come first, since a cycle that is missed also looks like overdispersion."""
        if not self.is_counts:
            self._search()
            self._try_inhibition(self.ranked()[0])
            return self.ranked()
        plain = self._fitted(Terms(), self.fresh)
        if dispersion(plain.fitted)[1] < _SURELY_OVERDISPERSED:
            self._search()
        if dispersion(self.ranked()[0].fitted)[0].remedy:
            self.fresh = Start(overdispersion=True)
            self._search()
        return self.ranked()

    def _search(self) -> None:
        """A cycle and slow triggering can each stand in for the other, so the search starts once from each."""
        excited = [self._fitted(Terms(), self.fresh)]
        flat = self._unexcited(Terms())
        terms, coefficients = self._next_baseline(flat)
        if any(terms):
            self._unexcited(terms, coefficients)
            excited.append(self._fitted(terms, self.fresh, coefficients))
        for each in excited:
            if not each.fitted.num_links and any(each.terms):
                self._with_best_baseline(each)
        best = _best_of(*excited)
        best = self._climbed(best if best.fitted.num_links else excited[0])
        if not best.fitted.num_links:
            return
        best = self._with_fewer_decays(self._without_trend(best))
        if not self.is_counts:
            self._try_other_kernels(best)
        elif len(self.data) >= 10 * HISTOGRAM_LAGS and len(self.data) * self.data.num_nodes**2 <= _HISTOGRAM_WORK:
            self._fitted(best.terms, best.start, _coefficients_of(best), histogram_model)

    def _climbed(self, best: Candidate) -> Candidate:
        """By turns a better baseline and one more decay, while either helps."""
        while True:
            best = self._with_best_baseline(best)
            further = self._with_further_decay(best)
            if further.criterion >= best.criterion:
                return best
            best = further

    def _with_best_baseline(self, best: Candidate) -> Candidate:
        terms, coefficients = self._next_baseline(best)
        if terms == best.terms:
            return best
        return _best_of(best, self._fitted(terms, best.start, coefficients))

    def _with_further_decay(self, best: Candidate) -> Candidate:
        if self.is_counts or best.start.num_decays == MOST_DECAYS or not best.fitted.num_links:
            return best
        found = further_decay(best.fitted, _MOST_ROWS)
        if found.is_delayed and found.gain > math.log(best.fitted.num_events):
            self.max_lag = found.max_lag
        if found.gain <= 1 or found.is_delayed:
            return best
        return self._fitted(best.terms, best.start.with_decay(found.rate), _coefficients_of(best))

    def _without_trend(self, best: Candidate) -> Candidate:
        """A trend may have swallowed real clusters."""
        terms = best.terms._replace(trend=0, breaks=())
        if terms == best.terms:
            return best
        seasons = Seasons(best.fitted, _MOST_ROWS, self.baselines)
        if seasons.fitter.present.log_likelihood - seasons.fit(terms).log_likelihood > _SURE:
            return best
        steady = self._fitted(terms, best.start, seasons.fit(terms).coefficients)
        return _best_of(best, steady, self._with_further_decay(steady))

    def _with_fewer_decays(self, best: Candidate) -> Candidate:
        start = best.start
        if start.num_decays == 1 or (best.terms, plural(start.num_decays - 1, "decay")) in self.tried:
            return best
        fewer = start.without_slower_than(best.fitted.slowest_rate).without_weakest_decay()
        return _best_of(best, self._fitted(best.terms, fewer, _coefficients_of(best)))

    def _try_other_kernels(self, best: Candidate) -> None:
        if self.max_lag is not None and self._pairs_within(self.max_lag) * self.data.num_nodes <= _SPLINE_WORK:
            model = Hawkes(
                self.data.num_nodes, baseline=best.terms.baseline(_coefficients_of(best)), kernel=Spline(self.max_lag)
            )
            self._scored(best.terms, model, self.penalty, f"a spline up to {self.max_lag:g}")
        builders: list[Builder] = [exponential_model]
        options = [best]
        work = len(self.data) * self.data.num_nodes * (1 if best.start.num_decays > 1 else 5)
        if work <= _POWER_LAW_WORK:
            builders.append(power_law_model)
            options.append(self._fitted(best.terms, best.start, _coefficients_of(best), power_law_model))
        if self.data.marks is not None:
            # With one node, a power law with marks is ETAS.
            builder = builders[int(np.argmin([each.criterion for each in options])) * (self.data.num_nodes > 1)]
            self._fitted(best.terms, best.start, _coefficients_of(best), builder, "exponential")
        if self.data.marks is not None and self.data.num_nodes == 1:
            self._scored(Terms(), ETAS(), None, "ETAS")
            if any(best.terms):
                self._scored(best.terms, ETAS(best.terms.baseline(_coefficients_of(best))), None, "ETAS")

    def _try_inhibition(self, best: Candidate) -> None:
        """With the softplus, under which no later event is impossible."""
        size = self.data.num_nodes
        if len(self.data) * size**2 > _SIGNED_WORK or not dead_time(best.fitted):
            return
        counts = self.data.timeline.totals(size)
        scale = float(f"{_SOFTNESS * counts[counts > 0].min() / best.fitted.watch.duration:.2g}")
        sample = sample_of(self.data)
        for count in 1, 2:
            model: Model = Hawkes(size, count, response=Softplus(scale), per_target=True)
            price = self.penalty.price_in(model.process)
            result = None
            if sample is not None:
                model, result = extended(model, self._trial(model, sample, self.penalty), self.data, price)
            kernel = f"inhibition with {plural(count, 'decay')} for each target"
            self._scored(Terms(), model, self.penalty if result is None else PerLink(price), kernel, result)

    def _pairs_within(self, lag: float) -> int:
        timeline = self.data.timeline
        return int((np.arange(len(timeline)) - timeline.search(timeline.sequences(), timeline.times - lag)).sum())

    def _next_baseline(self, candidate: Candidate) -> tuple[Terms, np.ndarray]:
        seasons = Seasons(candidate.fitted, _MOST_ROWS, self.baselines)
        terms = seasons.best_terms(candidate.terms)
        return terms, seasons.fit(terms).coefficients

    def _unexcited(self, terms: Terms, coefficients: np.ndarray | None = None) -> Candidate:
        size = self.data.num_nodes
        start = Start(1, np.ones(1), np.zeros((size, size, 1)), self.fresh.overdispersion)
        return self._scored(terms, exponential_model(self.data, terms.baseline(coefficients), start), _NO_LINKS, "")

    def _fitted(
        self,
        terms: Terms,
        start: Start,
        coefficients: np.ndarray | None = None,
        build: Builder = exponential_model,
        mark_effect: str | None = None,
    ) -> Candidate:
        kernel = _KERNELS.get(build, plural(start.num_decays, "decay"))
        model = build(self.data, terms.baseline(coefficients), start, mark_effect)
        return self._scored(terms, model, self.penalty, kernel + " with marks" * bool(mark_effect))

    def _trial(self, model: Model, data: DataRecord, penalty: PerLink | None) -> FitResult:
        return self.journal.fit(model, view_of(data), penalty, partial(trial_fit, model, data, penalty))

    def _scored(
        self, terms: Terms, model: Model, penalty: PerLink | None, kernel: str, done: FitResult | None = None
    ) -> Candidate:
        """A candidate that was tried before keeps its better fit. One whose fit is `done` keeps its links for good."""
        result = done or self._trial(model, self.data, penalty)
        fitted = FittedModel(model, self.data)
        price = _price_of(fitted, terms, penalty) + price_of_silence(self.data) * len(self.holes)
        criterion = 2 * (price - result.log_likelihood)
        kernel = kernel if fitted.num_links else "no triggering"
        kernel += ", overdispersed" * (model.process.overdispersion is not None)
        candidate = Candidate(terms, kernel, fitted, result, None if done else penalty, criterion, self.holes)
        before = self.tried.get((terms, kernel), candidate)
        self.tried[terms, kernel] = candidate if criterion < before.criterion - 1 else before
        self.on_fit()
        return candidate


def _price_of(fitted: FittedModel, terms: Terms, penalty: PerLink | None) -> float:
    """Of all its parameters, in log-likelihood."""
    process = fitted.model.process
    count = fitted.num_active * (1 if process.overdispersion is None else 2)
    price = terms.price(fitted.num_active, fitted.num_events)
    if fitted.num_links:
        shapes = sum(count_parameters(part) for part in (process.kernel, process.marks) if part)
        if isinstance(process.kernel, Histogram | Spline):  # whose heights are in their links' price, and pay AIC's too
            price += shapes or count_parameters(process.excitation)
        else:
            count += shapes + process.kernel.num_components - 1  # each further decay has a share too
        price += float((penalty or PerLink())(fitted.model)) + _FALSE_LINK_EXCESS * fitted.num_links
    return price + price_of_slowness(fitted) + count * math.log(max(fitted.num_events, 2)) / 2


def price_of_slowness(fitted: FittedModel) -> float:
    """A very slow decay can follow any rising trend, so it pays what the most flexible trend does."""
    return Terms(trend=TRENDS[-1]).price(1, fitted.num_events) if fitted.acts_as_trend else 0.0


def _best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda each: each.criterion)


def _coefficients_of(candidate: Candidate) -> np.ndarray | None:
    return candidate.fitted.model.estimates().get("baseline.coefficients")
