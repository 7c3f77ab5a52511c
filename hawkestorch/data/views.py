"""The boundary between the containers that users hold and the records that the package works on."""

from typing import overload

import numpy as np

from .coarse import CoarseEvents, coarsened
from .count_record import CountRecord
from .counts import Counts
from .events import Events
from .sequences import EventRecord


@overload
def record_of(data: Events | CoarseEvents) -> EventRecord: ...
@overload
def record_of(data: Counts) -> CountRecord: ...
def record_of(data: Events | CoarseEvents | Counts) -> EventRecord | CountRecord:
    """Coarse events are timed by their intervals' starts, and have the columns `latest` and, in space, `cells`."""
    return data._record


@overload
def view_of(record: EventRecord) -> Events: ...
@overload
def view_of(record: CountRecord) -> Counts: ...
def view_of(record: EventRecord | CountRecord) -> Events | Counts:
    return Counts._of(record) if isinstance(record, CountRecord) else Events._of(record)


def coarse_view_of(rows: EventRecord, columns: dict[str, np.ndarray]) -> CoarseEvents:
    return CoarseEvents._of(rows, columns)


def as_coarse(data: object, name: str = "data") -> CoarseEvents:
    if isinstance(data, Counts):
        return CoarseEvents.from_counts(data)
    if isinstance(data, Events):
        return coarsened(record_of(data), 0.0, None if data.locations is None else 0.0)
    if not isinstance(data, CoarseEvents):
        raise TypeError(f"{name} must be Counts, CoarseEvents or Events; got {type(data).__name__}")
    return data
