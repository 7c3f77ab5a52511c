"""Newton's steps for one target, when each pair has its own decay.

A target's values are its B cells, then G groups of D links, then D log decays. There is a second group if marked events
have links of their own, and both groups share the decays.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, jit
from .amounts import curvature, dot, fit_amounts, rates_of, sum_of_logs
from .bounded_quadratic import minimise
from .pair_features import BLOCK, Layout, write_block, write_link
from .working_sets import LEAST_EVENTS

LOSS, LOG_LIKELIHOOD, GAIN, LENGTH = range(4)
_WIDEST = 1.5  # step of a log decay
_RIDGE = 1e-9


class PairTerms(NamedTuple):
    """What a target's loss holds besides its rows."""

    cell_costs: np.ndarray  # [B]
    sources: np.ndarray  # [G · D] of the links
    l1: np.ndarray  # [G · D]
    l2: np.ndarray  # [G · D]
    events: float
    least_cost: float  # a link with less could explain an event only by being vast
    holds_baseline: bool
    moves_decays: bool
    slowest: float
    fastest: float


class Progress(NamedTuple):
    """Where a target's descent stands."""

    kept: np.ndarray  # the best values so far
    move: np.ndarray  # Newton's step from there
    growths: np.ndarray  # [G · D] each log cost's slope in the log decay. A link moves against its cost.
    scores: np.ndarray  # the loss and the log-likelihood at `kept`, the gain in sight, and the share of `move` to try


class Derivatives(NamedTuple):
    """Of the negative log-likelihood."""

    value: float
    slopes: np.ndarray
    hessian: np.ndarray
    costs: np.ndarray  # [G · D, 3 or more]: each link's, and its two derivatives


@jit
def derivatives(layout: Layout, terms: PairTerms, values: np.ndarray) -> Derivatives:
    stops = layout.stops
    B = len(terms.cell_costs)
    L = len(terms.sources)
    D = len(values) - B - L
    value = terms.events * math.log(layout.duration)
    slopes = np.zeros(len(values))
    hessian = np.zeros((len(values), len(values)))
    costs = np.zeros((L, 7))
    blocks = np.empty((L, 6, BLOCK))
    moments = np.zeros((L, 3))  # Σ count / rate, times the feature's derivatives
    shares = np.empty(BLOCK)
    for low in range(0, len(stops.counts), BLOCK):
        counts = stops.counts[low : low + BLOCK]
        columns = np.zeros((len(values), len(counts)))
        for at in range(len(counts)):
            columns[stops.cells[low + at], at] = stops.shapes[low + at] * layout.duration
        for link in range(L):
            decay = B + L + link % D
            write_block(layout, terms.sources[link], values[decay], low, costs[link], blocks[link])
            _add(columns[B + link], 1.0, blocks[link, 0])
            _add(columns[decay], values[B + link], blocks[link, 1])
        rates = rates_of(columns, values[: B + L])
        value -= sum_of_logs(rates, counts)
        sums, products = curvature(columns, rates, counts)
        for i in range(len(values)):
            slopes[i] -= sums[i]
            _add(hessian[i], 1.0, products[i])
        for at in range(len(counts)):
            shares[at] = counts[at] / rates[at]
        for link in range(L):
            for order in range(1, 3):
                moments[link, order] += dot(shares[: len(counts)], blocks[link, order])

    for cell in range(B):
        value += values[cell] * terms.cell_costs[cell]
        slopes[cell] += terms.cell_costs[cell]
    for link in range(L):
        own = B + link
        decay = B + L + link % D
        value += values[own] * costs[link, 0]
        slopes[own] += costs[link, 0]
        slopes[decay] += values[own] * costs[link, 1]
        hessian[own, decay] += costs[link, 1] - moments[link, 1]
        hessian[decay, own] = hessian[own, decay]
        hessian[decay, decay] += values[own] * (costs[link, 2] - moments[link, 2])
    return Derivatives(value, slopes, hessian, costs)


@helper
def _add(into: np.ndarray, scale: float, values: np.ndarray) -> None:
    for index in range(len(into)):
        into[index] += scale * values[index]


@jit
def newton_pass(layout: Layout, terms: PairTerms, progress: Progress) -> None:
    """Try the step. If it is better, keep it and propose the next, and otherwise shorten it."""
    scores = progress.scores
    B = len(terms.cell_costs)
    trial = _trial(terms, progress)
    found = derivatives(layout, terms, trial)
    if _tame(terms, trial, found.costs, scores[LOSS] == math.inf):
        found = derivatives(layout, terms, trial)
    loss = found.value
    for link in range(len(terms.sources)):
        value = trial[B + link]
        loss += (terms.l1[link] + terms.l2[link] * value) * value
        found.slopes[B + link] += terms.l1[link] + 2.0 * terms.l2[link] * value
        found.hessian[B + link, B + link] += 2.0 * terms.l2[link]
    if not loss <= scores[LOSS] + 1e-13 * (terms.events + abs(loss)):
        scores[LENGTH] *= 0.3
        return
    for i in range(len(trial)):
        progress.kept[i] = trial[i]
    scores[LOSS] = loss
    scores[LOG_LIKELIHOOD] = -found.value
    scores[LENGTH] = 1.0
    _hold_events(terms, progress, found)
    scores[GAIN] = _propose(terms, progress, found)


@helper
def _trial(terms: PairTerms, progress: Progress) -> np.ndarray:
    B = len(terms.cell_costs)
    L = len(terms.sources)
    trial = np.empty(len(progress.kept))
    for i in range(len(trial)):
        trial[i] = progress.kept[i] + progress.scores[LENGTH] * progress.move[i]
    for link in range(L):
        decay = B + L + link % (len(trial) - B - L)
        trial[B + link] *= math.exp(progress.growths[link] * (progress.kept[decay] - trial[decay]))
    return trial


@helper
def _tame(terms: PairTerms, values: np.ndarray, costs: np.ndarray, is_start: bool) -> bool:
    """Drop links with no cost, and let none start by explaining more than all the events. Says whether any changed."""
    B = len(terms.cell_costs)
    has_changed = False
    for link in range(len(costs)):
        most = (terms.events + 1.0) / costs[link, 0] if is_start else math.inf
        most = most if costs[link, 0] > terms.least_cost else 0.0
        has_changed |= values[B + link] > most
        values[B + link] = min(values[B + link], most)
    return has_changed


@helper
def _hold_events(terms: PairTerms, progress: Progress, found: Derivatives) -> None:
    """Change to coordinates in which a link explains as many events when its decay moves.

    Otherwise a slow decay and its link would have to move along a curved valley.
    """
    B = len(terms.cell_costs)
    L = len(terms.sources)
    _, slopes, hessian, costs = found
    for link in range(L):
        own = B + link
        decay = B + L + link % (len(slopes) - B - L)
        growth = costs[link, 1] / costs[link, 0] if costs[link, 0] > terms.least_cost else 0.0
        shrinking = growth * progress.kept[own]
        progress.growths[link] = growth
        _add(hessian[decay], -shrinking, hessian[own])
        for i in range(len(slopes)):
            hessian[i, decay] -= shrinking * hessian[i, own]
    for link in range(L):
        own = B + link
        decay = B + L + link % (len(slopes) - B - L)
        pull = progress.growths[link] * slopes[own]
        slopes[decay] -= pull * progress.kept[own]
        hessian[own, decay] -= pull
        hessian[decay, own] -= pull
        hessian[decay, decay] += pull * progress.growths[link] * progress.kept[own]


@helper
def _propose(terms: PairTerms, progress: Progress, found: Derivatives) -> float:
    """Set the move to the minimum of a convex model within the bounds, and return its gain."""
    kept = progress.kept
    _, slopes, matrix, costs = found
    size = len(kept)
    B = len(terms.cell_costs)
    L = len(terms.sources)
    is_free = np.zeros(size, np.bool_)
    bounds = np.zeros(size)  # of each move, on the side to which `scales` points away from it
    scales = np.zeros(size)
    stretches = np.zeros(size)
    for i in range(B + L):
        price = terms.cell_costs[i] if i < B else costs[i - B, 0] + terms.l1[i - B]
        if i < B:  # a cell falls by steps, since events that rest on it alone are slow to recover
            is_free[i] = price > 0.0 and not terms.holds_baseline
            bounds[i] = min((0.1 * kept[i] if kept[i] * price > 0.02 else LEAST_EVENTS / price) - kept[i], 0.0)
        else:
            is_free[i] = costs[i - B, 0] > terms.least_cost
            bounds[i] = -kept[i]
            is_free[B + L + (i - B) % (size - B - L)] |= terms.moves_decays and kept[i] > 0.0
        is_free[i] &= slopes[i] < 0.0 or bounds[i] * price < -LEAST_EVENTS or (i >= B and kept[i] > 0.0)
        # The curvature is divided by the ratio, as in `working_sets._step`.
        stretches[i] = math.sqrt(min(price / (price - slopes[i]), 4.0)) if price > slopes[i] else 1.0
        least = 1e-12 * price**2 / (1.0 + terms.events) + 1e-200
        scales[i] = 1.0 / math.sqrt(max(matrix[i, i] * stretches[i] ** 2, least))
    for i in range(B + L, size):
        limit = terms.slowest if slopes[i] > 0.0 else terms.fastest
        bounds[i] = min(max(limit - kept[i], -_WIDEST), _WIDEST)
        is_free[i] &= abs(bounds[i]) > 1e-12
        stretches[i] = 1.0
        scales[i] = (1.0 if slopes[i] > 0.0 else -1.0) / math.sqrt(abs(matrix[i, i]) + abs(slopes[i]) + 1e-12)

    lows = np.zeros(size)
    for i in range(size):
        for j in range(size):
            factor = stretches[i] * scales[i] * stretches[j] * scales[j]
            matrix[i, j] = matrix[i, j] * factor if is_free[i] and is_free[j] else 0.0
        if i < B + L or not is_free[i]:
            matrix[i, i] = 1.0 + _RIDGE
        slopes[i] = slopes[i] * scales[i] if is_free[i] else 0.0
        lows[i] = bounds[i] / scales[i] if is_free[i] else 0.0
    _make_convex(matrix, slopes, scales, B + L)
    ending = slopes.copy()
    move = minimise(matrix, ending, lows, is_free)
    gain = 0.0
    for i in range(size):
        gain -= move[i] * (slopes[i] + ending[i]) / 2
        progress.move[i] = bounds[i] if is_free[i] and move[i] <= lows[i] else move[i] * scales[i] * is_free[i]
        if i >= B + L and is_free[i]:
            least = max(terms.slowest - kept[i], -_WIDEST)
            progress.move[i] = min(max(progress.move[i], least), terms.fastest - kept[i], _WIDEST)
    return max(gain, 0.0)


@helper
def _make_convex(matrix: np.ndarray, slopes: np.ndarray, scales: np.ndarray, first_decay: int) -> None:
    """Raise the decays' diagonal until each has a positive pivot, and one that keeps its step short."""
    rest = matrix.copy()
    pulls = slopes.copy()
    for i in range(len(slopes)):
        pivot = max(rest[i, i], _RIDGE / 2)
        if i >= first_decay:
            pivot = max(abs(rest[i, i]), abs(pulls[i] * scales[i]) / _WIDEST, _RIDGE)
            matrix[i, i] += pivot - rest[i, i]
        for j in range(i + 1, len(slopes)):
            if rest[i, j] != 0.0:
                pulls[j] -= pulls[i] * rest[i, j] / pivot
                _add(rest[j, j:], -rest[i, j] / pivot, rest[i, j:])


@jit
def try_decays(
    layout: Layout,
    terms: PairTerms,
    links: np.ndarray,  # [G] that share a decay
    log_decays: np.ndarray,
    columns: np.ndarray,  # [2 + G, stops]: the densities of the background and of all other links, then scratch
    start: np.ndarray,  # [2 + G] the events that each explains
    tolerance: float,
) -> np.ndarray:
    """For each decay, fit the amounts of the columns. A row has the loss, the first two amounts, and the links."""
    found = np.zeros((len(log_decays), 1 + len(start)))
    amounts = start.copy()
    units = np.zeros(len(links))
    for index in range(len(log_decays)):
        for group in range(len(links)):
            column = columns[2 + group]
            cost = write_link(layout, terms.sources[links[group]], log_decays[index], column)
            units[group] = 1.0 / (cost + terms.l1[links[group]]) if cost > terms.least_cost else 0.0
            for stop in range(len(column)):
                column[stop] *= units[group]
        for i in range(len(start)):
            amounts[i] += 0.1 * (start[i] - amounts[i])
        found[index, 0] = fit_amounts(columns, layout.stops.counts, amounts, terms.holds_baseline, tolerance)
        for i in range(len(start)):
            found[index, 1 + i] = amounts[i] * (units[i - 2] if i >= 2 else 1.0)
    return found
