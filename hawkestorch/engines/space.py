"""The engine for events in space: the pairs that are near in both time and space, found through a grid.

The normal spread is integrated over the plane, so whatever concerns the times alone comes from the scan.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, WholeShard, scored_share
from ..ops import spatial
from ..ops.cpu.pairs.neighbours import SpaceRows
from ..ops.cpu.simd import FLUSH_EXPONENT
from ..ops.device import constant_on, held_on
from ..ops.device_pairs import PairSums, pair_sums
from ..ops.likelihood import expected_offspring, planned_pass
from ..parts.spreads import Normal
from .background import background_total
from .base import Origins
from .scan import ScanEngine
from .work import Work, work_in_space


class BackgroundLookups(NamedTuple):
    """What the background's rate depends on, at each scored row."""

    times: Tensor
    nodes: Tensor
    pixels: Tensor

    def to(self, device: torch.device) -> "BackgroundLookups":
        return BackgroundLookups(self.times.to(device), self.nodes.to(device), self.pixels.to(device))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpaceShard(WholeShard):
    rows_in_space: SpaceRows
    scored: np.ndarray
    lookups: BackgroundLookups


class SpaceEngine(ScanEngine):
    log_likelihood_by_sequence = ScanEngine.each_sequence_alone

    @property
    def spread(self) -> Normal:
        assert isinstance(self.process.spread, Normal)
        return self.process.spread

    def accept(self, data: object, name: str = "data") -> EventRecord:
        return with_locations(super().accept(data, name), name)

    def backend_in_use(self) -> str:
        return self.pairs_backend("NORMAL")

    def work_on_gpu(self, num_events: int) -> Work | None:
        return work_in_space(num_events, 1700)

    def _parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        """Excitation, decay and variance, each `[M, M]`."""
        return (
            self.process.excitation.matrix()[:, :, 0],
            self.scan_kernel(np.inf).decay[:, :, 0],
            self.spread.variance(),
        )

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> SpaceShard:
        timeline = data.timeline
        scored = scored_share(timeline.in_window(), rank, num_ranks)
        lookups = BackgroundLookups(
            times=torch.tensor(timeline.times[scored]),
            nodes=torch.tensor(timeline.nodes[scored].astype(int)),
            pixels=torch.tensor(self.spread.background.pixels_of(data.columns["locations"][scored])),
        )
        shard = super().shard(data, rank, num_ranks)
        shard = replace(
            shard, timeline=replace(shard.timeline)
        )  # with its own cache, since the lookups are this model's
        return SpaceShard(
            **vars(shard),
            all_rows=timeline,
            rows_in_space=spatial.rows_of(data),
            all_marks=self.marks_of(data),
            scored=scored,
            lookups=lookups,
        )

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, SpaceShard)
        process = self.process
        device = process.device
        times, nodes, pixels = held_on(shard.timeline, device, "lookups", lambda: shard.lookups.to(device))
        densities = self.spread.background.densities()
        if densities.device != device:  # a background with no parameters stays on the CPU
            densities = constant_on(densities.numpy(), device)
        base = process.baseline.checked_rate(times, nodes).double() * densities[pixels]
        weights = self.weights_of_all_ranks(shard)
        if self.backend_in_use() == "triton":
            logs = (base + self._excited_on_device(shard, weights)).log().sum()
        else:
            logs = spatial.sum_log_rates(shard.rows_in_space, shard.scored, base, weights, *self._parameters())
        weighted, kernel = self.with_marks(shard, self.scan_kernel(np.inf))
        offspring = expected_offspring(planned_pass(weighted, base, kernel, self.backend, None), kernel, None)
        return logs - background_total(self.process, shard) - offspring

    def _excited_on_device(self, shard: SpaceShard, weights: Tensor | None) -> Tensor:
        excitation, decay, variance = self._parameters()
        device = decay.device

        def uploaded() -> PairSums:
            return pair_sums("NORMAL", shard.all_rows, shard.scored, shard.rows_in_space.locations, 0, device)

        sums = held_on(shard.timeline, device, "pairs", uploaded)
        table = torch.stack([excitation * decay / (2 * np.pi * variance), decay, 0.5 / variance], 2)
        features = table.new_ones(len(shard.all_rows), 2) if weights is None else weights[:, None].expand(-1, 2)
        return sums(FLUSH_EXPONENT / decay.min(), table, features)

    def common_terms(self, data: EventRecord) -> float:
        corners = np.concatenate([data.columns["locations"][data.scored], self.spread.background.box.reshape(2, 2).T])
        return -len(data) * float(np.log(np.ptp(corners, axis=0).prod()))

    def background_density(self, locations: np.ndarray) -> np.ndarray:
        background = self.spread.background
        return background.densities().detach().cpu().numpy()[background.pixels_of(locations)]

    def background_at_rows(self, events: EventRecord) -> np.ndarray:
        return super().background_at_rows(events) * self.background_density(events.columns["locations"])

    def _arrays(self) -> list[np.ndarray]:
        return [each.detach().double().cpu().numpy() for each in self._parameters()]

    def _neighbourhood(self, events: EventRecord, rows: np.ndarray, by_source: bool = False) -> spatial.Neighbourhood:
        base = self.background_at_rows(events)[rows]
        weights = self.sources(events).weights
        return spatial.neighbourhood(spatial.rows_of(events), rows, base, weights, self._arrays(), by_source)

    def origins(self, data: EventRecord) -> Origins:
        rows = np.flatnonzero(data.timeline.in_window())
        return Origins(rows, self.background_at_rows(data)[rows], self._neighbourhood(data, rows).rates)

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        return self._neighbourhood(data, rows, by_source=True).by_source

    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        near = self._neighbourhood(events, np.flatnonzero(events.timeline.in_window()))
        return near.parents, near.best

    def rates_on_grid(self, events: EventRecord, time: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`[M, len(y), len(x)]`, per unit of area."""
        baseline = self.process.baseline
        parameters = self._arrays()
        density = self.background_density(np.stack(np.meshgrid(x, y), 2).reshape(-1, 2)).reshape(len(y), len(x))
        rates = baseline.on_arrays(baseline.rate, time, np.arange(events.num_nodes))[:, None, None] * density
        past = self.sources(events)
        rows = np.flatnonzero((past.times < time) & ((time - past.times) * parameters[1].min() < 745))
        for block in np.array_split(rows, 1 + len(rows) // 4096):
            for target, own in enumerate(rates):
                excitation, decay, variance = (each[target, past.nodes[block]] for each in parameters)
                heights = excitation * decay * np.exp(-decay * (time - past.times[block])) / (2 * np.pi * variance)
                heights *= 1 if past.weights is None else past.weights[block]
                across, up = (
                    np.exp(-np.square(axis[:, None] - places) / (2 * variance))
                    for axis, places in zip((x, y), events.columns["locations"][block].T, strict=True)
                )
                own += (up * heights) @ across.T  # a round normal is a product of two
        return rates


def with_locations(events: EventRecord, name: str) -> EventRecord:
    if "locations" in events.columns:
        return events
    if len(events.timeline):
        raise ValueError(f"{name} must have locations; give locations=, or read two columns as location= (--location)")
    return events.with_rows(events.timeline, events.columns | {"locations": np.zeros((0, 2))}, events.opened)
