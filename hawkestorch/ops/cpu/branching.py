"""Exact simulation through the branching structure: every event has a Poisson number of children.

A child's target and decay come from its parent's alias table, so an event costs the same at any number of nodes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .jit import inline, jit


class Choices(NamedTuple):
    """Walker's alias tables for a weighted choice in each row of a matrix, over its positive entries only."""

    totals: np.ndarray  # [rows]
    offsets: np.ndarray  # [rows + 1]
    keep: np.ndarray  # [entries] the chance of taking an entry's own column
    columns: np.ndarray  # [entries, 2] its own column and its alias


def choices(weights: np.ndarray) -> Choices:
    rows, columns = np.nonzero(weights)
    totals, offsets = weights.sum(1), np.searchsorted(rows, np.arange(len(weights) + 1))
    keep, both = weights[rows, columns] / totals[rows] * np.diff(offsets)[rows], np.stack([columns, columns], 1)
    _pair_up(offsets, keep, both)
    return Choices(totals, offsets, keep, both)


@jit
def _pair_up(offsets: np.ndarray, keep: np.ndarray, columns: np.ndarray) -> None:
    """Top up every light entry from a heavy one, which may turn light itself."""
    for row in range(len(offsets) - 1):
        heavy, high = offsets[row], offsets[row + 1]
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
def _choose(offsets: np.ndarray, keep: np.ndarray, columns: np.ndarray, row: int, random: Any) -> int:
    low, size = offsets[row], offsets[row + 1] - offsets[row]
    if size == 1:
        return columns[low, 0]
    spot = random.random() * size
    slot = min(int(spot), size - 1)
    return columns[low + slot, int(spot - slot >= keep[low + slot])]


@jit
def descend(
    events: Any,  # times, nodes and paths, with room to spare
    done: int,  # events whose children exist already
    size: int,
    owed: int,  # children that event `done` still owes, or −1
    channels: Choices,  # by source; a channel is (target or factor) · K + k
    targets: Choices,  # by channel, for a low-rank excitation; empty otherwise
    delays: np.ndarray,  # [1 or sources, 1 or targets, K] mean delays
    end: float,
    random: Any,
) -> tuple[int, int, int]:
    """Append children until every event has had its turn or the arrays are full. Returns done, size and owed."""
    times, nodes, paths = events
    means, offsets, keep, columns = channels
    _, target_offsets, target_keep, target_columns = targets
    childless, K, per_pair = np.exp(-means), delays.shape[2], delays.shape[0] > 1
    while done < size:
        source = nodes[done]
        if owed < 0 and means[source] > 20.0:
            owed = random.poisson(min(means[source], 1e15))
        elif owed < 0:
            owed, chance, spot = 0, childless[source], random.random()
            while spot > chance > 0.0:
                spot -= chance
                owed += 1
                chance *= means[source] / owed
        while owed:
            if size == len(times):
                return done, size, owed
            channel = _choose(offsets, keep, columns, source, random)
            target, k = (channel, 0) if K == 1 else divmod(channel, K)
            if len(target_keep):
                target = _choose(target_offsets, target_keep, target_columns, channel, random)
            delay = delays[source, target, k] if per_pair else delays[0, 0, k]
            time = times[done] + delay * random.standard_exponential()
            if time == times[done]:
                time = np.nextafter(time, math.inf)
            times[size], nodes[size], paths[size] = time, target, paths[done]
            size += time <= end
            owed -= 1
        done, owed = done + 1, -1
    return done, size, owed


@jit
def sort_by_buckets(times: np.ndarray, nodes: np.ndarray, start: float, end: float, out: Any) -> bool:
    """Sort in linear time, by bucket and then insertion. Gives up, returning False, on very uneven times."""
    sorted_times, sorted_nodes = out
    buckets = len(times) + 1
    scale, firsts = (buckets - 1) / (end - start), np.zeros(buckets + 1, np.uint32)
    for time in times:
        firsts[np.uint64((time - start) * scale) + np.uint64(1)] += 1
    for index in range(buckets):
        firsts[index + 1] += firsts[index]
    for row in range(len(times)):
        bucket = np.uint64((times[row] - start) * scale)
        sorted_times[firsts[bucket]], sorted_nodes[firsts[bucket]] = times[row], nodes[row]
        firsts[bucket] += 1
    budget = 40 * len(times)
    for row in range(1, len(times)):
        time, node, place = sorted_times[row], sorted_nodes[row], row
        while place > 0 and sorted_times[place - 1] > time:
            sorted_times[place], sorted_nodes[place] = sorted_times[place - 1], sorted_nodes[place - 1]
            place -= 1
        sorted_times[place], sorted_nodes[place] = time, node
        budget -= row - place
        if budget < 0:
            return False
    return True
