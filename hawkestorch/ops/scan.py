"""What every backend shares: the kernel's parameters, the state between pieces, and the result of scoring one.

P counts targets, Q sources and K decays. The state is kept by source and does not depend on the amplitudes, so any
piece of a timeline can be summarised alone, the summaries combined in order, and the pieces then scored
independently. GPU chunks, CPU threads, batches and ranks are all that one idea.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..data.timeline import Timeline

FLUSH = 1e-200  # smaller states become zero


class Sparsity(NamedTuple):
    sources: Tensor  # [P, L] int32, of each target
    num_sources: int


class ScanKernel(NamedTuple):
    """An event of source q adds Σ_k amplitude[p, q, k] · exp(−decay_k · lag) to the rate of target p.

    With `factor`, amplitude is `[P, R, K]` and stands for Σ_r amplitude[p, r, k] · factor[q, r]. With `sparsity`,
    which the torch backend does not take, it is `[P, L, K]` and holds the listed sources only.
    """

    amplitude: Tensor  # [P, Q, K]
    decay: Tensor  # [K], or [P, Q, K] for a decay per pair
    factor: Tensor | None = None  # [Q, R]
    sparsity: Sparsity | None = None

    @property
    def num_sources(self) -> int:
        if self.sparsity is not None:
            return self.sparsity.num_sources
        return self.amplitude.shape[1] if self.factor is None else self.factor.shape[0]

    @property
    def per_pair(self) -> bool:
        return self.decay.ndim == 3


@dataclass(frozen=True)
class State:
    """All that earlier events pass on, as of `time` in `sequence`. Always float64.

    G is 1 for shared decays and P for a decay per pair. Events at exactly `time` are held apart in `pending`, because
    they must not excite further events at that time.
    """

    time: float
    sequence: int
    total: Tensor  # [G, Q, K] Σ_j w_j exp(−decay (time − t_j))
    lagged: Tensor  # [G, Q, K] the same sum, each term times (time − t_j)
    pending: Tensor  # [Q]

    @staticmethod
    def empty(decay: Tensor, num_sources: int, time: float = 0.0, sequence: int = -1) -> State:
        shape = (decay.shape[0] if decay.ndim == 3 else 1, num_sources, decay.shape[-1])
        total = torch.zeros(shape, dtype=torch.float64, device=decay.device)
        return State(time, sequence, total, torch.zeros_like(total), total.new_zeros(num_sources))

    def at(self, time: float, sequence: int, decay: Tensor) -> State:
        """The state later on, if nothing happens in between."""
        if sequence != self.sequence:
            return State.empty(decay, len(self.pending), time, sequence)
        gap = time - self.time
        if gap == 0:
            return self
        left = torch.exp(-gap * decay.double())
        total = (self.total + self.pending[:, None]) * left
        alive = total > FLUSH
        lagged = self.lagged * left + gap * total
        return State(time, sequence, total * alive, lagged * alive, torch.zeros_like(self.pending))

    def entering(self, batch: Timeline, decay: Tensor) -> State:
        return self.at(float(batch.times[0]), batch.first, decay)

    def then(self, later: State, decay: Tensor) -> State:
        """The summary of this piece followed by `later`. Associative."""
        if later.sequence < 0:
            return self
        mine = self.at(later.time, later.sequence, decay)
        return State(
            later.time,
            later.sequence,
            total=mine.total + later.total,
            lagged=mine.lagged + later.lagged,
            pending=mine.pending + later.pending,
        )

    def project(self, factor: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Total and lagged as `[K, R]` and pending as `[R]`: by factor if there are factors, and else by source."""
        parts = self.total[0].T, self.lagged[0].T, self.pending
        if factor is None:
            return parts
        return parts[0] @ factor.double(), parts[1] @ factor.double(), parts[2] @ factor.double()

    def pull_back(self, d_total: Tensor, d_pending: Tensor) -> Tensor:
        """The factor's gradient through `project`."""
        return self.total[0] @ d_total.double() + torch.outer(self.pending, d_pending.double())


class Score(NamedTuple):
    """Σ count · log rate over a batch, and its gradients if they were asked for. Sums are float64."""

    value: Tensor
    inverse: Tensor | None = None  # [N] count / rate, 0 where unscored; present if the base is per event
    d_base: Tensor | None = None  # [P]
    d_amplitude: Tensor | None = None
    d_decay: Tensor | None = None
    d_factor: Tensor | None = None


class Backend(Protocol):
    """Each backend is a module with these functions. Batches are never empty."""

    def default_batch_size(self, kernel: ScanKernel) -> int: ...

    def summarise(self, batch: Timeline, decay: Tensor, num_sources: int) -> State:
        """The state that the batch alone leaves at its last row."""

    def kernel_mass(self, batch: Timeline, decay: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
        """By source, the share of its events' kernels inside the window, and its derivative: both `[G, Q, K]`."""

    def score(
        self, batch: Timeline, state: State, base: Tensor, kernel: ScanKernel, per_event: bool, gradient: bool
    ) -> Score:
        """`state` is as of the first row. `base` is `[P]`, or `[N]` if `per_event`."""
