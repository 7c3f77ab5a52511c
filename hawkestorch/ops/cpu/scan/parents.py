"""Event by event: the likeliest parent, each source's part of the rate, and the integral of a mixture's rate."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..simd import FLUSH


class WalkRows(NamedTuple):
    times: np.ndarray
    nodes: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray  # [N, 1], [N, P] by target, or empty


class WalkKernel(NamedTuple):
    amplitude: np.ndarray  # [P, Q or R, K]
    factor: np.ndarray  # [Q, R], or empty
    decay: np.ndarray  # [G, Q, K]


@inline
def _amplitude(amplitude: np.ndarray, factor: np.ndarray, p: int, q: int, k: int) -> float:
    if not len(factor):
        return amplitude[p, q, k]
    total = 0.0
    for r in range(factor.shape[1]):
        total += amplitude[p, r, k] * factor[q, r]
    return total


@jit
def likeliest_parents(
    rows: WalkRows, kernel: WalkKernel, most: np.ndarray, slowest: np.ndarray, best: np.ndarray, parents: np.ndarray
) -> None:
    """Where an earlier event adds more to a row's rate than `best` holds, put that and its row there.

    Kernels only fall, so the winner is some source's latest event. Sources are kept in order of recency, and the walk
    stops once each target's largest amplitudes `most` and smallest decays `slowest`, both `[P, K]`, rule out the rest.
    """
    times, nodes, offsets, _ = rows
    amplitude, factor, decay = kernel
    Q, K = decay.shape[1:]
    latest = np.full(Q + 1, -1)
    older = np.full(Q + 1, Q)  # this and the next make a ring, whose head is Q
    newer = np.full(Q + 1, Q)
    for sequence in range(len(offsets) - 1):
        added = low = offsets[sequence]
        for row in range(low, offsets[sequence + 1]):
            while times[added] < times[row]:
                q = nodes[added]
                if latest[q] >= 0:
                    older[newer[q]] = older[q]
                    newer[older[q]] = newer[q]
                older[q] = older[Q]
                newer[q] = Q
                newer[older[Q]] = q
                older[Q] = q
                latest[q] = added
                added += 1
            p = nodes[row]
            q = older[Q]
            g = p if len(decay) > 1 else 0
            while latest[q] >= low:
                lag = times[row] - times[latest[q]]
                ceiling = 0.0
                part = 0.0
                for k in range(K):
                    left = math.exp(-slowest[p, k] * lag)
                    ceiling += most[p, k] * left
                    if len(decay) > 1:
                        left = math.exp(-decay[g, q, k] * lag)
                    part += _amplitude(amplitude, factor, p, q, k) * left
                if part > best[row]:
                    best[row] = part
                    parents[row] = latest[q]
                if ceiling <= best[row]:
                    break
                q = older[q]


@jit
def likeliest_weighted(
    rows: WalkRows, kernel: WalkKernel, most: np.ndarray, slowest: np.ndarray, best: np.ndarray, parents: np.ndarray
) -> None:
    """The same for rows with weights, where an older event may win: the walk is over all of them."""
    times, nodes, offsets, weights = rows
    amplitude, factor, decay = kernel
    for sequence in range(len(offsets) - 1):
        for row in range(offsets[sequence], offsets[sequence + 1]):
            p = nodes[row]
            for other in range(row - 1, offsets[sequence] - 1, -1):
                q = nodes[other]
                lag = times[row] - times[other]
                ceiling = 0.0
                part = 0.0
                for k in range(decay.shape[2]):
                    ceiling += most[p, k] * math.exp(-slowest[p, k] * lag)
                    left = math.exp(-decay[min(p, len(decay) - 1), q, k] * lag)
                    part += _amplitude(amplitude, factor, p, q, k) * left
                part *= weights[other, min(p, weights.shape[1] - 1)]
                if lag > 0.0 and part > best[row]:
                    best[row] = part
                    parents[row] = other
                if ceiling <= best[row]:
                    break


@jit
def rates_by_source(rows: WalkRows, kernel: WalkKernel, places: np.ndarray, out: np.ndarray) -> None:
    """For each row with a place that is not −1, write what each source adds to its rate to `out[place]`."""
    times, nodes, offsets, weights = rows
    amplitude, factor, decay = kernel
    G, Q, K = decay.shape
    total = np.zeros((G, Q, K))  # each source's state, as of its latest event
    latest = np.full(Q, -1)
    for sequence in range(len(offsets) - 1):
        added = low = offsets[sequence]
        for row in range(low, offsets[sequence + 1]):
            while times[added] < times[row]:
                q = nodes[added]
                lag = times[added] - times[latest[q]] if latest[q] >= low else np.inf
                for g in range(G):
                    weight = weights[added, min(g, weights.shape[1] - 1)] if len(weights) else 1.0
                    for k in range(K):
                        total[g, q, k] = total[g, q, k] * math.exp(-decay[g, q, k] * lag) + weight
                latest[q] = added
                added += 1
            if places[row] >= 0:
                p = nodes[row]
                g = p if G > 1 else 0
                for source in range(Q):
                    if latest[source] >= low:
                        for k in range(K):
                            left = math.exp(-decay[g, source, k] * (times[row] - times[latest[source]]))
                            out[places[row], source] += (
                                _amplitude(amplitude, factor, p, source, k) * total[g, source, k] * left
                            )


@jit
def integrate_mixture(
    times: np.ndarray,
    nodes: np.ndarray,
    offsets: np.ndarray,
    sizes: np.ndarray,  # [N] the rows' weights
    excitation: np.ndarray,  # [P, Q or R]
    factor: np.ndarray,  # [Q, R], or empty
    weights: np.ndarray,  # [K]
    rates: np.ndarray,  # [K]
) -> np.ndarray:
    """Each row's excited rate, integrated up to it. Only positive terms are added, so slow rates lose no digits."""
    out = np.zeros(len(times))
    states = np.zeros((len(rates), excitation.shape[1]))
    integrals = np.zeros(excitation.shape[1])
    for sequence in range(len(offsets) - 1):
        states[:] = 0.0
        integrals[:] = 0.0
        for row in range(offsets[sequence], offsets[sequence + 1]):
            gap = times[row] - times[max(row - 1, offsets[sequence])]
            for k in range(len(rates) if gap > 0.0 else 0):
                spent = -math.expm1(-rates[k] * gap)
                for q in range(len(integrals)):
                    integrals[q] += states[k, q] * (spent * weights[k] / rates[k])
                    states[k, q] *= 1.0 - spent if states[k, q] > FLUSH else 0.0
            for q in range(len(integrals)):
                out[row] += excitation[nodes[row], q] * integrals[q]
                added = factor[nodes[row], q] if len(factor) else 1.0 * (q == nodes[row])
                for k in range(len(rates) if added else 0):
                    states[k, q] += added * sizes[row]
    return out
