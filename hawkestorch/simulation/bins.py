"""The state of a model of counts, and what may follow it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..data.count_record import CountRecord
from ..data.periods import NO_PERIODS, Periods
from ..ops.cpu.simd import FLUSH_EXPONENT
from ..ops.cpu.simulation import bins as bin_steps
from ..ops.cpu.simulation.bins import Rule
from ..parts.baselines.walk import Drift
from ..parts.process import Process
from ..parts.responses import Exponential
from ..support.arguments import as_count, warn_caller
from ..support.memory import require_memory
from .branching import MAX_EVENTS, TooManyEvents, too_many
from .futures import Futures, SimulatedEvents, with_own_process

MAX_STEPS = 10**11
"""The most updates, about bins × nodes × paths, that stepping through every bin may take."""
_NO_BACKGROUND = -(2**62)  # as a rule's `first`


class Replay(NamedTuple):
    rates: np.ndarray  # [wanted, M]
    at_cells: np.ndarray  # [2, cells]: each one's rate, and its node's summed rates since the window's start
    sums: np.ndarray  # [3, M] over the window: of the rate, of its inverse, and the bins where it is not 0
    state: "BinState"  # after the last bin


@dataclass(frozen=True, eq=False)
class BinState:
    """What the bins before `next_bin` add to the coming rates. It never changes: going on gives another."""

    process: Process
    rule: Rule
    buffer: np.ndarray  # [L, M, C], as in `ops.cpu.simulation.bins`
    next_bin: int

    @classmethod
    def at_rest(cls, process: Process, rule: Rule, counts: CountRecord, wanted_from: int) -> "BinState":
        """With no past, at the earliest of the counts' bins that still matters at `wanted_from`."""
        buffer = rule.empty_state()
        with np.errstate(divide="ignore"):
            reach = len(buffer) - FLUSH_EXPONENT / np.log(rule.keep.max())
        bins = counts.sources.timeline.times
        low = np.searchsorted(bins, wanted_from - reach)
        return cls(process, rule, buffer, int(bins[low : low + 1].min(initial=wanted_from)))

    def without_background(self) -> "BinState":
        return replace(self, rule=self.rule._replace(baseline=0 * self.rule.baseline, first=_NO_BACKGROUND))

    def without_drift(self) -> "BinState":
        """A walk then keeps its last estimate, as it does in the likelihood."""
        return replace(self, rule=self.rule._replace(drifts=np.array([Drift(), Drift()])))

    @property
    def _has_tables(self) -> bool:
        return not self.process.baseline.is_constant or self.process.transmission is not None

    def _rule_over(self, start: int, end: int) -> Rule:
        """With tables of any transmission, and of the baseline if that is not constant."""
        baseline = self.process.baseline
        transmission = self.process.transmission
        if not self._has_tables or self.rule.first == _NO_BACKGROUND:
            return self.rule
        rule = self.rule._replace(first=int(start))
        require_memory("a baseline for that many bins", 32 * (end - start) * len(rule.baseline), "use a shorter window")
        bins = np.arange(start, end, dtype=float)
        if transmission is not None:
            rule = rule._replace(transmission=transmission.on_arrays(transmission.in_bins, bins))
        if baseline.is_constant:
            return rule
        table = baseline.on_arrays(baseline.integral, bins[:, None], bins[:, None] + 1, np.arange(len(rule.baseline)))
        return rule._replace(varying=table)

    def radius_until(self, end: int) -> float:
        """The spectral radius, at the most that any transmission reaches."""
        radius = self.process.spectral_radius()
        if self.process.transmission is None:
            return radius
        return radius * float(self._rule_over(self.next_bin, end).transmission.max(initial=0))

    def replay(self, counts: CountRecord, start: int, end: int, wanted: ArrayLike = (), expect: bool = False) -> Replay:
        """Step through the counts up to `end`, and record the window from `start`, which is not before `next_bin`.

        With `expect`, each bin also holds the events that are expected in it.
        """
        cells, shares, _ = counts.sources
        assert cells.weights is not None and cells.counts is not None
        wanted = np.array(wanted, np.int64)
        require_steps((end - self.next_bin) * self.rule.keep.size)
        require_memory("rates for that many bins", 16 * len(wanted) * counts.num_nodes, "ask for fewer")
        low, high = np.searchsorted(cells.times, [self.next_bin, end])
        values = cells.weights[low:high]
        marked = values * (0 if shares is None else shares[low:high])
        is_reported = cells.counts[low:high] > 0
        bins = cells.times[low:high].astype(np.int64)
        buffer = self.buffer.copy()
        rates = np.empty((len(wanted), counts.num_nodes))
        at_cells = np.zeros((2, len(values)))
        sums = np.zeros((3, counts.num_nodes))
        head = bin_steps.replay(
            self._rule_over(start, end),
            buffer,
            (self.next_bin, int(start), int(end)),
            (bins, cells.nodes[low:high].copy(), values.copy(), marked, is_reported),
            expect,
            wanted,
            (rates, at_cells, sums),
        )
        after = BinState(self.process, self.rule, np.roll(buffer, -head, 0), int(end))
        return Replay(rates, at_cells[:, (bins >= start) & is_reported], sums, after)

    def advanced(self, counts: CountRecord, end: int) -> "BinState":
        """Over the counts' bins before `end`."""
        return self.replay(counts, end, end).state

    def rates(self, counts: CountRecord, bins: np.ndarray, expect: bool = False) -> np.ndarray:
        """`[bins, M]`, in any order from `next_bin` on."""
        wanted, order = np.unique(bins.astype(np.int64), return_inverse=True)
        end = int(wanted.max(initial=self.next_bin)) + 1
        return self.replay(counts, self.next_bin, end, wanted, expect).rates[order]

    def draw(
        self, end: int, paths: int, random: np.random.Generator, limit: int, stops_runaways: bool = False
    ) -> np.ndarray:
        """As `bin_steps.draw`. With `stops_runaways`, a path ends at `MAX_EVENTS`, and nothing is an error."""
        limit = as_count("max_events", limit)
        in_all, in_path = (math.inf, float(MAX_EVENTS)) if stops_runaways else (float(limit), math.inf)
        start = self.next_bin
        require_steps((end - start) * self.rule.keep.size * paths)
        rule = self._rule_over(start, end)
        cells, is_whole = bin_steps.draw(rule, self.buffer, start, end, paths, in_all, in_path, random)
        if not is_whole and isinstance(self.process.response, Exponential):
            raise TooManyEvents(
                f"the simulation passed its limit of {limit:,} events. With the exponential response, positive weights "
                "can make a burst grow without end; use the softplus, or shorten the simulation or raise max_events"
            )
        if not is_whole:
            raise too_many(limit, self.radius_until(end))
        if stops_runaways and np.bincount(cells[:, 0].astype(np.int64), cells[:, 3]).max(initial=0) > 0.99 * in_path:
            warn_caller(
                f"Some paths of the walk ran away, and were stopped at about {MAX_EVENTS:,} events. The median holds, "
                "but the mean says nothing; shorten the horizon"
            )
        return cells

    def waits(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Draws of the number of bins up to and including the next occupied one."""
        needed = random.standard_exponential(size)
        order = np.argsort(needed)
        waits = np.full(size, np.inf)
        # What varies is tabulated for ever more bins, until every wait is over.
        lengths = [8**n for n in range(2, 8)] if self._has_tables else [10**8 // self.rule.keep.size]
        for length in lengths:
            if np.isinf(waits).any():
                ahead = self._rule_over(self.next_bin, self.next_bin + length)
                waits[order] = bin_steps.first_waits(ahead, self.buffer, self.next_bin, needed[order], length)
        return waits


def require_steps(steps: float) -> None:
    if steps > MAX_STEPS:
        raise ValueError(
            f"stepping through every bin would take {steps:.3g} updates, over the limit of {MAX_STEPS:,}; "
            "use a shorter window, fewer paths or wider bins"
        )


class CountFutures(Futures):
    """Of `counts`, only the clock is used."""

    has_a_row_for_each_event = False
    unobserved = NO_PERIODS

    def __init__(self, state: BinState, counts: CountRecord, horizon: float) -> None:
        self.is_for_ever = math.isinf(horizon)
        if self.is_for_ever and state.process.transmission is not None:
            raise ValueError("with a transmission there is no final size; give a finite horizon")
        self.state = state.without_background() if self.is_for_ever else state
        self.nothing = counts.without_cells()
        self.start = state.next_bin
        self.end = self.start + (self._bins_to_die_out() if self.is_for_ever else counts.bin_of("horizon", horizon))
        walks_on = (state.rule.drifts[:, 0] < self.end) & (not self.is_for_ever)
        self.has_exact_mean = state.process.response is None and not walks_on.any()
        # A few paths of a walking transmission may grow without end, whatever the rest do. Each is limited by itself.
        self.has_runaways = bool(walks_on[1])
        self.radius = 0.0 if self.has_runaways else state.radius_until(self.end)

    def leave_out(self, periods: Periods) -> None:
        """Of the paths' counts, which is all that a backtest takes. The paths run on through those bins."""
        self.unobserved = periods

    def _expected_until(self, end: int) -> np.ndarray:
        return self.state.replay(self.nothing, self.start, end, expect=True).sums[0]

    def _bins_to_die_out(self) -> int:
        """The model must be stable."""
        length = 64
        total = self._expected_until(self.start + length).sum()
        while True:
            longer = 2 * length + len(self.state.buffer)
            longer_total = self._expected_until(self.start + longer).sum()
            if not longer_total > total * (1 + 1e-12):
                return length
            length = longer
            total = longer_total

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> SimulatedEvents:
        cells = self.state.draw(self.end, paths, random, limit, self.has_runaways and limit >= MAX_EVENTS)
        numbers, bins, nodes, sizes, _ = cells[~self.unobserved.covers(0, cells[:, 2], cells[:, 1])].T
        return SimulatedEvents(bins - self.start + 1, nodes.astype(np.int32), numbers.astype(np.int32), sizes.copy())

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        if self.is_for_ever:
            return np.full(paths, np.inf)
        return self.end - self.start + self.state.advanced(self.nothing, self.end).waits(paths, random)

    def mean(self) -> np.ndarray | None:
        return self._expected_until(self.end) if self.has_exact_mean else None

    def rates(self, lags: np.ndarray, drawn: Iterable[SimulatedEvents], paths: int) -> np.ndarray:
        if self.has_exact_mean:
            return self.state.rates(self.nothing, self.start + lags.astype(np.int64), expect=True)
        totals = np.zeros((self.end - self.start, self.nothing.num_nodes))
        for rows in drawn:
            np.add.at(totals, (rows.lags.astype(np.int64) - 1, rows.nodes), rows.sizes)
        return totals[lags.astype(np.int64)] / paths

    def frozen(self) -> Self:
        return with_own_process(self, "state")
