"""The law of the wait for the next event, and of its node, in spells with no event.

With S(s) the chance of no event for a wait s, the node's probability is ∫ rate_p(s) · S(s) ds. For smooth rates that is
summed by the trapezoid rule in log s, which is exact to about ten digits at every time scale alike. Other rates may
have corners and jumps, so each node's exact integral over a short step is weighed by the step's mean S, which leaves
about four digits. A baseline with steps leaves about three.
"""

import contextlib
import math

import numpy as np
import scipy

from ...data.sequences import EventRecord
from ...parts.baselines import Baseline
from ...parts.inversion import solve_rising
from ...simulation.spells import QuietSpells

_TABLE_ENTRIES = 1 << 24
_SMOOTH_STEP = 0.4  # in log s
_ROUGH_STEP = 0.05
_SMOOTH_SHORTEST = 1e-5  # of the quickest time scale
_ROUGH_SHORTEST = 1e-2
_LONGEST = 40  # times the slowest


class BaselineTable:
    """A baseline's integral, tabulated if it varies. That is exact for steps, and past the table it is steady.

    With no baseline it is 0, as spells that include their own need.
    """

    def __init__(self, baseline: Baseline | None, events: EventRecord) -> None:
        start = events.start
        end = max(events.end, start + 1e-300)
        self.edges = np.array([start, end])
        if baseline is not None and not baseline.is_constant:
            far = end + (end - start) * min(4, 100 / max(baseline.expected_counts(start, end).sum(), 1e-300))
            most = max(_TABLE_ENTRIES // events.num_nodes, 2)
            self.edges = np.linspace(start, far, min(most, 1 << 15))
            with contextlib.suppress(ValueError):  # if it cannot say where its jumps are
                jumps = baseline.panel_edges(start, far)
                self.edges = np.union1d(self.edges, jumps) if len(jumps) <= most else self.edges
        lengths = np.diff(self.edges)[:, None]
        nodes = np.arange(events.num_nodes)
        if baseline is None:
            self.rates = np.zeros((1, events.num_nodes))
        elif baseline.is_constant:
            self.rates = baseline.expected_counts(0, 1)[None]
        else:
            self.rates = (
                baseline.on_arrays(baseline.integral, self.edges[:-1, None], self.edges[1:, None], nodes) / lengths
            )
        means = np.average(self.rates, 0, lengths[:, 0] + 1e-300)
        self.rates = np.concatenate([self.rates, means[None]])
        self.is_constant = baseline is None or baseline.is_constant
        self.totals = self.rates.sum(1)
        self.passed_by_node = np.cumsum(np.pad(self.rates[:-1] * lengths, [(1, 0), (0, 0)]), 0)
        self.passed = self.passed_by_node.sum(1)
        self.mean = float(means.sum())
        self.highest = float(self.totals.max())

    def _panels(self, times: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, times, "right") - 1).clip(0)

    def rate_at(self, times: np.ndarray) -> np.ndarray:
        return self.totals[self._panels(times)]

    def integrals(self, since: np.ndarray, waits: np.ndarray) -> np.ndarray:
        if self.is_constant:
            return self.mean * waits
        first = self._panels(since)
        last = self._panels(since + waits)
        to_last = self.passed[last] + self.totals[last] * (since + waits - self.edges[last])
        across = to_last - self.passed[first] - self.totals[first] * (since - self.edges[first])
        return np.where(first == last, self.totals[first] * waits, across)

    def shares(self, since: np.ndarray, waits: np.ndarray, passed: np.ndarray) -> np.ndarray:
        """`[n, M]`: each node's share of the chance that a background event comes next.

        `passed` is the whole rate's integral up to `waits`.
        """
        if self.is_constant:
            return self.rates[:1] / max(self.mean, 1e-300)
        weights = -np.diff(
            _mean_survival(passed), prepend=0, append=0
        )  # of each node's integral up to 0 and to each wait
        times = since[:, None] + np.append(0, waits)
        panels = self._panels(times)
        offsets = np.arange(len(since) + 1) * times.shape[1]
        shape = (len(since), len(self.rates))

        def by_panel(values: np.ndarray) -> scipy.sparse.csr_array:
            return scipy.sparse.csr_array((values.ravel(), panels.ravel(), offsets), shape)

        chances = (
            by_panel(weights) @ self.passed_by_node + by_panel(weights * (times - self.edges[panels])) @ self.rates
        )
        chances = chances.clip(0) + 1e-290 * self.rates[-1]
        return chances / chances.sum(1, keepdims=True).clip(1e-308)


def predicted(spells: QuietSpells, background: BaselineTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Medians, means and `[n, M]` probabilities."""
    quickest = min(spells.quickest(), 1 / max(background.highest, 1e-300))
    slowest = max(min(1 / background.mean, 1e100) if background.mean else spells.slowest(), quickest)
    if spells.is_smooth:
        step = min(_SMOOTH_STEP if background.is_constant else _SMOOTH_STEP / 2, spells.finest_step())
        waits = _ladder(_SMOOTH_SHORTEST * quickest, _LONGEST * slowest, step)
        passed = _passed(spells, background, waits)
        widths = step * waits
        widths[0] /= -math.expm1(-step)  # it stands for all shorter waits too
        survival = np.exp(-passed)
        excited = spells.weighted_rates(waits, survival * widths)
    else:
        ladder = _ladder(_ROUGH_SHORTEST * quickest, _LONGEST * slowest, min(_ROUGH_STEP, spells.finest_step()))
        landmarks = spells.landmarks()
        waits = np.union1d(ladder, landmarks[landmarks < ladder[-1]])
        passed = _passed(spells, background, waits)
        widths = np.diff(waits, prepend=0)
        survival = _mean_survival(passed)
        excited = spells.weighted_steps(waits, survival)

    never = np.exp(-passed[:, -1:])
    rest = (1 - never - excited.sum(1, keepdims=True)).clip(0)
    chances = excited + rest * background.shares(spells.since, waits, passed)
    with np.errstate(invalid="ignore", divide="ignore"):
        chances = np.nan_to_num(chances / chances.sum(1, keepdims=True), nan=1 / chances.shape[1])
        means = np.nan_to_num((survival - never) @ widths / (1 - never[:, 0]), nan=np.inf)
    return _medians(spells, background, waits, passed), means, chances


def _ladder(shortest: float, longest: float, step: float) -> np.ndarray:
    """Waits whose logarithms are whole multiples of `step`."""
    return np.exp(step * np.arange(math.floor(math.log(shortest) / step), math.log(longest) / step + 1))


def _passed(spells: QuietSpells, background: BaselineTable, waits: np.ndarray) -> np.ndarray:
    """`[n, waits]`: the whole rate's integral."""
    return spells.integrals(waits) + background.integrals(spells.since[:, None], waits)


def _mean_survival(passed: np.ndarray) -> np.ndarray:
    """Over the step up to each wait, in which the rate is taken to be steady."""
    steps = np.diff(passed, prepend=0).clip(1e-300)
    return np.exp(-np.pad(passed[:, :-1], [(0, 0), (1, 0)])) * -np.expm1(-steps) / steps


def _medians(spells: QuietSpells, background: BaselineTable, waits: np.ndarray, passed: np.ndarray) -> np.ndarray:
    medians = np.full(len(passed), np.inf)
    rows = np.flatnonzero(passed[:, -1] > math.log(2))
    above = (passed[rows] > math.log(2)).argmax(1)
    low = np.append(0, waits)[above]
    high = waits[above]

    def excess(lags: np.ndarray, own: np.ndarray) -> np.ndarray:
        integrals = spells.integral_at(rows[own], lags) + background.integrals(spells.since[rows[own]], lags)
        return integrals - math.log(2)

    def slope(lags: np.ndarray, own: np.ndarray) -> np.ndarray:
        return spells.rate_at(rows[own], lags) + background.rate_at(spells.since[rows[own]] + lags)

    medians[rows] = solve_rising(excess, slope, (low + high) / 2, low, high)
    return medians
