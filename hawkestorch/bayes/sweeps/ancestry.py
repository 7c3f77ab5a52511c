"""Drawing every event's parent exactly, with no cut-off, in about constant time an event.

Each source's events are listed in order, with the recursive state that each leaves for each target. An event draws its
source from those states, then walks back through that source's list only as far as the draw needs.
"""

import math
from typing import NamedTuple

import numpy as np

from ...data.sequences import EventRecord
from ...ops.cpu.jit import helper, inline, jit
from ...ops.cpu.simd import Pointer, pointer

BACKGROUND = -1
UNSCORED = -2
INITIAL = -3  # the initial term of source q is INITIAL − q
SPENT = 40.0  # exp(−40) is below the rounding of 1
_WALK = 16  # steps back, before a search takes over


class EventRows(NamedTuple):
    """The events in order of sequence and time."""

    times: np.ndarray
    nodes: np.ndarray
    offsets: np.ndarray  # [S + 1]
    windows: np.ndarray  # [S, 3]: the opening, the start and the end
    parents: np.ndarray  # [N] rows, or the constants above


class SourceLists(NamedTuple):
    """The same events by source. Source q's in sequence s have the places `bounds[s, q]` to `bounds[s + 1, q]`."""

    bounds: np.ndarray  # [S + 1, M]
    scored: np.ndarray  # [S, M] the first place that is not history
    rows: np.ndarray  # [N]
    times: np.ndarray  # [N]
    states: np.ndarray  # [N, M] Σ_{j ≤ i} w_j exp(−decay (t_i − t_j)) for each target


class ListPointers(NamedTuple):
    """To the arrays of `SourceLists`."""

    rows: Pointer[int]
    times: Pointer[float]
    states: Pointer[float]
    num_nodes: int


class KernelPointers(NamedTuple):
    decay: Pointer[float]  # [M · M]
    weights: Pointer[float]  # [N, M], which is read only if `is_weighted`
    is_weighted: bool


def laid_out(events: EventRecord) -> tuple[EventRows, SourceLists]:
    timeline = events.timeline
    nodes = events.num_nodes
    size = len(timeline)
    windows = np.stack([events.openings, timeline.starts, timeline.ends], 1)
    rows = EventRows(
        timeline.times.copy(), timeline.nodes.copy(), timeline.offsets.copy(), windows, np.empty(size, np.int32)
    )
    cells = timeline.sequences() * nodes + timeline.nodes
    num_cells = len(windows) * nodes
    sizes = np.bincount(cells, minlength=num_cells).reshape(-1, nodes)
    past = np.bincount(cells[~timeline.in_window()], minlength=num_cells).reshape(-1, nodes)
    firsts = np.cumsum(sizes.sum(0)) - sizes.sum(0)
    bounds = np.cumsum(np.concatenate([[firsts], sizes]), 0)
    lists = SourceLists(
        bounds=bounds,
        scored=bounds[:-1] + past,
        rows=np.empty(size, np.int32),
        times=np.empty(size),
        states=np.empty((size, nodes)),
    )
    return rows, lists


@inline
def extend(
    listed: ListPointers, row: int, time: float, q: int, first: int, place: int, kernel: KernelPointers, known: float
) -> None:
    """List a row. `known` is how far its own target's state has faded since the place before, or −1."""
    rows, times, states, M = listed
    decay, weights, weighted = kernel
    rows[place] = row
    times[place] = time
    for p in range(M):
        held = 0.0
        if place > first:
            kept = known if p == q and known >= 0.0 else fade(decay[p * M + q] * (time - times[place - 1]))
            held = states[(place - 1) * M + p] * kept
        states[place * M + p] = held + (weights[row * M + p] if weighted else 1.0)


@inline
def fade(exponent: float) -> float:
    return math.exp(-exponent) if exponent < 460.0 else 0.0


@inline
def pick(listed: ListPointers, p: int, q: int, first: int, place: int, kernel: KernelPointers, uniform: float) -> int:
    """A row from the places `first` to `place`, in proportion to what each adds to target p."""
    rows, times, states, M = listed
    decay, weights, weighted = kernel
    is_near = states[place * M + p] < _WALK / 2  # without weights, a state is about the steps that a walk would take
    for _ in range(_WALK if is_near else 0):
        weight = weights[rows[place] * M + p] if weighted else 1.0
        held = states[place * M + p]
        if uniform * held < weight or place == first or held <= weight:
            return rows[place]
        uniform = (uniform * held - weight) / (held - weight)
        place -= 1
    wanted = (1.0 - uniform) * states[place * M + p]
    now = times[place]
    stride = _WALK
    while first < place:  # the states, as seen from now, rise along the list
        middle = max((first + place) >> 1, place - stride)
        stride = min(2 * stride, place - first)
        reached = states[middle * M + p] * fade(decay[p * M + q] * (now - times[middle])) > wanted
        first, place = (first, middle) if reached else (middle + 1, place)
    return rows[place]


@jit
def draw_parents(
    rows: EventRows,
    lists: SourceLists,
    baseline_array: np.ndarray,
    amplitude_array: np.ndarray,  # [M · M]
    decay_array: np.ndarray,
    initial_array: np.ndarray,  # [M · M], or empty
    weights: np.ndarray,  # [N, M], or empty
    tallies: np.ndarray,  # [4, M · M], overwritten: background by node; by pair, offspring, lags, the initial's
    random: np.random.Generator,
) -> None:
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    parents = pointer(rows.parents)
    M = len(baseline_array)
    baseline = pointer(baseline_array)
    amplitude = pointer(amplitude_array)
    decay = pointer(decay_array)
    initial = pointer(initial_array)
    tally = pointer(tallies)
    pairs = M * M
    listed = ListPointers(pointer(lists.rows), pointer(lists.times), pointer(lists.states), M)
    kernel = KernelPointers(decay, pointer(weights), len(weights) > 0)
    own_times = listed.times
    states = listed.states
    scratch = np.empty(2 * M)
    places = np.empty(2 * M, np.int64)
    parts = pointer(scratch)
    next_place = pointer(places)
    tallies[:] = 0.0
    for sequence in range(len(rows.windows)):
        for q in range(M):
            next_place[q] = next_place[M + q] = lists.bounds[sequence, q]
        added = rows.offsets[sequence]
        high = rows.offsets[sequence + 1]
        known = -1.0
        known_at = -1
        opened = rows.windows[sequence, 0]
        start = rows.windows[sequence, 1]
        fresh = len(initial_array) > 0
        slowest = decay_array.min()
        for row in range(added, high + 1):
            time = times[row] if row < high else math.inf
            while added < row and times[added] < time:
                q = int(np.int64(nodes[added]))
                kept = known if added == row - 1 and known_at == next_place[q] else -1.0
                extend(listed, added, times[added], q, next_place[M + q], next_place[q], kernel, kept)
                next_place[q] += 1
                added += 1
            if row == high:
                break
            parents[row] = UNSCORED
            known_at = -1
            if time < start:
                continue
            p = np.int64(nodes[row])
            total = baseline[p]
            for q in range(M):
                place = next_place[q] - 1
                part = 0.0
                if place >= next_place[M + q]:
                    kept = fade(decay[p * M + q] * (time - own_times[place]))
                    part = amplitude[p * M + q] * states[place * M + p] * kept
                    if q == p:
                        known = kept
                        known_at = place + 1
                parts[q] = part
                total += part
            fresh = fresh and slowest * (time - opened) < 460.0
            for q in range(M if fresh else 0):
                parts[M + q] = initial[p * M + q] * fade(decay[p * M + q] * (time - opened))
                total += parts[M + q]
            left = random.random() * total
            parent = BACKGROUND
            for q in range(2 * M if fresh else M):
                if left < parts[q]:
                    if q < M:
                        parent = pick(listed, p, q, next_place[M + q], next_place[q] - 1, kernel, left / parts[q])
                        tally[pairs + p * M + q] += 1.0
                        tally[2 * pairs + p * M + q] += time - times[parent]
                    else:
                        parent = INITIAL - (q - M)
                        tally[3 * pairs + p * M + q - M] += 1.0
                        tally[2 * pairs + p * M + q - M] += time - opened
                    break
                left -= parts[q]
            parents[row] = parent
            tally[p] += parent == BACKGROUND
    scratch[0] = places[0] = 0  # keeps both alive until here


@helper
def kernel_share(windows: np.ndarray, sequence: int, time: float, decay: float) -> tuple[float, float]:
    """The share of a kernel begun at `time` that lies in the window, and its slope in the decay."""
    age = max(windows[sequence, 1] - time, 0.0)
    span = windows[sequence, 2] - time - age
    left = fade(decay * age) if age else 1.0
    spent = -math.expm1(-decay * span)
    return left * spent, left * (span * (1.0 - spent) - age * spent)


@helper
def kernel_mass(
    windows: np.ndarray, lists: SourceLists, weights: np.ndarray, p: int, q: int, decay: float, whole: float
) -> tuple[float, float]:
    """`kernel_share` summed over source q's weighted events. `whole` is the weight of those that are not history."""
    mass = slope = 0.0
    for sequence in range(len(windows)):
        start = windows[sequence, 1]
        end = windows[sequence, 2]
        scored = lists.scored[sequence, q]
        for low, high, edge in (lists.bounds[sequence, q], scored, start), (scored, lists.bounds[sequence + 1, q], end):
            for place in range(high - 1, low - 1, -1):
                if decay * (edge - lists.times[place]) > SPENT:
                    break
                weight = weights[lists.rows[place], p] if len(weights) else 1.0
                share, change = kernel_share(windows, sequence, lists.times[place], decay)
                mass += weight * share
                slope += weight * change
                whole -= weight * (place >= scored)
                if place == scored and len(windows) == 1:
                    whole = 0.0  # and not its rounding error, which a tiny decay would magnify
    return mass + max(whole, 0.0), slope


@helper
def initial_mass(windows: np.ndarray, decay: float) -> tuple[float, float]:
    """`kernel_share` of a kernel begun at each sequence's opening, summed."""
    mass = slope = 0.0
    for sequence in range(len(windows)):
        share, change = kernel_share(windows, sequence, windows[sequence, 0], decay)
        mass += share
        slope += change
    return mass, slope
