"""Warnings about a table that can be read, but perhaps not as the user meant."""

import warnings
from collections.abc import Collection
from itertools import chain

import numpy as np
import pyarrow as pa

from ..clock import join_instant
from . import column_names
from .cells import Kind, column_kind, first_texts, holds_bare_dates, holds_whole_numbers
from .options import Options
from .table import SAMPLE_ROWS, Table
from .time_column import TimeColumn

_MOST_STRAYS = 5
_FAR = 5  # times the span of the other rows


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def warn_of_unused_columns(
    time: TimeColumn, used: Collection[int], options: Options, first_rows: dict[str, np.ndarray]
) -> None:
    table = time.table
    unused = {index: name for index, name in enumerate(table.columns) if index not in used}
    varied = {
        index: name for index, name in unused.items() if len(set(first_texts(table.sample[index], SAMPLE_ROWS))) > 1
    }
    whole = first_rows["whole"]
    is_by_day = time.dated and not (whole % 86400).any() and not first_rows["nanoseconds"].any()
    is_by_day |= time.kind is Kind.DATE and time.zone is not None and _has_no_clock(time)
    is_by_parts = len(time.columns) > 1 and not time.begins_with_date and not (whole % 60).any()
    finer = [
        index for index, name in varied.items() if column_names.is_finer_than_a_day(name) and (is_by_day or is_by_parts)
    ]
    if options.time:  # then only a name that is nothing but a part of the time is worth a doubt
        finer = [index for index in finer if is_by_day and column_names.is_time_of_day(varied[index])]
    finer += [index for index in varied if is_by_day and column_kind(table.sample[index]) is Kind.CLOCK]
    if finer:
        _warn(
            f"Column {varied[finer[0]]!r} of {table.name} was not used. If it is part of the time, name all the parts "
            "in time= (--time once for each)"
        )
    if options.numbers:  # a table of counts
        return
    nodes = [index for index, name in varied.items() if column_names.is_node(name)]
    sequences = [index for index, name in varied.items() if column_names.is_sequence(name)]
    if nodes and not options.node:
        name = varied[nodes[0]]
        _warn(
            f"Column {name!r} of {table.name} was not used, so there is one node. To use it, set node={name!r} (--node)"
        )
    if sequences and options.sequence is None and options.rows is None:
        name = varied[sequences[0]]
        _warn(
            f"Column {name!r} of {table.name} was not used, so there is one sequence. To use it, set "
            f"sequence={name!r} (--sequence)"
        )
    others = {index: name for index, name in unused.items() if index not in nodes + sequences + finer}
    _warn_of_counts(table, others, _is_on_a_grid(first_rows, is_by_day))


def _has_no_clock(time: TimeColumn) -> bool:
    samples = [time.table.sample[index] for index in time.columns]
    return len(samples) in (1, 3) and all(map(holds_bare_dates, samples))


def _is_on_a_grid(rows: dict[str, np.ndarray], is_by_day: bool) -> bool:
    """Whether the rows are like those of a table of counts: one for each step of time and each node."""
    keys = [rows[name] for name in ("whole", "nanoseconds", "nodes", "sequences") if name in rows]
    steps = np.diff(np.unique(rows["whole"]))
    is_even = len(steps) > 1 and steps.max() <= 1.11 * steps.min()  # months have 28 to 31 days
    has_repeats = len(np.unique(np.stack(keys, 1), axis=0)) < len(keys[0])
    return is_even or (is_by_day and not has_repeats)


def _warn_of_counts(table: Table, unused: dict[int, str], is_on_a_grid: bool) -> None:
    checks = column_names.is_index, column_names.is_unnamed, column_names.is_date_part
    named = (index for index, name in unused.items() if column_names.is_count(name))
    others = (index for index, name in unused.items() if is_on_a_grid and not any(check(name) for check in checks))
    name = next((unused[index] for index in chain(named, others) if _may_be_counts(table.sample[index])), None)
    if name is not None:
        _warn(
            f"Each row of {table.name} was read as one event, but its column {name!r} looks like counts. If it is, "
            f"use read_counts with count={name!r} (--count)"
        )


def _may_be_counts(cells: pa.Array) -> bool:
    return holds_whole_numbers(cells) and set(first_texts(cells)) != {"1"}


class Extremes:
    """The earliest and the latest few rows of a table, kept as its chunks go by."""

    def __init__(self) -> None:
        self.times = np.zeros(0)
        self.rows = np.zeros(0, np.int64)
        self.size = 0

    def note(self, times: np.ndarray, rows: np.ndarray) -> None:
        self.size += len(times)
        kept = _MOST_STRAYS + 1
        if len(times) > 2 * kept:
            chosen = np.arange(len(times)) if (times[1:] >= times[:-1]).all() else np.argpartition(times, [kept, -kept])
            chosen = np.concatenate([chosen[:kept], chosen[-kept:]])
            times = times[chosen]
            rows = rows[chosen]
        times = np.append(self.times, times)
        rows = np.append(self.rows, rows)
        order = np.argsort(times, kind="stable")
        order = order if len(order) <= 2 * kept else np.concatenate([order[:kept], order[-kept:]])
        self.times = times[order]
        self.rows = rows[order]

    def warn_of_strays(self, time: TimeColumn, options: Options) -> None:
        """A few rows far from all others stretch the window, and are most often slips or stand for "unknown"."""
        most = min(_MOST_STRAYS, (self.size + 12) // 20)
        for early, late in sorted(np.ndindex(most + 1, most + 1), key=sum)[1:]:
            low = self.times[early]
            high = self.times[-1 - late]
            gaps = [low - self.times[early - 1]] * (early > 0) + [self.times[-late] - high] * (late > 0)
            if high > low and min(gaps) > _FAR * (high - low) and early + late < self.size / 3:
                strays = [*range(early if options.start is None else 0), *range(-late, 0)]
                if strays:
                    self._warn(strays, float(low), float(high), time)
                return

    def _warn(self, strays: list[int], low: float, high: float, time: TimeColumn) -> None:
        def text(value: float) -> str:
            return str(join_instant(int(value), 0)) if time.dated else f"{value:.12g}"

        rows = ", ".join(f"{time.table.locate(int(self.rows[each]))} ({text(self.times[each])})" for each in strays)
        _warn(
            f"In {time.table.name}, {rows} {'lies' if len(strays) == 1 else 'lie'} far from the other rows, which run "
            f"from {text(low)} to {text(high)}. The window stretches to cover that, which distorts every estimate. "
            "If it is a slip, correct or remove the row"
        )
