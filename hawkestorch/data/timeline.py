"""The flat arrays that every kernel reads."""

from __future__ import annotations

import mmap
import sys
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .clock import Times
from .periods import NO_PERIODS, Periods, Watch
from .row_tensors import RowTensors

BLOCK = 1 << 20
"""Rows handled at a time wherever a whole-array temporary would break constant memory."""


def frozen(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """A contiguous read-only view, so that cached summaries stay true and Numba sees one array type."""
    view = np.ascontiguousarray(values, dtype=dtype).view()
    view.flags.writeable = False
    return view


def just_after(times: Times) -> Times:
    """The earliest start that leaves these times as history. After 0 it is no subnormal, which may count as 0."""
    return np.maximum(np.nextafter(times, np.inf), times + 1e-300)


@dataclass(frozen=True, eq=False)
class Stored:
    """The mapped files behind a timeline that is on disk."""

    path: str
    num_nodes: int
    files: tuple[mmap.mmap, ...]


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows sorted by sequence and then time, history included. Any slice of it is a batch.

    Sequence `first + s` owns rows `offsets[s]:offsets[s + 1]` and the window `[starts[s], ends[s]]`. A row is scored
    if it is inside its window and its node is a target; a node past the last target only excites.
    """

    times: np.ndarray  # [N] float64
    nodes: np.ndarray  # [N] int32
    offsets: np.ndarray  # [S + 1] int64
    starts: np.ndarray  # [S]
    ends: np.ndarray  # [S]
    weights: np.ndarray | None = None  # [N] how strongly a row excites; 1 if absent
    counts: np.ndarray | None = None  # [N] how many times a row's log rate counts; 1 if absent
    first: int = 0
    stored: Stored | None = None
    marks: np.ndarray | None = None  # [N] from which a pass on a device scales the weights
    unobserved: Periods = NO_PERIODS  # merged, and by the sequences' numbers in the whole timeline
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _tensors: RowTensors | None = field(default=None, init=False, repr=False)
    _longest: int | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        kinds = {"nodes": np.int32, "offsets": np.int64}
        for name in ("times", "nodes", "offsets", "starts", "ends", "weights", "counts", "marks"):
            values = getattr(self, name)
            if values is not None:
                object.__setattr__(self, name, frozen(values, kinds.get(name, np.float64)))

    def __len__(self) -> int:
        return len(self.times)

    def __reduce__(self) -> tuple[type[Timeline], tuple[object, ...]]:
        arrays = (self.times, self.nodes, self.offsets, self.starts, self.ends, self.weights, self.counts)
        return Timeline, (*arrays, self.first, None, None, self.unobserved)

    @property
    def last(self) -> int:
        return self.first + len(self.starts) - 1

    @property
    def windows(self) -> np.ndarray:
        return np.stack([self.starts, self.ends], 1)

    @cached_property
    def hidden(self) -> Periods:
        """The unobserved parts of the windows. They are disjoint, and their sequences count from `first`."""
        if not self.unobserved:
            return NO_PERIODS
        return self.unobserved.disjoint.within(np.arange(self.first, self.last + 1), self.starts, self.ends)

    @cached_property
    def watch(self) -> Watch:
        return Watch.of(self.windows, self.hidden)

    def tensors(self) -> RowTensors:
        if self._tensors is not None:
            return self._tensors
        return RowTensors.of([self.times, self.nodes, self.offsets, self.starts, self.ends], self.unobserved)

    def longest(self) -> int:
        """The most rows in a sequence."""
        return int(np.diff(self.offsets).max(initial=0)) if self._longest is None else self._longest

    def prepare_for_compiler(self) -> None:
        """So that `torch.compile` meets no arrays, which it makes writable and cannot guard in inference mode."""
        object.__setattr__(self, "_longest", self.longest())
        if "torch" in sys.modules:
            object.__setattr__(self, "_tensors", self.tensors())

    def slice(self, low: int, high: int) -> Timeline:
        """Rows `low:high` as views, with the sequences from the first row's to the last row's."""
        head = int(np.searchsorted(self.offsets, low, "right")) - 1
        tail = int(np.searchsorted(self.offsets, high, "left")) if high > low else head
        return replace(
            self,
            times=self.times[low:high],
            nodes=self.nodes[low:high],
            offsets=np.clip(self.offsets[head : tail + 1], low, high) - low,
            starts=self.starts[head:tail],
            ends=self.ends[head:tail],
            weights=None if self.weights is None else self.weights[low:high],
            counts=None if self.counts is None else self.counts[low:high],
            marks=None if self.marks is None else self.marks[low:high],
            first=self.first + head,
        )

    def batches(self, size: int = BLOCK) -> list[Timeline]:
        """Consecutive slices of at most `size` rows. The last cut is kept, with whatever its slices have cached."""
        if self.cache.get("batch size") != size:
            cuts = [self.slice(low, min(low + size, len(self))) for low in range(0, len(self), size)]
            self.cache["batch size"] = size
            self.cache["batches"] = cuts
        return self.cache["batches"]

    def blocks(self) -> Iterator[Timeline]:
        """Slices for one sweep over the rows that keeps nothing behind."""
        for low in range(0, len(self), BLOCK):
            yield self.slice(low, min(low + BLOCK, len(self)))
            self.release()

    def release(self) -> None:
        """Hand mapped pages back to the page cache, so a pass over a file never grows the process."""
        if self.stored and hasattr(mmap, "MADV_DONTNEED"):
            for file in self.stored.files:
                file.madvise(mmap.MADV_DONTNEED)

    def verify(self) -> None:
        """Check stored rows before their first use. Kernels index by node and trust the order, with no checks."""
        if self.stored and "verified" not in self.cache:
            for block in self.blocks():
                rising = np.append(block.times[1:] >= block.times[:-1], True)
                rising[block.offsets[1:] - 1] = block.times[block.offsets[1:] - 1] <= block.ends
                if not rising.all() or block.nodes.view(np.uint32).max() >= self.stored.num_nodes:
                    raise ValueError(f"the event store {self.stored.path} is damaged; convert it again")
            self.cache["verified"] = True

    def search(self, sequences: np.ndarray, times: np.ndarray) -> np.ndarray:
        """For each sequence and time, the first row of that sequence that is not earlier."""
        if len(self.starts) == 1 and not self.stored:
            return np.searchsorted(self.times, np.broadcast_to(times, np.shape(sequences)))
        lows = self.offsets[sequences]
        highs = self.offsets[sequences + 1]
        while (lows < highs).any():
            searching = lows < highs
            middles = (lows + highs) // 2
            earlier = searching & (self.times[np.minimum(middles, len(self) - 1)] < times)
            lows = np.where(earlier, middles + 1, lows)
            highs = np.where(searching & ~earlier, middles, highs)
        return lows

    def sequences(self) -> np.ndarray:
        """Each row's sequence, counted from `first`."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.offsets))

    def in_window(self) -> np.ndarray:
        """Which rows are not history."""
        return self.times >= (self.starts[0] if len(self.starts) == 1 else self.starts.repeat(np.diff(self.offsets)))

    def totals(self, num_nodes: int) -> np.ndarray:
        """The summed weight of each node's rows, history left out."""
        key = ("totals", num_nodes)
        if key not in self.cache:
            totals = np.zeros(num_nodes)
            for block in self.blocks():
                inside = block.in_window()
                rows = slice(None) if inside.all() else inside
                weights = None if block.weights is None else block.weights[rows]
                nodes = block.nodes[rows]
                totals += len(nodes) if num_nodes == 1 and weights is None else np.bincount(nodes, weights, num_nodes)
            self.cache[key] = totals
        return self.cache[key]

    def ties(self) -> int:
        """How many rows inside their window share their time with the row before."""
        if "ties" not in self.cache:
            ties = 0
            for low in range(0, len(self), BLOCK):
                block = self.slice(low, min(low + BLOCK + 1, len(self)))
                tied = np.concatenate([[False], block.times[1:] == block.times[:-1], [False]])
                tied[block.offsets] = False
                ties += int(np.count_nonzero(tied[:-1] & block.in_window()))
                self.release()
            self.cache["ties"] = ties
        return self.cache["ties"]

    def gaps(self, most: int = 1 << 16) -> np.ndarray:
        """Positive gaps between neighbours in a sequence: all of them, or about `most` spread evenly."""
        if ("gaps", most) not in self.cache:
            rows = np.arange(1, len(self)) if len(self) <= most else _runs(len(self), most)
            rows = rows[~np.isin(rows, self.offsets)] if len(self.starts) > 1 else rows
            gaps = self.times[rows] - self.times[rows - 1]
            self.release()
            self.cache["gaps", most] = frozen(gaps[gaps > 0], float)
        return self.cache["gaps", most]


def _runs(length: int, most: int, count: int = 64) -> np.ndarray:
    """Row numbers in `count` evenly spaced runs, which touch few pages of a file."""
    run = most // count
    return (np.linspace(1, length - run, count).astype(np.int64)[:, None] + np.arange(run)).ravel()
