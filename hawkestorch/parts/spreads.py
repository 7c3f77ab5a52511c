"""Where offspring fall around their parents."""

import warnings

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..data.shard import Summary
from .backgrounds import Background, bounding_box
from .part import Part, Sizes
from .quantity import Quantity, natural
from .starts import offspring_by_pair


class Normal(Part):
    """A round normal with a variance for each pair, beside the `background` density of events with no parent."""

    def __init__(self, num_nodes: int, variance: ArrayLike | None, background: Background) -> None:
        super().__init__()
        pairs = num_nodes, num_nodes
        self.variance = Quantity("variance", "positive", pairs, variance, 1.0, ("target", "source"), floored=True)
        self.background = background
        self._has_own_region = background.region is not None
        self._typical = 1.0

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

    def start_from(self, summary: Summary) -> None:
        self.variance.start(max(self._typical, 4 * float(self.variance.get_buffer("floor"))))
        self.background.start_from(summary)

    def step_sizes(self, summary: Summary) -> Sizes:
        return {self.variance: offspring_by_pair(summary), **self.background.step_sizes(summary)}


def typical_variance(locations: np.ndarray, region: np.ndarray) -> float:
    """A spread to start from: the squared distance to the tenth nearest of at most 2,000 consecutive events.

    It is wide enough that an event outside the region is within reach of one inside.
    """
    low, high = region[::2], region[1::2]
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
