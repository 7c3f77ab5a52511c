"""The other reading of a rate that rises and falls: the baseline is steady, and it is the triggering that varies."""

import numpy as np

from ...data.count_record import CountRecord
from ...models.discrete import DiscreteHawkes
from ...models.hawkes import Hawkes
from ...models.model import Model
from ...optimization.penalties import PerLink
from ...parts.baselines import Baseline, Piecewise, Trend
from ...parts.excitations import Dense, Excitation, Masked
from ...parts.kernels.exponential import Exponential
from ...parts.transmission import Transmission
from ...support.display import plural
from .candidate import NEAR, Candidate, best_of
from .fitted_model import FittedModel
from .search import Search
from .seasons import TRENDS, Terms
from .variants import overdispersion_of, tied_parts

_WORK = 2_000_000  # rows times nodes. A transmission rules out Newton's method, and for counts every bin is a row.
_WORK_OF_ALL_CURVES = 20_000  # past which only the baseline's own trend or step is tried


def try_transmissions(search: Search) -> None:
    """If the search tried a trend or a step. The links and the cycles are those of its best model that has links."""
    ranked = search.ranked()
    drifting = [each for each in ranked if each.terms.drifts]
    base = best_to_vary(ranked)
    work = len(search.data) * search.data.num_nodes
    if not drifting or base is None or work > _WORK or ranked[0].fitted.model.process.response is not None:
        return
    own = drifting[0].terms
    curves = [Terms(trend=own.trend) if own.trend else Terms(breaks=own.breaks)]
    if work <= _WORK_OF_ALL_CURVES:
        curves = [Terms(breaks=each.terms.breaks) for each in drifting if each.terms.breaks][:1]
        curves += [Terms(trend=terms) for terms in TRENDS if not search.is_counts or len(search.data) > 8 * terms]
    handicap = _handicap(ranked)
    tried: list[Candidate] = []
    for curve in curves:
        tried.append(_fitted(search, base, curve, handicap))
        if curve.trend > 1 and tried[-1].criterion > best_of(*tried).criterion and curve.trend >= own.trend:
            break


def best_to_vary(ranked: list[Candidate]) -> Candidate | None:
    """The first with links, exponential kernels and nothing else."""
    for each in ranked:
        process = each.fitted.model.process
        others = process.marks, process.flags, process.response, process.transmission
        if each.fitted.num_links and isinstance(process.kernel, Exponential) and all(part is None for part in others):
            return each
    return None


def _handicap(ranked: list[Candidate]) -> float:
    """In the criterion. Where the two readings fit alike, the transmission is to win.

    But it can follow any drift. So if Poisson noise around a baseline explains the data, it must be clearly better.
    """
    for each in ranked:
        is_poisson = not each.fitted.num_links and each.fitted.model.process.overdispersion is None
        if is_poisson and each.criterion <= ranked[0].criterion + NEAR:
            return NEAR
    return -NEAR


def _fitted(search: Search, base: Candidate, curve: Terms, handicap: float) -> Candidate:
    """One whose delays grow so long that they act as a trend pays for that instead of the handicap."""
    model = with_transmission(base, Trend(curve.trend) if curve.trend else Piecewise(curve.breaks))
    result = search.trial(model, search.data, None)
    more = 2 * curve.price(1, base.fitted.num_events)
    if not FittedModel(model, search.data).acts_as_trend:
        more += handicap
    kernel = plural(base.start.num_decays, "decay") + ", tied links" * base.is_tied
    kernel += f", a transmission with {plural(curve.trend, 'term') if curve.trend else 'a step'}"
    link_price = PerLink(search.penalty.price_in(base.fitted.model.process))
    return search.scored(base.terms.steady, model, link_price, kernel, result, more)


def with_transmission(base: Candidate, curve: Baseline) -> Model:
    """`base`, with `curve` in place of its baseline's trend and steps. Only the links that it kept are free."""
    data = base.fitted.data
    start = base.start
    assert start.rates is not None and start.links is not None
    rates = start.rates.clip(base.fitted.slowest_rate)
    baseline: Baseline | None = base.terms.steady.baseline()
    is_linked = start.links.any(2)
    excitation: Excitation = Dense() if is_linked.all() else Masked(is_linked)
    if base.is_tied:
        baseline, excitation = tied_parts(data, baseline)
    if not isinstance(data, CountRecord):
        return Hawkes(data.num_nodes, baseline=baseline, excitation=excitation, decay=rates, transmission=curve)
    return DiscreteHawkes(
        data.num_nodes,
        baseline=baseline,
        excitation=excitation if base.is_tied else None,
        mask=None if base.is_tied or is_linked.all() else is_linked,
        decay=-np.expm1(-rates.item()),
        overdispersion=overdispersion_of(base.fitted.model),
        transmission=curve,
    )


def reproduction_range(candidate: Candidate) -> tuple[float, float]:
    """The lowest and the highest over the fitted window."""
    process = candidate.fitted.model.process
    transmission = process.transmission
    assert isinstance(transmission, Transmission)
    start, end = candidate.fitted.watch.span
    factors = transmission.on_arrays(transmission.rate, np.linspace(start, end, 201))
    radius = process.spectral_radius()
    return float(factors.min() * radius), float(factors.max() * radius)
