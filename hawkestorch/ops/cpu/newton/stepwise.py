"""Stepwise choice of one target's links: each that stays gains more log-likelihood than its price.

Features and amounts are as in `mixing`. A link is a source with all its columns, one in each group of M.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, jit
from .amounts import LEAST_RATE, curvature, fit_amounts, loss_of, rates_of
from .bounded_quadratic import factored, solve

_ROUNDS = 40
_TOLERANCE = 1e-3
# Shares of the price. A link is looked at if a guess at its gain passes the first, and fitted if a bound on its gain
# passes the second. One that is kept is not fitted without if a guess at that loss passes the third.
_WORTH_A_LOOK = 0.25
_WORTH_A_FIT = 0.4
_SURELY_KEPT = 2.0
# A hub has so many rows and links that a fit for each doubtful one would take minutes. Its links come and go in bulk.
_HUB_LINKS = 24
_HUB_WORK = 5e7
_WORTH_ADDING = 0.7  # a share of the price


class Target(NamedTuple):
    features: np.ndarray  # [rows, groups · M] in float32
    background: np.ndarray  # [rows]
    counts: np.ndarray  # [rows]
    is_allowed: np.ndarray  # [M]
    holds_background: bool
    price: float


class Fit(NamedTuple):
    sources: np.ndarray
    columns: np.ndarray  # the background, then each source's groups
    amounts: np.ndarray
    rates: np.ndarray
    loss: float  # with the links' price


@jit
def choose_sources(target: Target, amounts: np.ndarray) -> float:
    """From the background's amount and then the columns', which are changed in place. Returns the priced loss."""
    fit = _pruned(target, _fit_from(target, amounts))
    for _ in range(_ROUNDS):
        is_hub = _is_hub(fit)
        grown = _pruned(target, _grown_in_bulk(target, fit)) if is_hub else _grown(target, fit)
        if not grown.loss < fit.loss - 10 * _TOLERANCE:
            break
        fit = grown if is_hub else _pruned(target, grown)
    _write(target, fit, amounts)
    return fit.loss


@helper
def _is_hub(fit: Fit) -> bool:
    return len(fit.sources) >= _HUB_LINKS and len(fit.rates) * len(fit.amounts) ** 2 > _HUB_WORK


@helper
def _fit_from(target: Target, amounts: np.ndarray) -> Fit:
    """With the sources that have an amount, laid out as `choose_sources` takes them."""
    size = len(target.is_allowed)
    groups = target.features.shape[1] // size
    sources = np.empty(size, np.int64)
    count = 0
    for source in range(size):
        is_used = False
        for group in range(groups):
            is_used |= amounts[1 + group * size + source] > 0.0
        sources[count] = source
        count += is_used and target.is_allowed[source]
    columns = np.empty((1 + count * groups, len(target.counts)))
    own = np.full(len(columns), amounts[0])
    places = np.empty(count * groups, np.int64)
    for index in range(len(places)):
        places[index] = index % groups * size + sources[index // groups]
        own[1 + index] = amounts[1 + places[index]]
    _copy(columns[0], target.background)
    for low in range(0, len(target.counts), 64):
        for index, place in enumerate(places):
            for row in range(low, min(low + 64, len(target.counts))):
                columns[1 + index, row] = target.features[row, place]
    return _refitted(target, Fit(sources[:count].copy(), columns, own, target.background, 0.0))


@helper
def _write(target: Target, fit: Fit, amounts: np.ndarray) -> None:
    """The inverse of `_fit_from`."""
    size = len(target.is_allowed)
    groups = target.features.shape[1] // size
    for column in range(len(amounts)):
        amounts[column] = 0.0
    amounts[0] = fit.amounts[0]
    for index, source in enumerate(fit.sources):
        for group in range(groups):
            amounts[1 + group * size + source] = fit.amounts[1 + index * groups + group]


@helper
def _copy(into: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(values)):
        into[index] = values[index]


@helper
def _refitted(target: Target, fit: Fit) -> Fit:
    amounts = fit.amounts.copy()
    loss = fit_amounts(fit.columns, target.counts, amounts, target.holds_background, _TOLERANCE)
    rates = rates_of(fit.columns, amounts)
    return Fit(fit.sources, fit.columns, amounts, rates, loss + target.price * len(fit.sources))


@helper
def _with(target: Target, fit: Fit, source: int) -> Fit:
    """With one more source, whose amounts are zero."""
    size = len(target.is_allowed)
    groups = target.features.shape[1] // size
    before = len(fit.amounts)
    sources = np.full(len(fit.sources) + 1, source)
    amounts = np.zeros(before + groups)
    columns = np.empty((before + groups, len(target.counts)))
    _copy(sources, fit.sources)
    _copy(amounts, fit.amounts)
    _copy(columns.ravel(), fit.columns.ravel())
    for group in range(groups):
        for row in range(len(target.counts)):
            columns[before + group, row] = target.features[row, group * size + source]
    return Fit(sources, columns, amounts, fit.rates, fit.loss + target.price)


@helper
def _without(target: Target, fit: Fit, index: int) -> Fit:
    """Refitted without one source. Its events go to the background first."""
    groups = (len(fit.amounts) - 1) // len(fit.sources)
    sources = fit.sources[:-1].copy()
    columns = fit.columns[:-groups].copy()
    amounts = fit.amounts[:-groups].copy()
    for group in range(groups):
        amounts[0] += 0.0 if target.holds_background else fit.amounts[1 + index * groups + group]
    if index < len(sources):
        sources[index] = fit.sources[-1]
        for group in range(groups):
            _copy(columns[1 + index * groups + group], fit.columns[len(amounts) + group])
            amounts[1 + index * groups + group] = fit.amounts[len(amounts) + group]
    return _refitted(target, Fit(sources, columns, amounts, fit.rates, 0.0))


@helper
def _guesses(target: Target, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each source, about what its best column would gain, and which that is.

    A column's terms in the gradient are as uneven as if it rested on sum² / squares events, and a Poisson count of
    that size gives the gain.
    """
    size = len(target.is_allowed)
    sums = np.zeros(target.features.shape[1])
    squares = np.zeros(len(sums))
    events = 0.0
    for row in range(len(target.counts)):
        features = target.features[row]
        inverse = 1.0 / fit.rates[row]
        count = target.counts[row]
        events += count
        for column in range(len(sums)):
            ratio = features[column] * inverse
            sums[column] += count * ratio
            squares[column] += count * ratio * ratio
    gains = np.zeros(size)
    best = np.zeros(size, np.int64)
    for column, ratio in enumerate(sums):
        source = column % size
        if ratio > 1.0 and target.is_allowed[source]:
            spread = squares[column] - (0.0 if target.holds_background else (2.0 * ratio - 1.0) / events)
            gain = ratio**2 * (math.log(ratio) - 1.0 + 1.0 / ratio) / max(spread, 1e-9 * squares[column])
            if gain > gains[source]:
                gains[source] = gain
                best[source] = column
    for source in fit.sources:
        gains[source] = 0.0
    return gains, best


@helper
def _along_line(target: Target, fit: Fit, column: int) -> tuple[float, float, float]:
    """A good amount for one more column, the factor by which the others then shrink, and the gain."""
    total = 0.0
    for amount in fit.amounts:
        total += amount
    shrinking = 0.0 if target.holds_background else 1.0 / total
    cost = 1.0 - shrinking * total
    slopes = np.empty(len(fit.rates))
    for row in range(len(slopes)):
        slopes[row] = target.features[row, column] / fit.rates[row] - shrinking
    amount = 0.0
    for _ in range(5):
        first = second = 0.0
        for row in range(len(slopes)):
            ratio = slopes[row] / (1.0 + amount * slopes[row])
            first += target.counts[row] * ratio
            second += target.counts[row] * ratio * ratio
        if amount == 0.0 and not first > cost:
            return 0.0, 1.0, 0.0
        moved = amount + (first - cost) / second * max(first + 1.0 - cost, 1.0)
        moved = moved if target.holds_background else min(moved, amount + 0.8 * (total - amount))
        amount = max(moved, amount / 4)
    gain = -cost * amount
    for row in range(len(slopes)):
        gain += target.counts[row] * math.log(1.0 + amount * slopes[row])
    return amount, 1.0 - amount * shrinking, gain


@helper
def _grown(target: Target, fit: Fit) -> Fit:
    """With those of the most promising sources that pay their price. The best guess always gets a whole fit."""
    size = len(target.is_allowed)
    groups = target.features.shape[1] // size
    gains, best = _guesses(target, fit)
    is_optimal = True
    for turn in range(8 + len(fit.sources)):
        source = np.argmax(gains)
        if not gains[source] > target.price * (_WORTH_A_LOOK if turn else 0.1):
            break
        gains[source] = 0.0
        amount, shrunk, gain = _along_line(target, fit, best[source])
        if turn and gain < _WORTH_A_FIT * target.price:
            continue
        if gain <= target.price and not is_optimal:
            fit = _refitted(target, fit)
            is_optimal = True
        trial = _with(target, fit, source)
        for index in range(len(fit.amounts)):
            trial.amounts[index] *= shrunk
        trial.amounts[len(trial.amounts) - groups + best[source] // size] = amount
        if gain > target.price:
            rates = rates_of(trial.columns, trial.amounts)
            loss = loss_of(trial.amounts, rates, target.counts) + target.price * len(trial.sources)
            fit = Fit(trial.sources, trial.columns, trial.amounts, rates, loss)
            is_optimal = False
        else:
            trial = _refitted(target, trial)
            fit = trial if trial.loss < fit.loss else fit
    return fit if is_optimal else _refitted(target, fit)


@helper
def _grown_in_bulk(target: Target, fit: Fit) -> Fit:
    """With every source that nearly pays its price while the others keep their proportions, and one fit of them all."""
    gains, best = _guesses(target, fit)
    amounts = np.empty(1 + target.features.shape[1])
    _write(target, fit, amounts)
    rates = fit.rates.copy()
    is_changed = False
    while gains.max() > target.price * _WORTH_A_LOOK:
        source = np.argmax(gains)
        gains[source] = 0.0
        amount, shrunk, gain = _along_line(target, Fit(fit.sources, fit.columns, amounts, rates, 0.0), best[source])
        if gain > _WORTH_ADDING * target.price:
            is_changed = True
            for column in range(len(amounts)):
                amounts[column] *= shrunk
            amounts[1 + best[source]] = amount
            for row in range(len(rates)):
                rates[row] = rates[row] * shrunk + amount * target.features[row, best[source]]
    return _fit_from(target, amounts) if is_changed else fit


@helper
def _pruned_in_bulk(target: Target, fit: Fit, losses: np.ndarray) -> Fit:
    """Without all the sources that seem not to pay their price, or else those that seem to pay under half."""
    size = len(target.is_allowed)
    amounts = np.empty(1 + target.features.shape[1])
    limit = target.price
    for _ in range(3):
        if not losses.min() < limit:
            break
        _write(target, fit, amounts)
        for index, source in enumerate(fit.sources):
            for column in range(1 + source, len(amounts) if losses[index] < limit else 0, size):
                amounts[0] += 0.0 if target.holds_background else amounts[column]
                amounts[column] = 0.0
        trial = _fit_from(target, amounts)
        if trial.loss <= fit.loss:
            return trial
        limit /= 2
    return fit


@helper
def _losses_without(target: Target, fit: Fit) -> np.ndarray:
    """For each source, a low guess at what is lost without it.

    That is the larger of Wald's, and the loss if the background took its events, cut to the share of the curvature
    that the other columns cannot make up for.
    """
    groups = (len(fit.amounts) - 1) // len(fit.sources)
    hessian = curvature(fit.columns, fit.rates, target.counts)[1]
    inside = np.empty(len(fit.amounts), np.int64)
    count = 0
    for column, amount in enumerate(fit.amounts):
        inside[count] = column
        count += amount > 0.0 and not (column == 0 and target.holds_background)
        hessian[column, column] *= 1.0 + 1e-9
    factor = factored(hessian, inside[:count])
    losses = np.zeros(len(fit.sources))
    for index in range(len(losses)):
        low = 1 + index * groups
        own = rates_of(fit.columns[low : low + groups], fit.amounts[low : low + groups])
        solved = np.zeros(count)
        total = variance = bend = handed_over = 0.0
        for place in range(count):
            if low <= inside[place] < low + groups:
                solved[place] = 1.0
                total += fit.amounts[inside[place]]
        solve(factor, solved)
        for place in range(count):
            variance += solved[place] if low <= inside[place] < low + groups else 0.0
        losses[index] = total**2 / variance / 2 if variance > 0.0 else 0.0
        if total == 0.0 or losses[index] > _SURELY_KEPT * target.price:
            continue
        moved = 0.0 if target.holds_background else total
        for row in range(len(own)):
            rest = max(fit.rates[row] - own[row], 0.0) + moved * target.background[row] + LEAST_RATE
            handed_over -= target.counts[row] * math.log(rest / fit.rates[row])
            bend += target.counts[row] * (own[row] / fit.rates[row]) ** 2
        losses[index] *= max(1.0, 2 * (handed_over + moved - total) / bend)
    return losses


@helper
def _pruned(target: Target, fit: Fit) -> Fit:
    """Without the sources that no longer pay their price, the weakest first."""
    if not len(fit.sources):
        return fit
    sources = fit.sources
    losses = _losses_without(target, fit)
    if _is_hub(fit):
        return _pruned_in_bulk(target, fit, losses)
    for _ in range(len(losses)):
        weakest = np.argmin(losses)
        if losses[weakest] > _SURELY_KEPT * target.price:
            break
        losses[weakest] = np.inf
        index = 0
        while fit.sources[index] != sources[weakest]:
            index += 1
        trial = _without(target, fit, index)
        fit = trial if trial.loss <= fit.loss else fit
    return fit
