"""Who excites whom: event by event, link by link, and through whole cascades."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.count_record import CountRecord
from ..data.shard import Data, DataRecord
from ..data.views import view_of
from ..engines.base import Origins
from ..models.model import Model, engine_of
from ..support.display import Display, Displayed
from ..support.memory import require_memory
from .links import link_table
from .uncertainty import standard_errors

BACKGROUND = -1
HISTORY = -2
_BLOCK_ENTRIES = 1 << 24


class Attribution(Displayed):
    """Probabilities under the model, given the data. All but `background` is worked out on first use.

    Attributes:
        background: `[N]`, the chance that an event had no parent. An initial term counts as background.
        nodes: `[N]`.
    """

    weights: np.ndarray
    """`[N]`: 1, except in a cell with a fractional count, which is shared among the next whole number of events."""

    def __init__(self, model: Model, data: DataRecord, origins: Origins) -> None:
        self._model = model
        self._data = data
        self._rows = origins.rows
        self._rates = origins.rates
        self.labels = data.labels
        self.nodes = data.timeline.nodes[origins.rows]
        self.weights = np.broadcast_to(1.0, len(origins.rows))
        with np.errstate(invalid="ignore"):
            self.background: np.ndarray = origins.background / origins.rates

    def _display(self) -> Display:
        total = float(self.weights.sum())
        background = float(np.nansum(self.background * self.weights)) / (total or np.nan)
        about = f"events={total:,.10g}, background={background:.1%}, triggered={1 - background:.1%}"
        links = self.links(None, top=5)[["source", "target", "strength", "mean_delay"]]
        return Display(f"{type(self).__name__}({about}){', with the strongest links:' * bool(len(links))}", table=links)

    def by_source(self, events: int | slice | Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        """`[n, M]`: the chance that each source triggered each of `events`, which are positions; by default all."""
        chosen = np.atleast_1d(np.arange(len(self._rows))[slice(None) if events is None else events])
        require_memory(
            "a share for every event and source", 40 * len(chosen) * len(self.labels), "ask for fewer events"
        )
        distinct, order = np.unique(self._rows[chosen], return_inverse=True)
        return self._model.engine.by_source(self._data, distinct)[order] / self._rates[chosen, None]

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
        errors = (
            standard_errors(self._model, view_of(self._data))
            if level is not None and self._model.process.link_slopes()
            else None
        )
        return link_table(self._model, errors, level or 0.95, top, labels=self.labels)

    def root_causes(self) -> pd.DataFrame:
        """A row for each node, with its `events`, those of them that were `background`, and how many events on other
        nodes those `set_off` through all generations. The node that set off most is first.

        It follows the parents of the events that happened, so it holds for an explosive model too.
        """
        size = len(self.labels)
        events = np.bincount(self.nodes, self.weights, size)
        background = np.bincount(self.nodes, np.nan_to_num(self.background) * self.weights, size)
        children = self.shares * events[:, None] / np.where(events > 0, events, np.inf)
        descendants = np.linalg.solve(np.eye(size) - (1 - 1e-9) * children, np.diag(background))
        set_off = (descendants.sum(0) - descendants.diagonal()).clip(0)
        table = pd.DataFrame({"node": self.labels, "events": events, "background": background, "set_off": set_off})
        return table.sort_values("set_off", ascending=False, kind="stable", ignore_index=True)

    def total_effects(self) -> np.ndarray:
        """`[target, source]`: the events that one event of a source leads to, over all generations."""
        branching = self._model.process.whole_branching("finite total effect")
        return branching.with_descendants(branching.dense(), "finite total effects")


class EventAttribution(Attribution):
    @cached_property
    def _likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        rows, best = self._model.engine.likeliest_parents(self._data)
        positions = np.full(len(self._data.timeline) + 1, HISTORY)
        positions[self._rows] = np.arange(len(self._rows))
        positions[-1] = BACKGROUND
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


class CountAttribution(Attribution):
    """Events are ordered by bin, and those of one cell have the same shares. `bins` and `nodes` say where each is."""

    def __init__(self, model: Model, counts: CountRecord, origins: Origins) -> None:
        values = counts.values[origins.rows]
        sizes = np.ceil(values).astype(np.int64)
        require_memory("a share for every event", 100 * float(sizes.sum()), "use a shorter window")
        super().__init__(model, counts, Origins(*(each.repeat(sizes) for each in origins)))
        self.bins = counts.timeline.times[self._rows].astype(np.int64)
        self.weights = (values / sizes).repeat(sizes)

    @cached_property
    def by_kind(self) -> pd.DataFrame:
        """A row for each event, of shares that sum to 1: `background`; `self` and `cross`, from the plain excitation
        of its own node and of the others; and `mark_self` and `mark_cross`, from what their marks add besides.
        """
        shares = np.zeros((len(self._rows), 2, 2))
        for block in self._blocks():
            distinct, order = np.unique(self._rows[block], return_inverse=True)
            parts = self._model.engine.by_source_and_flag(self._data, distinct)[order] / self._rates[block, None, None]
            own = self.nodes[block, None, None] == np.arange(len(self.labels))
            shares[block] = np.stack([(parts * own).sum(2), (parts * ~own).sum(2)], 2)
        columns = dict(zip(("self", "cross", "mark_self", "mark_cross"), shares.reshape(-1, 4).T, strict=True))
        return pd.DataFrame({"background": self.background} | columns)


def attribution(model: Model, data: Data) -> Any:
    """Where the events came from, according to the model."""
    engine = engine_of(model)
    engine.process.require_no_renewal("triggered share")
    prepared = engine.prepare(data)
    kind = CountAttribution if isinstance(prepared, CountRecord) else EventAttribution
    return kind(model, prepared, engine.origins(prepared))
