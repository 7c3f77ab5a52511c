"""`diagnose`: the checks, and how far the answer moves when what they find is mended."""

import pandas as pd

from ...data.shard import Data
from ...models.model import Model, engine_of
from ...optimization.penalties import PerLink
from ...support.display import Display, Displayed
from ...support.threads import blas_on_one_thread, torch_on_one_thread
from ...training.fitting import trial_fit
from . import checks
from .ageing import ageing
from .checks import Finding
from .estimates import estimates
from .fitted_model import FittedModel
from .seasons import Seasons, Terms
from .silences import silences
from .variants import Start, exponential_model
from .whole_rate import WholeRate

_REFIT_WORK = 2_000_000  # events times values of a target's links, up to which a refit takes a fraction of a second
_REFIT_CELLS = 20_000


class Diagnosis(Displayed, pd.DataFrame):
    """A frame that shows its messages whole."""

    def _display(self) -> Display:
        failed = self.index[~self["passed"]]
        title = f"Failed checks: {', '.join(failed)}." if len(failed) else "All checks passed."
        rows = zip(self.index, self["passed"], self["message"], strict=True)
        return Display(title, {name: f"{'Passed' if passed else 'FAILED'}. {text}" for name, passed, text in rows})


def diagnose(model: Model, data: Data) -> pd.DataFrame:
    """Tests of whether the model's answer on `data` can be believed. The model is left alone.

    The frame has a row for each of "cycles", "trend", "overfit", "time_scales", "dispersion", "windows", "silences"
    and "estimates". `passed` is true where a check does not apply. The `message` of a failure says what was found, how
    far the answer moves if that is mended, and how to mend it. `triggered_share` is that mended answer, or NaN. If
    there are silences, the checks before that one are of the model fitted without them.

    A model with a response or renewal has no triggered share. Its checks ask whether its whole rate misses a pattern.
    """
    engine_of(model)
    return diagnosis_of(FittedModel(model, data))


def diagnosis_of(fitted: FittedModel) -> Diagnosis:
    """Its `attrs` hold the `mended_share`: with all failures mended if that is quick, and else with the worst one."""
    data = fitted.data
    if not data.timeline.totals(data.num_nodes).any() or not fitted.watch.duration:
        raise ValueError(f"the checks need events and a window of some length; got {data!r}")
    with torch_on_one_thread(), blas_on_one_thread():
        spread, factor = checks.dispersion(fitted)
        holes = silences(fitted, factor)
        observed = holes.mended or fitted  # every other check would take a hole for a fault of its own kind
        if observed is not fitted:
            spread, factor = checks.dispersion(observed)
        cycles, trend, time_scales = _patterns(observed, factor)
        findings = {
            "cycles": cycles,
            "trend": trend,
            "overfit": checks.overfit(observed),
            "time_scales": time_scales,
            "dispersion": spread,
            "windows": checks.windows(observed),
        }
        mender = _Mender(fitted)
        silent = mender.row_for(holes)
        rows = {name: mender.row_for(finding) for name, finding in findings.items()}
        rows |= {"silences": silent, "estimates": mender.row_for(estimates(fitted))}
        if mender.latest is not observed and time_scales.is_held:  # a cycle can look like a delayed peak
            rows["time_scales"] = mender.row_for(checks.time_scales(mender.latest, factor))
        if (
            mender.latest is not observed and fitted.has_parents and not trend.remedy
        ):  # which the other faults may have hidden
            hidden = checks.trend(Seasons(mender.latest, checks.MOST_ROWS), factor)
            rows["trend"] = mender.row_for(hidden, "With that and all the other failures mended,")
    diagnosis = Diagnosis(rows.values(), pd.Index(list(rows), name="check"), ["passed", "message", "triggered_share"])
    if fitted.model.process.is_from_auto:
        diagnosis["message"] = diagnosis["message"].str.replace(checks.OR_AUTO, "")
    worst = max(
        diagnosis["triggered_share"].dropna(), key=lambda share: abs(share - fitted.triggered_share), default=None
    )
    diagnosis.attrs["mended_share"] = worst if mender.latest is fitted else mender.latest.quick_share
    return diagnosis


def _patterns(fitted: FittedModel, dispersion: float) -> tuple[Finding, Finding, Finding]:
    """The checks of cycles, of a trend and of time scales."""
    if not fitted.has_parents:
        whole = WholeRate(fitted, dispersion)
        return whole.cycles(), whole.trend(), whole.time_scales()
    seasons = Seasons(fitted, checks.MOST_ROWS)
    cycles = checks.cycles(seasons, dispersion)
    # In a sequence for each day, age is the time of day. A refit by age would lose a transmission.
    by_age = None if cycles.remedy or fitted.model.process.transmission is not None else ageing(fitted)
    return cycles, by_age or checks.trend(seasons, dispersion), checks.time_scales(fitted, dispersion)


class _Mender:
    """Where that is quick, it refits with each failure mended on top of those before it."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        process = fitted.model.process
        work = len(fitted.timeline) * (process.num_nodes + 16) * process.kernel.num_components
        self.terms = Terms.of(process.baseline) if checks.can_be_rebuilt(fitted) and work <= _REFIT_WORK else None
        self.penalty = process.fitted_under
        self.latest = fitted

    def row_for(self, finding: Finding, on_top: str = "With that mended too,") -> tuple[bool, str, float]:
        share = finding.triggered_share if finding.mended is None else finding.mended.quick_share
        is_too_slow = finding.is_overdispersed and not self._can_refit_every_bin()
        if share is None or is_too_slow or not self.fitted.has_parents:
            return not finding.remedy, f"{finding.text} {finding.remedy}".strip(), float("nan")
        before = self.fitted.triggered_share
        how = "With that mended," if self.latest is self.fitted else on_top
        if finding.mended is not None:
            self.latest = finding.mended
            self.terms = None if self.terms is None else Terms.of(finding.mended.model.process.baseline)
        elif self.terms is None or finding.is_held or (finding.decay is not None and self.fitted.is_in_bins):
            how = "With that mended and the rest held, about"
        else:
            share = self._refit(finding, self.terms.joined(finding.terms))
        change = "as before" if f"{share:.0%}" == f"{before:.0%}" else f"not {before:.0%}"
        return False, f"{finding.text} {how} {share:.0%} of the events are triggered, {change}. {finding.remedy}", share

    def _can_refit_every_bin(self) -> bool:
        return self.terms is not None and len(self.fitted.data) * self.fitted.data.num_nodes <= _REFIT_CELLS

    def _refit(self, finding: Finding, terms: Terms) -> float:
        """Decays that stood in for a cycle or a trend are searched for afresh."""
        start = Start.of(self.latest.model)
        afresh = Start(start.num_decays, overdispersion=finding.is_overdispersed or start.overdispersion)
        start = afresh if finding.decay is None else start.with_decay(finding.decay)
        self.terms = terms
        self.penalty = PerLink() if finding.chooses_links else self.penalty
        data = self.latest.data
        model = exponential_model(data, terms.baseline(), start)
        trial_fit(model, data, self.penalty)
        self.latest = FittedModel(model, data)
        return self.latest.quick_share
