"""A finished fit from the command line: its folder and its summary."""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from .. import __version__
from ..analysis.attribution import attribution
from ..analysis.diagnosis.long_gaps import likely_holes
from ..analysis.diagnosis.silences import holes_text
from ..analysis.diagnosis.verdict import Verdict, verdict_on
from ..analysis.evaluation import Evaluation, evaluate
from ..analysis.links import link_table
from ..analysis.reproduction import reproduction
from ..analysis.rescaling import residuals
from ..analysis.selection import Selection
from ..analysis.tables import axes_of, duration_text, estimate_table, write_csv, write_json
from ..analysis.uncertainty import StandardErrors, errors_from
from ..data.count_record import CountRecord
from ..data.counts import Counts
from ..data.shard import Data
from ..data.unobserved import POSITION
from ..data.views import record_of, view_of
from ..models.model import Model
from ..optimization.information import Information
from ..parts.network import NetworkProcess
from ..support.display import plural
from ..support.threads import num_threads
from ..training.result import FitResult
from .quakes import has_magnitudes

CHECKED_EVENTS = 2_000_000
"""Per-event checks look at no more than the first this many events, so that they fit in memory at any size."""
_CHECKED_CELLS = 10**9
_ERROR_SECONDS = 60
_MOST_SHARES = 10**8
_MOST_LINKS = 100_000


class Checks:
    """Residual tests, on all the events or on a first part of very many."""

    def __init__(self, model: Model, data: Data) -> None:
        events = record_of(data)
        timeline = events.timeline
        self.events = data
        if isinstance(events, CountRecord):
            running = np.cumsum(events.scored_values)
            last = events.cells.times[np.searchsorted(running, CHECKED_EVENTS) :][:1].min(initial=events.end)
            last = min(last + 1, events.end, events.start + _CHECKED_CELLS // events.num_nodes)
            self.events = data if last == events.end else data.window(None, last)
        elif len(events) > CHECKED_EVENTS:
            history = int(timeline.search(np.zeros(1, int), timeline.starts[:1])[0])
            head = timeline.slice(history, history + CHECKED_EVENTS)
            ends = np.append(head.ends[:-1], max(head.times[-1], head.starts[-1]))
            kept = np.arange(head.first, head.last + 1)
            self.events = view_of(events.cut(kept, head.starts, ends))
        self.residuals = residuals(model, self.events)
        pvalues = self.residuals.ks_pvalue
        self.tested = int(np.isfinite(pvalues).sum())
        self.failed = int((pvalues < 0.05).sum())
        scope = f", on the first {len(self.residuals.gaps):,} events" if self.events is not data else ""
        self.verdict = f"{self.failed:,} of {plural(self.tested, 'node')} rejected by a KS test at the 5% level{scope}"
        if isinstance(data, Counts):  # which sees little of a misfit where counts are large
            self.verdict += f", and {int((self.residuals.dispersion_pvalue < 0.05).sum()):,} by a dispersion test"


@dataclass
class Run:
    model: Model
    result: FitResult
    train: Data
    test: Data | None  # the validation data
    source: str
    seconds: float
    notes: list[str]
    selection: Selection | None
    unseen: Data | None = None  # the test file's, which the fit never saw
    jitter: pd.DataFrame | None = None  # from `jitter_test`

    @property
    def excited(self) -> bool:
        """Whether it has links that say who excites whom."""
        process = self.model.process
        return process.is_excited and not self.is_neural and process.renewal is None

    @property
    def is_neural(self) -> bool:
        return isinstance(self.model.process, NetworkProcess)

    @property
    def is_for_prediction(self) -> bool:
        was_chosen_for_it = self.selection is not None and list(self.selection.table)[:2] == ["candidate", "held_out"]
        return was_chosen_for_it or self.is_neural or self.model.process.renewal is not None

    @property
    def has_links(self) -> bool:
        return self.excited and bool(self.model.process.branching().left.any())

    @cached_property
    def radius(self) -> float:
        return self.model.process.spectral_radius()

    @cached_property
    def reproduction(self) -> pd.DataFrame | None:
        """If it varies."""
        return None if self.model.process.transmission is None else reproduction(self.model, self.train)

    @cached_property
    def root_causes(self) -> pd.DataFrame | None:
        """If any node triggers another, and the parents of all events can be worked out in a few seconds."""
        if not self.excited or self.model.process.response is not None or not len(self.leading_links(1, True)):
            return None
        size = self.model.num_nodes
        data = self.checks.events
        if size * max(len(record_of(data).timeline), size) > _MOST_SHARES:
            return None
        roots = attribution(self.model, data).root_causes()
        return roots if roots["set_off"].iloc[0] >= 1 else None

    @cached_property
    def scores(self) -> Evaluation:
        return evaluate(self.model, self.train)

    @cached_property
    def held_out(self) -> Evaluation | None:
        if self.test is None:
            return None
        record = record_of(self.test)
        for holes in likely_holes(record)[:1] if len(record.timeline) <= CHECKED_EVENTS else ():
            self.notes.append(
                f"The held-out part has no event {holes_text(holes, record)}. If nothing was recorded then, its score "
                "and its backtest are too poor; give the periods as unobserved= (--unobserved)."
            )
        return evaluate(self.model, self.test, train=self.train)

    @cached_property
    def on_unseen(self) -> Evaluation | None:
        return None if self.unseen is None else evaluate(self.model, self.unseen, train=self.train)

    def final_scores(self) -> dict[str, float]:
        """The log-likelihoods for one event, by which runs are compared."""
        scores = {"train": self.scores, "validation": self.held_out, "test": self.on_unseen}
        return {f"final/{name}": each.per_event for name, each in scores.items() if each is not None}

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.model, self.train)

    @cached_property
    def errors(self) -> StandardErrors | None:
        """Unless they would take longer than both a minute and the fit."""
        if self.is_neural or (self.excited and self.model.process.excitation.factors()[1] is not None):
            return None
        allowed = max(_ERROR_SECONDS, self.seconds)
        seconds = self._least_error_seconds()
        if seconds <= allowed:
            began = time.monotonic()
            information = Information(self.model, self.model.engine.prepare(self.train))
            seconds = information.passes * min(time.monotonic() - began, self.seconds / max(self.result.passes, 1))
        try:
            if seconds <= allowed:
                return errors_from(information)
            reason = f"they would take about {duration_text(seconds, 'seconds')}; ht.standard_errors computes them."
        except ValueError as error:
            reason = str(error)
        self.notes.append(f"Standard errors were left out: {reason}")
        return None

    def _least_error_seconds(self) -> float:
        """An estimate that takes no pass, since a fit on few links can be quicker than one pass over all."""
        process = self.model.process
        work = self.model.engine.work_on_gpu(len(record_of(self.train).timeline))
        if work is None or not self.excited or process.kernel.per_pair:
            return 0.0
        passes = 2 * np.count_nonzero(process.branching().left, 1).max()
        return float(1e-9 * passes * work.cpu_nanoseconds / num_threads())

    @cached_property
    def links(self) -> pd.DataFrame:
        return link_table(
            self.model, self.errors, top=_MOST_LINKS if self.model.process.branching().right is None else 200
        )

    @cached_property
    def verdict(self) -> Verdict:
        if self.is_neural:
            return Verdict()
        return verdict_on(self.model, self.checks.events, self.notes)

    def write_summary(self, folder: Path) -> None:
        model = self.model
        events = record_of(self.train)
        summary: dict[str, object] = {
            **vars(self.result),
            "model": type(model).__name__,
            "num_events": self.scores.num_events,
            "num_nodes": model.num_nodes,
            "num_sequences": len(events.timeline.starts),
            **(
                {"bin_width": events.bin_width}
                if isinstance(events, CountRecord)
                else {"num_ties": events.timeline.ties()}
            ),
            "labels": model.labels,
            **model.process.clock.to_json(),
            "start": events.start,
            "end": events.end,
            "spectral_radius": self.radius,
            **{name: getattr(self.scores, name) for name in ("poisson_log_likelihood", "num_parameters", "aic", "bic")},
            "validation_poisson_log_likelihood": self.held_out and self.held_out.poisson_log_likelihood,
            "num_validation_events": self.held_out and self.held_out.num_events,
            "test_log_likelihood": self.on_unseen and self.on_unseen.log_likelihood,
            "num_test_events": self.on_unseen and self.on_unseen.num_events,
            "selected": self.selection and {self.selection.table.columns[0]: self.selection.best},
            "triggered_share": self.verdict.triggered_share,
            **({} if self.jitter is None else {"num_links_past_jitter": int(self.jitter["passed"].sum())}),
            "failed_checks": None if self.verdict.failures is None else list(self.verdict.failures),
            "seconds": self.seconds,
            "warnings": self.notes,
            "version": __version__,
        }
        write_json(summary, folder / "summary.json")

    def write_analysis(self, folder: Path) -> None:
        model = self.model
        errors = self.errors
        tables = {"links": self.links} if self.excited else {}
        tables |= {} if self.selection is None else {"selection": self.selection.table}
        answers = {"jitter": self.jitter, "reproduction": self.reproduction, "root_causes": self.root_causes}
        tables |= {name: table for name, table in answers.items() if table is not None}
        if self.selection is not None and len(periods := self.train.unobserved):
            tables["unobserved"] = periods.rename(columns={"sequence": POSITION})
        if has_magnitudes(model, self.train):
            events = self.checks.events
            tables["declustering"] = events.to_frame().assign(background=attribution(model, events).background)
        for name, values in () if self.is_neural else model.estimates().items():
            extra = {} if errors is None else {"standard_error": errors[name], "status": errors.status[name]}
            tables[name] = estimate_table(values, axes_of(model, name, values), model.labels, **extra)
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        for stale in folder.glob("*.csv"):  # an overwritten run's other parameters
            if stale.stem not in tables and stale.stem.split(".")[0] in _OURS and _is_ours(stale):
                stale.unlink()

    def leading_links(self, count: int, between: bool) -> pd.DataFrame:
        """Those `between` nodes, or the others.

        They go by the interval's lower end, or else by events triggered, so that flukes from rare sources do not lead.
        """
        counts = dict(zip(self.model.labels, record_of(self.train).timeline.totals(self.model.num_nodes), strict=True))
        links = self.links[(self.links["source"] != self.links["target"]) == between]
        triggered = links["strength"].abs() * links["source"].map(counts).astype(float)
        links = links.assign(sure=np.fmax(links["low"], -links["high"]), triggered=triggered)
        return links.sort_values(["sure", "triggered"], ascending=False).head(count)


_OURS = {"baseline", "excitation", "decay", "kernel", "variance", "background", "profile", "overdispersion", "initial"}
_OURS |= {"renewal", "transmission", "transmission_window", "jump_shape", "jump_rate", "jump_size"}
_OURS |= {"mark_excitation", "mark_probability", "mark_coefficient", "mark_reference"}
_OURS |= {"productivity", "offset", "exponent", "taper", "span", "spread"}
_OURS |= {"b_value", "min_mark", "max_mark", "mark_step"}
_OURS |= {"links", "selection", "unobserved", "declustering", "jitter", "reproduction", "root_causes"}


def _is_ours(path: Path) -> bool:
    with path.open(encoding="utf-8", errors="replace") as file:
        return bool(
            {"estimate", "excess", "mean_delay", "converged", "background", POSITION}
            & set(file.readline(1000).strip().split(","))
        )
