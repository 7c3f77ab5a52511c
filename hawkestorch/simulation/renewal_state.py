"""The state of a model with a renewal term: its exponentials, and the previous event."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ..data.timeline import Timeline, just_after
from ..design.renewal import Renewals
from ..ops.cpu.scan.by_target import LOG_LIKELIHOOD
from ..ops.reach import Points
from ..parts.bumps import HeldBumps
from .decaying import DecayingState
from .spells import BLOCK_ENTRIES, DecayingSpells, QuietSpells
from .states import NO_ROWS, Arrays, EventRows, EventState, require_fit

_WAITS = 1000  # about as many as are asked about
_FAR = 8  # widths from a bump's centre


class RenewalState(DecayingState):
    """`values` is `[target, source, J]`."""

    def __init__(self, plain: DecayingState, values: np.ndarray, bumps: HeldBumps) -> None:
        super().__init__(plain.baseline, plain.gains, plain.decay)
        self.reach = np.inf
        self.values = values
        self.bumps = bumps
        self.latest = NO_ROWS  # the last row of each of the last two instants, since ties do not see each other

    def _with(self, rows: EventRows) -> EventRows:
        return EventRows(np.append(self.latest.times, rows.times), np.append(self.latest.nodes, rows.nodes))

    def _remember(self, rows: EventRows) -> None:
        times, nodes, *_ = self._with(rows)
        kept = np.flatnonzero(np.diff(times, append=np.inf))[-2:]
        self.latest = EventRows(times[kept], nodes[kept])

    def _renewals(self, rows: EventRows, until: float) -> Renewals:
        times, nodes, *_ = self._with(rows)
        timeline = Timeline(times, nodes, np.array([0, len(times)]), np.array([self.now]), np.array([until]))
        return Renewals(timeline, self.bumps)

    def take(self, rows: EventRows, until: float) -> None:
        super().take(rows, until)
        self._remember(rows)

    def score_if_valid(self, times: np.ndarray, nodes: np.ndarray) -> bool:
        return EventState.score_if_valid(self, times, nodes)

    def _score(self, rows: EventRows, until: float, varying: np.ndarray) -> None:
        renewals = self._renewals(rows, until)
        rates = renewals.rates_at(self.values, None)[len(self.latest.times) :]
        spent = self.values.sum(0)[renewals.timeline.nodes] * renewals.in_windows.masses
        super()._score(rows, until, rates + varying if len(varying) else rates)
        self.totals[LOG_LIKELIHOOD] -= spent.sum()
        self._remember(rows)

    def renewal_at(self, times: np.ndarray) -> np.ndarray:
        """`[times, M]`: its part of `excited_at`."""
        at, nodes = (grid.ravel() for grid in np.meshgrid(times, range(len(self.seen)), indexing="ij"))
        points = Points(np.zeros(len(at), np.int64), at, nodes)
        return self._renewals(NO_ROWS, self.now).rates_at(self.values, points).reshape(len(times), len(self.seen))

    def excited_at(self, times: np.ndarray) -> np.ndarray:
        excited = super().excited_at(times)  # which asks `excited_after` about all but the present
        excited[times == self.now] += self.renewal_at(times[times == self.now])
        return excited

    def excited_after(self, lags: np.ndarray) -> np.ndarray:
        times = np.maximum(self.now + lags, just_after(self.now))
        return super().excited_after(lags) + self.renewal_at(times)

    def spells(self, rows: EventRows) -> Iterator[QuietSpells]:
        most = max(BLOCK_ENTRIES // max(_WAITS, self.values[0].size), 1)
        for low in range(0, len(rows.times), most):
            own = rows.between(low, low + most)
            times, nodes, *_ = self._with(own)
            previous = len(self.latest.times) - 1 + np.arange(len(own.times))
            first, *others = super().spells(own)
            decaying = first.followed_by(others)
            assert isinstance(decaying, DecayingSpells)
            ages = (decaying.since - times[previous]).clip(0)
            weights = self.values.transpose(1, 0, 2)[nodes[previous]] * (previous >= 0)[:, None, None]
            self._remember(own)
            yield RenewalSpells(decaying, ages, weights, self.bumps)

    def arrays(self) -> Arrays:
        return super().arrays() | {"latest times": self.latest.times, "latest nodes": self.latest.nodes}

    def restore(self, arrays: Arrays) -> None:
        times = arrays["latest times"].astype(float)
        nodes = arrays["latest nodes"].astype(np.int64)
        require_fit(times.ndim == 1 and nodes.shape == times.shape and set(nodes) <= set(range(len(self.seen))))
        super().restore(arrays)
        self.reach = np.inf
        self.latest = EventRows(times, nodes)


class RenewalSpells(QuietSpells):
    """With the previous event's `[n]` ages, which are 0 but at a window's start, and its `[n, M, J]` weights."""

    def __init__(self, decaying: DecayingSpells, ages: np.ndarray, weights: np.ndarray, bumps: HeldBumps) -> None:
        self.since = decaying.since
        self.decaying = decaying
        self.ages = ages
        self.weights = weights
        self.bumps = bumps

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.weights.sum(1)

    @property
    def entries(self) -> int:
        return len(self.since) * max(_WAITS, self.weights[0].size)

    def followed_by(self, others: Sequence[Self]) -> Self:
        decaying = self.decaying.followed_by([each.decaying for each in others])
        ages = np.concatenate([each.ages for each in (self, *others)])
        return type(self)(decaying, ages, np.concatenate([each.weights for each in (self, *others)]), self.bumps)

    def quickest(self) -> float:
        return min(self.decaying.quickest(), (self.bumps.centres * np.exp(-2 * self.bumps.widths)).min())

    def slowest(self) -> float:
        return max(self.decaying.slowest(), (self.bumps.centres * np.exp(_FAR * self.bumps.widths)).max())

    def finest_step(self) -> float:
        return float(self.bumps.widths.min()) / 2

    def _by_age(self) -> Iterator[tuple[float, np.ndarray]]:
        return ((age, np.flatnonzero(self.ages == age)) for age in np.unique(self.ages))

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        integrals = self.decaying.integrals(waits)
        for age, spells in self._by_age():
            masses = self.bumps.masses(np.append(age, age + waits))
            integrals[spells] += self._totals[spells] @ (masses[1:] - masses[0]).T
        return integrals

    def weighted_rates(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        rates = self.decaying.weighted_rates(waits, factors)
        for age, spells in self._by_age():
            sums = factors[spells] @ self.bumps.densities(age + waits)
            rates[spells] += np.einsum("npj,nj->np", self.weights[spells], sums)
        return rates

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        masses = self.bumps.masses(self.ages[spells] + waits) - self.bumps.masses(self.ages[spells])
        return self.decaying.integral_at(spells, waits) + (self._totals[spells] * masses).sum(1)

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        densities = self.bumps.densities(self.ages[spells] + waits)
        return self.decaying.rate_at(spells, waits) + (self._totals[spells] * densities).sum(1)
