"""One target's features when each pair has its own decay, with their derivatives in the log decay.

The target's *stops* are its scored rows and the edges of the spans in which it was observed. Each row of the timeline
joins its source's state at the first stop that is later. A link therefore costs an exponential for each stop and for
each row of its source, and none of those waits for another.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, jit
from ..simd import HEADROOM, LANES, exponentials, load, pointer, store, where_below
from .gram import TimelineRows

BLOCK = 512  # stops that are taken together
_FLOOR = 1e-100  # added at every stop, which keeps slow subnormal numbers out of the states
_VISIBLE = 1e-90


class Spans(NamedTuple):
    """The edges of the spans in which a target was observed, by sequence and then time."""

    times: np.ndarray
    signs: np.ndarray  # −1 for a start and 1 for an end
    offsets: np.ndarray  # of the sequences


class Stops(NamedTuple):
    gaps: np.ndarray  # since the stop before, and infinite for a sequence's first. It ends in a spare vector.
    counts: np.ndarray  # 0 at an edge
    signs: np.ndarray  # 0 at a row
    is_observed: np.ndarray  # the gap, as 1 or 0
    cells: np.ndarray
    shapes: np.ndarray


class Arrivals(NamedTuple):
    """The timeline's rows, by source. The first three end in a spare vector."""

    stops: np.ndarray
    lags: np.ndarray  # from the row to its stop
    weights: np.ndarray
    lows: np.ndarray  # [sources]
    highs: np.ndarray


class Layout(NamedTuple):
    stops: Stops
    arrivals: Arrivals
    duration: float  # by which all features are multiplied, so that rates have no unit
    is_in_bins: bool


@jit
def lay_out(rows: TimelineRows, spans: Spans, target: int, stops: Stops, arrivals: Arrivals) -> None:
    """Fill `stops` and `arrivals`. They start as zeros, but for each source's `lows` and `highs`, which are equal."""
    times = np.empty(len(stops.counts))
    last = 0
    for sequence in range(len(rows.starts)):
        first = last
        edge = spans.offsets[sequence]
        end = rows.offsets[sequence + 1]
        for row in range(rows.offsets[sequence], end + 1):
            time = rows.times[row] if row < end else math.inf
            while edge < spans.offsets[sequence + 1] and spans.times[edge] <= time:
                times[last] = spans.times[edge]
                stops.signs[last] = spans.signs[edge]
                stops.cells[last] = 0
                stops.counts[last] = 0.0
                last += 1
                edge += 1
            if row < end and last < len(times):  # written in any case, since a branch on the node is hard to predict
                times[last] = time
                stops.counts[last] = rows.counts[row] if len(rows.counts) else 1.0
                stops.cells[last] = rows.cells[row] if len(rows.cells) else 0
                stops.shapes[last] = rows.shapes[row] if len(rows.shapes) else 1.0
                last += (rows.nodes[row] == target) & (time >= rows.starts[sequence])

        depth = 0.0
        for stop in range(first, last):
            stops.gaps[stop] = times[stop] - times[stop - 1] if stop > first else math.inf
            stops.is_observed[stop] = depth > 0.0
            depth -= stops.signs[stop]

        stop = first
        for row in range(rows.offsets[sequence], end):
            time = rows.times[row]
            if time >= times[last - 1]:
                break
            stop += times[stop] <= time
            while times[stop] <= time:
                stop += 1
            place = arrivals.highs[rows.nodes[row]]
            arrivals.highs[rows.nodes[row]] += 1
            arrivals.stops[place] = stop
            arrivals.lags[place] = times[stop] - time
            arrivals.weights[place] = rows.weights[row] if len(rows.weights) else 1.0


@helper
def write_block(layout: Layout, source: int, log_decay: float, low: int, carried: np.ndarray, out: np.ndarray) -> None:
    """Into `[6, BLOCK]`: a link's features at the stops from `low` on, their two derivatives, and three of scratch.

    `carried` starts as seven zeros. It holds the link's cost so far and its two derivatives, then the state, and the
    number of rows that have arrived. With x = decay · lag, the state is Σ weight · exp(−x) times 1, x and x².
    """
    stops = layout.stops
    size = min(BLOCK, len(stops.counts) - low)
    decay = math.exp(log_decay)
    flat = pointer(out)
    _write_arrivals(layout, source, decay, low, carried, out)
    for at in range(0, size, LANES):
        scaled = load(pointer(stops.gaps), low + at) * decay
        fade = exponentials(scaled)
        store(flat, 3 * BLOCK + at, where_below(scaled, HEADROOM, scaled, 0.0))
        store(flat, 4 * BLOCK + at, where_below(scaled, HEADROOM, fade.left, 0.0))
        store(flat, 5 * BLOCK + at, fade.spent)

    height = layout.duration * (math.expm1(decay) if layout.is_in_bins else decay)
    growth = decay / -math.expm1(-decay) if layout.is_in_bins else 1.0  # the height's derivatives, over the height
    bend = growth * (1.0 + decay) if layout.is_in_bins else 1.0
    is_observed = pointer(stops.is_observed)
    signs = pointer(stops.signs)
    cost = carried[0]
    total = carried[3]
    lagged = carried[4]
    squared = carried[5]
    for at in range(size):
        x = flat[3 * BLOCK + at]
        left = flat[4 * BLOCK + at]
        cost += total * flat[5 * BLOCK + at] * is_observed[low + at]
        squared = squared * left + (x * left * (2.0 * lagged + x * total) + flat[2 * BLOCK + at])
        lagged = lagged * left + (x * left * total + flat[BLOCK + at])
        total = total * left + flat[at]
        flat[at] = total
        flat[BLOCK + at] = lagged
        flat[2 * BLOCK + at] = squared
        if signs[low + at] != 0.0:
            carried[1] += signs[low + at] * lagged
            carried[2] += signs[low + at] * (lagged - squared)
    carried[0] = cost
    carried[3] = total
    carried[4] = lagged
    carried[5] = squared

    for at in range(0, size, LANES):
        totals = load(flat, at)
        lags = load(flat, BLOCK + at)
        heights = where_below(totals, _VISIBLE, 0.0, height)
        store(flat, at, heights * totals)
        store(flat, BLOCK + at, heights * (growth * totals - lags))
        store(
            flat, 2 * BLOCK + at, heights * (bend * totals - (2.0 * growth + 1.0) * lags + load(flat, 2 * BLOCK + at))
        )


@helper
def _write_arrivals(layout: Layout, source: int, decay: float, low: int, carried: np.ndarray, out: np.ndarray) -> None:
    """What joins the state at each stop. The mass that those rows spent before it goes to the cost."""
    arrivals = layout.arrivals
    stops = pointer(arrivals.stops)
    is_observed = pointer(layout.stops.is_observed)
    flat = pointer(out)
    for at in range(3 * BLOCK):
        flat[at] = _FLOOR
    row = arrivals.lows[source] + int(carried[6])
    end = arrivals.highs[source]
    cost = 0.0
    while row < end and stops[row] < low + BLOCK:
        scaled = load(pointer(arrivals.lags), row) * decay
        weights = load(pointer(arrivals.weights), row)
        fade = exponentials(scaled)
        store(flat, 3 * BLOCK, where_below(scaled, HEADROOM, scaled, 0.0))
        store(flat, 4 * BLOCK, where_below(scaled, HEADROOM, fade.left, 0.0) * weights)
        store(flat, 5 * BLOCK, fade.spent * weights)
        for lane in range(min(LANES, end - row)):
            at = stops[row] - low
            if at >= BLOCK:
                break
            x = flat[3 * BLOCK + lane]
            left = flat[4 * BLOCK + lane]
            flat[at] += left
            flat[BLOCK + at] += left * x
            flat[2 * BLOCK + at] += left * x * x
            cost += flat[5 * BLOCK + lane] * is_observed[low + at]
            row += 1
    carried[0] += cost
    carried[6] = row - arrivals.lows[source]


@jit
def write_link(layout: Layout, source: int, log_decay: float, features: np.ndarray) -> float:
    """Write a link's feature at every stop, and return its cost."""
    carried = np.zeros(7)
    block = np.empty((6, BLOCK))
    for low in range(0, len(features), BLOCK):
        write_block(layout, source, log_decay, low, carried, block)
        for at in range(min(BLOCK, len(features) - low)):
            features[low + at] = block[0, at]
    return carried[0]
