"""The decay that would add most to a model, judged while the rest is only scaled."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.scan import ScanColumns
from ...ops.cpu.newton.amounts import fit_amounts
from ...optimization.newton.decays import log_decay_grid
from ...parts.kernels.exponential import Exponential
from .fitted_model import FittedModel

_BUMP = np.array([4.0, -12, 12, -4])  # 4 · (1 − e)³ · e, where e = exp(−rate · lag), in powers of e
_MOST_DENSE = 3000  # nodes, for which a low-rank matrix is formed


class FurtherDecay(NamedTuple):
    rate: float
    gain: float  # in log-likelihood
    triggered_share: float
    tries: int  # of which this is the best
    is_delayed: bool = False  # it is a bump that peaks at about 1.4 / rate, and not a decay

    @property
    def max_lag(self) -> float:
        """For a spline in the place of that bump."""
        return float(f"{8 / self.rate:.2g}")


def further_decay(fitted: FittedModel, most_rows: int) -> FurtherDecay:
    """It is tried on the links that the model has, in their proportions, and on each node's link to itself."""
    split = fitted.split.thinned(most_rows)
    size = fitted.data.num_nodes
    duration = fitted.watch.duration
    timeline = fitted.timeline
    if fitted.is_in_bins:  # as the scan takes counts
        cells = fitted.data.timeline
        unobserved = cells.unobserved.moved(shift=-1)
        timeline = replace(timeline, starts=cells.starts - 1, ends=cells.ends - 1, unobserved=unobserved)
    num_sources = max(size, int(timeline.nodes.max()) + 1)
    patterns = [np.eye(size)] if size <= _MOST_DENSE else []
    if 1 < size <= _MOST_DENSE and fitted.num_links:
        patterns.append(fitted.model.process.branching().dense())
    patterns = [np.pad(pattern, [(0, 0), (0, num_sources - size)]) for pattern in patterns]

    totals = np.array([split.background_totals.sum(), split.excited_totals.sum(), 0])
    columns = np.stack([split.background, split.excited, 0 * split.excited])
    columns *= duration / np.where(totals > 0, totals, np.inf)[:, None]
    loss = fit_amounts(columns, split.counts, totals, False, 1e-3)
    rates = np.exp(log_decay_grid(timeline, fitted.is_in_bins))
    rates = rates[rates >= fitted.slowest_rate].clip(max=5 if fitted.is_in_bins else None)
    trials = [(rate, False) for rate in rates.tolist()] + [(rate, True) for rate in _bump_rates(fitted)]
    best = FurtherDecay(math.nan, 0.0, fitted.triggered_share, max(len(trials) * len(patterns), 1))
    for rate, is_delayed in trials:
        if is_delayed:
            steps = np.arange(1.0, 5)
            scan = ScanColumns(timeline, num_sources, rate * steps, rate * _BUMP[None], (_BUMP / steps)[None])
        else:
            own = np.array([rate])
            scan = ScanColumns.of_decays(timeline, num_sources, own, np.expm1(own) if fitted.is_in_bins else own)
        for pattern in patterns:
            columns[2] = (
                scan.excited(pattern)[split.rows].clip(0) * duration / max(scan.offspring(pattern).sum(), 1e-300)
            )
            amounts = totals.copy()
            gain = loss - fit_amounts(columns, split.counts, amounts, False, 1e-3)
            gain -= split.excited_totals.sum() * _share_within_one_step(fitted) if is_delayed else 0
            if gain > best.gain:
                best = FurtherDecay(rate, gain, 1 - amounts[0] / amounts.sum(), best.tries, is_delayed)
    return best


def _bump_rates(fitted: FittedModel) -> list[float]:
    """An exponential that stands in for a delayed peak has about its mean delay, so bumps are tried around that."""
    process = fitted.model.process
    if (
        fitted.is_in_bins
        or not fitted.num_links
        or not isinstance(process.kernel, Exponential)
        or process.kernel.per_pair
    ):
        return []
    strongest = process.kernel.decays()[process.mean_factors()[0].sum((0, 1)).argmax()].item()
    return [2 * strongest, 4 * strongest] if strongest >= fitted.slowest_rate else []


def _share_within_one_step(fitted: FittedModel) -> float:
    """Of the offspring. A clock with a step never shows them, so a delayed peak gains them for nothing."""
    process = fitted.model.process
    sizes = process.mean_factors()[0].sum((0, 1))
    decays = process.kernel.exponentials(np.inf)[1].detach().cpu().numpy()
    return float(sizes @ -np.expm1(-decays * fitted.clock_step) / sizes.sum())
