"""Many states side by side, each with its drives and their integrals ahead for as long as no event comes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ..ops.cpu.simulation.splines import EarlierEvents
from .curves import KernelCurves, ranges_between

BLOCK_ENTRIES = 1 << 20  # of memory, for the spells that are handled at once
_SMOOTH_WAITS = 100  # about as many as are asked about
_ROUGH_WAITS = 400


class QuietSpells(ABC):
    """The excitation in n spells, which begin at the times `since`. Integrals and rates are of all nodes together.

    Attributes:
        is_smooth: the rates have no corners or jumps, and the spells give `weighted_rates`. Any others give
            `weighted_steps`.
        includes_baseline: the rates and integrals are the whole ones, and not only what events add.
    """

    since: np.ndarray
    is_smooth = True
    includes_baseline = False

    @property
    @abstractmethod
    def entries(self) -> int:
        """About how much memory the questions take."""

    @abstractmethod
    def followed_by(self, others: Sequence[Self]) -> Self: ...

    @abstractmethod
    def quickest(self) -> float:
        """The shortest time in which anything happens."""

    @abstractmethod
    def slowest(self) -> float:
        """The longest. With the baseline included, it is also at least one over the rate that is left in the end."""

    def finest_step(self) -> float:
        """In the logarithm of the wait, if the rates have narrower features than an exponential has."""
        return math.inf

    def landmarks(self) -> np.ndarray:
        """The waits at which rates that are not smooth may turn."""
        return np.zeros(0)

    def weighted_rates(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`[n, M]`: each node's rates at `waits`, summed with `[n, waits]` factors."""
        raise NotImplementedError

    def weighted_steps(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`[n, M]`: each node's integrals from one wait to the next, from 0 on, summed with `[n, waits]` factors."""
        raise NotImplementedError

    @abstractmethod
    def integrals(self, waits: np.ndarray) -> np.ndarray:
        """`[n, waits]`, for rising waits."""

    @abstractmethod
    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """With one wait for each of `spells`."""

    @abstractmethod
    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray: ...


class DecayingSpells(QuietSpells):
    """From `[n, M, C]` heights, as `DecayingState` keeps them. Their rates are smooth."""

    def __init__(self, since: np.ndarray, heights: np.ndarray, decay: np.ndarray) -> None:
        self.since = since
        self.heights = heights
        self.decay = decay.ravel()

    @staticmethod
    def entries_for_one(state_size: int) -> int:
        return max(state_size, _SMOOTH_WAITS)

    @property
    def entries(self) -> int:
        return len(self.since) * self.entries_for_one(self.heights[0].size)

    @cached_property
    def _by_decay(self) -> np.ndarray:
        is_shared = len(self.decay) == self.heights.shape[2]
        return self.heights.sum(1) if is_shared else self.heights.reshape(len(self.heights), -1)

    def followed_by(self, others: Sequence[Self]) -> Self:
        parts = [self, *others]
        since = np.concatenate([each.since for each in parts])
        return type(self)(since, np.concatenate([each.heights for each in parts]), self.decay)

    def quickest(self) -> float:
        return 1 / max(self.decay.max(), self._by_decay.sum(1).max())

    def slowest(self) -> float:
        return 1 / self.decay.min()

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        return self._by_decay @ (-np.expm1(-self.decay[:, None] * waits) / self.decay[:, None])

    def weighted_rates(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        sums = factors @ np.exp(-waits[:, None] * self.decay)
        return (self.heights * sums.reshape(len(sums), -1, self.heights.shape[2])).sum(2)

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self._by_decay[spells] * -np.expm1(-waits[:, None] * self.decay) / self.decay).sum(1)

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self._by_decay[spells] * np.exp(-waits[:, None] * self.decay)).sum(1)


class RecentSpells(QuietSpells):
    """From the events within reach of each, as `RecentEvents` keeps them. Their rates may have corners and jumps."""

    is_smooth = False

    def __init__(self, since: np.ndarray, events: EarlierEvents, curves: KernelCurves, reach: float) -> None:
        self.since = since
        self.events = events
        self.curves = curves
        self.reach = reach

    @staticmethod
    def entries_for_each(sizes: np.ndarray, curves: KernelCurves) -> np.ndarray:
        """For spells with these numbers of events."""
        return sizes * curves.entries_for_a_pair + max(curves.offspring.size, _ROUGH_WAITS)

    @property
    def entries(self) -> int:
        return int(self.entries_for_each(np.diff(self.events.offsets), self.curves).sum())

    @cached_property
    def _spent(self) -> np.ndarray:
        return self.curves.total_masses(self.events, np.zeros((len(self.since), 1)))

    def followed_by(self, others: Sequence[Self]) -> Self:
        parts = [self, *others]
        sizes = np.concatenate([np.diff(each.events.offsets) for each in parts])
        events = EarlierEvents(
            offsets=np.append(0, np.cumsum(sizes)),
            ages=np.concatenate([each.events.ages for each in parts]),
            nodes=np.concatenate([each.events.nodes for each in parts]),
            weights=np.concatenate([each.events.weights for each in parts]),
        )
        return type(self)(np.concatenate([each.since for each in parts]), events, self.curves, self.reach)

    def quickest(self) -> float:
        offspring = self.events.weights * self.curves.offspring.sum(1)[self.events.nodes]
        by_spell = np.diff(np.append(0, np.cumsum(offspring))[self.events.offsets])
        return self.curves.quickest / max(by_spell.max(), 1)

    def slowest(self) -> float:
        return self.reach

    def landmarks(self) -> np.ndarray:
        return self.curves.landmarks

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        ahead = np.broadcast_to(waits, (len(self.since), len(waits)))
        return self.curves.total_masses(self.events, ahead) - self._spent

    def weighted_steps(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        by_edge = -np.diff(factors, prepend=0, append=0)
        return self.curves.weighted_masses(self.events, np.append(0, waits), by_edge).clip(0)

    def _events_of(self, spells: np.ndarray) -> EarlierEvents:
        events = self.events
        offsets, rows = ranges_between(events.offsets[spells], events.offsets[spells + 1])
        return EarlierEvents(offsets, events.ages[rows], events.nodes[rows], events.weights[rows])

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self.curves.total_masses(self._events_of(spells), waits[:, None]) - self._spent[spells])[:, 0]

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return self.curves.total_densities(self._events_of(spells), waits[:, None])[:, 0]
