"""What the models of counts share. They count time in bins, and counts are Poisson given the past."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from ..data.checks import as_count, as_number
from ..data.counts import Counts, cells_of, require_counts
from ..data.memory import require_memory
from ..ops.cpu import recursion
from ..ops.cpu.recursion import Rule
from ..ops.cpu.simd import FLUSH_EXPONENT
from .model import Model
from .quantity import Quantity
from .simulation import MAX_EVENTS, generator, too_many

MAX_STEPS = 10**11
"""The most updates, about bins × nodes × paths, that stepping through every bin may take."""


class Replay(NamedTuple):
    rates: np.ndarray  # [wanted, M]
    at_cells: np.ndarray  # [2, cells]: each one's rate, and its node's summed rates since the window's start
    sums: np.ndarray  # [3, M] over the window: of the rate, of its inverse, and the bins where it is not 0
    state: np.ndarray  # after the last bin


class CountModel(Model):
    baseline: Quantity
    marked = False

    def __init__(self, bin_width: float | None, backend: str = "auto", batch_size: int | None = None) -> None:
        super().__init__(backend, batch_size)
        self.bin_width = None if bin_width is None else as_number("bin_width", bin_width, 0, strict=True)

    def intensity(self, data: Counts, at: Any) -> np.ndarray:
        """`[len(at), M]`: the expected counts in the bins `at` (numbers or dates), given the earlier counts."""
        self._warn_of_placeholders()
        bins = require_counts("data", data)._bins("at", at)
        if (bins > data.end).any():
            warnings.warn(
                f"The counts end before bin {data.end}, so the rate in bin {bins.max():.0f} supposes that the bins in "
                "between are empty, and is too low. ht.forecast gives the expected counts",
                stacklevel=2,
            )
        return self._rates(data, bins)

    def _rates(self, data: Counts, bins: np.ndarray) -> np.ndarray:
        counts = self._restated(data)
        wanted, order = np.unique(bins.astype(np.int64) + counts.start - data.start, return_inverse=True)
        start, end = (wanted[0], wanted[-1] + 1) if len(wanted) else (0, 0)
        return self._replay(counts, start, end, wanted).rates[order]

    def simulate(
        self, end: int, history: Counts | None = None, seed: Any = None, *, max_events: int = MAX_EVENTS
    ) -> Counts:
        """Counts from bin 0, or onward from the end of `history`, up to just before bin `end`.

        The result keeps `history` as its history. More than `max_events` is an error.
        """
        self._warn_of_placeholders()
        if history is None:
            nothing = cells_of(np.zeros(0), np.zeros(0), np.zeros(0), None, (0, 0), self.num_nodes, self._labels)
            history = Counts._of(nothing, self.bin_width or 1.0, self._clock)
        past = self._restated(history, "history")
        if (last := history._bin("end", end) + past.start - history.start) < past.end:
            raise ValueError(f"end ({end}) must not be before the simulation's start ({history.end})")
        _, bins, nodes, counts, marked = self._draw(past, self._state(past), last, 1, generator(seed), max_events).T
        old = past._timeline
        shares = np.concatenate([past._columns.get("marks", 0 * old.times), marked / counts]) if self.marked else None
        bins, nodes, counts = map(np.append, (old.times, old.nodes, past._values), (bins, nodes, counts))
        return past._with(cells_of(bins, nodes, counts, shares, (past.end, last), self.num_nodes, past._labels))

    def _rule(self, counts: Counts) -> Rule:
        """The model as a recursion over these counts' bins."""
        raise NotImplementedError

    def _parts(self, counts: Counts, rows: np.ndarray) -> np.ndarray:
        """`[rows, 2, M]`: what each source's events add to these cells' rates, and what their marks add besides."""
        raise NotImplementedError

    def _kernels(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """`[links, lags]`: the share of offspring at each lag from 1, as far as any matter."""
        raise NotImplementedError

    def _accepted(self, name: str, data: Any) -> Counts:
        return require_counts(name, data)

    def _restated(self, data: Any, name: str = "data") -> Any:
        counts = super()._restated(data, name)
        if self.bin_width is not None and not math.isclose(counts.bin_width, self.bin_width, rel_tol=1e-9):
            unit = f" {self.unit}" if self.unit else ""
            raise ValueError(
                f"the model counts time in bins of {self.bin_width:g}{unit}, "
                f"but the {name}'s are {counts.bin_width:g} wide"
            )
        return counts

    def _adopt(self, data: Any) -> Any:
        if not self._described and self._fitted_to is not None:
            self.bin_width = None
        counts = super()._adopt(data)
        self.bin_width = counts.bin_width
        return counts

    def _common_terms(self, data: Counts) -> float:
        return -log_factorials(data)

    def _step_length(self) -> float:
        return self.bin_width or 1.0

    def _replay(
        self,
        counts: Counts,
        start: int,
        end: int,
        wanted: Any = (),
        state: np.ndarray | None = None,
        expect: bool = False,
        rule: Rule | None = None,
    ) -> Replay:
        """Step through the bins from `start` to `end`: on from `state`, or else from as far back as matters."""
        rule, cells = rule or self._rule(counts), counts._timeline
        first = start
        if state is None:
            with np.errstate(divide="ignore"):
                reach = len(state := rule.empty_state()) - FLUSH_EXPONENT / np.log(rule.keep.max())
            low = np.searchsorted(cells.times, start - reach)
            first = int(cells.times[low : low + 1].min(initial=start))
        _require_steps((end - first) * rule.keep.size)
        require_memory("rates for that many bins", 16 * len(wanted) * self.num_nodes, "ask for fewer")
        rows, state = slice(*np.searchsorted(cells.times, [first, end])), state.copy()
        values = counts._values[rows]
        marked = values * (counts._columns["marks"][rows] if counts._marked else 0)
        given = cells.times[rows].astype(np.int64), cells.nodes[rows].copy(), values.copy(), marked
        at_cells, sums = np.zeros((2, len(values))), np.zeros((3, self.num_nodes))
        out = np.empty((len(wanted), self.num_nodes)), at_cells, sums
        span = first, int(start), int(end)
        head = recursion.replay(rule, state, span, given, expect, np.array(wanted, np.int64), out)
        return Replay(out[0], at_cells[:, given[0] >= start], sums, np.roll(state, -head, 0))

    def _state(self, history: Counts) -> np.ndarray:
        return self._replay(history, history.end, history.end).state

    def _draw(
        self, history: Counts, state: np.ndarray, end: int, paths: int, random: np.random.Generator, max_events: int
    ) -> np.ndarray:
        """As `recursion.draw`."""
        rule, limit = self._rule(history), as_count("max_events", max_events)
        _require_steps((end - history.end) * rule.keep.size * paths)
        cells, whole = recursion.draw(rule, state, history.end, end, paths, float(limit), random)
        if not whole:
            raise too_many(limit, self.spectral_radius())
        return cells

    @staticmethod
    def _waits(rule: Rule, state: np.ndarray, first: int, size: int, random: np.random.Generator) -> np.ndarray:
        """Draws of the number of bins up to and including the next occupied one, if `first` is the next bin."""
        needed = random.standard_exponential(size)
        waits, order = np.empty(size), np.argsort(needed)
        waits[order] = recursion.first_waits(rule, state, int(first), needed[order], 10**8 // rule.keep.size)
        return waits


def log_factorials(counts: Counts) -> float:
    return float(gammaln(counts._values[counts._cells._scored] + 1).sum())


def _require_steps(steps: float) -> None:
    if steps > MAX_STEPS:
        raise ValueError(
            f"stepping through every bin would take {steps:.3g} updates, over the limit of {MAX_STEPS:,}; "
            "use a shorter window, fewer paths or wider bins"
        )
