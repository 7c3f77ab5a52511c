"""Moving decays and variances in space with the parents summed out over a few candidates for each event.

One parent for each event would pin them down, and summing over all would cost a pass for every proposal. So each
event keeps its parent, and gets further candidates that are drawn under a `guide`: a random point near the
parameters. Given the guide, the sum of the candidates' terms over their terms under it is an exact likelihood, as in
particle Gibbs. A parent is then drawn among them.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from .ancestry import UNSCORED, EventRows, SourceLists, kernel_mass
from .updates import accepts, log_prior

CANDIDATES = 16
GUIDE_SPREAD = 0.12  # in the logarithm
_PROPOSALS = 6  # for each pair


class _Candidates(NamedTuple):
    """Of one target's events, each `[events, CANDIDATES]`."""

    sources: np.ndarray  # −1 for the background
    lags: np.ndarray
    squares: np.ndarray  # of the distances


class _PairKernel(NamedTuple):
    decay: float
    variance: float


@helper
def _weigh(own: _Candidates, q: int, now: _PairKernel, guide: _PairKernel, out: np.ndarray) -> None:
    """The candidates of source q, under the kernel `now`."""
    sources, lags, squares = own
    height = now.decay / guide.decay * guide.variance / now.variance
    faster = now.decay - guide.decay
    narrower = 0.5 / now.variance - 0.5 / guide.variance
    for event in range(len(out)):
        for k in range(CANDIDATES):
            if sources[event, k] == q:
                out[event, k] = height * math.exp(min(-faster * lags[event, k] - narrower * squares[event, k], 300.0))


@helper
def _log_sums(weights: np.ndarray) -> float:
    total = 0.0
    for event in range(len(weights)):
        total += math.log(weights[event].sum() + 1e-300)
    return total


@jit
def move_with_candidates(
    theta: np.ndarray,
    priors: np.ndarray,
    guide: np.ndarray,  # decays and then variances, by pair
    floor: float,
    rows: EventRows,
    lists: SourceLists,
    locations: np.ndarray,  # [N, 2]
    base: np.ndarray,  # [N] baseline times density
    candidates: np.ndarray,  # [N, CANDIDATES] rows or BACKGROUND; the first is the present parent
    random: np.random.Generator,
) -> None:
    M = lists.states.shape[1]
    unweighted = lists.states[:0]
    for p in range(M):
        events = lists.rows[lists.bounds[0, p] : lists.bounds[-1, p]]
        events = events[rows.parents[events] != UNSCORED]
        shape = len(events), CANDIDATES
        sources = np.full(shape, -1)
        lags = np.zeros(shape)
        squares = np.zeros(shape)
        weights = np.zeros(shape)
        for event, row in enumerate(events):
            for k, other in enumerate(candidates[row]):
                weights[event, k] = base[row] > 0.0
                if other >= 0:
                    sources[event, k] = rows.nodes[other]
                    lags[event, k] = rows.times[row] - rows.times[other]
                    for axis in range(2):
                        squares[event, k] += (locations[row, axis] - locations[other, axis]) ** 2
        own = _Candidates(sources, lags, squares)
        first = M + M * M + p * M
        for q in range(M):
            now = _PairKernel(theta[first + q], theta[first + M * M + q])
            guided = _PairKernel(guide[p * M + q], guide[(M + p) * M + q])
            _weigh(own, q, now, guided, weights)
        value = _log_sums(weights)
        trial = weights.copy()
        for turn in range(M * _PROPOSALS):
            q = turn // _PROPOSALS
            part = turn % 2
            at = first + part * M * M + q
            guided = _PairKernel(guide[p * M + q], guide[(M + p) * M + q])
            old = theta[at]
            step = min(2 * 5.0 ** random.random() * math.sqrt(M / (len(events) + 1)), 2 * GUIDE_SPREAD)
            theta[at] = new = old * math.exp(step * random.standard_normal())
            scored = float((lists.bounds[1:, q] - lists.scored[:, q]).sum())
            ratio = -value
            for sign, each in (-1.0, old), (1.0, new):
                distance = math.log(each / guided[part]) / GUIDE_SPREAD
                ratio += sign * (log_prior(priors, at, math.log(each)) - distance**2 / 2)
                if not part:
                    mass = kernel_mass(rows.windows, lists, unweighted, p, q, each, scored)[0]
                    ratio -= sign * theta[M + p * M + q] * mass
            now = _PairKernel(theta[first + q], theta[first + M * M + q])
            _weigh(own, q, now, guided, trial)
            new_value = _log_sums(trial)
            is_accepted = accepts(ratio + new_value, random) and not (part and new < floor)
            if is_accepted:
                value = new_value
            else:
                theta[at] = old
            kept, dropped = (trial, weights) if is_accepted else (weights, trial)
            for event in range(len(events)):
                for k in range(CANDIDATES):
                    dropped[event, k] = kept[event, k]
        for event, row in enumerate(events):
            left = random.random() * weights[event].sum()
            k = 0
            while k < CANDIDATES - 1 and left >= weights[event, k]:
                left -= weights[event, k]
                k += 1
            rows.parents[row] = candidates[row, k]
