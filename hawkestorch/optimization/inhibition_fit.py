"""The search for the maximum under a signed drive. Values are as `SignedDesign` lays them out."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ..data.extents import Delays
from ..ops.cpu.inhibition.rates import EXPONENTIAL
from ..ops.inhibition import DecayPass, Pass
from ..parts.excitations import STRONGEST
from ..parts.kernels.exponential import Exponential
from .method import OutOfPasses

_WALL = 1e-4  # of a target's mean rate. Below it, the search goes on with a parabola in place of the logarithm.
_LIFTED = 0.1  # standard errors, to which a square root is moved from 0, where it has no slope
_STARTS_IN_A_DECADE = 1.5


class Climbed(NamedTuple):
    log_likelihood: float  # with the parabola
    values: np.ndarray
    is_settled: bool
    passes: int


class Layout(NamedTuple):
    """Of a model whose baseline varies."""

    scales: np.ndarray  # [M, values of the baseline] about one over their standard errors
    is_root: np.ndarray  # of each value of the baseline
    is_shared: np.ndarray  # likewise
    shares_decays: bool


@dataclass(eq=False)
class InhibitionFit:
    """The fit of some targets that share values, with `is_free` saying which of their values may move."""

    sweep: Pass
    targets: list[int]
    is_free: np.ndarray
    num_nodes: int
    layout: Layout | None = None

    def __post_init__(self) -> None:
        self.num_decays = self.sweep.num_decays if isinstance(self.sweep, DecayPass) else 0
        self.links = slice(self.sweep.width, self.is_free.shape[1] - self.num_decays)
        self.is_decay = np.arange(self.is_free.shape[1]) >= self.links.stop
        self.is_shared = self.is_decay & (self.layout is None or self.layout.shares_decays)
        if self.layout is not None:
            self.is_shared[: self.links.start] = self.layout.is_shared
        timeline = self.sweep.timeline
        self.events = np.maximum(timeline.totals(self.num_nodes), 1)
        self.duration = timeline.watch.duration
        self.rates = self.events[self.targets] / self.duration
        # A link of this size adds about one event to its target.
        self.units = 1 / self.rates[:, None] if self.sweep.scale == EXPONENTIAL else np.ones((len(self.targets), 1))
        self.slowest, self.fastest = Exponential.rate_limits(Delays.of(timeline))

    def _packed(self, rows: np.ndarray) -> np.ndarray:
        """Each target's own values, and then the shared ones."""
        return np.append(rows[:, ~self.is_shared], rows[0, self.is_shared])

    def _scales(self, start: np.ndarray) -> np.ndarray:
        """About one over the standard error of each value, or for a decay of its logarithm."""
        speeds = np.array([self.sweep.speeds(row) for row in start])
        sharpness = (1 + speeds[:, None] / self.rates[:, None, None]).clip(max=1e4)
        links = np.sqrt(self.events[:, None] * sharpness).reshape(len(start), -1) / self.units
        counts = self.events[self.targets, None]
        decays = np.sqrt(np.where(self.is_shared[self.is_decay], counts.sum(), counts)) / 4
        baseline = np.sqrt(self.duration / self.rates) if self.layout is None else self.layout.scales[self.targets]
        return np.column_stack([baseline, links, decays])

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """In the same terms."""
        highs = np.full(self.is_free.shape, np.inf)
        highs[:, self.links] = STRONGEST * self.units
        lows = -highs
        lows[:, self.is_decay] = math.log(self.slowest)
        highs[:, self.is_decay] = math.log(self.fastest)
        if self.layout is None:
            lows[:, 0] = _WALL**3 * self.rates * (self.sweep.scale == EXPONENTIAL)
        return np.where(self.is_free, lows, -np.inf), np.where(self.is_free, highs, np.inf)

    def climbed(self, start: np.ndarray, tolerance: float, most_passes: float = math.inf) -> Climbed:
        """By L-BFGS-B."""
        is_decay = self.is_decay
        is_shared = self.is_shared
        size = len(start) * np.count_nonzero(~is_shared)
        by_row = self._scales(start)
        logged = start.copy()
        logged[:, is_decay] = np.log(start[:, is_decay])
        if self.layout is not None:
            roots = np.s_[:, np.flatnonzero(self.layout.is_root)]
            logged[roots] = np.maximum(np.abs(logged[roots]), _LIFTED / by_row[roots] * self.is_free[roots])
        scales = self._packed(by_row)
        is_free = self._packed(self.is_free)
        lows, highs = (scales * self._packed(limit) for limit in self._limits())
        first = (scales * self._packed(logged)).clip(lows, highs)
        passes = 0
        least = math.inf
        best = first

        def values_at(point: np.ndarray) -> np.ndarray:
            own = point / scales
            values = np.empty_like(start)
            values[:, ~is_shared] = own[:size].reshape(len(start), -1)
            values[:, is_shared] = own[size:]
            values[:, is_decay] = np.exp(values[:, is_decay])
            return values

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal passes, least, best
            if passes >= most_passes:
                raise OutOfPasses
            passes += 1
            values = values_at(point)
            found = [self.sweep.of_target(*each) for each in zip(self.targets, values, _WALL * self.rates, strict=True)]
            slopes = np.array([each[1] for each in found])
            slopes[:, is_decay] *= values[:, is_decay]
            gradient = np.append(slopes[:, ~is_shared], slopes[:, is_shared].sum(0))
            value = -sum(each[0] for each in found)
            if value < least:
                least = value
                best = point.copy()
            return value, -gradient * is_free / scales

        options = {
            "maxiter": 3000 if tolerance < 1e-3 else 40,
            "maxcor": 30,
            "maxls": 50,
            "ftol": 1e-15 if tolerance < 1e-3 else 1e-9,
            "gtol": math.sqrt(tolerance) / 10,
        }
        bounds = scipy.optimize.Bounds(lows, highs)
        try:
            found = scipy.optimize.minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        except OutOfPasses:
            return Climbed(-least, np.where(self.is_free, values_at(best), start), False, passes)
        rising = found.x - (found.x - found.jac).clip(lows, highs)
        is_settled = bool(np.abs(rising).max() < 0.03)
        return Climbed(-found.fun, np.where(self.is_free, values_at(found.x), start), is_settled, passes)

    def pruned(self, start: np.ndarray, price: float) -> np.ndarray:
        """Without the links that gain less than their price, the weakest first. They are no longer free afterwards."""
        values = self.climbed(start, 1e-4).values
        for row, target in enumerate(self.targets):
            alone = replace(self, targets=[target], is_free=self.is_free[row : row + 1].copy())
            alone.is_free[:, self.is_shared] &= len(self.targets) == 1
            best = alone.climbed(values[row : row + 1], 1e-4)
            own = best.values
            links = own[0, self.links].reshape(len(self.events), -1)
            effects = np.abs(links * np.sqrt(self.sweep.speeds(own[0]))).sum(1) * np.sqrt(self.events)
            for source in np.argsort(effects):
                link = np.s_[:, self.links.start + source * links.shape[1] + np.arange(links.shape[1])]
                if alone.is_free[link].all():
                    trial = best.values.copy()
                    trial[link] = 0
                    alone.is_free[link] = False
                    without = alone.climbed(trial, 1e-4)
                    if best.log_likelihood - without.log_likelihood < price:
                        best = without
                    else:
                        alone.is_free[link] = True
            values[row] = best.values[0]
            self.is_free[row, self.links] = alone.is_free[0, self.links]
        return values

    def searched(self, start: np.ndarray) -> np.ndarray:
        """Each decay in turn starts from every point of a grid, with no links on it. The best of each round is kept.

        The slowest decay comes first in the result.
        """
        count = self.num_decays
        gaps = self.sweep.timeline.gaps()
        slowest = 20 / float(np.diff(self.sweep.timeline.windows).max())
        fastest = max(1 / np.quantile(gaps, 0.02), slowest) if len(gaps) else slowest
        grid = np.geomspace(slowest, fastest, 2 + int(_STARTS_IN_A_DECADE * math.log10(fastest / slowest)))
        best = start
        is_free = self.is_free
        for k in range(count):
            self.is_free = is_free.copy()
            for later in range(k + 1, count):
                self.is_free[:, self.links.start + later :: count] = False
            trials = []
            for decay in grid:
                trial = best.copy()
                trial[:, k - count] = decay
                trials.append(self.climbed(trial, 0.01))
            best = max(trials, key=lambda each: np.nan_to_num(each.log_likelihood, nan=-np.inf)).values
        self.is_free = is_free
        baseline, rest = np.split(best, [self.links.start], 1)
        by_decay = np.take_along_axis(rest.reshape(len(best), -1, count), best[:, None, -count:].argsort(), 2)
        return np.column_stack([baseline, by_decay.reshape(len(best), -1)])
