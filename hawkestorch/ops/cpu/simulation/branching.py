"""Exact simulation through the branching structure: every event has a Poisson number of children.

A child's target and decay come from its parent's alias table, so an event costs the same at any number of nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, jit
from ..simd import Pointer, pointer


class Choices(NamedTuple):
    """Walker's alias tables for a weighted choice in each row of a matrix, over its positive entries only."""

    totals: np.ndarray  # [rows]
    offsets: np.ndarray  # [rows + 1]
    keep: np.ndarray  # [entries] the chance of taking an entry's own column
    columns: np.ndarray  # [entries, 2] its own column and its alias


class _ChoicePointers(NamedTuple):
    offsets: Pointer[int]
    keep: Pointer[float]
    columns: Pointer[int]


def choices(weights: np.ndarray) -> Choices:
    rows, columns = np.nonzero(weights)
    totals = weights.sum(1)
    offsets = np.searchsorted(rows, np.arange(len(weights) + 1))
    keep = weights[rows, columns] / totals[rows] * np.diff(offsets)[rows]
    both = np.stack([columns, columns], 1)
    _pair_up(offsets, keep, both)
    return Choices(totals, offsets, keep, both)


@jit
def _pair_up(offsets: np.ndarray, keep: np.ndarray, columns: np.ndarray) -> None:
    """Top up every light entry from a heavy one, which may turn light itself."""
    for row in range(len(offsets) - 1):
        heavy = offsets[row]
        high = offsets[row + 1]
        for entry in range(offsets[row], high):
            light = entry
            while light <= entry and keep[light] < 1.0:
                while heavy < high and keep[heavy] < 1.0:
                    heavy += 1
                if heavy == high:
                    break
                columns[light, 1] = columns[heavy, 0]
                keep[heavy] -= 1.0 - keep[light]
                light = heavy


@inline
def _choose(table: _ChoicePointers, row: int, uniform: float) -> int:
    offsets, keep, columns = table
    low = offsets[row]
    size = offsets[row + 1] - offsets[row]
    slot = min(int(uniform * size), size - 1)
    return columns[2 * (low + slot) + (uniform * size - slot >= keep[low + slot])]


@jit
def choose_each(table: Choices, rows: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    arrays = _ChoicePointers(pointer(table.offsets), pointer(table.keep), pointer(table.columns))
    chosen = np.empty(len(rows), np.int64)
    for index in range(len(rows)):
        chosen[index] = _choose(arrays, rows[index], uniforms[index])
    return chosen


@jit
def draw_jumps(
    nodes: np.ndarray, shapes: np.ndarray, rates: np.ndarray, delays: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Gamma jumps `[N, M]`, and each event's mean number of children. The matrices are `[source, target]`."""
    jumps = np.empty((len(nodes), len(shapes)))
    means = np.zeros(len(nodes))
    for row, q in enumerate(nodes):
        for p in range(len(shapes)):
            jumps[row, p] = max(random.standard_gamma(shapes[q, p]) / rates[q, p], 1e-300)  # it can underflow to 0
            means[row] += jumps[row, p] * delays[q, p]
    return jumps, means


@jit
def choose_by_jumps(
    jumps: np.ndarray, nodes: np.ndarray, delays: np.ndarray, parents: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """A target for a child of each of `parents`, which are in order."""
    targets = np.empty(len(parents), np.int64)
    running = np.empty(jumps.shape[1])
    for child, row in enumerate(parents):
        if child == 0 or row != parents[child - 1]:
            total = 0.0
            for p in range(len(running)):
                running[p] = total = total + jumps[row, p] * delays[nodes[row], p]
        wanted = uniforms[child] * running[-1]
        target = 0
        for p in range(len(running) - 1):
            target += running[p] <= wanted
        targets[child] = target
    return targets


@jit
def descend(
    events: tuple[np.ndarray, np.ndarray, np.ndarray],  # times, nodes and paths or causes (which may be empty)
    done: int,  # events whose children exist already
    size: int,
    used: float,  # how much of event `done`'s mean offspring has been walked through
    channels: Choices,  # by source; a channel is (target or factor) · K + k
    targets: Choices,  # by channel, for a low-rank excitation; empty otherwise
    delays_array: np.ndarray,  # [1 or sources, 1 or targets, K] mean delays
    end: float,
    exponentials: np.ndarray,  # [2, draws]
    uniforms: np.ndarray,  # [0, 1 or 2, draws]: a row for each of the two choices that has more than one outcome
    inherit: bool,  # a child takes its parent's path, and not its parent's node as its cause
) -> tuple[int, int, float]:
    """Append a child for each draw, until every event has had its turn. Returns done, size and used.

    `events` must have room for a child from every draw.

    Parents are laid end to end on a line, each as long as its mean offspring. The points of one unit-rate Poisson
    process on that line then give each parent its Poisson number of children.
    """
    time_array, node_array, path_array = events
    times = pointer(time_array)
    nodes = pointer(node_array)
    paths = pointer(path_array)
    has_paths = len(path_array) > 0
    means = pointer(channels.totals)
    delays = pointer(delays_array)
    G, P, K = delays_array.shape
    first = _ChoicePointers(pointer(channels.offsets), pointer(channels.keep), pointer(channels.columns))
    second = _ChoicePointers(pointer(targets.offsets), pointer(targets.keep), pointer(targets.columns))
    for draw in range(exponentials.shape[1]):
        used += exponentials[0, draw]
        while used >= means[nodes[done]]:
            used -= means[nodes[done]]
            done += 1
            if done == size:
                return done, size, used
        source = nodes[done]
        channel = _choose(first, source, uniforms[0, draw] if len(uniforms) else 0.0)
        target, k = (channel, 0) if K == 1 else divmod(channel, K)
        if len(uniforms) == 2:
            target = _choose(second, channel, uniforms[1, draw])
        time = times[done] + exponentials[1, draw] * delays[(source * P + target) * K + k if G > 1 else k]
        if time == times[done]:
            time = np.nextafter(time, math.inf)
        times[size] = time
        nodes[size] = target
        if has_paths:
            paths[size] = paths[done] if inherit else source
        size += time <= end
    return done, size, used


@jit
def mark_among(times: np.ndarray, wanted: np.ndarray, mark: int, out: np.ndarray) -> None:
    """Write `mark` where `times` holds one of `wanted`. Both are sorted.

    Each step of such a walk waits for the one before, so eight stretches are walked at once.
    """
    if not len(wanted):
        return
    length = (len(times) + 7) // 8
    found = np.zeros(8, np.int64)
    for row in range(0, len(times), length):
        found[row // length] = np.searchsorted(wanted, times[row])
    for step in range(length):
        for stretch in range(8):
            row = stretch * length + step
            if row < len(times):
                is_wanted = times[row] == wanted[min(found[stretch], len(wanted) - 1)]
                out[row] = mark * is_wanted
                found[stretch] += is_wanted


@jit
def sort_by_buckets(
    times: np.ndarray, nodes: np.ndarray, start: float, end: float, out: tuple[np.ndarray, np.ndarray]
) -> bool:
    """Sort in linear time, by bucket and then insertion. Gives up, returning False, on very uneven times."""
    out_times, out_nodes = out
    sorted_times = pointer(out_times)
    sorted_nodes = pointer(out_nodes)
    buckets = len(times) + 1
    scale = (buckets - 1) / (end - start)
    firsts = np.zeros(buckets + 1, np.uint32)
    for time in times:
        firsts[np.uint64((time - start) * scale) + np.uint64(1)] += 1
    for index in range(buckets):
        firsts[index + 1] += firsts[index]
    for row in range(len(times)):
        bucket = np.uint64((times[row] - start) * scale)
        sorted_times[firsts[bucket]] = times[row]
        sorted_nodes[firsts[bucket]] = nodes[row]
        firsts[bucket] += 1
    budget = 40 * len(times)
    for row in range(1, len(times)):
        time = sorted_times[row]
        node = sorted_nodes[row]
        place = row
        while place > 0 and sorted_times[place - 1] > time:
            sorted_times[place] = sorted_times[place - 1]
            sorted_nodes[place] = sorted_nodes[place - 1]
            place -= 1
        sorted_times[place] = time
        sorted_nodes[place] = node
        budget -= row - place
        if budget < 0:
            return False
    return True
