"""Events in continuous time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..support.arguments import as_number, is_at_least, is_one_of
from .argument_types import Date, Moment, Widths
from .coarse import CoarseEvents, coarsened
from .count_record import binned
from .counts import Counts
from .described import Described
from .grid import projected
from .labels import Label
from .new_records import checked_record, stacked
from .padded import Padded, padded, unpadded
from .sequences import EventRecord
from .unobserved import Unobserved, frame_of


class Events(Described):
    """Event times and their nodes, observed over the window `[start, end]`.

    Rows may come in any order and may tie. Events before `start` are history: they excite but are not scored, and
    `len`, `times` and every other per-event attribute leave them out.

    Args:
        times: `[N]` numbers, kept as float64.
        nodes: `[N]` node numbers from 0, or labels. All events are on one node if this is left out.
        num_nodes, labels: needed only to name the nodes, or to include some with no events.
        marks, jumps, locations: `[N]`, `[N, M]` and `[N, 2]` values that travel with their events.
        unit, origin: what a time of 1 and of 0 mean on a real clock, such as `"days"` and `"2024-01-01"`.
        unobserved: periods in which nothing was recorded: (start, end) pairs for all nodes, a dictionary of them by
            node, or a table like `unobserved`. They say nothing of the rates, and earlier events excite across them.
    """

    _record: EventRecord

    def __init__(
        self,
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
    ) -> None:
        record = checked_record(
            times,
            nodes,
            start=start,
            end=end,
            num_nodes=num_nodes,
            labels=labels,
            marks=marks,
            jumps=jumps,
            locations=locations,
            unit=unit,
            origin=origin,
            unobserved=unobserved,
        )
        self._hold(record)

    def _hold(self, record: EventRecord) -> None:
        self._record = record
        self._labels = record.given_labels
        self._clock = record.clock
        record.timeline.prepare_for_compiler()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._record.timeline.prepare_for_compiler()

    @classmethod
    def _of(cls, record: EventRecord) -> Self:
        view = cls.__new__(cls)
        view._hold(record)
        return view

    def __len__(self) -> int:
        return len(self._record)

    def __repr__(self) -> str:
        return repr(self._record)

    @classmethod
    def stack(cls, parts: Iterable[Events]) -> Events:
        """Independent sequences, each with its own window. Labelled nodes are matched by label."""
        parts = list(parts)
        if not parts or not all(isinstance(part, Events) for part in parts):
            raise ValueError("stack needs a list of one or more Events")
        return cls._of(stacked([part._record for part in parts]))

    @classmethod
    def from_padded(
        cls,
        times: ArrayLike,
        nodes: ArrayLike | None,
        lengths: ArrayLike,
        end: ArrayLike | None = None,
        seeds: bool = False,
        num_nodes: int | None = None,
        *,
        labels: Iterable[Label] | None = None,
        marks: ArrayLike | None = None,
    ) -> Events:
        """A sequence from each row of a padded batch. Each window starts at 0, and `to_padded` keeps the width L.

        Args:
            times, nodes, marks: `[B, L]`, in order of time within each row. The padding may hold anything.
            lengths: `[B]`, the number of events in each row.
            end: one number or `[B]`. By default, each sequence's last event.
            seeds: each window starts at its first event instead, which excites but is not scored.
            num_nodes, labels: as for `Events`. Give one of them if a batch may lack some nodes.
        """
        return cls._of(
            unpadded(times, nodes, lengths, end=end, seeds=seeds, num_nodes=num_nodes, labels=labels, marks=marks)
        )

    def to_padded(self) -> Padded:
        """Tensors `times`, `nodes` and any `marks` as `[B, L]`, and `lengths`. History and seeds come first."""
        return padded(self._record)

    @property
    def times(self) -> np.ndarray:
        """`[N]`, ordered by sequence and then time."""
        return self._record.times

    @property
    def nodes(self) -> np.ndarray:
        """`[N]` positions in `labels`."""
        return self._record.nodes

    @property
    def sequences(self) -> np.ndarray:
        """`[N]` positions in `windows`."""
        return self._record.sequences

    @property
    def rows(self) -> np.ndarray:
        """`[N]` each event's row in the input it came from, counted from 0."""
        return self._record.rows

    @property
    def marks(self) -> np.ndarray | None:
        return self._record.marks

    @property
    def jumps(self) -> np.ndarray | None:
        return self._record.jumps

    @property
    def locations(self) -> np.ndarray | None:
        return self._record.locations

    @property
    def causes(self) -> np.ndarray | None:
        """`[N]`, of simulated events: the parent's node, −1 for background, or −2 for an initial term."""
        return self._record.causes

    @property
    def num_sequences(self) -> int:
        return self._record.num_sequences

    @property
    def windows(self) -> np.ndarray:
        """`[sequences, 2]`: each one's start and end."""
        return self._record.windows

    @property
    def start(self) -> float:
        return self._record.start

    @property
    def end(self) -> float:
        return self._record.end

    @property
    def duration(self) -> float:
        """The windows' summed length, with any unobserved periods."""
        return self._record.duration

    @property
    def unobserved(self) -> pd.DataFrame:
        """A row for each period: its sequence, its node or None for all, and its start and end, as in `to_frame`."""
        timeline = self._record.timeline
        periods = timeline.unobserved.within(np.arange(self.num_sequences), timeline.starts, timeline.ends)
        return frame_of(periods, self.labels, self._clock)

    @property
    def num_nodes(self) -> int:
        return self._record.num_nodes

    @num_nodes.setter
    def num_nodes(self, num_nodes: int) -> None:
        self._record = replace(self._record, num_nodes=num_nodes)

    @property
    def centre(self) -> tuple[float, float] | None:
        """The longitude and latitude at (0, 0), once `project` has made the locations kilometres."""
        return self._record.centre

    @centre.setter
    def centre(self, centre: tuple[float, float] | None) -> None:
        self._record = replace(self._record, centre=centre)

    def split(self, fraction: float, by: str = "time") -> tuple[Self, Self]:
        """Cut every sequence at `fraction` of its window. The later part keeps the earlier as history.

        An event on the cut goes to the later part, so the two log-likelihoods add up to the whole. With
        `by="sequence"`, the first part is that fraction of the sequences, in their order, and neither part is empty.
        """
        if not is_one_of(by, "time", "sequence"):
            raise ValueError(f'by must be "time" or "sequence"; got {by!r}')
        earlier, later = self._record.split(fraction) if by == "time" else self._record.split_sequences(fraction)
        return self._of(earlier), self._of(later)

    def window(self, start: Moment | None = None, end: Moment | None = None) -> Self:
        """The part from `start` to just before `end`, which are times or dates, with what came earlier as history.

        The data's own end stays included. Sequences that lie outside the window are left out.
        """
        return self._of(self._record.window(start, end))

    def sequence(self, index: int | ArrayLike) -> Self:
        """One of the sequences alone, or a list of them in that order."""
        return self._of(self._record.sequence(index))

    def to_frame(self) -> pd.DataFrame:
        """A row for each event, with dates if there is an origin and labels if there are labels."""
        columns: dict[str, object] = {"sequence": self.sequences} if self.num_sequences > 1 else {}
        columns["time"] = self.times if self.origin is None else self._clock.dates(self.times)
        columns["node"] = pd.Categorical.from_codes(self.nodes, self.labels)
        if self.marks is not None:
            columns["mark"] = self.marks
        if self.locations is not None:
            columns["x"], columns["y"] = self.locations.T
        if self.jumps is not None:
            columns |= {f"jump {label}": values for label, values in zip(self.labels, self.jumps.T, strict=True)}
        return pd.DataFrame(columns)

    def above(self, min_mark: float) -> Events:
        """The events whose mark, such as a magnitude, is at least this. The windows stay as they are."""
        if "marks" not in self._record.columns:
            raise ValueError("there are no marks to choose events by; give marks=, or read a mark= column (--mark)")
        is_kept = is_at_least(self._record.columns["marks"], as_number("min_mark", min_mark))
        return self._of(self._record.only(is_kept))

    def bin(self, width: float | str) -> Counts:
        """Counts in bins of `width`, a number or words such as "5min", laid from `start`. Marks become shares.

        The last bin counts as whole. An event on the window's very end opens a bin, as a file of bare dates needs.
        A bin is unobserved if any part of it is.
        """
        return Counts._of(binned(self._record, width))

    def coarsen(
        self, time: Widths = 1.0, space: Widths | None = None, *, edges: ArrayLike | None = None
    ) -> CoarseEvents:
        """Forget all but each event's bin and cell.

        Args:
            time, space: widths, for all nodes or for each (a list, or a dictionary by label). Zero keeps exact values.
                Bins are laid from `start` and square cells from (0, 0). Without `space`, locations are left out.
            edges: the edges of unequal bins, in place of `time`.
        """
        return coarsened(self._record, time, space, edges)

    def project(self, centre: ArrayLike | None = None) -> Events:
        """Locations in degrees of longitude and latitude, as kilometres east and north of `centre`.

        The default centre is the data's middle, and the result's `centre` holds it: pass that on for any other data
        that the same model will see. The projection suits a country, not a hemisphere.
        """
        if "locations" not in self._record.columns:
            raise ValueError("there are no locations to project")
        locations, centre = projected(self._record.columns["locations"], centre)
        columns = self._record.columns | {"locations": locations}
        return self._of(replace(self._record, columns=columns, centre=centre))


def require_events(name: str, data: object) -> Events:
    if not isinstance(data, Events):
        hints = {
            "Counts": ", which suit DiscreteHawkes, HistogramHawkes and their samplers",
            "CoarseEvents": ", which have no likelihood in closed form; they suit ht.bayes.sample_aggregated",
        }
        found = type(data).__name__
        raise TypeError(f"{name} must be Events, from ht.Events or ht.read_events; got {found}{hints.get(found, '')}")
    return data
