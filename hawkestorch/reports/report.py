"""The report of a fit."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis import plots
from ..analysis.attribution import attribution
from ..analysis.tables import describe, period_text
from ..data.count_record import CountRecord
from ..data.counts import Counts
from ..data.events import Events
from ..data.views import record_of
from ..support.display import number_text
from . import page
from .answers import answer_of
from .fit_run import Run
from .fit_text import facts_of
from .forecast import outlook
from .links import link_sections
from .page import ROWS, figure, tag
from .quakes import has_magnitudes, quake_sections


def write_report(run: Run, path: Path) -> None:
    checked = run.checks.events
    if isinstance(checked, Events) and has_magnitudes(run.model, run.train):
        findings = quake_sections(run.model, checked)
    else:
        findings = link_sections(run)
    title = f"{type(run.model).__name__} fit of {run.source}"
    page.write_page(path, title, _overview(run), findings, _rates(run), _checks(run), outlook(run))


def _overview(run: Run) -> Iterator[str]:
    checked = run.checks.events
    verdict = run.verdict
    answer = answer_of(run)
    if verdict.misleads:  # and so the answer may too
        yield tag("p", verdict.headline(), "alarm")
    if answer is not None:
        yield tag("p", answer.sentence, "answer")
        yield from answer.details()
    if not verdict.misleads and not run.is_neural:
        yield tag("p", verdict.headline(), "lead")
    doubts = () if run.selection is None else run.selection.notes
    yield from (tag("p", note, "warning") for note in doubts)
    yield from (tag("p", message, "warning") for message in run.verdict.messages())
    if run.model.process.flags is not None:
        origins = attribution(run.model, checked)
        own, cross, marks_own, marks_cross = np.average(origins.by_kind.iloc[:, 1:].fillna(0), 0, origins.weights)
        text = f"Of all events, {own:.1%} came from their own node and {cross:.1%} from others. Marks added "
        yield tag("p", text + f"{marks_own:.1%} on their own node and {marks_cross:.1%} on others.")
    yield from (tag("p", note, "warning") for note in run.notes if note not in doubts)
    yield tag("h2", "What was read")
    yield tag("p", f"Fitted: {describe(run.train)}.")
    if run.test is not None:
        yield tag("p", f"Held out: {describe(run.test)}.")
    if not has_magnitudes(run.model, checked):
        yield page.data_figure(checked)
    yield tag("h2", "The fit")
    facts = facts_of(run)
    yield page.facts(facts)
    yield tag(
        "p",
        "A higher log-likelihood is better, and so is a lower AIC or BIC. Constant Poisson is the model with steady "
        "rates and no triggering."
        + " The spectral radius is how a cascade grows from one generation to the next."
        * ("Spectral radius" in facts),
    )
    if run.selection is not None:
        yield tag("p", "The models that were compared:")
        yield page.table(run.selection._readable_table())


def _rates(run: Run) -> Iterator[str]:
    model = run.model
    events = run.checks.events
    yield tag("h2", "Rates")
    if not run.is_neural and not model.process.baseline.is_constant:
        periods = model.process.baseline.period_lengths()
        for length in sorted({run.train.end - run.train.start if period is None else 2 * period for period in periods}):
            yield tag("p", f"The background rate over {period_text(length, model)}:")
            yield figure("The baseline", plots.baseline, model, events.start, events.start + length, data=run.train)
    if isinstance(events, Counts):
        if (profile := model.estimates().get("profile")) is not None:
            yield tag("p", "The background rate over two periods:")
            yield figure("The baseline", plots.baseline, model, events.start, events.start + 2 * len(profile))
        last = events.window(max(events.start, events.end - 1000))
        yield tag("p", f"The expected count, background and triggered, over the last {len(last):,} bins:")
        yield figure("The intensity", plots.intensity, model, last)
        return
    one = events.sequence(int(np.diff(record_of(events).timeline.offsets).argmax()))
    if one.duration > 0:
        recent = one.window(one.times[-150] if len(one) > 150 and one.times[-150] < one.end else one.start)
        yield tag("p", f"The whole rate, background and triggered, over a last stretch of {len(recent):,} events:")
        yield figure("The intensity", plots.intensity, model, recent)
    if model.process.spread is not None:
        yield tag("p", "Where events are expected at the end of the data:")
        yield figure("The map", plots.intensity_map, model, one, height=5.5)


def _checks(run: Run) -> Iterator[str]:
    checks = run.checks
    found = run.checks.residuals
    yield tag("h2", "Does the model fit?")
    yield tag(
        "p",
        "If the model is right, the waits between a node's events, rescaled by its rate, follow the dashed line. "
        f"{checks.verdict}; a right model would have about {0.05 * checks.tested:.1f} or fewer. With many events "
        "even a small misfit is rejected, so judge its size from the plot.",
    )
    yield figure("Q-Q plot of the residuals", plots.qq, found, height=3.8)
    counts = np.bincount(found.nodes, minlength=len(found.labels))
    table = pd.DataFrame({"Node": found.labels, "Events": counts, "KS distance": found.ks_statistic})
    table["p-value"] = ["< 0.0001" if value < 1e-4 else number_text(value) for value in found.ks_pvalue]
    if isinstance(checks.events, Counts):
        table["Dispersion"] = found.dispersion
        yield tag(
            "p", "Events were placed at random within their bins. Dispersion is 1 where counts vary as the model says."
        )
    if len(table) > ROWS:
        yield tag("p", f"The {ROWS} nodes that fit worst:")
    yield page.table(table.iloc[np.argsort(found.ks_pvalue, kind="stable")[:ROWS]])
    data = checks.events
    yield from _correlogram(run)
    if isinstance(data, Counts) and _has_waits(record_of(data)):
        yield tag("p", "Waits from one occupied bin to the next, beside waits simulated from the same pasts:")
        yield figure("Waiting times", plots.waiting_times, found.waiting_times(seed=0))


def _has_waits(counts: CountRecord) -> bool:
    is_all_observed = not counts.timeline.hidden and counts.cells.hours is None
    return is_all_observed and 20 < len(np.unique(counts.cells.times)) < 0.9 * len(counts)


def _correlogram(run: Run) -> Iterator[str]:
    try:
        drawing = figure("The correlogram", plots.correlogram, run.checks.events, run.model)
    except ValueError as error:
        yield tag("p", f"There is no correlogram: {error}.")
        return
    yield tag("p", "How events cluster at each lag, in the data and in simulations. The two should agree at all lags:")
    yield drawing
