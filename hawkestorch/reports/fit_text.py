"""A finished fit in words, for the terminal and for the page's table of facts."""

from pathlib import Path

import numpy as np

from ..analysis.tables import duration_text
from ..data.clock_step import clock_step
from ..data.counts import Counts
from ..data.views import record_of
from ..parts.excitations import Graph
from ..support.display import aligned_text, frame_text, number_text, plural, short, wrapped
from .answers import answer_of
from .fit_run import Run
from .quakes import has_magnitudes, quake_lines

_LINKS = 5
_TITLES = {"mark_coefficient": "Mark coefficient", "variance": "Typical variance"}
_SINGLE_VALUES = {"overdispersion": "Overdispersion"}
_STRENGTHS = {"excitation.own": "From a node itself", "excitation.neighbours": "From a neighbour"}


def text_of(run: Run, folder: Path) -> str:
    answer = answer_of(run)
    blocks = [] if answer is None else [wrapped(answer.sentence)]
    blocks += [] if run.is_neural else [run.verdict.text()]
    blocks.append(aligned_text(facts_of(run) | _strongest_links(run)))
    if run.selection is not None:
        blocks.append(frame_text(run.selection._readable_table(), 60))
    blocks.append(f"The model, its estimates and logs are in {folder}. Open {folder / 'report.html'}")
    return "\n" + "\n\n".join(blocks)


def facts_of(run: Run) -> dict[str, str]:
    result = run.result
    ending = "converged" if result.converged else "did NOT converge"
    lines = {"Fit": f"{ending} in {plural(result.passes, 'pass')} ({run.seconds:.1f} s)"}
    if run.selection is not None:
        passes = plural(run.selection.search_passes + result.passes, "pass")
        lines["Fit"] = f"{ending}; all the candidates and the last fit took {passes} ({run.seconds:.1f} s)"
        lines["Selected"] = run.selection._choice()
    if not isinstance(run.train, Counts) and (step := clock_step(record_of(run.train).timeline)):
        lines["Clock"] = f"steps of {duration_text(step, run.train.unit)}, so nothing shorter is inferred"
    lines |= run.scores._lines()
    for title, held in ("Held out", run.held_out), ("Test", run.on_unseen):
        if held is not None:
            gain = f"{held.gain_per_event:+.4f} per event over constant Poisson"
            lines[title] = f"{held.log_likelihood:,.3f} on {plural(held.num_events, 'event')} ({gain})"
    if run.has_links:
        lines |= _cascades(run)
    if not isinstance(run.train, Counts) and has_magnitudes(run.model, run.train):
        lines |= quake_lines(run.model, run.train)
    else:
        lines |= _values(run.model.estimates())
    return lines | {"Residuals": run.checks.verdict}


def _cascades(run: Run) -> dict[str, str]:
    process = run.model.process
    lines = {}
    if process.transmission is not None:
        lines["Mean reproduction number"] = f"{run.radius:.3f}"
    elif not np.isnan(run.radius):
        fate = "stable: cascades die out" if run.radius < 1 else "explosive: cascades grow without end"
        lines["Spectral radius"] = f"{run.radius:.3f} ({fate})"
    kind, delays = process.kernel.typical_delays()
    texts = [duration_text(delay * process.step_length, run.model.unit) for delay in sorted(delays)]
    return lines | {f"{kind} delay{'s' * (len(texts) > 1)}": ", ".join(texts)}


def _values(estimates: dict[str, np.ndarray]) -> dict[str, str]:
    single = {name: name.replace(".", " ").capitalize() for name in estimates if name.startswith("kernel.")}
    titles = {name: title for name, title in (single | _SINGLE_VALUES).items() if np.size(estimates.get(name, ())) == 1}
    lines = {
        title: number_text(float(np.median(estimates[name])))
        for name, title in (titles | _TITLES).items()
        if name in estimates
    }
    for name in filter(estimates.__contains__, _STRENGTHS):
        lines[_STRENGTHS[name]] = ", ".join(map(number_text, np.atleast_1d(estimates[name].sum(-1))))
    return lines


def _strongest_links(run: Run) -> dict[str, str]:
    if not run.excited or has_magnitudes(run.model, run.train) or isinstance(run.model.process.excitation, Graph):
        return {}
    lines: dict[str, str] = {}
    own_title = "Strongest self-links" if run.model.num_nodes > 1 else "Strongest links"
    for title, between in ("Strongest links", True), (own_title, False):
        for place, link in enumerate(run.leading_links(_LINKS if between else 3, between).itertuples()):
            interval = "" if np.isnan(link.low) else f" ({number_text(link.low)} to {number_text(link.high)})"
            arrow = f"{short(link.source)} -> {short(link.target)}"
            lines[" " * len(lines) if place else title] = f"{arrow}: {number_text(link.strength)}{interval}"
    return lines
