"""Making a record of events, from the arguments of `Events` or from other records."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..support.arguments import MAX_NODES, as_array, as_count, as_floats, as_number, require, unmasked_rows
from . import labels as node_labels
from .argument_types import Date
from .clock import Clock
from .grid import as_time
from .hours import Hours
from .labels import Label
from .periods import Periods
from .sequences import EventRecord
from .timeline import Timeline
from .unobserved import Unobserved, periods_of, warn_if_unused


def checked_record(
    times: ArrayLike,
    nodes: ArrayLike | None = None,
    *,
    end: float,
    start: float = 0.0,
    num_nodes: int | None = None,
    labels: Iterable[Label] | None = None,
    marks: ArrayLike | None = None,
    jumps: ArrayLike | None = None,
    locations: ArrayLike | None = None,
    unit: str | None = None,
    origin: Date | None = None,
    unobserved: Unobserved | None = None,
) -> EventRecord:
    """From the arguments of `Events`."""
    if isinstance(times, np.ma.MaskedArray) and times.ndim == 1:
        nodes, marks, jumps, locations = (unmasked_rows(times, each) for each in (nodes, marks, jumps, locations))
        times = times.compressed()
    times = as_floats("times", times)
    start = as_number("start", start)
    end = as_number("end", end)
    if times.ndim != 1:
        raise ValueError(f"times must have shape [N]; got {list(times.shape)}")
    if end < start:
        raise ValueError(f"end ({end}) must not be before start ({start})")
    require(times <= end, f"times must not be after end ({end})", times)
    nodes, num_nodes, named = numbered(nodes, len(times), num_nodes, labels)
    columns = {}
    extras = ("marks", marks, ()), ("jumps", jumps, (num_nodes,)), ("locations", locations, (2,))
    for name, values, shape in extras:
        if values is not None:
            columns[name] = as_floats(name, values)
            wanted = (len(times), *shape)
            if columns[name].shape != wanted:
                raise ValueError(f"{name} must have shape {list(wanted)}; got {list(columns[name].shape)}")
    if np.all(times[1:] >= times[:-1]):
        times = times.copy()
        columns = {name: values.copy() for name, values in columns.items()}
    else:
        order = np.argsort(times, kind="stable")
        times = times[order]
        nodes = nodes[order]
        columns = {name: values[order] for name, values in columns.items()} | {"rows": order}
    timeline = Timeline(times, nodes, np.array([0, len(times)]), np.array([start]), np.array([end]))
    record = EventRecord(timeline, num_nodes, named, Clock.of(unit, origin), columns)
    if unobserved is None:
        return record
    periods = periods_of(unobserved, partial(as_time, clock=record.clock), record.labels)
    warn_if_unused(periods, timeline.starts, timeline.ends)
    return record.leaving_out(periods)


def stacked(parts: list[EventRecord]) -> EventRecord:
    """See `Events.stack`."""
    named = [part.given_labels for part in parts if part.given_labels is not None]
    labels = named[0] if named else None
    if any(other != labels for other in named):
        labels = list(node_labels.distinct(str(label) for other in named for label in other))
    num_nodes = len(labels) if labels else max(part.num_nodes for part in parts)
    if len({(part.unit is None, part.origin is None) for part in parts}) > 1:
        raise ValueError("either every sequence has a unit and an origin, or the same ones are missing from all")
    parts = [part.restated(num_nodes, labels, parts[0].clock, "the other sequences have") for part in parts]
    if len({frozenset(part.columns.keys() - {"rows", "causes"}) for part in parts}) > 1:
        raise ValueError("marks, jumps and locations must be given for every sequence or for none")

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part.timeline, name) for part in parts])

    offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.timeline.offsets) for part in parts)]))
    names = {"rows"} | set.intersection(*(set(part.columns) for part in parts))
    columns = {name: np.concatenate([part.column(name) for part in parts]) for name in names}
    unobserved = Periods.stacked([part.timeline.unobserved for part in parts], [part.num_sequences for part in parts])
    timeline = Timeline(
        joined("times"), joined("nodes"), offsets, joined("starts"), joined("ends"), unobserved=unobserved
    )
    opened = np.concatenate([part.openings for part in parts])
    return EventRecord(
        timeline, num_nodes, labels, parts[0].clock, columns, opened, parts[0].centre, _shared_hours(parts)
    )


def _shared_hours(parts: list[EventRecord]) -> Hours | None:
    """On the weekdays of any part."""
    if len({part.hours and part.hours.spans for part in parts}) > 1:
        raise ValueError("either every sequence has the same hours, or none has any; give the others as unobserved=")
    weekdays = {day for part in parts if part.hours for day in part.hours.weekdays}
    return parts[0].hours and replace(parts[0].hours, weekdays=tuple(sorted(weekdays)))


def numbered(
    nodes: ArrayLike | None, size: int, num_nodes: int | None, labels: Iterable[Label] | None
) -> tuple[np.ndarray, int, list[Label] | None]:
    named = None if labels is None else node_labels.checked(labels)
    values = np.zeros(size, np.int32) if nodes is None else as_array("nodes", nodes)
    if values.shape != (size,):
        raise ValueError(f"nodes must have shape [{size}], like times; got {list(values.shape)}")
    if values.dtype.kind in "OUT":
        require(~pd.isna(values), "nodes must not be missing", values)
        codes, found = pd.factorize(values.astype(str))
        if named is None:
            named = list(node_labels.distinct(found.tolist()))
            node_labels.warn_of_lookalikes(named)
        values = node_labels.positions(found, named, "the labels are")[codes]
    elif values.dtype.kind not in "iub":
        values = as_floats("nodes", values)
        require(values == np.floor(values), "nodes must be whole numbers or labels", values)
    if num_nodes is None:
        num_nodes = len(named) if named is not None else int(values.max(initial=0)) + 1
    num_nodes = as_count("num_nodes", num_nodes, 1, MAX_NODES)
    if named is not None and len(named) != num_nodes:
        raise ValueError(f"there are {len(named)} labels for {num_nodes} nodes")
    require((values >= 0) & (values < num_nodes), f"nodes must be from 0 to {num_nodes - 1}", values)
    return values.astype(np.int32), num_nodes, named
