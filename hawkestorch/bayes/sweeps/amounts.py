"""A few amounts of one target, such as its baseline and links, with the decays held and the parents summed out.

The log-likelihood is Σ log(rest + columns · amounts) − costs · amounts, which is concave. Its Laplace approximation
in the amounts' logarithms depends on the held values alone. It is the metric of a Hamiltonian step, and it tells where
the amounts belong under another decay. It takes each prior as a log x − b x − c / x. That is exact for gammas and
inverse gammas, and flat for the rest; every move is accepted under the true prior.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper
from ...ops.cpu.simd import LANES, load, logarithms, pointer, splat, store, sum_lanes, where_below
from .updates import GAMMA, INVERSE_GAMMA, accepts, log_prior

_SETTLED = 1e-9  # Newton's decrement, at which the mode no longer depends on where the search began
_BOLD_STEPS = 10  # before Newton's steps are damped, which is slow but sure
_LEAPS = 4


class AmountBlock(NamedTuple):
    columns: np.ndarray  # as in `ColumnLayout`. The last is the rest of the rate.
    work: np.ndarray
    size: int  # padded events
    slots: np.ndarray  # [B] the amounts' columns
    costs: np.ndarray  # [B] the columns' integrals
    priors: np.ndarray  # [B, 4]
    numerators: np.ndarray  # [B] where this is positive, the prior is that of this over the amount


class Approximation(NamedTuple):
    """Laplace's, in the amounts' logarithms."""

    mode: np.ndarray  # [B]
    factor: np.ndarray  # [B, B] the curvature's lower Cholesky factor


@helper
def _stand_in(block: AmountBlock, k: int) -> tuple[float, float, float]:
    """The prior's a, b and c."""
    kind = block.priors[k, 0]
    shape = block.priors[k, 1]
    rate = block.priors[k, 2]
    numerator = block.numerators[k]
    if kind != GAMMA and kind != INVERSE_GAMMA:
        return 1.0, 0.0, 0.0
    if (kind == GAMMA) == (numerator == 0.0):
        return shape, rate / numerator if numerator else rate, 0.0
    return -shape, 0.0, rate * numerator if numerator else rate


@helper
def _write_rates(block: AmountBlock, logs: np.ndarray) -> None:
    rates = pointer(block.work[0])
    source = pointer(block.columns[-1])
    for k in range(len(logs)):
        column = pointer(block.columns[block.slots[k]])
        amount = math.exp(logs[k])
        for at in range(0, block.size, LANES):
            store(rates, at, load(source, at) + load(column, at) * amount)
        source = rates


@helper
def log_density(block: AmountBlock, logs: np.ndarray) -> float:
    value = 0.0
    for k in range(len(logs)):
        own = math.log(block.numerators[k]) - logs[k] if block.numerators[k] else logs[k]
        value += log_prior(block.priors, k, own) - block.costs[k] * math.exp(logs[k])
    if not value > -math.inf:
        return -math.inf
    _write_rates(block, logs)
    rates = pointer(block.work[0])
    total = splat(0.0)
    for at in range(0, block.size, LANES):
        rate = load(rates, at)
        total += logarithms(where_below(rate, 1e-300, 1e-300, rate))
    return value + sum_lanes(total)


@helper
def _slopes(block: AmountBlock, logs: np.ndarray, slopes: np.ndarray, curvature: np.ndarray) -> None:
    """In the logarithms. With `curvature`, its lower triangle is written too, and the priors are made concave."""
    _write_rates(block, logs)
    inverses = pointer(block.work[0])
    squares = pointer(block.work[1])
    for at in range(0, block.size, LANES):
        store(inverses, at, 1.0 / load(inverses, at))
    for k in range(len(logs)):
        column = pointer(block.columns[block.slots[k]])
        amount = math.exp(logs[k])
        total = splat(0.0)
        for at in range(0, block.size, LANES):
            share = load(column, at) * load(inverses, at)
            total += share
            store(squares, at, share * load(inverses, at))
        a, b, c = _stand_in(block, k)
        a = max(a, 0.5 if c else 1.0) if len(curvature) else a
        slopes[k] = amount * (sum_lanes(total) - block.costs[k] - b) + a + c / amount
        for j in range(k + 1 if len(curvature) else 0):
            other = pointer(block.columns[block.slots[j]])
            total = splat(0.0)
            second = splat(0.0)
            for at in range(0, block.size - LANES, 2 * LANES):
                total += load(other, at) * load(squares, at)
                second += load(other, at + LANES) * load(squares, at + LANES)
            if block.size % (2 * LANES):
                total += load(other, block.size - LANES) * load(squares, block.size - LANES)
            curvature[k, j] = amount * math.exp(logs[j]) * sum_lanes(total + second) + (a + 2 * c / amount) * (j == k)


@helper
def _factorise(matrix: np.ndarray) -> None:
    """Cholesky's lower factor, in place."""
    for k in range(len(matrix)):
        for j in range(k + 1):
            for i in range(j):
                matrix[k, j] -= matrix[k, i] * matrix[j, i]
            matrix[k, j] = math.sqrt(matrix[k, k]) if j == k else matrix[k, j] / matrix[j, j]


@helper
def _solve(factor: np.ndarray, vector: np.ndarray) -> None:
    for k in range(len(vector)):
        for j in range(k):
            vector[k] -= factor[k, j] * vector[j]
        vector[k] /= factor[k, k]


@helper
def _solve_transposed(factor: np.ndarray, vector: np.ndarray) -> None:
    for k in range(len(vector) - 1, -1, -1):
        for j in range(k + 1, len(vector)):
            vector[k] -= factor[j, k] * vector[j]
        vector[k] /= factor[k, k]


@helper
def approximate(block: AmountBlock, mode: np.ndarray, factor: np.ndarray) -> bool:
    """Move `mode` to the approximation's, write the curvature's factor, and say whether there is one."""
    step = np.empty(len(mode))
    for turn in range(200):
        _slopes(block, mode, step, factor)
        _factorise(factor)
        _solve(factor, step)
        decrement = 0.0
        for each in step:
            decrement += each * each
        if not decrement < math.inf:
            return False
        _solve_transposed(factor, step)
        for k in range(len(mode)):
            change = step[k] if turn < _BOLD_STEPS or decrement < 0.1 else step[k] / (1.0 + math.sqrt(decrement))
            mode[k] += -math.log1p(-change) if change < 0.5 else math.log1p(2.0 * change)
        if decrement < _SETTLED:
            return True
    return False


@helper
def carry(logs: np.ndarray, old: Approximation, new: Approximation, out: np.ndarray) -> float:
    """Write the same standardised place in another approximation, and return the map's log Jacobian."""
    jacobian = 0.0
    for k in range(len(logs)):
        out[k] = 0.0
        for j in range(k, len(logs)):
            out[k] += old.factor[j, k] * (logs[j] - old.mode[j])
        jacobian += math.log(old.factor[k, k] / new.factor[k, k])
    _solve_transposed(new.factor, out)
    for k in range(len(logs)):
        out[k] += new.mode[k]
    return jacobian


@helper
def hamiltonian_step(
    block: AmountBlock, logs: np.ndarray, factor: np.ndarray, value: float, random: np.random.Generator
) -> float:
    """Move `logs`, whose density is `value`, and return the new density. The length of a leap is random."""
    point = logs.copy()
    momentum = np.empty(len(logs))
    move = np.empty(len(logs))
    length = 0.7 * 0.05 ** random.random() ** 2
    ratio = -value
    for k in range(len(logs)):
        momentum[k] = random.standard_normal()
        ratio += momentum[k] ** 2 / 2
    for leap in range(_LEAPS + 1):
        _slopes(block, point, move, factor[:0])
        _solve(factor, move)
        for k in range(len(logs)):
            momentum[k] += length * move[k] * (1.0 if 0 < leap < _LEAPS else 0.5)
            move[k] = length * momentum[k] * (leap < _LEAPS)
        _solve_transposed(factor, move)
        for k in range(len(logs)):
            point[k] += move[k]
    new = log_density(block, point)
    for k in range(len(logs)):
        ratio -= momentum[k] ** 2 / 2
    if not accepts(ratio + new, random):
        return value
    for k in range(len(logs)):
        logs[k] = point[k]
    return new
