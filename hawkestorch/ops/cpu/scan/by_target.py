"""Taking events one after another into a state that is kept by target.

`state[p, c]` is what component c adds to the rate of p, and it fades at `decay[p or 0, c]`. The components are the K
exponentials, or with a decay per pair the M · K of all sources. An event on q adds `gains[q]`, which is `[M, K]`; or
with `factor`, the sum of the `gains` weighted by `factor[q]`.
"""

import math

import numpy as np

from ..jit import inline, jit

NOW, LOG_LIKELIHOOD = range(2)  # places in `totals`
TAKEN, OUT_OF_ORDER, INVALID = range(3)


@inline
def _fade(state: np.ndarray, decay: np.ndarray, gap: float, excited: np.ndarray) -> float:
    """Also writes each target's sum, and returns the integral of all over the gap."""
    integral = 0.0
    if len(decay) == 1:
        for c in range(state.shape[1]):
            keep = math.exp(-decay[0, c] * gap)
            total = 0.0
            for p in range(len(state)):
                total += state[p, c]
                state[p, c] *= keep
            integral -= total * math.expm1(-decay[0, c] * gap) / decay[0, c]
    else:
        for p in range(len(state)):
            for c in range(state.shape[1]):
                if state[p, c] != 0.0:
                    change = math.expm1(-decay[p, c] * gap)
                    integral -= state[p, c] * change / decay[p, c]
                    state[p, c] *= 1.0 + change if change > -0.5 else math.exp(-decay[p, c] * gap)
    for p in range(len(state)):
        total = 0.0
        for c in range(state.shape[1]):
            total += state[p, c]
        excited[p] = total
    return integral


@inline
def _add(state: np.ndarray, gains: np.ndarray, factor: np.ndarray, node: int, weights: np.ndarray, row: int) -> None:
    size = gains.shape[2]
    first = node * size if state.shape[1] > size else 0
    for r in range(factor.shape[1] if len(factor) else 1):
        own = gains[r if len(factor) else node]
        scale = factor[node, r] if len(factor) else 1.0
        for p in range(len(state)):
            weight = scale * weights[row, p if weights.shape[1] > 1 else 0] if len(weights) else scale
            for k in range(size):
                state[p, first + k] += weight * own[p, k]


@jit
def advance(
    state: np.ndarray,
    excited: np.ndarray,  # [M] just before the present instant, so that ties do not excite each other
    totals: np.ndarray,
    seen: np.ndarray,  # [M] events
    decay: np.ndarray,
    gains: np.ndarray,
    factor: np.ndarray,
    constant: np.ndarray,  # [M] background
    times: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,  # [n, 1 or M], or empty
    varying: np.ndarray,  # [n] more background, or empty
    until: float,  # a later time to go on to, if it is one
    before: np.ndarray,  # [n, M, C] for the state that the row before each leaves, or empty
) -> int:
    """Changes nothing unless it returns TAKEN. The log-likelihood lacks the integral of `varying`."""
    latest = totals[NOW]
    for row in range(len(times)):
        if not (math.isfinite(times[row]) and 0 <= nodes[row] < len(state)):
            return INVALID
        if times[row] < latest:
            return OUT_OF_ORDER
        latest = times[row]
    background = constant.sum()
    value = 0.0
    for row in range(len(times) + 1):
        if row < len(before):
            for p in range(len(state)):
                for c in range(state.shape[1]):
                    before[row, p, c] = state[p, c]
        time = times[row] if row < len(times) else until
        if time > totals[NOW]:
            gap = time - totals[NOW]
            value -= _fade(state, decay, gap, excited) + background * gap
            totals[NOW] = time
        if row < len(times):
            node = nodes[row]
            seen[node] += 1.0
            value += math.log(constant[node] + excited[node] + (varying[row] if len(varying) else 0.0))
            _add(state, gains, factor, node, weights, row)
    totals[LOG_LIKELIHOOD] += value
    return TAKEN
