"""A signed process in plain arrays, for rates at any time and for simulation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..data.timeline import Timeline
from ..ops.cpu.inhibition import exponentials, splines
from ..parts.kernels import Spline
from ..parts.responses import Rectified
from ..support.arguments import as_count
from .branching import too_many
from .futures import Futures, Rows

_RATE_PATHS = 4000


@dataclass(frozen=True, eq=False)
class Drive(ABC):
    """A state is an array that holds all that the past passes on."""

    baseline: np.ndarray
    response: Rectified
    radius: float

    @abstractmethod
    def at_rest(self) -> np.ndarray: ...

    @abstractmethod
    def moved(self, state: np.ndarray, gap: float, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """After a gap, in which came events that now have these ages."""

    @abstractmethod
    def drives(self, state: np.ndarray) -> np.ndarray:
        """`[M]`."""

    @abstractmethod
    def added(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """`[events, M]`: what each event adds to the drives."""

    @abstractmethod
    def _thin(
        self, state: np.ndarray, paths: int, *options: float | np.random.Generator
    ) -> tuple[np.ndarray, bool]: ...

    def aged(self, state: np.ndarray, gap: float) -> np.ndarray:
        return self.moved(state, gap, np.zeros(0), np.zeros(0, int))

    def walk(self, timeline: Timeline, sequence: int, times: Iterable[float]) -> Iterator[np.ndarray]:
        """The state that the events before each of some rising times leave."""
        row = timeline.offsets[sequence]
        state = self.at_rest()
        now = math.inf
        for time in times:
            stop = timeline.search(np.array([sequence]), np.array([time]))[0]
            state = self.moved(state, max(time - now, 0), time - timeline.times[row:stop], timeline.nodes[row:stop])
            row = stop
            now = time
            yield state

    def rates(self, state: np.ndarray) -> np.ndarray:
        return self.response.rates_of(self.drives(state))

    def draw(
        self,
        state: np.ndarray,
        paths: int,
        horizon: float,
        random: np.random.Generator,
        limit: int,
        stops_at_first: bool = False,
    ) -> Rows:
        options = self.response.scale, float(horizon), stops_at_first, as_count("max_events", limit), random
        drawn, is_whole = self._thin(state, paths, *options)
        if not is_whole:
            raise too_many(limit, self.radius)
        lags, nodes, numbers = drawn.T
        return Rows(lags.copy(), nodes.astype(np.int32), numbers.astype(np.int32), np.broadcast_to(1.0, len(lags)))


@dataclass(frozen=True, eq=False)
class DecayDrive(Drive):
    """A state is `[M, K]`: what each decay adds to each target's drive."""

    gains: np.ndarray  # [source, M, K]
    decay: np.ndarray  # [M, K]

    def at_rest(self) -> np.ndarray:
        return np.zeros_like(self.decay)

    def moved(self, state: np.ndarray, gap: float, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        state = state * np.exp(-self.decay * gap)
        recent = np.flatnonzero(ages * self.decay.min() < 745)
        for rows in np.array_split(recent, 1 + len(recent) * state.size // 2**20):
            state += self._terms(ages[rows], nodes[rows]).sum(0)
        return state

    def _terms(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return self.gains[nodes] * np.exp(-self.decay * ages[:, None, None])

    def drives(self, state: np.ndarray) -> np.ndarray:
        return self.baseline + state.sum(1)

    def added(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return self._terms(ages, nodes).sum(2)

    def _thin(self, state: np.ndarray, paths: int, *options: float | np.random.Generator) -> tuple[np.ndarray, bool]:
        return exponentials.thin(state, paths, self.baseline, self.gains, self.decay, *options)


@dataclass(frozen=True, eq=False)
class CurveDrive(Drive):
    """A state is `[events, 2]`: the time from now, which is not positive, and the node of each event within reach."""

    excitation: np.ndarray
    kernel: Spline

    @cached_property
    def _curves(self) -> np.ndarray:
        return np.tensordot(self.excitation, self.kernel.pieces(self.kernel.bumps)[:, :, :4], 1)

    @cached_property
    def _ceilings(self) -> np.ndarray:
        """A spline lies below the largest of its coefficients that reach the interval, or any later one."""
        heights = (self.excitation * self.kernel.bumps.c.diagonal()).clip(0)
        return np.maximum.accumulate(heights[:, :, ::-1], 2)[:, :, :2:-1].copy()

    def at_rest(self) -> np.ndarray:
        return np.zeros((0, 2))

    def moved(self, state: np.ndarray, gap: float, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        rows = np.concatenate([state - [gap, 0], np.column_stack([-ages, nodes])])
        return rows[rows[:, 0] >= -self.kernel.max_lag]

    def drives(self, state: np.ndarray) -> np.ndarray:
        return self.baseline + self.added(-state[:, 0], state[:, 1].astype(int)).sum(0)

    def added(self, ages: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        densities = self.kernel.link_densities(ages, nodes, nodes)[:, 0]
        return np.einsum("pnk,nk->np", self.excitation[:, nodes], densities)

    def _thin(self, state: np.ndarray, paths: int, *options: float | np.random.Generator) -> tuple[np.ndarray, bool]:
        given = self.baseline, self.kernel.knots, self._curves, self._ceilings
        return splines.thin(state, paths, *given, *options)


class SignedFutures(Futures):
    def __init__(self, drive: Drive, states: list[np.ndarray], horizon: float) -> None:
        self.drive = drive
        self.states = states
        self.horizon = horizon
        self.radius = drive.radius
        self.num_sequences = len(states)

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        return self.drive.draw(self.states[sequence], paths, self.horizon, random, limit)

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        waits = np.full(paths, np.inf)
        for state in self.states:
            quiet = self.drive.aged(state, self.horizon)
            firsts = self.drive.draw(quiet, paths, 1e100, random, paths + 1, stops_at_first=True)
            np.minimum.at(waits, firsts.paths, self.horizon + firsts.lags)
        return waits

    def mean(self) -> None:
        return None

    def rates(self, lags: np.ndarray, drawn: Iterable[Rows], paths: int) -> np.ndarray:
        """From paths of its own."""
        random = np.random.default_rng(0)
        drive = self.drive
        rates = np.zeros((len(lags), len(drive.baseline)))
        for state in self.states:
            rows = drive.draw(state, _RATE_PATHS, lags.max(initial=0), random, 10**7)
            for own, lag in zip(rates, lags, strict=True):
                drives = np.tile(drive.drives(drive.aged(state, lag)), (_RATE_PATHS, 1))
                earlier = np.flatnonzero(rows.lags < lag)
                for part in np.array_split(earlier, 1 + len(earlier) * len(own) // 2**18):
                    np.add.at(drives, rows.paths[part], drive.added(lag - rows.lags[part], rows.nodes[part]))
                own += drive.response.rates_of(drives).mean(0)
        return rates

    def frozen(self) -> Self:
        return self
