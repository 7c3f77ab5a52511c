"""The engines for inhibition. A rate is then no sum of parts, so no event has a parent."""

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..data.timeline import Timeline
from ..ops import inhibition_torch
from ..ops.inhibition import CurvePass, DecayPass, LogLikelihood, Pass
from ..ops.signed_fit import Climb
from ..parts.excitations import Dense
from ..parts.kernels import Spline
from ..parts.kernels.exponential import Exponential
from ..parts.marks import MarkLaw
from ..parts.quantity import is_learned, natural
from ..parts.responses import Rectified
from ..simulation.curves import SplineCurves
from ..simulation.decaying import DecayingState
from ..simulation.recent_events import RecentEvents
from ..simulation.thinning import DecayThinning, SplineThinning
from ..support.threads import blas_on_one_thread, in_turns
from .events import EventEngine
from .splines import Reach

_SEARCHED_ROWS = 10_000
_KNOT_COUNTS = 3, 5, 7, 9, 13, 17, 23, 31


def _no_parents(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "with inhibition a rate is not a sum of a background and what each event adds, so no event has a parent and "
        "there is no triggered share; model.estimates() and ht.summary give the signed links"
    )


class SignedEngine(EventEngine):
    excited = offspring_until = likeliest_parents = origins = by_source = _no_parents

    @property
    def excitation(self) -> Dense:
        assert isinstance(self.process.excitation, Dense)
        return self.process.excitation

    @property
    def response(self) -> Rectified:
        assert self.process.response is not None
        return self.process.response

    @abstractmethod
    def _pass(self, timeline: Timeline) -> Pass: ...

    def _values(self) -> Tensor:
        """As `ops.inhibition` takes them."""
        baseline = self.process.baseline.mean_rate()
        return torch.cat([baseline[:, None], self.excitation.matrix().flatten(1)], 1).double()

    def _held_values(self) -> np.ndarray:
        return self._values().detach().cpu().numpy().copy()

    def _free_values(self) -> np.ndarray:
        """Which of the baselines and links a fit may move."""
        size, mask = self.process.num_nodes, self.excitation.mask
        is_link = np.full((size, size), is_learned(self.excitation.value)) & (True if mask is None else mask)
        baseline = self.process.baseline.cell_rates()
        assert baseline is not None
        is_link = is_link.repeat(self.process.kernel.num_components, 1)
        return np.column_stack([np.full(size, is_learned(baseline)), is_link])

    def _assign(self, values: np.ndarray) -> None:
        """The baselines and links."""
        baseline = self.process.baseline.cell_rates()
        assert baseline is not None
        size = self.process.num_nodes
        baseline.assign(values[:, 0])
        self.excitation.value.assign(values[:, 1:].reshape(size, size, -1))

    def backend_in_use(self) -> str:
        return "numba"

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        """Every rank holds all the rows, and scores its own targets."""
        return replace(Shard.of(data, rank, num_ranks), extras=data.timeline)

    def _targets(self, shard: Shard) -> range:
        return range(shard.rank, self.process.num_nodes, shard.num_ranks)

    def log_likelihood(self, shard: Shard) -> Tensor:
        return LogLikelihood.apply((self._pass(shard.extras), self._targets(shard)), self._values())

    def log_likelihood_by_node(self, data: EventRecord) -> np.ndarray:
        sweep = self._pass(data.timeline)
        return np.array([sweep.of_target(*each)[0] for each in enumerate(self._held_values())])

    def integrals(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        sweep = self._pass(events.timeline)
        clocks = np.zeros(len(events.timeline) + 1)
        totals = np.zeros(events.num_nodes)
        for target, values in enumerate(self._held_values()):
            sweep.of_target(target, values, clocks=clocks)
            totals[target] = clocks[-1]
        return clocks[:-1][events.scored], totals

    def is_solvable(self, shard: Shard) -> bool:
        return shard.num_ranks == 1 and self.backend_in_use() == "numba"

    def rates(self, events: EventRecord, times: np.ndarray) -> np.ndarray:
        walk = next(self.walks(events))
        rates = np.empty((len(times), events.num_nodes))
        for index in np.argsort(times):
            state = walk.go_to(times[index])
            rates[index] = state.rates(np.array([state.now]))[0]
        return rates


class SignedScanEngine(SignedEngine):
    @property
    def kernel(self) -> Exponential:
        assert isinstance(self.process.kernel, Exponential)
        return self.process.kernel

    def backend_in_use(self) -> str:
        is_compiled = self.backend == "numba" or (self.backend == "auto" and self.process.device.type == "cpu")
        return "numba" if is_compiled else "torch"

    def _values(self) -> Tensor:
        decay = self.kernel.decay().expand(self.process.num_nodes, -1)
        return torch.cat([super()._values(), decay.double()], 1)

    def _pass(self, timeline: Timeline) -> DecayPass:
        return DecayPass(timeline, self.response.scale, self.kernel.num_components)

    def log_likelihood(self, shard: Shard) -> Tensor:
        if self.backend_in_use() == "numba":
            return super().log_likelihood(shard)
        options = self.kernel.num_components, self.response.scale, self.batch_size
        return inhibition_torch.log_likelihood(shard.extras, self._targets(shard), self._values(), *options)

    def solve(self, shard: Shard, tolerance: float, price: float) -> bool:
        kernel, size = self.kernel, self.process.num_nodes
        count = kernel.num_components
        values = self._held_values()
        is_free = np.column_stack([self._free_values(), np.full((size, count), is_learned(kernel.decay))])
        is_searched = is_learned(kernel.decay) and not kernel.decay.given and not values[:, 1:-count].any()

        def solve(targets: list[int]) -> bool:
            if is_searched:  # with the rectified response, which is far quicker
                rough = DecayPass(_head(shard.extras), 0.0, count)
                values[targets] = Climb(rough, targets, is_free[targets], size).searched(values[targets])
            climb = Climb(self._pass(shard.extras), targets, is_free[targets], size)
            values[targets], is_settled = climb.solved(values[targets], tolerance, price)
            return is_settled

        with blas_on_one_thread():
            settled = in_turns(solve, [[node] for node in range(size)] if kernel.per_pair else [list(range(size))])
        self._assign(values[:, :-count])
        kernel.decay.assign(values[:, -count:] if kernel.per_pair else values[0, -count:])
        return all(settled)

    def empty_state(self, longest_lag: float) -> DecayingState:
        process = self.process
        decay = natural(self.kernel.decay).astype(float) * np.ones((process.num_nodes, 1))
        gains = process.mean_factors()[0].transpose(1, 0, 2) * decay
        return DecayingState(process.baseline, gains, decay, response=self.response)

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> DecayThinning:
        return DecayThinning(self.empty_state(math.inf), self.process.spectral_radius())


class SignedSplineEngine(SignedEngine):
    """It runs on the CPU."""

    @property
    def kernel(self) -> Spline:
        assert isinstance(self.process.kernel, Spline)
        return self.process.kernel

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        Reach.at_rows(data.timeline, slice(None), self.kernel.max_lag)  # which refuses too many pairs
        return super().shard(data, rank, num_ranks)

    def _pass(self, timeline: Timeline) -> CurvePass:
        return _curve_pass(timeline, self.kernel, self.response.scale)

    def solve(self, shard: Shard, tolerance: float, price: float) -> bool:
        values, is_free = self._held_values(), self._free_values()

        def solve(target: int) -> bool:
            climb = Climb(self._pass(shard.extras), [target], is_free[[target]], len(values))
            values[[target]], is_settled = climb.solved(values[[target]], tolerance, price)
            return is_settled

        with blas_on_one_thread():
            settled = in_turns(solve, range(len(values)))
        self._assign(values)
        return all(settled)

    def best_knot_count(self, events: EventRecord) -> int:
        """By BIC on the first rows, with more knots while that helps."""
        Reach.at_rows(events.timeline, slice(None), self.kernel.max_lag)
        head = _head(events.timeline)
        counts = head.totals(events.num_nodes)
        duration = float(np.diff(head.windows).sum())
        if not counts.any() or not duration:
            return _KNOT_COUNTS[0]
        scores: dict[int, float] = {}
        for count in _KNOT_COUNTS:
            kernel = copy.copy(self.kernel)
            kernel.place_knots(count)
            with blas_on_one_thread():
                value = _best_value(_curve_pass(head, kernel, 0.0), counts / duration, kernel.num_components)
            scores[count] = value - events.num_nodes * kernel.num_components * np.log(counts.clip(1)).sum() / 2
            if scores[count] < max(scores.values()):
                break
        return max(scores, key=scores.__getitem__)

    def empty_state(self, longest_lag: float) -> RecentEvents:
        curves = SplineCurves(copy.copy(self.kernel), self.process.mean_factors()[0].copy(), None)
        return RecentEvents(self.process.baseline, curves, self.kernel.max_lag, self.response)

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> SplineThinning:
        return SplineThinning(self.empty_state(math.inf), self.process.spectral_radius())


def _curve_pass(timeline: Timeline, kernel: Spline, scale: float) -> CurvePass:
    return CurvePass(timeline, scale, kernel.knots, kernel.pieces(kernel.bumps)[:, :, :4].copy())


def _best_value(sweep: Pass, rates: np.ndarray, width: int) -> float:
    """Of a rough fit from no links."""

    def of_target(target: int) -> float:
        start = np.zeros((1, 1 + len(rates) * width))
        start[0, 0] = rates[target]
        return Climb(sweep, [target], np.ones(start.shape, bool), len(rates)).climbed(start, 0.01)[0]

    return math.fsum(in_turns(of_target, range(len(rates))))


def _head(timeline: Timeline) -> Timeline:
    """The first scored rows, in windows that end with them."""
    first = int(timeline.search(np.zeros(1, int), timeline.starts[:1])[0])
    if len(timeline) - first <= _SEARCHED_ROWS:
        return timeline
    head = timeline.slice(max(first - _SEARCHED_ROWS, 0), first + _SEARCHED_ROWS)
    return replace(head, ends=np.append(head.ends[:-1], max(head.times[-1], head.starts[-1])))
