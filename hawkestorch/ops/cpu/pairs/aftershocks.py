"""Sums over earlier events of ETAS's kernel in space and time, for eight targets at a time.

A source adds exp(log weight) · (lag + offset)^−exponent · exp(−fading · lag) · (r² + scale)^−steepness. The sources are
all earlier events, or a list in which one event at their centre of weight stands in for a box of them. Boxes come from
a tree over time and space, and one is opened wherever the stand-in's error could matter.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from ..jit import inline, jit
from ..simd import LANES, Vector, exponentials, load, logarithms, pointer, splat, store, sum_lanes, where_below

TIME, X, Y, Z, MARK, LOG_WEIGHT, SCALE, LOG_SCALE = range(8)  # a source's columns
# A box's columns, after the first six of those.
_LEAST_SCALE, _MEAN_SCALE, _TIME_VARIANCE, _PLACE_VARIANCE, _SCALE_VARIANCE, _MOST_LOG_WEIGHT = range(6, 12)
NUM_SUMS = 8
_LEAF = 4

_Square = TypeVar("_Square", float, Vector)


class Shape(NamedTuple):
    offset: float
    exponent: float
    fading: float
    steepness: float
    curvature: float  # 1 / radius², if distances are along a sphere; else 0


class Tree(NamedTuple):
    order: np.ndarray  # [N] rows, of which each box holds a run
    spans: np.ndarray  # [boxes, 3]: that run, and the first of its two halves or 0
    lows: np.ndarray  # [boxes, 4] of time and place
    highs: np.ndarray


@inline
def _arc_squared(square: _Square, curvature: float) -> _Square:
    """From the chord's. It is right to nine digits up to 2,000 km on Earth, and to 0.5% up to 10,000."""
    x = square * curvature
    return square * (1.0 + x * (1 / 12 + x * (1 / 90 + x * (1 / 560 + x * (1 / 3150)))))


@jit
def sum_terms(
    sources: np.ndarray,
    targets: np.ndarray,  # [groups, 4, 8] times and places
    shape: Shape,
    listed: np.ndarray,  # sources, group after group; or empty, for all those before each group's stop
    stops: np.ndarray,  # [groups]
    out: np.ndarray,  # [groups, 8, 8]: the sum, and then the sums that its slopes are made of
) -> None:
    own = pointer(targets)
    sums = pointer(out)
    for group in range(len(targets)):
        at = group * 4 * LANES
        time = load(own, at)
        x = load(own, at + LANES)
        y = load(own, at + 2 * LANES)
        z = load(own, at + 3 * LANES)
        total = by_mark = by_log = by_inverse = by_lag = by_ratio = by_share = by_both = splat(0.0)
        for index in range(stops[group - 1] if len(listed) and group else 0, stops[group]):
            row = listed[index] if len(listed) else index
            lag = time - sources[row, TIME]
            aged = where_below(0.0, lag, lag, 0.0) + shape.offset
            dx = x - sources[row, X]
            dy = y - sources[row, Y]
            dz = z - sources[row, Z]
            reach = _arc_squared(dx * dx + dy * dy + dz * dz, shape.curvature) + sources[row, SCALE]
            log_aged = logarithms(aged)
            log_reach = logarithms(reach)
            fall = shape.exponent * log_aged + shape.steepness * log_reach + shape.fading * (aged - shape.offset)
            term = where_below(0.0, lag, exponentials(fall - sources[row, LOG_WEIGHT]).left, 0.0)
            over_both = term / (aged * reach)
            share = over_both * aged * sources[row, SCALE]
            total += term
            by_mark += term * sources[row, MARK]
            by_log += term * log_aged
            by_inverse += over_both * reach
            by_lag += term * lag
            by_ratio += term * (sources[row, LOG_SCALE] - log_reach)
            by_share += share
            by_both += share * sources[row, MARK]
        for index, value in enumerate((total, by_mark, by_log, by_inverse, by_lag, by_ratio, by_share, by_both)):
            store(sums, (group * NUM_SUMS + index) * LANES, value)


@jit
def grow_tree(points: np.ndarray, stretch: float) -> Tree:
    """Each box is cut at the middle of its longest side, with times multiplied by `stretch`."""
    order = np.arange(len(points))
    spans = np.zeros((2 * len(points), 3), np.int64)
    lows = np.empty((len(spans), 4))
    highs = np.empty((len(spans), 4))
    spans[0, 1] = len(points)
    box = 0
    count = 1
    while box < count:
        first = spans[box, 0]
        stop = spans[box, 1]
        axis = 0
        longest = 0.0
        for side in range(4):
            low = math.inf
            high = -math.inf
            for place in range(first, stop):
                low = min(low, points[order[place], side])
                high = max(high, points[order[place], side])
            lows[box, side] = low
            highs[box, side] = high
            if (high - low) * (stretch if side == TIME else 1.0) > longest:
                axis = side
                longest = (high - low) * (stretch if side == TIME else 1.0)
        cut = first
        for place in range(first, stop if stop - first > _LEAF else first):
            if points[order[place], axis] < (lows[box, axis] + highs[box, axis]) / 2:
                order[place], order[cut] = order[cut], order[place]
                cut += 1
        if first < cut < stop:
            spans[box, 2] = count
            spans[count, 0] = first
            spans[count, 1] = cut
            spans[count + 1, 0] = cut
            spans[count + 1, 1] = stop
            count += 2
        box += 1
    return Tree(order, spans[:count].copy(), lows[:count].copy(), highs[:count].copy())


@jit
def summarise_boxes(tree: Tree, sources: np.ndarray) -> np.ndarray:
    """`[boxes, 12]`: the weighted means of time, place and mark; the weight's logarithm; the least scale; the mean
    scale; the variances of time, place and scale; and the largest log weight.
    """
    out = np.zeros((len(tree.spans), 12))
    for box in range(len(out)):
        rows = tree.order[tree.spans[box, 0] : tree.spans[box, 1]]
        own = out[box]
        own[_LEAST_SCALE] = math.inf
        own[_MOST_LOG_WEIGHT] = -math.inf
        for row in rows:
            own[_LEAST_SCALE] = min(own[_LEAST_SCALE], sources[row, SCALE])
            own[_MOST_LOG_WEIGHT] = max(own[_MOST_LOG_WEIGHT], sources[row, LOG_WEIGHT])
        weights = np.empty(len(rows))
        for index, row in enumerate(rows):
            weights[index] = math.exp(sources[row, LOG_WEIGHT] - own[_MOST_LOG_WEIGHT])
        total = weights.sum()
        own[LOG_WEIGHT] = own[_MOST_LOG_WEIGHT] + math.log(total)
        for index, row in enumerate(rows):
            for column in range(5):
                own[column] += weights[index] / total * sources[row, column]
            own[_MEAN_SCALE] += weights[index] / total * sources[row, SCALE]
        for index, row in enumerate(rows):
            own[_TIME_VARIANCE] += weights[index] / total * (sources[row, TIME] - own[TIME]) ** 2
            own[_SCALE_VARIANCE] += weights[index] / total * (sources[row, SCALE] - own[_MEAN_SCALE]) ** 2
            for column in X, Y, Z:
                own[_PLACE_VARIANCE] += weights[index] / total * (sources[row, column] - own[column]) ** 2
    return out


@inline
def _gap(value: Vector, low: float, high: float) -> Vector:
    return where_below(value, low, low - value, where_below(value, high, 0.0, value - high))


@jit
def list_sources(
    tree: Tree, boxes: np.ndarray, targets: np.ndarray, limits: np.ndarray, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The lists and their stops. A box's number follows the rows'. `limits` is `[groups, 8]`: the log of the error
    that one stand-in may bring, which is taken as its most at the box's nearest point times its relative spread.
    """
    listed = np.empty(1 << 16, np.int32)
    stops = np.empty(len(targets), np.int64)
    waiting = np.empty(8192, np.int64)
    own = pointer(targets)
    size = 0
    for group in range(len(targets)):
        at = group * 4 * LANES
        time = load(own, at)
        x = load(own, at + LANES)
        y = load(own, at + 2 * LANES)
        z = load(own, at + 3 * LANES)
        limit = load(pointer(limits), group * LANES)
        latest = targets[group, TIME].max()
        if size + len(tree.order) > len(listed):
            listed = np.concatenate((listed[:size], np.empty(size + 2 * len(tree.order), np.int32)))
        waiting[0] = 0
        depth = 1
        while depth:
            depth -= 1
            box = waiting[depth]
            if tree.lows[box, TIME] >= latest:
                continue
            first = tree.spans[box, 0]
            stop = tree.spans[box, 1]
            half = tree.spans[box, 2]
            if stop - first > 2:
                lag = where_below(time, tree.highs[box, TIME], 0.0, time - tree.highs[box, TIME])
                dx = _gap(x, tree.lows[box, X], tree.highs[box, X])
                dy = _gap(y, tree.lows[box, Y], tree.highs[box, Y])
                dz = _gap(z, tree.lows[box, Z], tree.highs[box, Z])
                reach = dx * dx + dy * dy + dz * dz + boxes[box, _LEAST_SCALE]
                slope = shape.exponent / (lag + shape.offset) + shape.fading
                bend = shape.steepness * (shape.steepness + 1.0) / reach
                spread = (
                    boxes[box, _TIME_VARIANCE] * slope * slope
                    + bend * (boxes[box, _PLACE_VARIANCE] + 0.5 * boxes[box, _SCALE_VARIANCE] / reach)
                    + 1e-30
                )
                spread = where_below(0.0, lag, where_below(spread, 1.0, spread, 1.0), 1.0)
                fall = shape.exponent * logarithms(lag + shape.offset) + shape.steepness * logarithms(reach)
                error = boxes[box, LOG_WEIGHT] - fall - shape.fading * lag + logarithms(spread)
                is_after = where_below(tree.lows[box, TIME], time, 1.0, 0.0)
                if sum_lanes(where_below(error, limit, 0.0, is_after)) == 0.0:
                    listed[size] = len(tree.order) + box
                    size += 1
                    continue
            if half:
                waiting[depth] = half
                waiting[depth + 1] = half + 1
                depth += 2
                continue
            for place in range(first, stop):
                listed[size] = tree.order[place]
                size += 1
        stops[group] = size
    return listed[: max(size, 1)].copy(), stops


@jit
def largest_terms(
    tree: Tree, boxes: np.ndarray, sources: np.ndarray, rows: np.ndarray, shape: Shape, best: np.ndarray
) -> np.ndarray:
    """For each of `rows`, the source whose term has a logarithm above `best`, which is raised to match; or −1."""
    parents = np.full(len(rows), -1)
    waiting = np.empty(8192, np.int64)
    for index, row in enumerate(rows):
        waiting[0] = 0
        depth = 1
        while depth:
            depth -= 1
            box = waiting[depth]
            square = 0.0
            for side in X, Y, Z:
                square += (
                    max(tree.lows[box, side] - sources[row, side], sources[row, side] - tree.highs[box, side], 0) ** 2
                )
            lag = max(sources[row, TIME] - tree.highs[box, TIME], 0.0)
            most = _log_term(boxes[box, _MOST_LOG_WEIGHT], lag, square + boxes[box, _LEAST_SCALE], shape)
            if tree.lows[box, TIME] >= sources[row, TIME] or most <= best[index]:
                continue
            if tree.spans[box, 2]:
                waiting[depth] = tree.spans[box, 2]
                waiting[depth + 1] = tree.spans[box, 2] + 1
                depth += 2
                continue
            for other in tree.order[tree.spans[box, 0] : tree.spans[box, 1]]:
                square = 0.0
                for side in X, Y, Z:
                    square += (sources[row, side] - sources[other, side]) ** 2
                lag = sources[row, TIME] - sources[other, TIME]
                reach = _arc_squared(square, shape.curvature) + sources[other, SCALE]
                if lag > 0.0 and _log_term(sources[other, LOG_WEIGHT], lag, reach, shape) > best[index]:
                    best[index] = _log_term(sources[other, LOG_WEIGHT], lag, reach, shape)
                    parents[index] = other
    return parents


@inline
def _log_term(log_weight: float, lag: float, reach: float, shape: Shape) -> float:
    fall = shape.exponent * math.log(lag + shape.offset) + shape.steepness * math.log(reach)
    return log_weight - fall - shape.fading * lag
