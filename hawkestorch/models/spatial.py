"""Events in space and time, after Zhou and Papadogeorgou, "Bayesian inference for aggregated Hawkes processes"."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from ..data.checks import as_floats
from ..data.events import Events
from ..data.grid import as_time
from ..data.memory import require_memory
from ..data.shard import Shard, Summary, part_of, span_of
from ..ops import spatial
from ..ops.autograd import kernel_mass
from ..ops.backends import plan
from ..ops.scan import Kernel
from .backgrounds import as_background, bounding_box
from .baselines import Constant
from .continuous import ContinuousModel
from .generations import WithLocations
from .quantity import Quantity, natural
from .simulation import MAX_EVENTS, simulate
from .starts import agreed_nodes, even_links, offspring_by_pair, spread


class SpatioTemporalHawkes(ContinuousModel):
    """rate_p(t, x) = baseline_p · f(x)
                 + Σ_{j: t_j < t} excitation[p, m_j] · decay[p, m_j] · exp(−decay[p, m_j] (t − t_j))
                                  · Normal₂(x; x_j, variance[p, m_j] · I)

    f is the background density. Offspring may fall outside its region, and the normal is integrated over the plane.
    So the times alone follow a `Hawkes` with a decay per pair, which `intensity`, residuals and forecasts are about.

    Args:
        baseline: `[M]`. The other parameters are `[M, M]`, indexed `[target, source]`.
        region: x min, x max, y min and y max. By default a fit takes the box around its events.
        background: a density from `ht.backgrounds`, or a raster's array; uniform by default.

    The other arguments are those of `Hawkes`.
    """

    baseline: Constant

    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Any = None,
        excitation: Any = None,
        decay: Any = None,
        variance: Any = None,
        region: Any = None,
        background: Any = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        given = {"baseline": baseline, "excitation": excitation, "decay": decay, "variance": variance}
        nodes = self.num_nodes = agreed_nodes(num_nodes, 3, **given)
        self.baseline, pairs = Constant(baseline), (nodes, nodes)
        self.baseline._attach(nodes)
        self.excitation = Quantity("excitation", "mass", pairs, excitation, 0.5 / nodes)
        self.decay = Quantity("decay", "rate", pairs, decay, 1.0)
        self.variance = Quantity("variance", "rate", pairs, variance, 1.0, floored=True)
        self.background = as_background(background, region)
        self._region_given, self._near = self.background.region is not None, 1.0
        self._finish(fixed, dtype)

    @property
    def region(self) -> np.ndarray | None:
        return self.background.region

    def simulate(
        self, end: float, history: Events | None = None, seed: Any = None, *, max_events: int = MAX_EVENTS
    ) -> Events:
        """As `Hawkes.simulate`, with locations."""
        return simulate(WithLocations(self, seed, max_events), end, history)

    def intensity_map(self, data: Events, at: Any, x: Any, y: Any, *, sequence: int | None = None) -> np.ndarray:
        """`[M, len(y), len(x)]`: every node's rate per unit of area at time `at`, on the grid of `x` and `y`."""
        (events, (time,)), (x, y) = (
            self._asked(data, as_time("at", at, self._accepted("data", data)._clock), sequence),
            _axes(x=x, y=y),
        )
        require_memory("a map that large", 32 * self.num_nodes * len(x) * len(y), "use a coarser grid")
        points, values = np.stack(np.meshgrid(x, y), 2).reshape(-1, 2), self._float_estimates()
        rates = values["baseline"][:, None, None] * self._density(points).reshape(len(y), len(x))
        past = events._timeline
        rows = np.flatnonzero((past.times < time) & ((time - past.times) * values["decay"].min() < 745))
        for block in np.array_split(rows, 1 + len(rows) // 4096):
            for target, own in enumerate(rates):
                mass, decay, variance = (values[name][target, past.nodes[block]] for name in _PAIRS)
                heights = mass * decay * np.exp(-decay * (time - past.times[block])) / (2 * np.pi * variance)
                across, up = (
                    np.exp(-np.square(axis[:, None] - places) / (2 * variance))
                    for axis, places in zip((x, y), events._columns["locations"][block].T, strict=True)
                )
                own += (up * heights) @ across.T  # a round normal is a product of two
        return rates

    def _density(self, locations: np.ndarray) -> np.ndarray:
        return self.background._densities().detach().cpu().numpy()[self.background._pixels(locations)]

    def _neighbourhood(
        self, events: Events, rows: np.ndarray, by_source: bool
    ) -> tuple[np.ndarray, spatial.Neighbourhood]:
        """The base rate at `rows`, and what their neighbours add."""
        values = self._float_estimates()
        base = values["baseline"][events._timeline.nodes[rows]] * self._density(events._columns["locations"][rows])
        return base, spatial.neighbourhood(spatial.rows_of(events), rows, base, [values[k] for k in _PAIRS], by_source)

    def _accepted(self, name: str, data: Any) -> Events:
        events = super()._accepted(name, data)
        if "locations" in events._columns:
            return events
        if len(events._timeline):
            raise ValueError(
                f"{name} must have locations; give locations=, or read two columns as location= (--location)"
            )
        return events._like(events._timeline, events._columns | {"locations": np.zeros((0, 2))}, events._opened)

    def _shard(self, data: Events, rank: int = 0, num_ranks: int = 1) -> Shard:
        """Every rank holds all the rows, as possible parents, and scores its own part of them."""
        timeline, rows = data._timeline, spatial.rows_of(data)
        scored = np.flatnonzero(timeline.in_window())
        scored = scored[span_of(len(scored), rank, num_ranks)]
        lookups = (
            torch.tensor(timeline.nodes[scored].astype(int)),
            torch.tensor(self.background._pixels(rows[2][scored])),
        )
        windows = data.windows[rank::num_ranks]
        return Shard(part_of(timeline, rank, num_ranks), windows, rank, num_ranks, (rows, scored, *lookups))

    def _log_likelihood(self, shard: Shard) -> Tensor:
        (rows, scored, nodes, pixels), baseline = shard.extras, self.baseline.value().double()
        excitation, decay = self.excitation(), self.decay()[:, :, None]
        base = baseline[nodes] * self.background._densities().to(baseline.device)[pixels]
        mass = kernel_mass(plan(shard.timeline, Kernel(decay, decay)), decay, self.num_nodes)
        expected = baseline.sum() * shard.duration + (excitation * mass[:, :, 0]).sum()
        return spatial.sum_log_rates(rows, scored, base, excitation, decay[:, :, 0], self.variance()) - expected

    def estimates(self) -> dict[str, np.ndarray]:
        values = super().estimates()
        if "background.weight" in values and abs((total := values["background.weight"].sum()) - 1) > 1e-12:
            values["background.weight"] = np.sqrt(values["background.weight"] / total) ** 2  # as a load will hold it
        return values

    def _common_terms(self, data: Events) -> float:
        corners = np.concatenate([data._columns["locations"][data._scored], self.background._box.reshape(2, 2).T])
        return -len(data) * float(np.log(np.ptp(corners, axis=0).prod()))

    def _backend(self) -> str:
        return "numba"

    def _arrays(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        return natural(self.excitation).astype(float)[:, :, None], None, natural(self.decay).astype(float)[:, :, None]

    def _penalised(self) -> list[tuple[Tensor, Tensor | None]]:
        return [(self.excitation()[:, :, None], None)]

    def _observe(self, data: Events) -> None:
        locations = data._columns["locations"]
        if not self._region_given:
            self.background.region = bounding_box(*locations.T)
        self._near = typical_variance(locations, self.background._box)
        if not self.variance.fixed:
            self.variance.get_buffer("floor").fill_(variance_floor(locations))

    def _start(self, summary: Summary, attempt: int) -> None:
        self.baseline._start(summary, 0.5)
        self.excitation.start(even_links(summary, 0.5))
        self.decay.restart(lambda index: spread(summary, index), attempt)
        self.variance.start(max(self._near, 4 * float(self.variance.get_buffer("floor"))))
        self.background._start(summary, 1.0)

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        pairs = offspring_by_pair(summary)
        sizes: dict[nn.Module, Any] = {self.excitation: summary.exposure[None], self.decay: pairs, self.variance: pairs}
        return self.baseline._sizes(summary) | sizes | self.background._sizes(summary)

    def _by_target(self) -> list[nn.Module]:
        return [self.baseline.value, self.excitation, self.decay, self.variance]

    def _arguments(self) -> dict[str, Any]:
        return {"num_nodes": self.num_nodes, "background": self.background}


_PAIRS = "excitation", "decay", "variance"


def _axes(**axes: Any) -> list[np.ndarray]:
    arrays = [np.atleast_1d(as_floats(name, values)) for name, values in axes.items()]
    if any(array.ndim != 1 for array in arrays):
        raise ValueError("x and y must each be a list of coordinates")
    return arrays


def typical_variance(locations: np.ndarray, region: np.ndarray) -> float:
    """A spread to start from: the squared distance to the tenth nearest of at most 2,000 consecutive events.

    It is wide enough that an event outside the region is within reach of one inside.
    """
    low, high = region[::2], region[1::2]
    near = np.unique(locations[-2000:], axis=0)
    reach = np.median(KDTree(near).query(near, [min(10, len(near))])[0]) if len(near) > 1 else (high - low).min() / 10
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
