"""The engines for inhibition. A rate is then no sum of parts, so no event has a parent."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, WholeShard
from ..data.timeline import just_after
from ..design.pairs import reach_of_rows
from ..design.signed import SignedDesign
from ..ops import inhibition_torch
from ..ops.inhibition import LogLikelihood
from ..parts.kernels import Spline
from ..parts.kernels.exponential import Exponential
from ..parts.quantity import natural
from ..parts.responses import Rectified
from ..simulation.branching import Columns, generator
from ..simulation.futures import Futures
from ..simulation.thinning import CurveDrive, DecayDrive, Drive, SignedFutures
from .events import EventEngine, watched


def _no_parents(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "with inhibition a rate is not a sum of a background and what each event adds, so no event has a parent and "
        "there is no triggered share; model.estimates() and ht.summary give the signed links"
    )


class SignedEngine(EventEngine):
    excited = offspring_until = likeliest_parents = origins = by_source = _no_parents

    @property
    def response(self) -> Rectified:
        assert self.process.response is not None
        return self.process.response

    @abstractmethod
    def drive(self) -> Drive: ...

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
        return np.array([sweep.of_target(*each)[0] for each in enumerate(design.read())])

    def integrals(self, events: EventRecord) -> tuple[np.ndarray, np.ndarray]:
        design = SignedDesign(self.process, events.timeline)
        sweep = design.sweep()
        clocks = np.zeros(len(events.timeline) + 1)
        totals = np.zeros(events.num_nodes)
        for target, values in enumerate(design.read()):
            sweep.of_target(target, values, clocks=clocks)
            totals[target] = clocks[-1]
        return clocks[:-1][events.scored], totals

    def rates(self, events: EventRecord, times: np.ndarray) -> np.ndarray:
        drive = self.drive()
        order = np.argsort(times)
        rates = np.empty((len(times), events.num_nodes))
        for index, state in zip(order, drive.walk(events.timeline, 0, times[order]), strict=True):
            rates[index] = drive.rates(state)
        return rates

    def _states_at_ends(self, drive: Drive, history: EventRecord) -> list[np.ndarray]:
        ends = enumerate(just_after(history.windows[:, 1]))
        return [next(drive.walk(history.timeline, sequence, [end])) for sequence, end in ends]

    def futures(self, history: EventRecord, horizon: float, marks: Any = None) -> Futures:
        self._marks_to_draw(marks, history)
        drive = self.drive()
        return SignedFutures(drive, self._states_at_ends(drive, history), horizon)

    def rolling(self, data: EventRecord, origins: np.ndarray, horizon: float, marks: Any = None) -> Iterator[Futures]:
        drive = self.drive()
        walks = [drive.walk(data.timeline, sequence, origins) for sequence in range(data.num_sequences)]
        for origin, *states in zip(origins, *walks, strict=True):
            yield SignedFutures(drive, [states[sequence] for sequence in watched(data, origin, horizon)], horizon)

    def paths_after(self, past: EventRecord, end: float, seed: Any, max_events: int, marks: Any) -> Iterator[Columns]:
        drive = self.drive()
        random = generator(seed)
        for state, start in zip(self._states_at_ends(drive, past), past.windows[:, 1], strict=True):
            rows = drive.draw(state, 1, end - start, random, max_events)
            yield {"times": (start + rows.lags).clip(np.nextafter(start, end), end), "nodes": rows.nodes}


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
        num_decays = self.kernel.num_components
        return inhibition_torch.log_likelihood(
            design.timeline, self._targets(shard), design.values(), num_decays, design.scale, self.batch_size
        )

    def drive(self) -> DecayDrive:
        process = self.process
        decay = natural(self.kernel.decay).astype(float) * np.ones((process.num_nodes, 1))
        gains = np.ascontiguousarray(process.mean_factors()[0].transpose(1, 0, 2) * decay)
        return DecayDrive(
            process.baseline.expected_counts(0, 1), self.response, process.spectral_radius(), gains, decay
        )


class SignedSplineEngine(SignedEngine):
    """It runs on the CPU."""

    @property
    def kernel(self) -> Spline:
        assert isinstance(self.process.kernel, Spline)
        return self.process.kernel

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> Shard:
        reach_of_rows(data.timeline, slice(None), self.kernel)  # which refuses too many pairs
        return super().shard(data, rank, num_ranks)

    def drive(self) -> CurveDrive:
        process = self.process
        given = process.baseline.expected_counts(0, 1), self.response, process.spectral_radius()
        return CurveDrive(*given, process.mean_factors()[0].copy(), copy.copy(self.kernel))
