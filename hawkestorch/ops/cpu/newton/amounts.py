"""The best non-negative mixture of a few densities, which is the likelihood of a linear model with its kernel held.

Each column is a density over the rows, and its amount is the number of events that it explains. The loss is
Σ amount − Σ count · log(rate), with rate = Σ amount · column.
"""

import math

import numpy as np

from ..jit import helper, jit
from ..simd import LANES, load, pointer, splat, sum_lanes
from .bounded_quadratic import minimise

_BLOCK = 1024  # rows, whose products are taken together
_WIDE = 16  # columns, from which BLAS takes them
LEAST_RATE = 1e-25  # added to every rate, so that an event which nothing explains yet has a finite loss
_STEPS = 60


@helper
def rates_of(columns: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    rates = np.full(columns.shape[1], LEAST_RATE)
    for index in range(len(amounts)):
        amount = amounts[index]
        column = columns[index]
        for row in range(len(rates) if amount > 0.0 else 0):
            rates[row] += amount * column[row]
    return rates


@helper
def sum_of_logs(rates: np.ndarray, counts: np.ndarray) -> float:
    """Σ count · log(rate), with one logarithm for many rows that count once."""
    total = 0.0
    product = 1.0
    for row in range(len(rates)):
        if counts[row] == 1.0:
            product *= rates[row]
        else:
            total += counts[row] * math.log(rates[row])
        if not 1e-150 < product < 1e150:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@helper
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Over the length of `left`. Both are contiguous."""
    sums = splat(0.0)
    whole = len(left) // LANES * LANES
    for row in range(0, whole, LANES):
        sums += load(pointer(left), row) * load(pointer(right), row)
    total = sum_lanes(sums)
    for row in range(whole, len(left)):
        total += left[row] * right[row]
    return total


@helper
def curvature(columns: np.ndarray, rates: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's Σ count · column / rate, and the loss's Hessian."""
    size = len(columns)
    sums = np.zeros(size)
    hessian = np.zeros((size, size))
    for low in range(0, len(rates), _BLOCK):
        high = min(low + _BLOCK, len(rates))
        roots = np.empty(high - low)
        inverses = np.empty(high - low)
        for row in range(high - low):
            roots[row] = math.sqrt(counts[low + row])
            inverses[row] = roots[row] / rates[low + row]
        scaled = np.empty((size, high - low))
        for i in range(size):
            for row in range(high - low):
                scaled[i, row] = columns[i, low + row] * inverses[row]
            sums[i] += dot(scaled[i], roots)
        products = np.dot(scaled, scaled.T) if size >= _WIDE else hessian
        for i in range(size):
            for j in range(i, size):
                hessian[i, j] += products[i, j] if size >= _WIDE else dot(scaled[i], scaled[j])
                hessian[j, i] = hessian[i, j]
    return sums, hessian


@helper
def loss_of(amounts: np.ndarray, rates: np.ndarray, counts: np.ndarray) -> float:
    total = 0.0
    for amount in amounts:
        total += amount
    return total - sum_of_logs(rates, counts)


@jit
def fit_amounts(
    columns: np.ndarray, counts: np.ndarray, amounts: np.ndarray, holds_first: bool, tolerance: float
) -> float:
    """Move `amounts` to the optimum by Newton's method, and return the loss. `columns` is `[size, rows]`."""
    size = len(amounts)
    is_free = np.ones(size, np.bool_)
    is_free[0] = not holds_first
    rates = rates_of(columns, amounts)
    loss = loss_of(amounts, rates, counts)
    scales = np.empty(size)
    stretches = np.empty(size)
    slopes = np.empty(size)
    lows = np.empty(size)
    trial = np.empty(size)
    for _ in range(_STEPS):
        sums, matrix = curvature(columns, rates, counts)
        for i in range(size):  # the curvature is divided by the sum, as in `newton._step`
            stretches[i] = math.sqrt(min(1.0 / sums[i], 4.0)) if sums[i] > 0.0 else 1.0
            scales[i] = 1.0 / math.sqrt(max(matrix[i, i] * stretches[i] ** 2, 1e-20))
            slopes[i] = (1.0 - sums[i]) * scales[i]
            lows[i] = -amounts[i] / scales[i]
        for i in range(size):
            for j in range(size):
                matrix[i, j] *= stretches[i] * scales[i] * stretches[j] * scales[j]
            matrix[i, i] = 1.0 + 1e-9
        ending = slopes.copy()
        move = minimise(matrix, ending, lows, is_free)
        gain = 0.0
        for i in range(size):
            gain -= move[i] * (slopes[i] + ending[i]) / 2
        if not gain > tolerance:
            break
        length = 1.0
        while True:
            for i in range(size):
                is_gone = length == 1.0 and is_free[i] and move[i] <= lows[i]
                trial[i] = 0.0 if is_gone else max(amounts[i] + length * move[i] * scales[i], 0.0)
            rates = rates_of(columns, trial)
            reached = loss_of(trial, rates, counts)
            if reached < loss:
                break
            length *= 0.5
            if length < 1e-6:
                return loss
        loss = reached
        for i in range(size):
            amounts[i] = trial[i]
    return loss


@jit
def fit_shares(
    first: np.ndarray, second: np.ndarray, counts: np.ndarray, edges: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray]:
    """For each run of rows between `edges`, move its share of the `first` of two densities to the optimum.

    Returns the log-likelihood, and its slope in each row's `first`.
    """
    mixed = np.empty(len(first))
    slopes = np.empty(len(first))
    for run in range(len(shares)):
        low = 1e-9
        high = 1.0
        share = shares[run]
        for _ in range(_STEPS):
            slope = bend = 0.0
            for row in range(edges[run], edges[run + 1]):
                ratio = (first[row] - second[row]) / (share * first[row] + (1.0 - share) * second[row] + LEAST_RATE)
                slope += counts[row] * ratio
                bend += counts[row] * ratio * ratio
            low, high = (share, high) if slope > 0.0 else (low, share)
            if not abs(slope) * (high - low) > 1e-9:
                break
            step = slope / bend
            if slope * step < 1e-7 and abs(step) < 1e-3 * min(share, 1.0 - share):
                break
            share = share + step if low < share + step < high else (low + high) / 2
        shares[run] = share
        for row in range(edges[run], edges[run + 1]):
            mixed[row] = share * first[row] + (1.0 - share) * second[row] + LEAST_RATE
            slopes[row] = counts[row] * share / mixed[row]
    return sum_of_logs(mixed, counts), slopes
