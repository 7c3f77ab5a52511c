"""The fused pass for a dense excitation and shared decays: the value and every gradient, nothing stored per event.

The state is kept by source and as of a reference time for each decay, so that time passing costs nothing:

    total[k, q]  = Σ_j w_j exp(decay_k x_j)        over earlier events j of source q, with x = t − reference
    lagged[k, q] = Σ_j w_j exp(decay_k x_j) x_j
    rate_i       = base_i + Σ_k exp(−decay_k x_i) amplitude[m_i, k, :] · total[k, :]

A reference moves up to the present only when the exponent would pass `HEADROOM`. The decay's gradient
takes lagged − x · total, which then cancels by at most that factor: two digits, however large the times are.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..scan_arrays import ScanGradients, ScanRows, ScanSums
from ..simd import (
    FLUSH,
    HEADROOM,
    LANES,
    Pointer,
    Vector,
    ahead,
    exponentials,
    load,
    one_hot,
    pointer,
    prefetch,
    splat,
    store,
    sum_lanes,
    sum_logs,
    where_below,
)
from . import nonzero_vectors, one_node

BLOCK = 128  # events whose exponentials are computed together
SHORT = 64  # up to this many sources, the loops over a row are unrolled


class Variant(NamedTuple):
    """Facts for the compiler, each as the length of a tuple."""

    vectors: tuple[int, ...]  # of a short row; none for a long one
    is_general: tuple[int, ...]  # any optional array is in use
    is_single: tuple[int, ...]  # there is one node
    is_listed: tuple[int, ...]  # the live vectors are listed, which only rows longer than `SHORT` may do


class _Sources(NamedTuple):
    total: Pointer[float]
    lagged: Pointer[float]
    lists: Pointer[int]  # as in `live`
    is_listed: bool


def scratch_size(num_decays: int) -> int:
    return BLOCK + num_decays * (5 * BLOCK + 3 * LANES)


def variant(num_sources: int, general: bool, listed: bool) -> Variant:
    vectors = -(-num_sources // LANES) if num_sources <= SHORT else 0
    is_single = num_sources == 1 and not general
    return Variant((0,) * vectors, (0,) * general, (0,) * is_single, (0,) * listed)


@inline
def _add_event(
    held: _Sources, up: Pointer[float], lags: Pointer[float], i: int, source: int, weight: float, K: int, W: int
) -> None:
    total, lagged, lists, listed = held
    if W > SHORT:
        for k in range(K):
            total[k * W + source] += weight * up[k * BLOCK + i]
            lagged[k * W + source] += weight * up[k * BLOCK + i] * lags[k * BLOCK + i]
            nonzero_vectors.add(lists, listed, k, k * W + (source & -LANES), K, W)
        return
    # In a short row a whole vector is rewritten: the next load would stall behind a store to just one of its lanes.
    hit = one_hot(source & (LANES - 1)) * weight
    at = source & -LANES if W > LANES else 0
    for k in range(K):
        added = hit * up[k * BLOCK + i]
        store(total, at + k * W, load(total, at + k * W) + added)
        store(lagged, at + k * W, load(lagged, at + k * W) + added * lags[k * BLOCK + i])


@inline
def _dots(held: _Sources, strengths: Pointer[float], slopes: Pointer[float], k: int, W: int) -> tuple[Vector, Vector]:
    """A target's row times decay k's total and lagged states, by lane. Scattered `slopes` are fetched meanwhile."""
    total, lagged, lists, listed = held
    dot = lag_dot = splat(0.0)
    done = 0
    if W > SHORT and not listed:  # four sums of each kind, so that no multiply-add waits for the one before
        dot1 = dot2 = dot3 = lag1 = lag2 = lag3 = splat(0.0)
        done = W // (4 * LANES) * 4
        for at in range(k * W, k * W + done * LANES, 4 * LANES):
            first = load(strengths, at)
            second = load(strengths, at + LANES)
            third = load(strengths, at + 2 * LANES)
            fourth = load(strengths, at + 3 * LANES)
            dot = dot + first * load(total, at)
            lag_dot = lag_dot + first * load(lagged, at)
            dot1 = dot1 + second * load(total, at + LANES)
            lag1 = lag1 + second * load(lagged, at + LANES)
            dot2 = dot2 + third * load(total, at + 2 * LANES)
            lag2 = lag2 + third * load(lagged, at + 2 * LANES)
            dot3 = dot3 + fourth * load(total, at + 3 * LANES)
            lag3 = lag3 + fourth * load(lagged, at + 3 * LANES)
        dot = (dot + dot1) + (dot2 + dot3)
        lag_dot = (lag_dot + lag1) + (lag2 + lag3)
    for j in range(done, nonzero_vectors.length(lists, listed, k, W)):
        at = nonzero_vectors.entry(lists, listed, k, j, W)
        if listed:
            prefetch(slopes, at)
        dot += load(strengths, at) * load(total, at)
        lag_dot += load(strengths, at) * load(lagged, at)
    return dot, lag_dot


@inline
def _lay_out(times: Pointer[float], size: int, decay: float, reference: Pointer[float], lags: Pointer[float]) -> bool:
    """A block's lags for one decay, each from the reference before its row. True of a full block that moves none."""
    last = reference[0]
    if size == BLOCK and (times[size - 1] - last) * decay <= HEADROOM:
        for i in range(0, BLOCK, LANES):
            store(lags, i, load(times, i) - last)
        return True
    for i in range(size):
        lags[i] = times[i] - last
        if lags[i] * decay > HEADROOM:
            last = times[i]
    reference[0] = last
    return False


@inline
def _rescale(held: _Sources, k: int, factor: float, x: float, K: int, W: int) -> None:
    """Move decay k's state on by the time x, over which it shrinks by `factor`."""
    total, lagged, lists, listed = held
    least = FLUSH / factor
    length = nonzero_vectors.length(lists, listed, k, W)
    nonzero_vectors.restart(lists, listed, k, W)
    for j in range(length):
        at = nonzero_vectors.entry(lists, listed, k, j, W)
        before = load(total, at)
        kept = where_below(before, least, 0.0, factor)
        store(lagged, at, (load(lagged, at) - before * x) * kept)
        store(total, at, before * kept)
        nonzero_vectors.keep(lists, listed, k, at, sum_lanes(kept) != 0.0, K, W)


@jit
def scan_dense(
    rows: ScanRows,
    base_array: np.ndarray,  # [P], or [N] if `inverse_array` is not empty
    amplitude_array: np.ndarray,  # [P, K, W], the sources padded to whole vectors
    decays: tuple[float, ...],  # a tuple, so that K is known when compiling
    state: ScanSums,  # total [K, W], lagged [K, W], pending [W], as of the first row; overwritten
    targets: tuple[int, int],  # only rows of these nodes are scored
    gradient: bool,
    sums: ScanGradients,  # gradients for base [P], amplitude [P, K, W] and decay [K]; added to
    inverse_array: np.ndarray,  # [N] count / rate of each scored row
    scratch: np.ndarray,
    integers: np.ndarray,  # int64 scratch: W + 1, then `live.size`
    known: Variant,
) -> float:
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    weights = pointer(rows.weights)
    counts = pointer(rows.counts)
    general = len(known.is_general) > 0
    weighted = general and len(rows.weights) > 0
    counted = general and len(rows.counts) > 0
    per_event = general and len(inverse_array) > 0
    offsets = rows.offsets
    starts = rows.starts
    base = pointer(base_array)
    amplitude = pointer(amplitude_array)
    inverses = pointer(inverse_array)
    total = pointer(state.total)
    lagged = pointer(state.lagged)
    pending = pointer(state.pending)
    waiting = pointer(integers)
    d_base = pointer(sums.base)
    d_amplitude = pointer(sums.amplitude)
    K = len(decays)
    W = LANES * len(known.vectors) if len(known.vectors) else amplitude_array.shape[2]
    work = pointer(scratch)
    lags = work
    up = ahead(work, K * BLOCK)
    down = ahead(work, 2 * K * BLOCK)
    rates = ahead(work, 3 * K * BLOCK)
    slope = ahead(rates, BLOCK)  # this event's ∂rate/∂decay, by lane
    d_decay = ahead(slope, K * LANES)
    references = ahead(d_decay, K * LANES)
    seen = ahead(d_decay, 2 * K * LANES)
    lists = ahead(waiting, W + 1)
    listed = len(known.is_listed) > 0
    sources = _Sources(total, lagged, lists, listed)
    first_target, last_target = targets
    for k in range(K):
        store(d_decay, k * LANES, splat(0.0))
        nonzero_vectors.restart(lists, listed, k, W)
        for at in range(k * W, (k + 1) * W, LANES):
            nonzero_vectors.keep(lists, listed, k, at, sum_lanes(load(total, at) - load(lagged, at)) != 0.0, K, W)

    # Tied events wait in `pending` until time moves on; `waiting` lists their sources.
    num_waiting = 0
    for q in range(W):
        if pending[q] != 0.0:
            waiting[num_waiting] = q
            num_waiting += 1

    value = 0.0
    for sequence in range(len(starts)):
        low = offsets[sequence]
        high = offsets[sequence + 1]
        start = starts[sequence]
        if low == high:
            continue
        if sequence > 0:
            for k in range(K):
                _rescale(sources, k, 0.0, 0.0, K, W)
        for k in range(K):
            references[k] = times[low]
        for block in range(low, high, BLOCK):
            size = min(BLOCK, high - block)
            steady = True
            for k in range(K):
                decay = decays[k]
                steady &= _lay_out(ahead(times, block), size, decay, ahead(references, k), ahead(lags, k * BLOCK))
                for at in range(k * BLOCK, k * BLOCK + size, LANES):
                    grown, shrunk, _ = exponentials(load(lags, at) * decay)
                    store(up, at, grown)
                    store(down, at, shrunk)
            plain = (
                len(known.is_single) > 0
                and steady
                and block + size < high
                and not num_waiting
                and times[block] >= start
            )
            if plain and not one_node.has_ties(times, block, BLOCK):
                arrays = one_node.BlockPointers(lags, rates, up, down, seen, ahead(seen, K * BLOCK))
                gradients = one_node.GradientPointers(d_base, d_amplitude, d_decay)
                one_node.score_block(arrays, total, lagged, base[0], amplitude, K, BLOCK, gradient, gradients)
                value += sum_logs(rates, BLOCK)
                continue
            for i in range(0, size, LANES):
                store(rates, i, splat(1.0))

            for i in range(size):
                row = block + i
                time = times[row]
                node = np.int64(nodes[row])
                if not steady:
                    for k in range(K):
                        at = k * BLOCK + i
                        if lags[at] * decays[k] > HEADROOM:
                            _rescale(sources, k, down[at], lags[at], K, W)
                            lags[at] = 0.0
                            up[at] = 1.0
                            down[at] = 1.0

                count = counts[row] if counted else 1.0
                if first_target <= node < last_target and time >= start and count != 0.0:
                    origin = node * K * W
                    coming = np.int64(nodes[min(row + 1, high - 1)]) * K * W
                    excited = splat(0.0)
                    for k in range(K):
                        dot, lag_dot = _dots(sources, ahead(amplitude, origin), ahead(d_amplitude, origin), k, W)
                        excited += dot * down[k * BLOCK + i]
                        store(slope, k * LANES, lag_dot - dot * lags[k * BLOCK + i])
                    rate = base[row if per_event else node] + sum_lanes(excited)
                    rates[i] = rate
                    inverse = count / rate
                    if per_event:
                        inverses[row] = inverse
                    if gradient:
                        d_base[node] += inverse
                        for k in range(K):
                            share = splat(inverse * down[k * BLOCK + i])
                            store(d_decay, k * LANES, load(d_decay, k * LANES) + share * load(slope, k * LANES))
                            for j in range(nonzero_vectors.length(lists, listed, k, W)):
                                at = nonzero_vectors.entry(lists, listed, k, j, W)
                                if listed:  # the processor cannot guess these addresses
                                    prefetch(amplitude, coming + at)
                                store(
                                    d_amplitude, origin + at, load(d_amplitude, origin + at) + share * load(total, at)
                                )

                weight = weights[row] if weighted else 1.0
                if row + 1 < high and times[row + 1] == time:
                    if weight != 0.0:
                        waiting[num_waiting] = node
                        num_waiting += pending[node] == 0.0
                        pending[node] += weight
                else:
                    _add_event(sources, up, lags, i, node, weight, K, W)
                    while num_waiting:
                        num_waiting -= 1
                        source = waiting[num_waiting]
                        _add_event(sources, up, lags, i, source, pending[source], K, W)
                        pending[source] = 0.0

            if counted:
                for i in range(size):
                    value += counts[block + i] * math.log(rates[i])
            else:
                value += sum_logs(rates, (size + LANES - 1) & -LANES)

    for k in range(K):
        sums.decay[k] += sum_lanes(load(d_decay, k * LANES))
    return value
