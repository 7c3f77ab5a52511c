"""Exact simulation one generation at a time: for events that carry a mark, jumps or a location."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.sequences import EventRecord
from ..ops.cpu.simulation import branching
from ..parts.baselines.walk import Drift, drift_of
from ..parts.jumps import GammaJumps, Jumps
from ..parts.marks import KEPT, MarkLaw
from ..parts.process import Process
from ..parts.quantity import natural
from ..parts.spreads import Normal
from ..support.arguments import as_floats
from .branching import INITIAL, Columns, Drawn, Past, Simulator, StateOf

_PIECES = 32  # of a horizon, in each of which a walk stands still
_TORCH_SEED = threading.Lock()  # torch's distributions draw from one generator for the whole process


class MarkSource:
    """Marks from a list of values, or from a torch or SciPy distribution."""

    def __init__(self, marks: Any) -> None:
        self.is_a_list = not (isinstance(marks, torch.distributions.Distribution) or hasattr(marks, "rvs"))
        self.marks: Any = np.atleast_1d(as_floats("marks", marks)) if self.is_a_list else marks
        if self.is_a_list and (self.marks.ndim != 1 or not len(self.marks)):
            raise ValueError("marks must be a list of values to draw from, or a torch or SciPy distribution")

    def draw(self, random: np.random.Generator, size: int) -> np.ndarray:
        if self.is_a_list:
            return self.marks[random.integers(len(self.marks), size=size)]
        if hasattr(self.marks, "rvs"):
            drawn = self.marks.rvs(size=size, random_state=random)
        else:
            with _TORCH_SEED, torch.random.fork_rng([]):
                torch.default_generator.manual_seed(int(random.integers(2**63)))
                drawn = self.marks.sample((size,))
        values = as_floats("marks", drawn)
        if values.size != size:
            raise ValueError("the distribution of marks must give one number for each event")
        return values.ravel()


class _Walked(NamedTuple):
    """How far each path's transmission has walked on from its last estimate, in each of some pieces of time."""

    edges: np.ndarray
    logs: np.ndarray  # [paths, pieces]

    @staticmethod
    def drawn(drift: Drift, start: float, end: float, paths: int, random: np.random.Generator) -> "_Walked | None":
        if drift.start >= end:
            return None
        edges = np.linspace(start, end, _PIECES + 1)
        ahead = (edges[:-1] + edges[1:]) / 2 - drift.start
        variances = (drift.variance + drift.variance_per_time * ahead) * (ahead > 0)
        steps = random.standard_normal((paths, _PIECES)) * np.sqrt(np.diff(variances, prepend=0))
        return _Walked(edges, steps.cumsum(1))

    def factors_at(self, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.exp(self.logs[paths, np.searchsorted(self.edges[1:-1], times)])


class Generations(Simulator):
    """A generation is a dictionary of arrays."""

    def __init__(self, process: Process, state_of: StateOf, marks: MarkLaw | None = None) -> None:
        self.marks = None if marks is None else MarkSource(marks)
        self.kept = ["marks"] * (marks is not None) + ["locations"] * (process.spread is not None)
        self.width = 3  # numbers that an event carries
        weight = 1.0
        if self.marks is not None and process.marks is not None:
            sample = self.marks.marks if self.marks.is_a_list else self.marks.draw(np.random.default_rng(0), KEPT)
            weight = float(process.marks.weights_of(sample).mean()) or 1.0
        super().__init__(process, state_of, weight)
        self.has_exact_mean &= (self.marks is None or self.marks.is_a_list) and process.transmission is None
        self.walked: _Walked | None = None

    def paths(self, start: float, end: float, state: Past | None, count: int) -> Drawn:
        transmission = self.process.transmission
        if transmission is not None:
            self.walked = _Walked.drawn(drift_of(transmission.curve), start, end, count, self.random)
        return super().paths(start, end, state, count)

    def _transmission_of(self, generation: Columns) -> np.ndarray | float:
        transmission = self.process.transmission
        if transmission is None:
            return 1.0
        factors = transmission.on_arrays(transmission.rate, generation["times"])
        if self.walked is None or "paths" not in generation:
            return factors
        return factors * self.walked.factors_at(generation["paths"], generation["times"])

    def _mean_children(self, generation: Columns, end: float) -> np.ndarray:
        """Draw what the events carry, and give their mean numbers of children."""
        means = self.channels.totals[generation["nodes"]] * self._transmission_of(generation)
        if self.marks is None or self.process.marks is None:
            return means
        generation["marks"] = self.marks.draw(self.random, len(means))
        return means * self.process.marks.weights_of(generation["marks"]) / self.weight

    def _channels(self, generation: Columns, parents: np.ndarray) -> np.ndarray:
        return branching.choose_each(self.channels, generation["nodes"][parents], self.random.random(len(parents)))

    def _targets(self, channels: np.ndarray) -> np.ndarray:
        if self.right is None:
            return (channels // self.left.shape[2]).astype(np.int32)
        return branching.choose_each(self.targets, channels, self.random.random(len(channels))).astype(np.int32)

    def _delays(self, sources: np.ndarray, targets: np.ndarray, k: np.ndarray, longest: np.ndarray) -> np.ndarray:
        """A delay over `longest` is dropped, so it need not be drawn."""
        means = self.delays[sources, targets, k] if self.per_pair else self.delays[0, 0, k]
        return self.random.standard_exponential(len(sources)) * means

    def _descend(
        self, events: Drawn, end: float, random: np.random.Generator, sizes: dict[int, int], inherit: bool
    ) -> Drawn:
        names = "times", "nodes", "paths"
        grown = self._grow(dict(zip(names, events, strict=True)), end, names)
        return grown["times"], grown["nodes"], grown["paths"]

    def one_path(self, history: EventRecord, end: float) -> Columns:
        state = self.state_of(history)
        times, nodes, cells = self._roots(history.end, end, state, 1)
        roots = {"times": times, "nodes": nodes, "causes": self._causes_of_roots(len(times), cells, state)}
        names = [*roots, *self.kept]
        if self.process.spread is not None:
            roots["locations"] = self._places_of_roots(len(times), cells, history)
        grown = self._grow(roots, end, names)
        order = np.argsort(grown["times"], kind="stable")
        return {name: values.take(order, 0) for name, values in grown.items()}

    def _places_of_roots(self, size: int, cells: np.ndarray, history: EventRecord) -> np.ndarray:
        """The history's children are last, and came from `cells` of the state. Each needs a parent to fall around."""
        assert isinstance(self.process.spread, Normal)
        past = history.timeline
        effect = self.process.marks
        weights = np.ones(len(past)) if effect is None else effect.weights_of(effect.marks_of(history))
        locations = np.empty((len(cells), 2))
        for cell in np.unique(cells):
            target, source = divmod(cell, self.process.num_nodes)
            rows = np.flatnonzero(past.nodes == source)
            own = np.flatnonzero(cells == cell)
            owed = weights[rows] * np.exp(-self.decay[target, source, 0] * (past.times[rows[-1]] - past.times[rows]))
            parents = self.random.choice(rows, len(own), p=owed / owed.sum())
            steps = self.process.spread.draw(np.full(len(own), target), past.nodes[parents], self.random)
            locations[own] = history.columns["locations"][parents] + steps
        return np.concatenate(
            [self.process.spread.background.draw_locations(size - len(cells), self.random), locations]
        )

    def _places_around(self, generation: Columns, parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        assert isinstance(self.process.spread, Normal)
        steps = self.process.spread.draw(nodes, generation["nodes"][parents], self.random)
        return generation["locations"][parents] + steps

    def _grow(self, generation: Columns, end: float, names: Sequence[str]) -> Columns:
        done = []
        size = 0
        while True:
            if self.unobserved:
                is_observed = ~self.unobserved.covers(0, generation["nodes"], generation["times"])
                generation = {name: values[is_observed] for name, values in generation.items()}
            size += len(generation["times"])
            if size > self.limit:
                raise self._too_many()
            self._require_memory(24 * size * (self.width + 4))
            parents = self.repeats(self._mean_children(generation, end), spare=8)
            done.append({name: generation[name] for name in names})
            if not len(parents):
                return {name: np.concatenate([each[name] for each in done]) for name in names}
            generation = self._children(generation, parents, end)

    def _children(self, generation: Columns, parents: np.ndarray, end: float) -> Columns:
        channels = self._channels(generation, parents)
        nodes = self._targets(channels)
        born = generation["times"][parents]
        delays = self._delays(generation["nodes"][parents], nodes, channels % self.left.shape[2], end - born)
        times = np.maximum(born + delays, np.nextafter(born, np.inf))
        parents, times, nodes = (each[times <= end] for each in (parents, times, nodes))
        children = {"times": times, "nodes": nodes}
        children |= (
            {"paths": generation["paths"][parents]}
            if "paths" in generation
            else {"causes": generation["nodes"][parents]}
        )
        if "locations" in generation:
            children["locations"] = self._places_around(generation, parents, nodes)
        return children


class WithJumps(Generations):
    def __init__(self, process: Process, state_of: StateOf, jumps: Jumps) -> None:
        super().__init__(process, state_of)
        self.kept = ["jumps"]
        self.width = process.num_nodes
        self.mean_jumps = jumps.mean().detach().double().cpu().numpy().T
        self.laws = (
            [natural(each).T.astype(float) for each in (jumps.shape, jumps.rate)]
            if isinstance(jumps, GammaJumps)
            else []
        )
        self.inverse = np.ascontiguousarray(self.delays[:, :, 0])

    def _causes_of_roots(self, size: int, cells: np.ndarray, state: Past | None) -> np.ndarray:
        causes = super()._causes_of_roots(size, cells, state)
        causes[size - len(cells) :][cells % 2 == 1] = INITIAL
        return causes

    def _mean_children(self, generation: Columns, end: float) -> np.ndarray:
        if not self.laws:
            generation["jumps"] = self.mean_jumps.take(generation["nodes"], 0)
            return super()._mean_children(generation, end)
        generation["jumps"], means = branching.draw_jumps(generation["nodes"], *self.laws, self.inverse, self.random)
        return means

    def _channels(self, generation: Columns, parents: np.ndarray) -> np.ndarray:
        if not self.laws:
            return super()._channels(generation, parents)
        uniforms = self.random.random(len(parents))
        return branching.choose_by_jumps(generation["jumps"], generation["nodes"], self.inverse, parents, uniforms)
