"""Rough sums, in float32, of every source's feature over the rates of some targets' events, for one decay.

Where few events are within the decay's reach, an event looks back at them one by one. Elsewhere the state is taken
only at the start of short bins, and each event reads its bin's. What a source adds within its own bin then goes unseen,
so that mass is counted and comes off its cost.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, inline, jit
from ..simd import ahead, pointer, prefetch
from .gram import TimelineRows

_CROWD = 12.0  # rows within reach, from which bins are used
_LOOK_BACK = 60  # rows
_FADED = 1e-5  # the end of a look back
_AHEAD = 3  # events, whose rows are fetched early
_TILE = 128  # sources, whose snapshots stay in the cache together
_BLOCK_BINS = 2048
_BLOCK_ROWS = 1 << 16
_BIN_ROWS = 4096
_LEAST = 1e-8  # this and the next bound the two factors of a term, so that float32 holds its square
_MOST = 1e9


class Probe(NamedTuple):
    decay: float
    boost: float  # the kernel's height at a lag of 0, over the decay
    width: float  # of a bin
    units: np.ndarray  # [sources] which bring a source's weights near 1
    inverse_rates: np.ndarray  # [rows] in float32, and 0 for a row that is not scored
    places: np.ndarray  # [sources] each target's row in the sums, or −1


class RoughSums(NamedTuple):
    """Features are times the `units`."""

    sums: np.ndarray  # [targets, sources] of count · feature / rate
    squares: np.ndarray  # [targets, sources] of count · (feature / rate)²
    unseen: np.ndarray  # [sources] mass


class _Block(NamedTuple):
    """Rows from `first` on, of which those before `low` are there only to be looked back at."""

    first: int
    low: int
    high: int
    fades: np.ndarray  # [rows + 1] since the row before, and 0 at a sequence's first
    sizes: np.ndarray  # [rows] weights in their sources' units
    marks: np.ndarray  # [rows] its bin; or else −1 less the number of the block's rows that are earlier
    lefts: np.ndarray  # [rows] the fade since its bin's start
    openings: np.ndarray  # [bins + 1] the bins' first rows, and `high`


@jit
def add_rough_sums(rows: TimelineRows, probe: Probe, out: RoughSums) -> None:
    state = np.zeros(len(probe.units), np.float32)
    snapshots = np.empty((_BLOCK_BINS + 1, _TILE), np.float32)
    low = 0
    crowd = 0.0
    while low < len(rows.times):
        block, crowd = _cut(rows, probe, low, crowd, out.unseen)
        keys = np.empty(block.high - low, np.int32)
        for row in range(low, block.high):
            place = probe.places[rows.nodes[row]]
            is_scored = place >= 0 and probe.inverse_rates[row] > 0.0
            keys[row - low] = 2 * place + (block.marks[row - block.first] >= 0) if is_scored else -1
        order, edges = _grouped(keys, 2 * len(out.sums), low)
        _look_back(rows, probe, block, order, edges, out)
        _read_bins(rows, probe, block, order, edges, state, snapshots, out)
        low = block.high


@helper
def _grouped(keys: np.ndarray, size: int, low: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows from `low` on by their keys, without those of −1, and where each key's begin."""
    edges = np.zeros(size + 3, np.int64)
    for key in keys:
        edges[key + 3] += 1
    for key in range(size + 2):
        edges[key + 1] += edges[key]
    order = np.empty(len(keys), np.int64)
    for index, key in enumerate(keys):
        order[edges[key + 2]] = low + index
        edges[key + 2] += 1
    return order, edges[1:]


@helper
def _cut(rows: TimelineRows, probe: Probe, low: int, crowd: float, unseen: np.ndarray) -> tuple[_Block, float]:
    """The next block. `crowd` is the faded count of the rows before it, and is returned for the next."""
    times = rows.times
    first = max(low - _LOOK_BACK, 0)
    last = min(low + _BLOCK_ROWS, len(times))
    sequence = 0
    while rows.offsets[sequence + 1] < last:
        sequence += 1
    while last < rows.offsets[sequence + 1] and times[last] == times[last - 1]:
        last += 1
    fades = np.empty(last - first + 1)
    marks = np.empty(last - first, np.int32)
    lefts = np.empty(last - first)
    openings = np.empty(_BLOCK_BINS + 1, np.int64)
    while rows.offsets[sequence] > first:
        sequence -= 1
    bins = 0
    row = first
    while row < last and bins < _BLOCK_BINS:
        while rows.offsets[sequence + 1] <= row:
            sequence += 1
        end = min(rows.offsets[sequence + 1], last)
        fade = _fade(probe.decay * (times[row] - times[row - 1])) if row > rows.offsets[sequence] else 0.0
        fades[row - first] = fade
        if row < low:
            row += 1
            continue
        crowd *= fade
        is_crowded = crowd * probe.boost >= _CROWD
        until = times[row] + probe.width * is_crowded
        opening = row
        left = 1.0
        while row < end and times[row] <= until + 1e-3 * probe.width * is_crowded:
            if row > opening:
                if row - opening >= _BIN_ROWS and times[row] > times[row - 1]:
                    break
                fade = fades[row - first] = _fade(probe.decay * (times[row] - times[row - 1]))
                left *= fade
                crowd *= fade
            marks[row - first] = bins if is_crowded else -1 - (opening - first)
            lefts[row - first] = left
            crowd += 1.0
            row += 1
        if is_crowded:
            openings[bins] = opening
            bins += 1
            until = min(until, times[row] if row < rows.offsets[sequence + 1] else rows.ends[sequence])
            ending = math.exp(-probe.decay * (until - times[opening]))
            for each in range(opening, row):
                mass = (1.0 - ending / lefts[each - first]) * (times[each] >= rows.starts[sequence])
                unseen[rows.nodes[each]] += mass * (rows.weights[each] if len(rows.weights) else 1.0)
    fades[row - first] = _fade(probe.decay * (times[row] - times[row - 1])) if row < rows.offsets[sequence + 1] else 0.0
    openings[bins] = row
    sizes = np.empty(row - first)
    for each in range(first, row):
        sizes[each - first] = probe.units[rows.nodes[each]] * (rows.weights[each] if len(rows.weights) else 1.0)
    return _Block(first, low, row, fades, sizes, marks, lefts, openings[: bins + 1]), crowd


@inline
def _fade(lag: float) -> float:
    return math.exp(-lag) if lag < 60.0 else 0.0


@inline
def _bounded(share: float) -> float:
    return min(max(share, _LEAST), _MOST)


@helper
def _look_back(
    rows: TimelineRows, probe: Probe, block: _Block, order: np.ndarray, edges: np.ndarray, out: RoughSums
) -> None:
    seen = np.zeros(len(probe.units))
    seen_by = np.full(len(probe.units), -1)
    nodes = ahead(pointer(rows.nodes), block.first)
    fades = pointer(block.fades)
    sizes = pointer(block.sizes)
    for place in range(len(out.sums)):
        sums = pointer(out.sums[place])
        squares = pointer(out.squares[place])
        for index in range(edges[2 * place], edges[2 * place + 1]):
            row = order[index]
            coming = order[min(index + _AHEAD, len(order) - 1)] - block.first
            prefetch(pointer(block.marks), coming)
            prefetch(pointer(probe.inverse_rates), coming + block.first)
            prefetch(nodes, coming - 1)
            prefetch(fades, coming - 1)
            prefetch(sizes, coming - 1)
            count = rows.counts[row] if len(rows.counts) else 1.0
            share = _bounded(probe.decay * probe.inverse_rates[row])
            earlier = -1 - block.marks[row - block.first]
            left = probe.boost
            for before in range(earlier - 1, max(earlier - _LOOK_BACK, 0) - 1, -1):
                left *= fades[before + 1]
                if left < _FADED:
                    break
                source = np.uint32(nodes[before])
                term = share * left * sizes[before]
                so_far = seen[source] if seen_by[source] == row else 0.0
                sums[source] += count * term
                squares[source] += count * term * (term + 2.0 * so_far)
                seen[source] = so_far + term
                seen_by[source] = row


@helper
def _read_bins(
    rows: TimelineRows,
    probe: Probe,
    block: _Block,
    order: np.ndarray,
    edges: np.ndarray,
    state: np.ndarray,  # [sources] at the block's start, and afterwards at its end
    snapshots: np.ndarray,
    out: RoughSums,
) -> None:
    bin_fades, next_bins, rises = _rises(probe, block)
    tiles = np.empty(len(rises), np.int32)
    for index in range(len(rises)):
        tiles[index] = rows.nodes[block.low + index] // _TILE if rises[index] > _LEAST else -1
    by_tile, tile_edges = _grouped(tiles, (len(state) + _TILE - 1) // _TILE, 0)
    bins = np.empty(len(order), np.int32)
    factors = np.empty((len(order), 2), np.float32)
    for index in range(edges[0], len(order)):
        row = order[index]
        bins[index] = block.marks[row - block.first]
        share = _bounded(probe.decay * probe.inverse_rates[row] * block.lefts[row - block.first])
        factors[index, 0] = share * (rows.counts[row] if len(rows.counts) else 1.0)
        factors[index, 1] = share * factors[index, 0]

    for start in range(0, len(state), _TILE):
        size = min(_TILE, len(state) - start)
        for index in range(len(bin_fades) * _TILE):
            pointer(snapshots)[index] = 0.0
        for index in by_tile[tile_edges[start // _TILE] : tile_edges[start // _TILE + 1]]:
            snapshots[next_bins[index], rows.nodes[block.low + index] - start] += rises[index]
        carried = ahead(pointer(state), start)
        for index, fade in enumerate(bin_fades):
            snapshot = ahead(pointer(snapshots), index * _TILE)
            for source in range(size):
                value = snapshot[source] + fade * carried[source]
                snapshot[source] = carried[source] = value if value > np.float32(_LEAST) else np.float32(0.0)
        for place in range(len(out.sums)):
            sums = ahead(pointer(out.sums), place * len(state) + start)
            squares = ahead(pointer(out.squares), place * len(state) + start)
            last = edges[2 * place + 2] - 1
            for one in range(edges[2 * place + 1], last + 1, 2):  # two events at a time, which halves the stores
                other = min(one + 1, last)
                first = ahead(pointer(snapshots), bins[one] * _TILE)
                second = ahead(pointer(snapshots), bins[other] * _TILE)
                to_sum = factors[one, 0]
                to_square = factors[one, 1]
                other_to_sum = factors[other, 0] * np.float32(other > one)
                other_to_square = factors[other, 1] * np.float32(other > one)
                for source in range(size):
                    seen = first[source]
                    also_seen = second[source]
                    sums[source] += to_sum * seen + other_to_sum * also_seen
                    squares[source] += to_square * seen * seen + other_to_square * also_seen * also_seen


@helper
def _rises(probe: Probe, block: _Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state's fade up to each bin; and for each row, the first bin that sees it and what it adds to that."""
    bin_fades = np.zeros(len(block.openings), np.float32)
    next_bins = np.empty(block.high - block.low, np.int32)
    rises = np.empty(block.high - block.low, np.float32)
    for index, opening in enumerate(block.openings):
        left = 1.0
        for row in range(opening - 1, (block.openings[index - 1] if index else block.low) - 1, -1):
            left = left * block.fades[row + 1 - block.first] if left > 1e-20 else 0.0
            next_bins[row - block.low] = index
            rises[row - block.low] = min(left * probe.boost * block.sizes[row - block.first], _MOST)
        bin_fades[index] = left if left > 1e-20 else 0.0
    return bin_fades, next_bins, rises
