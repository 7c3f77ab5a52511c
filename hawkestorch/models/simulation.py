"""Exact simulation: draw the events that have no simulated parent, then all their descendants."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.checks import as_count, as_number
from ..data.events import Events, require_events
from ..data.timeline import Timeline
from ..ops.cpu import branching
from ..ops.probes import state_after

if TYPE_CHECKING:
    from .hawkes import Hawkes

MAX_EVENTS = 100_000_000

Paths = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, nodes and path numbers, in no order


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number from 0, a NumPy generator or None; got {seed!r}") from None


class Simulator:
    """A model's parameters, laid out for drawing."""

    def __init__(self, model: Hawkes, seed: Any, max_events: int) -> None:
        self.model, self.kernel, self.random = model, model._kernel(), generator(seed)
        self.limit = as_count("max_events", max_events, 1, 2**32 - 2)
        self.left, self.right, self.decay = left, right, decay = model._arrays()
        by_source = left.transpose(1, 0, 2) if right is None else right[:, :, None] * left.sum(0)
        self.channels = branching.choices(by_source.reshape(len(by_source), -1))
        self.targets = branching.choices(np.zeros((1, 1)) if right is None else left.reshape(len(left), -1).T)
        self.delays = np.ascontiguousarray(1 / (decay.transpose(1, 0, 2) if model.per_pair else decay[None, None]))

    def state(self, history: Events) -> np.ndarray:
        return state_after(history._timeline, self.kernel, self.model.backend, history.end)

    def owed(self, state: np.ndarray) -> np.ndarray:
        """The direct offspring that a history has still to produce: `[M, 1, K]`, or `[M, M, K]` by pair."""
        owed = self.left * (state if self.right is None else self.right.T @ state)
        return owed if self.model.per_pair else owed.sum(1, keepdims=True)

    def paths(self, start: float, end: float, state: np.ndarray | None, count: int) -> Paths:
        random, baseline = self.random, self.model.baseline
        nodes = self.repeats(count * baseline._expected(start, end))
        times = baseline._draw_times(start, end, nodes, random)
        if state is not None:
            owed = self.owed(state)
            # Delays are exponential, so the children still owed arrive as if their parents had just happened.
            decay = np.broadcast_to(self.decay, owed.shape).ravel()
            within = -np.expm1(-decay * (end - start))
            cells = self.repeats(count * owed.ravel() * within)
            waits = -np.log1p(-random.random(len(cells)) * within[cells]) / decay[cells]
            times, nodes = np.concatenate([times, start + waits]), np.concatenate([nodes, cells // owed[0].size])
        times = times.clip(np.nextafter(start, end), end)
        paths = random.integers(count, size=len(times), dtype=np.int32)
        return self._descend((times, nodes, paths), end)

    def repeats(self, means: np.ndarray) -> np.ndarray:
        """Each index, a Poisson number of times."""
        counts = self.random.poisson(means.clip(max=2.0**40))
        if counts.sum() > self.limit:
            raise self._too_many()
        return np.arange(len(means), dtype=np.int32).repeat(counts)

    def _descend(self, events: Paths, end: float) -> Paths:
        done, size, owed = 0, len(events[0]), -1
        while done < size:
            room = min(4 * size + 1024, self.limit + 1)  # pages are only touched as they fill
            grown = np.empty(room), np.empty(room, np.int32), np.empty(room, np.int32)
            if size > self.limit:
                raise self._too_many()
            for column in range(3):
                grown[column][:size] = events[column][:size]
            events = grown
            tables = self.channels, self.targets, self.delays
            done, size, owed = branching.descend(events, done, size, owed, *tables, end, self.random)
        if size > self.limit:
            raise self._too_many()
        return events[0][:size], events[1][:size], events[2][:size]

    def _too_many(self) -> ValueError:
        radius = self.model.spectral_radius()
        cause = (
            f"the model is explosive (spectral radius {radius:.3g})"
            if radius >= 1
            else "the window is long or the paths are many"
        )
        return ValueError(
            f"the simulation passed its limit of {self.limit:,} events because {cause}; shorten it or raise max_events"
        )


def simulate(model: Hawkes, end: float, history: Events | None, seed: Any, max_events: int) -> Events:
    simulator, end = Simulator(model, seed, max_events), as_number("end", end)
    if history is None:
        return _continue(simulator, Events._of(_nothing(), model.num_nodes, model._labels, model._clock), end)
    scale, shift = require_events("history", history)._clock.conversion_to(model._clock)
    history = model._restated(history)
    parts = [_continue(simulator, history.sequence(i), end * scale + shift) for i in range(history.num_sequences)]
    return parts[0] if len(parts) == 1 else Events.stack(parts)


def _nothing() -> Timeline:
    return Timeline(np.zeros(0), np.zeros(0), np.zeros(2), np.zeros(1), np.zeros(1))


def _continue(simulator: Simulator, history: Events, end: float) -> Events:
    past, start = history._timeline, history.end
    if end < start:
        raise ValueError(f"end ({end:g}) must not be before the simulation's start ({start:g})")
    times, nodes, _ = simulator.paths(start, end, simulator.state(history) if len(past) else None, 1)
    size = len(past) + len(times)
    all_times, all_nodes = np.empty(size), np.empty(size, np.int32)
    all_times[: len(past)], all_nodes[: len(past)] = past.times, past.nodes
    out = all_times[len(past) :], all_nodes[len(past) :]
    if len(times) and not branching.sort_by_buckets(times, nodes, start, end, out):
        order = np.argsort(times)
        out[0][:], out[1][:] = times[order], nodes[order]
    if len(past) and past.times[-1] == start:  # an event on the very end of the history must stay history
        start = np.nextafter(start, np.inf)
    timeline = Timeline(all_times, all_nodes, np.array([0, size]), np.array([start]), np.array([max(start, end)]))
    return Events._of(timeline, history.num_nodes, history._labels, history._clock)
