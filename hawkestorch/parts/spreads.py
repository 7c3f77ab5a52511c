"""Where offspring fall around their parents."""

import warnings

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..data.shard import DataScales
from ..support.arguments import as_number
from .backgrounds import Background, bounding_box
from .limits import Limits, coefficient_limits
from .part import Part, Sizes
from .quantity import Quantity, natural
from .region import Region, region_around
from .smoothed import Smoothed
from .starts import offspring_by_pair

__all__ = ["PowerLaw"]

_WIDEST = 100  # a squared distance, over the region's
_NARROWEST = 1e-12  # the same
_EXPONENTS = 1.05, 10.0  # from nearly all offspring outside any region, to nearly a normal
_NO_SCALE = "The locations repeat, or do not cluster; hold it with fixed=, or use a model of times alone."


class Normal(Part):
    """A round normal with a variance for each pair, beside the `background` density of events with no parent."""

    def __init__(self, num_nodes: int, variance: ArrayLike | None, background: Background) -> None:
        super().__init__()
        pairs = num_nodes, num_nodes
        self.variance = Quantity("variance", "positive", pairs, variance, 1.0, ("target", "source"), floored=True)
        self.background = background
        self._has_own_region = background.region is not None
        self._typical = 1.0

    @property
    def box(self) -> np.ndarray:
        return self.background.box

    def draw(self, targets: np.ndarray, sources: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """`[n, 2]` steps from parents to their children."""
        deviations = np.sqrt(natural(self.variance).astype(float))[targets, sources, None]
        return deviations * random.standard_normal((len(targets), 2))

    def observe(self, locations: np.ndarray) -> None:
        if not self._has_own_region:
            self.background.region = bounding_box(*locations.T)
        self._typical = typical_variance(locations, self.background.box)
        if not self.variance.fixed:
            self.variance.get_buffer("floor").fill_(variance_floor(locations))

    def start_from(self, summary: DataScales) -> None:
        self.variance.start(max(self._typical, 4 * float(self.variance.get_buffer("floor"))))
        self.background.start_from(summary)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.variance: offspring_by_pair(summary), **self.background.step_sizes(summary)}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        diagonal = float(np.square(self.box[1::2] - self.box[::2]).sum())
        narrowest = float(self.variance.get_buffer("floor")) or _NARROWEST * diagonal
        return {
            self.variance: Limits(narrowest, _WIDEST * diagonal, _NO_SCALE),
            **self.background.parameter_limits(summary),
        }


class PowerLaw(Part):
    """For `ETAS`: density = (exponent − 1) / (π σ) · (1 + r² / σ)^−exponent, at a distance r from the parent.

    σ = scale · exp(mark_coefficient · (magnitude − mark_reference)). Zhuang's D, q and γ are these three, in order.
    """

    region: Region | None = None
    lonlat = False
    is_bounded = False  # whether only the events in the region are scored, and kernels are integrated over it alone
    has_own_region = False

    def __init__(
        self, scale: float | None = None, exponent: float | None = None, mark_coefficient: float | None = None
    ) -> None:
        super().__init__()
        if exponent is not None and not as_number("the spread's exponent", exponent) > 1:
            raise ValueError(f"the spread's exponent must be above 1, or its mass is infinite; got {exponent}")
        self.scale = Quantity("scale", "positive", (), scale, 1.0)
        self.exponent = Quantity("exponent", "positive", (), exponent, 1.7)
        self.mark_coefficient = Quantity("mark_coefficient", "real", (), mark_coefficient, 1.0)
        self.smoothed: Smoothed | None = None
        self._typical = 1.0
        self._lowest = 0.0

    @property
    def polygon(self) -> Region:
        if self.region is None:
            raise ValueError("the model has no region yet; give region, or fit the model to take it from the data")
        return self.region

    @property
    def box(self) -> np.ndarray:
        return self.polygon.box

    def scales(self, marks: np.ndarray) -> np.ndarray:
        """Of marks that are counted from the reference."""
        return float(natural(self.scale)) * np.exp((float(natural(self.mark_coefficient)) * marks).clip(-200, 200))

    def around(self, locations: np.ndarray, marks: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A child's place for each of these parents."""
        growth = random.standard_exponential(len(marks)) / (float(natural(self.exponent)) - 1)
        return self.polygon.moved(locations, np.sqrt(self.scales(marks) * np.expm1(growth.clip(max=200))), random)

    def background_places(self, size: int, random: np.random.Generator) -> np.ndarray:
        return (
            self.polygon.draw(size, random) if self.smoothed is None else self.smoothed.draw(size, self.polygon, random)
        )

    def background_density(self, locations: np.ndarray) -> np.ndarray:
        """Outside a region that bounds the model, it goes on as it is inside."""
        region = self.polygon
        if self.smoothed is None:
            density = np.full(len(locations), 1 / region.area)
        else:
            density = self.smoothed.density_from(self.smoothed.heights(locations, region), region)
        return density if self.is_bounded else density * region.contains(locations)

    def observe(self, locations: np.ndarray, duration: float, lowest: float) -> None:
        """`lowest` is the least mark, counted from the reference."""
        if not self.has_own_region:
            self.region = region_around(locations, self.lonlat)
        self.polygon.warn_if_inside_out(locations)
        places = self.polygon.in_space(locations)[:, :2]
        self._typical = typical_variance(places, np.stack([places.min(0), places.max(0)], 1).ravel()) / 4
        self._lowest = lowest
        if self.smoothed is not None:
            self.smoothed.place(locations, duration, self.polygon)

    def start_from(self, summary: DataScales) -> None:
        self.mark_coefficient.start(1.0)
        self.exponent.start(1.7)
        self.scale.start(self._typical / np.exp(natural(self.mark_coefficient) * self._lowest))

    def step_sizes(self, summary: DataScales) -> Sizes:
        events = summary.exposure.sum()
        return {self.scale: events / 2, self.exponent: 8 * events, self.mark_coefficient: events / 8}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        area = self.polygon.area
        advice = "The distances do not show a power law; hold it with fixed=."
        return {
            self.scale: Limits(_NARROWEST * area, _WIDEST * area, _NO_SCALE),
            self.exponent: Limits(*_EXPONENTS, advice),
            self.mark_coefficient: coefficient_limits(summary.marks, summary.marks.least),
        }


def typical_variance(locations: np.ndarray, region: np.ndarray) -> float:
    """A spread to start from: the squared distance to the tenth nearest of at most 2,000 consecutive events.

    It is wide enough that an event outside the region is within reach of one inside.
    """
    low = region[::2]
    high = region[1::2]
    near = np.unique(locations[-2000:], axis=0)
    reach = (
        np.median(scipy.spatial.KDTree(near).query(near, [min(10, len(near))])[0])
        if len(near) > 1
        else (high - low).min() / 10
    )
    return float(max(reach, np.abs(locations - locations.clip(low, high)).max(initial=0) / 10) ** 2)


def variance_floor(locations: np.ndarray) -> float:
    """Where exact locations repeat, the likelihood grows without end as a variance goes to 0. Warns if they do."""
    repeats = len(locations) - len(np.unique(locations, axis=0))
    steps = np.concatenate([np.diff(np.unique(axis)) for axis in locations.T])
    if not repeats:
        return 0.0
    steps = steps[steps > 1e-12 * np.abs(locations).max()]
    if not len(steps):
        raise ValueError(
            "all events have the same location, so there is no spread to learn; use a model of times alone"
        )
    warnings.warn(
        f"{repeats:,} location(s) repeat another, so the likelihood has no maximum as the variance goes to 0. The "
        f"variance is kept at or above {steps.min() ** 2:.3g}, the square of the coordinates' resolution. If locations "
        "were rounded, events.coarsen and ht.bayes.sample_aggregated account for that.",
        stacklevel=4,
    )
    return float(steps.min() ** 2)
