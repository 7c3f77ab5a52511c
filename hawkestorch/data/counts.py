"""Counts in equal bins of time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..support.arguments import MAX_NODES, as_array, as_count, as_floats, as_number, require
from . import labels as node_labels
from .argument_types import Date, Moment
from .clock import Clock
from .count_record import CountRecord, cells_of, unreported_periods
from .described import Described
from .grid import as_length
from .labels import Label
from .unobserved import frame_of


class Counts(Described):
    """How many events each node had in each bin. Only occupied cells are stored.

    Time is counted in bins: `start`, `end`, `window` and `split` all use bin numbers, and `end` is one past the last.
    Bins before `start` are history, which excites but is not scored.

    Args:
        counts: `[bins, nodes]`, dense or a SciPy sparse array, or `[bins]` for one node. They may be fractional.
            NaN, or a masked value, was not reported: it is not scored, and as a source it repeats its node's last
            reported count.
        marks: the same shape: the share of each cell's events that are marked, such as 1 where an alarm sounded.
        bin_width: a bin's length in `unit`, or words such as "5min".
        unit, origin: what a time of 1 and of 0 mean on a real clock. Bin 0 begins at `origin`.
    """

    _record: CountRecord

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
        is_blank = np.isnan(table.data)
        unobserved = unreported_periods(bins[is_blank], nodes[is_blank], num_nodes)
        shares = None
        if marks is not None:
            marked = _sparse("marks", marks, most=1)
            if marked.shape != table.shape:
                raise ValueError(f"marks must have shape {list(table.shape)}, like counts; got {list(marked.shape)}")
            shares = marked.tocsr()[bins, nodes] if len(bins) else np.zeros(0)
            require(is_blank | ~np.isnan(shares), "marks may be NaN only where the count is", shares)
        clock = Clock.of(unit, origin)
        cells = cells_of(bins, nodes, table.data, shares, (0, table.shape[0]), num_nodes, named, unobserved)
        self._hold(CountRecord(cells, as_length("bin_width", bin_width, clock), clock))

    def _hold(self, record: CountRecord) -> None:
        self._record = record
        self.num_nodes = record.num_nodes
        self._labels = record.given_labels
        self._clock = record.clock

    @classmethod
    def _of(cls, record: CountRecord) -> Self:
        view = cls.__new__(cls)
        view._hold(record)
        return view

    def __len__(self) -> int:
        """The number of bins."""
        return len(self._record)

    def __repr__(self) -> str:
        return repr(self._record)

    @property
    def bin_width(self) -> float:
        return self._record.bin_width

    @bin_width.setter
    def bin_width(self, width: float) -> None:
        old = self._record
        self._record = CountRecord(old.cells, width, old.clock, old.zero)

    @property
    def start(self) -> int:
        return self._record.start

    @property
    def end(self) -> int:
        return self._record.end

    @property
    def num_events(self) -> float:
        return self._record.num_events

    @property
    def counts(self) -> np.ndarray:
        """`[bins, nodes]`, dense and without the history. NaN was not reported."""
        return self._record.counts

    @property
    def marks(self) -> np.ndarray | None:
        """`[bins, nodes]`: the marked share of each cell."""
        return self._record.marks

    @property
    def unobserved(self) -> pd.DataFrame:
        """A row for each run of bins that were not reported, as in `Events.unobserved`."""
        record = self._record
        periods = record.timeline.unobserved.within(np.zeros(1, int), self.start, self.end)
        return frame_of(periods.moved(record.bin_width, record.zero), self.labels, record.clock)

    def to_frame(self) -> pd.DataFrame:
        """A row for each occupied cell, and for the first and last bin in any case, so that it reads back whole.

        If any count was not reported, every cell has a row, and those counts are NaN.
        """
        cells = self._record.cells
        values = self._record.scored_values
        columns = {"time": cells.times, "node": cells.nodes, "count": values}
        frame = pd.DataFrame(columns | ({"mark": cells.marks} if self._record.is_marked else {}))
        if self._record.timeline.hidden:
            bins, nodes = np.indices((len(self), self.num_nodes)).reshape(2, -1)
            frame = pd.DataFrame({"time": self.start + bins, "node": nodes, "count": self.counts.ravel()})
            frame = frame if self.marks is None else frame.assign(mark=self.marks.ravel())
        elif len(self):
            silent = np.flatnonzero(self._record.timeline.totals(self.num_nodes) == 0)
            edges = [(self.start, int(node)) for node in silent]
            edges += [(time, 0) for time in {self.start, self.start + 1, self.end - 1} if time not in cells.times]
            empty = pd.DataFrame([edge for edge in set(edges) if edge[0] < self.end], columns=["time", "node"])
            frame = pd.concat([frame, empty.astype(int)]).fillna(0).sort_values(["time", "node"], ignore_index=True)
        times = self._record.times_of(frame["time"].to_numpy())
        frame["time"] = times if self.origin is None else self._record.clock.dates(times)
        frame["node"] = pd.Categorical.from_codes(frame["node"], self.labels)
        is_whole = self._record.is_whole and not self._record.timeline.hidden
        return frame.astype({"count": np.int64}) if is_whole else frame

    def split(self, fraction: float) -> tuple[Counts, Counts]:
        """Cut at the bin's edge nearest `fraction` of the window. The later part keeps the earlier as history."""
        if not 0 < as_number("fraction", fraction) < 1:
            raise ValueError(f"fraction must be between 0 and 1; got {fraction}")
        cut = self.start + round(fraction * len(self))
        return self.window(None, cut), self.window(cut, None)

    def window(self, start: Moment | None = None, end: Moment | None = None) -> Counts:
        """The bins from `start` to just before `end`, which are bin numbers or dates, with earlier ones as history."""
        return Counts._of(self._record.window(start, end))

    def smooth(self, bins: int = 7) -> Counts:
        """The mean over an odd number of bins around each, which evens out a weekly rhythm of reporting.

        Near either end and near counts that were not reported, it is the mean of the bins there are. The result has
        fractional counts, and no marks.
        """
        if as_count("bins", bins) % 2 == 0:
            raise ValueError(f"bins must be odd, so that the mean is centred; got {bins}")
        first = int(self._record.cells.timeline.times.min(initial=self.start))
        whole = self._record.dense(self._record.values, first)
        is_reported = ~np.isnan(whole)
        sums, sizes = (
            scipy.ndimage.correlate1d(each, np.ones(bins), 0, mode="constant")
            for each in (np.nan_to_num(whole), 1.0 * is_reported)
        )
        rows, nodes = np.nonzero(sums * is_reported)
        window = (self.start, self.end)
        means = sums[rows, nodes] / sizes[rows, nodes]
        unobserved = self._record.timeline.unobserved
        cells = cells_of(rows + first, nodes, means, None, window, self.num_nodes, self._labels, unobserved)
        return Counts._of(self._record.with_cells(cells))


def require_counts(name: str, data: object) -> Counts:
    if not isinstance(data, Counts):
        found = type(data).__name__
        raise TypeError(f"{name} must be Counts, from ht.Counts, ht.read_counts or events.bin (--bin); got {found}")
    return data


def _with_nan_for_blanks(name: str, values: object) -> np.ndarray:
    """None, pandas's NA and masked entries are blank too."""
    array = as_array(name, values.data if isinstance(values, np.ma.MaskedArray) else values)
    is_blank = pd.isna(array) | (values.mask if isinstance(values, np.ma.MaskedArray) else False)
    if not is_blank.any() or array.dtype.kind in "Mm":
        return as_floats(name, array)
    return np.where(is_blank, np.nan, as_floats(name, np.where(is_blank, 0, array)))


def _sparse(name: str, values: object, most: float = math.inf) -> scipy.sparse.coo_array:
    if not scipy.sparse.issparse(values):
        values = _with_nan_for_blanks(name, values)
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape [bins, nodes]; got {list(values.shape)}")
        values = values[:, None] if values.ndim == 1 else values
    table = scipy.sparse.coo_array(values, dtype=np.float64)
    is_valid = (table.data >= 0) & (table.data <= most) & np.isfinite(table.data)
    bad = np.flatnonzero(~is_valid & ~np.isnan(table.data))
    if len(bad):
        rule = "not be negative" if most == math.inf else f"be shares from 0 to {most}"
        row, node = (int(axis[bad[0]]) for axis in table.coords)
        raise ValueError(f"{name} must {rule}; got {table.data[bad[0]]:g} in row {row}, node {node}")
    return table
