"""The protocol that every engine follows. Fitting and analysis talk to this, and never ask for a model's class."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor, nn

from ..data.clock import Clock
from ..data.count_record import CountRecord
from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..data.timeline import Timeline
from ..ops.autograd import Varying, sum_of_terms
from ..ops.backends import resolve
from ..ops.device import require_float64
from ..parts.process import Process
from ..simulation.futures import Futures
from .linear import Linear
from .links import Background, Links
from .work import Work

Data = TypeVar("Data", EventRecord, CountRecord)


class Origins(NamedTuple):
    """For each scored row."""

    rows: np.ndarray  # its place in the timeline
    background: np.ndarray  # the part of its rate that no event is behind
    rates: np.ndarray


class Engine(ABC, Generic[Data]):
    """Computes with a process's parameters as they are when it is asked. Its methods take data from `prepare`."""

    def __init__(self, process: Process, backend: str = "auto", batch_size: int | None = None) -> None:
        self.process = process
        self.backend = backend
        self.batch_size = batch_size

    @abstractmethod
    def accept(self, data: object, name: str = "data") -> Data:
        """The record of `data`, if it is of the engine's kind. A record stands for itself."""

    def prepare(self, data: object, name: str = "data") -> Data:
        """The data's record, with the process's own numbering of nodes, unit and origin."""
        process = self.process
        require_float64(process.device)
        converted = self.accept(data, name).restated(
            process.num_nodes, process.given_labels, process.clock, "the model has"
        )
        process.set_clock_of_parts(self.clock_of_parts(converted))
        return converted

    def clock_of_parts(self, data: Data) -> Clock:
        """Until a fit, calendar baselines follow the clock of the data at hand."""
        return data.clock if self.process.unit is None else self.process.clock

    def adopt(self, data: object) -> Data:
        """Take on the labels and clock of training data, and prepare it."""
        process = self.process
        own = self.accept(data)
        if not process.is_described:
            if own.num_nodes > process.num_nodes or (own.given_labels and own.num_nodes < process.num_nodes):
                raise ValueError(
                    f"the data has {own.num_nodes} node(s), but the model has num_nodes={process.num_nodes}"
                )
            process.describe(own.given_labels, own.clock)
        own = self.prepare(own)
        process.describe(process.given_labels or own.given_labels, process.clock if process.unit else own.clock)
        return self.prepare(own)

    @property
    def step_length(self) -> float:
        """The process's own unit of time, in the data's."""
        return self.process.bin_width or 1.0

    def backend_in_use(self) -> str:
        """The one that scores the events."""
        return resolve(self.backend, self.process.device, self.process.dtype)

    def work_on_gpu(self, num_events: int) -> Work | None:
        """About what a pass costs in Triton's kernels, and on the CPU; None if they have none for it."""
        return None

    @abstractmethod
    def shard(self, data: Data, rank: int = 0, num_ranks: int = 1) -> Shard:
        """One rank's part of the data, laid out once for all its passes."""

    @abstractmethod
    def log_likelihood(self, shard: Shard) -> Tensor:
        """This shard's part, as a differentiable float64 scalar."""

    @abstractmethod
    def log_likelihood_by_node(self, data: Data) -> np.ndarray:
        """`[M]`, without the density of any jumps."""

    def linear(self, shard: Shard) -> Linear | None:
        """The shard's likelihood in the form that Newton's method needs, or the nearest one, if there is any."""
        return None

    def links(self, shard: Shard) -> Links | None:
        """The shard's likelihood link by link, if the links can be told apart."""
        return None

    def targets(self, data: Data) -> Data:
        """Without the events that trigger others but are never scored, such as those outside a region."""
        return data

    def refresh(self, shard: Shard) -> float:
        """Bring what a pass holds still up to date with the parameters, and give the change in log-likelihood.

        A fit calls it between rounds, until nothing changes. It does so only if `is_refreshed`.
        """
        return 0.0

    def is_refreshed(self, shard: Shard) -> bool:
        return False

    def smooth_around_here(self, shard: Shard) -> None:
        """Make the log-likelihood smooth near the present parameters, if it is not so everywhere."""
        return None

    def is_solvable(self, shard: Shard) -> bool:
        """Whether `solve` can take the place of an optimiser, when there is no penalty."""
        return False

    def solve(self, shard: Shard, tolerance: float, price: float) -> bool:
        """Move the process to the maximum, and say whether it got there. Only a signed link has a `price` here."""
        raise NotImplementedError

    def outer_products(self, shard: Shard) -> tuple[Tensor, np.ndarray] | None:
        """A few functions of the parameters, and the summed outer products of each log rate's slopes in them.

        That is near the curvature, and is from the last pass. Only an engine with few parameters has it.
        """
        return None

    def inflation(self, shard: Shard) -> np.ndarray | float:
        """For each node, the factor by which a Poisson likelihood overstates the evidence."""
        return 1.0

    def background(self, timeline: Timeline, windows: np.ndarray) -> Background:
        baseline = self.process.baseline
        rates = baseline.on_arrays(baseline.rate, timeline.times, timeline.nodes % self.process.num_nodes)
        return Background(rates, baseline.totals_by_node(windows))

    def common_terms(self, data: Data) -> float:
        """What a constant Poisson model's log-likelihood of this kind of data holds besides its rates."""
        return 0.0

    @abstractmethod
    def origins(self, data: Data) -> Origins: ...

    @abstractmethod
    def by_source(self, data: Data, rows: np.ndarray) -> np.ndarray:
        """`[rows, M]`: what each source's events add to these rows' rates."""

    @abstractmethod
    def simulate(self, end: Any, history: object, seed: Any, max_events: int, marks: Any = None) -> Data:
        """One path, with all that its events carry. `history` is not prepared yet, and `end` is on its clock."""

    @abstractmethod
    def futures(self, history: Data, horizon: float, marks: Any = None) -> Futures: ...

    def base_rates(self, of_batch: Callable[[Timeline], Tensor]) -> Tensor | Varying:
        """The baseline as the scan takes it: `[M]` if it is constant, and else as `of_batch` gives it."""
        baseline = self.process.baseline
        if baseline.is_constant and self.process.profile is None:
            return baseline.mean_rate()
        return Varying(lambda batch: of_batch(batch).to(self.process.dtype), learned_in(baseline))

    def background_total(self, shard: Shard) -> Tensor | float:
        """The baseline's integral over all nodes and the shard's windows."""
        baseline = self.process.baseline
        if baseline.is_constant:
            return baseline.mean_rate().double().sum() * shard.duration
        return sum_of_terms(baseline.total_terms(shard.windows), learned_in(baseline))


def learned_in(*modules: nn.Module | None) -> list[Tensor]:
    return [each for module in modules if module is not None for each in module.parameters() if each.requires_grad]
