"""What the engines for counts share. They count time in bins, and a cell is Poisson or negative binomial."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.argument_types import Moment, Seed
from ..data.clock import Clock
from ..data.count_record import CountRecord, cells_of
from ..data.counts import require_counts
from ..data.periods import Watch
from ..data.shard import Shard, span_of
from ..data.timeline import Timeline
from ..data.views import record_of
from ..design.design import Background
from ..ops.autograd import sum_of_terms
from ..ops.cpu.simulation.bins import Rule
from ..ops.device import constant_on
from ..ops.every_bin import BinBlock, table_of
from ..parts.baselines.walk import Drift, drift_of
from ..parts.marks import MarkLaw
from ..parts.overdispersion import log_probabilities
from ..parts.profile import phase, summed
from ..parts.quantity import natural
from ..simulation.bins import BinState, CountFutures, Replay, require_steps
from ..simulation.branching import generator
from ..simulation.futures import Futures
from .background import background_total, learned_in
from .base import Engine, Origins

BLOCK_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False, kw_only=True)
class BinShard(Shard):
    profile: np.ndarray
    constant: float  # in a Poisson log-likelihood
    whole: CountRecord | None  # if every bin is scored
    has_rate: np.ndarray | None = None  # [bins, M], if the zeros of a rectified rate are held where they are


class BinEngine(Engine[CountRecord]):
    @abstractmethod
    def poisson_log_likelihood(self, shard: BinShard) -> Tensor:
        """From the occupied cells alone."""

    @abstractmethod
    def excited_blocks(self, counts: CountRecord, start: int, end: int) -> tuple[Iterator[BinBlock], list[Tensor]]:
        """For the bins from `start` to `end`; and the tensors that they are functions of."""

    @abstractmethod
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """`Rule.gains` and `Rule.keep`."""

    @abstractmethod
    def excited_by_source(self, counts: CountRecord, rows: np.ndarray) -> np.ndarray:
        """As `by_source_and_flag`, apart from any transmission."""

    def by_source_and_flag(self, counts: CountRecord, rows: np.ndarray) -> np.ndarray:
        """`[rows, 2, M]`: what each source's events add to these cells' rates, and what their marks add besides."""
        parts = self.excited_by_source(counts, rows)
        transmission = self.process.transmission
        if transmission is None:
            return parts
        return parts * transmission.on_arrays(transmission.in_bins, counts.timeline.times[rows])[:, None, None]

    @property
    def is_plain_sum(self) -> bool:
        """Whether a rate is the baseline plus a sum over past events, so that its total has a closed form."""
        return self.process.transmission is None and self.process.response is None

    @property
    def scores_every_bin(self) -> bool:
        return self.process.overdispersion is not None or not self.is_plain_sum

    def accept(self, data: object, name: str = "data") -> CountRecord:
        return data if isinstance(data, CountRecord) else record_of(require_counts(name, data))

    def prepare(self, data: object, name: str = "data") -> CountRecord:
        counts = super().prepare(data, name)
        width = self.process.bin_width
        if width is not None and not math.isclose(counts.bin_width, width, rel_tol=1e-9):
            unit = f" {self.process.unit}" if self.process.unit else ""
            raise ValueError(
                f"the model counts time in bins of {width:g}{unit}, but the {name}'s are {counts.bin_width:g} wide"
            )
        return counts

    def clock_of_parts(self, data: CountRecord) -> Clock:
        """Parts count time in bins too."""
        clock = super().clock_of_parts(data)
        origin = clock.origin if clock.origin is None or not data.zero else clock.dates(data.zero)[0]
        return replace(clock, origin=origin, step=data.bin_width)

    def adopt(self, data: object) -> CountRecord:
        if not self.process.is_described and self.process.fitted_to is not None:
            self.process.bin_width = None
        counts = super().adopt(data)
        self.process.bin_width = counts.bin_width
        return counts

    def common_terms(self, data: CountRecord) -> float:
        return -float(scipy.special.gammaln(data.scored_values + 1).sum())

    def bin_shard(self, data: CountRecord, rows: Timeline, rank: int, num_ranks: int) -> BinShard:
        return BinShard(
            rows,
            data.timeline.watch.share(rank, num_ranks),
            rank,
            num_ranks,
            profile=self.profile(data),
            constant=self.common_terms(data) * (rank == 0),
            whole=data if self.scores_every_bin else None,
        )

    def with_zeros_held(self, shard: BinShard) -> BinShard:
        """A rectified likelihood has a kink wherever a cell's rate reaches 0, and an optimum often lies on one.

        The new shard's is smooth near the present parameters, so that differences of its gradient are a curvature.
        """
        response = self.process.response
        counts = shard.whole
        if counts is None or response is None or response.scale != 0:
            return shard
        return replace(shard, has_rate=self.rates(counts, np.arange(counts.start, counts.end)) > 0)

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, BinShard)
        process = self.process
        if not self.scores_every_bin:
            return self.poisson_log_likelihood(shard)
        counts = shard.whole
        assert counts is not None
        require_steps(len(counts) * counts.num_nodes)
        own = span_of(len(counts), shard.rank, shard.num_ranks)
        blocks, tensors = self.excited_blocks(counts, counts.start + own.start, counts.start + own.stop)
        overdispersion = None if process.overdispersion is None else process.overdispersion.value().double()

        def term(block: BinBlock) -> Tensor:
            if shard.has_rate is None:
                rates = self._rates_in(block, shard.profile)
            else:
                drives = self._background_in(block, shard.profile) + block.excited()
                rates = drives * drives.new_tensor(shard.has_rate[block.low - counts.start : block.high - counts.start])
            observed = rates.new_tensor(table_of(counts.timeline, block.low, block.high, counts.num_nodes))
            terms = log_probabilities(observed, rates, overdispersion)
            if not counts.timeline.hidden:
                return terms.sum()
            bins = np.arange(block.low, block.high)[:, None]
            is_reported = ~counts.timeline.hidden.covers(0, np.arange(counts.num_nodes), bins)
            return terms[torch.as_tensor(is_reported, device=terms.device)].sum()

        learned = learned_in(process.baseline, process.transmission)
        learned += [each for each in (*tensors, overdispersion) if each is not None and each.requires_grad]
        return sum_of_terms((partial(term, block) for block in blocks), learned) + tensors[0].new_zeros(())

    def _rates_in(self, block: BinBlock, profile: np.ndarray) -> Tensor:
        process = self.process
        background = self._background_in(block, profile)
        excited = block.excited()
        if process.transmission is not None:
            bins = torch.arange(block.low, block.high, dtype=torch.float64, device=process.device)
            excited = excited * process.transmission.in_bins(bins)[:, None]
        return background + excited if process.response is None else process.response(background, excited)

    def _background_in(self, block: BinBlock, profile: np.ndarray) -> Tensor:
        size = self.process.num_nodes
        bins = np.arange(block.low, block.high)
        on_device = partial(torch.as_tensor, device=self.process.device)
        times = on_device(bins.repeat(size).astype(float))
        nodes = on_device(np.tile(np.arange(size), len(bins)))
        return self.baseline_in(times, nodes).view(-1, size) * on_device(profile[bins % len(profile), None])

    def log_probabilities(self, counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Of `[bins, M]` cells."""
        spread = self.process.overdispersion
        if spread is None:
            return scipy.special.xlogy(counts, rates) - rates - scipy.special.gammaln(counts + 1)
        as_tensor = partial(torch.tensor, dtype=torch.float64)
        return log_probabilities(as_tensor(counts), as_tensor(rates), as_tensor(natural(spread.value))).numpy()

    def every_rate(self, counts: CountRecord) -> np.ndarray:
        """`[bins, M]`, over the window. It is 0 where nothing was reported."""
        bins = np.arange(counts.start, counts.end)
        is_reported = ~counts.timeline.hidden.covers(0, np.arange(counts.num_nodes), bins[:, None])
        return self.rates(counts, bins) * is_reported

    def inflation(self, shard: Shard) -> np.ndarray | float:
        """At the count of a typical event's own cell."""
        spread = self.process.overdispersion
        if spread is None:
            return 1.0
        assert isinstance(shard, BinShard) and shard.whole is not None
        counts = shard.whole
        values = counts.scored_values
        pairs = np.bincount(counts.cells.nodes, values * (values - 1).clip(0), counts.num_nodes)
        rates = pairs / counts.timeline.totals(counts.num_nodes).clip(1) / spread.inflation(np.ones(1))
        return spread.inflation(rates)

    def profile(self, counts: CountRecord) -> np.ndarray:
        """Turned so that bin 0 reads its first entry."""
        process = self.process
        if process.profile is None and process.season is not None:
            raise ValueError(f"the profile ({process.season!r}) has not been estimated yet; fit the model first")
        profile = np.ones(1) if process.profile is None else natural(process.profile).astype(float)
        return np.roll(profile, -phase(counts, len(profile))) if len(profile) > 1 else profile

    def background_total(self, shard: BinShard) -> Tensor | float:
        """With any profile, which goes only with a constant baseline."""
        process = self.process
        if process.profile is None:
            return background_total(process, shard)
        seasons = summed(shard.profile, shard.watch, process.num_nodes)
        return process.baseline.mean_rate().double() @ constant_on(seasons, process.device)

    def baseline_in(self, bins: Tensor, nodes: Tensor) -> Tensor:
        """The expected background events, apart from any profile."""
        baseline = self.process.baseline
        return (
            baseline.mean_rate().index_select(0, nodes)
            if baseline.is_constant
            else baseline.integral(bins, bins + 1, nodes)
        )

    def rule(self, counts: CountRecord) -> Rule:
        """The process as a recursion over these counts' bins. `BinState` adds a baseline that is not constant."""
        process = self.process
        size = process.num_nodes
        constant = process.baseline.expected_counts(0, 1) if process.baseline.is_constant else np.zeros(size)
        chance = np.zeros(size) + (0 if process.flags is None else natural(process.flags.probability))
        spread = np.zeros(size) + (0 if process.overdispersion is None else natural(process.overdispersion.value))
        gains, keep = self.gains()
        drift = Drift() if process.transmission is None else drift_of(process.transmission.curve)
        return Rule(
            baseline=constant,
            profile=self.profile(counts),
            gains=gains,
            keep=keep,
            chance=chance,
            overdispersion=spread,
            varying=np.zeros((0, size)),
            first=0,
            transmission=np.zeros(0),
            response=math.nan if process.response is None else float(process.response.scale),
            drifts=np.array([drift_of(process.baseline), drift]),
        )

    def rates(self, counts: CountRecord, bins: np.ndarray) -> np.ndarray:
        """`[bins, M]`."""
        wanted, order = np.unique(bins.astype(np.int64), return_inverse=True)
        start = wanted[0] if len(wanted) else 0
        end = wanted[-1] + 1 if len(wanted) else 0
        return self.replay(counts, start, end, wanted).rates[order]

    def replay(self, counts: CountRecord, start: int, end: int, wanted: ArrayLike = ()) -> Replay:
        """Step through the bins from `start` to `end`, from as far back as matters."""
        return BinState.at_rest(self.process, self.rule(counts), counts, start).replay(counts, start, end, wanted)

    def _background_at(self, bins: np.ndarray, nodes: np.ndarray, profile: np.ndarray) -> np.ndarray:
        rates = self.process.baseline.on_arrays(self.baseline_in, bins, nodes % self.process.num_nodes)
        return rates * profile[bins.astype(np.int64) % len(profile)]

    def background_in_bins(self, cells: Timeline, watch: Watch, profile: np.ndarray) -> Background:
        process = self.process
        if process.profile is None:
            totals = process.baseline.totals_by_node(watch)
        else:
            totals = process.baseline.expected_counts(0, 1) * summed(profile, watch, process.num_nodes)
        return Background(self._background_at(cells.times, cells.nodes, profile), totals)

    def origins(self, data: CountRecord) -> Origins:
        """With no step through the empty bins."""
        if self.process.response is not None:
            raise ValueError("with a response no event has a parent, so there is nothing to attribute")
        rows = np.flatnonzero(data.timeline.in_window())
        background = self._background_at(data.cells.times, data.cells.nodes, self.profile(data))
        blocks = np.array_split(rows, 1 + len(rows) * data.num_nodes // BLOCK_ENTRIES)
        return Origins(
            rows, background, background + np.concatenate([self.by_source(data, each).sum(1) for each in blocks])
        )

    def by_source(self, data: CountRecord, rows: np.ndarray) -> np.ndarray:
        return self.by_source_and_flag(data, rows).sum(1)

    def log_likelihood_by_node(self, data: CountRecord) -> np.ndarray:
        if self.scores_every_bin:
            return self.log_probabilities(np.nan_to_num(data.counts), self.every_rate(data)).sum(0)
        values = data.scored_values
        terms = scipy.special.xlogy(values, self.origins(data).rates) - scipy.special.gammaln(values + 1)
        return np.bincount(data.cells.nodes, terms, data.num_nodes) - self.replay(data, data.start, data.end).sums[0]

    def state(self, counts: CountRecord, next_bin: int) -> BinState:
        """What the bins before `next_bin` pass on."""
        return self.replay(counts, next_bin, next_bin).state

    def no_history(self) -> CountRecord:
        process = self.process
        nothing = cells_of(np.zeros(0), np.zeros(0), np.zeros(0), None, (0, 0), process.num_nodes, process.given_labels)
        return CountRecord(nothing, self.process.step_length, process.clock)

    def simulate(
        self, end: Moment, history: object, seed: Seed, max_events: int, marks: MarkLaw | None = None
    ) -> CountRecord:
        process = self.process
        given = self.no_history() if history is None else self.accept(history, "history")
        past = self.prepare(given, "history")
        last = given.bin_of("end", end) + past.start - given.start
        if last < past.end:
            raise ValueError(f"end ({end}) must not be before the simulation's start ({given.end})")
        drawn = self.state(past, past.end).without_drift().draw(last, 1, generator(seed), max_events)
        _, bins, nodes, counts, marked = drawn.T
        old = past.timeline
        shares = None if process.flags is None else np.append(past.columns.get("marks", 0 * old.times), marked / counts)
        bins, nodes, counts = map(np.append, (old.times, old.nodes, past.values), (bins, nodes, counts))
        window = (past.end, last)
        return past.with_cells(
            cells_of(bins, nodes, counts, shares, window, process.num_nodes, past.given_labels, old.unobserved)
        )

    def futures(self, history: CountRecord, horizon: float, marks: MarkLaw | None = None) -> Futures:
        if marks is not None:
            raise ValueError("marks is only for a model with a mark_effect")
        futures = CountFutures(self.state(history, history.end), history, horizon)
        if history.cells.hours is not None:
            futures.keep_to(history.cells.hours)
        return futures
