"""The scan for jumps that differ by target.

Each target has a scan of its own, in which the jumps are the rows' weights and the initial terms are M more sources
that fire just before the window opens.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, part_of
from ..data.timeline import Timeline
from ..ops import rates_at
from ..ops.device import held_on, upload
from ..ops.likelihood import excited_terms
from ..ops.reach import Points
from ..ops.scan import ScanKernel
from ..parts.excitations import Factors
from ..parts.jumps import GammaJumps, Jumps
from ..parts.marks import MarkLaw
from ..parts.quantity import natural
from ..simulation.decaying import DecayingState, PendingOffspring
from ..simulation.generations import WithJumps
from .background import background_total, base_rates
from .base import Origins
from .scan import ScanEngine, View
from .work import Work, per_pair_work

_JUST_BEFORE = -1e-300


@dataclass(frozen=True, eq=False, kw_only=True)
class JumpShard(Shard):
    by_target: list[Shard]
    moments: np.ndarray | None  # of gamma jumps, on the first rank
    openings: np.ndarray


class JumpEngine(ScanEngine):
    log_likelihood_by_sequence = ScanEngine.each_sequence_alone

    @property
    def jumps(self) -> Jumps:
        assert isinstance(self.process.excitation, Jumps)
        return self.process.excitation

    def weights(self, events: EventRecord) -> np.ndarray | None:
        return self.jumps.jumps_of(events) if isinstance(self.jumps, GammaJumps) else None

    def scan_kernel(self, longest_lag: float, factors: Factors | None = None) -> ScanKernel:
        decay = self.jumps.kernel.decays()
        return ScanKernel(
            torch.ones_like(decay) if isinstance(self.jumps, GammaJumps) else self.jumps.mean()[..., None], decay
        )

    def work_on_gpu(self, num_events: int) -> Work | None:
        """A scan for each target."""
        size = self.process.num_nodes
        each = per_pair_work(num_events, 2 * size)
        return Work(num_events * size * 17, size * each.instructions, size)

    def _timelines(self, events: EventRecord) -> tuple[Iterable[Timeline], np.ndarray]:
        """For each target, the rows with itself as node 0 and time 0 at the opening; and where the events' rows are."""
        old = events.timeline
        opened = events.openings
        size = events.num_nodes
        jumps = self.weights(events)
        places = old.search(np.arange(len(opened)), opened).repeat(size)
        times = np.insert(old.times - opened[old.sequences()], places, _JUST_BEFORE)
        offsets = old.offsets + size * np.arange(len(old.offsets))
        starts = old.starts - opened
        ends = old.ends - opened

        def timeline(target: int) -> Timeline:
            sources = np.insert((old.nodes - target) % size, places, size + np.arange(len(places)) % size)
            weights = None if jumps is None else np.insert(jumps[:, target], places, 1)
            unobserved = old.unobserved.of_node(target).moved(shift=-opened)
            return Timeline(times, sources, offsets, starts, ends, weights=weights, unobserved=unobserved)

        return map(timeline, range(size)), np.flatnonzero(np.insert(np.ones(len(old), bool), places, False))

    def _kernels(self, dtype: torch.dtype) -> list[ScanKernel]:
        sizes, decays = self.scan_kernel(np.inf)[:2]
        kernels = []
        for target, (size, initial, decay) in enumerate(zip(sizes, self.jumps.initial(), decays, strict=True)):
            amplitude = torch.cat([size.roll(-target, 0), initial[:, None]])
            both_decays = torch.cat([decay.roll(-target, 0), decay])
            kernels.append(ScanKernel(amplitude[None].to(dtype), both_decays[None].to(dtype)))
        return kernels

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> JumpShard:
        watch = data.timeline.watch.share(rank, num_ranks)
        parts = [Shard(part_of(each, rank, num_ranks), watch, rank, num_ranks) for each in self._timelines(data)[0]]
        moments = self.jumps.moments_of(data) if isinstance(self.jumps, GammaJumps) and rank == 0 else None
        return JumpShard(**vars(parts[0]), by_target=parts, moments=moments, openings=data.openings)

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, JumpShard)
        moments = shard.moments
        terms = []
        for target, (part, kernel) in enumerate(zip(shard.by_target, self._kernels(self.process.dtype), strict=True)):
            base = base_rates(self.process, partial(self._baseline_of, target, shard.openings))
            base = base[target, None] if isinstance(base, Tensor) else base
            terms.append(excited_terms(part, base, kernel, None, self.backend, self.batch_size))
        if isinstance(self.jumps, GammaJumps) and moments is not None:
            device = self.process.device
            terms.append(
                self.jumps.log_density(held_on(shard.timeline, device, "moments", lambda: upload(moments, device)))
            )
        return torch.stack(terms).sum() - background_total(self.process, shard)

    def _baseline_of(self, target: int, openings: np.ndarray, batch: Timeline) -> Tensor:
        baseline = self.process.baseline
        device = self.process.device
        times = held_on(
            batch, device, "times", lambda: upload(batch.times + openings[batch.first + batch.sequences()], device)
        )
        return baseline.checked_rate(times, torch.full_like(times, target, dtype=torch.int64))

    def common_terms(self, data: EventRecord) -> float:
        jumps = self.jumps
        return jumps.log_density(jumps.moments_of(data)).item() if isinstance(jumps, GammaJumps) else 0.0

    @torch.no_grad()
    def excited(
        self, events: EventRecord, points: Points | None = None, view: View = lambda kernel: kernel
    ) -> np.ndarray:
        """With the initial terms."""
        timelines, rows = self._timelines(events)
        nodes = events.timeline.nodes if points is None else points.nodes
        excited = np.empty(len(nodes))
        for target, (timeline, kernel) in enumerate(
            zip(timelines, map(view, self._kernels(torch.float64)), strict=True)
        ):
            own = nodes == target
            if points is None:
                excited[own] = rates_at.excited_at_rows(timeline, kernel, self.backend)[rows[own]]
            else:
                sequences = points.sequences[own]
                times = points.times[own] - events.openings[sequences]
                targets = np.zeros(len(sequences), int)
                excited[own] = rates_at.excited_at(timeline, kernel, self.backend, sequences, times, targets)
        return excited

    def background_at_rows(self, events: EventRecord) -> np.ndarray:
        """With the initial terms."""
        rows = events.timeline
        total = super().background_at_rows(events)
        ages = np.maximum(rows.times - events.openings[rows.sequences()], 0)
        for initial, decay in zip(natural(self.jumps.initial).T, self.jumps.decay.T, strict=True):
            total += initial[rows.nodes] * np.exp(-decay[rows.nodes] * ages)
        return total

    def origins(self, data: EventRecord) -> Origins:
        rows, background, rates = super().origins(data)
        counted_twice = background - super().background_at_rows(data)[rows]
        return Origins(rows, background, rates - counted_twice)

    @torch.no_grad()
    def state(self, history: EventRecord) -> PendingOffspring:
        """Each pair has two components: the offspring of events, then those of the initial terms."""
        owed = np.empty((history.num_nodes, history.num_nodes, 2))
        scans = zip(self._timelines(history)[0], self._kernels(torch.float64), strict=True)
        for target, (rows, kernel) in enumerate(scans):
            left = rates_at.state_after(rows, kernel, self.backend, rows.ends[0])
            by_events, owed[target, :, 1] = (left * (kernel.amplitude / kernel.decay).cpu().numpy()).reshape(2, -1)
            owed[target, :, 0] = np.roll(by_events, target)
        return PendingOffspring(owed.reshape(len(owed), -1), self.jumps.decay.astype(float).repeat(2, 1))

    def empty_state(self, longest_lag: float) -> DecayingState:
        state = super().empty_state(longest_lag)
        state.initial = natural(self.jumps.initial).astype(float)
        return state

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> WithJumps:
        return WithJumps(self.process, self.state, self.jumps)
