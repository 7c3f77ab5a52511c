"""How ranks share a search.

Where they share the rows, rank 0 alone decides, and the others evaluate the points it sends. Ranks that each ran the
line search would have to agree to the last bit, on any mix of hardware, or hang. Sending a point out and summing the
gradient back moves the same bytes as one all-reduce.

Where they share the targets, each target's result is worked out once and sent to all, so all can take the same steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
import torch.distributed as distributed
from torch import Tensor

from ..optimization.objective import Iterate, Objective
from ..support.team import Team

Value = TypeVar("Value")


class Status(NamedTuple):
    """What every rank learns at the end of a training step."""

    log_likelihood: float = float("nan")
    gradient_norm: float = float("nan")
    passes: int = 0
    finished: bool = False
    converged: bool = False
    save: bool = False  # a checkpoint is due
    signal: int = 0  # received by any rank


class Peers:
    """What `Ranks` offers, for one process or for several that each hold all the rows."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.signal = 0

    def step(self, work: Callable[[], Status]) -> Status:
        return self.from_leader(work())

    def should_pause(self, is_time: bool) -> bool:
        votes, signals = zip(*self.team.gathered((is_time, self.signal)), strict=True)
        if any(signals):
            self.signal = max(signals)
        return any(votes) or any(signals)

    def from_leader(self, value: Value) -> Value:
        """For every rank that holds the search."""
        return self.team.gathered(value)[0]

    def total(self, value: Tensor) -> float:
        return float(value)


class Ranks:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.coordinates = objective.coordinates
        self.shard = objective.shard
        self.leads = self.shard.rank == 0
        self.signal = 0

    def evaluate(self, point: Tensor) -> Iterate:
        """On the leader: one pass over every rank's events."""
        self._send(point, None)
        return self._contribute(point)

    def step(self, work: Callable[[], Status]) -> Status:
        """The leader does `work` while the others serve it. All end with the model where that left the leader's."""
        if self.leads:
            status = work()
            point = self.coordinates.read()
            self._send(point, status)
        else:
            point, status = self._serve()
        self.coordinates.write(point)
        return status

    def should_pause(self, is_time: bool) -> bool:
        return is_time or bool(self.signal)

    def from_leader(self, value: Value) -> Value:
        return value

    def total(self, value: Tensor) -> float:
        distributed.all_reduce(value)
        return float(value)

    def _send(self, point: Tensor, status: Status | None) -> None:
        header = point.new_tensor([status is not None, *(status or Status())])
        distributed.broadcast(torch.cat([header, point]), 0)

    def _serve(self) -> tuple[Tensor, Status]:
        size = 1 + len(Status._fields)
        typical = self.coordinates.typical
        while True:
            message = typical.new_empty(size + len(typical))
            distributed.broadcast(message, 0)
            done, *values = message[:size].tolist()
            point = message[size:]
            if done:
                return point, Status._make(type(kind)(value) for kind, value in zip(Status(), values, strict=True))
            self._contribute(point)

    def _contribute(self, point: Tensor) -> Iterate:
        scalars, gradient = self.objective.evaluate(point)
        # Each rank's signal has a place of its own in the sum.
        signals = scalars.new_tensor([self.signal * (rank == self.shard.rank) for rank in range(self.shard.num_ranks)])
        message = torch.cat([scalars, signals, gradient])
        distributed.reduce(message, 0)
        scalars, signals, gradient = message.split([2, len(signals), len(gradient)])
        if self.leads:
            self.signal = int(signals.max()) or self.signal
        total_loss, total_log_likelihood = scalars.tolist()
        return Iterate(point, total_loss, gradient, total_log_likelihood)
