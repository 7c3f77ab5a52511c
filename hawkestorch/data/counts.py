"""Counts in equal bins of time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from . import labels as node_labels
from .argument_types import Date, Moment
from .checks import MAX_NODES, as_array, as_count, as_floats, as_number, require
from .clock import Clock, Times
from .described import Described
from .grid import as_length, is_date, places
from .labels import Label
from .memory import require_memory
from .sequences import Sequences
from .timeline import Timeline, frozen


class Counts(Described):
    """How many events each node had in each bin. Only occupied cells are stored.

    Time is counted in bins: `start`, `end`, `window` and `split` all use bin numbers, and `end` is one past the last.
    Bins before `start` are history, which excites but is not scored.

    Args:
        counts: `[bins, nodes]`, dense or a SciPy sparse array, or `[bins]` for one node. They may be fractional.
        marks: the same shape: the share of each cell's events that are marked, such as 1 where an alarm sounded.
        bin_width: a bin's length in `unit`, or words such as "5min".
        unit, origin: what a time of 1 and of 0 mean on a real clock. Bin 0 begins at `origin`.
    """

    _cells: Sequences  # a row for each occupied cell, timed by its bin, with the columns counts and marks
    _zero: float  # the time at which bin 0 begins
    bin_width: float

    def __init__(
        self,
        counts: ArrayLike,
        *,
        marks: ArrayLike | None = None,
        bin_width: float | str = 1.0,
        labels: Iterable[Label] | None = None,
        unit: str | None = None,
        origin: Date | None = None,
    ) -> None:
        if labels is None and isinstance(counts, pd.DataFrame):
            labels = counts.columns
        table = _sparse("counts", counts)
        num_nodes = as_count("the number of nodes", table.shape[1], 1, MAX_NODES)
        named = None if labels is None else node_labels.checked(labels)
        if named is not None and len(named) != num_nodes:
            raise ValueError(f"there are {len(named)} labels for {num_nodes} nodes; counts is [bins, nodes]")
        bins, nodes = table.coords
        shares = None
        if marks is not None:
            marked = _sparse("marks", marks, most=1)
            if marked.shape != table.shape:
                raise ValueError(f"marks must have shape {list(table.shape)}, like counts; got {list(marked.shape)}")
            shares = marked.tocsr()[bins, nodes] if len(bins) else np.zeros(0)
        clock = Clock.of(unit, origin)
        cells = cells_of(bins, nodes, table.data, shares, (0, table.shape[0]), num_nodes, named)
        self._hold(cells, as_length("bin_width", bin_width, clock), clock, 0.0)

    def _hold(self, cells: Sequences, bin_width: float, clock: Clock, zero: float) -> None:
        self._cells = cells
        self.bin_width = bin_width
        self._clock = clock
        self._zero = zero
        self.num_nodes = cells.num_nodes
        self._labels = cells._labels

    @classmethod
    def _of(cls, cells: Sequences, bin_width: float, clock: Clock, zero: float = 0.0) -> Counts:
        counts = cls.__new__(cls)
        counts._hold(cells, bin_width, clock, zero)
        return counts

    def _with(self, cells: Sequences) -> Counts:
        return Counts._of(cells, self.bin_width, self._clock, self._zero)

    def _without_cells(self, at: int | None = None) -> Counts:
        """The same clock, with a window of no bins: by default at the end."""
        none = np.zeros(0)
        edge = self.end if at is None else at
        return self._with(cells_of(none, none, none, None, (edge, edge), self.num_nodes, self._labels))

    def __len__(self) -> int:
        """The number of bins."""
        return self.end - self.start

    def __repr__(self) -> str:
        width = f"{self.bin_width:.6g}" + (f" {self.unit}" if self.unit else "")
        return f"Counts(events={self.num_events:,.10g}, nodes={self.num_nodes:,}, bins={len(self):,}, width={width})"

    @property
    def start(self) -> int:
        return int(self._cells.start)

    @property
    def end(self) -> int:
        return int(self._cells.end)

    @property
    def num_events(self) -> float:
        return float(self._timeline.totals(self.num_nodes).sum())

    @property
    def counts(self) -> np.ndarray:
        """`[bins, nodes]`, dense and without the history."""
        return self._dense(self._cells._columns["counts"])

    @property
    def marks(self) -> np.ndarray | None:
        """`[bins, nodes]`: the marked share of each cell."""
        return self._dense(self._cells._columns["marks"]) if self._marked else None

    def to_frame(self) -> pd.DataFrame:
        """A row for each occupied cell, and for the first and last bin in any case, so that it reads back whole."""
        cells = self._cells
        values = self._values[self._cells._scored]
        columns = {"time": cells.times, "node": cells.nodes, "count": values}
        frame = pd.DataFrame(columns | ({"mark": cells.marks} if self._marked else {}))
        if len(self):
            silent = np.flatnonzero(self._timeline.totals(self.num_nodes) == 0)
            edges = [(self.start, int(node)) for node in silent]
            edges += [(time, 0) for time in {self.start, self.start + 1, self.end - 1} if time not in cells.times]
            empty = pd.DataFrame([edge for edge in set(edges) if edge[0] < self.end], columns=["time", "node"])
            frame = pd.concat([frame, empty.astype(int)]).fillna(0).sort_values(["time", "node"], ignore_index=True)
        times = self._times(frame["time"].to_numpy())
        frame["time"] = times if self.origin is None else self._clock.dates(times)
        frame["node"] = pd.Categorical.from_codes(frame["node"], self.labels)
        return frame.astype({"count": np.int64}) if self._whole else frame

    def split(self, fraction: float) -> tuple[Counts, Counts]:
        """Cut at the bin's edge nearest `fraction` of the window. The later part keeps the earlier as history."""
        if not 0 < as_number("fraction", fraction) < 1:
            raise ValueError(f"fraction must be between 0 and 1; got {fraction}")
        cut = self.start + round(fraction * len(self))
        return self.window(None, cut), self.window(cut, None)

    def window(self, start: Moment | None = None, end: Moment | None = None) -> Counts:
        """The bins from `start` to just before `end`, which are bin numbers or dates, with earlier ones as history."""
        low = self.start if start is None else self._bin("start", start)
        high = self.end if end is None else self._bin("end", end)
        if not self.start <= low <= high <= self.end:
            raise ValueError(f"the bins {low} to {high} must lie inside the data's, {self.start} to {self.end}")
        return self._with(self._cells._cut(np.zeros(1, int), np.array([low]), np.array([high]), closed=False))

    def smooth(self, bins: int = 7) -> Counts:
        """The mean over an odd number of bins around each, which evens out a weekly rhythm of reporting.

        Near either end it is the mean of the bins there are. The result has fractional counts, and no marks.
        """
        if as_count("bins", bins) % 2 == 0:
            raise ValueError(f"bins must be odd, so that the mean is centred; got {bins}")
        first = int(self._cells._timeline.times.min(initial=self.start))
        whole = self._dense(self._values, first)
        sums, sizes = (
            scipy.ndimage.correlate1d(each, np.ones(bins), 0, mode="constant") for each in (whole, np.ones(len(whole)))
        )
        rows, nodes = np.nonzero(sums)
        window = (self.start, self.end)
        means = sums[rows, nodes] / sizes[rows]
        return self._with(cells_of(rows + first, nodes, means, None, window, self.num_nodes, self._labels))

    @property
    def _values(self) -> np.ndarray:
        return self._cells._columns["counts"]

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        return self._cells._columns

    @property
    def _marked(self) -> bool:
        return "marks" in self._columns

    @property
    def _whole(self) -> bool:
        return bool((self._values == np.floor(self._values)).all())

    @cached_property
    def _timeline(self) -> Timeline:
        return replace(self._cells._timeline, weights=self._values, counts=self._values)

    def _times(self, bins: Times) -> Times:
        """When bins begin, in `unit`."""
        return self._zero + bins * self.bin_width

    def _bin(self, name: str, value: object) -> int:
        if isinstance(value, str) or is_date(value):
            return int(places(self._clock.time_of(name, value), self._zero, self.bin_width))
        number = as_number(name, value)
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number of bins; got {number:g}")
        return int(number)

    def _bins(self, name: str, values: object) -> np.ndarray:
        """`[n]` bin numbers, from one or several numbers or dates."""
        array = np.atleast_1d(as_array(name, values))
        if array.ndim != 1:
            raise ValueError(f"{name} must be a list of bins; got shape {list(array.shape)}")
        if array.dtype.kind in "MOU":
            return np.array([self._bin(name, value) for value in array], float)
        bins = as_floats(name, array)
        require(bins == np.floor(bins), f"{name} must be whole numbers of bins", bins)
        return bins

    def _dense(self, values: np.ndarray, first: int | None = None) -> np.ndarray:
        first = self.start if first is None else first
        timeline = self._cells._timeline
        require_memory("a dense table of counts", 8 * (self.end - first) * self.num_nodes, "use to_frame or a window")
        dense = np.zeros((self.end - first, self.num_nodes))
        kept = timeline.times >= first
        dense[(timeline.times[kept] - first).astype(np.int64), timeline.nodes[kept]] = values[kept]
        return dense

    def _restated(self, num_nodes: int, labels: Sequence[Label] | None, clock: Clock, owner: str) -> Counts:
        """The same counts with nodes numbered as `owner` does, and bins numbered from its origin."""
        cells = self._cells._restated(num_nodes, labels, Clock(), owner)
        scale, shift = self._clock.conversion_to(clock)
        if (scale, shift) == (1, 0):
            return self if cells is self._cells else self._with(cells)
        width = self.bin_width * scale
        zero = self._zero * scale + shift
        moved = float(places(zero, 0.0, width))
        old = cells._timeline
        timeline = replace(old, times=old.times + moved, starts=old.starts + moved, ends=old.ends + moved)
        cells = Sequences._of(timeline, num_nodes, cells._labels, Clock(), cells._columns)
        clock = Clock(clock.unit, self.origin) if clock.origin is None or self.origin is None else clock
        return Counts._of(cells, width, clock, max(zero - moved * width, 0.0))


def cells_of(
    bins: np.ndarray,
    nodes: np.ndarray,
    counts: np.ndarray,
    shares: np.ndarray | None,
    window: tuple[float, float],
    num_nodes: int,
    labels: list[Label] | None,
) -> Sequences:
    """Rows in any order, with those of one cell added up and empty cells left out."""
    order = np.lexsort((nodes, bins))
    order = order[counts[order] > 0]
    bins = bins[order]
    nodes = nodes[order]
    counts = counts[order].astype(np.float64)
    firsts = np.flatnonzero((np.diff(bins, prepend=-np.inf) != 0) | (np.diff(nodes, prepend=-1) != 0))
    columns = {"counts": np.add.reduceat(counts, firsts)}
    if shares is not None:
        columns["marks"] = np.minimum(np.add.reduceat(counts * shares[order], firsts) / columns["counts"], 1)
    edges = np.array(window, float)[:, None]
    timeline = Timeline(bins[firsts], nodes[firsts], np.array([0, len(firsts)]), edges[0], edges[1])
    return Sequences._of(timeline, num_nodes, labels, Clock(), {k: frozen(v, np.float64) for k, v in columns.items()})


def binned(events: Sequences, width: float | str) -> Counts:
    """See `Events.bin`."""
    if events.num_sequences > 1:
        raise ValueError(f"counts hold one sequence, and there are {events.num_sequences:,}; bin events.sequence(i)")
    timeline = events._timeline
    width = as_length("width", width, events._clock)
    shares = events._columns.get("marks")
    if shares is not None:
        events._require(
            (shares >= 0) & (shares <= 1), "to be binned, marks must say whether an event is marked, as 0 or 1", shares
        )
    first = float(places(events.start, 0.0, width))
    bins = first + places(timeline.times, events.start, width)
    bins = np.where(timeline.times < events.start, np.minimum(bins, first - 1), bins)
    end = max(first - float(places(-events.duration, 0.0, width)), bins.max(initial=-math.inf) + 1)
    cells = cells_of(bins, timeline.nodes, np.ones(len(bins)), shares, (first, end), events.num_nodes, events._labels)
    return Counts._of(cells, width, events._clock, max(events.start - first * width, 0.0))


def require_counts(name: str, data: object) -> Counts:
    if not isinstance(data, Counts):
        found = type(data).__name__
        raise TypeError(f"{name} must be Counts, from ht.Counts, ht.read_counts or events.bin (--bin); got {found}")
    return data


def _sparse(name: str, values: object, most: float = math.inf) -> scipy.sparse.coo_array:
    if not scipy.sparse.issparse(values):
        values = as_floats(name, values)
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape [bins, nodes]; got {list(values.shape)}")
        values = values[:, None] if values.ndim == 1 else values
    table = scipy.sparse.coo_array(values, dtype=np.float64)
    is_valid = (table.data >= 0) & (table.data <= most) & np.isfinite(table.data)
    bad = np.flatnonzero(~is_valid)
    if len(bad):
        rule = "not be negative" if most == math.inf else f"be shares from 0 to {most}"
        row, node = (int(axis[bad[0]]) for axis in table.coords)
        raise ValueError(f"{name} must {rule}; got {table.data[bad[0]]:g} in row {row}, node {node}")
    return table
