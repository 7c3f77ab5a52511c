"""A convex quadratic's minimum over lower bounds."""

import math

import numpy as np

from ..jit import helper, inline

_ROUNDS = 12


@inline
def _add(into: np.ndarray, scale: float, values: np.ndarray) -> None:
    for index in range(len(into)):
        into[index] += scale * values[index]


@helper
def factored(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor of the `chosen` rows and columns."""
    size = len(chosen)
    factor = np.zeros((size, size))
    for i in range(size):
        row = factor[i, i:]
        for j in range(i, size):
            row[j - i] = matrix[chosen[i], chosen[j]]
        for above in range(i):
            if factor[above, i] != 0.0:
                _add(row, -factor[above, i], factor[above, i:])
        pivot = max(row[0], 1e-14)
        row[0] = pivot
        scale = 1.0 / math.sqrt(pivot)
        for j in range(len(row)):
            row[j] *= scale
    return factor


@helper
def solve(factor: np.ndarray, vector: np.ndarray) -> None:
    """In place, with the matrix that was factored."""
    for i in range(len(vector)):
        vector[i] /= factor[i, i]
        _add(vector[i + 1 :], -vector[i], factor[i, i + 1 :])
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i]
        for j in range(i + 1, len(vector)):
            total -= factor[i, j] * vector[j]
        vector[i] = total / factor[i, i]


@helper
def minimise(matrix: np.ndarray, slopes: np.ndarray, lows: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The step s ≥ `lows` that minimises slopes · s + s · matrix · s / 2. `slopes` is left as the gradient there.

    Coordinate descent finds which bounds hold, and a Cholesky solve then finishes the rest, however ill-conditioned.
    """
    size = len(slopes)
    step = np.zeros(size)
    inside = np.empty(size, np.int64)
    for _ in range(_ROUNDS):
        for _ in range(3):
            for i in range(size):
                moved = max(step[i] - slopes[i] / matrix[i, i], lows[i])
                if is_free[i] and moved != step[i]:
                    _add(slopes, moved - step[i], matrix[i])
                    step[i] = moved
        count = 0
        for i in range(size):
            inside[count] = i
            count += is_free[i] and step[i] > lows[i]
        is_done = _step_inside(matrix, slopes, lows, step, inside[:count])
        for i in range(size):
            is_done &= not is_free[i] or slopes[i] > -1e-7
        if is_done:
            break
    return step


@helper
def _step_inside(
    matrix: np.ndarray, slopes: np.ndarray, lows: np.ndarray, step: np.ndarray, inside: np.ndarray
) -> bool:
    """Go toward the minimum over the entries `inside`, bending at the bounds. Returns whether that was reached."""
    direction = np.empty(len(inside))
    for index, i in enumerate(inside):
        direction[index] = -slopes[i]
    solve(factored(matrix, inside), direction)
    first_bend = math.inf
    for index, i in enumerate(inside):
        if direction[index] < 0.0:
            first_bend = min(first_bend, (lows[i] - step[i]) / direction[index])
    length = 1.0
    while True:
        change = np.zeros(len(slopes))
        for index, i in enumerate(inside):
            _add(change, max(length * direction[index], lows[i] - step[i]), matrix[i])
        rise = 0.0
        for index, i in enumerate(inside):
            rise += max(length * direction[index], lows[i] - step[i]) * (slopes[i] + change[i] / 2)
        if rise < 0.0 or not length > first_bend * (1 + 1e-9):
            break
        length = max(length / 4, first_bend * (1 + 1e-10))
    for index, i in enumerate(inside):
        step[i] = max(step[i] + length * direction[index], lows[i])
    _add(slopes, 1.0, change)
    return first_bend >= 1.0
