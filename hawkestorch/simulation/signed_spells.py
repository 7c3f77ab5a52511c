"""Spells with no event under a response. The baseline is inside the rate, so their integrals are the whole ones."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import numpy as np

from ..data.timeline import frozen
from ..design.baseline_steps import Levels
from ..ops.cpu.inhibition import exponentials, splines
from ..ops.cpu.inhibition.rates import SignedRows
from .curves import KernelCurves, SplineCurves, owners_of, ranges_between
from .spells import DecayingSpells, QuietSpells, RecentSpells
from .states import EventState

_WAITS = 400  # about as many as are asked about
_ENOUGH = 40.0  # expected events, by which one has come
_MOST_DOUBLINGS = 100
_NUDGE = 1e-6  # of a wait, over which a rate is averaged

Added = TypeVar("Added", DecayingSpells, RecentSpells)


class SignedSpells(QuietSpells, Generic[Added]):
    """`added` has what events add. Of `state`, only the baseline and the response are read."""

    is_smooth = False
    includes_baseline = True

    def __init__(self, state: EventState, added: Added) -> None:
        assert state.response is not None
        self.state = state
        self.response = state.response
        self.added: Added = added
        self.since = added.since
        self._levels: tuple[float, Levels] | None = None
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    @abstractmethod
    def _steps(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """`[spells, W, M]`: each node's integrals from one of `[spells, W]` rising waits to the next, from 0 on."""

    @staticmethod
    def entries_for_one(num_nodes: int) -> int:
        return _WAITS * num_nodes

    @property
    def entries(self) -> int:
        return self.added.entries + len(self.since) * self.entries_for_one(len(self.state.seen))

    def followed_by(self, others: Sequence[Self]) -> Self:
        return type(self)(self.state, self.added.followed_by([each.added for each in others]))

    def levels(self, longest: float) -> Levels:
        """For waits up to `longest`."""
        if self._levels is None or self._levels[0] < longest:
            self._levels = longest, self.state.levels(self.since.min(), self.since.max() + longest)
        return self._levels[1]

    def _quiet_rates(self, longest: float) -> np.ndarray:
        """Of all nodes together in each step of the baseline, with no past."""
        return self.response.rates(self.levels(longest).rates, np.zeros(1)).sum(0)

    @abstractmethod
    def _quickest_kernel(self) -> float: ...

    def quickest(self) -> float:
        """The highest rate at the start of a spell says how soon an event may come."""
        soon = self._quickest_kernel()
        spells = np.arange(len(self.since))
        passed = self._steps(spells, np.full((len(spells), 1), soon / 100)).sum((1, 2)).max()
        return min(soon, soon / 100 / max(passed, 1e-300), 1 / max(self._quiet_rates(soon).max(), 1e-300))

    def slowest(self) -> float:
        """Long enough for the past to fade, and then for the baseline to give many events after the last spell."""
        faded = self.added.slowest()
        if self.state.is_constant:
            rate = self._quiet_rates(0.0)[0]
            return faded + (min(1 / rate, 1e100) if rate else 0.0)
        last = self.since.max()
        wait = self._quickest_kernel()
        for _ in range(_MOST_DOUBLINGS):
            widths = np.diff(self.levels(wait).edges.clip(last, last + wait), prepend=last)
            if widths @ self._quiet_rates(wait) >= _ENOUGH:
                break
            wait *= 2
        return faded + wait / _ENOUGH

    def _all_steps(self, waits: np.ndarray) -> np.ndarray:
        if self._latest is None or not np.array_equal(self._latest[0], waits):
            self._latest = waits, self._steps(np.arange(len(self.since)), np.tile(waits, (len(self.since), 1)))
        return self._latest[1]

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        return self._all_steps(waits).sum(2).cumsum(1)

    def weighted_steps(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.einsum("nwm,nw->nm", self._all_steps(waits), factors)

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return self._steps(spells, waits[:, None].copy()).sum((1, 2))

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return self._steps(spells, waits[:, None] * [1, 1 + _NUDGE])[:, 1].sum(1) / (_NUDGE * waits)


class SignedDecayingSpells(SignedSpells[DecayingSpells]):
    def _quickest_kernel(self) -> float:
        return 1 / self.added.decay.max()

    def _steps(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        heights = self.added.heights[spells]
        decay = self.added.decay.reshape(heights.shape[1:])
        edges, levels = self.levels(waits.max(initial=0))
        since = self.since[spells]
        return exponentials.integrals_ahead(heights, since, waits, edges, levels, decay, self.response.scale, _ENOUGH)


class SignedRecentSpells(SignedSpells[RecentSpells]):
    def _quickest_kernel(self) -> float:
        return self.added.curves.quickest

    def landmarks(self) -> np.ndarray:
        return self.added.landmarks()

    def _steps(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        offsets, ages, nodes, _ = self.added.events
        offsets, rows = ranges_between(offsets[spells], offsets[spells + 1])
        since = self.since[spells]
        times = since[owners_of(offsets)] - ages[rows]
        cuts = since[:, None] + np.pad(waits, [(0, 0), (1, 0)])
        levels = self.levels(waits.max(initial=0))
        return spline_integrals(self.added.curves, self.response.scale, levels, times, nodes[rows], offsets, cuts)


def spline_integrals(
    curves: KernelCurves,
    scale: float,
    levels: Levels,
    times: np.ndarray,
    nodes: np.ndarray,
    offsets: np.ndarray,
    cuts: np.ndarray,
) -> np.ndarray:
    """`[S, W, M]`: each node's integrals between `[S, W + 1]` rising times, in S sequences of events.

    They are by the likelihood's own pass. No event is on the node −1, so it scores none.
    """
    assert isinstance(curves, SplineCurves)
    count = cuts.shape[1] - 1
    rows = SignedRows(
        times=frozen(times, np.float64),
        nodes=frozen(nodes, np.int32),
        offsets=frozen(offsets, np.int64),
        starts=frozen(cuts[:, :-1].ravel(), np.float64),
        ends=frozen(cuts[:, 1:].ravel(), np.float64),
        first_spans=count * np.arange(len(cuts) + 1),
        edges=levels.edges,
    )
    integrals = np.zeros((len(levels.rates), len(rows.starts)))
    slopes = np.zeros_like(curves.cubics[0])
    by_level = np.zeros(len(levels.edges))
    for own, cubics, by_span in zip(levels.rates, curves.cubics, integrals, strict=True):
        knots = curves.kernel.knots
        splines.scan_target(rows, -1, own, knots, cubics, scale, 0.0, slopes, by_level, np.zeros(0), by_span)
    return integrals.T.reshape(len(cuts), count, len(integrals))
