"""Drawing every event's parent in space and time, exactly, from the events that are near in both.

Recent events in the nine cells of a grid around an event get their exact terms. The rest are bounded by the states in
time: the older ones as if they were at no distance, and those of other cells as if they were one cell's side away. A
draw that lands in a bound picks an event by time alone, and keeps it with the probability that its distance leaves.
The search goes back until further steps would cost more than the rejections that they save.
"""

import math

import numpy as np

from ...ops.cpu.jit import helper, jit
from ...ops.cpu.simd import LANES, exponentials, load, pointer, store, where_below
from .ancestry import BACKGROUND, UNSCORED, EventRows, KernelPointers, ListPointers, SourceLists, extend, fade, pick

_MOST_REJECTIONS = 100.0  # expected. An event that would need more is set against all cells.


@helper
def _grid(
    rows: EventRows,
    locations: np.ndarray,
    base: np.ndarray,
    amplitude: np.ndarray,
    decay: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, int, float]:
    """Each row's cell, the grid's height and a cell's side, past which all events together add less than a base."""
    rate = len(base) / max((rows.windows[:, 2] - rows.windows[:, 0]).sum(), 1e-300)
    left = math.inf
    right = -math.inf
    bottom = math.inf
    top = -math.inf
    side = 1e-300
    for row in range(len(base)):
        left = min(left, locations[row, 0])
        right = max(right, locations[row, 0])
        bottom = min(bottom, locations[row, 1])
        top = max(top, locations[row, 1])
    typical = base.mean() + 1e-300
    for pair in range(len(decay)):
        peak = amplitude[pair] * min(1.0 + rate / decay[pair], len(base)) / typical
        side = max(side, math.sqrt(2 * variance[pair] * math.log1p(peak)))
    side = max(side, max(right - left, top - bottom) / math.sqrt(4 * len(base)))
    height = int((top - bottom) / side) + 3
    cells = np.empty(len(base), np.int64)
    for row in range(len(base)):
        column = 1 + int((locations[row, 0] - left) / side)
        cells[row] = column * height + 1 + int((locations[row, 1] - bottom) / side)
    return cells, height, side


@helper
def _last_before(listed_rows: np.ndarray, low: int, high: int, row: int) -> int:
    """Of the places from `low` up to `high`, the last whose row is before `row`."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if listed_rows[middle] < row else (low, middle)
    return low - 1


@jit
def draw_parents_in_space(
    rows: EventRows,
    lists: SourceLists,
    locations: np.ndarray,  # [N, 2]
    base: np.ndarray,  # [N] baseline times density
    amplitude: np.ndarray,  # [M · M] at a lag and a distance of 0
    decay: np.ndarray,
    variance: np.ndarray,
    drawn: np.ndarray,  # [N, draws] out: independent parents
    random: np.random.Generator,
) -> int:
    """Returns an event that nothing could have caused, or −1."""
    if not len(base):
        return -1
    times = rows.times
    nodes = rows.nodes
    M = lists.states.shape[1]
    impossible = -1
    listed = ListPointers(pointer(lists.rows), pointer(lists.times), pointer(lists.states), M)
    kernel = KernelPointers(decay=pointer(decay), weights=pointer(decay), is_weighted=False)
    cells, height, side = _grid(rows, locations, base, amplitude, decay, variance)
    # Each cell has a list of its rows, which starts at `newest` and goes on through `before`.
    newest = np.full(cells.max() + height + 2, -1)
    before = np.empty(len(base), np.int64)
    seen = np.empty(len(base), np.int64)
    cursors = np.empty(9, np.int64)
    narrowness = 0.5 / variance
    running = np.zeros(len(base) + LANES)
    draws = drawn.shape[1]
    terms = pointer(running)  # each holds an exponent, then its term, then the sum of the terms so far
    parts = np.empty(2 * M)
    places = np.empty(2 * M, np.int64)
    next_place = np.empty(M, np.int64)
    for sequence in range(len(rows.windows)):
        firsts = lists.bounds[sequence]
        for q in range(M):
            next_place[q] = firsts[q]
        added = low = rows.offsets[sequence]
        high = rows.offsets[sequence + 1]
        for row in range(low, high + 1):
            time = times[row] if row < high else math.inf
            while added < row and times[added] < time:
                q = int(np.int64(nodes[added]))
                extend(listed, added, times[added], q, firsts[q], next_place[q], kernel, -1.0)
                before[added] = newest[cells[added]]
                newest[cells[added]] = added
                next_place[q] += 1
                added += 1
            if row == high:
                break
            drawn[row] = UNSCORED
            if time < rows.windows[sequence, 1]:
                continue
            p = np.int64(nodes[row])
            x = locations[row, 0]
            y = locations[row, 1]
            total = 0.0
            bound = 0.0
            count = 0
            cut = added
            is_near_only = True
            for is_near_only in True, False:
                for index in range(9):
                    cursors[index] = newest[cells[row] + (index // 3 - 1) * height + index % 3 - 1]
                cursors[0] = cursors[0] if is_near_only else added - 1
                total = base[row]
                count = 0
                cut = added
                older = math.inf
                while cut > low and older > total * (1.0 + count / 16) / draws:
                    summed = count
                    cut = max(cut - max(added - cut, 8), low)
                    for index in range(9 if is_near_only else 1):
                        other = cursors[index]
                        while other >= cut:
                            pair = p * M + nodes[other]
                            square = (x - locations[other, 0]) ** 2 + (y - locations[other, 1]) ** 2
                            running[count] = decay[pair] * (time - times[other]) + square * narrowness[pair]
                            seen[count] = other
                            count += 1
                            other = before[other] if is_near_only else other - 1
                        cursors[index] = other
                    for at in range(summed, count, LANES):
                        exponents = load(terms, at)
                        store(terms, at, exponentials(where_below(exponents, 400.0, exponents, 1e3)).left)
                    for at in range(summed, count):
                        running[at] = total = total + amplitude[p * M + nodes[seen[at]]] * running[at]
                    older = bound = 0.0
                    for index in range(2 * M):  # by source, the older events, and then those of other cells
                        q = index % M
                        pair = p * M + index % M
                        is_older = index < M
                        place = (
                            _last_before(lists.rows, firsts[q], next_place[q], cut) if is_older else next_place[q] - 1
                        )
                        places[index] = place
                        parts[index] = 0.0
                        if place >= firsts[q] and (
                            is_older or (is_near_only and older <= total * (1.0 + count / 16) / draws)
                        ):
                            exponent = decay[pair] * (time - lists.times[place])
                            exponent += 0.0 if is_older else side**2 * narrowness[pair]
                            parts[index] = amplitude[pair] * lists.states[place, p] * fade(exponent)
                        older += parts[index] * is_older
                        bound += parts[index]
                if bound <= (_MOST_REJECTIONS + count) * total:
                    break
            impossible = row if total == 0.0 else impossible
            for draw in range(draws):
                parent = BACKGROUND
                while total > 0.0:
                    left = random.random() * (total + bound)
                    if left < total:
                        parent = (
                            BACKGROUND if left < base[row] else seen[np.searchsorted(running[:count], left, "right")]
                        )
                        break
                    left -= total
                    index = 0
                    while index < 2 * M - 1 and left >= parts[index]:
                        left -= parts[index]
                        index += 1
                    if not parts[index]:
                        continue
                    q = index % M
                    parent = pick(listed, p, q, firsts[q], places[index], kernel, random.random())
                    square = (x - locations[parent, 0]) ** 2 + (y - locations[parent, 1]) ** 2
                    if index >= M:
                        across = cells[parent] // height - cells[row] // height
                        up = cells[parent] % height - cells[row] % height
                        square = square - side**2 if parent >= cut and max(abs(across), abs(up)) > 1 else math.inf
                    if square * narrowness[p * M + q] < random.standard_exponential():
                        break
                drawn[row, draw] = parent
    return impossible


@helper
def tally_parents(rows: EventRows, locations: np.ndarray, M: int, tallies: np.ndarray) -> None:
    """As `draw_parents` does, but the last row is squared distances."""
    tallies[:] = 0.0
    for row, parent in enumerate(rows.parents):
        if parent == BACKGROUND:
            tallies[0, rows.nodes[row]] += 1.0
        elif parent >= 0:
            pair = rows.nodes[row] * M + rows.nodes[parent]
            tallies[1, pair] += 1.0
            tallies[2, pair] += rows.times[row] - rows.times[parent]
            for axis in range(2):
                tallies[3, pair] += (locations[row, axis] - locations[parent, axis]) ** 2
