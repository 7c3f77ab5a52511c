"""The layer's passes, in which each sequence may have parameters of its own. One compilation serves every size.

Parameters are `[1 or B, targets, entries]`, padded to whole vectors, and their gradients are alike.
"""

from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..simd import FLUSH, LANES, Pointer, Vector, exponentials, load, pointer, splat, store, sum_lanes, where_below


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


@inline
def _fade(state: Pointer[float], decay: Pointer[float], size: int, period: int, gap: float, has_slope: bool) -> None:
    """S ← d S, and its slope in the decay V ← d (V − Δ S). The decays repeat after `period` entries."""
    for first in range(0, min(period, size), LANES):
        left = exponentials(load(decay, first) * gap).left
        at = first
        while at < size:
            total = load(state, at)
            store(state, at, _flushed(total * left))
            if has_slope:
                store(state, size + at, _flushed((load(state, size + at) - gap * total) * left))
            at += period


@jit
def walk(
    rows: WalkRows,
    weights: np.ndarray,
    links: WalkLinks,  # an entry for each source and decay
    num_decays: int,
    is_density: bool,
    state_array: np.ndarray,  # scratch: [2, entries]
    excited: np.ndarray,  # out, without pulls
    gradients: WalkLinks,  # added to, with them
) -> None:
    times = pointer(rows.times)
    nodes = pointer(rows.nodes)
    state = pointer(state_array)
    has_pulls = len(rows.pulls) > 0
    _, num_groups, size = links.decay.shape
    period = num_decays * LANES if num_groups == 1 else size
    for sequence in range(rows.first, rows.last):
        low = rows.offsets[sequence]
        excitation = pointer(links.excitation[sequence % len(links.excitation)])
        d_excitation = pointer(gradients.excitation[sequence % len(gradients.excitation)])
        for group in range(num_groups):
            decay = pointer(links.decay[sequence % len(links.decay), group])
            d_decay = pointer(gradients.decay[sequence % len(gradients.decay), group])
            for at in range(2 * size):
                state[at] = 0.0
            pending = low  # rows join the state once time moves on, since ties do not excite each other
            for row in range(low, rows.offsets[sequence + 1]):
                gap = times[row] - times[pending]
                if gap > 0.0:
                    for earlier in range(pending, row):
                        for at in range(nodes[earlier] * num_decays, (nodes[earlier] + 1) * num_decays):
                            state[at] += weights[earlier] * (decay[at] if is_density else 1.0)
                            state[size + at] += weights[earlier] * is_density
                    pending = row
                    _fade(state, decay, size, period, gap, has_pulls)
                if num_groups > 1 and nodes[row] != group:
                    continue
                own = nodes[row] * size
                if has_pulls:
                    pull = rows.pulls[row]
                    for at in range(0, size, LANES):
                        slope = load(excitation, own + at) * load(state, size + at)
                        store(d_excitation, own + at, load(d_excitation, own + at) + pull * load(state, at))
                        store(d_decay, at, load(d_decay, at) + pull * slope)
                else:
                    total = splat(0.0)
                    for at in range(0, size, LANES):
                        total += load(excitation, own + at) * load(state, at)
                    excited[row] = sum_lanes(total)


@jit
def add_offspring(
    rows: WalkRows,
    links: WalkLinks,  # [1 or B, sources, entries], with an entry for each of G targets and decay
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
