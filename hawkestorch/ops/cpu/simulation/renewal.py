"""Paths with a renewal term, event by event. Each term draws its own first event, and the earliest wins."""

import math

import numpy as np

from ..jit import helper, jit

_FAR = 9.0  # deviations


@helper
def _normal_mass(score: float) -> float:
    return 0.5 * math.erfc(-score / math.sqrt(2.0))


@helper
def _first_of_bump(weight: float, centre: float, width: float, age: float, latest: float, needed: float) -> float:
    """The age at which the bump's integral from `age` on reaches `needed`, or infinity if that is after `latest`."""
    low = -_FAR if age <= 0.0 else max(math.log(age / centre) / width, -_FAR)
    high = min(math.log(latest / centre) / width, _FAR)
    mass = _normal_mass(low) + needed / weight
    if not mass < _normal_mass(high):
        return math.inf
    for _ in range(52):
        middle = (low + high) / 2
        if _normal_mass(middle) < mass:
            low = middle
        else:
            high = middle
    return centre * math.exp(width * high)


@helper
def _chosen(weights: np.ndarray, uniform: float) -> int:
    left = uniform * weights.sum()
    for index in range(len(weights) - 1):
        left -= weights[index]
        if left < 0.0:
            return index
    return len(weights) - 1


@jit
def draw_paths(
    owed_at_first: np.ndarray,  # [M, K] offspring that the past has still to produce
    last_age: float,  # of the previous event
    last_node: int,  # or −1
    background: np.ndarray,  # [events, 3] of lag, node and path, sorted by path and then lag
    offspring: np.ndarray,  # [source, M, K]
    decay: np.ndarray,  # [K]
    renewal: np.ndarray,  # [source, J, M]
    centres: np.ndarray,
    widths: np.ndarray,
    paths: int,
    horizon: float,
    only_first: bool,
    limit: int,
    random: np.random.Generator,
) -> np.ndarray:
    """`[events, 3]` of lag, node and path. It stops at one more than `limit`."""
    drawn = np.empty((1024, 3))
    size = 0
    weights = renewal.sum(2)
    waiting = 0
    for path in range(paths):
        owed = owed_at_first.copy()
        now = 0.0
        age = last_age
        source = last_node
        while waiting < len(background) and background[waiting, 2] < path:
            waiting += 1
        while size <= limit:
            is_due = waiting < len(background) and background[waiting, 2] == path
            wait = (background[waiting, 0] if is_due else horizon) - now
            winner = -1  # the background, then the decays, then the bumps
            for k in range(len(decay)):
                share = random.standard_exponential() / owed[:, k].sum()
                if share < 1.0 and -math.log1p(-share) / decay[k] < wait:
                    wait = -math.log1p(-share) / decay[k]
                    winner = k
            for j in range(len(centres) if source >= 0 else 0):
                needed = random.standard_exponential()
                if needed < weights[source, j]:
                    own = _first_of_bump(weights[source, j], centres[j], widths[j], age, age + wait, needed) - age
                    if own < wait:
                        wait = own
                        winner = len(decay) + j
            if winner >= len(decay):
                source = _chosen(renewal[source, winner - len(decay)], random.random())
            elif winner >= 0:
                source = _chosen(owed[:, winner], random.random())
            elif is_due:
                source = int(background[waiting, 1])
                waiting += 1
            else:
                break
            now += max(wait, 0.0)
            age = 0.0
            for k in range(len(decay)):
                keep = math.exp(-decay[k] * wait)
                for p in range(len(owed)):
                    owed[p, k] = keep * owed[p, k] + offspring[source, p, k]
            if size == len(drawn):
                drawn = np.concatenate((drawn, np.empty_like(drawn)))
            drawn[size, 0] = now
            drawn[size, 1] = source
            drawn[size, 2] = path
            size += 1
            if only_first:
                break
    return drawn[:size]
