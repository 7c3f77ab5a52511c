"""`auto`: it runs the search, fits the best model, and says what is in doubt."""

import math
import warnings
from functools import partial
from typing import Any

import pandas as pd

from ...data.counts import Counts
from ...data.events import require_events
from ...data.periods import NO_PERIODS
from ...data.shard import Data
from ...data.views import record_of, view_of
from ...optimization.optimizers import as_adamw
from ...optimization.penalties import PerLink
from ...support.display import plural
from ...support.progress import progress_bar
from ...support.threads import blas_on_one_thread, torch_on_one_thread
from ...training.fitting import fit
from ...training.journal import Journal
from ...training.options import check_fit_options
from ..selection import Selection
from .candidate import NEAR, Candidate, price_of_slowness
from .long_gaps import likely_holes
from .search import Search
from .silences import holes_text

DISAGREEMENT = 0.1  # in the triggered share


def auto(data: Data, *, penalty: PerLink | None = None, **fit_options: Any) -> Selection:
    """Choose a model's baseline, its kernel and its links, and fit it.

    The baseline is constant or `Seasonal`, and the kernel has up to four decays or is a power law; for counts it is
    geometric or a histogram, with overdispersion if they need it.
    A delayed peak brings in a spline, and a pause after each event brings in inhibition.
    Silences that are too long for the process are left out as unobserved, where that fits better: `notes` names them,
    and `data` is the data without them.
    Marks are tried as an exponential effect, and on one node as `ETAS`.
    The criterion is BIC, with prices of its own for links and for
    a cycle's finer steps. `table` has each candidate's `criterion` and `triggered_share`, the best first, and
    there is a warning if candidates that are nearly as good disagree.

    Args:
        penalty: a `PerLink` with a price of your own.
        fit_options: for `ht.fit` of the chosen model. The candidates are fitted in this process, on the CPU.
            With a `log_dir` each is kept there, and `resume=True` goes on from those that were finished.
    """
    if not isinstance(data, Counts):
        require_events("data", data)
    if penalty is not None and not isinstance(penalty, PerLink):
        raise ValueError(f"auto chooses links by their price, so penalty can only be a PerLink; got {penalty!r}")
    if as_adamw(fit_options.get("optimizer")) is not None:
        raise ValueError("auto chooses links by their price, which optimizer='adamw' cannot do; leave optimizer out")
    facts = {"kind": "auto", "data": data, "penalty": repr(penalty or PerLink())}
    journal = Journal(check_fit_options(data, fit_options), fit_options, facts)
    with (
        torch_on_one_thread(),
        blas_on_one_thread(),
        progress_bar("Choosing", "models", fit_options.get("progress", True)) as bar,
    ):
        record = record_of(data)
        search_without = partial(Search, record, penalty=penalty or PerLink(), on_fit=bar.update, journal=journal)
        candidates = search_without(NO_PERIODS).run()
        plain = candidates[0]
        for holes in likely_holes(record):
            candidates += search_without(holes).run_beside(plain)
    ranked = sorted(candidates, key=lambda each: each.criterion)
    best = ranked[0]
    data = view_of(record.leaving_out(best.holes)) if best.holes else data
    result = fit(best.fitted.model, data, penalty=best.penalty, **journal.last_options)
    best.fitted.model.process.is_from_auto = True
    notes = _left_out(best) + _doubts(ranked)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    table = pd.DataFrame(map(_row, ranked))
    return Selection(best.text(), best.fitted.model, result, table, notes, journal.passes, data)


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
