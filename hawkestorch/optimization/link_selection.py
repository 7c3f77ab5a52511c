"""Choosing every target's links, with the kernel and the baseline's shape held."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import scipy

from ..design.columns import Columns, scored_rows
from ..design.design import Background
from ..ops.cpu.newton import stepwise
from ..support.memory import require_memory
from ..support.threads import blas_on_one_thread, in_turns, num_threads

FALSE_LINKS = 0.05  # that the default price lets through for each target, on average
FEATURE_BYTES = 1 << 27
"""For each thread. Targets that do not fit wait for another sweep, but one target's features are held whole."""
_THREAD_WORK = 1 << 20


@functools.cache
def default_price(num_sources: float, num_groups: int) -> float:
    """Half the quantile of what a link with no effect gains: a mixture of χ², by how many of its columns are positive.

    That is exact for independent columns, and on the safe side for columns that rise together, as several decays do.
    """
    degrees = np.arange(1, num_groups + 1)
    weights = scipy.stats.binom.pmf(degrees, num_groups, 0.5)

    def excess(price: float) -> float:
        return weights @ scipy.special.gammaincc(degrees / 2, price) - FALSE_LINKS / max(num_sources, 1)

    return scipy.optimize.brentq(excess, 0, 100 + num_groups)


class Chosen(NamedTuple):
    links: np.ndarray  # [targets, columns]
    factors: np.ndarray  # [targets] by which the background was scaled
    kept: np.ndarray  # [targets, M]
    loss: float  # with the links' price, and up to a constant


def choose_links(
    columns: Columns,
    background: Background,
    holds_background: bool,
    is_allowed: np.ndarray,
    start: np.ndarray,
    price: np.ndarray | float,
    is_alone: bool = True,
) -> Chosen:
    """From the `[targets, columns]` links at `start`. `price` may differ by target. If `is_alone`, all threads help."""
    size = len(is_allowed)
    rows, edges, counts = scored_rows(columns.timeline, size)
    width = len(columns.whole_costs)
    prices = np.broadcast_to(price, size).astype(float)
    require_memory("choosing the busiest node's links", 12 * np.diff(edges).max() * width, "use a shorter window")
    duration = columns.timeline.watch.duration  # times which a density has no unit
    costs = columns.costs[:size]
    most_costs = costs.max(0)
    inverse_costs = 1 / np.where(costs > 0, costs, np.inf)
    shapes = background.rates[rows] / background.totals.clip(1e-300).repeat(np.diff(edges)) * duration
    amounts = np.hstack([background.totals[:, None], start * costs])

    def choose(targets: np.ndarray) -> float:
        first = edges[targets[0]]
        features = columns.features(
            rows[first : edges[targets[-1] + 1]], duration / np.where(most_costs > 0, most_costs, np.inf)
        )
        loss = 0.0
        for target in targets:
            low, high = edges[target : target + 2]
            if len(costs) > 1:
                features[low - first : high - first] *= most_costs * inverse_costs[target]
            if low < high:
                loss += stepwise.choose_sources(
                    stepwise.Target(
                        features[low - first : high - first],
                        shapes[low:high],
                        counts[low:high],
                        is_allowed[target],
                        holds_background,
                        prices[target],
                    ),
                    amounts[target],
                )
            else:
                amounts[target, 1:] = 0
        return loss

    is_large = is_alone and len(rows) * (width + 64) > _THREAD_WORK
    rows_at_once = min(FEATURE_BYTES // (4 * width), len(rows) // (num_threads() if is_large else 1)) + 1
    groups = np.split(np.arange(size), np.flatnonzero(np.diff((edges[:-1] + edges[1:]) // 2 // rows_at_once)) + 1)
    with blas_on_one_thread() if is_alone else contextlib.nullcontext():
        loss = sum(in_turns(choose, groups, is_large))
    kept = amounts[:, 1:].reshape(size, -1, is_allowed.shape[1]).any(axis=1)
    return Chosen(
        amounts[:, 1:] * inverse_costs, amounts[:, 0] / background.totals.clip(1e-300), np.asarray(kept), loss
    )
