"""Who excites whom: event by event, link by link, and through whole cascades."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..data.events import Events
from ..data.memory import require_memory
from ..data.shard import Data
from ..models.binned import CountModel
from ..models.continuous import ContinuousModel
from ..models.model import Model, require_model
from ..models.spatial import SpatioTemporalHawkes
from ..ops.probes import by_source_at, likeliest_parents
from .links import link_table
from .uncertainty import standard_errors

BACKGROUND, HISTORY = -1, -2
_BLOCK_ENTRIES = 1 << 24


class Attribution:
    """Probabilities under the model, given the data. All but `background` is worked out on first use.

    Attributes:
        background: `[N]`, the chance that an event had no parent. An initial term counts as background.
        nodes: `[N]`.
    """

    _rows: np.ndarray  # [N] each event's row in the timeline
    _rates: np.ndarray  # [N]
    weights: np.ndarray
    """`[N]`: 1, except in a cell with a fractional count, which is shared among the next whole number of events."""

    def __init__(self, model: Any, data: Any, rows: np.ndarray, base: np.ndarray, rates: np.ndarray) -> None:
        self._model, self._data, self._rows, self._rates, self.labels = model, data, rows, rates, data.labels
        self.nodes, self.weights = data._timeline.nodes[rows], np.broadcast_to(1.0, len(rows))
        with np.errstate(invalid="ignore"):
            self.background: np.ndarray = base / rates

    def __repr__(self) -> str:
        total = float(self.weights.sum())
        background = float(np.nansum(self.background * self.weights)) / (total or np.nan)
        return (
            f"{type(self).__name__}(events={total:,.10g}, background={background:.1%}, triggered={1 - background:.1%})"
        )

    def _by_source(self, rows: np.ndarray) -> np.ndarray:
        """`[rows, M]` parts of the rate."""
        raise NotImplementedError

    def by_source(self, events: Any = None) -> np.ndarray:
        """`[n, M]`: the chance that each source triggered each of `events`, which are positions; by default all."""
        chosen = np.atleast_1d(np.arange(len(self._rows))[slice(None) if events is None else events])
        require_memory(
            "a share for every event and source", 40 * len(chosen) * len(self.labels), "ask for fewer events"
        )
        return self._by_source(self._rows[chosen]) / self._rates[chosen, None]

    def _blocks(self) -> list[np.ndarray]:
        return np.array_split(np.arange(len(self._rows)), 1 + len(self._rows) * len(self.labels) // _BLOCK_ENTRIES)

    @cached_property
    def shares(self) -> np.ndarray:
        """`[target, source]`: the share of a target's events that each source triggered. The rest is background."""
        size = len(self.labels)
        require_memory("the whole matrix", 24 * size**2, "use by_source for chosen events")
        expected = np.zeros((size, size))
        for block in self._blocks():
            np.add.at(expected, self.nodes[block], self.by_source(block) * self.weights[block, None])
        totals = np.bincount(self.nodes, self.weights, size)
        return expected / np.where(totals > 0, totals, 1)[:, None]

    def links(self, level: float | None = 0.95, top: int | None = None) -> pd.DataFrame:
        """The non-zero links, strongest first: source, target, strength, its interval (low, high) and mean delay.

        Strength is an average event's expected number of direct offspring. `level=None` skips the standard errors,
        which take most of the time; a low-rank model has none.
        """
        errors = standard_errors(self._model, self._data) if level is not None and self._model._link_slopes() else None
        return link_table(self._model, errors, level or 0.95, top, labels=self.labels)

    def total_effects(self) -> np.ndarray:
        """`[target, source]`: the events that one event of a source leads to, over all generations."""
        branching = self._model._branching()
        return branching.with_descendants(branching.dense(), "finite total effects")


class EventAttribution(Attribution):
    def __init__(self, model: ContinuousModel, events: Events) -> None:
        timeline, rows = events._timeline, np.flatnonzero(events._timeline.in_window())
        self._base = model.baseline._evaluate(model.baseline.rate, timeline.times, timeline.nodes)
        rates = self._base + model._excited(events)
        self._base += model._unseen(events)
        super().__init__(model, events, rows, self._base[rows], rates[rows])

    def _scan(self) -> tuple[Any, Any, Any]:
        return self._data._timeline, self._model._kernel(), self._model._weights(self._data)

    def _by_source(self, rows: np.ndarray) -> np.ndarray:
        return by_source_at(*self._scan(), rows)

    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        """`[N]`: the row that adds most to each event's rate, or −1 for the background; and what it adds."""
        best = self._base.copy()
        return likeliest_parents(*self._scan(), best)[self._rows], best[self._rows]

    @cached_property
    def _likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        (rows, best), positions = self._best(), np.full(len(self._data._timeline) + 1, HISTORY)
        positions[self._rows], positions[-1] = np.arange(len(self._rows)), BACKGROUND
        with np.errstate(invalid="ignore"):
            return positions[rows], best / self._rates

    @property
    def parent(self) -> np.ndarray:
        """`[N]`: the position of each event's likeliest parent; −1 if background is likelier, −2 if it is history."""
        return self._likeliest[0]

    @property
    def parent_probability(self) -> np.ndarray:
        """`[N]`: the chance that `parent` is right."""
        return self._likeliest[1]


class SpatialAttribution(EventAttribution):
    def __init__(self, model: SpatioTemporalHawkes, events: Events) -> None:
        rows = np.flatnonzero(events._timeline.in_window())
        base, self._near = model._neighbourhood(events, rows, by_source=False)
        Attribution.__init__(self, model, events, rows, base, self._near.rates)

    def _by_source(self, rows: np.ndarray) -> np.ndarray:
        return self._model._neighbourhood(self._data, rows, by_source=True)[1].by_source

    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        return self._near.parents, self._near.best


class CountAttribution(Attribution):
    """Events are ordered by bin, and those of one cell have the same shares. `bins` and `nodes` say where each is."""

    def __init__(self, model: CountModel, counts: Counts) -> None:
        cells, rule = counts._timeline, model._rule(counts)
        scored = np.flatnonzero(cells.in_window())
        sizes = np.ceil(counts._values[scored]).astype(np.int64)
        require_memory("a share for every event", 100 * float(sizes.sum()), "use a shorter window")
        base, rates = cell_rates(model, counts, rule)
        super().__init__(model, counts, scored.repeat(sizes), base.repeat(sizes), rates.repeat(sizes))
        self.bins, self.weights = (
            cells.times[self._rows].astype(np.int64),
            (counts._values[scored] / sizes).repeat(sizes),
        )

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        distinct, order = np.unique(rows, return_inverse=True)
        return self._model._parts(self._data, distinct)[order]

    def _by_source(self, rows: np.ndarray) -> np.ndarray:
        return self._parts(rows).sum(1)

    @cached_property
    def by_kind(self) -> pd.DataFrame:
        """A row for each event, of shares that sum to 1: `background`; `self` and `cross`, from the plain excitation
        of its own node and of the others; and `mark_self` and `mark_cross`, from what their marks add besides.
        """
        shares = np.zeros((len(self._rows), 2, 2))
        for block in self._blocks():
            parts = self._parts(self._rows[block]) / self._rates[block, None, None]
            own = self.nodes[block, None, None] == np.arange(len(self.labels))
            shares[block] = np.stack([(parts * own).sum(2), (parts * ~own).sum(2)], 2)
        columns = dict(zip(("self", "cross", "mark_self", "mark_cross"), shares.reshape(-1, 4).T, strict=True))
        return pd.DataFrame({"background": self.background} | columns)


def cell_rates(model: CountModel, counts: Counts, rule: Any) -> tuple[np.ndarray, np.ndarray]:
    """The background and the whole rate at each scored cell, with no step through the empty bins."""
    cells, rows = counts._cells, np.flatnonzero(counts._timeline.in_window())
    base = rule.baseline[cells.nodes] * rule.profile[cells.times.astype(np.int64) % len(rule.profile)]
    blocks = np.array_split(rows, 1 + len(rows) * model.num_nodes // _BLOCK_ENTRIES)
    return base, base + np.concatenate([model._parts(counts, block).sum((1, 2)) for block in blocks])


def attribution(model: Model, data: Data) -> Any:
    """Where the events came from, according to the model."""
    require_model(model)
    model._warn_of_placeholders()
    kind: Any = CountAttribution if isinstance(model, CountModel) else EventAttribution
    kind = SpatialAttribution if isinstance(model, SpatioTemporalHawkes) else kind
    return kind(model, model._restated(data))
