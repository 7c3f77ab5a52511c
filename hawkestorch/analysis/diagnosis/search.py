"""A greedy search over baselines and kernels, each fitted with only the links that the data support."""

import copy
import math
from collections.abc import Callable
from functools import partial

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
from ...parts.responses import Softplus
from ...support.display import plural
from ...training.fitting import trial_fit
from ...training.journal import Journal
from ...training.result import FitResult
from .candidate import NEAR, Candidate, best_of, price_of
from .checks import dead_time, dispersion
from .fitted_model import FittedModel
from .long_gaps import price_of_silence
from .sampled_inhibition import extended, sample_of
from .seasons import Seasons, Terms
from .time_scales import further_decay
from .variants import (
    HISTOGRAM_LAGS,
    Start,
    exponential_model,
    histogram_model,
    overdispersion_of,
    power_law_model,
    tied_model,
)

MOST_DECAYS = 4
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
_SURELY_TIED = 10 * NEAR  # a lead in the criterion that spares the search over free links
_MANY_NODES = 10
_FEW_EVENTS = 10  # for each pair of nodes
_TIED_WORK = 30_000_000  # rows times nodes; for overdispersed counts, every bin is a row for each node

Builder = Callable[[DataRecord, Baseline | None, Start, str | None], Model]
_KERNELS: dict[Builder, str] = {
    power_law_model: "a power law",
    histogram_model: f"a histogram of {HISTOGRAM_LAGS} lags",
}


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
        """On large or tied data, the whole's best model is tried first. If its answer hardly moves, that is all."""
        if len(self.data.timeline) * self.data.num_nodes <= _SECOND_SEARCH_WORK and not plain.is_tied:
            return self.run()
        model = copy.deepcopy(plain.fitted.model)
        again = self.scored(plain.terms, model, plain.penalty, plain.kernel.partition(", overdispersed")[0])
        is_settled = abs(again.fitted.triggered_share - plain.fitted.triggered_share) < _HARDLY
        is_beaten = plain.is_tied and again.criterion > plain.criterion + _SURELY_TIED
        return [again] if is_settled or is_beaten else self.run()

    def run(self) -> list[Candidate]:
        tied = self._best_tied()
        if tied is None or not self._is_clearly_best(tied):
            self._search_free_links(tied)
        return self.ranked()

    def _best_tied(self) -> Candidate | None:
        """None unless the nodes are many and the events few."""
        size = self.data.num_nodes
        rows = len(self.data) * (size if self.is_counts else 1)
        is_sparse = size >= _MANY_NODES and self.data.timeline.totals(size).sum() <= _FEW_EVENTS * size**2
        if not is_sparse or max(rows, size) * size > _TIED_WORK:
            return None
        starts = [Start(), Start(overdispersion="shared")] if self.is_counts else [Start()]
        best = best_of(*(self._fitted(Terms(), start, build=tied_model) for start in starts))
        fresh = Start(overdispersion=best.start.overdispersion)
        terms = self._next_baseline(best)[0]._replace(by_node=None)
        if any(terms):
            best = best_of(best, self._fitted(terms, fresh, build=tied_model))
        return best if self.is_counts else best_of(best, self._fitted(best.terms, Start(2), build=tied_model))

    def _is_clearly_best(self, tied: Candidate) -> bool:
        """Beside free links and none, with the same baseline, number of decays and overdispersion."""
        self.fresh = Start(tied.start.num_decays, overdispersion=tied.start.overdispersion)
        unlinked = self._unexcited(tied.terms, tied.coefficients)
        free = self._fitted(tied.terms, self.fresh, tied.coefficients)
        return best_of(unlinked, free).criterion > tied.criterion + _SURELY_TIED

    def _search_free_links(self, tied: Candidate | None) -> None:
        """Poisson counts come first, since a cycle that is missed also looks like overdispersion.

        Many free links can hide overdispersion, so a tied model is asked too.
        """
        self.fresh = Start()
        if not self.is_counts:
            self._search()
            self._try_inhibition(self.ranked()[0])
            return
        plain = self._fitted(Terms(), self.fresh)
        if dispersion(plain.fitted)[1] < _SURELY_OVERDISPERSED:
            self._search()
        if tied is not None and overdispersion_of(tied.fitted.model) is not False:
            self.fresh = Start(overdispersion="shared")
        elif dispersion(self.ranked()[0].fitted)[0].remedy:
            self.fresh = Start(overdispersion=True)
        else:
            return
        self._search()
        best = self.ranked()[0]
        if self.data.num_nodes > 1 and not best.is_tied and overdispersion_of(best.fitted.model) is not False:
            self.fresh = Start(overdispersion="shared" if self.fresh.overdispersion is True else True)
            self._fitted(best.terms, self.fresh, best.coefficients)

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
        best = best_of(*excited)
        best = self._climbed(best if best.fitted.num_links else excited[0])
        if not best.fitted.num_links:
            return
        best = self._with_fewer_decays(self._without_trend(best))
        if not self.is_counts:
            self._try_other_kernels(best)
        elif len(self.data) >= 10 * HISTOGRAM_LAGS and len(self.data) * self.data.num_nodes**2 <= _HISTOGRAM_WORK:
            self._fitted(best.terms, best.start, best.coefficients, histogram_model)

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
        return best_of(best, self._fitted(terms, best.start, coefficients))

    def _with_further_decay(self, best: Candidate) -> Candidate:
        if self.is_counts or best.start.num_decays == MOST_DECAYS or not best.fitted.num_links:
            return best
        found = further_decay(best.fitted, _MOST_ROWS)
        if found.is_delayed and found.gain > math.log(best.fitted.num_events):
            self.max_lag = found.max_lag
        if found.gain <= 1 or found.is_delayed:
            return best
        return self._fitted(best.terms, best.start.with_decay(found.rate), best.coefficients)

    def _without_trend(self, best: Candidate) -> Candidate:
        """A trend may have swallowed real clusters."""
        terms = best.terms.steady
        if terms == best.terms:
            return best
        seasons = Seasons(best.fitted, _MOST_ROWS, self.baselines)
        if seasons.fitter.present.log_likelihood - seasons.fit(terms).log_likelihood > _SURE:
            return best
        steady = self._fitted(terms, best.start, seasons.fit(terms).coefficients)
        return best_of(best, steady, self._with_further_decay(steady))

    def _with_fewer_decays(self, best: Candidate) -> Candidate:
        start = best.start
        if start.num_decays == 1 or (best.terms, plural(start.num_decays - 1, "decay")) in self.tried:
            return best
        fewer = start.without_slower_than(best.fitted.slowest_rate).without_weakest_decay()
        return best_of(best, self._fitted(best.terms, fewer, best.coefficients))

    def _try_other_kernels(self, best: Candidate) -> None:
        if self.max_lag is not None and self._pairs_within(self.max_lag) * self.data.num_nodes <= _SPLINE_WORK:
            model = Hawkes(
                self.data.num_nodes, baseline=best.terms.baseline(best.coefficients), kernel=Spline(self.max_lag)
            )
            self.scored(best.terms, model, self.penalty, f"a spline up to {self.max_lag:g}")
        builders: list[Builder] = [exponential_model]
        options = [best]
        work = len(self.data) * self.data.num_nodes * (1 if best.start.num_decays > 1 else 5)
        if work <= _POWER_LAW_WORK:
            builders.append(power_law_model)
            options.append(self._fitted(best.terms, best.start, best.coefficients, power_law_model))
        if self.data.marks is not None:
            # With one node, a power law with marks is ETAS.
            builder = builders[int(np.argmin([each.criterion for each in options])) * (self.data.num_nodes > 1)]
            self._fitted(best.terms, best.start, best.coefficients, builder, "exponential")
        if self.data.marks is not None and self.data.num_nodes == 1:
            self.scored(Terms(), ETAS(), None, "ETAS")
            if any(best.terms):
                self.scored(best.terms, ETAS(best.terms.baseline(best.coefficients)), None, "ETAS")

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
                model, result = extended(model, self.trial(model, sample, self.penalty), self.data, price)
            kernel = f"inhibition with {plural(count, 'decay')} for each target"
            self.scored(Terms(), model, self.penalty if result is None else PerLink(price), kernel, result)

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
        return self.scored(terms, exponential_model(self.data, terms.baseline(coefficients), start), _NO_LINKS, "")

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
        if build is tied_model:
            return self.scored(terms, model, None, f"{kernel}, tied links")
        return self.scored(terms, model, self.penalty, kernel + " with marks" * bool(mark_effect))

    def trial(self, model: Model, data: DataRecord, penalty: PerLink | None) -> FitResult:
        return self.journal.fit(model, view_of(data), penalty, partial(trial_fit, model, data, penalty))

    def scored(
        self,
        terms: Terms,
        model: Model,
        penalty: PerLink | None,
        kernel: str,
        done: FitResult | None = None,
        more: float = 0.0,
    ) -> Candidate:
        """A candidate that was tried before keeps its better fit. One whose fit is `done` keeps its links for good.

        `more` is added to its criterion.
        """
        result = done or self.trial(model, self.data, penalty)
        fitted = FittedModel(model, self.data)
        price = price_of(fitted, terms, penalty) + price_of_silence(self.data) * len(self.holes)
        criterion = 2 * (price - result.log_likelihood) + more
        is_poisson = not fitted.num_links and model.process.renewal is None and model.process.transmission is None
        kernel = "no triggering" if is_poisson else kernel
        if model.process.overdispersion is not None:
            kernel += ", overdispersed" + " alike" * model.process.overdispersion.shared
        candidate = Candidate(terms, kernel, fitted, result, None if done else penalty, criterion, self.holes)
        before = self.tried.get((terms, kernel), candidate)
        self.tried[terms, kernel] = candidate if criterion < before.criterion - 1 else before
        self.on_fit()
        return candidate
