"""What a fit returns."""

from dataclasses import dataclass, field

from ..support.display import Display, Displayed, plural


@dataclass(frozen=True, repr=False)
class FitResult(Displayed):
    """What a fit reached. The log-likelihoods have no penalty, and `passes` counts the sweeps over the data."""

    log_likelihood: float  # of the training data
    converged: bool
    passes: int
    validation_log_likelihood: float | None = None
    backend: str = ""  # the one that ran
    device_choice: str = field(default="", compare=False)  # what accelerator="auto" chose and why, if there is a GPU

    def _display(self) -> Display:
        facts = {"Log-likelihood": f"{self.log_likelihood:,.3f}"}
        if self.validation_log_likelihood is not None:
            facts["Held out"] = f"{self.validation_log_likelihood:,.3f}"
        ending = "converged" if self.converged else "did NOT converge"
        notes = [self.device_choice] if self.device_choice else []
        return Display(f"The fit {ending} in {plural(self.passes, 'pass')}.", facts, notes=notes)
