"""Handing each rank its part of the events."""

import warnings
from collections.abc import Callable

import numpy as np

from ..data.counts import Counts
from ..data.events import require_events
from ..data.sequences import EventRecord
from ..data.shard import Data, DataRecord, DataScales, Shard, require_repeated_labels
from ..models.model import Model
from ..optimization.knot_selection import adopt_with_knots
from ..support.arguments import listed

Source = Data | Callable[[], Data]


class TrainingData:
    """Training events or counts, and held-out ones if any. Either may be a function that returns them."""

    shard: Shard
    summary: DataScales

    def __init__(self, data: Source, validation: Source | None = None) -> None:
        for name, source in ("data", data), ("validation", validation):
            if not (callable(source) or isinstance(source, Counts)) and (source is not None or name == "data"):
                require_events(name, source)
        self.sources = data, validation
        self.held_out: Shard | None = None
        self.num_held_out = 0.0
        self.num_ties = 0
        self._is_cut_ahead = False

    def cut_ahead(self, model: Model) -> None:
        """For a job of one rank that looks at its data before it starts. The next `cut_for` keeps this cut."""
        self.cut_for(model, 0, 1)
        self._is_cut_ahead = True

    def cut_for(self, model: Model, rank: int, num_ranks: int) -> None:
        is_done = self._is_cut_ahead and num_ranks == 1
        self._is_cut_ahead = False
        if not is_done:
            self.read_for(model, rank, num_ranks)

    def read_for(self, model: Model, rank: int = 0, num_ranks: int = 1) -> tuple[DataRecord, DataRecord | None]:
        """Cut this rank's parts. It returns the whole training and held-out data, as the model numbers them."""
        data, validation = (source() if callable(source) else source for source in self.sources)
        given = model.engine.accept(data)
        if not given.timeline.totals(given.num_nodes).any() or not np.ptp(given.timeline.windows, axis=1).any():
            raise ValueError(f"a fit needs events and a window of some length; got {given!r}")
        require_repeated_labels(given)
        _warn_of_unobserved_nodes(given)
        events = adopt_with_knots(model, given)
        self.summary = DataScales.of(events)
        self.num_ties = events.timeline.ties() if isinstance(events, EventRecord) else 0
        self.shard = model.engine.shard(events, rank, num_ranks)
        if validation is None:
            return events, None
        held_out = model.engine.prepare(validation, "validation")
        self.held_out = model.engine.shard(held_out, rank, num_ranks)
        self.num_held_out = float(held_out.timeline.totals(model.num_nodes).sum())
        return events, held_out


def _warn_of_unobserved_nodes(data: DataRecord) -> None:
    unseen = np.flatnonzero(data.timeline.watch.durations(data.num_nodes) == 0)
    if len(unseen):
        labels = listed([data.labels[node] for node in unseen])
        warnings.warn(
            f"The node(s) {labels} were never observed, so their rates and forecasts mean nothing", stacklevel=5
        )
