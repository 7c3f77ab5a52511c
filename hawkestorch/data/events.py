"""Events in continuous time."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import labels as node_labels
from .argument_types import Widths
from .checks import as_number
from .coarse import CoarseEvents, coarsened
from .counts import Counts, binned
from .grid import projected
from .sequences import Sequences
from .timeline import Timeline


class Events(Sequences):
    """Event times and their nodes, observed over the window `[start, end]`.

    Rows may come in any order and may tie. Events before `start` are history: they excite but are not scored, and
    `len`, `times` and every other per-event attribute leave them out.

    Args:
        times: `[N]` numbers, kept as float64.
        nodes: `[N]` node numbers from 0, or labels. All events are on one node if this is left out.
        num_nodes, labels: needed only to name the nodes, or to include some with no events.
        marks, jumps, locations: `[N]`, `[N, M]` and `[N, 2]` values that travel with their events.
        unit, origin: what a time of 1 and of 0 mean on a real clock, such as `"days"` and `"2024-01-01"`.
    """

    @classmethod
    def stack(cls, parts: Iterable[Events]) -> Events:
        """Independent sequences, each with its own window. Labelled nodes are matched by label."""
        parts = list(parts)
        if not parts or not all(isinstance(part, Events) for part in parts):
            raise ValueError("stack needs a list of one or more Events")
        named = [part._labels for part in parts if part._labels is not None]
        labels = named[0] if named else None
        if any(other != labels for other in named):
            labels = list(node_labels.distinct(str(label) for other in named for label in other))
        num_nodes = len(labels) if labels else max(part.num_nodes for part in parts)
        if len({(part.unit is None, part.origin is None) for part in parts}) > 1:
            raise ValueError("either every sequence has a unit and an origin, or the same ones are missing from all")
        parts = [part._restated(num_nodes, labels, parts[0]._clock, "the other sequences have") for part in parts]
        if len({frozenset(part._columns.keys() - {"rows", "causes"}) for part in parts}) > 1:
            raise ValueError("marks, jumps and locations must be given for every sequence or for none")

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(part._timeline, name) for part in parts])

        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part._timeline.offsets) for part in parts)]))
        names = {"rows"} | set.intersection(*(set(part._columns) for part in parts))
        columns = {name: np.concatenate([part._column(name) for part in parts]) for name in names}
        timeline = Timeline(joined("times"), joined("nodes"), offsets, joined("starts"), joined("ends"))
        events = cls._of(timeline, num_nodes, labels, parts[0]._clock, columns)
        events._opened = np.concatenate([part._openings for part in parts])
        events.centre = parts[0].centre
        return events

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
        if "marks" not in self._columns:
            raise ValueError("there are no marks to choose events by; give marks=, or read a mark= column (--mark)")
        return self._only(self._columns["marks"] >= as_number("min_mark", min_mark) - 1e-9)

    def bin(self, width: float | str) -> Counts:
        """Counts in bins of `width`, a number or words such as "5min", laid from `start`. Marks become shares.

        The last bin counts as whole. An event on the window's very end opens a bin, as a file of bare dates needs.
        """
        return binned(self, width)

    def coarsen(
        self, time: Widths = 1.0, space: Widths | None = None, *, edges: ArrayLike | None = None
    ) -> CoarseEvents:
        """Forget all but each event's bin and cell.

        Args:
            time, space: widths, for all nodes or for each (a list, or a dictionary by label). Zero keeps exact values.
                Bins are laid from `start` and square cells from (0, 0). Without `space`, locations are left out.
            edges: the edges of unequal bins, in place of `time`.
        """
        return coarsened(self, time, space, edges)

    def project(self, centre: ArrayLike | None = None) -> Events:
        """Locations in degrees of longitude and latitude, as kilometres east and north of `centre`.

        The default centre is the data's middle, and the result's `centre` holds it: pass that on for any other data
        that the same model will see. The projection suits a country, not a hemisphere.
        """
        if "locations" not in self._columns:
            raise ValueError("there are no locations to project")
        locations, centre = projected(self._columns["locations"], centre)
        events = self._like(self._timeline, self._columns | {"locations": locations}, self._opened)
        events.centre = centre
        return events


def require_events(name: str, data: object) -> Events:
    if not isinstance(data, Events):
        hints = {
            "Counts": ", which suit DiscreteHawkes, HistogramHawkes and their samplers",
            "CoarseEvents": ", which have no likelihood in closed form; they suit ht.bayes.sample_aggregated",
        }
        found = type(data).__name__
        raise TypeError(f"{name} must be Events, from ht.Events or ht.read_events; got {found}{hints.get(found, '')}")
    return data
