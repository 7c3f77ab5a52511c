"""The state of a kernel with no exponentials, and of events in space: the events themselves, while they matter."""

import copy
import itertools
from collections.abc import Iterator

import numpy as np
import torch

from ..ops.cpu.scan.by_target import LOG_LIKELIHOOD, NOW
from ..ops.cpu.simulation.splines import EarlierEvents
from ..parts.baselines import Baseline
from ..parts.responses import Response
from .curves import KernelCurves, SplineCurves, ranges_between
from .signed_spells import SignedRecentSpells, SignedSpells, spline_integrals
from .spells import BLOCK_ENTRIES, QuietSpells, RecentSpells
from .states import Arrays, EventRows, EventState, require_fit

_LONGEST_REACH = 10_000  # times the lag by which nine in ten offspring have come


class RecentEvents(EventState):
    """The events that are no older than `reach`, in order, with their weights and whatever they carry.

    Its arrays are replaced and never written to, so copies share them. A response needs `SplineCurves`.
    """

    def __init__(
        self, baseline: Baseline, curves: KernelCurves, reach: float, response: Response | None = None
    ) -> None:
        super().__init__(baseline, response, len(curves.left))
        self.curves = curves
        self.reach = reach
        self.times = np.zeros(0)
        self.nodes = np.zeros(0, np.int64)
        self.weights = np.zeros(0)
        self.carried: np.ndarray | None = None

    @property
    def ages(self) -> np.ndarray:
        return self.now - self.times

    def require_useful_reach(self) -> None:
        """For a stream, whose cost must not grow."""
        if isinstance(self.curves, SplineCurves):
            return
        kernel = self.curves.kernel
        usual = float(kernel.quantiles_of(np.array([0.9]))[0])
        if self.reach > _LONGEST_REACH * usual:
            raise ValueError(
                f"{type(kernel).__name__} reaches {self.reach:.3g} into the past, over {_LONGEST_REACH:,} times the "
                f"lag of {usual:.3g} that holds 90% of it, so a stream could forget next to nothing; give it a lighter "
                "tail, define its exponentials, or use ht.kernels.PowerLaw"
            )

    def _append(self, rows: EventRows) -> None:
        weights = np.ones(len(rows.times)) if rows.weights is None else rows.weights[:, 0]
        self.times = np.concatenate([self.times, rows.times])
        self.nodes = np.concatenate([self.nodes, rows.nodes])
        self.weights = np.concatenate([self.weights, weights])
        if rows.carried is not None:
            self.carried = rows.carried if self.carried is None else np.concatenate([self.carried, rows.carried])
        self.seen += np.bincount(rows.nodes, minlength=len(self.seen))

    def _move_to(self, time: float) -> None:
        """And drop what is out of reach."""
        self.totals[NOW] = max(time, self.now)
        first = self.times.searchsorted(self.now - self.reach)
        if first:
            self.times = self.times[first:].copy()
            self.nodes = self.nodes[first:].copy()
            self.weights = self.weights[first:].copy()
            self.carried = None if self.carried is None else self.carried[first:].copy()

    def _take(self, rows: EventRows, until: float) -> None:
        self._append(rows)
        self._move_to(until)

    def _score(self, rows: EventRows, until: float, varying: np.ndarray) -> None:
        scored = self.copy()  # so that nothing changes here if a user's kernel raises an error
        scored._append(rows)
        excited = np.zeros(len(rows.times))
        for span, events in scored._earlier(rows.times, scored.times.searchsorted(rows.times)):
            excited[span] = self.curves.excited_on(events, rows.nodes[span])
        if self.response is None:
            background = varying if len(varying) else self.constant[rows.nodes]
            with np.errstate(divide="ignore"):
                value = np.log((background + excited).clip(0)).sum() - scored._integral(until)
        else:
            value = scored._signed_score(rows, until, excited, self.response)
        self.totals[LOG_LIKELIHOOD] += value
        self._take(rows, until)

    def _integral(self, until: float) -> float:
        """Of all nodes' rates from now, without a baseline that varies. Some of the events may lie ahead."""
        first, last = self.curves.masses(np.array([[self.now], [until]]) - self.times)
        offspring = self.weights @ (self.curves.offspring[self.nodes] * (last - first)).sum(1)
        return float(offspring + self.constant.sum() * (until - self.now))

    def _signed_score(self, rows: EventRows, until: float, excited: np.ndarray, response: Response) -> float:
        """Of rows that were appended, to whose rates earlier events add `excited`."""
        levels = self.levels(self.now, until, rows.times)
        background = levels.rates[rows.nodes, levels.edges.searchsorted(rows.times, "right")]
        logs = response.log_rates(torch.from_numpy(background), torch.from_numpy(excited))
        offsets = np.array([0, len(self.times)])
        cuts = np.array([[self.now, until]])
        integrals = spline_integrals(self.curves, response.scale, levels, self.times, self.nodes, offsets, cuts)
        return float(logs.sum() - integrals.sum())

    def _earlier(self, times: np.ndarray, highs: np.ndarray, entries: int = 0) -> Iterator[tuple[slice, EarlierEvents]]:
        """For some of the times at once, the events within reach of each that come before its row in `highs`.

        Each time takes `entries` more of memory.
        """
        lows = np.minimum(self.times.searchsorted(times - self.reach), highs)
        blocks = (RecentSpells.entries_for_each(highs - lows, self.curves) + entries).cumsum() // BLOCK_ENTRIES
        cuts = np.flatnonzero(blocks[1:] > blocks[:-1]) + 1
        for low, high in itertools.pairwise([0, *cuts, len(times)] if len(times) else []):
            offsets, rows = ranges_between(lows[low:high], highs[low:high])
            ages = times[low:high].repeat(highs[low:high] - lows[low:high]) - self.times[rows]
            yield slice(low, high), EarlierEvents(offsets, ages, self.nodes[rows], self.weights[rows])

    def _excited(self, times: np.ndarray, highs: np.ndarray) -> np.ndarray:
        excited = np.empty((len(times), len(self.seen)))
        for span, events in self._earlier(times, highs):
            excited[span] = self.curves.excited(events)
        return excited

    def excited_at(self, times: np.ndarray) -> np.ndarray:
        return self._excited(times, self.times.searchsorted(times))

    def excited_after(self, lags: np.ndarray) -> np.ndarray:
        return self._excited(self.now + lags, np.full(len(lags), len(self.times)))

    def offspring_to_come(self) -> np.ndarray:
        """`[M]`: all the direct offspring that the events have still to produce."""
        events = EarlierEvents(np.array([0, len(self.times)]), self.ages, self.nodes, self.weights)
        return self.curves.masses_left(events)[0]

    def spells(self, rows: EventRows) -> Iterator[QuietSpells]:
        since = np.append(self.now, rows.times[:-1])
        highs = len(self.times) + np.arange(len(since))
        self._append(rows)
        entries = 0 if self.response is None else SignedSpells.entries_for_one(len(self.seen))
        for span, events in self._earlier(since, highs, entries):
            spells = RecentSpells(since[span], events, self.curves, self.reach)
            yield spells if self.response is None else SignedRecentSpells(self, spells)
        self._move_to(float(rows.times[-1]))

    def joined(self, other: "RecentEvents") -> "RecentEvents":
        """Of two sequences together, each as old as it is at its own end. Only a simulator can read it."""
        both = copy.copy(self)
        both.totals = np.zeros(2)
        both.times = -np.concatenate([self.ages, other.ages])
        both.nodes = np.concatenate([self.nodes, other.nodes])
        both.weights = np.concatenate([self.weights, other.weights])
        if self.carried is not None and other.carried is not None:
            both.carried = np.concatenate([self.carried, other.carried])
        return both

    def arrays(self) -> Arrays:
        events = {"times": self.times, "nodes": self.nodes, "weights": self.weights}
        return events | {"totals": self.totals, "seen": self.seen}

    def restore(self, arrays: Arrays) -> None:
        own = {name: arrays[name].astype(float) for name in self.arrays()}
        times = own["times"]
        require_fit(times.ndim == 1 and own["nodes"].shape == own["weights"].shape == times.shape)
        require_fit(own["totals"].shape == (2,) and own["seen"].shape == self.seen.shape)
        require_fit(bool(np.isin(own["nodes"], np.arange(len(self.seen))).all()))
        require_fit(bool(np.isfinite(times).all() and (np.diff(times, append=own["totals"][NOW]) >= 0).all()))
        self.times = times
        self.nodes = own["nodes"].astype(np.int64)
        self.weights = own["weights"]
        self.totals = own["totals"]
        self.seen = own["seen"]
