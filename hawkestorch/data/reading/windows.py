"""Each sequence's window, from `start`, `end`, `duration` and `seeds`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...support.arguments import listed
from ..clock import Clock
from ..grid import as_length
from ..labels import Label, canonical
from ..timeline import just_after
from .cells import kind_of
from .column_names import column_key
from .options import Options
from .table import Table
from .time_column import Instant, TimeColumn

_SHORT = 20  # events in a sequence, below which a window from the first to the last overstates rates by over 5%


class Edge:
    """`start` or `end`: one value, a list or a dictionary with a value for each sequence, or a column."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self.value = value.to_dict() if isinstance(value, pd.Series) else value
        self.from_column: dict[int, Instant] = {}  # by the sequence's code

    def names_a_column_of(self, table: Table) -> bool:
        """Text that reads as a number or a date is a value, even if a column is called so."""
        is_word = isinstance(self.value, str) and not kind_of(self.value).is_value
        return is_word and column_key(self.value) in map(column_key, table.columns)

    def note(self, codes: np.ndarray, whole: np.ndarray, nanoseconds: np.ndarray) -> int | None:
        """Take a chunk of the column. Returns the first row that differs from an earlier one of its sequence."""
        distinct = pd.DataFrame({"code": codes, "whole": whole, "nanoseconds": nanoseconds}).drop_duplicates()
        for row, code, *instant in distinct.itertuples():
            if self.from_column.setdefault(code, (instant[0], instant[1])) != tuple(instant):
                return row
        return None

    def instants(self, time: TimeColumn, labels: Sequence[Label], places: np.ndarray) -> list[Instant]:
        """One for all sequences, one for each, or none. `places` holds the position of each code among `labels`."""
        size = max(len(labels), 1)
        if self.from_column:
            by_place = {int(places[code]) if labels else 0: instant for code, instant in self.from_column.items()}
            if len(by_place) < size:
                raise ValueError(f"a sequence with no events has no {self.name}; give {self.name} as a list")
            return [by_place[place] for place in range(size)]
        if self.value is None:
            return []
        if isinstance(self.value, Mapping):
            by_label = {canonical(str(label)): value for label, value in self.value.items()}
            if lacking := [label for label in labels or [0] if canonical(str(label)) not in by_label]:
                raise ValueError(f"{self.name} has no value for the sequence {listed(lacking)}")
            return [time.bound(self.name, by_label[canonical(str(label))]) for label in labels or [0]]
        if isinstance(self.value, str) or not np.ndim(self.value):
            return [time.bound(self.name, self.value)]
        if len(self.value) not in (1, size):
            raise ValueError(f"{self.name} has {len(self.value)} values, but there are {size:,} sequence(s)")
        if len(self.value) > 1 and (np.diff(places) < 0).any():
            warnings.warn(
                f"The values of {self.name} go to the sequences in sorted order ({listed(labels, 4)}), which is not "
                "their order in the table; to be sure, give a dictionary by label, or a column",
                stacklevel=2,
            )
        return [time.bound(self.name, value) for value in self.value]


def windows_of(
    firsts: np.ndarray, lasts: np.ndarray, start: np.ndarray, end: np.ndarray, options: Options, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """From each sequence's first event to its last, except where the options say otherwise.

    `start` and `end` are empty if they were not given. A sequence with no events has infinite `firsts` and `lasts`.
    """
    has_events = np.isfinite(firsts)
    ends = np.broadcast_to(end, len(firsts)) if len(end) else np.full(len(firsts), np.inf)
    if len(start):
        starts = np.broadcast_to(start, len(firsts)).copy()
    else:
        starts = np.where(has_events, firsts, ends if len(end) else firsts.min())
    if options.duration is not None:
        lengths = as_length("duration", options.duration, clock) * (has_events | bool(len(start)))
        reached = starts + lengths
        is_rounding = np.isclose(reached, lasts, rtol=1e-14, atol=0)  # an event on the very end
        ends = np.minimum(ends, np.where(is_rounding, np.maximum(reached, lasts), reached))
    elif not len(end):
        if len(start) and (lasts < starts).all():
            raise ValueError(f"start ({options.start}) is after the last event; give end as well")
        ends = np.maximum(lasts, starts)
    if (lasts > ends).any():
        raise ValueError(_too_late(lasts[lasts > ends].max(), options, clock))
    if (ends < starts).any():
        raise ValueError(f"end ({options.end}) must not be before start ({options.start})")
    if options.seeds:
        starts = np.where(has_events, np.maximum(starts, just_after(firsts)), starts)
    return starts, np.maximum(ends, starts)


def _too_late(last: float, options: Options, clock: Clock) -> str:
    given = [name for name in ("end", "duration") if getattr(options, name) is not None]
    limits = " or ".join(f"{name} ({getattr(options, name)})" for name in given)
    moment = last if clock.origin is None else clock.dates(last)[0]
    remedy = f"move {given[-1]}, or read them all and cut with events.window"
    return f"there are events after {limits}, up to {moment}; {remedy}"


def warn_of_default_windows(num_events: int, num_sequences: int, options: Options) -> None:
    has_start = options.start is not None or options.seeds or options.hours is not None
    has_end = options.end is not None or options.duration is not None or options.hours is not None
    if num_sequences < 3 or num_events >= _SHORT * num_sequences or (has_start and has_end):
        return
    faults = [] if has_start else ["begins at its first event, which then counts as background"]
    faults += [] if has_end else ["ends at its last event, which leaves out the quiet time after it"]
    cascades = "" if options.seeds else ". For cascades that grow from a first event, set seeds=True (--seeds)"
    warnings.warn(
        f"The {num_sequences:,} sequences have only {num_events / num_sequences:.3g} events on average, and each one's "
        f"window {', and '.join(faults)}. That biases a fit. Say how long each was watched, with start= and with end= "
        f"or duration= (--start, --end, --duration){cascades}",
        stacklevel=2,
    )
