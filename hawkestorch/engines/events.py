"""What the engines in continuous time share. Each says what earlier events add to a rate, and to its integral."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import scipy
import torch
from torch import Tensor

from ..data.argument_types import Moment, Seed
from ..data.events import require_events
from ..data.grid import as_time
from ..data.new_records import stacked
from ..data.sequences import EventRecord
from ..data.shard import Shard, WholeShard
from ..data.timeline import Timeline, just_after
from ..data.views import record_of
from ..ops import rates_at
from ..ops.autograd import sum_of_terms
from ..ops.backends import resolve_for_pairs
from ..ops.device import held_on, rows_on, upload
from ..ops.device_pairs import Kind
from ..ops.hidden import HiddenPairs, hidden_pairs
from ..ops.reach import Points
from ..ops.scan import ScanKernel
from ..parts.marks import MarkLaw
from ..parts.part import POINTS
from ..parts.process import Process
from ..simulation.branching import Past, Simulator, continued
from ..simulation.curves import curves_of
from ..simulation.from_states import EventSimulator, futures_from
from ..simulation.futures import BranchingFutures, Futures, with_own_process
from ..simulation.kernel_simulators import KernelSimulator
from ..simulation.recent_events import RecentEvents
from ..simulation.states import EventRows, EventState, SequenceWalk, beginnings_of, walks_over
from .background import learned_in
from .base import Engine, Origins

_EDGES = 1 << 20  # sequences times nodes, handled at once


class EventEngine(Engine[EventRecord]):
    def accept(self, data: object, name: str = "data") -> EventRecord:
        return data if isinstance(data, EventRecord) else record_of(require_events(name, data))

    @abstractmethod
    def excited(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """What earlier events add to the rate: at `points`, or else at every row, for its own node."""

    @abstractmethod
    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """The integral of `excited` from the beginning of time."""

    @abstractmethod
    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        """For each scored row: the row that adds most to its rate, or −1 for the background; and what that adds."""

    def weights(self, events: EventRecord) -> np.ndarray | None:
        """`[rows, 1 or M]`: how strongly each row excites each target, if rows differ."""
        weights = self.process.row_weights(events.timeline.times, self.marks_of(events))
        return None if weights is None else weights[:, None]

    def marks_of(self, events: EventRecord) -> np.ndarray | None:
        """Every row's, if they weigh the rows."""
        effect = self.process.marks
        return None if effect is None else effect.marks_of(events)

    def differentiable_weights(self, rows: Timeline, marks: Tensor | None) -> Tensor | None:
        """As `Process.row_weights`."""
        process = self.process
        weights = None if process.marks is None or marks is None else process.marks.weight(marks)
        if process.transmission is None:
            return weights
        factors = process.transmission.rate(rows_on(rows, process.device).times)
        return factors if weights is None else factors * weights

    def weights_of_all_ranks(self, shard: WholeShard) -> Tensor | None:
        """The marks stay on the device between the shard's passes."""
        device = self.process.device
        marks = shard.all_marks
        held = None if marks is None else held_on(shard.timeline, device, "all marks", lambda: upload(marks, device))
        return self.differentiable_weights(shard.all_rows, held)

    def pairs_backend(self, kind: Kind) -> str:
        return resolve_for_pairs(self.backend, kind, self.process.device, self.process.dtype)

    def sources(self, events: EventRecord) -> Timeline:
        weights = self.weights(events)
        return events.timeline if weights is None else replace(events.timeline, weights=weights[:, 0])

    def background_at_rows(self, events: EventRecord) -> np.ndarray:
        baseline = self.process.baseline
        return baseline.on_arrays(baseline.rate, events.timeline.times, events.timeline.nodes)

    def rates(self, events: EventRecord, times: np.ndarray) -> np.ndarray:
        """`[times, M]`, in the first sequence."""
        baseline = self.process.baseline
        times, nodes = (grid.ravel() for grid in np.meshgrid(times, range(events.num_nodes), indexing="ij"))
        excited = self.excited(events, Points(np.zeros(len(times), int), times, nodes))
        return (baseline.on_arrays(baseline.rate, times, nodes) + excited).reshape(-1, events.num_nodes)

    def origins(self, data: EventRecord) -> Origins:
        rows = np.flatnonzero(data.timeline.in_window())
        background = self.background_at_rows(data)[rows]
        return Origins(rows, background, background + self.excited(data)[rows])

    def integrals(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        """Of the rate, over the sequences end to end: `[N]` up to each event for its node, and `[M]` in all."""
        clocks = []
        elapsed = np.zeros(events.num_nodes)
        step = max(1, _EDGES // events.num_nodes)
        for low in range(0, events.num_sequences, step):
            kept = np.arange(low, min(low + step, events.num_sequences))
            part = events if len(kept) == events.num_sequences else events.cut(kept, *events.windows[kept].T)
            within, totals = self._integrals_in_windows(part)
            before = elapsed + np.cumsum(totals, 0) - totals
            clocks.append(before[part.sequences, part.nodes] + within)
            elapsed = elapsed + totals.sum(0)
        return np.concatenate(clocks), elapsed

    def _integrals_in_windows(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        """From each window's start: `[N]` up to each event for its node, and `[S, M]` up to the end."""
        baseline = self.process.baseline
        shape = 2, events.num_sequences, events.num_nodes
        side, sequences, nodes = (grid.ravel() for grid in np.indices(shape))
        edges = Points(sequences, events.windows[sequences, side], nodes)
        at_start, at_end = self.offspring_until(events, edges).reshape(shape)
        starts, ends = events.windows.T
        background = baseline.on_arrays(baseline.integral, starts[events.sequences], events.times, events.nodes)
        total = baseline.on_arrays(baseline.integral, starts[:, None], ends[:, None], np.arange(events.num_nodes))
        offspring = self.offspring_until(events)[events.scored] - at_start[events.sequences, events.nodes]
        within = background + offspring
        totals = total + at_end - at_start
        return self._without_hidden(events, within, totals) if events.timeline.hidden else (within, totals)

    def _without_hidden(
        self, events: EventRecord, within: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A node's clock stands still while it is not observed."""
        baseline = self.process.baseline
        hidden = events.timeline.hidden.for_each_node(events.num_nodes)
        edges = Points(hidden.sequences.repeat(2), hidden.edges.ravel(), hidden.nodes.repeat(2))
        lost = baseline.on_arrays(baseline.integral, hidden.starts, hidden.ends, hidden.nodes)
        lost = lost + np.diff(self.offspring_until(events, edges))[::2]
        np.subtract.at(totals, (hidden.sequences, hidden.nodes), lost)
        return within - hidden.sums_before(lost, events.sequences, events.nodes, events.times), totals

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        """`[sequences]`, differentiable and in float64."""
        return self.each_sequence_alone(data)

    def each_sequence_alone(self, data: EventRecord) -> Tensor:
        sequences = map(data.sequence, range(data.num_sequences))
        return torch.stack([self.log_likelihood(self.shard(each)) for each in sequences])

    def log_likelihood_by_node(self, data: EventRecord) -> np.ndarray:
        return (
            np.bincount(data.nodes, scipy.special.xlogy(1, self.origins(data).rates), data.num_nodes)
            - self.integrals(data)[1]
        )

    def offspring_by_cdf(self, shard: Shard, marks: np.ndarray | None, shares: Tensor | None = None) -> Tensor | float:
        """The direct offspring of a shard's rows that are expected inside their windows, for any shared kernel.

        `shares` holds the part of each row's that counts.
        """
        process = self.process

        def term(low: int) -> Tensor:
            rows = shard.timeline.slice(low, min(low + POINTS, len(shard.timeline)))
            sequences = rows.sequences()
            tensor_of = process.kernel.tensor_of
            masses = process.kernel.mass_until(tensor_of(rows.ends[sequences] - rows.times))
            if not rows.in_window().all():
                masses = masses - process.kernel.mass_until(tensor_of(rows.starts[sequences] - rows.times))
            masses = masses.to(process.device)
            if process.marks is not None and marks is not None:
                masses = masses * process.marks.weight(masses.new_tensor(marks[low : low + POINTS]))
            masses = masses if shares is None else masses * shares[low : low + POINTS]
            sources = torch.tensor(rows.nodes, dtype=torch.int64, device=process.device)
            return masses @ process.excitation.offspring_by_source().double()[sources]

        terms: Iterator[partial[Tensor]] = (partial(term, low) for low in range(0, len(shard.timeline), POINTS))
        return sum_of_terms(terms, self._learned_with(shares))

    def hidden_by_cdf(self, shard: Shard, shares: Tensor | None = None) -> Tensor | float:
        """Those of `offspring_by_cdf` that fall in unobserved periods, from the rows that reach them."""
        process = self.process
        timeline = shard.timeline
        if not timeline.hidden:
            return 0.0
        to_device = partial(torch.as_tensor, device=process.device)

        def term(pairs: HiddenPairs) -> Tensor:
            masses = self.masses_until(pairs.last_lags) - self.masses_until(pairs.first_lags)
            matrix = process.excitation.matrix().double()
            links = torch.cat([matrix, matrix.sum(0, keepdim=True)])  # the last target is all of them
            sources = to_device(timeline.nodes[pairs.rows]).long()
            offspring = (links[to_device(pairs.targets), sources] * masses.to(process.device)).sum(1)
            if process.marks is not None and shard.marks is not None:
                offspring = offspring * process.marks.weight(to_device(shard.marks[pairs.rows]))
            if process.transmission is not None:
                offspring = offspring * process.transmission.rate(to_device(timeline.times[pairs.rows]))
            return offspring.sum() if shares is None else offspring @ shares[to_device(pairs.rows)]

        terms = (partial(term, pairs) for pairs in hidden_pairs(timeline, process.kernel.reach()))
        return sum_of_terms(terms, self._learned_with(shares))

    def masses_until(self, lags: np.ndarray) -> Tensor:
        """`[lags, K]`, of the kernel's components."""
        kernel = self.process.kernel
        return kernel.mass_until(kernel.tensor_of(lags))[:, None]

    def _learned_with(self, shares: Tensor | None) -> list[Tensor]:
        process = self.process
        learned = learned_in(process.excitation, process.kernel, process.marks, process.transmission)
        return [*learned, shares] if shares is not None and shares.requires_grad else learned

    def empty_state(self, longest_lag: float) -> EventState:
        """With no past. It holds for lags up to `longest_lag`."""
        return self._no_recent_events(self.process.kernel.reach())

    def _no_recent_events(self, reach: float) -> RecentEvents:
        process = self.process
        left, right = process.mean_factors(1.0)
        return RecentEvents(process.baseline, curves_of(process.kernel, left, right), reach)

    def rows(self, events: EventRecord) -> EventRows:
        """Every row, as a state takes it."""
        return EventRows(events.timeline.times, events.timeline.nodes, self.weights(events))

    def parent_rows(self, events: EventRecord) -> EventRows:
        """The same, with all that a simulator needs to know of a parent."""
        return self.rows(events)

    def walks(self, events: EventRecord, longest_lag: float = 0.0, of_parents: bool = False) -> Iterator[SequenceWalk]:
        """One for each sequence, at its beginning. With `of_parents` any kernel's states keep the events."""
        events.timeline.verify()
        if of_parents:
            return walks_over(events, self.parent_rows(events), self._no_recent_events(self.process.kernel.reach()))
        longest_lag = max(longest_lag, float((events.timeline.ends - beginnings_of(events)).max()))
        return walks_over(events, self.rows(events), self.empty_state(longest_lag))

    def state(self, history: EventRecord) -> Past:
        """All that one sequence passes on at its end, as a branching simulator takes it."""
        state = self._no_recent_events(math.inf)
        state.start_at(history.end)
        state.take(self.parent_rows(history), history.end)
        return state

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> EventSimulator:
        """`is_for_counts` if only times and nodes are wanted."""
        return KernelSimulator(self.process, self.state, marks)

    def _marks_to_draw(self, marks: MarkLaw | None, history: EventRecord | None) -> MarkLaw | None:
        """Those given, or else those that the model was fitted to, or else the history's."""
        effect = self.process.marks
        if effect is None and marks is not None:
            raise ValueError("marks was given, but the model has no mark_effect")
        if effect is None or marks is not None:
            return marks
        seen = effect.to_draw_from()
        seen = history.columns.get("marks") if history is not None and seen is None else seen
        if seen is None:
            raise ValueError(
                "the model has seen no marks to draw from; fit it, or give marks= a list or a distribution"
            )
        return seen

    def no_history(self) -> EventRecord:
        nothing = Timeline(np.zeros(0), np.zeros(0), np.zeros(2), np.zeros(1), np.zeros(1))
        return EventRecord(nothing, self.process.num_nodes, self.process.given_labels, self.process.clock)

    def simulate(
        self, end: Moment, history: object, seed: Seed, max_events: int, marks: MarkLaw | None = None
    ) -> EventRecord:
        process = self.process
        given = None if history is None else self.accept(history, "history")
        marks = self._marks_to_draw(marks, given)
        if given is None:
            past = self.no_history()
            last = as_time("end", end, process.clock)
        else:
            scale, shift = given.clock.conversion_to(process.clock)
            past = self.prepare(given, "history")
            last = as_time("end", end, given.clock) * scale + shift
        if last < past.end:
            raise ValueError(f"end ({last:g}) must not be before the simulation's start ({past.end:g})")
        simulator = self.simulator(marks, is_for_counts=False)
        simulator.restart(seed, max_events)
        sequences = map(past.sequence, range(past.num_sequences))
        parts = [continued(each, simulator.one_path(each, last), last) for each in sequences]
        return parts[0] if len(parts) == 1 else stacked(parts)

    def simulator_for_counts(self, marks: MarkLaw | None, history: EventRecord | None) -> EventSimulator:
        return self.simulator(self._marks_to_draw(marks, history), is_for_counts=True)

    def futures(self, history: EventRecord, horizon: float, marks: MarkLaw | None = None) -> Futures:
        simulator = self.simulator_for_counts(marks, history)
        if isinstance(simulator, Simulator):
            futures: Futures = HistoryFutures(self, simulator, history, horizon)
        else:
            futures = futures_from(simulator, simulator.states_at_ends(history), horizon)
        if history.hours is not None:
            futures.keep_to(history.hours)
        return futures


class HistoryFutures(BranchingFutures):
    """It finds each sequence's past when that is wanted, and the rates ahead by the engine's own way of summing."""

    def __init__(self, engine: EventEngine, simulator: Simulator, history: EventRecord, horizon: float) -> None:
        super().__init__(simulator, [], history.windows[:, 1], horizon)
        self.engine = engine
        self.history = history
        self.latest: dict[int, Past] = {}  # one sequence's state only, since each may be as large as the model

    def past(self, sequence: int) -> Past:
        if sequence not in self.latest:
            self.latest = {sequence: self.simulator.state_of(self.history.sequence(sequence))}
        return self.latest[sequence]

    def excited(self, lags: np.ndarray) -> np.ndarray:
        shape = self.num_sequences, len(lags), self.history.num_nodes
        sequences, steps, nodes = (grid.ravel() for grid in np.indices(shape))
        times = np.maximum(self.ends[sequences] + lags[steps], just_after(self.ends)[sequences])
        return self.engine.excited(self.history, Points(sequences, times, nodes)).reshape(shape).sum(0)

    def frozen(self) -> Self:
        return with_own_process(self, "simulator", "engine", "latest")


def excited_by_scan(sources: Timeline, kernel: ScanKernel, backend: str, points: Points | None) -> np.ndarray:
    """As `EventEngine.excited`."""
    if points is None:
        return rates_at.excited_at_rows(sources, kernel, backend)
    return rates_at.excited_at(sources, kernel, backend, points.sequences, points.times, points.nodes)


def weighted_by_marks(process: Process, timeline: Timeline, marks: np.ndarray | None) -> Timeline:
    """With the weights as they are now."""
    weights = process.row_weights(timeline.times, marks)
    return timeline if weights is None else replace(timeline, weights=weights)


def before(events: EventRecord, time: float) -> EventRecord:
    """All that is known just before `time`."""
    starts, ends = np.minimum(events.windows, time).T
    return events.cut(np.arange(events.num_sequences), starts, ends, closed=False)


def watched(events: EventRecord, origin: float, horizon: float) -> np.ndarray:
    """The sequences that were watched for the whole of a period."""
    return np.flatnonzero((events.openings <= origin) & (events.timeline.ends >= origin + horizon * (1 - 1e-9)))
