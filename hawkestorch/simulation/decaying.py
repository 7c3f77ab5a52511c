"""The state of a kernel that is a sum of exponentials, signed or not."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..ops.cpu.inhibition import exponentials
from ..ops.cpu.scan import by_target
from ..ops.cpu.scan.by_target import LOG_LIKELIHOOD, NOW, TAKEN
from ..parts.baselines import Baseline
from ..parts.responses import Response
from .signed_spells import SignedDecayingSpells, SignedSpells
from .spells import BLOCK_ENTRIES, DecayingSpells, QuietSpells
from .states import Arrays, EventRows, EventState, SequenceWalk, require_fit

_NO_WEIGHTS = np.zeros((0, 1))
_NO_RATES = np.zeros(0)
_NO_HEIGHTS = np.zeros((0, 0, 0))
_UNDERFLOW = 745  # exp(−x) is zero from here on


class PendingOffspring(NamedTuple):
    """A decaying past as a simulator reads it: the direct offspring still to come, after exponential delays."""

    offspring: np.ndarray  # [M, C]
    decay: np.ndarray  # [M or 1, C]
    by_source: np.ndarray | None = None  # [M, K] each source's decayed weight, where it is known and decays are shared

    def excited_after(self, lags: np.ndarray) -> np.ndarray:
        """`[lags, M]`."""
        return _faded(self.offspring * self.decay, self.decay, lags)

    def joined(self, other: "PendingOffspring") -> "PendingOffspring":
        """Of two sequences together."""
        by_source = None if self.by_source is None or other.by_source is None else self.by_source + other.by_source
        return PendingOffspring(self.offspring + other.offspring, self.decay, by_source)


class DecayingState(EventState):
    """What each component adds to each target's drive, in the layout of `ops.cpu.scan.by_target`.

    Args:
        gains: `[source or factor, M, K]`, what an event of weight 1 adds.
        decay: `[1, K]` if it is shared, `[M, K]` by target, or `[M, M · K]` by pair. With a response it is by target.
        factor: `[source, factors]`, for a low rank.
    """

    def __init__(
        self,
        baseline: Baseline,
        gains: np.ndarray,
        decay: np.ndarray,
        factor: np.ndarray | None = None,
        response: Response | None = None,
    ) -> None:
        size = gains.shape[1]
        super().__init__(baseline, response, size)
        self.gains = np.array(gains, float, order="C")
        self.decay = np.array(decay, float, order="C")
        self.factor = np.zeros((0, 1)) if factor is None else np.array(factor, float, order="C")
        self.reach = _UNDERFLOW / float(decay.min())
        self.heights = np.zeros((size, decay.shape[1]))
        self.excited = np.zeros(size)  # just before the present instant, so that ties do not excite each other
        self.initial: np.ndarray | None = None  # heights that a sequence gains at its opening

    def copy(self) -> Self:
        other = super().copy()
        other.heights = self.heights.copy()
        other.excited = self.excited.copy()
        return other

    def begin(self, walk: SequenceWalk, opening: float) -> None:
        if self.initial is not None:
            walk.go_to(opening)
            self.heights += self.initial
            self.excited += self.initial.sum(1)

    def _advance(
        self,
        times: np.ndarray,
        nodes: np.ndarray,
        weights: np.ndarray = _NO_WEIGHTS,
        until: float = -np.inf,
        varying: np.ndarray = _NO_RATES,
        before: np.ndarray = _NO_HEIGHTS,
    ) -> int:
        """As `by_target.advance`. Arrays are writable and contiguous, and nodes are int64, so that it compiles once."""
        return by_target.advance(
            self.heights,
            self.excited,
            self.totals,
            self.seen,
            self.decay,
            self.gains,
            self.factor,
            self.constant,
            times,
            nodes,
            weights,
            varying,
            until,
            before,
        )

    def _advance_over(
        self, rows: EventRows, until: float, varying: np.ndarray = _NO_RATES, before: np.ndarray = _NO_HEIGHTS
    ) -> None:
        weights = _NO_WEIGHTS if rows.weights is None else np.array(rows.weights, float, order="C")
        outcome = self._advance(rows.times.copy(), rows.nodes.astype(np.int64), weights, float(until), varying, before)
        assert outcome == TAKEN

    def _take(self, rows: EventRows, until: float, before: np.ndarray = _NO_HEIGHTS) -> None:
        scored = self.totals[LOG_LIKELIHOOD]
        self._advance_over(rows, until, before=before)
        self.totals[LOG_LIKELIHOOD] = scored

    def _score(self, rows: EventRows, until: float, varying: np.ndarray) -> None:
        if self.response is None:
            self._advance_over(rows, until, varying)
            return
        edges, levels = self.levels(self.now, until, rows.times)
        self.totals[LOG_LIKELIHOOD] += exponentials.advance(
            self.heights,
            self.excited,
            self.now,
            edges,
            levels,
            self.gains,
            self.decay,
            self.response.scale,
            rows.times.copy(),
            rows.nodes.astype(np.int64),
            float(until),
        )
        self.totals[NOW] = until
        self.seen += np.bincount(rows.nodes, minlength=len(self.seen))

    def score_if_valid(self, times: np.ndarray, nodes: np.ndarray) -> bool:
        if self.response is None and self.is_constant:  # the kernel checks the rows in a fraction of the time
            return self._advance(times, nodes) == TAKEN
        return super().score_if_valid(times, nodes)

    def excited_at(self, times: np.ndarray) -> np.ndarray:
        lags = times - self.now
        excited = self.excited_after(lags)
        excited[lags == 0] = self.excited
        return excited

    def excited_after(self, lags: np.ndarray) -> np.ndarray:
        return _faded(self.heights, self.decay, lags)

    def pending(self) -> PendingOffspring:
        return PendingOffspring(self.heights / self.decay, self.decay)

    def spells(self, rows: EventRows) -> Iterator[QuietSpells]:
        entries = DecayingSpells.entries_for_one(self.heights.size)
        if self.response is not None:
            entries = SignedSpells.entries_for_one(len(self.seen))
        most = max(BLOCK_ENTRIES // entries, 1)
        for low in range(0, len(rows.times), most):
            own = rows.between(low, low + most)
            since = np.append(self.now, own.times[:-1])
            before = np.empty((len(since), *self.heights.shape))
            self._take(own, -np.inf, before)
            spells = DecayingSpells(since, before, self.decay)
            yield spells if self.response is None else SignedDecayingSpells(self, spells)

    def arrays(self) -> Arrays:
        """Without a response they hold the exponentials too, since a power law's depend on the history's length."""
        arrays = {"state": self.heights, "totals": self.totals, "seen": self.seen}
        if self.response is not None:
            return arrays | {"before": self.constant + self.excited}
        return arrays | {"excited": self.excited, "decay": self.decay, "gains": self.gains}

    def restore(self, arrays: Arrays) -> None:
        own = {name: arrays[name].astype(float) for name in self.arrays()}
        gains = own.get("gains", self.gains)
        decay = own.get("decay", self.decay)
        excited = own["excited" if self.response is None else "before"]
        require_fit(gains.ndim == 3 and gains.shape[:2] == self.gains.shape[:2])
        width = gains.shape[2] * self.decay.shape[1] // self.gains.shape[2]
        require_fit(own["state"].shape == (len(self.seen), width) and decay.shape == (len(self.decay), width))
        require_fit(own["totals"].shape == (2,) and own["seen"].shape == excited.shape == self.seen.shape)
        self.heights = own["state"]
        self.excited = excited if self.response is None else excited - self.constant
        self.totals = own["totals"]
        self.seen = own["seen"]
        self.gains = gains
        self.decay = decay
        self.reach = _UNDERFLOW / float(decay.min())


def _faded(heights: np.ndarray, decay: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`[lags, M]`."""
    excited = np.empty((len(lags), len(heights)))
    step = max(BLOCK_ENTRIES // heights.size, 1)
    for low in range(0, len(lags), step):
        excited[low : low + step] = (heights * np.exp(-decay * lags[low : low + step, None, None])).sum(2)
    return excited
