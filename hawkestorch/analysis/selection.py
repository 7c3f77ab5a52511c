"""Choosing a penalty's strength, or the number of decays."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.shard import Data
from ..data.views import record_of
from ..models.hawkes import with_decays
from ..models.model import Model, require_model
from ..ops.first_use import BackendWarning
from ..optimization.penalties import L1
from ..support.arguments import is_one_of
from ..support.display import Display, Displayed
from ..support.process_wide import warning_filter
from ..training.fitting import fit
from ..training.journal import Journal, penalty_text
from ..training.options import check_fit_options
from ..training.result import FitResult
from .evaluation import evaluate

_FINAL_ONLY = ("validation", "log_dir", "resume", "overwrite", "logger", "callbacks")


@dataclass(frozen=True, repr=False)
class Selection(Displayed):
    best: Any  # the chosen value, or from `auto` a description of the chosen model
    model: Any  # fitted to all the data with it
    result: FitResult
    table: pd.DataFrame  # a row for each candidate. Its first columns are the candidate and the criterion.
    notes: tuple[str, ...] = ()  # doubts about the choice, which were also given as warnings
    search_passes: int = 0  # of all the candidates' fits. `result` counts only those of the last fit.
    data: Data | None = None  # as the chosen model saw it, without any silences that `auto` left out

    def _readable_table(self) -> pd.DataFrame:
        """Scores keep a decimal, since it is their differences that matter."""
        formats = dict.fromkeys([self.table.columns[1], "log_likelihood"], "{:,.1f}") | {"triggered_share": "{:.0%}"}
        texts = {
            name: self.table[name].map(form.format).replace("nan%", "–")
            for name, form in formats.items()
            if name in self.table
        }
        if "links" in self.table:
            texts["links"] = self.table["links"].astype("string").fillna("–")
        table = self.table.drop(columns=["converged"] * bool(self.table["converged"].all()))
        return table.assign(**texts).rename(columns=lambda name: name.replace("_", " "))

    def _choice(self) -> str:
        over, criterion = self.table.columns[:2]
        if isinstance(self.best, str):
            return self.best
        return f"{over} = {self.best:g}, by {'BIC' if criterion == 'bic' else 'held-out fit'}"

    def _display(self) -> Display:
        return Display(f"Chosen: {self._choice()}", table=self._readable_table(), notes=self.notes)


def select(
    model: Model,
    data: Data,
    over: str = "strength",
    values: Sequence[float] | None = None,
    *,
    criterion: str = "held_out",
    fraction: float = 0.8,
    penalty: Any = None,
    **fit_options: Any,
) -> Selection:
    """Fit a copy of `model` for each candidate, then fit the best to all of `data`. `model` itself is left alone.

    Args:
        over: "strength", of `penalty` (L1 by default), or "num_decays".
        values: the candidates. By default 1 to 4 decays, or nine strengths from 0.1 to ten times √N.
        criterion: "held_out" fits the first `fraction` of each window and scores the rest; "bic" fits it all.
        fit_options: for `ht.fit`. Only the last fit is logged. With a `log_dir`, `resume=True` goes on from
            the candidates that were finished, unless the job has several ranks.
    """
    require_model(model)
    size = model.engine.accept(data).timeline.totals(data.num_nodes).sum()
    if not (is_one_of(over, "strength", "num_decays") and is_one_of(criterion, "held_out", "bic")):
        raise ValueError(
            f"over must be 'strength' or 'num_decays', and criterion 'held_out' or 'bic'; got {over!r}, {criterion!r}"
        )
    if not model.process.is_excited:
        raise ValueError("a Poisson model has no excitation to penalise and no decays to count")
    if over == "strength" and penalty is None:
        penalty = L1()
    if over == "strength" and not hasattr(penalty, "strength"):
        raise ValueError("to select a strength, the penalty must be one of ht.penalties")
    if values is None:
        values = [1, 2, 3, 4] if over == "num_decays" else np.geomspace(0.1, 10 * size**0.5, 9).round(2).tolist()
    if not len(values):
        raise ValueError("values must hold at least one candidate")

    def candidate(value: Any) -> tuple[Any, Any]:
        if over == "strength":
            return copy.deepcopy(model), dataclasses.replace(penalty, strength=value)
        return with_decays(model, value), penalty

    train, test = data.split(fraction) if criterion == "held_out" else (data, None)
    if test is not None and not record_of(test).timeline.totals(data.num_nodes).any():
        raise ValueError("there are no events in the held-out part; lower fraction, or use criterion='bic'")
    options = {name: value for name, value in fit_options.items() if name not in _FINAL_ONLY}
    folder = check_fit_options(data, fit_options)
    facts = {"kind": f"select over {over}", "data": data, "held-out part": test, "penalty": penalty_text(penalty)}
    facts |= {name: repr(options.get(name)) for name in ("optimizer", "max_passes", "restarts")}
    journal = Journal(folder, fit_options, facts)
    rows = []
    for value in values:
        trial, trial_penalty = candidate(value)
        fit_trial = partial(fit, trial, train, validation=test, penalty=trial_penalty, **options)
        # The table says which converged, and the last fit warns.
        with warning_filter("ignore", UserWarning), warning_filter("always", BackendWarning):
            result = journal.fit(trial, train, trial_penalty, fit_trial)
        scores = evaluate(trial, train)
        score = scores.bic if test is None else result.validation_log_likelihood
        fitted = {"log_likelihood": result.log_likelihood, "parameters": scores.num_parameters}
        rows.append({over: value, criterion: score, **fitted, "converged": result.converged})
    table = pd.DataFrame(rows)
    best = values[int(table[criterion].argmin() if test is None else table[criterion].argmax())]
    chosen, chosen_penalty = candidate(best)
    result = fit(chosen, data, penalty=chosen_penalty, **journal.last_options)
    notes = _edge_notes(over, best, values)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Selection(best, chosen, result, table, notes, journal.passes, data)


def _edge_notes(over: str, best: float, values: Sequence[float]) -> tuple[str, ...]:
    """Nothing lies below one decay, or below a strength of zero."""
    is_lowest = best == min(values) and best > (1 if over == "num_decays" else 0)
    if min(values) == max(values) or not (is_lowest or best == max(values)):
        return ()
    side = "smaller" if is_lowest else "larger"
    return (
        f"The best {over}, {best:g}, is at the edge of the grid of candidates, so a {side} one may be better. "
        f"Add {side} ones to values (select.values=[...]).",
    )
