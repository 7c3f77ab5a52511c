"""What each source adds to one target's rate at its events, for any decay, in a few nanoseconds an event.

The lags are laid out first, so that the exponentials run on whole vectors and only a multiply-add is sequential.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, inline
from ...ops.cpu.simd import LANES, Vector, exponentials, load, pointer, store, where_below
from .ancestry import INITIAL, EventRows, SourceLists

_LONGEST = 120.0  # exponent. What has faded further counts as nothing, so that products stay normal numbers.


class ColumnLayout(NamedTuple):
    """Places are those of `ancestry.SourceLists`. The last axis of the rest is the target's scored events, padded."""

    gaps: np.ndarray  # [places] since the source's event before; infinite at a sequence's first
    states: np.ndarray  # [places] scratch; the last is always 0
    latest: np.ndarray  # [M, events] the place of each source's latest earlier event
    lags: np.ndarray  # [M, events] since then
    columns: np.ndarray  # [M + 4, events]: by source, the baseline's, two spare, and what a block leaves out
    work: np.ndarray  # [2, events]


def layout_for(nodes: np.ndarray, num_nodes: int) -> ColumnLayout:
    width = -(-int(np.bincount(nodes, minlength=1).max()) // LANES) * LANES + LANES
    places = np.zeros(len(nodes) + 2 * LANES)
    lags = np.zeros((num_nodes, width))
    columns = np.zeros((num_nodes + 4, width))
    return ColumnLayout(
        gaps=places,
        states=places.copy(),
        latest=lags.astype(np.uint32),
        lags=lags,
        columns=columns,
        work=np.zeros((2, width)),
    )


@helper
def relist(rows: EventRows, lists: SourceLists, layout: ColumnLayout) -> None:
    """Bring the lists' rows and times, and the gaps, up to date with the rows."""
    for sequence in range(len(rows.windows)):
        places = lists.bounds[sequence].copy()
        for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
            q = rows.nodes[row]
            place = places[q]
            lists.rows[place] = row
            lists.times[place] = rows.times[row]
            is_first = place == lists.bounds[sequence, q]
            layout.gaps[place] = math.inf if is_first else rows.times[row] - lists.times[place - 1]
            places[q] += 1


@helper
def lay_out(rows: EventRows, lists: SourceLists, layout: ColumnLayout, p: int, skips_initial: bool) -> int:
    """Returns the padded number of events. `skips_initial` leaves out those whose parent is an initial term."""
    times = pointer(lists.times)
    nothing = len(layout.states) - 1
    size = 0
    for q in range(len(layout.lags)):
        latest = pointer(layout.latest[q])
        lags = pointer(layout.lags[q])
        size = 0
        for sequence in range(len(rows.windows)):
            place = first = lists.bounds[sequence, q]
            stop = lists.bounds[sequence + 1, q]
            for own in range(lists.scored[sequence, p], lists.bounds[sequence + 1, p]):
                if skips_initial and rows.parents[lists.rows[own]] <= INITIAL:
                    continue
                while place < stop and times[place] < times[own]:
                    place += 1
                latest[size] = place - 1 if place > first else nothing
                lags[size] = times[own] - times[place - 1] if place > first else 0.0
                size += 1
        for spare in range(size, size + LANES):
            latest[spare] = nothing
            lags[spare] = 0.0
    baseline = layout.columns[len(layout.lags)]
    baseline[:size] = 1.0
    baseline[size : size + LANES] = 0.0
    return -(-size // LANES) * LANES


@inline
def _faded(exponent: Vector) -> Vector:
    capped = where_below(exponent, _LONGEST, exponent, 0.0)
    return where_below(exponent, _LONGEST, exponentials(capped).left, 0.0)


@helper
def write_column(
    lists: SourceLists,
    layout: ColumnLayout,
    weights: np.ndarray,
    p: int,
    q: int,
    decay: float,
    height: float,
    slot: int,
    size: int,
) -> None:
    """Make column `slot` hold height · Σ weight · exp(−decay · lag) over source q. `weights` is `[N, M]` or empty."""
    gaps = pointer(layout.gaps)
    states = pointer(layout.states)
    out = pointer(layout.columns[slot])
    latest = pointer(layout.latest[q])
    lags = pointer(layout.lags[q])
    low = lists.bounds[0, q]
    high = lists.bounds[-1, q]
    for at in range(low, high, LANES):
        store(states, at, _faded(load(gaps, at) * decay))
    held = 0.0
    if len(weights):
        for place in range(low, high):
            states[place] = held = held * states[place] + weights[lists.rows[place], p]
    else:
        for place in range(low, high):
            states[place] = held = held * states[place] + 1.0
    for event in range(size):
        out[event] = states[latest[event]]
    for at in range(0, size, LANES):
        store(out, at, load(out, at) * _faded(load(lags, at) * decay) * height)
