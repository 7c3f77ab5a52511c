"""The engine for inhibition. A rate is then no sum of parts, so no event has a parent."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from ..data.checks import as_count
from ..data.events import Events
from ..data.memory import require_memory
from ..data.shard import Shard
from ..data.timeline import Timeline, just_after
from ..ops.cpu import signed
from ..ops.cpu.threads import blas_on_one_thread, in_turns
from ..ops.signed import Climb, LogLikelihood, Pass
from ..parts.excitations import Dense
from ..parts.kernels.exponential import Exponential
from ..parts.quantity import is_learned, natural
from ..parts.responses import Rectified
from .events import EventEngine, watched
from .futures import Futures, Rows
from .simulation import Columns, generator, too_many

_SEARCHED_ROWS = 10_000
_RATE_PATHS = 4000


class Drive(NamedTuple):
    """A process in the arrays of `signed.thin`. A state is `[M, K]`: what each decay adds to each target's drive."""

    baseline: np.ndarray
    gains: np.ndarray
    decay: np.ndarray
    response: Rectified
    radius: float

    def moved(self, state: np.ndarray, gap: float, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """After a gap, in which came events that now have these ages."""
        state = state * np.exp(-self.decay * gap)
        recent = np.flatnonzero(ages * self.decay.min() < 745)
        for rows in np.array_split(recent, 1 + len(recent) * state.size // 2**20):
            state += (self.gains[nodes[rows]] * np.exp(-self.decay * ages[rows, None, None])).sum(0)
        return state

    def walk(self, timeline: Timeline, sequence: int, times: Iterable[float]) -> Iterator[np.ndarray]:
        """The state that the events before each of some rising times leave."""
        row = timeline.offsets[sequence]
        state, now = np.zeros_like(self.decay), math.inf
        for time in times:
            stop = timeline.search(np.array([sequence]), np.array([time]))[0]
            state = self.moved(state, max(time - now, 0), time - timeline.times[row:stop], timeline.nodes[row:stop])
            row, now = stop, time
            yield state

    def rates(self, states: np.ndarray) -> np.ndarray:
        return self.response.rates_of(self.baseline + states.sum(-1))

    def draw(
        self, states: np.ndarray, horizon: float, random: np.random.Generator, limit: int, stops_at_first: bool = False
    ) -> np.ndarray:
        given = self.baseline, self.gains, self.decay, self.response.scale, float(horizon), stops_at_first
        drawn, is_whole = signed.thin(states, *given, as_count("max_events", limit), random)
        if not is_whole:
            raise too_many(limit, self.radius)
        return drawn


class SignedFutures(Futures):
    def __init__(self, drive: Drive, states: list[np.ndarray], horizon: float) -> None:
        self.drive = drive
        self.states = states
        self.horizon = horizon
        self.radius = drive.radius
        self.num_sequences = len(states)

    def _copies(self, state: np.ndarray, paths: int) -> np.ndarray:
        require_memory("that many paths", 8 * paths * state.size, "ask for fewer")
        return np.tile(state, (paths, 1, 1))

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        lags, nodes, numbers = self.drive.draw(
            self._copies(self.states[sequence], paths), self.horizon, random, limit
        ).T
        return Rows(lags.copy(), nodes.astype(np.int32), numbers.astype(np.int32), np.broadcast_to(1.0, len(lags)))

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        waits = np.full(paths, np.inf)
        for state in self.states:
            quiet = self._copies(state * np.exp(-self.drive.decay * self.horizon), paths)
            lags, _, numbers = self.drive.draw(quiet, 1e100, random, paths + 1, stops_at_first=True).T
            np.minimum.at(waits, numbers.astype(int), self.horizon + lags)
        return waits

    def mean(self) -> None:
        return None

    def rates(self, lags: np.ndarray, drawn: Iterable[Rows], paths: int) -> np.ndarray:
        """From paths of its own."""
        random = np.random.default_rng(0)
        order = np.argsort(lags)
        rates = np.zeros((len(lags), len(self.drive.baseline)))
        for state in self.states:
            states = self._copies(state, _RATE_PATHS)
            for index, gap in zip(order, np.diff(lags[order], prepend=0), strict=True):
                self.drive.draw(states, gap, random, 10**7)
                rates[index] += self.drive.rates(states).mean(0)
        return rates

    def frozen(self) -> Self:
        return self


def _no_parents(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "with inhibition a rate is not a sum of a background and what each event adds, so no event has a parent and "
        "there is no triggered share; model.estimates() and ht.summary give the signed links"
    )


class SignedEngine(EventEngine):
    excited = offspring_until = likeliest_parents = origins = by_source = _no_parents

    def backend_in_use(self) -> str:
        return "numba"

    def _parts(self) -> tuple[Dense, Exponential, Rectified]:
        process = self.process
        assert isinstance(process.excitation, Dense) and isinstance(process.kernel, Exponential) and process.response
        return process.excitation, process.kernel, process.response

    def _values(self) -> Tensor:
        """As `ops.signed` takes them."""
        excitation, kernel, _ = self._parts()
        baseline = self.process.baseline.mean_rate()[:, None]
        return torch.cat(
            [baseline, excitation.value().flatten(1), kernel.decay().expand(len(baseline), -1)], 1
        ).double()

    def _pass(self, timeline: Timeline) -> Pass:
        return Pass(timeline, self.process.kernel.num_components, self._parts()[2].scale)

    def shard(self, data: Events, rank: int = 0, num_ranks: int = 1) -> Shard:
        """Every rank holds all the rows, and scores its own targets."""
        return replace(Shard.of(data, rank, num_ranks), extras=data._timeline)

    def log_likelihood(self, shard: Shard) -> Tensor:
        targets = range(shard.rank, self.process.num_nodes, shard.num_ranks)
        return LogLikelihood.apply((self._pass(shard.extras), targets), self._values())

    def log_likelihood_by_node(self, data: Events) -> np.ndarray:
        values = self._values().detach().cpu().numpy()
        return np.array([self._pass(data._timeline).of_target(*each)[0] for each in enumerate(values)])

    def integrals(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        clocks, totals = np.zeros(len(events._timeline) + 1), np.zeros(events.num_nodes)
        for target, values in enumerate(self._values().detach().cpu().numpy()):
            self._pass(events._timeline).of_target(target, values, clocks=clocks)
            totals[target] = clocks[-1]
        return clocks[:-1][events._scored], totals

    def is_solvable(self, shard: Shard) -> bool:
        return shard.num_ranks == 1

    def solve(self, shard: Shard, tolerance: float, price: float) -> bool:
        excitation, kernel, _ = self._parts()
        baseline, size, count = self.process.baseline.cell_rates(), self.process.num_nodes, kernel.num_components
        assert baseline is not None
        values = self._values().detach().cpu().numpy().copy()
        is_free = np.full(values.shape, is_learned(excitation.value))
        is_free[:, 1:-count] &= True if excitation.mask is None else excitation.mask.repeat(count, 1)
        is_free[:, 0], is_free[:, -count:] = is_learned(baseline), is_learned(kernel.decay)
        is_searched = is_learned(kernel.decay) and not kernel.decay.given and not values[:, 1:-count].any()

        def solve(targets: list[int]) -> bool:
            if is_searched:  # with the rectified response, which is far quicker
                values[targets] = Climb(
                    self._pass(_head(shard.extras))._replace(scale=0.0), targets, is_free[targets], size
                ).searched(values[targets])
            climb = Climb(self._pass(shard.extras), targets, is_free[targets], size)
            if price:
                values[targets] = climb.pruned(values[targets], price)
            for _ in range(5):  # each start has the scales of the decays that the last one reached
                _, values[targets], is_settled = climb.climbed(values[targets], tolerance)
                if is_settled:
                    break
            return is_settled

        with blas_on_one_thread():
            settled = in_turns(solve, [[node] for node in range(size)] if kernel.per_pair else [list(range(size))])
        baseline.assign(values[:, 0])
        excitation.value.assign(values[:, 1:-count].reshape(size, size, count))
        kernel.decay.assign(values[:, -count:] if kernel.per_pair else values[0, -count:])
        return all(settled)

    def drive(self) -> Drive:
        excitation, kernel, response = self._parts()
        size = self.process.num_nodes
        decay = natural(kernel.decay).astype(float) * np.ones((size, 1))
        gains = np.ascontiguousarray(natural(excitation.value).transpose(1, 0, 2) * decay)
        return Drive(
            self.process.baseline.expected_counts(0, 1), gains, decay, response, self.process.spectral_radius()
        )

    def rates(self, events: Events, times: np.ndarray) -> np.ndarray:
        drive, order = self.drive(), np.argsort(times)
        rates = np.empty((len(times), events.num_nodes))
        for index, state in zip(order, drive.walk(events._timeline, 0, times[order]), strict=True):
            rates[index] = drive.rates(state)
        return rates

    def _states_at_ends(self, drive: Drive, history: Events) -> list[np.ndarray]:
        ends = enumerate(just_after(history.windows[:, 1]))
        return [next(drive.walk(history._timeline, sequence, [end])) for sequence, end in ends]

    def futures(self, history: Events, horizon: float, marks: Any = None) -> Futures:
        self._marks_to_draw(marks, history)
        drive = self.drive()
        return SignedFutures(drive, self._states_at_ends(drive, history), horizon)

    def rolling(self, data: Events, origins: np.ndarray, horizon: float, marks: Any = None) -> Iterator[Futures]:
        drive = self.drive()
        walks = [drive.walk(data._timeline, sequence, origins) for sequence in range(data.num_sequences)]
        for origin, *states in zip(origins, *walks, strict=True):
            yield SignedFutures(drive, [states[sequence] for sequence in watched(data, origin, horizon)], horizon)

    def paths_after(self, past: Events, end: float, seed: Any, max_events: int, marks: Any) -> Iterator[Columns]:
        drive, random = self.drive(), generator(seed)
        for state, start in zip(self._states_at_ends(drive, past), past.windows[:, 1], strict=True):
            lags, nodes, _ = drive.draw(state[None], end - start, random, max_events).T
            yield {"times": (start + lags).clip(np.nextafter(start, end), end), "nodes": nodes.astype(np.int32)}


def _head(timeline: Timeline) -> Timeline:
    """The first scored rows, in windows that end with them."""
    first = int(timeline.search(np.zeros(1, int), timeline.starts[:1])[0])
    if len(timeline) - first <= _SEARCHED_ROWS:
        return timeline
    head = timeline.slice(max(first - _SEARCHED_ROWS, 0), first + _SEARCHED_ROWS)
    return replace(head, ends=np.append(head.ends[:-1], max(head.times[-1], head.starts[-1])))
