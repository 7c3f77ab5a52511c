"""What single links add to the rates of rows, for kernels that are held. These compile once for all sizes.

A kernel has K components, each a weighted sum over the same J exponentials. A column is a component and a source, in
that order. Each exponential's state is held at a reference time, as in the dense pass.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, inline, jit
from ..simd import HEADROOM, LANES, exponentials, load, pointer, store
from .gram import TimelineRows

_FADED = 1e-100
_SMALLEST = 1e-30  # this and the next bound a float32 feature
_LARGEST = 1e30


class DecayedSums(NamedTuple):
    sums: np.ndarray  # [J, sources]
    references: np.ndarray  # [J]
    live: np.ndarray  # [J, sources] those whose sum is not zero
    num_live: np.ndarray  # [J]


@helper
def _empty_state(num_rates: int, num_sources: int) -> DecayedSums:
    shape = num_rates, num_sources
    return DecayedSums(np.zeros(shape), np.zeros(num_rates), np.zeros(shape, np.int64), np.zeros(num_rates, np.int64))


@helper
def _move_reference(state: DecayedSums, j: int, time: float, left: float) -> None:
    kept = 0
    for index in range(state.num_live[j]):
        source = state.live[j, index]
        total = state.sums[j, source] * left
        state.sums[j, source] = total if total > _FADED else 0.0
        state.live[j, kept] = source
        kept += total > _FADED
    state.num_live[j] = kept
    state.references[j] = time


@inline
def _catch_up(state: DecayedSums, rows: TimelineRows, rates: np.ndarray, opening: int, added: int, row: int) -> int:
    """Add the rows from `added` on that are earlier than `row`, and return the first that is not."""
    sums, references, live, num_live = state
    if row == opening:
        for j in range(len(rates)):
            _move_reference(state, j, rows.times[row], 0.0)
        return row
    while rows.times[added] < rows.times[row]:
        source = rows.nodes[added]
        weight = rows.weights[added] if len(rows.weights) else 1.0
        for j in range(len(rates) if weight > 0.0 else 0):
            lag = rates[j] * (rows.times[added] - references[j])
            if lag > HEADROOM:
                _move_reference(state, j, rows.times[added], math.exp(-lag) if lag < 2 * HEADROOM else 0.0)
                lag = 0.0
            if sums[j, source] == 0.0:
                live[j, num_live[j]] = source
                num_live[j] += 1
            sums[j, source] += weight * math.exp(lag)
        added += 1
    return added


@inline
def _left(rate: float, elapsed: float) -> float:
    return math.exp(-rate * elapsed) if rate * elapsed < 2 * HEADROOM else 0.0


@jit
def write_features(
    rows: TimelineRows,
    rates: np.ndarray,  # [J]
    heights: np.ndarray,  # [K, J]
    scales: np.ndarray,  # [columns], by which features are multiplied
    places: np.ndarray,  # [rows] where in `out` each goes, or −1
    out: np.ndarray,  # [wanted, columns] in float32
) -> None:
    size = len(scales) // len(heights)
    state = _empty_state(len(rates), size)
    features = np.zeros(len(scales))
    added = np.int64(0)
    for sequence in range(len(rows.starts)):
        opening = rows.offsets[sequence]
        for row in range(opening, rows.offsets[sequence + 1]):
            added = _catch_up(state, rows, rates, opening, added, row)
            if places[row] < 0:
                continue
            for j in range(len(rates)):
                left = _left(rates[j], rows.times[row] - state.references[j])
                sums = state.sums[j]
                for k in range(len(heights)):
                    height = heights[k, j] * left
                    own = features[k * size : (k + 1) * size]
                    if height > 0.0:
                        for source in range(size):
                            own[source] += height * sums[source]
            written = out[places[row]]
            for column in range(len(scales)):
                feature = min(features[column] * scales[column], _LARGEST)
                written[column] = feature if feature > _SMALLEST else 0.0
                features[column] = 0.0


class Lists(NamedTuple):
    """Some targets, each with a few sources."""

    places: np.ndarray  # [sources] each target's number among them, or −1
    is_listed: np.ndarray  # [sources] by any target
    edges: np.ndarray  # [targets + 1] in `sources`
    sources: np.ndarray
    scales: np.ndarray  # by which features are multiplied: each target's [K, listed] in turn
    next_row: np.ndarray  # [targets] where in the output each one's rows go
    next_feature: np.ndarray  # [targets] and its features


@jit
def write_listed_features(
    rows: TimelineRows, rates: np.ndarray, lists: Lists, out_rows: np.ndarray, out: np.ndarray
) -> None:
    """Each target's scored rows, and their `[rows, K, listed]` features in float32, for at most eight decays.

    A source's state is held as of its own latest row, with a lane for each decay.
    """
    states = np.zeros((len(lists.places), LANES))
    latest = np.full(len(lists.places), -1)
    seen = np.ones((len(lists.places), LANES))
    for k in range(len(rates)):
        seen[0, k] = rates[k]
    decays = load(pointer(seen), 0)
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    found = np.empty(1024, np.int64)
    waiting = np.empty(1024, np.int64)  # listed rows at the latest time, which must not excite the others there
    num_waiting = sequence = 0
    for low in range(0, len(rows.times), len(found)):
        count = 0
        for row in range(low, min(low + len(found), len(rows.times))):
            found[count] = row
            count += lists.is_listed[nodes[row]] | (lists.places[nodes[row]] >= 0)
        for row in found[:count]:
            while rows.offsets[sequence + 1] <= row:
                sequence += 1
            opening = rows.offsets[sequence]
            if num_waiting and (waiting[0] < opening or times[waiting[0]] < times[row]):
                for added in waiting[: num_waiting if waiting[0] >= opening else 0]:
                    source = nodes[added]
                    lag = times[added] - times[latest[source]] if latest[source] >= opening else math.inf
                    state = load(pointer(states), source * LANES) * exponentials(decays * lag).left
                    store(pointer(states), source * LANES, state + (rows.weights[added] if len(rows.weights) else 1.0))
                    latest[source] = added
                num_waiting = 0
            if num_waiting == len(waiting):
                waiting = np.append(waiting, waiting)
            waiting[num_waiting] = row
            num_waiting += lists.is_listed[nodes[row]]

            place = lists.places[nodes[row]]
            if place < 0 or times[row] < rows.starts[sequence] or (len(rows.counts) and not rows.counts[row] > 0):
                continue
            first = lists.edges[place]
            size = lists.edges[place + 1] - first
            for index in range(size):
                source = lists.sources[first + index]
                lag = times[row] - times[latest[source]] if latest[source] >= opening else math.inf
                state = load(pointer(states), source * LANES) * exponentials(decays * lag).left
                store(pointer(seen), index * LANES, state)
            at = lists.next_feature[place]
            for k in range(len(rates)):
                for index in range(size):
                    feature = min(seen[index, k] * lists.scales[first * len(rates) + k * size + index], _LARGEST)
                    out[at + k * size + index] = feature if feature > _SMALLEST else 0.0
            out_rows[lists.next_row[place]] = row
            lists.next_row[place] += 1
            lists.next_feature[place] += len(rates) * size


@jit
def add_summed_features(
    rows: TimelineRows, rates: np.ndarray, shares: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    """To `[targets, J, sources]`: every state times `shares`, over the rows of each target that has a place."""
    state = _empty_state(len(rates), out.shape[2])
    added = np.int64(0)
    for sequence in range(len(rows.starts)):
        opening = rows.offsets[sequence]
        for row in range(opening, rows.offsets[sequence + 1]):
            added = _catch_up(state, rows, rates, opening, added, row)
            place = places[rows.nodes[row]]
            for j in range(len(rates) if place >= 0 else 0):
                share = shares[row] * _left(rates[j], rows.times[row] - state.references[j])
                sums = state.sums[j]
                own = out[place, j]
                for source in range(len(sums)):
                    own[source] += share * sums[source]


@jit
def excited_rates(
    rows: TimelineRows,
    rates: np.ndarray,
    heights: np.ndarray,
    num_sources: int,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],  # [targets, columns] in compressed rows: edges, columns, values
) -> np.ndarray:
    """`[rows]`: what the links add to each row's rate. It costs the links that are not zero."""
    edges, columns, values = links
    components = columns // num_sources
    sources = columns % num_sources
    state = _empty_state(len(rates), num_sources)
    out = np.zeros(len(rows.times))
    added = np.int64(0)
    for sequence in range(len(rows.starts)):
        opening = rows.offsets[sequence]
        for row in range(opening, rows.offsets[sequence + 1]):
            added = _catch_up(state, rows, rates, opening, added, row)
            target = rows.nodes[row]
            if target + 1 >= len(edges):
                continue
            for j in range(len(rates)):
                total = 0.0
                for link in range(edges[target], edges[target + 1]):
                    total += values[link] * heights[components[link], j] * state.sums[j, sources[link]]
                if total != 0.0:
                    out[row] += total * _left(rates[j], rows.times[row] - state.references[j])
    return out
