"""What an optimiser must offer to the driver: it takes a step, and says where it is."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

Point = list[Tensor]  # in a method's own coordinates. Tensors are what a checkpoint may hold.


class Start(NamedTuple):
    point: Point
    is_searched: bool = False  # it comes from the search over decays


class Reached(NamedTuple):
    point: Point
    loss: float
    log_likelihood: float  # without the method's `constant`
    gradient_norm: float
    is_converged: bool


class OutOfPasses(Exception):
    pass


class Budget:
    """The passes that one step may take."""

    def __init__(self, passes: int) -> None:
        self.left = passes
        self.spent = 0

    def spend(self, passes: int = 1) -> None:
        if passes > self.left:
            raise OutOfPasses
        self.left -= passes
        self.spent += passes


class Method(ABC):
    """It makes one attempt at a time. The first step of each takes one pass."""

    tolerance: float
    is_done = False  # whether the attempt has ended
    constant = 0.0  # in every log-likelihood

    @abstractmethod
    def first_starts(self) -> list[Start | None]:
        """None stands for `searched_starts`, which is called only if the fit gets that far."""

    def searched_starts(self) -> list[Point]:
        """From the search over decays, whose work is not counted among the passes."""
        return []

    def worth_trying(self, waiting: list[Start | None], end: Reached) -> list[Start | None]:
        """The starts to go on with, now that an attempt has ended there."""
        return waiting

    def tolerance_at(self, loss: float) -> float:
        """The least gain that counts."""
        return self.tolerance

    @abstractmethod
    def begin(self, start: Point) -> None: ...

    @abstractmethod
    def step(self, budget: Budget) -> None: ...

    @abstractmethod
    def reached(self) -> Reached:
        """The attempt's best point, once it has taken a step."""

    @abstractmethod
    def write(self, point: Point) -> None:
        """Put the model there."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Of the attempt, in tensors and plain values."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...


def impossible_start(log_likelihood: float) -> ValueError:
    return ValueError(
        f"the log-likelihood is {log_likelihood} at the start of the fit: some event has no positive rate, as happens "
        "when a baseline is fixed at zero"
    )
