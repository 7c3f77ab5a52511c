"""The engine for exponential kernels: one scan over the events, on any backend."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, span_of
from ..data.timeline import Timeline
from ..design.design import Design
from ..design.scan import ScanColumns
from ..ops import rates_at
from ..ops.backends import resolve
from ..ops.cpu.simd import LANES
from ..ops.device import rows_on, upload
from ..ops.layer import log_likelihoods
from ..ops.likelihood import excited_terms
from ..ops.reach import Points
from ..ops.scan import ScanKernel, Sparsity
from ..parts.excitations import Factors, Masked
from ..parts.marks import MarkLaw
from ..simulation.branching import Past, Simulator
from ..simulation.decaying import DecayingState, PendingOffspring
from ..simulation.from_states import EventSimulator
from ..simulation.generations import Generations
from .background import background_by_sequence, background_of, background_total, base_rates
from .events import EventEngine, excited_by_scan, weighted_by_marks
from .work import Work, exponential_work

View = Callable[[ScanKernel], ScanKernel]
_WORK_OF_A_CALL = 1 << 20  # entries of the layer's state that take as long as setting up a pass


class ScanEngine(EventEngine):
    def scan_kernel(self, longest_lag: float, factors: Factors | None = None) -> ScanKernel:
        """What a row of weight 1 adds, as a function of the parameters. `factors` are the excitation's, if at hand."""
        excitation, factor = factors or self.process.excitation.factors()
        if self.process.kernel.per_pair and factor is not None:
            excitation = self.process.excitation.matrix()
            factor = None
        weights, rates = self.process.kernel.exponentials(longest_lag)
        return ScanKernel(excitation * weights.to(excitation.dtype), rates.to(excitation.dtype), factor)

    @torch.no_grad()
    def held_kernel(self, events: EventRecord, points: Points | None = None) -> ScanKernel:
        """The same in float64, for all lags up to the ends of the windows and up to `points`."""
        amplitude, decay, factor, _ = self.scan_kernel(longest_lag_in(events.timeline, points))
        return ScanKernel(amplitude.double(), decay.double(), None if factor is None else factor.double())

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        shard = Shard.of(data, rank, num_ranks)
        if self.process.marks is None:
            return shard
        marks = self.process.marks.marks_of(data)
        own = marks[span_of(len(marks), rank, num_ranks)]
        timeline = replace(shard.timeline, weights=self.process.marks.weights_of(own))
        return replace(shard, timeline=timeline, marks=own, least_mark=float(marks.min()) if len(marks) else 0.0)

    def log_likelihood(self, shard: Shard) -> Tensor:
        factors, sparsity = self._factors_or_lists()
        weighted, kernel = self.with_marks(shard, self.scan_kernel(np.inf, factors)._replace(sparsity=sparsity))
        base = base_rates(self.process, self.baseline_at)
        # Handing over the excitation saves dividing it out of the amplitudes again.
        is_plain = kernel.num_sources == self.process.num_nodes
        excitation = factors[0] if is_plain else None
        scored = excited_terms(weighted, base, kernel, excitation, self.backend, self.batch_size)
        return scored - background_total(self.process, shard)

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        """By the layer, unless the sequences are so long or the model so large that a pass for each is quicker."""
        process = self.process
        timeline = data.timeline
        rates = process.kernel.exponentials(longest_lag_in(timeline))[1]
        state = rates.numel() if process.kernel.per_pair else process.num_nodes * rates.numel()
        if max(len(timeline) * max(state, 64), state * process.num_nodes) > _WORK_OF_A_CALL * data.num_sequences:
            return self.each_sequence_alone(data)
        return self.by_the_layer(data)

    def by_the_layer(self, data: EventRecord, further: Tensor | None = None) -> Tensor:
        """`[sequences]`. `further` is more of each row's rate, whose integral is left to the caller."""
        process = self.process
        timeline = data.timeline
        weights, rates = process.kernel.exponentials(longest_lag_in(timeline))
        excitation = process.excitation.matrix().double() * (weights.double() / rates.double())
        layer = partial(log_likelihoods, timeline, excitation=excitation, decay=rates, backend=self.backend)
        marks = self.marks_of(data)
        row_weights = self.differentiable_weights(timeline, None if marks is None else upload(marks, process.device))
        if process.baseline.is_constant:
            return layer(process.baseline.mean_rate(), weights=row_weights, varying=further)
        varying = self.baseline_at(timeline) if further is None else self.baseline_at(timeline) + further
        values = layer(excitation.new_zeros(process.num_nodes), weights=row_weights, varying=varying)
        return values - background_by_sequence(process, timeline)

    def _factors_or_lists(self) -> tuple[Factors, Sparsity | None]:
        """A sparse mask's links are listed, where the pass has a kernel for that."""
        excitation = self.process.excitation
        kernel = self.process.kernel
        marks = self.process.marks
        is_plain = (
            not kernel.per_pair and kernel.num_components <= LANES and (marks is None or marks.coefficient is None)
        )
        if type(excitation) is Masked and excitation.is_sparse and is_plain and self.backend_in_use() != "torch":
            values, sparsity = excitation.listed()
            return (values, None), sparsity
        return excitation.factors(), None

    def work_on_gpu(self, num_events: int) -> Work | None:
        return exponential_work(num_events, self.process)

    def design(self, shard: Shard) -> Design | None:
        process = self.process
        if process.spread is not None:
            return None
        timeline = weighted_by_marks(process, shard.timeline, shard.marks)
        return Design.of(
            process,
            timeline,
            make_columns=lambda: ScanColumns.of(process, timeline, longest_lag_in(timeline)),
            background=partial(background_of, process, shard.timeline, shard.watch),
        )

    def baseline_at(self, batch: Timeline) -> Tensor:
        rows = rows_on(batch, self.process.device)
        return self.process.baseline.checked_rate(rows.times, rows.nodes.long() % self.process.num_nodes)

    def with_marks(self, shard: Shard, kernel: ScanKernel) -> tuple[Shard, ScanKernel]:
        """The rows' weights as they are now, in a form that is differentiable in the coefficient of the marks."""
        effect = self.process.marks
        if effect is None or effect.coefficient is None or shard.marks is None:
            return shard, kernel
        coefficient = effect.coefficient()
        has_slope = coefficient.requires_grad and torch.is_grad_enabled()
        if has_slope:
            kernel = _with_slope(kernel, shard.least_mark - effect.reference(), coefficient)
        key = "with marks", has_slope
        if key not in shard.timeline.cache:
            plain = replace(shard.timeline, weights=np.ones(len(shard.marks)), marks=shard.marks)
            shard.timeline.cache[key] = (
                _with_twins(plain, shard.least_mark, self.process.num_nodes) if has_slope else plain
            )
        timeline = shard.timeline.cache[key]
        if resolve(self.backend, self.process.device, self.process.dtype) != "numba":
            return replace(shard, timeline=timeline, weight=effect.weight), kernel
        weights = timeline.weights * effect.weights_of(shard.marks).repeat(1 + has_slope)
        return replace(shard, timeline=replace(timeline, weights=weights)), kernel

    def excited(
        self, events: EventRecord, points: Points | None = None, view: View = lambda kernel: kernel
    ) -> np.ndarray:
        """`view` changes the kernel first."""
        return excited_by_scan(self.sources(events), view(self.held_kernel(events, points)), self.backend, points)

    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        """All that earlier events will ever have, less those still to come. Each is one scan."""
        return self.excited(events, points, _ever) - self.excited(events, points, _owed)

    def by_source(self, data: EventRecord, rows: np.ndarray) -> np.ndarray:
        return rates_at.by_source_at(data.timeline, self.held_kernel(data), self.weights(data), rows)

    def likeliest_parents(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        best = self.background_at_rows(events)
        parents = rates_at.likeliest_parents(events.timeline, self.held_kernel(events), self.weights(events), best)
        return parents[events.scored], best[events.scored]

    def state(self, history: EventRecord) -> Past:
        """By the scan, which keeps each source's decayed weight."""
        kernel = self.held_kernel(history)
        weights = rates_at.state_after(self.sources(history), kernel, self.backend, history.end)
        offspring = _owed(kernel).amplitude.cpu().numpy()
        decay = kernel.decay.cpu().numpy()
        if kernel.per_pair:
            return PendingOffspring((offspring * weights).reshape(len(decay), -1), decay.reshape(len(decay), -1))
        by_factor = weights[0] if kernel.factor is None else kernel.factor.cpu().numpy().T @ weights[0]
        return PendingOffspring((offspring * by_factor).sum(1), decay[None], weights[0])

    @torch.no_grad()
    def empty_state(self, longest_lag: float) -> DecayingState:
        kernel = self.scan_kernel(longest_lag)
        gains = kernel.amplitude.detach().cpu().numpy().transpose(1, 0, 2)
        decay = kernel.decay.detach().cpu().numpy().reshape(gains.shape[1] if kernel.per_pair else 1, -1)
        factor = None if kernel.factor is None else kernel.factor.detach().cpu().numpy()
        return DecayingState(self.process.baseline, gains, decay, factor)

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> EventSimulator:
        is_even = marks is None and self.process.transmission is None
        carries_nothing = is_even and (is_for_counts or self.process.spread is None)
        return Simulator(self.process, self.state) if carries_nothing else Generations(self.process, self.state, marks)


def longest_lag_in(timeline: Timeline, points: Points | None = None) -> float:
    has_rows = np.diff(timeline.offsets) > 0
    ends = timeline.ends.copy()
    if points is not None:
        np.maximum.at(ends, points.sequences, points.times)
    return float((ends[has_rows] - timeline.times[timeline.offsets[:-1][has_rows]]).max(initial=0))


def _ever(kernel: ScanKernel) -> ScanKernel:
    amplitude, decay, factor, _ = kernel
    return ScanKernel((amplitude / decay).sum(2, keepdim=True), torch.zeros_like(decay.flatten()[:1]), factor)


def _owed(kernel: ScanKernel) -> ScanKernel:
    return kernel._replace(amplitude=kernel.amplitude / kernel.decay)


def _with_twins(timeline: Timeline, least: float, num_sources: int) -> Timeline:
    """The scan's weights are not differentiable, but a weight's slope in the marks' coefficient is weight · mark.

    So each row gets a twin of that weight, on one of M further sources. Weights may not be negative, so each mark is
    split into the `least` of all and its part above that.
    """
    assert timeline.marks is not None
    weights = np.stack([np.ones(len(timeline)), timeline.marks - least], 1).ravel()
    nodes = np.stack([timeline.nodes, timeline.nodes + num_sources], 1).ravel()
    return Timeline(
        timeline.times.repeat(2),
        nodes,
        offsets=2 * timeline.offsets,
        starts=timeline.starts,
        ends=timeline.ends,
        weights=weights,
        first=timeline.first,
        marks=timeline.marks.repeat(2),
        unobserved=timeline.unobserved,
    )


def _with_slope(kernel: ScanKernel, least: Tensor, coefficient: Tensor) -> ScanKernel:
    """For `_with_twins`: the further sources have an amplitude of 0, with the slope 1 in the coefficient."""
    amplitude, decay, factor, _ = kernel
    change = coefficient - coefficient.detach()

    def both(values: Tensor, axis: int) -> Tensor:
        return torch.cat([values * (1 + change * least), values.detach() * change], axis)

    if factor is not None:
        return ScanKernel(amplitude, decay, both(factor, 0))
    return ScanKernel(both(amplitude, 1), decay.repeat(1, 2, 1) if kernel.per_pair else decay)
