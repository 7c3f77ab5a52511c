"""Inverting an integral, which is how times are drawn in proportion to a rate."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of points, and of which problem each belongs to


def solve_rising(excess: Function, slope: Function, guess: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each problem, the point between `low` and `high` where the rising `excess` is zero, to rounding error.

    A Newton step gives way to a bisection if it would leave the bracket, or is over half the step before.
    """
    points = guess.copy()
    resolutions = 16 * np.spacing(np.maximum(np.abs(low), np.abs(high)))
    unsolved = np.arange(len(points))
    last_step = np.full(len(points), np.inf)
    while len(unsolved):
        now = points[unsolved]
        over = excess(now, unsolved)
        low = np.where(over < 0, now, low)
        high = np.where(over < 0, high, now)
        with np.errstate(all="ignore"):  # where the slope is zero
            step = over / slope(now, unsolved)
        is_close = np.abs(step) <= resolutions[unsolved]
        is_trusted = is_close | (low < now - step) & (now - step < high) & (np.abs(step) < last_step / 2)
        points[unsolved] = np.where(is_trusted, now - step, (low + high) / 2)
        last_step = np.abs(points[unsolved] - now)
        goes_on = ~is_close & (high - low > resolutions[unsolved])
        unsolved, low, high, last_step = (each[goes_on] for each in (unsolved, low, high, last_step))
    return points
