"""The checks. Each tests one way in which a fit misleads, at a level that keeps all false alarms under 5%."""

from typing import NamedTuple

import numpy as np
import scipy

from ...data.count_record import CountRecord
from ...data.shard import DataRecord
from ...data.timeline import just_after
from ...data.views import view_of
from ...design.design import Background
from ...optimization.link_selection import choose_links
from ...optimization.penalties import PerLink
from ...parts.baselines.walk import walks_in
from ...parts.kernels import Spline
from ...support.display import joined_text, number_text, plural
from ..evaluation import count_parameters
from ..rescaling import dispersion_of, residuals
from ..tables import duration_text, rough_moment_text
from .fitted_model import FittedModel
from .seasons import CYCLES, Seasons, Terms
from .time_scales import further_decay
from .variants import Start, exponential_model, is_plain

LEVEL = 0.01  # of each check
OR_AUTO = ", or let ht.auto (--auto) choose"
MOST_ROWS = 50_000  # that a test looks at, drawn at random
_MATTERS = 0.03  # a move of the triggered share
_BREAK_TRIES = 50  # independent tests that the choice of a break's place is worth
_OVERFIT_LINKS = 10
_OVERFIT_SHARE = 0.1
_EVENTS_FOR_A_PARAMETER = 10
_NEARLY = 0.01  # in log-likelihood for each event
_SHORT_GAP = 0.05  # in expected events
_OVERDISPERSED = 1.2
_SHORT = 20  # events in a sequence, below which a window from the first to the last overstates rates by over 5%


class Finding(NamedTuple):
    """A check failed if it has a remedy."""

    text: str
    remedy: str = ""
    triggered_share: float | None = None  # once mended, with the kernel held
    terms: Terms = Terms()  # that mend it; or
    chooses_links: bool = False
    decay: float | None = None
    is_overdispersed: bool = False
    is_held: bool = False  # no quick refit can mend it
    mended: FittedModel | None = None  # by a change of the data, which the check has fitted already


def cycles(seasons: Seasons, dispersion: float) -> Finding:
    tests = [
        Terms().but(name, steps)
        for name in CYCLES
        for steps in sorted({*seasons.choices(name)[:1], seasons.usual(name)} - {0})
    ]
    if not tests:
        return Finding("It does not apply: that needs times with a unit, over two days or more.")
    if seasons.fitted.model.process.baseline.is_constant and seasons.fitted.model.process.profile is None:
        coarsest = {name: seasons.choices(name)[0] for name in CYCLES if seasons.choices(name)}
        tests += [Terms(by_node=name).but(name, steps) for name, steps in coarsest.items() if seasons.may_be_own(steps)]
    failed = _failures(seasons, tests, len(tests), dispersion)
    if not failed:
        return Finding("No daily, weekly or yearly cycle is missed.")
    terms = Terms()
    usual = [Terms().but(name, seasons.usual(name)) for name in CYCLES]
    for each in sorted(failed, key=lambda each: each not in usual):  # coarser steps leave part of a cycle unmended
        if not any(old and new for old, new in zip(terms, each, strict=True)):
            terms = terms.joined(each)
    wider = [
        terms.but(name, seasons.usual(name)) for name in CYCLES if not getattr(terms, name)
    ]  # one may hide another
    terms = max([terms, *wider], key=lambda each: _gain(seasons, each) - seasons.price(each))
    words = joined_text([f"a {word}" for name, word in CYCLES.items() if getattr(terms, name)])
    if terms.day and terms.week and 168 in seasons.choices("week"):  # days may differ in shape too, as weekends do
        terms = max(terms, terms.but("week", 168), key=lambda each: _gain(seasons, each) - each.count(1))
    text = f"The events follow {words} cycle that the baseline misses, which can pass for triggering."
    return _missed(seasons, terms, text)


def trend(seasons: Seasons, dispersion: float) -> Finding:
    tests = [Terms(trend=terms) for terms in seasons.choices("trend") if terms != 2]
    if seasons.fitted.opens_on_events:
        return Finding("It does not apply: each sequence's window opens on its first event.")
    failed = _failures(seasons, tests, len(tests) + 1, dispersion)
    step = Terms(breaks=seasons.likeliest_break())
    failed += _failures(seasons, [step] * any(step), (len(tests) + 1) * _BREAK_TRIES, dispersion)
    if not failed:
        return _hidden_trend(seasons.fitted, dispersion) or Finding("No trend or step in the rate is missed.")
    terms = max(failed, key=lambda each: _gain(seasons, each) - seasons.price(each))
    terms = _close_trend(seasons) if terms.trend else terms
    what = "a slow trend" if terms.trend else f"a step at {rough_moment_text(terms.breaks[0], seasons.fitted.clock)}"
    finding = _missed(seasons, terms, f"The rate has {what} that the baseline misses, which can pass for triggering.")
    transmission = seasons.fitted.model.process.transmission
    if transmission is None or walks_in(transmission):
        return finding
    # A curve that is too stiff leaves the same trace, so the baseline's reading is no correction.
    text = f"The rate has {what} that the model misses. It may be the transmission's or the baseline's."
    remedy = (
        "For the first, use transmission=ht.baselines.Walk() (--transmission walk). If it is the baseline's, about "
        f"{finding.triggered_share:.0%} of the events are triggered. {finding.remedy}"
    )
    return Finding(text, remedy)


def _close_trend(seasons: Seasons) -> Terms:
    """By AIC, since whatever too stiff a trend leaves over passes for triggering again."""
    trends = [Terms(trend=terms) for terms in seasons.choices("trend")]
    return max(trends, key=lambda terms: _gain(seasons, terms) - terms.trend)


def can_be_rebuilt(fitted: FittedModel) -> bool:
    """With another baseline or other decays, and with nothing else lost."""
    return is_plain(fitted) and fitted.model.process.transmission is None


def _hidden_trend(fitted: FittedModel, dispersion: float) -> Finding | None:
    """A trend that a very slow decay follows so well that nothing is left over."""
    if not (fitted.has_slow_decay and can_be_rebuilt(fitted) and fitted.model.process.baseline.is_constant):
        return None
    start = Start.of(fitted.model).without_slower_than(fitted.slowest_rate)
    quick = exponential_model(fitted.data, fitted.model.estimates()["baseline"], start)
    seasons = Seasons(FittedModel(quick, fitted.data), MOST_ROWS)
    tests = [Terms(trend=terms) for terms in seasons.choices("trend")]
    if not _failures(seasons, tests, len(tests) * _BREAK_TRIES, dispersion):
        return None
    shortfall = (
        Seasons(fitted, MOST_ROWS).fitter.present.log_likelihood - seasons.fit(_close_trend(seasons)).log_likelihood
    )
    if shortfall > _NEARLY * seasons.num_events or fitted.triggered_share - fitted.quick_share < _OVERFIT_SHARE:
        return None
    text = "The kernel has a delay so long that it cannot be told from a slow trend in the baseline."
    trend = _close_trend(seasons)
    return Finding(text, f"Use {trend.option()} in its place{OR_AUTO}.", fitted.quick_share, trend)


def _is_added(seasons: Seasons) -> bool:
    process = seasons.fitted.model.process
    return not process.baseline.is_constant or process.profile is not None


def _gain(seasons: Seasons, terms: Terms) -> float:
    return seasons.fit(terms, _is_added(seasons)).log_likelihood - seasons.fitter.present.log_likelihood


def _held_share(seasons: Seasons, terms: Terms) -> float:
    fitter = seasons.fitter
    move = fitter.triggered_share(seasons.fit(terms, _is_added(seasons))) - fitter.triggered_share(fitter.present)
    return float(np.clip(seasons.fitted.triggered_share + move, 0, 1))


def _failures(seasons: Seasons, tests: list[Terms], tries: int, dispersion: float) -> list[Terms]:
    """By likelihood ratio, the worst first. A misfit must also be worth its price, or move the answer."""
    excess = {}
    for terms in tests:
        gain = _gain(seasons, terms) / dispersion
        degrees = terms.count(seasons.fitted.num_active) - len(terms.breaks)
        moves = abs(_held_share(seasons, terms) - seasons.fitted.triggered_share) >= _MATTERS
        if scipy.stats.chi2.sf(2 * gain, degrees) < LEVEL / tries and (moves or gain > seasons.price(terms)):
            excess[terms] = gain - seasons.price(terms)
    return sorted(excess, key=lambda terms: -excess[terms])


def _missed(seasons: Seasons, terms: Terms, text: str) -> Finding:
    present = Terms.of(seasons.fitted.model.process.baseline)
    remedy = f"Use {terms.option()}" if present is None else f"Use {present.joined(terms).option()}"
    if seasons.fitted.is_in_bins and terms == Terms(week=7) and present == Terms():
        remedy = 'Use profile="day_of_week" (model.profile=day_of_week)'
    remedy += " as a factor of the present baseline" * (present is None)
    return Finding(text, f"{remedy}{OR_AUTO}.", _held_share(seasons, terms), terms)


def overfit(fitted: FittedModel) -> Finding:
    """Links cannot be negative, so each that is only noise takes some events from the background."""
    process = fitted.model.process
    fine = Finding("The events are enough for the parameters.")
    if process.fitted_to is None and not process.is_described:
        return Finding("It does not apply: the model was not fitted.")
    if fitted.num_links < _OVERFIT_LINKS or isinstance(process.fitted_under, PerLink):
        return fine
    events = plural(fitted.num_events, "event")
    design = fitted.design
    if design is None:
        count = count_parameters(fitted.model)
        if count * _EVENTS_FOR_A_PARAMETER <= fitted.num_events:
            return fine
        text = f"There are {count:,} parameters for only {events}, so noise can pass for much of the triggering."
        if process.response is not None:
            fewer = "a shorter max_lag" if fitted.is_in_bins else "penalty=ht.penalties.PerLink() (penalty=per_link)"
            return Finding(text, f"Use fewer nodes, or {fewer}.")
        return Finding(text, "Use fewer nodes, shared decays, or penalty=ht.penalties.L1(strength) (penalty=l1).")
    size = fitted.data.num_nodes
    price = PerLink().price_in(fitted.model.process) * fitted.inflation
    background = design.background()
    if not background.totals.all():  # a node's background that ended at zero needs a shape to grow from
        is_empty = background.totals == 0
        rates = np.where(is_empty[fitted.timeline.nodes % size], 1e-9, background.rates)
        background = Background(rates, np.where(is_empty, 1e-9 * fitted.watch.duration, background.totals))
    chosen = choose_links(design.columns, background, False, design.is_allowed, np.zeros_like(design.read()), price)
    share = 1 - float(chosen.factors @ background.totals) / fitted.num_events
    kept = int(chosen.kept.sum())
    if fitted.num_links - kept < _OVERFIT_LINKS or fitted.triggered_share - share < _OVERFIT_SHARE:
        return fine
    text = (
        f"The model has {fitted.num_links:,} links for {events}, and the data support only {kept:,}. The others fit "
        "noise, which passes for triggering."
    )
    return Finding(text, "Use penalty=ht.penalties.PerLink() (penalty=per_link).", max(share, 0), chooses_links=True)


def dead_time(fitted: FittedModel) -> Finding | None:
    """On the rescaled clock, a right model has its share of very short gaps between a node's events.

    A clock with a step shows none that is shorter, so each gap counts only from one step on.
    """
    if fitted.is_in_bins or fitted.model.process.spread is not None or fitted.num_events > 10 * MOST_ROWS:
        return None
    data = fitted.data
    if data.timeline.ties() > 0.01 * fitted.num_events:  # a coarse clock leaves no short gaps either
        return None
    found = residuals(fitted.model, view_of(data))
    share = -np.expm1(-_SHORT_GAP)
    is_short = found.gaps * _share_past_one_step(data, fitted.clock_step) < _SHORT_GAP
    counts, short = (np.bincount(found.nodes, each, data.num_nodes) for each in (None, is_short))
    pauses = (short < 0.2 * share * counts) & (
        scipy.stats.binom.cdf(short, counts, share) < LEVEL / 10 / data.num_nodes
    )
    if not pauses.any():
        return None
    text = (
        f"On {plural(pauses.sum(), 'node')}, an event is followed by a pause: the model expects "
        f"{share * counts[pauses].sum():,.0f} very short gaps, and the data has {short[pauses].sum():,.0f}. "
        "Only a negative link can say that."
    )
    options = "model.response=rectified model.per_target=true model.num_decays=2"
    return Finding(
        text, f'Use ht.Hawkes with response="rectified", per_target=True and num_decays=2 ({options}){OR_AUTO}.'
    )


def _share_past_one_step(data: DataRecord, step: float) -> np.ndarray | float:
    """Of each event's wait since its node's last."""
    if not step or isinstance(data, CountRecord):
        return 1.0
    order = np.argsort(data.nodes, kind="stable")
    waits = np.empty(len(order))
    waits[order] = np.abs(np.diff(data.times[order], prepend=-np.inf))
    return 1 - step / waits.clip(step)


def clock_text(fitted: FittedModel) -> str:
    step = duration_text(fitted.clock_step, fitted.data.unit)
    return f"The times lie on a grid with a step of {step}, so no shorter pause or delay is inferred."


def time_scales(fitted: FittedModel, dispersion: float) -> Finding:
    finding = _time_scales(fitted, dispersion)
    return finding._replace(text=f"{finding.text} {clock_text(fitted)}") if fitted.clock_step else finding


def _time_scales(fitted: FittedModel, dispersion: float) -> Finding:
    if pause := dead_time(fitted):
        return pause
    found = further_decay(fitted, MOST_ROWS)
    gain = found.gain / dispersion
    matters = gain > np.log(fitted.num_events) or abs(found.triggered_share - fitted.triggered_share) >= _MATTERS
    if not (matters and scipy.stats.chi2.sf(2 * gain, 1) / 2 < LEVEL / found.tries):
        return Finding("No time scale or heavy tail is missed.")
    model = fitted.model
    delay = duration_text(model.process.step_length / found.rate, model.unit or fitted.data.unit)
    text = f"Events also cluster at delays of about {delay}, which the kernel misses: it lacks a time scale or a tail."
    if model.process.spread is not None:  # of which the times alone cannot tell the share
        return Finding(text, "Swarms and a background that varies do this too; try a baseline with a trend.")
    if found.is_delayed:
        peak = duration_text(1.4 / found.rate, model.unit or fitted.data.unit)
        text = f"The effect of an event peaks after a delay of about {peak}, which a falling kernel cannot follow."
        option = (
            f"kernel=ht.kernels.Spline({found.max_lag:g}) (model/kernel=spline model.kernel.max_lag={found.max_lag:g})"
        )
        return Finding(text, f"Use {option}{OR_AUTO}.", found.triggered_share, is_held=True)
    if fitted.is_in_bins:
        remedy = "Use ht.HistogramHawkes with a max_lag that reaches that far (model=histogram model.max_lag=...)."
    else:
        count = (
            2
            if isinstance(model.process.kernel, Spline)
            else model.process.kernel.num_components + model.process.is_excited
        )
        remedy = (
            f"Use ht.Hawkes with num_decays={count} (model.num_decays={count}) or kernel=ht.kernels.PowerLaw() "
            f"(model/kernel=power_law){OR_AUTO}."
        )
    return Finding(text, remedy, found.triggered_share, decay=found.rate)


def dispersion(fitted: FittedModel) -> tuple[Finding, float]:
    """And the factor by which the other tests must discount their evidence."""
    counts = fitted.data
    if not isinstance(counts, CountRecord):
        return Finding("It does not apply: the data are not counts."), 1.0
    replay = fitted.engine.replay(counts, counts.start, counts.end)
    ratios, pvalues = dispersion_of(fitted.engine, counts, replay)
    events = counts.timeline.totals(counts.num_nodes)
    # Rare events in bins of a tiny rate make the ratio jump, so the evidence must also be in cells with several.
    values = counts.scored_values
    pairs = np.bincount(counts.cells.nodes, values * (values - 1), counts.num_nodes)
    squares = np.bincount(counts.cells.nodes, values * replay.at_cells[0], counts.num_nodes)
    is_over = (
        (ratios > _OVERDISPERSED) & (pvalues < LEVEL / counts.num_nodes) & (pairs > squares + 3 * squares**0.5 + 4)
    )
    if not is_over.any():
        return Finding("The counts vary no more than the model says."), fitted.inflation
    ratio = float(np.average(ratios[is_over], weights=events[is_over]))
    factor = float(np.average(np.where(is_over, ratios, 1), weights=events)) * fitted.inflation
    text = (
        f"On {plural(is_over.sum(), 'node')}, the counts vary {number_text(ratio)} times as much as the model says. "
        f"Intervals and forecasts should be about {number_text(ratio**0.5)} times as wide."
    )
    if fitted.model.process.overdispersion is not None:
        return Finding(
            text, "Forecast with calibrate=True (--calibrate), which corrects that from past errors."
        ), factor
    remedy = f"Use overdispersion=True (model.overdispersion=true){OR_AUTO}."
    return Finding(text, remedy, fitted.triggered_share, is_overdispersed=True), factor


def windows(fitted: FittedModel) -> Finding:
    events = fitted.data
    fine = Finding("The windows do not bias the fit.")
    if isinstance(events, CountRecord) or events.num_sequences < 3 or len(events) >= _SHORT * events.num_sequences:
        return fine
    timeline = events.timeline
    kept = np.flatnonzero(np.diff(timeline.offsets))
    firsts = timeline.times[timeline.offsets[kept]]
    lasts = timeline.times[timeline.offsets[kept + 1] - 1]
    opens_on_event = fitted.opens_on_events
    closes_on_event = np.mean(just_after(lasts) >= timeline.ends[kept]) > 0.5
    if not (opens_on_event or closes_on_event):
        return fine
    starts = just_after(firsts) if opens_on_event else timeline.starts[kept]
    ends = np.maximum(starts, events.end if closes_on_event else timeline.ends[kept])
    faults = ["begins at its first event, which then counts as background"] * opens_on_event
    faults += ["ends at its last event, which leaves out the quiet time after it"] * bool(closes_on_event)
    text = (
        f"The sequences have only {len(events) / events.num_sequences:.3g} events on average, and each one's window "
        f"{', and '.join(faults)}."
    )
    remedy = (
        "Say how long each was watched, with start= and with end= or duration= (--start, --end, --duration). For "
        "cascades that grow from a first event, set seeds=True (--seeds)."
    )
    watched = events.cut(kept, starts, ends)
    if not len(watched) or not fitted.has_parents:
        return Finding(text, remedy)
    mended = fitted.refitted(watched)
    changes = ["first events were given"] * opens_on_event + ["all were watched to the end"] * bool(closes_on_event)
    rates = [number_text(each.split.background_totals.sum() / each.watch.duration) for each in (mended, fitted)]
    text += (
        f" If {' and '.join(changes)}, the background rate would be {rates[0]}, not {rates[1]}, and the triggered "
        f"share {mended.triggered_share:.0%}, not {fitted.triggered_share:.0%}."
    )
    return Finding(text, remedy)
