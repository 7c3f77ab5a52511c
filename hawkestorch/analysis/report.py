"""`report.html`: one self-contained page. Everything from the user's file reaches it through `escape`."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__
from ..models.baselines import Constant
from ..models.baselines.calendar import period_lengths
from . import plots
from .attribution import attribution
from .forecasting import forecast
from .tables import describe_events, duration_text, number_text, short

if TYPE_CHECKING:
    from .run import Run

_ROWS = 15


def report(run: Run) -> str:
    sections = _overview(run), _links(run), _background(run), _checks(run), _outlook(run)
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    title = escape(f"{'Hawkes' if run.excited else 'Poisson'} fit of {run.source}")
    return page.substitute(title=title, body="\n".join(part for each in sections for part in each), version=__version__)


def _tag(name: str, text: str, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(text)}</{name}>"


def _table(frame: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        return _tag("td", number_text(value) if isinstance(value, float) else short(value, 60))

    head = "".join(_tag("th", str(name)) for name in frame.columns)
    rows = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in frame.itertuples(index=False))
    return f"<table><tr>{head}</tr>{rows}</table>"


def _figure(description: str, draw: Callable[..., Any], *arguments: Any, height: float = 3.2, **options: Any) -> str:
    figure, png = Figure((8.6, height), layout="constrained"), io.BytesIO()
    draw(*arguments, ax=figure.subplots(), **options)
    figure.savefig(png, format="png", dpi=130)
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _overview(run: Run) -> Iterator[str]:
    checked = run.checks.events
    if run.excited:
        triggered = 1 - np.nanmean(attribution(run.model, checked).background)
        lead = f"In this model, earlier events triggered {triggered:.0%} of the events, and the rest are background. "
        fate = "Cascades die out by themselves." if run.radius < 1 else "Cascades would grow without end."
        yield _tag("p", lead + fate, "lead")
    yield from (_tag("p", note, "warning") for note in run.notes)
    yield _tag("h2", "What was read")
    yield _tag("p", f"Fitted: {describe_events(run.train)}.")
    if run.test is not None:
        yield _tag("p", f"Held out: {describe_events(run.test)}.")
    yield _figure("Events over time", plots.events, checked, height=min(2.2 + 0.1 * checked.num_nodes, 4.6))
    yield _tag("h2", "The fit")
    rows = "".join(f"<tr>{_tag('th', name)}{_tag('td', text)}</tr>" for name, text in run.lines().items())
    yield f"<table>{rows}</table>"
    yield _tag(
        "p",
        "A higher log-likelihood is better, and so is a lower AIC or BIC. Constant Poisson is the model with steady "
        "rates and no triggering. The spectral radius is how a cascade grows from one generation to the next.",
    )
    if run.selection is not None:
        table = run.selection.table
        yield _table(table.assign(**{name: table[name].map("{:,.1f}".format) for name in table.columns[1:3]}))


def _links(run: Run) -> Iterator[str]:
    if not run.excited:
        return
    model = run.model
    yield _tag("h2", "Who excites whom")
    if not len(run.links):
        yield _tag("p", "The fit found no excitation at all.")
        return
    links, bounded = run.leading_links(_ROWS), bool(run.links["low"].notna().any())
    text = "Strength is the number of target events that one source event triggers directly, on average. "
    if bounded:
        clear = int((run.links["low"] > 0).sum())
        text += f"Of {len(run.links):,} non-zero links, {clear:,} have a 95% interval above zero, and some would by "
        text += "chance. The table leads with the highest lower ends. "
    else:
        text += "The table leads with the links that triggered the most events. "
    yield _tag(
        "p", text + "A link shows that one node's events predict another's; a hidden common cause does that too."
    )
    table = pd.DataFrame({"Source": links["source"], "Target": links["target"], "Strength": links["strength"]})
    if bounded:
        ends = zip(links["low"], links["high"], strict=True)
        table["95% interval"] = ["none" if np.isnan(a) else f"{number_text(a)} to {number_text(b)}" for a, b in ends]
    table["Mean delay"] = [duration_text(delay, model.unit) for delay in links["mean_delay"]]
    yield _table(table)
    if model.num_nodes > 1:
        yield _figure("The excitation matrix", plots.excitation, model, height=4 if model.num_nodes <= 8 else 6)
    yield _tag("p", "How the effect of one event fades:")
    yield _figure("Kernels", plots.kernels, model, links=list(zip(links["source"], links["target"], strict=True))[:6])


def _background(run: Run) -> Iterator[str]:
    model, events = run.model, run.checks.events
    yield _tag("h2", "Rates")
    if type(model.baseline) is not Constant:
        whole = run.train.end - run.train.start
        for length in sorted({whole if period is None else 2 * period for period in period_lengths(model.baseline)}):
            yield _tag("p", f"The background rate over {duration_text(length, model.unit)}:")
            yield _figure("The baseline", plots.baseline, model, events.start, events.start + length)
    one = events.sequence(int(np.diff(events._timeline.offsets).argmax()))
    if one.duration > 0:
        recent = one.window(one.times[-150] if len(one) > 150 and one.times[-150] < one.end else one.start)
        yield _tag("p", f"The whole rate, background and triggered, over a last stretch of {len(recent):,} events:")
        yield _figure("The intensity", plots.intensity, model, recent)


def _checks(run: Run) -> Iterator[str]:
    checks, found = run.checks, run.checks.residuals
    yield _tag("h2", "Does the model fit?")
    yield _tag(
        "p",
        "If the model is right, the waits between a node's events, rescaled by its rate, follow the dashed line. "
        f"{checks.verdict}; a right model would have about {0.05 * checks.tested:.1f} or fewer. With many events "
        "even a small misfit is rejected, so judge its size from the plot.",
    )
    yield _figure("Q-Q plot of the residuals", plots.qq, found, height=3.8)
    counts = np.bincount(found.nodes, minlength=len(found.labels))
    table = pd.DataFrame({"Node": found.labels, "Events": counts, "KS distance": found.ks_statistic})
    table["p-value"] = ["< 0.0001" if value < 1e-4 else number_text(value) for value in found.ks_pvalue]
    if len(table) > _ROWS:
        yield _tag("p", f"The {_ROWS} nodes that fit worst:")
    yield _table(table.iloc[np.argsort(found.ks_pvalue, kind="stable")[:_ROWS]])


def _outlook(run: Run) -> Iterator[str]:
    history = run.train if run.test is None else run.test
    if history.num_sequences > 1:
        return
    yield _tag("h2", "What comes next")
    horizon = run.train.duration * min(0.05, 500 / len(run.train))
    try:
        ahead = forecast(run.model, history, horizon, paths=400, seed=0, max_events=5_000_000)
    except ValueError as error:
        yield _tag("p", f"There is no forecast: {error}.")
        return
    low, high = np.quantile(ahead.counts.sum(1), [0.05, 0.95], method="inverted_cdf")
    span, total = duration_text(horizon, run.model.unit), number_text(float(ahead.mean.sum()))
    yield _tag("p", f"Over the next {span}, the model expects {total} events (90% interval: {low:,} to {high:,}).")
    yield _figure("The forecast", plots.forecast, ahead)
