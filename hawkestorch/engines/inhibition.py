"""The engines for inhibition. A rate is then no sum of parts, so no event has a parent."""

import copy
import math
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, WholeShard
from ..design.pairs import reach_of_rows
from ..design.signed import SignedDesign
from ..ops import inhibition_torch
from ..ops.inhibition import DecayPass, LogLikelihood
from ..parts.baselines import Baseline
from ..parts.kernels import Spline
from ..parts.kernels.exponential import Exponential
from ..parts.marks import MarkLaw
from ..parts.quantity import natural
from ..parts.responses import Response
from ..simulation.curves import SplineCurves
from ..simulation.decaying import DecayingState
from ..simulation.recent_events import RecentEvents
from ..simulation.thinning import DecayThinning, SplineThinning
from .events import EventEngine


def _no_parents(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "with inhibition a rate is not a sum of a background and what each event adds, so no event has a parent and "
        "there is no triggered share; model.estimates() and ht.summary give the signed links"
    )


@torch.no_grad()
def _values_of(design: SignedDesign) -> np.ndarray:
    return design.values().cpu().numpy()


class SignedEngine(EventEngine):
    excited = offspring_until = likeliest_parents = origins = by_source = _no_parents

    @property
    def response(self) -> Response:
        assert self.process.response is not None
        return self.process.response

    def _own_baseline(self) -> Baseline:
        """For a state, which reads a constant one only once."""
        baseline = self.process.baseline
        return baseline if baseline.is_constant else copy.deepcopy(baseline)

    def backend_in_use(self) -> str:
        return "numba"

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        """Every rank holds all the rows, and scores its own targets."""
        return WholeShard(**vars(Shard.of(data, rank, num_ranks)), all_rows=data.timeline)

    def _targets(self, shard: Shard) -> range:
        return range(shard.rank, self.process.num_nodes, shard.num_ranks)

    def log_likelihood(self, shard: Shard) -> Tensor:
        design = SignedDesign.of(self.process, shard)
        return LogLikelihood.apply((design.sweep(), self._targets(shard)), design.values())

    def log_likelihood_by_node(self, data: EventRecord) -> np.ndarray:
        design = SignedDesign(self.process, data.timeline)
        sweep = design.sweep()
        return np.array([sweep.of_target(*each)[0] for each in enumerate(_values_of(design))])

    def integrals(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        design = SignedDesign(self.process, events.timeline)
        sweep = design.sweep()
        clocks = np.zeros(len(events.timeline) + 1)
        totals = np.zeros(events.num_nodes)
        for target, values in enumerate(_values_of(design)):
            sweep.of_target(target, values, clocks=clocks)
            totals[target] = clocks[-1]
        return clocks[:-1][events.scored], totals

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

    def log_likelihood(self, shard: Shard) -> Tensor:
        if self.backend_in_use() == "numba":
            return super().log_likelihood(shard)
        design = SignedDesign.of(self.process, shard)
        sweep = design.sweep()
        assert isinstance(sweep, DecayPass)
        return inhibition_torch.log_likelihood(
            sweep, self._targets(shard), design.values(), self.response, self.batch_size
        )

    def empty_state(self, longest_lag: float) -> DecayingState:
        process = self.process
        decay = natural(self.kernel.decay).astype(float) * np.ones((process.num_nodes, 1))
        gains = process.mean_factors()[0].transpose(1, 0, 2) * decay
        return DecayingState(self._own_baseline(), gains, decay, response=self.response)

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> DecayThinning:
        return DecayThinning(self.empty_state(math.inf), self.process.spectral_radius())


class SignedSplineEngine(SignedEngine):
    """It runs on the CPU."""

    @property
    def kernel(self) -> Spline:
        assert isinstance(self.process.kernel, Spline)
        return self.process.kernel

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        reach_of_rows(data.timeline, slice(None), self.kernel)  # which refuses too many pairs
        return super().shard(data, rank, num_ranks)

    def empty_state(self, longest_lag: float) -> RecentEvents:
        curves = SplineCurves(copy.copy(self.kernel), self.process.mean_factors()[0].copy(), None)
        return RecentEvents(self._own_baseline(), curves, self.kernel.max_lag, self.response)

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> SplineThinning:
        return SplineThinning(self.empty_state(math.inf), self.process.spectral_radius())
