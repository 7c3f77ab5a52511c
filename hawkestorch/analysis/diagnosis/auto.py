"""`auto`: it runs the search, fits the best model, and says what is in doubt."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch

from ...data.counts import Counts
from ...data.events import require_events
from ...data.periods import NO_PERIODS, Periods
from ...data.shard import Data, DataRecord
from ...data.views import record_of, view_of
from ...models.model import Model
from ...models.neural import NeuralHawkes
from ...optimization.optimizers import as_adamw
from ...optimization.penalties import PerLink
from ...parts.network import NetworkProcess
from ...support.arguments import is_one_of
from ...support.display import plural
from ...support.progress import progress_bar
from ...support.threads import blas_on_one_thread, torch_on_one_thread
from ...training.fitting import fit
from ...training.journal import Journal
from ...training.options import check_fit_options
from ...training.result import FitResult
from ...training.training_data import Source
from ..selection import Selection
from .candidate import NEAR, Candidate, price_of_slowness
from .long_gaps import likely_holes
from .predicting import (
    held_out_score,
    is_split_by_sequence,
    make_all_possible,
    parts_of,
    trained_network,
    try_predictors,
)
from .search import Search
from .silences import holes_text
from .varying import reproduction_range, try_transmissions

DISAGREEMENT = 0.1  # in the triggered share
_NETWORK = "a neural network"
_NOT_FOR_A_NETWORK = "validation", "optimizer", "restarts"

SearchOf = Callable[[DataRecord, Periods], Search]


def auto(data: Data, *, goal: str = "explain", penalty: PerLink | None = None, **fit_options: Any) -> Selection:
    """Choose a model's baseline, its kernel and its links, and fit it.

    The baseline is constant or `Seasonal`, and the kernel has up to four decays or is a power law; for counts it is
    geometric or a histogram, with overdispersion if they need it. With many nodes and few events, links may be tied.
    A delayed peak brings in a spline, a pause after each event inhibition, and a trend a transmission in its place.
    Silences that are too long for the process are left out as unobserved, where that fits better: `notes` names them,
    and `data` is the data without them.
    Marks are tried as an exponential effect, and on one node as `ETAS`.
    The criterion is BIC, with prices of its own for links, for a transmission and for
    a cycle's finer steps. `table` has each candidate's `criterion` and `triggered_share`, the best first, and
    there is a warning if candidates that are nearly as good disagree.

    Args:
        goal: "predict" fits four fifths of the sequences, or of the window, and takes the candidate with the best
            `held_out` log-likelihood on the rest. It also tries `renewal`, `NeuralHawkes` and for counts a `Walk`.
            The choice is fitted again to all the data, and its baseline is raised so that no event is impossible.
        penalty: a `PerLink` with a price of your own.
        fit_options: for `ht.fit` of the chosen model. The candidates are fitted in this process, on the CPU.
            With a `log_dir` each is kept there, and `resume=True` goes on from those that were finished.
    """
    if not isinstance(data, Counts):
        require_events("data", data)
    if not is_one_of(goal, "explain", "predict"):
        raise ValueError(f"goal must be 'explain' or 'predict'; got {goal!r}")
    if penalty is not None and not isinstance(penalty, PerLink):
        raise ValueError(f"auto chooses links by their price, so penalty can only be a PerLink; got {penalty!r}")
    if as_adamw(fit_options.get("optimizer")) is not None:
        raise ValueError("auto chooses links by their price, which optimizer='adamw' cannot do; leave optimizer out")
    penalty = penalty or PerLink()
    seed = fit_options.get("seed") or 0
    facts = {"kind": "auto" if goal == "explain" else "auto to predict", "data": data, "penalty": repr(penalty)}
    journal = Journal(check_fit_options(data, fit_options), fit_options, facts)
    with progress_bar("Choosing", "models", fit_options.get("progress", True)) as bar:
        search_of = partial(Search, penalty=penalty, on_fit=bar.update, journal=journal)
        choice = _explaining(data, search_of) if goal == "explain" else _predicting(data, search_of, seed)
    model = choice.model
    data = view_of(record_of(data).leaving_out(choice.holes)) if choice.holes else data
    options = journal.last_options
    if isinstance(model.process, NetworkProcess):  # which would stop early on the validation data, and flatter itself
        options = {name: value for name, value in options.items() if name not in _NOT_FOR_A_NETWORK} | {"seed": seed}
    result = fit(model, data, penalty=choice.penalty, **options)
    model.process.is_from_auto = True
    if goal == "predict":
        make_all_possible(model, data)
        result = _rescored(result, model, data, fit_options.get("validation"))
    for note in choice.notes:
        warnings.warn(note, stacklevel=2)
    return Selection(choice.text, model, result, choice.table, choice.notes, journal.passes, data)


class _Choice(NamedTuple):
    text: str
    model: Model
    penalty: PerLink | None
    holes: Periods
    table: pd.DataFrame
    notes: tuple[str, ...]

    @staticmethod
    def of(best: Candidate, table: pd.DataFrame, notes: tuple[str, ...] = ()) -> "_Choice":
        return _Choice(best.text(), best.fitted.model, best.penalty, best.holes, table, _left_out(best) + notes)


@torch_on_one_thread()
@blas_on_one_thread()
def _ranked(record: DataRecord, search_of: SearchOf, silences: list[Periods], to_predict: bool) -> list[Candidate]:
    """Of all the data, and then without each set of silences."""
    searches = [search_of(record, NO_PERIODS)]
    plain = searches[0].run()[0]
    for holes in silences:
        searches.append(search_of(record, holes))
        searches[-1].run_beside(plain)
    leading = min(searches, key=lambda search: search.ranked()[0].criterion)
    try_transmissions(leading)
    if to_predict:
        try_predictors(leading)
    return sorted((each for search in searches for each in search.ranked()), key=lambda each: each.criterion)


def _explaining(data: Data, search_of: SearchOf) -> _Choice:
    record = record_of(data)
    ranked = _ranked(record, search_of, likely_holes(record), to_predict=False)
    return _Choice.of(ranked[0], pd.DataFrame(map(_row, ranked)), _two_readings(ranked) or _doubts(ranked))


def _predicting(data: Data, search_of: SearchOf, seed: int) -> _Choice:
    """Silences are numbered by sequence, so they are looked for only where the parts keep the same sequences."""
    train, held_out = parts_of(data)
    record = record_of(train)
    silences = [] if is_split_by_sequence(data) else likely_holes(record)
    ranked = _ranked(record, search_of, silences, to_predict=True)
    rows = [_row(each) | {"criterion": held_out_score(each, held_out)} for each in ranked]
    if (trained := trained_network(train, seed)) is not None:
        rows.append(_row_of_network(*trained, held_out))
    table = pd.DataFrame(rows).rename(columns={"criterion": "held_out"}).astype({"links": "Int64"})
    table = table.sort_values("held_out", ascending=False, kind="stable")
    best = table.index[0]
    table = table.reset_index(drop=True)
    if best < len(ranked):
        return _Choice.of(ranked[best], table)
    return _Choice(_NETWORK, NeuralHawkes(data.num_nodes), None, NO_PERIODS, table, ())


@torch.no_grad()
def _row_of_network(model: Model, result: FitResult, held_out: Data) -> dict[str, object]:
    scores = {"criterion": float(model(held_out)), "log_likelihood": result.log_likelihood}
    return {"candidate": _NETWORK, **scores, "converged": result.converged}


@torch.no_grad()
def _rescored(result: FitResult, model: Model, data: Data, validation: Source | None) -> FitResult:
    validation = validation() if callable(validation) else validation
    held_out = None if validation is None else float(model(validation))
    return replace(result, log_likelihood=float(model(data)), validation_log_likelihood=held_out)


def _row(candidate: Candidate) -> dict[str, object]:
    fitted = candidate.fitted
    left_out = f"; {plural(len(candidate.holes), 'silence')} out" * bool(candidate.holes)
    return {
        "candidate": f"{candidate.kernel}; {candidate.terms.brief()}{left_out}",
        "criterion": candidate.criterion,
        "triggered_share": fitted.triggered_share,
        "links": fitted.num_links,
        "log_likelihood": candidate.result.log_likelihood,
        "converged": candidate.result.converged,
    }


def _left_out(best: Candidate) -> tuple[str, ...]:
    if not best.holes:
        return ()
    return (
        f"There is no event {holes_text(best.holes, best.fitted.data)}. That is too long for a quiet spell, so it was "
        "left out as unobserved. If the recording did run then, use ht.fit (leave out --auto).",
    )


def _two_readings(ranked: list[Candidate]) -> tuple[str, ...]:
    """If a transmission won, and a baseline that drifts fits about as well."""
    best = ranked[0]
    rival = next((each for each in ranked if each.terms.drifts), None)
    if not best.has_transmission or rival is None or rival.criterion > best.criterion + 2 * NEAR:
        return ()
    low, high = reproduction_range(best)
    return (
        f"Two readings fit about equally well. In the one that was chosen, {best.fitted.triggered_share:.0%} of the "
        f"events were triggered, and the reproduction number moves between {low:.2g} and {high:.2g}"
        f"{', which is ordinary in an outbreak' * (high > 1)}. In the other it is the background that rises and falls, "
        f"and {rival.fitted.triggered_share:.0%} were triggered: that model has {rival.text()}. The data cannot tell "
        "them apart, so go by what you know of the cause.",
    )


def _doubts(ranked: list[Candidate]) -> tuple[str, ...]:
    best = ranked[0]
    share = best.fitted.triggered_share
    if math.isnan(share):
        return ()
    near = [each for each in ranked if each.criterion - 2 * price_of_slowness(each.fitted) <= best.criterion + NEAR]
    near = [each for each in near if not math.isnan(each.fitted.triggered_share)]
    rival = max(near, key=lambda each: abs(each.fitted.triggered_share - share))
    if abs(rival.fitted.triggered_share - share) < DISAGREEMENT:
        return ()
    reason = f"its criterion is only {rival.criterion - best.criterion:.1f} higher"
    if rival.fitted.acts_as_trend:
        reason = "its delays are so long that they act as a trend"
    return (
        f"Models that fit nearly as well disagree. The best says that {share:.0%} of the events were triggered, but "
        f"one with {rival.text()} says {rival.fitted.triggered_share:.0%}, and {reason}. "
        "The data cannot tell them apart.",
    )
