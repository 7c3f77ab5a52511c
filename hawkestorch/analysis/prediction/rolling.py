"""Forecasts from rolling origins, each made from what came before it alone."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...bayes.posterior import Posterior, template_of
from ...bayes.predictive import is_latent, scenarios
from ...data.argument_types import Length, Moment, Seed
from ...data.coarse import CoarseEvents
from ...data.count_record import CountRecord
from ...data.counts import Counts
from ...data.events import Events
from ...data.grid import as_length, as_time
from ...data.periods import Watch, ranges
from ...data.sequences import EventRecord
from ...data.shard import Data, DataRecord
from ...data.views import as_coarse, coarse_view_of, record_of, view_of
from ...engines.bins import BinEngine
from ...engines.events import EventEngine, before, watched
from ...models.model import Model, engine_of, require_model
from ...parts.marks import MarkLaw
from ...parts.process import Process
from ...simulation.bins import CountFutures
from ...simulation.branching import MAX_EVENTS, generator
from ...simulation.from_states import futures_from
from ...simulation.futures import Futures
from .calibration import CountDistribution, with_total
from .paths import GROUP_ROWS, ForecastPaths
from .refitting import refits

_DRAWS = 25  # of a posterior, among which the paths are shared
_MOST_ORIGINS = 100_000
_EVENTS_IN_BINS = 10**12  # where many cost no more than few


class OriginForecast(NamedTuple):
    """One origin. The last column of each array is the total."""

    origin: float
    counts: np.ndarray  # [paths, M + 1]
    observed: np.ndarray
    spread: CountDistribution
    error: np.ndarray
    unobserved: np.ndarray  # the nodes that were not observed at all


def in_model_time(horizon: Length, process: Process, history: Data | CoarseEvents) -> float:
    """A plain number is in the model's time already, which for counts is bins."""
    if isinstance(horizon, float | str) and str(horizon).strip().lower() == "inf":
        return math.inf
    has_clock = isinstance(history, Data | CoarseEvents)  # anything else is refused later
    clock = record_of(history).clock if has_clock and not process.unit else process.clock
    length = as_length("horizon", horizon, clock)
    has_unit = horizon.strip()[-1].isalpha() if isinstance(horizon, str) else np.asarray(horizon).dtype.kind in "Om"
    if has_unit and isinstance(history, Counts) and process.kernel.is_in_bins:
        return round(length / (process.bin_width or history.bin_width), 9)
    return length


class Rolling:
    """A model or a posterior on its data, in the model's time. `rows` are events, or the cells of counts."""

    def __init__(
        self, source: Model | Posterior, data: Data | CoarseEvents, horizon: Length, refit: bool = False
    ) -> None:
        self.source = source
        self.refit = refit
        if isinstance(source, Posterior):
            if refit:
                raise ValueError("refit is for a model; a posterior would have to be sampled again at each origin")
            engine = template_of(source).engine
        else:
            engine = require_model(source).engine if refit else engine_of(source)
        process = engine.process
        self.horizon = in_model_time(horizon, process, data)
        if math.isinf(self.horizon):
            raise ValueError("a backtest, and so calibration, needs a finite horizon")
        self.is_in_bins = process.kernel.is_in_bins
        self.is_latent = isinstance(source, Posterior) and is_latent(source, data)
        self.data: DataRecord
        self.rows: EventRecord
        if self.is_latent and source.sampler == "aggregated":
            given = record_of(as_coarse(data))
            self.rows = given.restated(process.num_nodes, process.given_labels, process.clock, "the model has")
            self.data = self.rows
        else:
            self.data = engine.prepare(data)
            self.rows = self.data.cells if isinstance(self.data, CountRecord) else engine.targets(self.data)
        if isinstance(self.data, CountRecord):
            self.data.bin_of("horizon", self.horizon)
        self.opening = float(self.rows.openings.min())

    def time_of(self, name: str, value: Moment) -> float:
        return (
            self.data.bin_of(name, value)
            if isinstance(self.data, CountRecord)
            else as_time(name, value, self.rows.clock)
        )

    def origins(self, anchor: float, most_earlier: int) -> np.ndarray:
        """One horizon apart through `anchor`, from after the opening, wherever anything was then observed."""
        earlier = min(math.ceil((anchor - self.opening) / self.horizon - 1e-9) - 1, most_earlier)
        later = math.floor((self.rows.end - anchor) / self.horizon + 1e-9)
        if later > _MOST_ORIGINS:
            raise ValueError(
                f"that horizon makes {later:,} origins, over {_MOST_ORIGINS:,}; lengthen it, or give start"
            )
        origins = anchor + self.horizon * np.arange(-max(earlier, 0), later)
        return origins[[self._is_observed_after(origin) for origin in origins]]

    def _is_observed_after(self, origin: float) -> bool:
        durations = self.time_observed(self.watched_at(origin), origin, origin + self.horizon)
        return bool(durations.max() > 1e-9 * self.horizon)

    def time_observed(self, sequences: np.ndarray, start: float, end: float) -> np.ndarray:
        """`[M]`, summed over some sequences."""
        timeline = self.rows.timeline
        starts = self.rows.openings[sequences].clip(start)
        ends = np.maximum(timeline.ends[sequences].clip(max=end), starts)
        hidden = timeline.unobserved.disjoint.within(sequences, starts, ends)
        return Watch.of(np.stack([starts, ends], 1), hidden).durations(self.rows.num_nodes)

    def counts_between(self, sequences: np.ndarray, start: float, end: float) -> np.ndarray:
        """`[M + 1]`."""
        timeline = self.rows.timeline
        lows, highs = (timeline.search(sequences, np.full(len(sequences), time)) for time in (start, end))
        _, rows = ranges(lows, highs)
        sizes = self.rows.columns["counts"][rows] if self.is_in_bins else None
        return with_total(np.bincount(timeline.nodes[rows], sizes, self.rows.num_nodes).astype(float))

    def watched_at(self, origin: float) -> np.ndarray:
        return watched(self.rows, origin, self.horizon)

    def steps(
        self, origins: np.ndarray, paths: int, seed: Seed, marks: MarkLaw | None = None
    ) -> Iterator[OriginForecast]:
        random = generator(seed)
        base = int(random.integers(2**63))
        first_group = 1
        for origin, cases in zip(origins, self._futures(origins, min(paths, _DRAWS), random, marks), strict=True):
            # Each origin has its own random numbers, so that its paths do not depend on which others are asked for.
            own = np.random.default_rng([base, round((origin - self.opening) / self.horizon * 1000)])
            limit = _EVENTS_IN_BINS if self.is_in_bins else MAX_EVENTS
            drawn = ForecastPaths(paths, self.rows.num_nodes, limit, own, first_group)
            for index, futures in enumerate(cases):
                drawn.add(futures, paths * (index + 1) // len(cases) - paths * index // len(cases))
            first_group = paths if drawn.num_rows < GROUP_ROWS // 8 else 1
            counts = with_total(drawn.counts)
            observed = self.counts_between(self.watched_at(origin), origin, origin + self.horizon)
            spread = CountDistribution(counts, own)
            durations = self.time_observed(self.watched_at(origin), origin, origin + self.horizon)
            unobserved = np.flatnonzero(durations <= 1e-9 * durations.max())
            yield OriginForecast(origin, counts, observed, spread, spread.error_of(observed), unobserved)

    def _futures(
        self, origins: np.ndarray, draws: int, random: np.random.Generator, marks: MarkLaw | None
    ) -> Iterator[tuple[Futures, ...]]:
        source = self.source
        if isinstance(source, Posterior) and self.is_latent:
            return (self._after_latent(source, origin, draws, random) for origin in origins)
        if isinstance(source, Posterior):
            models = [model for model, _, _ in scenarios(source, view_of(self.data), draws, random)]
        elif self.refit:
            fitted = zip(refits(source, self.data, origins), origins[:, None], strict=True)
            return (tuple(self._futures_of(model, origin, marks)) for model, origin in fitted)
        else:
            models = [source]
        return zip(*(self._futures_of(model, origins, marks) for model in models), strict=True)

    def _futures_of(self, model: Model, origins: np.ndarray, marks: MarkLaw | None) -> Iterator[Futures]:
        if isinstance(self.data, CountRecord):
            return _count_futures(model.engine, self.data, origins, self.horizon)
        return _event_futures(model.engine, self.data, origins, self.horizon, marks)

    def _after_latent(
        self, posterior: Posterior, origin: float, draws: int, random: np.random.Generator
    ) -> tuple[Futures, ...]:
        """Latent times and jumps are sampled afresh at each origin, since later events would tell of them."""
        past = before(self.rows, origin)
        kept = self.watched_at(origin)
        starts, ends = past.windows[kept].T
        past = past.cut(kept, starts, ends)
        history: Events | CoarseEvents = view_of(past)
        if "latest" in past.columns:
            if (past.columns["latest"] > origin + 1e-9 * self.horizon).any():
                raise ValueError(f"the origin {origin:g} cuts an event's interval; make start and horizon whole bins")
            history = coarse_view_of(past, past.columns)
        cases = scenarios(posterior, history, draws, random)
        return tuple(model.engine.futures(model.engine.prepare(each), self.horizon) for model, each, _ in cases)


def _event_futures(
    engine: EventEngine, events: EventRecord, origins: np.ndarray, horizon: float, marks: MarkLaw | None
) -> Iterator[Futures]:
    """At each of some rising origins, given only what came before it. Use each before the next."""
    simulator = engine.simulator_for_counts(marks, before(events, origins[0]))
    walks = list(engine.walks(events, of_parents=simulator.needs_parents))
    for origin in origins:
        sequences = watched(events, origin, horizon)
        states = [walks[sequence].go_to(origin) for sequence in sequences]
        unobserved = events.timeline.unobserved.within(sequences, origin, origin + horizon)
        yield futures_from(simulator, states, horizon, unobserved)


def _count_futures(engine: BinEngine, counts: CountRecord, origins: np.ndarray, horizon: float) -> Iterator[Futures]:
    state = engine.state(counts, int(origins[0]))
    for origin in origins:
        state = state.advanced(counts, int(origin))
        futures = CountFutures(state, counts, horizon)
        futures.leave_out(counts.timeline.unobserved)
        yield futures
