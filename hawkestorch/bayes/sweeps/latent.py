"""The latent times and locations of coarse events, given their parents.

Rows are visited from last to first, so children move before their parents and hand them what they need. Only that
relative order matters, and it is fixed by the parents, not by the times being drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from ...ops.cpu.simd import pointer
from .ancestry import BACKGROUND, EventRows, kernel_share


class EventBoxes(NamedTuple):
    """What is known of each event. All but `events` is in the order of the input, and `events` maps rows to that."""

    events: np.ndarray  # [N] int32
    nodes: np.ndarray
    intervals: np.ndarray  # [N, 2]
    cells: np.ndarray  # [N, 4], or empty
    locations: np.ndarray  # [N, 2], the present ones
    gaps: np.ndarray  # falling strides for Shell's sort, the last of them 1; empty if no time is latent
    width: float  # the mean interval's


class BackgroundMap(NamedTuple):
    """The background's density."""

    region: np.ndarray
    shape: tuple[int, int]
    densities: np.ndarray  # by pixel, with a last zero for the outside


@helper
def pixel_of(chart: BackgroundMap, x: float, y: float) -> int:
    region = chart.region
    height, width = chart.shape
    if not (region[0] <= x <= region[1] and region[2] <= y <= region[3]):
        return height * width
    column = min(int((x - region[0]) / ((region[1] - region[0]) / width)), width - 1)
    line = min(int((y - region[2]) / ((region[3] - region[2]) / height)), height - 1)
    return line * width + column


@jit
def move_times(
    rows: EventRows,
    boxes: EventBoxes,
    excitation: np.ndarray,
    decay_array: np.ndarray,
    pulls: np.ndarray,
    random: np.random.Generator,
) -> None:
    """Between its parent and its first child, a time's density is exp(slope · t), times a factor in the history.

    `pulls` are from `late_pulls`, and the decays of each row's other children are added to them.
    """
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    parents = pointer(rows.parents)
    events = pointer(boxes.events)
    intervals = pointer(boxes.intervals)
    decay = pointer(decay_array)
    first_child = np.full(len(pulls), math.inf)
    M = int(math.sqrt(len(decay_array)) + 0.5)
    for sequence in range(len(rows.windows)):
        start = rows.windows[sequence, 1]
        for row in range(rows.offsets[sequence + 1] - 1, rows.offsets[sequence] - 1, -1):
            event = np.int64(events[row])
            parent = np.int64(parents[row])
            time = times[row]
            q = np.int64(nodes[row])
            low = intervals[2 * event]
            high = min(intervals[2 * event + 1], first_child[row])
            slope = pulls[row]
            # An event with no parent stands in as its own, with a decay of 0, which saves the branches.
            born = parent >= 0
            parent = parent if born else np.int64(row)
            pull = decay[q * M + nodes[parent]] if born else 0.0
            earliest = times[parent] if born else -math.inf
            low = max(low, earliest)
            slope -= pull
            if high > low:
                uniform = random.random()
                steep = abs(slope) * (high - low)
                new = low + uniform * (high - low)
                gain = slope * (new - time)
                if steep > 2.5:  # draw from the exponential itself
                    inward = -math.log1p(uniform * math.expm1(-steep)) / abs(slope)
                    new = high - inward if slope > 0.0 else low + inward
                    gain = 0.0
                if intervals[2 * event] < start:
                    for p in range(M):
                        before = kernel_share(rows.windows, sequence, time, decay[p * M + q])[0]
                        after = kernel_share(rows.windows, sequence, new, decay[p * M + q])[0]
                        gain += excitation[p * M + q] * (before - after)
                moves = (gain > -random.standard_exponential()) & (new > earliest) & (new >= low) & (new < high)
                times[row] = time = new if moves else time
            first_child[parent] = min(first_child[parent], time)
            pulls[parent] += pull


@jit
def move_locations(
    rows: EventRows, boxes: EventBoxes, chart: BackgroundMap, variance: np.ndarray, random: np.random.Generator
) -> None:
    """A location's density is a normal about its parent and children, times the background's if it has no parent."""
    M = int(math.sqrt(len(variance)) + 0.5)
    pulls = np.zeros((len(rows.times), 3))  # precision · (1, x, y)
    cells = boxes.cells
    locations = boxes.locations
    for row in range(len(rows.times) - 1, -1, -1):
        event = boxes.events[row]
        parent = rows.parents[row]
        x = locations[event, 0]
        y = locations[event, 1]
        own = 0.0
        precision = pulls[row, 0]
        sum_x = pulls[row, 1]
        sum_y = pulls[row, 2]
        if parent >= 0:
            own = 1 / variance[rows.nodes[row] * M + rows.nodes[parent]]
            other = boxes.events[parent]
            precision += own
            sum_x += own * locations[other, 0]
            sum_y += own * locations[other, 1]
        if cells[event, 1] > cells[event, 0] or cells[event, 3] > cells[event, 2]:
            new_x, gain_x = _propose(x, cells[event, 0], cells[event, 1], precision, sum_x, random)
            new_y, gain_y = _propose(y, cells[event, 2], cells[event, 3], precision, sum_y, random)
            gain = gain_x + gain_y
            if parent == BACKGROUND and gain > -math.inf:
                here = chart.densities[pixel_of(chart, x, y)]
                there = chart.densities[pixel_of(chart, new_x, new_y)]
                gain += 0.0 if here == there else math.log(there / here)
            if gain >= 0.0 or gain > -random.standard_exponential():
                x = new_x
                y = new_y
                locations[event, 0] = x
                locations[event, 1] = y
        if parent >= 0:
            pulls[parent, 0] += own
            pulls[parent, 1] += own * x
            pulls[parent, 2] += own * y


@helper
def _propose(
    old: float, low: float, high: float, precision: float, pulled: float, random: np.random.Generator
) -> tuple[float, float]:
    """From the normal if it is narrow and centred in the cell, and else from the cell; with the log ratio."""
    if high == low:
        return old, 0.0
    mean = pulled / precision if precision > 0.0 else old
    if precision * (high - low) ** 2 > 9.0:
        spread = 1 / math.sqrt(precision)
        if low - spread < mean < high + spread:
            new = mean + spread * random.standard_normal()
            return new, 0.0 if low <= new < high else -math.inf
        # The normal's tail, from the nearer edge, is about exponential.
        edge = low if mean < low else high
        slope = precision * (max(low - mean, mean - high))
        new = edge + math.copysign(random.standard_exponential() / slope, edge - mean)
        return new, 0.5 * precision * ((old - edge) ** 2 - (new - edge) ** 2) if low <= new < high else -math.inf
    new = low + (high - low) * random.random()
    return new, 0.5 * precision * ((old - mean) ** 2 - (new - mean) ** 2) if new < high else -math.inf


@jit
def sort_rows(rows: EventRows, boxes: EventBoxes) -> None:
    """Rows only move within their bins, so Shell's sort needs no stride longer than a crowded bin."""
    times = pointer(rows.times)
    events = pointer(boxes.events)
    for sequence in range(len(rows.windows)):
        low = rows.offsets[sequence]
        high = rows.offsets[sequence + 1]
        for gap in boxes.gaps:
            for row in range(low + gap, high):
                time = times[row]
                event = events[row]
                place = row
                while place - gap >= low and times[place - gap] > time:
                    times[place] = times[place - gap]
                    events[place] = events[place - gap]
                    place -= gap
                times[place] = time
                events[place] = event
    for row in range(len(rows.times)):
        rows.nodes[row] = boxes.nodes[events[row]]
