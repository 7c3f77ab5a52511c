"""Exact simulation with any kernel, a generation at a time. The history's children come from `RecentEvents`."""

import numpy as np

from ..data.sequences import EventRecord
from ..parts.kernels import Spline
from ..parts.marks import MarkLaw
from ..parts.process import Process
from ..parts.quantity import natural
from ..parts.spreads import PowerLaw
from .branching import BACKGROUND, Columns, Drawn, Past, StateOf
from .generations import Generations
from .recent_events import RecentEvents


class KernelSimulator(Generations):
    """Only the children that come before the end are drawn, by inverting `cdf`, so the tail may be of any weight."""

    def _mass_until(self, lags: np.ndarray) -> np.ndarray:
        return self.process.kernel.on_arrays(self.process.kernel.mass_until, lags)

    def _mean_children(self, generation: Columns, end: float) -> np.ndarray:
        return super()._mean_children(generation, end) * self._mass_until(end - generation["times"])

    def _delays(self, sources: np.ndarray, targets: np.ndarray, k: np.ndarray, longest: np.ndarray) -> np.ndarray:
        return self.process.kernel.quantiles_of(self.random.random(len(sources)) * self._mass_until(longest))

    def offspring_of(self, past: Past) -> np.ndarray:
        return past.offspring_to_come() if isinstance(past, RecentEvents) else super().offspring_of(past)

    def _children_of(self, past: Past, after: float, until: float, count: int) -> Drawn:
        if not isinstance(past, RecentEvents):  # a power law that was carried along as exponentials
            return super()._children_of(past, after, until, count)
        ages = past.ages
        sources = past.nodes.astype(np.int32)
        before = self._mass_until(ages + after)
        within = np.maximum(self._mass_until(ages + until) - before, 0)
        parents = self.repeats(count * self.channels.totals[sources] * past.weights / self.weight * within)
        delays = self.process.kernel.quantiles_of(before[parents] + self.random.random(len(parents)) * within[parents])
        targets = self._targets(self._channels({"nodes": sources}, parents))
        return (delays - ages[parents]).clip(after, until), targets, parents

    def _causes_of_roots(self, size: int, cells: np.ndarray, state: Past | None) -> np.ndarray:
        assert isinstance(state, RecentEvents)
        return np.append(np.full(size - len(cells), BACKGROUND), state.nodes[cells]).astype(np.int32)

    def catalogs(self, start: float, end: float, state: Past, count: int) -> Columns:
        """As `paths`, with all that the events carry."""
        times, nodes, parents = self._roots(start, end, state, count)
        roots = {"times": times, "nodes": nodes, "paths": self.random.integers(count, size=len(times), dtype=np.int32)}
        return self._grow(roots | self._carried_by_roots(len(times), parents, state), end, [*roots, *self.kept])

    def _carried_by_roots(self, size: int, parents: np.ndarray, state: Past) -> Columns:
        return {}


class Aftershocks(KernelSimulator):
    """In space. Each event of the state carries its mark and its two coordinates."""

    needs_parents = True

    def __init__(self, process: Process, state_of: StateOf, marks: MarkLaw | None) -> None:
        super().__init__(process, state_of, marks)
        assert isinstance(process.spread, PowerLaw) and process.marks is not None
        self.spread = process.spread
        self.reference = float(natural(process.marks.reference))
        self.has_whole_cascades = not self.spread.is_bounded

    def _carried_by_roots(self, size: int, parents: np.ndarray, state: Past) -> Columns:
        assert isinstance(state, RecentEvents) and state.carried is not None
        carried = state.carried[parents]
        children = self.spread.around(carried[:, 1:], carried[:, 0] - self.reference, self.random)
        background = self.spread.background_places(size - len(parents), self.random)
        return {"locations": np.concatenate([background, children])}

    def _places_of_roots(self, size: int, cells: np.ndarray, history: EventRecord) -> np.ndarray:
        return self._carried_by_roots(size, cells, self.state_of(history))["locations"]

    def _places_around(self, generation: Columns, parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        marks = generation["marks"][parents] - self.reference
        return self.spread.around(generation["locations"][parents], marks, self.random)

    def catalogs(self, start: float, end: float, state: Past, count: int) -> Columns:
        """Events outside a region that bounds the model trigger others, and are then left out."""
        drawn = super().catalogs(start, end, state, count)
        kept = self.spread.polygon.contains(drawn["locations"]) if self.spread.is_bounded else slice(None)
        return {name: values[kept] for name, values in drawn.items()}

    def paths(self, start: float, end: float, state: Past | None, count: int) -> Drawn:
        if not self.spread.is_bounded:
            return super().paths(start, end, state, count)
        assert state is not None
        drawn = self.catalogs(start, end, state, count)
        return drawn["times"], drawn["nodes"], drawn["paths"]


class SplineSimulator(KernelSimulator):
    """All of an event's children are drawn, and those that come too early or too late are dropped."""

    @property
    def spline(self) -> Spline:
        assert isinstance(self.process.kernel, Spline)
        return self.process.kernel

    def _mean_children(self, generation: Columns, end: float) -> np.ndarray:
        return Generations._mean_children(self, generation, end)

    def _delays(self, sources: np.ndarray, targets: np.ndarray, k: np.ndarray, longest: np.ndarray) -> np.ndarray:
        return self.spline.draw(k, self.random)

    def _children_of(self, past: Past, after: float, until: float, count: int) -> Drawn:
        assert isinstance(past, RecentEvents)
        ages = past.ages
        recent = np.flatnonzero(ages + after < self.spline.max_lag)
        sources = past.nodes.astype(np.int32)
        means = count * self.channels.totals[sources[recent]] * past.weights[recent] / self.weight
        parents = recent[self.repeats(means, spare=8)]
        channels = self._channels({"nodes": sources}, parents)
        lags = self.spline.draw(channels % self.spline.num_components, self.random) - ages[parents]
        is_due = (lags > after) & (lags <= until)
        return lags[is_due], self._targets(channels)[is_due], parents[is_due]
