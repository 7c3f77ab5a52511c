"""What a run says first: how much was triggered, and whether that can be believed."""

from typing import NamedTuple

from ...data.shard import Data
from ...models.model import Model
from ...support.display import joined_text, wrapped
from .diagnose import diagnosis_of
from .fitted_model import FittedModel

_FAULTS = {
    "estimates": "a fit that stopped short or ran away",
    "cycles": "a missed cycle",
    "trend": "a missed trend",
    "overfit": "too many parameters",
    "time_scales": "a missed time scale",
    "dispersion": "counts that vary too much",
    "windows": "biased windows",
    "silences": "periods in which nothing may have been recorded",
}
_MOVES = 0.05  # a change of the triggered share that changes the answer


class Verdict(NamedTuple):
    triggered_share: float | None = None
    failures: dict[str, str] | None = None  # the messages by check; None if the checks could not run
    mended_share: float | None = None

    @property
    def misleads(self) -> bool:
        shares = self.triggered_share, self.mended_share
        return shares[0] is not None and shares[1] is not None and abs(shares[0] - shares[1]) >= _MOVES

    def headline(self) -> str:
        if self.failures is None:
            return "This fit was not checked for cycles or trends that can pass for links."
        failed = f"the checks found {joined_text([_FAULTS[name] for name in self.failures])}" if self.failures else ""
        if self.triggered_share is None:
            found = f"Take care: {failed}." if failed else "All checks passed."
            return f"{found} This model does not say which events were triggered."
        claim = f"earlier events triggered {self.triggered_share:.0%} of the events"
        if not self.failures:
            return f"In this model, {claim}, and the rest are background. All checks passed."
        if self.misleads:
            corrected = f"the corrected figure is {self.mended_share:.0%}"
            return f"Do not act on this: {failed}. The fit says that {claim}, but {corrected}."
        if self.mended_share is None or "estimates" in self.failures:
            return f"Take care: {failed}. The fit says that {claim}."
        return (
            f"{failed.capitalize()}, but that hardly moves the answer: {claim}, or {self.mended_share:.0%} once mended."
        )

    def messages(self) -> list[str]:
        return list((self.failures or {}).values())

    def text(self) -> str:
        return "\n".join([wrapped(self.headline()), *(wrapped(each, "  - ", "    ") for each in self.messages())])


def verdict_on(model: Model, data: Data, notes: list[str]) -> Verdict:
    """A run must not be lost to its checks, so a reason why they cannot run is added to `notes`."""
    try:
        fitted = FittedModel(model, data)
        diagnosis = diagnosis_of(fitted)
    except (ValueError, MemoryError, ArithmeticError) as error:
        notes.append(f"The checks were left out: {error}")
        return Verdict()
    failed = diagnosis[~diagnosis["passed"]]
    share = fitted.triggered_share if fitted.has_parents else None
    return Verdict(share, failed["message"].to_dict(), diagnosis.attrs["mended_share"])
