"""What earlier events add to each target's rate in ETAS, with its slopes in the seven parameters of its shape.

The exact sum costs every pair, and trees of stand-ins far fewer. A fit is anchored: it uses rough trees whose lists
are held, which keeps it smooth, and adds what they miss at the anchor, in the value and in the slopes. So the
value is exact at the anchor, and moving the anchor to each optimum in turn ends at the exact one.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.threads import in_turns
from .cpu.pairs import aftershocks
from .cpu.pairs.aftershocks import LOG_WEIGHT, MARK, NUM_SUMS, Shape, Tree
from .cpu.simd import LANES

EXACT_PAIRS = 5e9  # up to which the sum is exact
ROUGH_FROM = 2e6  # pairs, from which a fit gains by a tree
# The most error from one stand-in, as a share of the target's rate.
FINE = 1e-6
ROUGH = 3e-3
_STRETCH = 0.05  # a stretch's length beside its width, in a tree
_GROUPS_AT_ONCE = 64
_BLOCK = 256  # rows
_KEPT_BYTES = 1 << 30
_ALL = np.zeros(0, np.int32)


class Parameters(NamedTuple):
    """A source adds exp(coefficient · m − fading · lag) (lag + offset)^−exponent σ^(steepness − 1) (r² + σ)^−steepness,
    where log σ = log_scale + growth · m.
    """

    coefficient: float
    offset: float
    exponent: float
    fading: float
    log_scale: float
    growth: float
    steepness: float

    def sources(self, points: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
        """From `[n, 5]` times, places and marks. `extra` is added to the log weights."""
        log_scales = (self.log_scale + self.growth * points[:, MARK]).clip(-300, 300)
        log_weights = self.coefficient * points[:, MARK] + (self.steepness - 1) * log_scales + extra
        return np.column_stack([points, log_weights, np.exp(log_scales), log_scales])

    def logs_and_slopes(self, sums: np.ndarray) -> np.ndarray:
        """`[n, 8]`, from the kernel's sums: the total's logarithm, and its slope in each parameter."""
        total = sums[:, 0].clip(1e-300)
        mark, log, inverse, lag, ratio, share, both = sums[:, 1:].T / total
        by_scale = (self.steepness - 1) * (sums[:, 0] > 0) - self.steepness * share
        by_growth = (self.steepness - 1) * mark - self.steepness * both
        return np.column_stack([np.log(total), mark, -self.exponent * inverse, -log, -lag, by_scale, by_growth, ratio])


class Sums:
    """For the `rows` of one sequence, whose `points` are `[N, 5]`: rising times, places in three dimensions, and marks.

    Wherever a `floor` is asked for, it is the rest of each target's rate on the same scale, by which errors are judged.
    """

    def __init__(self, points: np.ndarray, rows: np.ndarray, curvature: float) -> None:
        self.points = points
        self.rows = rows
        self.curvature = curvature
        self.earlier = np.searchsorted(points[:, 0], points[rows, 0])
        self.num_pairs = float(self.earlier.sum())
        self.is_exact = self.num_pairs <= EXACT_PAIRS
        self._anchor: tuple[_Lists, np.ndarray] | None = None

    def shape(self, at: Parameters) -> Shape:
        return Shape(at.offset, at.exponent, at.fading, at.steepness, self.curvature)

    def exact(self, at: Parameters, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """As `Parameters.logs_and_slopes`, for all targets or some."""
        rows = self.rows[places]
        sources = at.sources(self.points)
        targets = _grouped(self.points[rows, :4])
        stops = _grouped(self.earlier[places]).max(1)
        out = np.empty((len(targets), NUM_SUMS, LANES))

        def run(span: slice) -> None:
            aftershocks.sum_terms(sources, targets[span], self.shape(at), _ALL, stops[span], out[span])

        in_turns(run, _spans(len(targets), 8), rows.sum() > 100_000)
        return at.logs_and_slopes(_ungrouped(out, len(rows)))

    def best(self, at: Parameters, floor: np.ndarray) -> np.ndarray:
        """Exact if that is affordable, and else from a fine tree."""
        if self.is_exact:
            return self.exact(at)
        near = self.near(at)
        first = _Lists(self, at, floor + near[:, 0], 1.0).at(at, near)
        return _Lists(self, at, floor + np.exp(first[:, 0]), FINE).at(at, near)

    def places_in(self, low: int, high: int) -> slice:
        """The targets among those rows."""
        return slice(*np.searchsorted(self.rows, [low, high]))

    def near(self, at: Parameters) -> np.ndarray:
        """`[n, 8]`: the kernel's sums over each target's own block of rows and the one before."""
        sources = at.sources(self.points)
        found = np.zeros((len(self.rows), NUM_SUMS))

        def run(low: int) -> None:
            own = self.places_in(low, low + _BLOCK)
            first = max(low - _BLOCK, 0)
            targets = _grouped(self.points[self.rows[own], :4])
            out = np.empty((len(targets), NUM_SUMS, LANES))
            aftershocks.sum_terms(
                sources[first:], targets, self.shape(at), _ALL, _grouped(self.rows[own]).max(1) - first, out
            )
            found[own] = _ungrouped(out, len(self.rows[own]))

        in_turns(run, (np.unique(self.rows // _BLOCK) * _BLOCK).tolist())
        return found

    def error(self, at: Parameters, floor: np.ndarray, found: np.ndarray, size: int = 512) -> float:
        """Of the summed log rates that `found` gives, measured on some targets."""
        places = np.unique(np.linspace(0, len(self.rows) - 1, size).astype(np.int64))
        ours = np.log(floor[places] + np.exp(found[places, 0]))
        exact = np.log(floor[places] + np.exp(self.exact(at, places)[:, 0]))
        return float((ours - exact).mean() * len(self.rows))

    def anchor(self, at: Parameters, floor: np.ndarray, found: np.ndarray) -> None:
        """`found` is what `best` gave there."""
        if self.num_pairs >= ROUGH_FROM:
            lists = _Lists(self, at, floor + np.exp(found[:, 0]), ROUGH, is_kept=True)
            self._anchor = lists, found - lists.at(at)

    @property
    def is_anchored(self) -> bool:
        return self._anchor is not None

    def anchored(self, at: Parameters) -> np.ndarray:
        assert self._anchor is not None
        lists, missed = self._anchor
        # Positive parameters move by their logarithms, and no move counts for more than one unit, so that what was
        # missed stays a small correction wherever a search goes.
        start = np.array(lists.anchor)
        units = np.array([1, start[1], 1, start[3], 1, 1, 1])
        is_logged = np.array([0, 1, 0, start[3] > 0, 0, 0, 0], bool)
        now = np.array(at)
        moves = np.tanh(np.where(is_logged, np.log(now.clip(1e-300) / start.clip(1e-300)), now - start))
        slopes = (1 - moves**2) * np.where(is_logged, start / now.clip(1e-300), 1)
        found = lists.at(at)
        found[:, 0] += missed[:, 0] + missed[:, 1:] @ (moves * units)
        found[:, 1:] += missed[:, 1:] * slopes
        return found

    def likeliest(self, at: Parameters, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each target's largest term and its row, or the floor and −1."""
        sources = at.sources(self.points)
        best = np.log(floor.clip(1e-300))
        tree = _tree_of(self.points)
        boxes = aftershocks.summarise_boxes(tree, sources)
        parents = aftershocks.largest_terms(tree, boxes, sources, self.rows, self.shape(at), best)
        return np.exp(best), parents


class _Patch:
    """Some targets, and a stretch of sources that ended well before them."""

    def __init__(self, sums: Sums, at: Parameters, sources: slice, targets: slice, limits: np.ndarray) -> None:
        points = sums.points[sources]
        self.tree = _tree_of(points)
        self.boxes = aftershocks.summarise_boxes(self.tree, at.sources(points))
        centres = self.boxes[:, :5]
        self.points = np.concatenate([points, centres])
        self.extra = np.append(np.zeros(len(points)), self.boxes[:, LOG_WEIGHT] - at.sources(centres)[:, LOG_WEIGHT])
        own = sums.points[sums.rows[targets]]
        order = _tree_of(own).order  # in which neighbours share their lists
        self.places = targets.start + order
        self.targets = _grouped(own[order, :4])
        self.limits = _grouped(limits[self.places])
        self.kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}


class _Lists:
    """The stand-ins that suit one point in the parameters. What is too large to keep is made again for each use.

    Rows are cut into blocks, whose size doubles from level to level. At each, a block's targets take the one or two
    blocks that are not next to it, and that were next to its parent. So every source is met once, and is by then a
    whole block away in time.
    """

    def __init__(self, sums: Sums, at: Parameters, rates: np.ndarray, share: float, is_kept: bool = False) -> None:
        self.sums = sums
        self.anchor = at
        self.limits = np.log(rates.clip(1e-300)) + math.log(share)
        self.room = _KEPT_BYTES * is_kept
        self.patches: dict[tuple[int, int], _Patch] = {}

    def _has_room_for(self, size: int) -> bool:
        self.room -= size
        return self.room >= 0

    def _patch(self, key: tuple[int, int]) -> _Patch:
        if key in self.patches:
            return self.patches[key]
        size, block = key
        sources = slice((block // 2 - 1) * 2 * size, (block - 1) * size)
        patch = _Patch(
            self.sums, self.anchor, sources, self.sums.places_in(block * size, (block + 1) * size), self.limits
        )
        if self._has_room_for(400 * size):
            self.patches[key] = patch
        return patch

    def at(self, at: Parameters, near: np.ndarray | None = None) -> np.ndarray:
        found = self.sums.near(at) if near is None else near.copy()
        size = _BLOCK
        while 2 * size < len(self.sums.points):
            keys = [(size, block) for block in np.unique(self.sums.rows // size).tolist() if block > 1]
            tasks = []
            for patch in in_turns(self._patch, keys):
                sources = at.sources(patch.points, patch.extra)
                tasks += [(patch, sources, span) for span in _spans(len(patch.targets), _GROUPS_AT_ONCE)]
            in_turns(lambda task: self._add(found, at, *task), tasks)
            size *= 2
        return at.logs_and_slopes(found)

    def _add(self, found: np.ndarray, at: Parameters, patch: _Patch, sources: np.ndarray, span: slice) -> None:
        targets = patch.targets[span]
        lists = patch.kept.get(span.start)
        if lists is None:
            lists = aftershocks.list_sources(
                patch.tree, patch.boxes, targets, patch.limits[span], self.sums.shape(self.anchor)
            )
            if self._has_room_for(lists[0].nbytes):
                patch.kept[span.start] = lists
        out = np.empty((len(targets), NUM_SUMS, LANES))
        listed, stops = lists
        aftershocks.sum_terms(sources, targets, self.sums.shape(at), listed, stops, out)
        places = patch.places[span.start * LANES : span.stop * LANES]
        found[places] += _ungrouped(out, len(places))


def _tree_of(points: np.ndarray) -> Tree:
    duration, *sides, _ = np.ptp(points, axis=0)
    return aftershocks.grow_tree(points, _STRETCH * max(*sides, 1e-300) / max(duration, 1e-100))


def _grouped(values: np.ndarray) -> np.ndarray:
    """`[groups, ..., 8]`. The last is repeated to fill its group."""
    filled = np.concatenate([values, values[-1:].repeat(-len(values) % LANES, 0)])
    return np.ascontiguousarray(np.moveaxis(filled.reshape(-1, LANES, *values.shape[1:]), 1, -1))


def _spans(size: int, step: int) -> list[slice]:
    return [slice(low, low + step) for low in range(0, size, step)]


def _ungrouped(sums: np.ndarray, size: int) -> np.ndarray:
    return sums.transpose(0, 2, 1).reshape(-1, NUM_SUMS)[:size]
