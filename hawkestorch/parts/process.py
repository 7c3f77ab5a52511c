"""A process is its parts. This is what follows from them alone, with no data."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ..data.clock import Clock
from ..data.described import Description
from ..data.hours import Hours
from ..data.labels import Label
from ..data.shard import DataScales, RowSample
from .baselines import Baseline
from .cascade import Branching
from .excitations import Excitation, Factors, link_values
from .kernels.base import Kernel
from .kernels.spline import Spline
from .limits import Limits
from .marks import Flags, MarkEffect
from .overdispersion import Overdispersion
from .part import Part, Sizes
from .quantity import Quantity, natural
from .renewal import Renewal
from .responses import Exponential, Response
from .spreads import Normal, PowerLaw
from .transmission import Transmission


class FirstBatch(NamedTuple):
    labels: list[Label] | None
    unit: str | None


class OptionalPart(Protocol):
    def start_from(self, summary: DataScales) -> None: ...

    def step_sizes(self, summary: DataScales) -> Sizes: ...

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]: ...


class Process(nn.Module, Description):
    """It also remembers the labels and clock of its training data, to which other data is converted.

    Attributes:
        flags, overdispersion, profile, season, bin_width: of counts. The profile multiplies a constant baseline, bin
            by bin, and `season` is the kind of profile that a fit estimates.
        is_excited: false if the excitation is held at zero, as a Poisson model's is.
        is_described: the labels and clock came with the parameters, from a file, and so outlast a new fit.
        fitted_to, fitted_rows: the fingerprint and a few rows of the training data.
        fitted_under: that fit's penalty, if it was a built-in one. Checks refit with it.
        shortfalls: a sentence for each way in which that fit fell short, by stopping early or at a limit.
        is_from_auto: `auto` chose the model, so the checks do not advise it.
        usual_hours: outside which the training data had no event, on any day.
        first_batch: what a model that was never fitted took from the first data that it scored.
    """

    is_from_auto = False
    usual_hours: Hours | None = None
    first_batch: FirstBatch | None = None

    def __init__(
        self,
        num_nodes: int,
        baseline: Baseline,
        excitation: Excitation,
        kernel: Kernel,
        marks: MarkEffect | None = None,
        spread: Normal | PowerLaw | None = None,
    ) -> None:
        super().__init__()
        self.num_nodes = num_nodes
        self.baseline = baseline
        self.excitation = excitation
        self.kernel = kernel
        self.marks = marks
        self.spread = spread
        self.response: Response | None = None
        self.renewal: Renewal | None = None
        self.transmission: Transmission | None = None
        self.flags: Flags | None = None
        self.overdispersion: Overdispersion | None = None
        self.profile: Quantity | None = None
        self.season: str | int | None = None
        self.bin_width: float | None = None
        self.is_excited = True
        self.is_described = False
        self.fitted_to: tuple[float, ...] | None = None
        self.fitted_rows: RowSample | None = None
        self.fitted_under: Callable[..., Tensor] | None = None
        self.shortfalls: tuple[str, ...] = ()
        baseline.attach_to(num_nodes)
        kernel.attach_to(num_nodes)
        self.describe(None, Clock())

    @property
    def step_length(self) -> float:
        """The process's own unit of time, in the data's."""
        return self.bin_width or 1.0

    @property
    def is_in_bins(self) -> bool:
        return isinstance(self.kernel, Kernel) and self.kernel.is_in_bins  # a network has no kernel

    @property
    def dtype(self) -> torch.dtype:
        return self._any_tensor().dtype

    @property
    def device(self) -> torch.device:
        return self._any_tensor().device

    def _any_tensor(self) -> Tensor:
        held = next(self.parameters(), None)
        return next(each for each in self.buffers() if each.is_floating_point()) if held is None else held

    def describe(self, labels: list[Label] | None, clock: Clock) -> None:
        self.set_labels_of_parts(labels)
        self.given_labels = labels
        self.clock = clock
        self.set_clock_of_parts(clock)

    def set_clock_of_parts(self, clock: Clock) -> None:
        for module in self.modules():
            if isinstance(module, Part):
                module.clock = clock

    def set_labels_of_parts(self, labels: Sequence[Label] | None) -> None:
        for module in self.modules():
            if isinstance(module, Part):
                own = module.follow_labels(labels)
                labels = labels or own  # with no labels, later parts follow the first that has some

    def mean_weight(self) -> float:
        return 1.0 if self.marks is None else self.marks.mean_weight()

    def row_weights(self, times: np.ndarray, marks: np.ndarray | None) -> np.ndarray | None:
        """How strongly events at these times and with these marks excite, if they differ."""
        weights = None if self.marks is None or marks is None else self.marks.weights_of(marks)
        if self.transmission is None:
            return weights
        factors = self.transmission.on_arrays(self.transmission.rate, times)
        return factors if weights is None else factors * weights

    def mean_profile(self) -> float:
        return 1.0 if self.profile is None else float(natural(self.profile).mean())

    @torch.no_grad()
    def mean_factors(self, weight: float | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """An average event's excitation, as in `Excitation.factors`, in float64. `weight` replaces its own."""
        if self.flags is not None:
            flagged = self.flags.excitation() * self.flags.probability()
            return (self.excitation.matrix() + flagged[:, :, None]).double().cpu().numpy(), None
        left, right = (None if each is None else each.double().cpu().numpy() for each in self.excitation.factors())
        weight = self.mean_weight() if weight is None else weight
        return left if weight == 1 else left * weight, right  # type: ignore[return-value,operator]

    def branching(self) -> Branching:
        left, right = self.mean_factors()
        return Branching(left.sum(2), right)

    def spectral_radius(self) -> float:
        """With inhibition, of the positive part of each pair's curve. It is NaN where events have no offspring."""
        if self.renewal is not None or isinstance(self.response, Exponential):
            return math.nan
        if self.response is None:
            return self.branching().spectral_radius()
        left = self.mean_factors()[0]
        positive = left.sum(2).clip(0)
        mixed = (left.min(2) < 0) & (left.max(2) > 0)
        if mixed.any():
            masses = (np.broadcast_to(each, left.shape)[mixed] for each in self._masses_by_lag())
            positive[mixed] = sum((left[mixed] * each).sum(1).clip(0) for each in masses)
        return Branching(positive, None).spectral_radius()

    def _masses_by_lag(self) -> Iterator[np.ndarray]:
        """Each component's integral over each step of a fine grid of lags."""
        if self.kernel.is_in_bins:
            yield from np.eye(self.kernel.num_components)
            return
        if isinstance(self.kernel, Spline):
            steps = np.linspace(self.kernel.knots[:-1], self.kernel.knots[1:], 33)
            yield from np.diff(self.kernel.masses_until(np.unique(steps)), axis=0)
            return
        decays = self.kernel.exponentials(math.inf)[1].detach().double().cpu().numpy()
        edges = np.append(0, np.geomspace(1e-3 / decays.max(), 40 / decays.min(), 400))
        yield from (np.exp(-decays * low) - np.exp(-decays * high) for low, high in itertools.pairwise(edges))

    def require_no_renewal(self, question: str) -> None:
        if self.renewal is not None:
            raise ValueError(
                f"a model with renewal has no {question}: that term can stand in for the baseline, and ends at the "
                "next event, so it does not say what triggered what. Fit the model without renewal to ask that"
            )

    def whole_branching(self, question: str) -> Branching:
        """With the offspring past a kernel's span too, as a total over all time needs."""
        self.require_no_renewal(question)
        if self.response is not None:
            raise ValueError(f"with inhibition no event has offspring of its own, so there is no {question}")
        if self.transmission is not None:
            raise ValueError(f"with a transmission an event's offspring depend on its time, so there is no {question}")
        mass = self.kernel.total_mass()
        if math.isinf(mass):
            raise ValueError(
                "the kernel's tail is so heavy that an event has infinitely many offspring, so there is no "
                f"{question}; give it a taper"
            )
        left, right = self.branching()
        return Branching(left * mass, right)

    def link_strengths(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """`[links, K]`: an average event's direct offspring."""
        return link_values(self.mean_factors(), targets, sources)

    def influence(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """`[lags, links]`: what an average event adds to the rate."""
        densities = self.kernel.link_densities(lags.clip(0), targets, sources)
        return (self.link_strengths(targets, sources) * densities).sum(2) * (lags >= 0)[:, None]

    def mean_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        strengths = np.abs(self.link_strengths(targets, sources))
        return (strengths * self.kernel.link_delays(targets, sources)).sum(1) / strengths.sum(1)

    def link_slopes(self) -> Sizes:
        """The slope of a pair's entry in `branching` in that pair's own parameters."""
        slopes: Sizes = {each: slope * self.mean_weight() for each, slope in self.excitation.link_slopes().items()}
        if self.flags is not None and slopes:
            slopes[self.flags.excitation] = natural(self.flags.probability)
        return slopes

    def penalised(self) -> list[Factors]:
        """What penalties act on. The first is the plain excitation."""
        flagged = [] if self.flags is None else [(self.flags.excitation()[:, :, None], None)]
        renewal = [] if self.renewal is None else [(self.renewal.value(), None)]
        return [self.excitation.factors(), *flagged, *renewal]

    def _optional_parts(self) -> list[OptionalPart]:
        parts = self.marks, self.flags, self.spread, self.overdispersion, self.transmission, self.renewal
        return [part for part in parts if part is not None]

    def start_from(self, summary: DataScales, attempt: int) -> None:
        """Set the parameters that were left out. Later attempts start elsewhere."""
        for part in self._optional_parts():
            part.start_from(summary)
        self.baseline.start_from(
            summary, (0.5 if self.is_excited and self.response is None else 1.0) / self.mean_profile()
        )
        self.kernel.start_from(summary, attempt)
        self.excitation.start_from(summary, 0.5 * (self.response is None) / (self.mean_weight() or 1))

    def _link_unit(self, summary: DataScales) -> np.ndarray | float:
        return 1.0 if self.response is None or self.kernel.is_in_bins else self.response.link_unit(summary)

    def step_sizes(self, summary: DataScales) -> Sizes:
        sizes: Sizes = {each: size * self.mean_profile() for each, size in self.baseline.step_sizes(summary).items()}
        weight = 1 if self.marks is None or self.marks.sample is None else self.mean_weight() or 1
        for quantity, size in self.excitation.step_sizes(summary).items():
            sizes[quantity] = size * weight / self._link_unit(summary) ** 2 if quantity.is_by_target else size
        sizes |= self.kernel.step_sizes(summary)
        for part in self._optional_parts():
            sizes |= part.step_sizes(summary)
        return sizes

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        limits = dict(self.kernel.parameter_limits(summary))
        unit = self._link_unit(summary)
        for quantity, own in self.excitation.parameter_limits(summary).items():
            limits[quantity] = own._replace(low=own.low * unit, high=own.high * unit)
        for part in self._optional_parts():
            limits |= part.parameter_limits(summary)
        return limits
