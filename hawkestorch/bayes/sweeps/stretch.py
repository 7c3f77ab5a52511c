"""Moving many latent times at once: with a decay, or as a family.

Where bins are wider than the delays, the data say little about a decay, but the latent delays pin it down. So each
child keeps its quantile in the law of its delay, cut to its bin, and its own descendants follow it. In those
coordinates an event's term is the probability that its delay ends in its bin.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from .ancestry import SPENT, EventRows, kernel_share
from .latent import EventBoxes
from .updates import accepts, log_prior

_MOST_PAIRS = 9  # in one sweep, since each costs a walk over all events


class _Origin(NamedTuple):
    """Of a child."""

    time: float  # its parent's
    decay: float


class _Families(NamedTuple):
    roots: np.ndarray  # [N] each row's
    sums: np.ndarray  # [N, 2] each root's number of members, and their summed delays since it


@helper
def _followed(time: float, low: float, high: float, old: _Origin, new: _Origin) -> tuple[float, float]:
    """A child's time as its origin goes from `old` to `new`, and the change in its term.

    An interval of no width is where it must go.
    """
    if new.time >= high:
        return time, -math.inf
    if high == low:
        return high, math.log(new.decay / old.decay) + old.decay * (time - old.time) - new.decay * (high - new.time)
    first = max(low, old.time)
    new_first = max(low, new.time)
    mass = -math.expm1(-old.decay * (high - first))
    new_mass = -math.expm1(-new.decay * (high - new_first))
    moved = new_first - math.log1p(math.expm1(-old.decay * (time - first)) * new_mass / mass) / new.decay
    if not new.time < moved < high:
        return time, -math.inf
    return moved, math.log(new_mass / mass) + old.decay * (first - old.time) - new.decay * (new_first - new.time)


@helper
def _find_families(rows: EventRows, boxes: EventBoxes, target: int, source: int, families: _Families) -> None:
    """Of one pair's links within a bin."""
    roots, sums = families
    for row in range(len(roots)):
        parent = rows.parents[row]
        own = boxes.intervals[boxes.events[row]]
        roots[row] = row
        sums[row, 0] = 1.0
        sums[row, 1] = 0.0
        if parent >= 0 and rows.nodes[row] == target and rows.nodes[parent] == source:
            other = boxes.intervals[boxes.events[parent]]
            if own[0] == other[0] and own[1] == other[1]:
                roots[row] = root = roots[parent]
                sums[root, 0] += 1.0
                sums[root, 1] += rows.times[row] - rows.times[root]


@helper
def _stretched(
    rows: EventRows,
    boxes: EventBoxes,
    excitation: np.ndarray,
    decay: np.ndarray,
    new_decay: np.ndarray,
    families: _Families,
    scale: float,
    times: np.ndarray,
) -> float:
    """Write the times under `new_decay`, and return the change in the log density.

    With a `scale`, each family is stretched by that about its mean time, which the bins fix far better than its root.
    """
    roots, sums = families
    M = int(math.sqrt(len(decay)) + 0.5)
    reach = SPENT / min(decay.min(), new_decay.min())
    change = 0.0
    for sequence in range(len(rows.windows)):
        start = rows.windows[sequence, 1]
        far = rows.windows[sequence, 2] - reach
        for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
            time = rows.times[row]
            parent = rows.parents[row]
            q = rows.nodes[row]
            times[row] = time
            low = boxes.intervals[boxes.events[row], 0]
            high = boxes.intervals[boxes.events[row], 1]
            if scale and sums[roots[row], 0] > 1.0:
                root = roots[row]
                times[row] += (scale - 1.0) * (time - rows.times[root] - sums[root, 1] / sums[root, 0])
                change += math.log(scale) * (root != row)
                if not low <= times[row] < high:
                    return -math.inf
                low = high = times[row]
            if parent >= 0:
                pair = q * M + rows.nodes[parent]
                old = _Origin(rows.times[parent], decay[pair])
                new = _Origin(times[parent], new_decay[pair])
                if old.time != new.time or old.decay != new.decay or times[row] != time:
                    times[row], gain = _followed(time, low, high, old, new)
                    change += gain
            if time < start or max(time, times[row]) > far:
                for pair in range(q, M * M, M):
                    left = min(decay[pair], new_decay[pair]) * (rows.windows[sequence, 2] - max(time, times[row]))
                    is_cut = time < start or left < SPENT
                    if is_cut and (times[row] != time or new_decay[pair] != decay[pair]):
                        before = kernel_share(rows.windows, sequence, time, decay[pair])[0]
                        after = kernel_share(rows.windows, sequence, times[row], new_decay[pair])[0]
                        change += excitation[pair] * (before - after)
    return change


@jit
def stretch_delays(
    rows: EventRows,
    boxes: EventBoxes,
    excitation: np.ndarray,
    decay: np.ndarray,
    priors: np.ndarray,
    width: float,
    random: np.random.Generator,
) -> None:
    """`priors` are the decays', and `width` is a typical bin's. The rows are left unsorted."""
    times = np.empty(len(rows.times))
    new_decay = decay.copy()
    families = _Families(roots=np.empty(len(times), np.int64), sums=np.empty((len(times), 2)))
    M = int(math.sqrt(len(decay)) + 0.5)
    first = int(random.random() * len(decay))
    for turn in range(min(len(decay), _MOST_PAIRS)):
        pair = (first + turn) % len(decay)
        for attempt, spread in enumerate((3.0, 1.0, 1.0)):
            new_decay[pair] = decay[pair] * math.exp(spread * 0.3 ** random.random() * random.standard_normal())
            ratio = log_prior(priors, pair, math.log(new_decay[pair])) - log_prior(priors, pair, math.log(decay[pair]))
            is_useful = max(decay[pair], new_decay[pair]) * width > 4.0 and ratio > -50.0
            scale = decay[pair] / new_decay[pair] if attempt else 0.0
            if is_useful and scale:
                _find_families(rows, boxes, pair // M, pair % M, families)
            if is_useful:
                ratio += _stretched(rows, boxes, excitation, decay, new_decay, families, scale, times)
            if is_useful and accepts(ratio, random):
                decay[pair] = new_decay[pair]
                for row in range(len(times)):
                    rows.times[row] = times[row]
            new_decay[pair] = decay[pair]


@jit
def shift_families(
    rows: EventRows, boxes: EventBoxes, decay: np.ndarray, pulls: np.ndarray, random: np.random.Generator
) -> None:
    """Move each event together with the descendants that follow it closely within its bin.

    One at a time, such a family could only creep across the bin. As a whole, its shift has an exponential density
    between two limits. Children are visited before their parents, and the shifts are added up afterwards. `pulls`
    are from `late_pulls`. History stays where it is. The rows are left unsorted.
    """
    M = int(math.sqrt(len(decay)) + 0.5)
    size = len(rows.times)
    slopes = pulls.copy()
    shifts = np.zeros(size)
    follows = np.zeros(size, np.bool_)
    earliest = np.full(size, -math.inf)  # this and the next bound the shifts that a family allows
    latest = np.full(size, math.inf)
    closeness = 30.0 ** random.random()
    for sequence in range(len(rows.windows)):
        for row in range(rows.offsets[sequence + 1] - 1, rows.offsets[sequence] - 1, -1):
            time = rows.times[row]
            parent = rows.parents[row]
            low = boxes.intervals[boxes.events[row], 0]
            high = boxes.intervals[boxes.events[row], 1]
            is_held = low < rows.windows[sequence, 1]
            earliest[row] = max(earliest[row], 0.0 if is_held else low - time)
            latest[row] = min(latest[row], 0.0 if is_held else high - time)
            pull = decay[rows.nodes[row] * M + rows.nodes[parent]] if parent >= 0 else 0.0
            first = max(earliest[row], rows.times[parent] - time) if parent >= 0 else earliest[row]
            room = latest[row] - first
            slope = slopes[row] - pull
            if room > 0.0:
                steep = max(abs(slope) * room, 1e-100)
                uniform = random.random()
                inward = -room * math.log1p(uniform * math.expm1(-steep)) / steep
                shifts[row] = latest[row] - inward if slope > 0.0 else first + inward
            if parent < 0:
                continue
            follows[row] = pull * (high - low) > closeness and boxes.intervals[boxes.events[parent], 1] > low
            if follows[row]:
                slopes[parent] += slopes[row]
                earliest[parent] = max(earliest[parent], earliest[row] - shifts[row])
                latest[parent] = min(latest[parent], latest[row] - shifts[row])
            else:
                slopes[parent] += pull
                latest[parent] = min(latest[parent], time + shifts[row] - rows.times[parent])
    for row in range(size):
        parent = rows.parents[row]
        event = boxes.events[row]
        shifts[row] += shifts[parent] if follows[row] else 0.0
        time = rows.times[row] + shifts[row]
        if shifts[row] and not boxes.intervals[event, 0] <= time < boxes.intervals[event, 1]:
            return  # by rounding
        if parent >= 0 and time <= rows.times[parent] + shifts[parent]:
            return
    for row in range(size):
        rows.times[row] += shifts[row]
