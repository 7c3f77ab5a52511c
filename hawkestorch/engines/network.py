"""The likelihood and the rates of any `Network`.

A rate is that of the spell after the last row that is strictly earlier. So events at one instant do not see each
other, and the network then reads them in the data's order, with gaps of 0.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ..data.argument_types import Moment, Seed
from ..data.events import require_events
from ..data.grid import as_time
from ..data.new_records import stacked
from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..data.timeline import Timeline, just_after
from ..data.views import record_of
from ..ops.backends import resolve_for_gates
from ..ops.device import upload
from ..ops.reach import Points
from ..parts.network import Network, NetworkProcess, refuse
from ..simulation.branching import continued, generator
from ..simulation.states import beginnings_of
from ..simulation.stepping import NetworkFutures, NetworkSpells, NetworkState
from ..support.arguments import as_count
from ..support.memory import require_memory
from .base import Engine

_BLOCK = 1 << 17  # padded rows times nodes, read at once
_BYTES = 800  # for each of those
_SPELLS = 256  # predicted at once, since narrow bumps need thousands of waits for each
_ONLY_MINI_BATCHES = (
    "NeuralHawkes trains on mini-batches and stops early, so samplers and HawkesModule do not take it; use ht.fit or "
    "SequenceModule"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkShard(Shard):
    events: EventRecord


class _Reading:
    """The network's answers on some sequences. Each is padded, and has a row for its beginning first."""

    def __init__(self, network: Network, events: EventRecord) -> None:
        timeline = events.timeline
        timeline.verify()
        is_row = np.arange(timeline.longest()) < np.diff(timeline.offsets)[:, None]
        work = "a network's pass over sequences of that length"
        require_memory(work, _BYTES * is_row.size * events.num_nodes, "cut them into shorter ones")
        self.events = events
        self.curves = network.curves()
        self.device = self.curves.decays.device
        self.times = np.tile(beginnings_of(events)[:, None], is_row.shape[1] + 1)
        self.times[:, 1:][is_row] = timeline.times
        nodes = np.full(self.times.shape, events.num_nodes)
        nodes[:, 1:][is_row] = timeline.nodes
        self.gaps = upload(np.diff(self.times, prepend=self.times[:, :1]).clip(0), self.device)
        self.amounts, self.memory = network(upload(nodes, self.device), self.gaps)

    def _spells_of(self, points: Points) -> tuple[tuple[Tensor, ...], Tensor]:
        """For each point: its place among the amounts, and the time since that spell began."""
        timeline = self.events.timeline
        rows = timeline.search(points.sequences, points.times) - timeline.offsets[points.sequences]
        lags = (points.times - self.times[points.sequences, rows]).clip(0)
        index = tuple(upload(each.astype(np.int64), self.device) for each in (points.sequences, rows, points.nodes))
        return index, upload(lags, self.device)

    def rates(self, points: Points) -> Tensor:
        """At a sequence's very beginning they add up to the training data's mean rate.

        Many windows open on their first event. No time comes before it, so a free rate there would grow without end.
        """
        index, lags = self._spells_of(points)
        sequences, rows, nodes = index
        constants = self.amounts[:, 0, :, 0].double()
        at_opening = (constants / constants.sum(1, keepdim=True))[sequences, nodes] / self.curves.time_scale
        rates = (self.amounts[index] * self.curves.densities(lags)).sum(1)
        return torch.where((rows == 0) & (lags == 0), at_opening, rates)

    def integrals(self, points: Points) -> Tensor:
        """From the sequence's beginning."""
        masses = self.curves.masses(self.gaps.roll(-1, 1)).to(self.amounts.dtype)
        whole = (self.amounts * masses[:, :, None]).sum(3).double()
        index, lags = self._spells_of(points)
        return (whole.cumsum(1) - whole)[index] + (self.amounts[index] * self.curves.masses(lags)).sum(1)

    def scored(self) -> Points:
        return Points(self.events.sequences, self.events.times, self.events.nodes)

    def expected(self, until: Points) -> Tensor:
        """The integrals from the window's start, over the time for which each node was observed."""
        timeline = self.events.timeline
        hidden = timeline.hidden.for_each_node(self.events.num_nodes)
        sequences = np.concatenate([until.sequences, until.sequences, hidden.sequences, hidden.sequences])
        times = np.concatenate([timeline.starts[until.sequences], until.times, hidden.starts, hidden.ends])
        nodes = np.concatenate([until.nodes, until.nodes, hidden.nodes, hidden.nodes])
        sizes = [len(until.times)] * 2 + [len(hidden)] * 2
        at_start, at_point, at_closing, at_opening = self.integrals(Points(sequences, times, nodes)).split(sizes)
        if not hidden:
            return at_point - at_start
        lows, highs = (upload(each, self.device) for each in hidden.ended_before(*until))
        lost = torch.cat([at_point.new_zeros(1), (at_opening - at_closing).cumsum(0)])
        return at_point - at_start - (lost[highs] - lost[lows])

    def totals(self) -> Tensor:
        """`[sequences, M]`, to the windows' ends."""
        sequences, nodes = np.indices((self.events.num_sequences, self.events.num_nodes)).reshape(2, -1)
        ends = Points(sequences, self.events.timeline.ends[sequences], nodes)
        return self.expected(ends).view(-1, self.events.num_nodes)

    def log_likelihoods(self) -> Tensor:
        """`[sequences, M]`."""
        scored = self.scored()
        totals = self.totals()
        cells = upload(scored.sequences * self.events.num_nodes + scored.nodes, self.device)
        return (-totals).flatten().index_add(0, cells, self.rates(scored).log()).view_as(totals)


class NetworkEngine(Engine[EventRecord]):
    process: NetworkProcess

    def accept(self, data: object, name: str = "data") -> EventRecord:
        return data if isinstance(data, EventRecord) else record_of(require_events(name, data))

    def backend_in_use(self) -> str:
        return resolve_for_gates(self.backend, self.process.device)

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> NetworkShard:
        if num_ranks > 1:
            raise ValueError(_ONLY_MINI_BATCHES)
        return NetworkShard(data.timeline, data.timeline.watch, events=data)

    def _readings(self, events: EventRecord, may_train: bool = False) -> Iterator[_Reading]:
        """A block of sequences at a time. Dropout is on only where gradients are taken."""
        network = self.process.network
        step = max(1, _BLOCK // (events.timeline.longest() + 1) // events.num_nodes)
        for low in range(0, events.num_sequences, step):
            kept = np.arange(low, min(low + step, events.num_sequences))
            with contextlib.nullcontext() if may_train and torch.is_grad_enabled() else network.answering():
                reading = _Reading(network, events if len(kept) == events.num_sequences else events.sequence(kept))
            yield reading

    def _log_likelihoods(self, events: EventRecord) -> Tensor:
        return torch.cat([reading.log_likelihoods() for reading in self._readings(events, may_train=True)])

    def log_likelihood(self, shard: Shard) -> Tensor:
        """Only for scores. Gradients of whole passes are for samplers and for fits that run to the optimum."""
        assert isinstance(shard, NetworkShard)
        if torch.is_grad_enabled():
            raise ValueError(_ONLY_MINI_BATCHES)
        return self._log_likelihoods(shard.events).sum()

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        return self._log_likelihoods(data).sum(1)

    @torch.no_grad()
    def log_likelihood_by_node(self, data: EventRecord) -> np.ndarray:
        return self._log_likelihoods(data).sum(0).cpu().numpy()

    def rates(self, events: EventRecord, times: np.ndarray) -> np.ndarray:
        """`[times, M]`, in the first sequence."""
        times, nodes = (grid.ravel() for grid in np.meshgrid(times, range(events.num_nodes), indexing="ij"))
        rates = next(self._readings(events)).rates(Points(np.zeros(len(times), int), times, nodes))
        return rates.view(-1, events.num_nodes).cpu().numpy()

    def integrals(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        """As `EventEngine.integrals`."""
        readings = ((each.expected(each.scored()), each.totals()) for each in self._readings(events))
        within, totals = (torch.cat(each).cpu().numpy() for each in zip(*readings, strict=True))
        return (totals.cumsum(0) - totals)[events.sequences, events.nodes] + within, totals.sum(0)

    def spells(self, events: EventRecord) -> Iterator[NetworkSpells]:
        """The one before each scored event, in order. A sequence's first is taken from the window's start."""
        for reading in self._readings(events):
            timeline = reading.events.timeline
            is_scored = timeline.in_window()
            sequences = timeline.sequences()[is_scored]
            rows = np.flatnonzero(is_scored) - timeline.offsets[sequences]
            began = reading.times[sequences, rows]
            since = np.maximum(began, timeline.starts[sequences])
            ages = np.where(since > just_after(began), since - began, 0)
            amounts = reading.amounts.cpu().numpy()[sequences, rows].astype(np.float64)
            for low in range(0, len(rows), _SPELLS):
                own = slice(low, low + _SPELLS)
                yield NetworkSpells(since[own], ages[own], amounts[own], reading.curves.cpu())

    def futures(self, history: EventRecord, horizon: float, marks: object = None) -> NetworkFutures:
        if marks is not None:
            raise ValueError("marks was given, but the model has no mark_effect")
        self.process.network.warn_of_ties()
        states = []
        for sequence in map(history.sequence, range(history.num_sequences)):
            reading = next(self._readings(sequence))
            age = sequence.end - float(reading.times[0, -1])
            states.append(NetworkState(reading.amounts[:, -1].clone(), [each.clone() for each in reading.memory], age))
        futures = NetworkFutures(self.process.network, states, horizon)
        if history.hours is not None:
            futures.keep_to(history.hours)
        return futures

    def _first_past(self, random: np.random.Generator) -> EventRecord:
        """Nothing, or a seed at time 0 if the training data's sequences had one."""
        process = self.process
        shares = process.network.seed_shares.double().cpu().numpy()
        nodes = random.choice(len(shares), 1, p=shares / shares.sum()) if shares.any() else np.zeros(0)
        start = just_after(np.zeros(1)) if len(nodes) else np.zeros(1)
        timeline = Timeline(np.zeros(len(nodes)), nodes, np.array([0, len(nodes)]), start, start)
        return EventRecord(timeline, process.num_nodes, process.given_labels, process.clock)

    def simulate(self, end: Moment, history: object, seed: Seed, max_events: int, marks: object = None) -> EventRecord:
        random = generator(seed)
        given = self._first_past(random) if history is None else self.accept(history, "history")
        scale, shift = given.clock.conversion_to(self.process.clock)
        past = replace(self.prepare(given, "history"), hours=None)
        last = as_time("end", end, given.clock) * scale + shift
        if just_after(last) < past.end:
            raise ValueError(f"end ({last:g}) must not be before the simulation's start ({past.end:g})")
        parts = []
        for each in map(past.sequence, range(past.num_sequences)):
            drawn = self.futures(each, last - each.end, marks).draw(0, 1, random, as_count("max_events", max_events))
            times = (each.end + drawn.lags).clip(just_after(each.end), last)
            parts.append(continued(replace(each, columns={}), {"times": times, "nodes": drawn.nodes}, last))
        return parts[0] if len(parts) == 1 else stacked(parts)

    def origins(self, data: EventRecord) -> NoReturn:
        refuse("parents of events")

    def no_history(self) -> NoReturn:
        refuse("fixed baseline and no state for a stream")

    def offspring_until(self, events: EventRecord, points: Points | None = None) -> NoReturn:
        refuse("offspring of events")

    def by_source(self, data: EventRecord, rows: np.ndarray) -> NoReturn:
        refuse("parents of events")
