"""Choosing how many knots a spline has, by BIC with a constant baseline."""

import copy
import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from ..data.clock_step import clock_step
from ..data.shard import Data, DataRecord
from ..data.timeline import Timeline
from ..design.design import mask_of
from ..design.pairs import SplineColumns, reach_of_rows
from ..design.signed import signed_pass
from ..models.hawkes import place_knots
from ..models.model import Model, adopt
from ..parts.kernels import Spline
from ..parts.quantity import is_learned
from ..support.threads import THREAD_ROWS, blas_on_one_thread, in_turns
from .bump_selection import best_bump_count
from .inhibition import first_rows
from .inhibition_fit import InhibitionFit
from .newton.held_method import Regression, shows_in_windows, solve

MOST_COLUMNS = 400  # of a target, up to which Newton's method is quick
_COUNTS = 3, 5, 7, 9, 13, 17, 23, 31, 41, 61
_SIGNED_COUNTS = _COUNTS[:-2]
_CHOSEN_ON = 20_000  # events, drawn at random


def adopt_with_knots(model: Model, data: Data | DataRecord) -> DataRecord:
    """Make `data` the model's training data, and from it choose a spline's knots or a renewal's bumps, if open."""
    record = adopt(model, data)
    process = model.process
    kernel = process.kernel
    if isinstance(kernel, Spline) and kernel.is_free:
        timeline = model.engine.sources(record)
        with blas_on_one_thread():
            if process.response is None:
                count = _best_count(timeline, kernel, process.num_nodes, mask_of(process))
            else:
                count = _best_signed_count(timeline, kernel, process.num_nodes, process.response.scale)
        place_knots(model, count)
    renewal = process.renewal
    if renewal is not None and renewal.is_free and is_learned(renewal.value):
        with blas_on_one_thread():
            count = best_bump_count(model, record)
        if count != renewal.num_bumps:
            renewal.resize(count)
            process.fitted_to = process.fitted_rows = None
            adopt(model, record)
    return record


def _with_knots(kernel: Spline, count: int) -> Spline:
    other = copy.copy(kernel)
    other.place_knots(count)
    return other


def _coarser_than_the_clock(counts: list[int], kernel: Spline, timeline: Timeline) -> list[int]:
    """Or else the first. Knots that are closer than the clock's step would draw a peak at each of its ticks."""
    step = clock_step(timeline)
    if not step:
        return counts
    return [count for count in counts if np.diff(_with_knots(kernel, count).knots).min() >= step] or counts[:1]


def _while_better(score: Callable[[int], float], first: int, others: Iterable[int]) -> int:
    best = first
    for count in others:
        if not score(count) < score(best):
            break
        best = count
    return best


def _best_count(timeline: Timeline, kernel: Spline, num_nodes: int, mask: np.ndarray | None) -> int:
    """It goes each way from the usual count. On a share of the events, the price shrinks too, but not below AIC's."""
    rows = np.flatnonzero(timeline.in_window())
    share = min(_CHOSEN_ON / max(len(rows), 1), 1)
    price = max(share * math.log(max(len(rows), 1)) / 2, 1)
    rows = rows[np.random.default_rng(0).random(len(rows)) < share]
    counts = [count for count in _COUNTS if num_nodes * (count + 2) <= MOST_COLUMNS]
    counts = _coarser_than_the_clock(counts, kernel, timeline)
    durations = timeline.watch.durations(num_nodes)
    if not (counts and len(rows) and durations.any()):
        return _COUNTS[2]

    @functools.cache
    def score(count: int) -> float:
        columns = SplineColumns(timeline, _with_knots(kernel, count), num_nodes)
        link_costs = columns.costs_of(num_nodes)

        def of_target(target: int) -> float:
            own = rows[timeline.nodes[rows] == target]
            costs = share * np.append(durations[target], link_costs[target])
            is_link = shows_in_windows(link_costs[target]) & (
                True if mask is None else np.tile(mask[target], count + 2)
            )
            is_free = np.append(True, is_link)
            amounts = np.full(len(costs), len(own) / 2 / is_free.sum())
            amounts[0] += len(own) / 2
            regression = Regression(own, np.ones(len(own)), np.ones((1, len(own))), costs, is_free)
            found = solve(columns, regression, amounts / np.where(is_free & (costs > 0), costs, 1), 0.1)
            return found.loss + price * np.count_nonzero(found.values)

        return sum(in_turns(of_target, range(num_nodes), len(rows) > THREAD_ROWS))

    first = min(_COUNTS.index(13), len(counts) - 1)
    best = _while_better(score, counts[first], counts[first + 1 :])
    if best == counts[first]:
        best = _while_better(score, best, counts[:first][::-1])
    return min(
        _coarser_than_the_clock(list(range(max(best - 1, counts[0]), best + 2)), kernel, timeline), key=score
    )  # it matters where a knot falls on a peak


def _best_signed_count(timeline: Timeline, kernel: Spline, num_nodes: int, scale: float) -> int:
    """From rough fits to the first rows, with more knots while that helps. A softplus is taken as rectified."""
    reach_of_rows(timeline, slice(None), kernel)  # which refuses too many pairs
    head = first_rows(timeline)
    events = head.totals(num_nodes)
    duration = head.watch.duration
    if not events.any() or not duration:
        return _SIGNED_COUNTS[0]

    @functools.cache
    def score(count: int) -> float:
        sweep = signed_pass(head, _with_knots(kernel, count), min(scale, 0.0))
        num_links = num_nodes * (count + 2)

        def of_target(target: int) -> float:
            start = np.zeros((1, 1 + num_links))
            start[0, 0] = events[target] / duration
            fit = InhibitionFit(sweep, [target], np.ones(start.shape, bool), num_nodes)
            return fit.climbed(start, 0.01).log_likelihood

        return num_links * np.log(events.clip(1)).sum() / 2 - math.fsum(in_turns(of_target, range(num_nodes)))

    return _while_better(score, _SIGNED_COUNTS[0], _coarser_than_the_clock(list(_SIGNED_COUNTS), kernel, timeline)[1:])
