"""The layer's passes, in which each sequence may have parameters of its own. One compilation serves every size.

A parameter's first axis is of length 1 or B, and its gradient has its shape.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..simd import (
    FLUSH,
    LANES,
    Pointer,
    Vector,
    ahead,
    exponentials,
    load,
    pointer,
    splat,
    store,
    sum_lanes,
    where_below,
)


class WalkRows(NamedTuple):
    times: np.ndarray
    nodes: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    pulls: np.ndarray  # empty unless the gradients are wanted
    first: int  # the sequences to walk
    last: int


class WalkLinks(NamedTuple):
    excitation: np.ndarray
    decay: np.ndarray


@inline
def _flushed(values: Vector) -> Vector:
    return where_below(values, FLUSH, where_below(values, -FLUSH, values, 0.0), values)


class _State(NamedTuple):
    """Each has an entry for every source and decay, and then zeros."""

    total: Pointer[float]  # S
    slope: Pointer[float]  # V, its slope in the decay
    decay: Pointer[float]
    d_decay: Pointer[float]
    ones: Pointer[float]  # a vector of zeros and then a 1 for each decay, to pick out a source's entries
    size: int
    num_decays: int
    has_slope: bool


SCRATCH_ROWS = 5
SPARE = 3 * LANES  # entries of each, past those of the state


@inline
def _jump(state: _State, source: int, weight: float, is_density: bool) -> None:
    """By whole vectors, since the processor stalls if it reads a vector just after a part of it was written."""
    first = source * state.num_decays
    for step in range(0, state.num_decays + LANES - 1, LANES):
        at = (first & -LANES) + step
        jumps = weight * load(state.ones, LANES + at - first)
        store(state.total, at, load(state.total, at) + (jumps * load(state.decay, at) if is_density else jumps))
        if state.has_slope and is_density:
            store(state.slope, at, load(state.slope, at) + jumps)


@inline
def _fade(state: _State, period: int, gap: float) -> None:
    """S ← d S and V ← d (V − Δ S). The decays repeat after `period` entries."""
    for first in range(0, min(period, state.size), LANES):
        left = exponentials(load(state.decay, first) * gap).left
        at = first
        while at < state.size:
            total = load(state.total, at)
            store(state.total, at, _flushed(total * left))
            if state.has_slope:
                store(state.slope, at, _flushed((load(state.slope, at) - gap * total) * left))
            at += period


@inline
def _read(state: _State, excitation: Pointer[float]) -> float:
    whole = state.size & -LANES
    lanes = splat(0.0)
    for at in range(0, whole, LANES):
        lanes += load(excitation, at) * load(state.total, at)
    total = sum_lanes(lanes)
    for at in range(whole, state.size):
        total += excitation[at] * state.total[at]
    return total


@inline
def _pull(state: _State, excitation: Pointer[float], d_excitation: Pointer[float], pull: float) -> None:
    whole = state.size & -LANES
    for at in range(0, whole, LANES):
        store(d_excitation, at, load(d_excitation, at) + pull * load(state.total, at))
        store(state.d_decay, at, load(state.d_decay, at) + pull * load(excitation, at) * load(state.slope, at))
    for at in range(whole, state.size):
        d_excitation[at] += pull * state.total[at]
        state.d_decay[at] += pull * excitation[at] * state.slope[at]


@jit
def walk(
    rows: WalkRows,
    weights: np.ndarray,
    links: WalkLinks,  # [1 or B, targets, M, K]
    is_density: bool,
    scratch: np.ndarray,  # zeros: [SCRATCH_ROWS, M · K + SPARE or more]
    excited: np.ndarray,  # out, without pulls
    gradients: WalkLinks,  # added to, with them
) -> None:
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    pulls = pointer(rows.pulls)
    row_weights = pointer(weights)
    _, num_groups, num_nodes, num_decays = links.decay.shape
    size = num_nodes * num_decays
    period = num_decays * LANES // math.gcd(num_decays, LANES) if num_groups == 1 else size
    state = _State(
        pointer(scratch[0]),
        pointer(scratch[1]),
        pointer(scratch[2]),
        pointer(scratch[3]),
        pointer(scratch[4]),
        size,
        num_decays,
        len(rows.pulls) > 0,
    )
    for k in range(num_decays):
        state.ones[LANES + k] = 1.0
    for sequence in range(rows.first, rows.last):
        excitation = pointer(links.excitation[sequence % len(links.excitation)])
        d_excitation = pointer(gradients.excitation[sequence % len(gradients.excitation)])
        for group in range(num_groups):
            decay = pointer(links.decay[sequence % len(links.decay), group])
            for at in range(size):
                state.total[at] = 0.0
                state.slope[at] = 0.0
                state.decay[at] = decay[at]
                state.d_decay[at] = 0.0
            pending = rows.offsets[sequence]  # rows join the state once time moves on, so ties do not excite each other
            for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
                gap = times[row] - times[pending]
                if gap > 0.0:
                    for earlier in range(pending, row):
                        _jump(state, nodes[earlier], row_weights[earlier], is_density)
                    pending = row
                    _fade(state, period, gap)
                if num_groups > 1 and nodes[row] != group:
                    continue
                own = nodes[row] * size
                if state.has_slope:
                    _pull(state, ahead(excitation, own), ahead(d_excitation, own), pulls[row])
                else:
                    excited[row] = _read(state, ahead(excitation, own))
            if state.has_slope:
                d_decay = pointer(gradients.decay[sequence % len(gradients.decay), group])
                for at in range(size):
                    d_decay[at] += state.d_decay[at]


@jit
def add_offspring(
    rows: WalkRows,
    links: WalkLinks,  # [1 or B, sources, entries], with one for each of G targets and decay, in whole vectors
    offspring: np.ndarray,  # out, without pulls
    gradients: WalkLinks,  # added to, with them
) -> None:
    size = links.decay.shape[2]
    for sequence in range(rows.first, rows.last):
        excitation = pointer(links.excitation[sequence % len(links.excitation)])
        decay = pointer(links.decay[sequence % len(links.decay)])
        d_excitation = pointer(gradients.excitation[sequence % len(gradients.excitation)])
        d_decay = pointer(gradients.decay[sequence % len(gradients.decay)])
        for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
            entry = max(rows.times[row], rows.starts[sequence])
            age = entry - rows.times[row]
            span = rows.ends[sequence] - entry
            total = splat(0.0)
            for at in range(rows.nodes[row] * size, (rows.nodes[row] + 1) * size, LANES):
                # mass = exp(−decay · age) · (1 − exp(−decay · span))
                _, left, spent = exponentials(load(decay, at) * span)
                at_entry = exponentials(load(decay, at) * age).left if age > 0.0 else splat(1.0)
                total += load(excitation, at) * at_entry * spent
                if len(rows.pulls):
                    pull = rows.pulls[row] * at_entry
                    store(d_excitation, at, load(d_excitation, at) + pull * spent)
                    store(d_decay, at, load(d_decay, at) + pull * load(excitation, at) * (span * left - age * spent))
            if not len(rows.pulls):
                offspring[row] = sum_lanes(total)
