"""Raising the valleys between a decay's modes, so that a chain crosses them often.

The chain runs under a prior that is raised there by a lift. A sweep then counts only with the probability exp(−lift),
so the sweeps that count follow the true posterior, whatever the lift is.
"""

import numpy as np
import scipy

_KNOTS = 96
_SMOOTHING = 2.0  # knots
_DEEPEST = 4.0  # lift, where no draw says how deep a valley is
_DEEPEST_IN_ALL = 8.0  # since such valleys may be far shallower, and a chain would then live in them
_SHALLOWEST = 1.0  # valley that is raised, since noise makes dips
_MOST_SWEEPS = 4.0  # for each that counts


def lifts_for(draws: np.ndarray) -> np.ndarray:
    """From `[draw, entry]` of positive values, the columns that `sweeps.updates.lift` reads, as a row for each entry.

    Entries that change modes together share a valley. So each is judged by the draws as the lifts before it weigh them.
    """
    logs = np.log(draws).T
    knots = np.linspace(logs.min(1), logs.max(1) + 1e-6, _KNOTS, axis=1)
    heights = np.zeros_like(knots)
    weights = np.ones(len(draws))
    for entry in np.argsort([-_valleys(own, weights).sum() for own in logs]):
        depths = _valleys(logs[entry], weights)
        raised = weights * np.exp(np.interp(logs[entry], knots[entry], depths))
        is_affordable = raised.mean() <= _MOST_SWEEPS and heights.max(1).sum() + depths.max() <= _DEEPEST_IN_ALL
        if depths.max() > _SHALLOWEST and is_affordable:
            heights[entry] = depths
            weights = raised
    return np.column_stack([knots[:, 0], knots[:, 1] - knots[:, 0], heights])


def _valleys(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far the log density lies below the lower of the highest peaks on either side."""
    places = np.rint((logs - logs.min()) / (np.ptp(logs) + 1e-6) * (_KNOTS - 1)).astype(int)
    density = scipy.ndimage.gaussian_filter1d(np.bincount(places, weights, _KNOTS), _SMOOTHING, mode="constant")
    rim = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return np.log(np.maximum(rim, 1e-300) / np.maximum(density, 1e-300)).clip(0, _DEEPEST)
