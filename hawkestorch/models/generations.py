"""Exact simulation one generation at a time, for events that carry something: a mark, jumps or a location."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.events import Events
from ..ops.cpu import branching
from .marks import KEPT, drawing_from, weights_of
from .simulation import INITIAL, Columns, Paths, Simulator


class Generations(Simulator):
    """A generation is a dictionary of arrays. Subclasses say what its events carry, and what their children inherit."""

    kept: tuple[str, ...] = ()
    width = 1  # numbers that an event carries

    def _first(self, roots: Columns, cells: np.ndarray, history: Events, state: np.ndarray | None) -> Columns:
        """More columns for the events with no simulated parent. The last of them came from `cells` of the state."""
        return {}

    def _carry(self, generation: Columns) -> np.ndarray:
        """Draw what the events carry, and give their mean numbers of children."""
        return self.channels.totals[generation["nodes"]]

    def _channels(self, generation: Columns, parents: np.ndarray) -> np.ndarray:
        return branching.choose_each(self.channels, generation["nodes"][parents], self.random.random(len(parents)))

    def _inherit(self, generation: Columns, parents: np.ndarray, nodes: np.ndarray) -> Columns:
        return {}

    def _descend(
        self, events: Paths, end: float, random: np.random.Generator, sizes: dict[int, int], inherit: bool
    ) -> Paths:
        names = "times", "nodes", "paths"
        grown = self._grow(dict(zip(names, events, strict=True)), end, names)
        return grown["times"], grown["nodes"], grown["paths"]

    def one_path(self, history: Events, end: float) -> Columns:
        state = self.state(history)
        times, nodes, cells = self._roots(history.end, end, state, 1)
        roots = {"times": times, "nodes": nodes, "causes": self._causes_of_roots(len(times), cells, state)}
        grown = self._grow(roots | self._first(roots, cells, history, state), end, (*roots, *self.kept))
        order = np.argsort(grown["times"], kind="stable")
        return {name: values.take(order, 0) for name, values in grown.items()}

    def _grow(self, generation: Columns, end: float, names: tuple[str, ...]) -> Columns:
        done, size, decays = [], 0, self.decay.shape[-1]
        while True:
            if (size := size + len(generation["times"])) > self.limit:
                raise self._too_many()
            self._require_memory(24 * size * (self.width + 4))
            parents = self.repeats(self._carry(generation), spare=8)
            done.append({name: generation[name] for name in names})
            if not len(parents):
                return {name: np.concatenate([each[name] for each in done]) for name in names}
            channels = self._channels(generation, parents)
            nodes, k = np.divmod(channels, decays)
            if self.right is not None:
                nodes = branching.choose_each(self.targets, channels, self.random.random(len(parents)))
            delays = (
                self.delays[generation["nodes"][parents], nodes, k] if self.model.per_pair else self.delays[0, 0, k]
            )
            born = generation["times"][parents]
            times = np.maximum(born + self.random.standard_exponential(len(born)) * delays, np.nextafter(born, np.inf))
            parents, times, nodes = (each[times <= end] for each in (parents, times, nodes.astype(np.int32)))
            children = {"times": times, "nodes": nodes}
            if "paths" in names:
                generation = children | {"paths": generation["paths"][parents]}
            else:
                children["causes"] = generation["nodes"][parents]
                generation = children | self._inherit(generation, parents, nodes)


class WithMarks(Generations):
    kept = ("marks",)

    def __init__(self, model: Any, seed: Any, max_events: int, marks: Any) -> None:
        if marks is None:
            raise ValueError(
                "the model has seen no marks to draw from; fit it, or give marks= a list or a distribution"
            )
        self.draw, values = drawing_from(marks)
        self.exact = values is not None
        self.mean = float(
            weights_of(self.draw(np.random.default_rng(0), KEPT) if values is None else values, model).mean()
        )
        self.mean = self.mean or 1.0
        super().__init__(model, seed, max_events, model._arrays(self.mean))

    def state(self, history: Events) -> np.ndarray:
        return self.model._state(history, self.mean)  # type: ignore[call-arg]

    def _carry(self, generation: Columns) -> np.ndarray:
        generation["marks"] = self.draw(self.random, len(generation["nodes"]))
        return super()._carry(generation) * weights_of(generation["marks"], self.model) / self.mean


class WithJumps(Generations):
    kept = ("jumps",)

    def __init__(self, model: Any, seed: Any, max_events: int) -> None:
        super().__init__(model, seed, max_events)
        self.width, self.by_source = (
            model.num_nodes,
            {name: value.T.astype(float) for name, value in model.estimates().items()},
        )
        self.inverse = np.ascontiguousarray(self.delays[:, :, 0])

    def _first(self, roots: Columns, cells: np.ndarray, history: Events, state: np.ndarray | None) -> Columns:
        assert state is not None
        causes = roots["causes"]
        causes[len(causes) - len(cells) :][np.unravel_index(cells, state.shape)[2] == 1] = INITIAL
        return {"causes": causes}

    def _carry(self, generation: Columns) -> np.ndarray:
        nodes = generation["nodes"]
        if "jump_size" in self.by_source:
            generation["jumps"] = self.by_source["jump_size"].take(nodes, 0)
            return super()._carry(generation)
        laws = self.by_source["jump_shape"], self.by_source["jump_rate"]
        generation["jumps"], means = branching.draw_jumps(nodes, *laws, self.inverse, self.random)
        return means

    def _channels(self, generation: Columns, parents: np.ndarray) -> np.ndarray:
        if "jump_size" in self.by_source:
            return super()._channels(generation, parents)
        uniforms = self.random.random(len(parents))
        return branching.choose_by_jumps(generation["jumps"], generation["nodes"], self.inverse, parents, uniforms)


class WithLocations(Generations):
    kept, width = ("locations",), 2

    def __init__(self, model: Any, seed: Any, max_events: int) -> None:
        super().__init__(model, seed, max_events)
        self.background, self.spread = model.background, np.sqrt(model.estimates()["variance"].astype(float))

    def _first(self, roots: Columns, cells: np.ndarray, history: Events, state: np.ndarray | None) -> Columns:
        past, locations = history._timeline, np.empty((len(cells), 2))
        for cell in np.unique(cells):
            target, source = divmod(cell, self.model.num_nodes)
            rows, own = np.flatnonzero(past.nodes == source), np.flatnonzero(cells == cell)
            weights = np.exp(-self.decay[target, source, 0] * (past.times[rows[-1]] - past.times[rows]))
            parents = self.random.choice(rows, len(own), p=weights / weights.sum())
            scatter = self.spread[target, source] * self.random.standard_normal((len(own), 2))
            locations[own] = history._columns["locations"][parents] + scatter
        background = self.background._draw(len(roots["times"]) - len(cells), self.random)
        return {"locations": np.concatenate([background, locations])}

    def _inherit(self, generation: Columns, parents: np.ndarray, nodes: np.ndarray) -> Columns:
        scatter = self.spread[nodes, generation["nodes"][parents], None] * self.random.standard_normal((len(nodes), 2))
        return {"locations": generation["locations"][parents] + scatter}
