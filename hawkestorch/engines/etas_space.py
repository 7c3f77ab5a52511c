"""The engine for ETAS in space. What concerns the times alone comes from the scan, with each event weighted by the
share of its offspring that fall in the region.
"""

import math
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, scored_share, span_of
from ..ops.aftershocks import ROUGH_FROM, Parameters, Sums
from ..ops.device import held_on, upload
from ..ops.device_pairs import PairSums, pair_sums
from ..parts.marks import MarkLaw
from ..parts.quantity import natural
from ..parts.spreads import PowerLaw
from ..simulation.futures import Futures
from ..simulation.kernel_simulators import Aftershocks
from ..simulation.states import EventRows
from .background import background_total
from .base import Approximation, Origins
from .etas_time import EtasEngine, EtasShard, summed_logs, with_slopes
from .events import EventEngine
from .space import with_locations
from .work import Work, work_in_space

_SETTLED = 1e-7  # the largest change in a probability of being background
_MOST_TURNS = 500


class Catalog:
    """The sums for some rows of every sequence, as one."""

    def __init__(self, events: EventRecord, points: np.ndarray, rows: np.ndarray, curvature: float) -> None:
        offsets = events.timeline.offsets
        edges = np.searchsorted(rows, offsets)
        self.rows = rows
        self.parts = [
            (slice(low, high), first, Sums(points[first:stop], rows[low:high] - first, curvature))
            for low, high, first, stop in zip(edges, edges[1:], offsets, offsets[1:], strict=False)
            if low < high
        ]

    def at(self, parameters: Parameters, floor: np.ndarray, uses_anchor: bool = True) -> np.ndarray:
        found = np.zeros((len(self.rows), 8))
        for span, _, sums in self.parts:
            is_anchored = uses_anchor and sums.is_anchored
            found[span] = sums.anchored(parameters) if is_anchored else sums.best(parameters, floor[span])
        return found


@dataclass
class HeldBackground:
    """The background in space as the passes hold it, until a refresh moves it."""

    densities: np.ndarray  # at the scored rows
    heights: scipy.sparse.csc_array | None = None  # of a smoothed background that is being learned, at all rows


@dataclass(frozen=True, eq=False, kw_only=True)
class QuakeShard(EtasShard):
    """Every rank holds all the rows, as possible parents, and scores its own part of them."""

    events: EventRecord
    catalog: Catalog
    background: HeldBackground


class QuakeEngine(EtasEngine):
    @property
    def spread(self) -> PowerLaw:
        assert isinstance(self.process.spread, PowerLaw)
        return self.process.spread

    def accept(self, data: object, name: str = "data") -> EventRecord:
        return with_locations(super().accept(data, name), name)

    def prepare(self, data: object, name: str = "data") -> EventRecord:
        events = super().prepare(data, name)
        if self.spread.lonlat and events.centre is not None:
            raise ValueError(f"the model takes longitudes and latitudes, but the {name} was projected to kilometres")
        return events

    def backend_in_use(self) -> str:
        return self.pairs_backend("QUAKE")

    def work_on_gpu(self, num_events: int) -> Work | None:
        return work_in_space(num_events, min(1.7 * num_events, 90_000))  # all pairs, until trees take over

    def _is_target(self, events: EventRecord) -> np.ndarray:
        """Of every row, whatever its time."""
        locations = events.columns["locations"]
        return self.spread.polygon.contains(locations) if self.spread.is_bounded else np.ones(len(locations), bool)

    def targets(self, data: EventRecord) -> EventRecord:
        return data.only(self._is_target(data))

    def _catalog(self, events: EventRecord, rows: np.ndarray) -> Catalog:
        region = self.spread.polygon
        places = region.in_space(events.columns["locations"])
        return Catalog(
            events,
            np.column_stack([events.timeline.times, places, self.marks_above_reference(events)]),
            rows,
            region.curvature,
        )

    def shape(self) -> tuple[Tensor, Tensor]:
        """The entries of `Parameters`, and what the sums are multiplied by."""
        in_time, productivity = super().shape()
        in_space = self._shape_in_space()
        return torch.cat([in_time, in_space]), productivity * (in_space[2] - 1) / math.pi

    def _shape_in_space(self) -> Tensor:
        spread = self.spread
        return torch.stack([spread.scale().log(), spread.mark_coefficient(), spread.exponent()]).double()

    @torch.no_grad()
    def _held_shape(self) -> tuple[Parameters, float]:
        shape, factor = self.shape()
        return Parameters(*shape.tolist()), float(factor)

    def _rates_in_time(self, events: EventRecord, rows: np.ndarray | slice) -> np.ndarray:
        return EventEngine.background_at_rows(self, events)[rows]

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> QuakeShard:
        self._smooth_first(data)
        scored = scored_share(data.timeline.in_window() & self._is_target(data), rank, num_ranks)
        densities = self.spread.background_density(data.columns["locations"][scored])
        shard = super().shard(data, rank, num_ranks)
        return QuakeShard(
            **vars(shard), events=data, catalog=self._catalog(data, scored), background=HeldBackground(densities)
        )

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        self._smooth_first(data)  # from all the sequences
        return self.each_sequence_alone(data)

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, QuakeShard)
        shape, factor = self.shape()
        if not (factor > 0 and shape.isfinite().all() and factor.isfinite()):  # a line search will step back from here
            return (factor + shape.sum()) * math.nan
        base = self.base_at(shard.events.timeline.times[shard.catalog.rows])
        densities = shard.background.densities
        shares = self._shares_inside(shard)
        offspring = self.offspring_by_cdf(shard, shard.marks, shares) - self.hidden_by_cdf(shard, shares)
        if self.backend_in_use() == "triton":
            rates = base * base.new_tensor(densities) + factor * self._sums_on_device(shard, shape)
            return rates.log().sum() - background_total(self.process, shard) - offspring
        at = Parameters(*shape.tolist())
        floor = (base / factor).detach().cpu().numpy() * densities
        found = shard.catalog.at(at, floor)
        self._say_if_approximate(shard.catalog, at, floor, found)
        sums = np.exp(found[:, :1]) * np.column_stack([np.ones(len(found)), found[:, 1:]])
        logs, products = summed_logs(base, densities, factor, shape, sums, np.arange(len(sums)))
        shard.last_pass.products = products if shard.num_ranks == 1 else None
        return logs - background_total(self.process, shard) - offspring

    def _sums_on_device(self, shard: QuakeShard, shape: Tensor) -> Tensor:
        """Over all pairs, however many."""
        events = shard.events
        region = self.spread.polygon
        device = shape.device

        def uploaded() -> tuple[PairSums, Tensor]:
            places = region.in_space(events.columns["locations"])
            marks = upload(self.marks_above_reference(events), device)
            return pair_sums("QUAKE", events.timeline, shard.catalog.rows, places, region.curvature, device), marks

        sums, marks = held_on(shard.timeline, device, "pairs", uploaded)
        coefficient, offset, exponent, fading, log_scale, growth, steepness = shape
        log_scales = log_scale + growth * marks
        features = torch.stack([coefficient * marks + (steepness - 1) * log_scales, log_scales], 1).exp()
        table = torch.stack([offset, exponent, fading, steepness])[None, None].to(self.process.dtype)
        return sums(torch.full_like(offset, math.inf), table, features)

    def _say_if_approximate(self, catalog: Catalog, at: Parameters, floor: np.ndarray, found: np.ndarray) -> None:
        rough = [(span, sums) for span, _, sums in catalog.parts if not (sums.is_exact or sums.is_anchored)]
        if rough:
            error = sum(sums.error(at, floor[span], found[span]) for span, sums in rough)
            warnings.warn(
                f"The catalog has too many pairs for an exact sum, so its log-likelihood is approximate. Measured on a "
                f"sample, the error is about {error:.1g} in all, or {error / len(floor):.0e} for each event.",
                stacklevel=4,
            )

    def _shares_inside(self, shard: QuakeShard) -> Tensor | None:
        """Of the offspring of the shard's own rows."""
        if not self.spread.is_bounded:
            return None
        events = shard.events
        own = span_of(len(events.timeline), shard.rank, shard.num_ranks)
        marks = self.marks_above_reference(events)[own]
        mass, by_scale, by_exponent = self._masses(events.columns["locations"][own], marks).T
        shape = self._shape_in_space()
        return with_slopes(shape.new_tensor(np.stack([mass, by_scale, by_scale * marks, by_exponent], 1)), shape)

    def _masses(self, locations: np.ndarray, marks: np.ndarray) -> np.ndarray:
        return self.spread.polygon.masses(locations, self.spread.scales(marks), float(natural(self.spread.exponent)))

    def approximation(self, shard: Shard) -> Approximation:
        assert isinstance(shard, QuakeShard)
        is_large = any(sums.num_pairs >= ROUGH_FROM for _, _, sums in shard.catalog.parts)
        needs_rounds = (is_large and self.backend_in_use() == "numba") or self.spread.smoothed is not None
        return Approximation(needs_rounds, partial(self._refresh, shard), partial(self._smooth_around_here, shard))

    @torch.no_grad()
    def _refresh(self, shard: QuakeShard) -> float:
        is_first = shard.background.heights is None and not any(sums.is_anchored for _, _, sums in shard.catalog.parts)
        before = math.inf if is_first else float(self.log_likelihood(shard))
        found = None
        if self.spread.smoothed is not None:
            if shard.background.heights is None:
                shard.background.heights = self.spread.smoothed.heights(
                    shard.events.columns["locations"], self.spread.polygon
                )
            densities, found = self._settle_background(shard.events, shard.background.heights)
            shard.background.densities = densities[shard.catalog.rows] * (self.spread.is_bounded | self._inside(shard))
            found = found[shard.catalog.rows]
        self._anchor(shard, found)
        return float(self.log_likelihood(shard)) - before

    def _inside(self, shard: QuakeShard) -> np.ndarray:
        return self.spread.polygon.contains(shard.events.columns["locations"][shard.catalog.rows])

    def _smooth_around_here(self, shard: QuakeShard) -> None:
        if any(sums.num_pairs > 100 * ROUGH_FROM for _, _, sums in shard.catalog.parts):
            self._anchor(shard)

    def _anchor(self, shard: QuakeShard, found: np.ndarray | None = None) -> None:
        at, factor = self._held_shape()
        floor = self._rates_in_time(shard.events, shard.catalog.rows) * shard.background.densities / factor
        found = shard.catalog.at(at, floor, uses_anchor=False) if found is None else found
        self._say_if_approximate(shard.catalog, at, floor, found)
        for span, _, sums in shard.catalog.parts:
            sums.anchor(at, floor[span], found[span])

    def _settle_background(
        self, events: EventRecord, heights: scipy.sparse.csc_array, published: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move the weights to their fixed point. Gives the density and the sums at every row.

        With Zhuang's `published` mu, the baseline follows from that and the weights.
        """
        smoothed = self.spread.smoothed
        region = self.spread.polygon
        assert smoothed is not None
        at, factor = self._held_shape()
        rates = self._rates_in_time(events, slice(None))
        densities = smoothed.density_from(heights, region)
        found = self._catalog(events, np.arange(len(rates))).at(at, rates * densities / factor)
        excited = factor * np.exp(found[:, 0])
        weights = smoothed.normals[:, 3]
        for _ in range(_MOST_TURNS):
            if published is not None:
                rates = np.full(
                    len(rates), published * (smoothed.masses(region) @ weights) / events.timeline.watch.duration
                )
            moved = rates * densities / (rates * densities + excited)
            change = np.abs(moved - weights).max()
            weights[:] = moved
            densities = smoothed.density_from(heights, region)
            if change < _SETTLED:
                break
        cells = self.process.baseline.cell_rates()
        if published is not None and cells is not None:
            cells.assign(rates[:1])
        return densities, found

    def _smooth_first(self, events: EventRecord) -> None:
        """A model that was given all its values, but no weights, takes them from the first catalog that it scores."""
        smoothed = self.spread.smoothed
        if smoothed is not None and smoothed.learned is None:
            smoothed.place(events.columns["locations"], events.timeline.watch.duration, self.spread.polygon)
            heights = smoothed.heights(events.columns["locations"], self.spread.polygon)
            self._settle_background(events, heights, smoothed.published_rate)

    def common_terms(self, data: EventRecord) -> float:
        return -len(self.targets(data)) * math.log(self.spread.polygon.area)

    def weights(self, events: EventRecord) -> np.ndarray | None:
        weights = super().weights(events)
        if weights is None or not self.spread.is_bounded:
            return weights
        return weights * self._masses(events.columns["locations"], self.marks_above_reference(events))[:, :1]

    def integrals(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        clocks, totals = super().integrals(events)
        return clocks[self._is_target(events)[events.scored]], totals

    def log_likelihood_by_node(self, data: EventRecord) -> np.ndarray:
        with torch.no_grad():
            return self.log_likelihood(self.shard(data)).cpu().numpy()[None]

    def _background_at(self, events: EventRecord, rows: np.ndarray) -> np.ndarray:
        self._smooth_first(events)
        return self._rates_in_time(events, rows) * self.spread.background_density(events.columns["locations"][rows])

    def origins(self, data: EventRecord) -> Origins:
        rows = np.flatnonzero(data.timeline.in_window())
        background = self._background_at(data, rows)
        return Origins(rows, background, background + self.by_source(data, rows)[:, 0])

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        at, factor = self._held_shape()
        found = self._catalog(data, rows).at(at, self._background_at(data, rows) / factor)
        return factor * np.exp(found[:, :1])

    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(events.timeline.in_window())
        at, factor = self._held_shape()
        best = self._background_at(events, rows) / factor
        parents = np.full(len(rows), -1)
        for span, first, sums in self._catalog(events, rows).parts:
            best[span], own = sums.likeliest(at, best[span])
            parents[span] = np.where(own < 0, -1, own + first)
        return parents, best * factor

    def rates_on_grid(self, events: EventRecord, time: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`[1, len(y), len(x)]`, per unit of area. The grid's points join the catalog, where ties keep them apart."""
        self._smooth_first(events)
        region = self.spread.polygon
        baseline = self.process.baseline
        grid = np.stack(np.meshgrid(x, y), 2).reshape(-1, 2)
        past = events.timeline.times < time
        times = np.append(events.timeline.times[past], np.full(len(grid), time))
        places = region.in_space(np.concatenate([events.columns["locations"][past], grid]))
        points = np.column_stack(
            [times, places, np.append(self.marks_above_reference(events)[past], np.zeros(len(grid)))]
        )
        background = baseline.on_arrays(baseline.rate, time, 0) * self.spread.background_density(grid)
        at, factor = self._held_shape()
        found = Sums(points, past.sum() + np.arange(len(grid)), region.curvature).best(at, background / factor)
        return (background + factor * np.exp(found[:, 0])).reshape(1, len(y), len(x))

    def parent_rows(self, events: EventRecord) -> EventRows:
        """Children are drawn outside the region too, so the weights are not cut down to its share of them."""
        effect = self.process.marks
        assert effect is not None
        marks = effect.marks_of(events)
        carried = np.column_stack([marks, events.columns.get("locations", np.zeros((0, 2)))])
        return EventRows(events.timeline.times, events.timeline.nodes, effect.weights_of(marks)[:, None], carried)

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> Aftershocks:
        return Aftershocks(self.process, self.state, marks)

    def futures(self, history: EventRecord, horizon: float, marks: MarkLaw | None = None) -> Futures:
        self._smooth_first(history)
        return super().futures(history, horizon, marks)
