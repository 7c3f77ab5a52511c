"""The sweep of a Newton pass: the gradient in every entry, and the Hessian in each target's working set.

A target's entries are its B baseline cells, then K runs of sources, each padded to whole vectors. A run has every
source, or those that are listed for the target. An entry's feature is what a unit of it adds to an event's rate.
Features are not kept: a few events' worth wait in a buffer until their products are added to the target's Gram matrix.
Each decay has one more column there, the rate's slope in its logarithm.

As in the dense pass, a state is held at a reference time. With u a lag from it, in lengths of the decay, a source's
state is the sum of exp(u) over its events, and the same sum times u and times u².
"""

import math
from typing import NamedTuple

import numpy as np

from ..gram_workspace import buffer_at, buffer_depth, flush_buffer, whole_vectors, workspace
from ..jit import helper, inline, jit
from ..simd import FLUSH, HEADROOM, LANES, Pointer, ahead, exponentials, load, one_hot, pointer, splat, store, sum_lanes

_BLOCK = 128  # rows whose exponentials are taken together


class TimelineRows(NamedTuple):
    """A timeline's arrays, and each row's baseline. An array of ones, or of zeros for `cells`, may be empty."""

    times: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    cells: np.ndarray  # the baseline entry that is at work
    shapes: np.ndarray  # its feature


class _SweepPointers(NamedTuple):
    """To the arguments of `sweep`, and to its scratch."""

    kernel: Pointer[float]
    entries: Pointer[float]
    places: Pointer[int]
    memory: Pointer[float]
    listed: Pointer[int]
    reads: Pointer[int]  # where in the state each of the members is
    state: Pointer[float]  # [3, K, stride]
    live: Pointer[int]  # [K, stride] the sources that have any state


@helper
def _move_reference(state: Pointer[float], size: int, live: Pointer[int], count: int, shift: float) -> int:
    """Move one decay's reference on by `shift` lengths. Only the `count` sources in `live` have any state."""
    left = math.exp(-shift) if shift < 700.0 else 0.0
    shift = min(shift, 700.0)
    kept = 0
    for index in range(count):
        source = live[index]
        total = state[source] * left
        lagged = state[size + source] * left
        is_alive = total > FLUSH
        squared = state[2 * size + source] * left + shift * (shift * total - 2.0 * lagged)
        state[source] = total if is_alive else 0.0
        state[size + source] = lagged - shift * total if is_alive else 0.0
        state[2 * size + source] = squared if is_alive else 0.0
        live[kept] = source
        kept += is_alive
    return kept


@jit
def sweep(
    rows: TimelineRows,
    span: tuple[int, int, int],  # the first row that is read, the first that is scored, and the end of both
    kernel: np.ndarray,  # [4, K]: decays, heights at lag 0, and the heights' two derivatives in log decay over them
    sizes: tuple[int, int],  # cells and sources
    entries: np.ndarray,  # [P, F]
    places: np.ndarray,  # [P, K + 2]: where a target's workspace starts, or −1, and the edges of its runs in `members`
    members: np.ndarray,  # each set's links, counted from the first after the cells
    memory: np.ndarray,  # zeros
    listed: np.ndarray,  # [P, stride] the source in each place of a run, and then −1; or no rows, if runs have all
) -> None:
    K = kernel.shape[1]
    num_cells = sizes[0]
    size = K * whole_vectors(sizes[1])
    reads = np.empty(len(members), np.int64) if len(listed) else members
    for target in range(len(places)):
        if places[target, 0] >= 0:
            for index in range(places[target, 1], places[target, K + 1]):
                member = members[index]
                memory[places[target, 0] + index - places[target, 1]] = entries[target, num_cells + member]
                if len(listed):
                    reads[index] = member // listed.shape[1] * (size // K) + listed[target, member % listed.shape[1]]
    floats = np.zeros(LANES + 3 * size + 4 * K * _BLOCK + 5 * K)
    integers = np.zeros(size + K + len(places), np.int64)
    arrays = _SweepPointers(
        kernel=pointer(kernel),
        entries=pointer(entries),
        places=pointer(places),
        memory=pointer(memory),
        listed=pointer(listed),
        reads=pointer(reads),
        state=ahead(pointer(floats), -floats.ctypes.data % 64 // 8),
        live=pointer(integers),
    )
    num_listed = listed.shape[1] if len(listed) else 0
    if K == 1:  # a copy of the loop that is spared the set-up of its loops over decays
        _walk(rows, span, 1, len(places), size, num_listed, sizes, arrays)
    else:
        _walk(rows, span, K, len(places), size, num_listed, sizes, arrays)
    for target in range(len(places)):
        waiting = integers[size + K + target]
        if waiting:
            columns = places[target, K + 1] - places[target, 1] + K
            flush_buffer(ahead(pointer(memory), places[target, 0]), whole_vectors(columns), num_cells, columns, waiting)
    floats[0] = len(reads)  # keeps both alive while their pointers are in use


@inline
def _walk(
    rows: TimelineRows,
    span: tuple[int, int, int],
    K: int,
    P: int,
    size: int,
    num_listed: int,
    sizes: tuple[int, int],
    arrays: _SweepPointers,
) -> None:
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    offsets = pointer(rows.offsets)
    starts = pointer(rows.starts)
    weights = pointer(rows.weights)
    has_weights = len(rows.weights) > 0
    counts = pointer(rows.counts)
    has_counts = len(rows.counts) > 0
    cells = pointer(rows.cells)
    has_cells = len(rows.cells) > 0
    shapes = pointer(rows.shapes)
    has_shapes = len(rows.shapes) > 0
    first_read, first_scored, end = span
    num_cells, num_sources = sizes
    kernel, entries, places, memory, listed, reads, state, live = arrays
    stride = size // K
    num_links = K * num_listed if num_listed else size
    lags = ahead(state, 3 * size)  # this and the next three are [K, block]
    ups = ahead(lags, K * _BLOCK)
    downs = ahead(lags, 2 * K * _BLOCK)
    shifts = ahead(lags, 3 * K * _BLOCK)
    references = ahead(lags, 4 * K * _BLOCK)
    last_lags = ahead(references, K)
    last_ups = ahead(references, 2 * K)
    slopes = ahead(references, 3 * K)  # this and the next are an event's rate's, in each log decay
    bends = ahead(references, 4 * K)
    num_live = ahead(live, size)
    num_waiting = ahead(live, size + K)
    for k in range(K):
        references[k] = -math.inf

    sequence = 0
    while offsets[sequence + 1] <= first_read < end:
        sequence += 1
    added = first_read  # rows before this are in the state. The rest share one time, and must not excite each other.
    for low in range(first_read, end, _BLOCK):
        length = min(_BLOCK, end - low)
        for k in range(K):
            reference = references[k]
            decay = kernel[k]
            following = sequence + 1
            for i in range(length):
                lag = (times[low + i] - reference) * decay
                while offsets[following] == low + i:
                    lag = math.inf
                    following += 1
                shifts[k * _BLOCK + i] = lag if lag > HEADROOM else 0.0
                if lag > HEADROOM:
                    reference = times[low + i]
                    lag = 0.0
                lags[k * _BLOCK + i] = lag
            references[k] = reference
            for at in range(k * _BLOCK, k * _BLOCK + length, LANES):
                up, down, _ = exponentials(load(lags, at))
                store(ups, at, up)
                store(downs, at, down * kernel[K + k])

        for i in range(length):
            row = low + i
            while offsets[sequence + 1] == row:
                sequence += 1
                added = row
            while times[added] < times[row]:
                source = nodes[added]
                for k in range(K):
                    at = k * stride + source
                    up = last_ups[k] * (weights[added] if has_weights else 1.0)
                    if state[at] == 0.0 and up > 0.0:
                        live[k * stride + num_live[k]] = source
                        num_live[k] += 1
                    # Whole vectors are stored, or the next loads of those vectors would stall.
                    rise = one_hot(at & LANES - 1) * up
                    for moment in range(3):
                        place = moment * size + (at & -LANES)
                        store(state, place, load(state, place) + rise)
                        rise *= last_lags[k]
                added += 1
            for k in range(K):
                last_lags[k] = lags[k * _BLOCK + i]
                last_ups[k] = ups[k * _BLOCK + i]
                if shifts[k * _BLOCK + i] > 0.0:
                    own = ahead(state, k * stride)
                    own_live = ahead(live, k * stride)
                    num_live[k] = _move_reference(own, size, own_live, num_live[k], shifts[k * _BLOCK + i])

            target = np.int64(nodes[row])
            count = counts[row] if has_counts else 1.0
            if row < first_scored or times[row] < starts[sequence] or count == 0.0:
                continue
            if target >= P or places[target * (K + 2)] < 0:
                continue
            start = ahead(memory, places[target * (K + 2)])
            edges = ahead(places, target * (K + 2) + 1)
            first = edges[0]
            used = edges[K] - first
            width = whole_vectors(used + K)
            depth = buffer_depth(width)
            slot = num_waiting[target]
            waiting = ahead(start, buffer_at(width, num_cells))
            seen = ahead(waiting, 2 * slot * width)
            cell = cells[row] if has_cells else 0
            shape = shapes[row] if has_shapes else 1.0
            rate = entries[target * (num_cells + num_links) + cell] * shape
            for k in range(K):
                lag = last_lags[k]
                down = downs[k * _BLOCK + i]
                column = edges[k] - first
                run = edges[k + 1] - edges[k]
                values = ahead(start, column)
                features = ahead(seen, column)
                lagged = ahead(seen, width + column)
                if run == num_sources and column + stride <= width and not num_listed:
                    sums = _see_all(ahead(state, k * stride), size, stride, values, lag, down, features, lagged)
                else:
                    sums = _see_some(state, size, ahead(reads, edges[k]), run, values, lag, down, features, lagged)
                total, by_lag, by_square = sums
                by_square = by_square * down + lag * (2.0 * by_lag - lag * total)
                rate += total
                slopes[k] = kernel[2 * K + k] * total - by_lag
                bends[k] = kernel[3 * K + k] * total - (2.0 * kernel[2 * K + k] + 1.0) * by_lag + by_square
            if not rate > 1e-300:
                workspace(start, width, num_cells).totals[0] = -math.inf
                continue

            gradient = ahead(start, -num_links)
            inverse = count / rate
            for k in range(K):
                seen[used + k] = slopes[k]
                seen[width + used + k] = bends[k]
                scale = downs[k * _BLOCK + i] * inverse
                if num_listed:
                    sources = ahead(listed, target * num_listed)
                    _add_listed(ahead(gradient, k * num_listed), ahead(state, k * stride), sources, num_listed, scale)
                    continue
                at = k * stride
                while at < (k + 1) * stride:
                    store(gradient, at, load(gradient, at) + load(state, at) * scale)
                    at += LANES
            scalars = ahead(waiting, 2 * depth * width + slot)
            scalars[0] = rate
            scalars[depth] = count
            scalars[2 * depth] = cell
            scalars[3 * depth] = shape
            num_waiting[target] = slot + 1
            if slot + 1 == depth:
                flush_buffer(start, width, num_cells, used + K, depth)
                num_waiting[target] = 0


@inline
def _add_listed(
    gradient: Pointer[float], state: Pointer[float], sources: Pointer[int], most: int, scale: float
) -> None:
    for place in range(most):
        if sources[place] < 0:
            break
        gradient[place] += state[sources[place]] * scale


@inline
def _see_some(
    state: Pointer[float],
    size: int,
    links: Pointer[int],
    run: int,
    values: Pointer[float],
    lag: float,
    down: float,
    features: Pointer[float],
    lagged: Pointer[float],
) -> tuple[float, float, float]:
    """Write the features of `run` links, and the same times their lags. Returns three sums weighted by `values`."""
    total = by_lag = by_square = 0.0
    for column in range(run):
        at = links[column]
        feature = state[at] * down
        with_lag = lag * feature - state[size + at] * down
        by_square += values[column] * state[2 * size + at]
        total += values[column] * feature
        by_lag += values[column] * with_lag
        features[column] = feature
        lagged[column] = with_lag
    return total, by_lag, by_square


@inline
def _see_all(
    state: Pointer[float],
    size: int,
    stride: int,
    values: Pointer[float],
    lag: float,
    down: float,
    features: Pointer[float],
    lagged: Pointer[float],
) -> tuple[float, float, float]:
    """The same for all of a decay's sources. It writes zeros past them, to the end of their last vector."""
    total = splat(0.0)
    by_lag = splat(0.0)
    by_square = splat(0.0)
    at = 0
    while at < stride:
        value = load(values, at)
        feature = load(state, at) * down
        with_lag = feature * lag - load(state, size + at) * down
        by_square += value * load(state, 2 * size + at)
        total += value * feature
        by_lag += value * with_lag
        store(features, at, feature)
        store(lagged, at, with_lag)
        at += LANES
    return sum_lanes(total), sum_lanes(by_lag), sum_lanes(by_square)
