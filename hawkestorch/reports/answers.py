"""What a run leads with: the answer to the question that its data and its model show the reader to have."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis import plots
from ..analysis.diagnosis.predicting import parts_of
from ..analysis.evaluation import Evaluation
from ..analysis.prediction.next_event import obstacle
from ..analysis.tables import duration_text
from ..data.counts import Counts
from ..data.shard import Data
from ..data.views import record_of
from ..support.display import joined_text, number_text, plural, short
from . import page
from .fit_run import CHECKED_EVENTS, Run
from .page import ROWS, figure, tag

_ROOTS = 8


class Answer(NamedTuple):
    sentence: str
    details: Callable[[], Iterable[str]]  # for the page


def answer_of(run: Run) -> Answer | None:
    """None if the verdict on triggering says it all."""
    if run.jitter is not None:
        return _fast_links(run, run.jitter)
    if run.is_for_prediction:
        return _held_out_scores(run)
    if run.reproduction is not None:
        return _outbreak(run, run.reproduction)
    if run.root_causes is not None:
        return _root_causes(run, run.root_causes)
    is_plain = run.has_links and run.model.process.response is None and run.model.process.marks is None
    return _self_excitation(run) if is_plain and run.model.num_nodes == 1 else None


def _fast_links(run: Run, links: pd.DataFrame) -> Answer:
    passed = links[links["passed"]].sort_values("excess", ascending=False)

    def details() -> Iterator[str]:
        if len(passed):
            yield page.table(passed.drop(columns="passed").head(2 * ROWS).rename(columns=_title))
        yield tag("p", "The test moved each event at random within a short bin. Every pair is in jitter.csv.")

    arrows = [f"{short(link.source)} → {short(link.target)}" for link in passed.head(3).itertuples()]
    clearest = f" The clearest {'are' if len(arrows) > 1 else 'is'} {joined_text(arrows)}." if arrows else ""
    found = f"Of {plural(len(links), 'pair')}, {len(passed):,} are linked faster than the jitter."
    return Answer(found + clearest, details)


def _title(name: str) -> str:
    return "p-value" if name == "p_value" else name.replace("_", " ").capitalize()


def _held_out_scores(run: Run) -> Answer:
    parts = [("Test", run.unseen, run.on_unseen), ("Held out", run.test, run.held_out)]
    rows = [_scores(run, name, data, scores) for name, data, scores in parts if data is not None and scores is not None]
    sentences = []
    if rows:
        best = rows[0]
        sentences.append(
            f"On {best['Events']} events that it never saw, the model scores {best['Log-likelihood']} for each, which "
            f"is {best['Gain']} over constant rates."
        )
        if "Next node right" in best:
            sentences.append(f"It names the next node {best['Next node right']} of the time.")
    candidates = _candidates(run)
    if candidates is not None:
        name, score = candidates.iloc[0]
        sentences.append(f"Of {plural(len(candidates), 'model')}, the best on a held-out fifth ({score}) was: {name}.")
    elif not rows:
        sentences.append("Nothing was held out to score this model's predictions; give --holdout or --test.")

    def details() -> Iterator[str]:
        if rows:
            yield page.table(pd.DataFrame(rows))
        if candidates is not None:
            yield page.table(candidates.head(5))
        yield tag("p", "Scores are log-likelihoods for each event, and higher is better.")

    return Answer(" ".join(sentences), details)


def _scores(run: Run, name: str, data: Data, scores: Evaluation) -> dict[str, str]:
    row = {"Data": name, "Events": f"{scores.num_events:,.0f}", "Log-likelihood": f"{scores.per_event:.3f}"}
    row["Gain"] = f"{scores.gain_per_event:+.3f}"
    engine = run.model.engine
    if isinstance(data, Counts) or not 0 < len(data) <= CHECKED_EVENTS // 10 or obstacle(engine, engine.prepare(data)):
        return row
    if run.model.num_nodes > 1:
        row["Next node right"] = f"{scores.accuracy:.1%}"
    return row | {"Wait off by": duration_text(scores.time_mae, run.model.unit)}


def _candidates(run: Run) -> pd.DataFrame | None:
    if run.selection is None or "held_out" not in run.selection.table or "candidate" not in run.selection.table:
        return None
    table = run.selection.table
    held_out = record_of(parts_of(run.train)[1])
    scores = table["held_out"] / max(held_out.timeline.totals(held_out.num_nodes).sum(), 1)
    return pd.DataFrame({"Model": table["candidate"], "On a held-out fifth": scores.map("{:.3f}".format)})


def _outbreak(run: Run, curve: pd.DataFrame) -> Answer:
    peak = curve.loc[curve["estimate"].idxmax()]
    last = curve.iloc[-1]
    sentence = f"The reproduction number ended at {_with_interval(last)}"
    if last["high"] < 1 or last["low"] > 1:
        sentence += f", so chains of events were {'dying out' if last['high'] < 1 else 'growing'}"
    if f"{peak['estimate']:.2f}" != f"{last['estimate']:.2f}":
        sentence += f". It was highest {_when(run, peak['time'])}, at {_with_interval(peak)}"
    above = np.flatnonzero(curve["estimate"] > 1)
    if len(above) and above[-1] < len(curve) - 1:
        sentence += f". It was last above 1 {_when(run, curve['time'].iloc[above[-1]])}"

    def details() -> Iterator[str]:
        yield figure("The reproduction number", plots.reproduction, run.model, run.train, width=6.5, height=2.8)

    return Answer(f"{sentence}.", details)


def _with_interval(row: pd.Series) -> str:
    interval = f" (95% interval {row['low']:.2f} to {row['high']:.2f})" if np.isfinite(row["high"]) else ""
    return f"{row['estimate']:.2f}{interval}"


def _when(run: Run, time: pd.Timestamp | float) -> str:
    if isinstance(time, pd.Timestamp):
        return f"on {time:%Y-%m-%d}" if time == time.normalize() else f"at {time:%Y-%m-%d %H:%M}"
    return f"in bin {time:.0f}" if isinstance(run.train, Counts) else f"at {duration_text(time, run.model.unit)}"


def _root_causes(run: Run, roots: pd.DataFrame) -> Answer:
    total = roots["events"].sum()
    first = roots.iloc[0]
    link = run.leading_links(ROWS, between=True).sort_values("triggered").iloc[-1]
    delay = duration_text(link["mean_delay"] * run.model.process.step_length, run.model.unit)
    sentence = (
        f"Node {short(first['node'])} sets off the most: {first['set_off']:,.0f} events on other nodes, or "
        f"{first['set_off'] / total:.1%} of all, trace back to it. The busiest link is {short(link['source'])} → "
        f"{short(link['target'])}, with {number_text(link['strength'])} events for each and a mean delay of {delay}."
    )

    def details() -> Iterator[str]:
        shown = roots[roots["set_off"] >= 0.5].head(_ROOTS)
        counts = partial(map, "{:,.0f}".format)
        table = {"Node": shown["node"], "Events": list(counts(shown["events"]))}
        table |= {"Unprompted": list(counts(shown["background"])), "Set off elsewhere": list(counts(shown["set_off"]))}
        drawing = figure("The network", plots.network, run.model, run.checks.events, width=4.8, height=3.9)
        yield f"<div class=pair>{drawing}{page.table(pd.DataFrame(table))}</div>"
        yield tag("p", "Unprompted events had no parent. Set off counts their descendants, through all generations.")

    return Answer(sentence, details)


def _self_excitation(run: Run) -> Answer:
    link = run.links.iloc[0].rename({"strength": "estimate"})
    delay = duration_text(link["mean_delay"] * run.model.process.step_length, run.model.unit)
    return Answer(f"Each event triggers {_with_interval(link)} more directly, after a mean delay of {delay}.", list)
