"""The decay that would add most to a model, judged while the rest is only scaled."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engines.links import ScanColumns
from ...objective.newton.decays import log_decay_grid
from ...ops.cpu.mixing import fit_amounts
from .subject import Subject

_MOST_DENSE = 3000  # nodes, for which a low-rank matrix is formed


class FurtherDecay(NamedTuple):
    rate: float
    gain: float  # in log-likelihood
    triggered_share: float
    tries: int  # of which this is the best


def further_decay(subject: Subject, most_rows: int) -> FurtherDecay:
    """It is tried on the links that the model has, in their proportions, and on each node's link to itself."""
    explained = subject.explained.thinned(most_rows)
    size = subject.data.num_nodes
    duration = float(np.diff(subject.windows).sum())
    timeline = subject.timeline
    if subject.is_in_bins:  # as the scan takes counts
        timeline = replace(timeline, starts=subject.windows[:, 0] - 1, ends=subject.windows[:, 1] - 1)
    num_sources = max(size, int(timeline.nodes.max()) + 1)
    patterns = [np.eye(size)] if size <= _MOST_DENSE else []
    if 1 < size <= _MOST_DENSE and subject.num_links:
        patterns.append(subject.model.process.branching().dense())
    patterns = [np.pad(pattern, [(0, 0), (0, num_sources - size)]) for pattern in patterns]

    totals = np.array([explained.background_totals.sum(), explained.excited_totals.sum(), 0])
    columns = np.stack([explained.background, explained.excited, 0 * explained.excited])
    columns *= duration / totals.clip(1e-300)[:, None]
    loss = fit_amounts(columns, explained.counts, totals, False, 1e-3)
    rates = np.exp(log_decay_grid(timeline, subject.is_in_bins))
    rates = rates[rates >= subject.slowest_rate].clip(max=5 if subject.is_in_bins else None)
    best = FurtherDecay(math.nan, 0.0, subject.triggered_share, max(len(rates) * len(patterns), 1))
    for rate in rates[:, None]:
        scan = ScanColumns.of_decays(timeline, num_sources, rate, np.expm1(rate) if subject.is_in_bins else rate)
        for pattern in patterns:
            columns[2] = scan.excited(pattern)[explained.rows] * duration / max((pattern @ scan.costs).sum(), 1e-300)
            amounts = totals.copy()
            gain = loss - fit_amounts(columns, explained.counts, amounts, False, 1e-3)
            if gain > best.gain:
                best = FurtherDecay(rate.item(), gain, 1 - amounts[0] / amounts.sum(), best.tries)
    return best
