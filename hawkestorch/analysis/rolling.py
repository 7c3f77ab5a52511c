"""Forecasts from rolling origins, each made from what came before it alone."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..bayes.posterior import Posterior, template_of
from ..bayes.predictive import is_latent, scenarios
from ..data.coarse import CoarseEvents, as_coarse
from ..data.counts import Counts
from ..data.grid import as_length, as_time
from ..data.sequences import Sequences
from ..engines.events import before, watched
from ..engines.futures import Futures
from ..engines.simulation import MAX_EVENTS, generator
from ..models.model import Model, engine_of
from ..parts.process import Process
from .calibration import Spread, with_total
from .paths import GROUP_ROWS, Paths

_DRAWS = 25  # of a posterior, among which the paths are shared
_MOST_ORIGINS = 100_000
_EVENTS_IN_BINS = 10**12  # where many cost no more than few


class Step(NamedTuple):
    """One origin. The last column of each array is the total."""

    origin: float
    counts: np.ndarray  # [paths, M + 1]
    observed: np.ndarray
    spread: Spread
    error: np.ndarray


def in_model_time(horizon: Any, process: Process, history: Any) -> float:
    """A plain number is in the model's time already, which for counts is bins."""
    if isinstance(horizon, float | str) and str(horizon).strip().lower() == "inf":
        return math.inf
    clock = process._clock if process.unit else getattr(history, "_clock", process._clock)
    length = as_length("horizon", horizon, clock)
    has_unit = horizon.strip()[-1].isalpha() if isinstance(horizon, str) else np.asarray(horizon).dtype.kind in "Om"
    if has_unit and isinstance(history, Counts) and process.kernel.is_in_bins:
        return round(length / (process.bin_width or history.bin_width), 9)
    return length


class Rolling:
    """A model or a posterior on its data, in the model's time. `rows` are events, or the cells of counts."""

    def __init__(self, source: Model | Posterior, data: Any, horizon: Any) -> None:
        self.source = source
        engine = template_of(source).engine if isinstance(source, Posterior) else engine_of(source)
        process = engine.process
        self.horizon = in_model_time(horizon, process, data)
        if math.isinf(self.horizon):
            raise ValueError("a backtest, and so calibration, needs a finite horizon")
        self.is_in_bins = process.kernel.is_in_bins
        self.is_latent = isinstance(source, Posterior) and is_latent(source, data)
        self.rows: Sequences
        if self.is_latent and source.sampler == "aggregated":
            given = as_coarse(data)._events
            self.data = self.rows = given._restated(source.num_nodes, source._labels, source._clock, "the model has")
        else:
            self.data = engine.prepare(data)
            self.rows = self.data._cells if isinstance(self.data, Counts) else engine.targets(self.data)
        if isinstance(self.data, Counts):
            self.data._bin("horizon", self.horizon)
        self.opening = float(self.rows._openings.min())

    def time_of(self, name: str, value: Any) -> float:
        return self.data._bin(name, value) if isinstance(self.data, Counts) else as_time(name, value, self.rows._clock)

    def origins(self, anchor: float, most_earlier: int) -> np.ndarray:
        """One horizon apart through `anchor`, from after the opening, for the periods that were watched whole."""
        earlier = min(math.ceil((anchor - self.opening) / self.horizon - 1e-9) - 1, most_earlier)
        later = math.floor((self.rows.end - anchor) / self.horizon + 1e-9)
        if later > _MOST_ORIGINS:
            raise ValueError(
                f"that horizon makes {later:,} origins, over {_MOST_ORIGINS:,}; lengthen it, or give start"
            )
        origins = anchor + self.horizon * np.arange(-max(earlier, 0), later)
        return origins[[len(watched(self.rows, origin, self.horizon)) > 0 for origin in origins]]  # type: ignore[arg-type]

    def counts_between(self, sequences: np.ndarray, start: float, end: float) -> np.ndarray:
        """`[M + 1]`."""
        timeline = self.rows._timeline
        lows, highs = (timeline.search(sequences, np.full(len(sequences), time)) for time in (start, end))
        rows = np.repeat(highs - np.cumsum(highs - lows), highs - lows) + np.arange((highs - lows).sum())
        sizes = self.rows._columns["counts"][rows] if self.is_in_bins else None
        return with_total(np.bincount(timeline.nodes[rows], sizes, self.rows.num_nodes).astype(float))

    def watched_at(self, origin: float) -> np.ndarray:
        return watched(self.rows, origin, self.horizon)  # type: ignore[arg-type]

    def steps(self, origins: np.ndarray, paths: int, seed: Any, marks: Any = None) -> Iterator[Step]:
        random = generator(seed)
        base = int(random.integers(2**63))
        first_group = 1
        for origin, cases in zip(origins, self._futures(origins, min(paths, _DRAWS), random, marks), strict=True):
            # Each origin has its own random numbers, so that its paths do not depend on which others are asked for.
            own = np.random.default_rng([base, round((origin - self.opening) / self.horizon * 1000)])
            limit = _EVENTS_IN_BINS if self.is_in_bins else MAX_EVENTS
            drawn = Paths(paths, self.rows.num_nodes, limit, own, first_group)
            for index, futures in enumerate(cases):
                drawn.add(futures, paths * (index + 1) // len(cases) - paths * index // len(cases))
            first_group = paths if drawn.num_rows < GROUP_ROWS // 8 else 1
            counts = with_total(drawn.counts)
            observed = self.counts_between(self.watched_at(origin), origin, origin + self.horizon)
            spread = Spread(counts, own)
            yield Step(origin, counts, observed, spread, spread.error_of(observed))

    def _futures(
        self, origins: np.ndarray, draws: int, random: np.random.Generator, marks: Any
    ) -> Iterator[tuple[Futures, ...]]:
        source = self.source
        if not isinstance(source, Posterior):
            models = [source]
        elif self.is_latent:
            return (self._after_latent(source, origin, draws, random) for origin in origins)
        else:
            models = [model for model, _, _ in scenarios(source, self.data, draws, random)]
        return zip(*(model.engine.rolling(self.data, origins, self.horizon, marks) for model in models), strict=True)

    def _after_latent(
        self, posterior: Posterior, origin: float, draws: int, random: np.random.Generator
    ) -> tuple[Futures, ...]:
        """Latent times and jumps are sampled afresh at each origin, since later events would tell of them."""
        past: Any = before(self.rows, origin)  # type: ignore[arg-type]
        past = past._cut(kept := self.watched_at(origin), *past.windows[kept].T)
        if "latest" in past._columns:
            if (past._columns["latest"] > origin + 1e-9 * self.horizon).any():
                raise ValueError(f"the origin {origin:g} cuts an event's interval; make start and horizon whole bins")
            past = CoarseEvents._of(past, past._columns)
        cases = scenarios(posterior, past, draws, random)
        return tuple(model.engine.futures(model.engine.prepare(each), self.horizon) for model, each, _ in cases)
