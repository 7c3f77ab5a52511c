"""What earlier events add to each target's rate in ETAS, with its slopes in the seven parameters of its shape.

The exact sum costs every pair, and a tree of stand-ins far fewer. A fit is anchored: it uses a rough tree whose lists
are held, which keeps it smooth, and adds what that tree misses at the anchor, in the value and in the slopes. So the
value is exact at the anchor, and moving the anchor to each optimum in turn ends at the exact one.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .cpu import aftershocks
from .cpu.aftershocks import MARK, NUM_SUMS, Shape, Tree
from .cpu.simd import LANES
from .cpu.threads import in_turns

EXACT_PAIRS = 5e9  # up to which the sum is exact
ROUGH_FROM = 2e6  # pairs, from which a fit gains by a tree
FINE, ROUGH = 1e-6, 3e-3  # the most error from one stand-in, as a share of the target's rate
_STRETCH = 0.5  # the window's length beside the region's width, in the tree
_GROUPS_AT_ONCE = 64
_KEPT_ENTRIES = 1 << 27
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

    @cached_property
    def tree(self) -> Tree:
        duration, *sides, _ = np.ptp(self.points, axis=0)
        return Tree(*aftershocks.grow_tree(self.points, _STRETCH * max(*sides, 1e-300) / max(duration, 1e-300)))

    def shape(self, at: Parameters) -> Shape:
        return Shape(at.offset, at.exponent, at.fading, at.steepness, self.curvature)

    def grouped(self, values: np.ndarray) -> np.ndarray:
        """`[groups, ..., 8]`. The last is repeated to fill its group."""
        filled = np.concatenate([values, values[-1:].repeat(-len(values) % LANES, 0)])
        return np.ascontiguousarray(np.moveaxis(filled.reshape(-1, LANES, *values.shape[1:]), 1, -1))

    def exact(self, at: Parameters, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """As `Parameters.logs_and_slopes`, for all targets or some."""
        rows = self.rows[places]
        sources = at.sources(self.points)
        targets = self.grouped(self.points[rows, :4])
        stops = self.grouped(self.earlier[places]).max(1)
        out = np.empty((len(targets), NUM_SUMS, LANES))

        def run(span: slice) -> None:
            aftershocks.sum_terms(sources, targets[span], self.shape(at), _ALL, stops[span], out[span])

        in_turns(run, _spans(len(targets), 8), rows.sum() > 100_000)
        return at.logs_and_slopes(_ungrouped(out, len(rows)))

    def best(self, at: Parameters, floor: np.ndarray) -> np.ndarray:
        """Exact if that is affordable, and else from a fine tree."""
        if self.is_exact:
            return self.exact(at)
        first = _Lists(self, at, floor + self._recent(at), 1.0).at(at)
        return _Lists(self, at, floor + np.exp(first[:, 0]), FINE).at(at)

    def _recent(self, at: Parameters, count: int = 256) -> np.ndarray:
        """A part of each sum, from the rows just before it."""
        targets = self.grouped(self.points[self.rows, :4])
        sources = at.sources(self.points)
        out = np.empty((len(targets), NUM_SUMS, LANES))
        lasts = self.grouped(self.rows).max(1)
        for span in _spans(len(targets), 4096):
            listed = lasts[span, None] - np.arange(count)
            stops = np.cumsum((listed >= 0).sum(1))
            aftershocks.sum_terms(
                sources, targets[span], self.shape(at), listed[listed >= 0].astype(np.int32), stops, out[span]
            )
        return _ungrouped(out, len(self.rows))[:, 0]

    def error(self, at: Parameters, floor: np.ndarray, found: np.ndarray, size: int = 512) -> float:
        """Of the summed log rates that `found` gives, measured on some targets."""
        places = np.unique(np.linspace(0, len(self.rows) - 1, size).astype(np.int64))
        ours, exact = (np.log(floor[places] + np.exp(each[:, 0])) for each in (found[places], self.exact(at, places)))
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
        boxes = aftershocks.summarise_boxes(self.tree, sources)
        parents = aftershocks.largest_terms(self.tree, boxes, sources, self.rows, self.shape(at), best)
        return np.exp(best), parents


class _Lists:
    """The stand-ins that suit one point in the parameters. Lists are made again for each use if they are too long."""

    def __init__(self, sums: Sums, at: Parameters, rates: np.ndarray, share: float, is_kept: bool = False) -> None:
        self.sums = sums
        self.anchor = at
        tree = sums.tree
        self.boxes = aftershocks.summarise_boxes(tree, at.sources(sums.points))
        centres = self.boxes[:, :5]
        self.points = np.concatenate([sums.points, centres])
        self.extra = np.append(np.zeros(len(sums.points)), self.boxes[:, 5] - at.sources(centres)[:, 5])
        places = np.full(len(sums.points), -1)
        places[sums.rows] = np.arange(len(sums.rows))
        self.order = places[tree.order][places[tree.order] >= 0]  # in which neighbours share their lists
        self.targets = sums.grouped(sums.points[sums.rows[self.order], :4])
        self.limits = sums.grouped(np.log(rates[self.order].clip(1e-300)) + math.log(share))
        self.room = _KEPT_ENTRIES * is_kept
        self.kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, at: Parameters) -> np.ndarray:
        sums = self.sums
        sources = at.sources(self.points, self.extra)
        out = np.empty((len(self.targets), NUM_SUMS, LANES))

        def run(span: slice) -> None:
            lists = self.kept.get(span.start)
            if lists is None:
                given = self.targets[span], self.limits[span], sums.shape(self.anchor)
                lists = aftershocks.list_sources(sums.tree, self.boxes, *given)
                if len(lists[0]) <= self.room:
                    self.room -= len(lists[0])
                    self.kept[span.start] = lists
            aftershocks.sum_terms(sources, self.targets[span], sums.shape(at), *lists, out[span])

        in_turns(run, _spans(len(self.targets), _GROUPS_AT_ONCE))
        found = np.empty((len(self.order), NUM_SUMS))
        found[self.order] = at.logs_and_slopes(_ungrouped(out, len(self.order)))
        return found


def _spans(size: int, step: int) -> list[slice]:
    return [slice(low, low + step) for low in range(0, size, step)]


def _ungrouped(sums: np.ndarray, size: int) -> np.ndarray:
    return sums.transpose(0, 2, 1).reshape(-1, NUM_SUMS)[:size]
