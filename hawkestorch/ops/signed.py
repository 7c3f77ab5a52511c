"""The log-likelihood under a signed drive, and the search for its maximum. It runs on the CPU.

Each target's values are one row: its baseline, its `[M, K]` excitations and its K decays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ..data.timeline import Timeline
from .autograd import Precomputed, keep
from .cpu import signed
from .cpu.threads import in_turns

_NO_CLOCKS = np.zeros(0)
_WALL = 1e-4  # of a target's mean rate. Below it, the search goes on with a parabola in place of the logarithm.
_STRONGEST = 20.0  # excitation. Two decays that merge gain a little for ever as theirs grow apart.
_STARTS_IN_A_DECADE = 1.5


class Pass(NamedTuple):
    timeline: Timeline
    num_decays: int
    scale: float

    def of_target(
        self, target: int, values: np.ndarray, least: float = 0.0, clocks: np.ndarray = _NO_CLOCKS
    ) -> tuple[float, np.ndarray]:
        """The target's log-likelihood and its slopes."""
        line = self.timeline
        line.verify()
        slopes = np.empty(len(values))
        rows = line.times, line.nodes, line.offsets, line.starts, line.ends
        return signed.scan_target(
            rows, target, values.copy(), self.num_decays, self.scale, least, slopes, clocks
        ), slopes


class LogLikelihood(Precomputed):
    """Of some targets. Their slopes come from the forward pass."""

    @staticmethod
    def forward(ctx: Any, setting: tuple[Pass, range], values: Tensor) -> Tensor:
        sweep, targets = setting
        held = values.detach().cpu().numpy()
        slopes = np.zeros_like(held)

        def score(target: int) -> float:
            value, slopes[target] = sweep.of_target(target, held[target])
            return value

        total = values.new_tensor(sum(in_turns(score, targets, len(sweep.timeline) > 2000), 0.0))
        keep(ctx, total, [values], [values.new_tensor(slopes)])
        return total


class Climb:
    """The fit of some targets that share their decays, with `is_free` saying which of their values may move."""

    def __init__(self, sweep: Pass, targets: list[int], is_free: np.ndarray, num_nodes: int) -> None:
        self.sweep = sweep
        self.targets = targets
        self.is_free = is_free
        timeline = sweep.timeline
        self.events = np.maximum(timeline.totals(num_nodes), 1)
        self.duration = float(np.diff(timeline.windows).sum())
        self.rates = self.events[targets] / self.duration

    def climbed(self, start: np.ndarray, tolerance: float) -> tuple[float, np.ndarray, bool]:
        """The log-likelihood, the values, and whether they settled. Each coordinate is about a standard error."""
        count = self.sweep.num_decays
        by_source = np.sqrt(self.events * (1 + start[0, -count:, None] / self.rates[:, None, None]).clip(max=1e4))
        scales = np.column_stack(
            [np.sqrt(self.duration / self.rates), by_source.transpose(0, 2, 1).reshape(len(start), -1)]
        )
        scales = np.append(scales, np.full(count, math.sqrt(self.events[self.targets].sum()) / 4))
        first = scales * np.append(start[:, :-count], np.log(start[0, -count:]))
        is_free = np.append(self.is_free[:, :-count], self.is_free[0, -count:])
        widths = np.append(np.full(len(first) - count, _STRONGEST), np.full(count, 25.0)) * scales
        centres = np.append(np.zeros(len(first) - count), first[-count:])
        lows, highs = np.minimum(centres - widths, first), np.maximum(centres + widths, first)
        baselines = slice(0, -count, start.shape[1] - count)
        lows[baselines], highs[baselines] = 0, np.inf

        def values_at(point: np.ndarray) -> np.ndarray:
            own = point / scales
            return np.column_stack(
                [own[:-count].reshape(len(start), -1), np.tile(np.exp(own[-count:]), (len(start), 1))]
            )

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            values = values_at(point)
            found = [self.sweep.of_target(*each) for each in zip(self.targets, values, _WALL * self.rates, strict=True)]
            slopes = np.array([each[1] for each in found])
            gradient = np.append(slopes[:, :-count], slopes[:, -count:].sum(0) * values[0, -count:])
            return -sum(each[0] for each in found), -gradient * is_free / scales

        options = {
            "maxiter": 3000 if tolerance < 1e-3 else 40,
            "maxcor": 30,
            "maxls": 50,
            "ftol": 1e-15 if tolerance < 1e-3 else 1e-9,
            "gtol": math.sqrt(tolerance) / 10,
        }
        found = scipy.optimize.minimize(
            loss, first, jac=True, method="L-BFGS-B", bounds=scipy.optimize.Bounds(lows, highs), options=options
        )
        rising = found.x - (found.x - found.jac).clip(lows, highs)
        return -found.fun, np.where(self.is_free, values_at(found.x), start), bool(np.abs(rising).max() < 0.03)

    def pruned(self, start: np.ndarray, price: float) -> np.ndarray:
        """Without the links that gain less than their price, the weakest first. They are no longer free afterwards."""
        count = self.sweep.num_decays
        values = self.climbed(start, 1e-4)[1]
        for row, target in enumerate(self.targets):
            alone = Climb(self.sweep, [target], self.is_free[row : row + 1].copy(), len(self.events))
            alone.is_free[:, -count:] &= len(self.targets) == 1
            best, own, _ = alone.climbed(values[row : row + 1], 1e-4)
            effects = np.abs(own[0, 1:-count].reshape(-1, count) * np.sqrt(own[0, -count:])).sum(1) * np.sqrt(
                self.events
            )
            for source in np.argsort(effects):
                link = np.s_[:, 1 + source * count : 1 + (source + 1) * count]
                if alone.is_free[link].all():
                    trial = own.copy()
                    trial[link], alone.is_free[link] = 0, False
                    value, trial, _ = alone.climbed(trial, 1e-4)
                    alone.is_free[link] = is_kept = not best - value < price
                    best, own = (best, own) if is_kept else (value, trial)
            values[row], self.is_free[row, :-count] = own[0], alone.is_free[0, :-count]
        return values

    def searched(self, start: np.ndarray) -> np.ndarray:
        """Each decay in turn starts from every point of a grid, with no links on it. The best of each round is kept."""
        count = self.sweep.num_decays
        gaps = self.sweep.timeline.gaps()
        slowest = 20 / float(np.diff(self.sweep.timeline.windows).max())
        fastest = max(1 / np.quantile(gaps, 0.02), slowest) if len(gaps) else slowest
        grid = np.geomspace(slowest, fastest, 2 + int(_STARTS_IN_A_DECADE * math.log10(fastest / slowest)))
        best, is_free = start, self.is_free
        for k in range(count):
            self.is_free = is_free.copy()
            for later in range(k + 1, count):
                self.is_free[:, 1 + later :: count] = False
            trials = []
            for decay in grid:
                trial = best.copy()
                trial[:, k - count] = decay
                trials.append(self.climbed(trial, 0.01))
            best = max(trials, key=lambda each: np.nan_to_num(each[0], nan=-np.inf))[1]
        self.is_free = is_free
        return best
