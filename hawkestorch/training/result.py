"""What a fit returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitResult:
    log_likelihood: float  # of the training data, with no penalty
    converged: bool
    passes: int  # sweeps over the data, each with all gradients
    validation_log_likelihood: float | None = None
    backend: str = ""  # the one that ran
