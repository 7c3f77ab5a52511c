"""What ETAS has of its own in time: magnitudes by Gutenberg and Richter's law, and productivity as it is published."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import DataScales
from .excitations import Excitation, Factors
from .kernels import PowerLaw
from .limits import Limits
from .marks import ExponentialInMark
from .part import Sizes
from .quantity import Quantity, natural

ABOVE_FULLEST = 0.2  # how far above its fullest bin a catalog is taken to be complete
_LEAST_SHORTFALL = 0.25  # in magnitude, from which a catalog counts as incomplete
_BY_CHANCE = 0.7  # the most that a finer step puts on a coarser one, as tenths do on fifths at a b-value of 3
_HAIR = 1e-4  # of a step, by which float32 can miss it
_SPAN = 1e4  # before a fit, if the offspring over all time are infinitely many


class GutenbergRichter(NamedTuple):
    """Magnitudes from `least` to `largest`, whose counts fall by a factor of 10^b_value a unit. They are whole
    `step`s above the least, unless that is 0.
    """

    b_value: float
    least: float
    largest: float
    step: float

    @property
    def beta(self) -> float:
        return self.b_value * math.log(10)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        width = self.largest - self.least + self.step
        above = -np.log1p(random_state.random(size) * math.expm1(-self.beta * width)) / self.beta
        return np.round(self.least + np.floor(above / self.step) * self.step, 9) if self.step else self.least + above

    def mean_growth(self, coefficient: float) -> float:
        """The mean of exp(coefficient · (magnitude − least)), which may be infinite."""

        def total(rate: float) -> float:
            width = self.largest - self.least + self.step
            if abs(rate) < 1e-12:
                return width / (self.step or 1)
            with np.errstate(over="ignore"):
                return float(np.expm1(-rate * width) / (math.expm1(-rate * self.step) if self.step else -rate))

        return total(self.beta - coefficient) / total(self.beta)


def _is_rounded(magnitudes: np.ndarray, step: float) -> np.ndarray:
    return np.abs(magnitudes / step - np.round(magnitudes / step)) <= _HAIR


def step_of(magnitudes: np.ndarray) -> float:
    """That all magnitudes were rounded to, or far more of them than chance explains; 0 if there is none."""
    for step in 1, 0.5, 0.25, 0.2, 0.1, 0.05, 0.01:
        odd = np.count_nonzero(~_is_rounded(magnitudes, step))
        if not odd or scipy.stats.binom.cdf(odd, len(magnitudes), 1 - _BY_CHANCE) < 1e-3:
            return step
    return 0.0


def least_of(magnitudes: np.ndarray) -> float:
    """The lowest step that holds a magnitude. An odd value does not count, and nor does the rounding of float32."""
    step = step_of(magnitudes)
    if not step:
        return float(magnitudes.min())
    least = float(magnitudes[_is_rounded(magnitudes, step)].min())
    exact = round(round(least / step) * step, 9)
    return least if abs(least - exact) < 1e-9 else exact


def b_value_of(magnitudes: np.ndarray, least: float) -> float:
    """By maximum likelihood, allowing for their rounding."""
    step = step_of(magnitudes)
    if step:
        least = math.ceil(least / step - _HAIR) * step
        step *= float(_is_rounded(magnitudes, step).mean())  # the mean step, since odd values have a finer one
    excess = float(magnitudes.mean()) - least
    if excess <= 1e-6:
        return math.nan
    return (math.log1p(step / excess) / step if step else 1 / excess) / math.log(10)


def fullest_bin(magnitudes: np.ndarray) -> float:
    bins, counts = np.unique(np.floor(magnitudes * 10 + 0.5 + _HAIR), return_counts=True)
    return float(bins[counts.argmax()]) / 10


class Magnitudes(ExponentialInMark):
    """The exponential effect, with the law that simulated magnitudes follow. A fit takes what is left out from the
    data: the b-value, the least magnitude, and a largest that is 1 above any seen.
    """

    def __init__(self, coefficient: float | None, reference: float | None, law: dict[str, float | None]) -> None:
        super().__init__(None, coefficient, reference)
        least = law["min_mark"] if law["min_mark"] is not None else reference or 0.0
        self.b_value = Quantity("b_value", "positive", (), law["b_value"], 1.0)
        self.min_mark = Quantity("min_mark", "real", (), law["min_mark"], least)
        self.max_mark = Quantity("max_mark", "real", (), law["max_mark"], least + 5)
        self.mark_step = Quantity("mark_step", "nonnegative", (), law["mark_step"], 0.0)
        for quantity in self.of_law:
            quantity.fix()
        if not self.law().least <= self.law().largest:
            raise ValueError(f"max_mark ({self.law().largest:g}) must not be below min_mark ({self.law().least:g})")

    @property
    def of_law(self) -> tuple[Quantity, ...]:
        return self.b_value, self.min_mark, self.max_mark, self.mark_step

    def law(self) -> GutenbergRichter:
        return GutenbergRichter(*(float(natural(each)) for each in self.of_law))

    def to_draw_from(self) -> GutenbergRichter:
        return self.law()

    def marks_of(self, events: EventRecord) -> np.ndarray:
        if "marks" not in events.columns and len(events.timeline):
            if self.coefficient.fixed and not self.coefficient().item():
                return np.zeros(len(events.timeline))
            raise ValueError(
                "ETAS needs each event's magnitude; give marks=, or read a mark= column (--mark). Without them, hold "
                "mark_coefficient at 0"
            )
        return super().marks_of(events)

    def mean_weight(self) -> float:
        if self.sample is not None:
            return super().mean_weight()
        law = self.law()
        return float(self.weights_of(np.array([law.least]))[0]) * law.mean_growth(self.coefficient().item())

    def observe(self, events: EventRecord) -> None:
        super().observe(events)
        marks = self.marks_of(events)
        scored = marks[events.scored]
        if not len(scored):
            return
        self.reference.start(marks.min())
        least = least_of(marks)
        self.min_mark.start(least)
        self.max_mark.start(marks.max() + 1)
        self.mark_step.start(step_of(marks))
        self.b_value.start(np.nan_to_num(b_value_of(scored, least), nan=1.0))
        fullest = fullest_bin(scored)
        if len(scored) >= 100 and fullest - least >= _LEAST_SHORTFALL:
            complete = f"{fullest + ABOVE_FULLEST:.1f}"
            warnings.warn(
                f"The catalog begins at magnitude {least:g}, but seems complete only from {complete}. "
                "Missing small events bias the b-value and every parameter. Fit "
                f"events.above({complete}) (--min-mark {complete}).",
                stacklevel=6,
            )

    def start_from(self, summary: DataScales) -> None:
        self.coefficient.start(min(1.0, self.parameter_limits(summary)[self.coefficient].high / 2))


class Omori(PowerLaw):
    """A power law that always has a span to be scaled over, so that any exponent works before a fit."""

    _steepest = 5.0  # since the productivity grows as the offset to this power

    def _scale(self) -> Tensor:
        if self.span() > 0 or self._integral_for_ever().isfinite():
            return super()._scale()
        return self._integral(self.tensor_of(_SPAN))

    def mass(self) -> Tensor:
        """The integral over its span of (lag + offset)^−exponent and the taper."""
        return self._scale() * self.offset().double() ** -self.exponent().double()


class Productivity(Excitation):
    """Ogata's K, which multiplies a kernel that is not scaled."""

    num_decays = 1

    def __init__(self, value: float | None, kernel: Omori) -> None:
        super().__init__()
        self.value = Quantity("productivity", "positive", (), value, 0.05)
        object.__setattr__(self, "kernel", kernel)  # which is the process's submodule, and not this one's
        self.kernel: Omori

    def factors(self) -> Factors:
        value = self.value()
        return (value * self.kernel.mass().to(value.dtype)).view(1, 1, 1), None

    @torch.no_grad()
    def start_from(self, summary: DataScales, share: float) -> None:
        self.value.start(share / self.kernel.mass())

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.value: 3 * summary.exposure.sum()}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        """It is the offspring times about offset^(exponent − 1), so those two take it along."""
        limits = self.kernel.parameter_limits(summary)
        return {each: limits[each]._replace(carries=self.value) for each in (self.kernel.offset, self.kernel.exponent)}
