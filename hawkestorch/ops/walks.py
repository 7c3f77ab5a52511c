"""What the backends of the layer share. B counts sequences, N rows, M nodes and K decays.

A walk keeps a state for each source and decay, as the scan does, but each sequence may have parameters of its own, and
each row's weight is a tensor. With a decay for each pair, every target has a walk of its own. All is in float64.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from torch import Tensor

from ..data.timeline import Timeline


class Links(NamedTuple):
    """A row of source q and weight w adds w · Σ_k excitation[p, q, k] · decay · exp(−decay · lag) to target p.

    A first axis of length 1 serves all sequences. G is M for a decay per pair, and else 1.
    """

    excitation: Tensor  # [1 or B, M, M, K]
    decay: Tensor  # [1 or B, G, M, K], and alike for all sources if G is 1
    is_density: bool = True  # or else the factor `decay` is left out

    def transposed(self) -> Links:
        decay = self.decay.transpose(1, 2) if self.decay.shape[1] > 1 else self.decay
        return Links(self.excitation.transpose(1, 2), decay, self.is_density)


class LinkGradients(NamedTuple):
    """Each has its parameter's shape."""

    excitation: Tensor
    decay: Tensor


class Walks(Protocol):
    """Each backend is a module with these functions. There is at least one row, and `weights` and `pulls` are `[N]`."""

    def excited(self, rows: Timeline, weights: Tensor, links: Links) -> Tensor:
        """`[N]`: what the earlier rows of its sequence add to each row's own node."""

    def excited_gradients(self, rows: Timeline, weights: Tensor, links: Links, pulls: Tensor) -> LinkGradients:
        """Of Σ pulls · excited."""

    def offspring(self, rows: Timeline, links: Links) -> Tensor:
        """`[N]`: those that each row has inside its window at a weight of 1. The excitation has G targets here."""

    def offspring_gradients(self, rows: Timeline, links: Links, pulls: Tensor) -> LinkGradients:
        """Of Σ pulls · offspring."""
