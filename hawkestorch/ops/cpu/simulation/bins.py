"""Count models, one bin after another: simulation, and the rates along given counts.

The state `[L, M, C]` is a ring of what earlier events add to the coming bins' rates. A geometric kernel has L = 1 and
keeps a share of its state in each step, for all sources together (C = 1) or for each (C = M). A histogram keeps none.
"""

from typing import NamedTuple

import numpy as np

from ..inhibition.rates import rate
from ..jit import inline, jit
from ..simd import FLUSH


class Rule(NamedTuple):
    baseline: np.ndarray  # [M]
    profile: np.ndarray  # [P], turned so that bin 0 reads its first entry
    gains: np.ndarray  # [2, source, L, target]: what a plain event adds, and what its mark adds besides
    keep: np.ndarray  # [M, C]
    chance: np.ndarray  # [M] that an event is marked
    overdispersion: np.ndarray  # [M], which is 0 for Poisson counts
    varying: np.ndarray  # [bins, M] more background, from the bin `first` on; it may be empty
    first: int
    transmission: np.ndarray  # [bins] factors on what earlier events add, likewise
    response: float  # its `scale`, or NaN if there is none
    drifts: np.ndarray  # [2, 3]: the `Drift` of `varying`, and that of `transmission`

    def empty_state(self) -> np.ndarray:
        return np.zeros((self.gains.shape[2], *self.keep.shape))


@inline
def _step(rule: Rule, state: np.ndarray, head: int, time: int, rates: np.ndarray, walked: tuple[float, float]) -> int:
    """Write this bin's rates, and move on to the next bin's slot. `walked` multiplies the rule's two tables."""
    baseline = rule.baseline
    keep = rule.keep
    season = rule.profile[time % len(rule.profile)]
    is_tabulated = 0 <= time - rule.first < len(rule.varying)
    factor = (
        walked[1] * rule.transmission[time - rule.first] if 0 <= time - rule.first < len(rule.transmission) else 1.0
    )
    is_linear = np.isnan(rule.response)
    for p in range(len(rates)):
        background = baseline[p] * season + (walked[0] * rule.varying[time - rule.first, p] if is_tabulated else 0.0)
        total = background if is_linear else 0.0
        for c in range(keep.shape[1]):
            held = state[head, p, c]
            total += factor * held
            state[head, p, c] = held * keep[p, c] if held > FLUSH else 0.0
        rates[p] = total if is_linear else rate(background, total, rule.response)
    return head + 1 if head + 1 < len(state) else 0


@inline
def _walk_on(drift: np.ndarray, factor: float, time: int, first: int, random: np.random.Generator) -> float:
    """A walk's factor in this bin, from that in the bin before. The path began at `first`, with a factor of 1."""
    if time < drift[0]:
        return factor
    is_new = time == first or time - 1 < drift[0]
    variance = drift[1] + drift[2] * (time + 1 - drift[0]) if is_new else drift[2]
    return factor * np.exp(np.sqrt(variance) * random.standard_normal())


@inline
def _add(gains: np.ndarray, state: np.ndarray, head: int, q: int, count: float, marked: float) -> None:
    c = q if state.shape[2] > 1 else 0
    for lag in range(len(state)):
        slot = head + lag if head + lag < len(state) else head + lag - len(state)
        for p in range(state.shape[1]):
            state[slot, p, c] += gains[0, q, lag, p] * count + gains[1, q, lag, p] * marked


@jit
def draw(
    rule: Rule,
    state: np.ndarray,
    first: int,
    end: int,
    paths: int,
    limit: float,
    most_in_path: float,  # events, near which a path ends early
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """`[cells, 5]` of path, bin, node, count and marked count, and whether the events stayed within `limit`.

    Cells are laid end to end on a line, each as long as its rate, so an empty one costs no random number.
    """
    out = np.empty((1024, 5))
    size = 0
    total = 0.0
    rates = np.empty(len(rule.baseline))
    walks_from = min(rule.drifts[0, 0], rule.drifts[1, 0])
    for path in range(paths):
        own = state.copy()
        head = 0
        ahead = random.standard_exponential()
        of_baseline = 1.0
        of_transmission = 1.0
        room = most_in_path
        for time in range(first, end):
            if room <= 0:
                break
            if time >= walks_from:
                of_baseline = _walk_on(rule.drifts[0], of_baseline, time, first, random)
                of_transmission = _walk_on(rule.drifts[1], of_transmission, time, first, random)
            head = _step(rule, own, head, time, rates, (of_baseline, of_transmission))
            for p in range(len(rates)):
                if rule.overdispersion[p] > 0.0:
                    rates[p] *= random.gamma(1.0 / rule.overdispersion[p], rule.overdispersion[p])
                ahead -= min(rates[p], max(room, 0.0))
                if ahead < 0.0:
                    if not rates[p] < 2 * limit + 100:
                        return out[:size], False
                    count = 1 + random.poisson(-ahead)
                    marked = random.binomial(count, rule.chance[p]) if rule.chance[p] > 0.0 else 0
                    ahead = random.standard_exponential()
                    total += count
                    room -= count
                    if total > limit:
                        return out[:size], False
                    if size == len(out):
                        out = np.concatenate((out, np.empty_like(out)))
                    out[size, 0] = path
                    out[size, 1] = time
                    out[size, 2] = p
                    out[size, 3] = count
                    out[size, 4] = marked
                    size += 1
                    _add(rule.gains, own, head, p, float(count), float(marked))
    return out[:size], True


@jit
def replay(
    rule: Rule,
    state: np.ndarray,
    span: tuple[int, int, int],  # the first bin, the first that is scored, and the end
    cells: tuple[np.ndarray, ...],  # bins, nodes, counts, marked counts and which were reported; none before the first
    expect: bool,  # feed each bin's rates back as its counts, which gives the expected future
    wanted: np.ndarray,  # increasing bins
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Changes `state`, and returns its head.

    `out` gets the rates `[wanted, M]`; each cell's rate and its node's summed rates before it, `[2, cells]`; and the
    sums `[3, M]` of the rate, its inverse and the bins where it is not 0. Sums leave out what was not reported.
    """
    first, start, end = span
    bins, nodes, counts, marked, is_reported = cells
    at_wanted, at_cells, sums = out
    rates = np.empty(len(rule.baseline))
    head = 0
    cell = 0
    asked = 0
    for time in range(first, end):
        head = _step(rule, state, head, time, rates, (1.0, 1.0))
        if asked < len(wanted) and wanted[asked] == time:
            for p in range(len(rates)):
                at_wanted[asked, p] = rates[p]
            asked += 1
        while cell < len(bins) and bins[cell] == time:
            at_cells[0, cell] = rates[nodes[cell]]
            at_cells[1, cell] = sums[0, nodes[cell]]
            _add(rule.gains, state, head, np.int64(nodes[cell]), counts[cell], marked[cell])
            rates[nodes[cell]] *= is_reported[cell]
            cell += 1
        for p in range(len(rates)):
            if time >= start and rates[p] > 0.0:
                sums[0, p] += rates[p]
                sums[1, p] += 1.0 / rates[p]
                sums[2, p] += 1.0
                if expect:
                    _add(rule.gains, state, head, p, rates[p], rates[p] * rule.chance[p])
    return head


@jit
def first_waits(rule: Rule, state: np.ndarray, first: int, needed: np.ndarray, most: int) -> np.ndarray:
    """In how many bins minus the log chance of no event reaches each of the increasing `needed`."""
    waits = np.full(len(needed), np.inf)
    rates = np.empty(len(rule.baseline))
    own = state.copy()
    head = 0
    reached = 0.0
    done = 0
    for time in range(first, first + most):
        head = _step(rule, own, head, time, rates, (1.0, 1.0))
        for p, mean in enumerate(rates):
            spread = rule.overdispersion[p]
            reached += np.log1p(spread * mean) / spread if spread > 0.0 else mean
        while done < len(needed) and needed[done] <= reached:
            waits[done] = time - first + 1
            done += 1
        if done == len(needed):
            break
    return waits
