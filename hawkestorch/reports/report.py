"""The report of a fit."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis import plots
from ..analysis.attribution import attribution
from ..analysis.tables import describe, duration_text, period_text
from ..data.count_record import CountRecord
from ..data.counts import Counts
from ..data.events import Events
from ..data.views import record_of
from ..optimization.penalties import PerLink
from ..support.display import number_text, plural
from . import page
from .fit_run import Run
from .forecast import outlook
from .page import ROWS, figure, tag
from .quakes import has_magnitudes, quake_sections


def write_report(run: Run, path: Path) -> None:
    checked = run.checks.events
    if isinstance(checked, Events) and has_magnitudes(run.model, run.train):
        findings = quake_sections(run.model, checked)
    else:
        findings = _links(run)
    title = f"{type(run.model).__name__} fit of {run.source}"
    page.write_page(path, title, _overview(run), findings, _rates(run), _checks(run), outlook(run))


def _overview(run: Run) -> Iterator[str]:
    checked = run.checks.events
    yield tag("p", run.verdict.headline(), "alarm" if run.verdict.misleads else "lead")
    yield from (tag("p", message, "warning") for message in run.verdict.messages())
    if run.model.process.flags is not None:
        origins = attribution(run.model, checked)
        own, cross, marks_own, marks_cross = np.average(origins.by_kind.iloc[:, 1:].fillna(0), 0, origins.weights)
        text = f"Of all events, {own:.1%} came from their own node and {cross:.1%} from others. Marks added "
        yield tag("p", text + f"{marks_own:.1%} on their own node and {marks_cross:.1%} on others.")
    yield from (tag("p", note, "warning") for note in run.notes)
    yield tag("h2", "What was read")
    yield tag("p", f"Fitted: {describe(run.train)}.")
    if run.test is not None:
        yield tag("p", f"Held out: {describe(run.test)}.")
    if not has_magnitudes(run.model, checked):
        yield page.data_figure(checked)
    yield tag("h2", "The fit")
    yield page.facts(run.lines())
    yield tag(
        "p",
        "A higher log-likelihood is better, and so is a lower AIC or BIC. Constant Poisson is the model with steady "
        "rates and no triggering. The spectral radius is how a cascade grows from one generation to the next.",
    )
    if run.selection is not None:
        yield tag("p", "The models that were compared:")
        yield page.table(run.selection._readable_table())


def _links(run: Run) -> Iterator[str]:
    if not run.excited:
        return
    model = run.model
    yield tag("h2", "Who excites whom")
    if not len(run.links):
        yield tag("p", "The fit found no excitation at all.")
        return
    links = run.leading_links(ROWS)
    bounded = bool(run.links["low"].notna().any())
    text = "Strength is the number of target events that one source event triggers directly, on average. "
    if model.process.response is not None:
        text = "Strength is the area under what one source event adds to the target's drive. Below zero, it inhibits. "
    elif isinstance(model.process.fitted_under, PerLink):
        text += f"The data support {plural(len(run.links), 'link')}. An interval does not allow for that choice, so a "
        text += "weak link is less sure than it looks. "
    elif bounded:
        clear = int((run.links["low"] > 0).sum())
        text += f"Of {len(run.links):,} non-zero links, {clear:,} have a 95% interval above zero, and some would by "
        text += "chance. The table leads with the highest lower ends. "
    else:
        text += "The table leads with the links that triggered the most events. "
    yield tag("p", text + "A link shows that one node's events predict another's; a hidden common cause does that too.")
    table = pd.DataFrame({"Source": links["source"], "Target": links["target"], "Strength": links["strength"]})
    if bounded:
        ends = zip(links["low"], links["high"], strict=True)
        table["95% interval"] = ["none" if np.isnan(a) else f"{number_text(a)} to {number_text(b)}" for a, b in ends]
    table["Mean delay"] = [
        duration_text(delay * model.process.step_length, model.unit) for delay in links["mean_delay"]
    ]
    yield page.table(table)
    if model.num_nodes > 1:
        yield figure("The excitation matrix", plots.excitation, model, height=4 if model.num_nodes <= 8 else 6)
    yield tag("p", "The effect of one event over time:")
    shown = list(zip(links["source"], links["target"], strict=True))[:6]
    yield figure("Kernels", plots.kernels, model, links=None if model.process.response else shown, errors=run.errors)


def _rates(run: Run) -> Iterator[str]:
    model = run.model
    events = run.checks.events
    yield tag("h2", "Rates")
    if not model.process.baseline.is_constant:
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
    if isinstance(data, Counts) and _has_waits(record_of(data)):
        yield tag("p", "Waits from one occupied bin to the next, beside waits simulated from the same pasts:")
        yield figure("Waiting times", plots.waiting_times, found.waiting_times(seed=0))


def _has_waits(counts: CountRecord) -> bool:
    is_all_observed = not counts.timeline.hidden and counts.cells.hours is None
    return is_all_observed and 20 < len(np.unique(counts.cells.times)) < 0.9 * len(counts)
