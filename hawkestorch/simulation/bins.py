"""What may follow a state of a model of counts."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from ..data.count_record import CountRecord
from ..ops.cpu.simulation.bins import Rule
from ..parts.process import Process
from .futures import Futures, Rows, with_own_process

NO_BACKGROUND = -(2**62)  # as a rule's `first`


class Replay(NamedTuple):
    rates: np.ndarray  # [wanted, M]
    at_cells: np.ndarray  # [2, cells]: each one's rate, and its node's summed rates since the window's start
    sums: np.ndarray  # [3, M] over the window: of the rate, of its inverse, and the bins where it is not 0
    state: np.ndarray  # after the last bin


class Stepper(Protocol):
    """The methods of `BinEngine` that step through bins."""

    process: Process

    def replay(
        self, counts: CountRecord, start: int, end: int, wanted: ArrayLike, state: np.ndarray, expect: bool, rule: Rule
    ) -> Replay: ...

    def draw(
        self, rule: Rule, state: np.ndarray, start: int, end: int, paths: int, random: np.random.Generator, limit: int
    ) -> np.ndarray: ...

    def waits(
        self, rule: Rule, state: np.ndarray, first: int, size: int, random: np.random.Generator
    ) -> np.ndarray: ...


class CountFutures(Futures):
    """From the `state` at the bin `start`. Of `counts`, only the clock is used."""

    has_a_row_for_each_event = False

    def __init__(
        self, engine: Stepper, rule: Rule, state: np.ndarray, counts: CountRecord, start: int, horizon: float
    ) -> None:
        self.engine = engine
        self.rule = rule
        self.state = state
        self.nothing = counts.without_cells()
        self.start = start
        self.radius = engine.process.branching().spectral_radius()
        self.is_for_ever = math.isinf(horizon)
        if self.is_for_ever:
            self.rule = rule._replace(baseline=0 * rule.baseline, first=NO_BACKGROUND)
        self.end = start + (self._bins_to_die_out() if self.is_for_ever else counts.bin_of("horizon", horizon))

    def _replay(self, end: int, wanted: ArrayLike = (), expect: bool = True) -> Replay:
        return self.engine.replay(self.nothing, self.start, end, wanted, self.state, expect, self.rule)

    def _bins_to_die_out(self) -> int:
        """The model must be stable."""
        length = 64
        total = self._replay(self.start + length).sums[0].sum()
        while (longer := self._replay(self.start + 2 * length + len(self.state)).sums[0].sum()) > total * (1 + 1e-12):
            length = 2 * length + len(self.state)
            total = longer
        return length

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> Rows:
        span = self.start, self.end
        numbers, bins, nodes, sizes, _ = self.engine.draw(self.rule, self.state, *span, paths, random, limit).T
        return Rows(bins - self.start + 1, nodes.astype(np.int32), numbers.astype(np.int32), sizes.copy())

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        if self.is_for_ever:
            return np.full(paths, np.inf)
        after_quiet = self._replay(self.end, expect=False).state
        return self.end - self.start + self.engine.waits(self.rule, after_quiet, self.end, paths, random)

    def mean(self) -> np.ndarray:
        return self._replay(self.end).sums[0]

    def rates(self, lags: np.ndarray, drawn: Iterable[Rows], paths: int) -> np.ndarray:
        wanted, order = np.unique(self.start + lags.astype(np.int64), return_inverse=True)
        return self._replay(int(wanted.max(initial=self.start)) + 1, wanted).rates[order]

    def frozen(self) -> Self:
        return with_own_process(self, "engine")
