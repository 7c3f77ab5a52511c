"""How one number on each event, such as a magnitude or a trade's size, scales its excitation."""

import warnings
from typing import Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import DataScales
from ..support.arguments import as_floats, require
from .excitations import Excitation
from .limits import Limits, coefficient_limits
from .part import Part, Sizes
from .quantity import Quantity, is_learned, named_values, natural
from .starts import even_links

KEPT = 1 << 16  # marks that a model remembers
_FAR_REFERENCE = 4  # times the marks' range
_NOT_NEGATIVE = "marks must not be negative when excitation is proportional to them"


class ScipyDistribution(Protocol):
    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray: ...


MarkLaw: TypeAlias = ArrayLike | torch.distributions.Distribution | ScipyDistribution
"""What simulated marks are drawn from: a list of values, or a distribution."""


class MarkEffect(Part):
    """`sample` holds the marks that were given or fitted to, from which simulated ones are drawn."""

    name: str
    coefficient: Quantity | None
    reference: Quantity

    def __init__(self, sample: ArrayLike | None) -> None:
        super().__init__()
        self.sample = None if sample is None else np.sort(as_floats("marks", sample), None)

    def weight(self, marks: Tensor) -> Tensor:
        """What an event's excitation is multiplied by."""
        raise NotImplementedError

    def weights_of(self, marks: np.ndarray) -> np.ndarray:
        return self.weight(self.tensor_of(marks)).detach().cpu().numpy()

    def marks_of(self, events: EventRecord) -> np.ndarray:
        """Every row's mark, history included."""
        if "marks" not in events.columns and len(events.timeline):
            raise ValueError(
                f"mark_effect={self.name!r} needs events with marks; give marks=, or read a mark= column (--mark)"
            )
        return events.columns.get("marks", np.zeros(0))

    def start_from(self, summary: DataScales) -> None:
        """Set any parameters that were left out."""

    def to_draw_from(self) -> MarkLaw | None:
        """Marks or their distribution; None if it knows none."""
        return self.sample

    def mean_weight(self) -> float:
        if self.sample is None:
            warnings.warn(
                "The model has not been fitted to any marks, so every event is taken to weigh 1", stacklevel=5
            )
            return 1.0
        return float(self.weights_of(self.sample).mean())

    def observe(self, events: EventRecord) -> None:
        """Remember all the marks or, of very many, `KEPT` quantiles."""
        marks = np.sort(self.marks_of(events)[events.scored])
        ranks = ((np.arange(KEPT) + 0.5) * len(marks) / KEPT).astype(np.int64)
        self.sample = marks if len(marks) <= KEPT else marks[ranks]


class Proportional(MarkEffect):
    name = "proportional"
    coefficient = None

    def weight(self, marks: Tensor) -> Tensor:
        return marks

    def weights_of(self, marks: np.ndarray) -> np.ndarray:
        require(marks >= 0, _NOT_NEGATIVE, marks)
        return marks

    def marks_of(self, events: EventRecord) -> np.ndarray:
        marks = super().marks_of(events)
        events.require(marks >= 0, _NOT_NEGATIVE, marks)
        return marks


class ExponentialInMark(MarkEffect):
    """exp(coefficient · (mark − reference)). The reference is held."""

    name = "exponential"
    coefficient: Quantity

    def __init__(self, sample: ArrayLike | None, coefficient: float | None, reference: float | None) -> None:
        super().__init__(sample)
        self.coefficient = Quantity("mark_coefficient", "real", (), coefficient, 0.0)
        self.reference = Quantity("mark_reference", "real", (), reference, 0.0)
        self.reference.fix()

    def weight(self, marks: Tensor) -> Tensor:
        exponents = self.coefficient().double() * (marks - self.reference().double())
        return torch.exp(exponents.clamp(max=200))  # capped, for a line search's wildest steps

    def start_from(self, summary: DataScales) -> None:
        if self.sample is not None:
            self.reference.start(self.sample.mean())
            self.coefficient.start(0.0)
            self._warn_of_far_reference(self.sample)

    def _warn_of_far_reference(self, marks: np.ndarray) -> None:
        reference = float(natural(self.reference))
        distance = max(marks.min() - reference, reference - marks.max())
        if is_learned(self.coefficient) and distance > _FAR_REFERENCE * np.ptp(marks) > 0:
            warnings.warn(
                f"mark_reference ({reference:g}) is far from the marks, {marks.min():g} to {marks.max():g}, so the fit "
                "may stop short of the best mark_coefficient. Leave it out, or put it among them",
                stacklevel=2,
            )

    def step_sizes(self, summary: DataScales) -> Sizes:
        spread = 1 if self.sample is None else self.sample.var() or 1
        return {self.coefficient: 0.25 * summary.exposure.sum() * spread}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        return {self.coefficient: coefficient_limits(summary.marks, float(natural(self.reference)))}


def as_mark_effect(
    name: str | None,
    coefficient: float | None,
    reference: float | None,
    marks: ArrayLike | None,
    excitation: Excitation,
) -> MarkEffect | None:
    """From a model's arguments, once its `excitation` is built."""
    if not isinstance(name, str | None) or name not in (None, Proportional.name, ExponentialInMark.name):
        raise ValueError(f"mark_effect must be 'proportional', 'exponential' or None; got {name!r}")
    if name != ExponentialInMark.name and (coefficient is not None or reference is not None):
        raise ValueError("mark_coefficient and mark_reference need mark_effect='exponential'")
    if marks is not None and (name is None or not np.size(marks)):
        raise ValueError("marks needs a mark_effect, and at least one value")
    if name != ExponentialInMark.name:
        return None if name is None else Proportional(marks)
    effect = ExponentialInMark(marks, coefficient, reference)
    # An excitation that was given is that of an event at the reference, which must then stay where it is.
    effect.reference.given |= any(getattr(each, "given", True) for each in named_values(excitation).values())
    return effect


class Flags(Part):
    """The marks of counts: a share of each cell's events is flagged, and those have further offspring."""

    def __init__(
        self, num_nodes: int, mask: np.ndarray | None, excitation: ArrayLike | None, probability: ArrayLike | None
    ) -> None:
        super().__init__()
        self.mask = mask
        self.observed_share = 0.0
        pairs = num_nodes, num_nodes
        self.excitation = Quantity("mark_excitation", "nonnegative", pairs, excitation, 0.0, ("target", "source"), mask)
        shape = () if probability is None else as_floats("mark_probability", probability).shape[:1]
        self.probability = Quantity("mark_probability", "nonnegative", shape, probability, 0.0)
        self.probability.fix()
        require(natural(self.probability) <= 1, "mark_probability must not be above 1", natural(self.probability))

    def start_from(self, summary: DataScales) -> None:
        self.excitation.start(even_links(summary, 0.5, self.mask) / 4 * (self.observed_share > 0))
        self.probability.start(self.observed_share)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.excitation: np.maximum(summary.exposure[None] * self.observed_share, 1)}
