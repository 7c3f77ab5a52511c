"""The protocol that every engine follows. Fitting and analysis talk to this, and never ask for a model's class."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ..data.clock import Clock
from ..data.count_record import CountRecord
from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..design.design import Design
from ..ops.backends import resolve
from ..ops.device import require_float64
from ..parts.process import Process
from ..simulation.futures import Futures
from .first_batch import warn_if_unlike_first_batch
from .work import Work

Data = TypeVar("Data", EventRecord, CountRecord)


class Origins(NamedTuple):
    """For each scored row."""

    rows: np.ndarray  # its place in the timeline
    background: np.ndarray  # the part of its rate that no event is behind
    rates: np.ndarray


class Approximation(NamedTuple):
    """What an engine's passes hold still, although it depends on the parameters."""

    needs_rounds: bool  # a fit must call `refresh` between rounds, until nothing changes
    refresh: Callable[[], float]  # brings it up to date, and gives the change in log-likelihood
    smooth: Callable[[], None]  # makes the log-likelihood smooth near the present parameters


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
        record = self.accept(data, name)
        converted = record.restated(process.num_nodes, process.given_labels, process.clock, "the model has")
        warn_if_unlike_first_batch(process, record)
        process.set_clock_of_parts(self.clock_of_parts(converted))
        process.set_labels_of_parts(converted.given_labels)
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

    def design(self, shard: Shard) -> Design | None:
        """The shard's likelihood as a regression, if each link has a value of its own."""
        return None

    def targets(self, data: Data) -> Data:
        """Without the events that trigger others but are never scored, such as those outside a region."""
        return data

    def approximation(self, shard: Shard) -> Approximation | None:
        return None

    def outer_products(self, shard: Shard) -> tuple[Tensor, np.ndarray] | None:
        """A few functions of the parameters, and the summed outer products of each log rate's slopes in them.

        That is near the curvature, and is from the last pass. Only an engine with few parameters has it.
        """
        return None

    def inflation(self, shard: Shard) -> np.ndarray | float:
        """For each node, the factor by which a Poisson likelihood overstates the evidence."""
        return 1.0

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
