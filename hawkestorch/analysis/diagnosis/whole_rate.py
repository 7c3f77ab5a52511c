"""The checks of a rate that is no sum of a background and offspring, as under a response or with renewal.

They cannot rescale the two parts against each other, so they ask whether the rate as a whole misses a pattern.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import torch

from ...data.count_record import CountRecord
from ...data.views import view_of
from ...parts.baselines.calendar import cycles as in_cycles
from ...support.display import joined_text, plural
from ..rescaling import Residuals, residuals
from .checks import LEVEL, Finding, dead_time
from .fitted_model import FittedModel
from .seasons import CYCLES

_TESTED_STEPS = {"day": 6, "week": 7, "year": 4}
_ADVISED_STEPS = {"day": 24, "week": 7, "year": 12}
_PIECES = 5  # in which a trend is tested
_FARTHEST = 0.03  # the distance between the laws of the rescaled gaps that matters


class Tally(NamedTuple):
    """Events that came and that were expected, in stretches that begin at `times`."""

    times: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


class WholeRate:
    """`dispersion` is the factor by which the evidence is discounted."""

    def __init__(self, fitted: FittedModel, dispersion: float) -> None:
        self.fitted = fitted
        self.dispersion = dispersion

    @cached_property
    def residuals(self) -> Residuals:
        return residuals(self.fitted.model, view_of(self.fitted.data))

    @cached_property
    def tally(self) -> Tally:
        """A stretch is a bin, or the wait for a node's next event. Either way its start is known before its events."""
        data = self.fitted.data
        if isinstance(data, CountRecord):
            expected = np.where(np.isnan(data.counts), 0, self.fitted.engine.every_rate(data))
            return Tally(np.arange(data.start, data.end) + 0.5, np.nansum(data.counts, 1), expected.sum(1))
        order = np.argsort(data.nodes, kind="stable")
        is_later = np.diff(data.nodes[order]) == 0
        gaps = self.residuals.gaps[order[1:][is_later]]
        return Tally(data.times[order[:-1][is_later]], np.ones(len(gaps)), gaps)

    def _differs(self, cells: np.ndarray, tries: int) -> bool:
        """Whether a factor on the rate in each cell is significant by likelihood ratio, and worth its price by BIC."""
        observed = np.bincount(cells, self.tally.observed)
        expected = np.bincount(cells, self.tally.expected)
        observed = observed[expected > 0]
        expected = expected[expected > 0]
        degrees = len(observed) - 1
        if degrees < 1 or not observed.any():
            return False
        ratios = observed / expected * expected.sum() / observed.sum()
        gain = scipy.special.xlogy(observed, ratios).sum() / self.dispersion
        is_significant = scipy.stats.chi2.sf(2 * gain, degrees) < LEVEL / tries
        return bool(is_significant and gain > degrees * np.log(observed.sum()) / 2)

    def cycles(self) -> Finding:
        clock = self.fitted.clock
        span = np.ptp(self.fitted.watch.windows)
        names = [] if clock.unit is None else [name for name in CYCLES if span >= 2 * clock.length_of(f"{name}s")]
        if not names:
            return Finding("It does not apply: that needs times with a unit, over two days or more.")
        missed = []
        for name in names:
            turns = in_cycles(torch.tensor(self.tally.times), f"{name}s", clock)[0].numpy()
            cells = np.floor(turns * _TESTED_STEPS[name]).astype(np.int64) % _TESTED_STEPS[name]
            missed += [name] * self._differs(cells, len(names))
        if not missed:
            return Finding("No daily, weekly or yearly cycle is missed.")
        words = joined_text([f"a {CYCLES[name]}" for name in missed])
        factors = " * ".join(f'ht.baselines.Periodic("{name}", {_ADVISED_STEPS[name]})' for name in missed)
        text = f"The events follow {words} cycle that the model misses, which can pass for links."
        return Finding(text, self._remedy(factors))

    def trend(self) -> Finding:
        if self.fitted.opens_on_events:
            return Finding("It does not apply: each sequence's window opens on its first event.")
        start, end = self.fitted.watch.span
        breaks = np.linspace(start, end, _PIECES + 1)[1:-1]
        if not self._differs(breaks.searchsorted(self.tally.times), 1):
            return Finding("No trend or step in the rate is missed.")
        text = "The rate has a trend or a step that the model misses, which can pass for links."
        return Finding(text, self._remedy(f"ht.baselines.Piecewise({[float(f'{time:.10g}') for time in breaks]})"))

    def _remedy(self, baseline: str) -> str:
        is_constant = self.fitted.model.process.baseline.is_constant
        return f"Use baseline={baseline}{'' if is_constant else ' as a factor of the present baseline'}."

    def time_scales(self) -> Finding:
        """A clock with a step moves each gap by up to one step, which must not count."""
        fitted = self.fitted
        if fitted.is_in_bins:
            return Finding("It does not apply: each lag has a weight of its own.")
        found = self.residuals
        blur = fitted.clock_step * found.expected / fitted.watch.duration
        excess = np.nan_to_num(found.ks_statistic) - blur
        counts = np.bincount(found.nodes, minlength=len(excess)).clip(1)
        is_off = (excess > _FARTHEST) & (scipy.stats.kstwo.sf(excess, counts) < LEVEL / len(excess))
        if fitted.model.process.response is None:
            remedy = "Use more bumps in renewal, or more decays."
        else:
            remedy = "Use more decays with per_target=True, or kernel=ht.kernels.Spline(max_lag)."
        if is_off.any():
            text = (
                f"On {plural(is_off.sum(), 'node')}, the waits between events do not follow the model: rescaled, their "
                f"law is up to {found.ks_statistic[is_off].max():.2f} from an exponential's. A time scale is missing."
            )
            return Finding(text, remedy)
        if pause := dead_time(fitted):
            return pause._replace(text="An event is followed by a longer pause than the model says.", remedy=remedy)
        return Finding("The waits between events follow the model.")
