"""When a table's events were being recorded, from `hours` and `unobserved`; and each sequence's own clock."""

import datetime
import os
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ...support.display import plural
from ..clock import Clock
from ..hours import Hours, closed_between
from ..periods import Periods
from ..timeline import just_after
from ..unobserved import Unobserved, periods_of, require_none_inside, warn_if_unused
from .options import Options
from .rows import Chunk, RowReader
from .sources import open_table, reporting_damage
from .table import is_text, trimmed

_FEWEST_DAYS = 10
_EVENTS_A_DAY = 4  # below which more than one open day in fifty is empty


class Observed(NamedTuple):
    """What is known once every row was seen."""

    windows: np.ndarray
    unobserved: Periods
    hours: Hours | None
    clock: Clock
    shifts: np.ndarray | None = None  # [S] that are taken off the times

    def restated(self, rows: Chunk) -> Chunk:
        return rows if self.shifts is None else rows | {"times": rows["times"] - self.shifts[rows["sequences"]]}


class Observation:
    """Of a reader whose chunks are exhausted. Pass each finished chunk through `kept`, and then call `settled`."""

    def __init__(self, reader: RowReader) -> None:
        options = reader.options
        self.reader = reader
        self.hours = None if options.hours is None else Hours.of(options.hours, reader.clock)
        self.labels = reader.node_labels or [0]
        self.given = periods_of(table_at(options.unobserved), self._time_of, self.labels, reader.sequence_labels)
        self.days = np.zeros(0, np.int64)  # with an event
        self.num_inside = self.num_outside = 0

    def _time_of(self, name: str, value: object) -> float:
        return float(self.reader.times(*self.reader.time.bound(name, value)))

    def kept(self, rows: Chunk) -> Chunk:
        if self.hours is not None:
            days = self.hours.days_of(rows["times"])
            is_open = self.hours.open_on(np.unique(days)).covers(0, 0, rows["times"])
            self.num_inside += int(np.count_nonzero(is_open))
            self.days = np.union1d(self.days, days[is_open])
            self.num_outside += int(np.count_nonzero(~is_open))
            rows = {name: values[is_open] for name, values in rows.items()}
        points = Periods(rows["sequences"], rows["nodes"], rows["times"], rows["times"])
        require_none_inside(self.given, points, rows["rows"], self.labels, self.reader.clock)
        return rows

    def settled(self, firsts: np.ndarray, lasts: np.ndarray) -> Observed:
        """From each sequence's first and last time, as in `RowReader.windows`."""
        reader = self.reader
        hours = self.hours
        if hours is None:
            starts, ends = reader.windows(firsts, lasts)
            periods = self.given
        else:
            self._report_outside(hours)
            starts, ends = reader.windows(*_whole_days(hours, firsts, lasts, reader.options))
            periods = Periods.joined([self.given, closed_between(hours.open_on(self.days), starts, ends)])
            hours = hours.on_weekdays_of(self.days)
        warn_if_unused(self.given, starts, ends)
        periods = periods.within(np.arange(len(ends)), -np.inf, ends)
        observed = Observed(np.stack([starts, ends], 1), periods, hours, reader.clock)
        return _aligned(observed, firsts) if reader.options.align else observed

    def _report_outside(self, hours: Hours) -> None:
        if not len(self.days):
            raise ValueError(f"no event lies within the hours {hours.text()}; they are read on the events' own clock")
        if self.num_outside:
            text = f"Left out {plural(self.num_outside, 'row')} outside the hours {hours.text()}"
            zone = self.reader.time.zone
            if isinstance(zone, datetime.timezone):
                text += f". The hours were taken at {zone} throughout; for a local clock, give timezone= (--timezone)"
            warnings.warn(text, stacklevel=5)
        if len(self.days) >= _FEWEST_DAYS and self.num_inside < _EVENTS_A_DAY * len(self.days):
            warnings.warn(
                f"With hours, a day with no event counts as closed. These days have only "
                f"{self.num_inside / len(self.days):.2g} events each, so some open days had none, and the rates come "
                "out too high. Give the closed periods as unobserved= (--unobserved) instead",
                stacklevel=5,
            )


def table_at(given: Unobserved | str | os.PathLike[str] | None) -> Unobserved | None:
    """A file's periods as a frame. Anything else stays as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    table = open_table(given, Options(), ["start", "end"])
    with reporting_damage(table.name):
        chunks = list(table.chunks(range(len(table.columns)))) or [table.no_rows()]
    columns = [pa.concat_arrays(cells) for cells in zip(*chunks, strict=True)]
    values = [(trimmed(cells) if is_text(cells) else cells).to_pylist() for cells in columns]
    return pd.DataFrame(list(zip(*values, strict=True)), columns=table.columns, dtype=object).dropna(how="all")


def _whole_days(hours: Hours, firsts: np.ndarray, lasts: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """A window that the options leave open runs from its first day's opening to its last day's close."""
    firsts = firsts.copy()
    lasts = lasts.copy()
    has_events = np.isfinite(firsts)
    if not options.seeds:
        firsts[has_events] = hours.times_on(hours.days_of(firsts[has_events]))[:, 0, 0]
    if options.end is None and options.duration is None:
        lasts[has_events] = hours.times_on(hours.days_of(lasts[has_events]))[:, -1, 1]
    return firsts, lasts


def _aligned(observed: Observed, firsts: np.ndarray) -> Observed:
    """A seed is at 0, and its window opens just after."""
    starts = observed.windows[:, 0]
    has_seed = starts == just_after(firsts)
    shifts = np.where(has_seed, firsts, starts)
    windows = np.maximum(observed.windows - shifts[:, None], 0)
    windows[has_seed, 0] = just_after(0.0)
    windows[:, 1] = windows.max(1)
    return Observed(windows, observed.unobserved.moved(shift=-shifts), None, Clock(observed.clock.unit), shifts)
