"""A design with a decay for each pair, some of its rows and a penalty, laid out a target at a time."""

import math
from typing import NamedTuple

import numpy as np

from ...data.extents import Delays
from ...data.timeline import Timeline
from ...design.design import Design
from ...design.scan import rows_of
from ...ops.cpu.newton.pair_features import Arrivals, Layout, Spans, Stops, lay_out
from ...ops.cpu.newton.pair_steps import GAIN, LENGTH, LOSS, PairTerms, Progress, newton_pass
from ...ops.cpu.newton.working_sets import LEAST_EVENTS
from ...ops.cpu.simd import LANES
from ...parts.quantity import is_learned, natural
from ...support.memory import require_memory
from ..penalties import Separable

_KEPT_ROWS = 1 << 23  # over all targets, up to which their layouts are remembered
_ROW_BYTES = 100  # in the layouts of the targets that are being solved
_THREAD_WORK = 1 << 15  # rows times nodes
_SHORTEST = 1e-6  # share of a step
_MOST_PASSES = 200


class PairTarget(NamedTuple):
    layout: Layout
    terms: PairTerms

    def descend(self, values: np.ndarray, tolerance: float) -> Progress:
        """To the nearest optimum."""
        progress = first_progress(self.terms, values)
        for _ in range(_MOST_PASSES):
            newton_pass(self.layout, self.terms, progress)
            if has_settled(self.terms, progress, tolerance):
                break
        return progress


def first_progress(terms: PairTerms, values: np.ndarray) -> Progress:
    """A learned cell starts by explaining some of its target's events, and no more than all."""
    kept = values.copy()
    if not terms.holds_baseline:
        cells = kept[: len(terms.cell_costs)]
        explained = np.minimum(np.maximum(cells * terms.cell_costs, LEAST_EVENTS), terms.events + 1)
        np.divide(explained, terms.cell_costs, out=cells, where=terms.cell_costs > 0)
    scores = np.array([math.inf, -math.inf, math.inf, 1.0])
    return Progress(kept, np.zeros(len(kept)), np.zeros(len(terms.sources)), scores)


def has_settled(terms: PairTerms, progress: Progress, tolerance: float) -> bool:
    """Or has stalled."""
    scores = progress.scores.tolist()
    noise = 1e-13 * (terms.events + abs(scores[LOSS]))
    return scores[GAIN] <= max(tolerance, noise) or scores[LENGTH] < _SHORTEST


class PairProblem:
    """Its values are `[M, B + (G + 1) · M · K]`: each target's cells, groups of links and log rates of decay.

    `entries[target]` are those that the mask leaves, which are the values of `ops.cpu.newton.pair_steps`.
    """

    def __init__(self, design: Design, timeline: Timeline, penalty: Separable, delays: Delays) -> None:
        size = design.process.num_nodes
        kernel = design.exponentials
        groups = len(design.links)
        width = size * kernel.num_components
        self.design = design
        self.timeline = timeline
        self.is_large = len(timeline) * size > _THREAD_WORK
        cells, shapes = design.cells_and_shapes(timeline)
        self.rows = rows_of(timeline)._replace(cells=cells, shapes=shapes)
        require_memory("a fit with a decay for each pair", _ROW_BYTES * len(timeline), "use optimizer='lbfgs'")
        self.cell_costs = design.cell_costs(timeline.watch).astype(float)
        self.num_cells = self.cell_costs.shape[1]
        self.first_decay = self.num_cells + groups * width
        self.slowest, self.fastest = map(math.log, kernel.rate_limits(delays))

        is_scored = timeline.in_window()
        sizes = np.bincount(timeline.nodes, minlength=groups * size)
        self._lows = sizes.cumsum() - sizes
        self._num_scored = sizes if is_scored.all() else np.bincount(timeline.nodes[is_scored], minlength=size)
        self.events = self._num_scored[:size].astype(float)
        if timeline.counts is not None:
            self.events = np.bincount(timeline.nodes, is_scored * timeline.counts, size)[:size]
        self._spans = None if timeline.hidden and timeline.hidden.own else _spans_of(timeline, 0)
        self._targets: dict[int, PairTarget] = {}

        heaviest = 1.0 if timeline.weights is None else float(timeline.weights.max(initial=0))
        sources = np.arange(groups * width) // kernel.num_components
        self.entries: list[np.ndarray] = []
        self.terms: list[PairTerms] = []
        for target, is_allowed in enumerate(design.is_allowed):
            links = is_allowed[sources % size].nonzero()[0]
            decays = self.first_decay + links[: len(links) // groups]
            self.entries.append(np.concatenate([np.arange(self.num_cells), self.num_cells + links, decays]))
            is_penalised = 1.0 - penalty.spares_self * (sources[links] == target)
            terms = PairTerms(
                cell_costs=self.cell_costs[target].copy(),
                sources=sources[links],
                l1=penalty.l1 * is_penalised,
                l2=penalty.l2 * is_penalised,
                events=float(self.events[target]),
                least_cost=1e-9 * heaviest,
                holds_baseline=design.holds_baseline,
                moves_decays=is_learned(kernel.decay),
                slowest=self.slowest,
                fastest=self.fastest,
            )
            self.terms.append(terms)

    def target(self, target: int) -> PairTarget:
        found = self._targets.get(target) or PairTarget(self._layout(target), self.terms[target])
        if len(self.timeline) * len(self.terms) <= _KEPT_ROWS:
            self._targets[target] = found
        return found

    def _layout(self, target: int) -> Layout:
        spans = self._spans or _spans_of(self.timeline, target)
        size = self._num_scored[target] + len(spans.times)
        stops = Stops(
            gaps=np.zeros(size + LANES),
            counts=np.zeros(size),
            signs=np.zeros(size),
            is_observed=np.zeros(size),
            cells=np.zeros(size, np.int32),
            shapes=np.zeros(size),
        )
        rows = len(self.timeline) + LANES
        arrivals = Arrivals(np.zeros(rows, np.int64), np.zeros(rows), np.zeros(rows), self._lows, self._lows.copy())
        lay_out(self.rows, spans, target, stops, arrivals)
        return Layout(stops, arrivals, float(self.timeline.watch.duration) or 1.0, self.design.exponentials.is_in_bins)

    def background_only(self, log_decays: np.ndarray) -> np.ndarray:
        """With no links, and `[K]` or `[M, M, K]` decays."""
        size = len(self.events)
        decays = np.broadcast_to(log_decays, (size, size, log_decays.shape[-1])).reshape(size, -1)
        values = np.zeros((size, self.first_decay + decays.shape[1]))
        values[:, self.first_decay :] = decays
        spent = self.cell_costs.sum(1)
        spent = np.where(spent > 0, spent, spent.max())  # for a node that was never observed
        rates = np.maximum(self.events, LEAST_EVENTS) / np.maximum(spent, 1e-300)
        values[:, : self.num_cells] = 1.0 if self.design.holds_baseline else rates[:, None]
        return values

    def uses_every_decay(self, values: np.ndarray) -> bool:
        """Whether each that the mask leaves has a link, and is not at its slowest."""
        size = len(values)
        *groups, log_decays = np.hsplit(values[:, self.num_cells :], len(self.design.links) + 1)
        is_used = np.any(groups, 0) & (log_decays > self.slowest + 1e-9)
        return bool(is_used.reshape(size, size, -1)[self.design.is_allowed].all())

    def read(self) -> np.ndarray:
        """The model's values."""
        size = len(self.events)
        rates = self.design.exponentials.exponentials(math.inf)[1].detach().double().cpu().numpy()
        links = [natural(each).reshape(size, -1) for each in self.design.links]
        return np.hstack([self.design.read_cells(), *links, np.log(rates).reshape(size, -1)], dtype=float)

    def write(self, values: np.ndarray) -> None:
        kernel = self.design.exponentials
        *groups, log_decays = np.hsplit(values[:, self.num_cells :], len(self.design.links) + 1)
        self.design.write_cells(values[:, : self.num_cells])
        for quantity, links in zip(self.design.links, groups, strict=True):
            quantity.assign(links.reshape(quantity.raw.shape))
        if is_learned(kernel.decay):
            kernel.decay.assign(kernel.decays_of(np.exp(log_decays)).reshape(kernel.decay.raw.shape))


def _spans_of(timeline: Timeline, target: int) -> Spans:
    count = len(timeline.starts)
    hidden = timeline.hidden.of_node(target) if timeline.hidden else timeline.hidden
    times = np.concatenate([timeline.starts, hidden.ends, hidden.starts, timeline.ends])
    sequences = np.concatenate([np.arange(count), hidden.sequences, hidden.sequences, np.arange(count)])
    order = np.lexsort((times, sequences))
    signs = np.where(order < len(order) // 2, -1.0, 1.0)
    return Spans(times[order], signs, np.searchsorted(sequences[order], np.arange(count + 1)))
