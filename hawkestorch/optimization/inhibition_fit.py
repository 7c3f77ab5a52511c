"""The search for the maximum under a signed drive. Values are as `SignedDesign` lays them out."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..data.extents import Delays
from ..ops.inhibition import DecayPass, Pass
from ..parts.excitations import STRONGEST
from ..parts.kernels.exponential import Exponential
from .method import OutOfPasses

_WALL = 1e-4  # of a target's mean rate. Below it, the search goes on with a parabola in place of the logarithm.
_STARTS_IN_A_DECADE = 1.5


class Climbed(NamedTuple):
    log_likelihood: float  # with the parabola
    values: np.ndarray
    is_settled: bool
    passes: int


class InhibitionFit:
    """The fit of some targets that share their decays, with `is_free` saying which of their values may move."""

    def __init__(self, sweep: Pass, targets: list[int], is_free: np.ndarray, num_nodes: int) -> None:
        self.sweep = sweep
        self.targets = targets
        self.is_free = is_free
        self.num_decays = sweep.num_decays if isinstance(sweep, DecayPass) else 0
        self.split = is_free.shape[1] - self.num_decays  # where a row's decays begin
        timeline = sweep.timeline
        self.events = np.maximum(timeline.totals(num_nodes), 1)
        self.duration = timeline.watch.duration
        self.rates = self.events[targets] / self.duration
        self.slowest, self.fastest = Exponential.rate_limits(Delays.of(timeline))

    def _scales(self, start: np.ndarray) -> np.ndarray:
        """About one over the standard error of each baseline and link, and then of each log decay."""
        sharpness = (1 + self.sweep.speeds(start[0]) / self.rates[:, None, None]).clip(max=1e4)
        links = np.sqrt(self.events[:, None] * sharpness).reshape(len(start), -1)
        decays = np.full(self.num_decays, math.sqrt(self.events[self.targets].sum()) / 4)
        return np.append(np.column_stack([np.sqrt(self.duration / self.rates), links]), decays)

    def climbed(self, start: np.ndarray, tolerance: float, most_passes: float = math.inf) -> Climbed:
        """By L-BFGS-B."""
        split = self.split
        size = len(start) * split
        scales = self._scales(start)
        first = scales * np.append(start[:, :split], np.log(start[0, split:]))
        is_free = np.append(self.is_free[:, :split], self.is_free[0, split:])
        lows = scales * np.append(np.full(size, -STRONGEST), np.full(self.num_decays, math.log(self.slowest)))
        highs = scales * np.append(np.full(size, STRONGEST), np.full(self.num_decays, math.log(self.fastest)))
        lows[:size:split] = 0  # the baselines
        highs[:size:split] = np.inf
        lows[~is_free] = -np.inf
        highs[~is_free] = np.inf
        first = first.clip(lows, highs)
        passes = 0
        least = math.inf
        best = first

        def values_at(point: np.ndarray) -> np.ndarray:
            own = point / scales
            return np.column_stack([own[:size].reshape(len(start), -1), np.tile(np.exp(own[size:]), (len(start), 1))])

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal passes, least, best
            if passes >= most_passes:
                raise OutOfPasses
            passes += 1
            values = values_at(point)
            found = [self.sweep.of_target(*each) for each in zip(self.targets, values, _WALL * self.rates, strict=True)]
            slopes = np.array([each[1] for each in found])
            gradient = np.append(slopes[:, :split], slopes[:, split:].sum(0) * values[0, split:])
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
        split = self.split
        values = self.climbed(start, 1e-4).values
        for row, target in enumerate(self.targets):
            alone = InhibitionFit(self.sweep, [target], self.is_free[row : row + 1].copy(), len(self.events))
            alone.is_free[:, split:] &= len(self.targets) == 1
            best = alone.climbed(values[row : row + 1], 1e-4)
            own = best.values
            links = own[0, 1:split].reshape(len(self.events), -1)
            effects = np.abs(links * np.sqrt(self.sweep.speeds(own[0]))).sum(1) * np.sqrt(self.events)
            for source in np.argsort(effects):
                link = np.s_[:, 1 + source * links.shape[1] : 1 + (source + 1) * links.shape[1]]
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
            self.is_free[row, :split] = alone.is_free[0, :split]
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
                self.is_free[:, 1 + later :: count] = False
            trials = []
            for decay in grid:
                trial = best.copy()
                trial[:, k - count] = decay
                trials.append(self.climbed(trial, 0.01))
            best = max(trials, key=lambda each: np.nan_to_num(each.log_likelihood, nan=-np.inf)).values
        self.is_free = is_free
        by_decay = best[:, 1:].reshape(len(best), -1, count)[:, :, np.argsort(best[0, -count:])]
        return np.column_stack([best[:, 0], by_decay.reshape(len(best), -1)])
