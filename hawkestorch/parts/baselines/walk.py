"""A rate whose logarithm is a random walk."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ...data.shard import DataScales
from ...support.arguments import as_count, as_floats, as_number
from ..part import Sizes
from ..quantity import Quantity, is_learned, natural
from ..starts import nodes_in
from .base import Baseline
from .product import Product
from .trend import held_window

PIECES = 100
MOST_PIECES_IN_BINS = 400  # unless more are asked for. Choosing the step takes a pass for each.


class Drift(NamedTuple):
    """How a forecast's logarithm departs from the last estimate: by `variance` at `start`, and more with time."""

    start: float = math.inf
    variance: float = 0.0
    variance_per_time: float = 0.0


class Walk(Baseline):
    """rate_p(t) = level_p · exp(x(t)) / the mean of exp(x) over `window`, where x is a random walk.

    x is constant in each of some equal pieces of the training window, and beyond its ends. A fit maximises the
    likelihood times the walk's density. A forecast's paths walk on from the last piece, unless it is the baseline of
    events.

    Args:
        step: the standard deviation of the change in x over one unit of time, which for counts is a bin. By default
            a fit chooses the one with the most evidence.
        pieces: by default 100 for events, and for counts one for each bin, up to 400.
        window: the first and the last time. A fit takes the data's, unless the changes are fixed.
        level, changes: `[M]`, and `[pieces − 1]` changes in x from each piece to the next.
        learned: from a model file, the step and the variance of the last piece's x.
    """

    learned: Tensor

    def __init__(
        self,
        step: float | None = None,
        pieces: int | None = None,
        window: ArrayLike | None = None,
        level: ArrayLike | None = None,
        changes: ArrayLike | None = None,
        learned: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.given_step = None if step is None else as_number("step", step, 0, strict=True)
        self.given_pieces = None if pieces is None else as_count("pieces", pieces, 2, 2000)
        self.num_nodes = nodes_in("level", level)
        self.window = held_window(window)
        self._given = level, changes
        state = [self.given_step or 0.0, 0.0] if learned is None else as_floats("learned", learned)
        self.register_buffer("learned", torch.tensor(state, dtype=torch.float64))

    def build(self, num_nodes: int) -> None:
        level, changes = self._given
        shown = () if changes is None else as_floats("changes", changes).shape
        pieces = self.given_pieces or (shown[0] + 1 if shown else PIECES)
        self.level = Quantity("level", "nonnegative", (num_nodes,), level, 1.0, ("node",))
        self.changes = Quantity("changes", "real", (pieces - 1,), changes, 0.0, ("piece",))

    @property
    def step(self) -> float:
        """As it was given or chosen; 0 before either."""
        return float(self.learned[0])

    @property
    def last_variance(self) -> float:
        """Of x in the last piece, given the training data."""
        return float(self.learned[1])

    @property
    def pieces(self) -> int:
        return len(self.changes()) + 1

    @property
    def piece_length(self) -> float:
        first, last = self.window().tolist()
        return (last - first) / self.pieces

    def record(self, step: float, last_variance: float) -> None:
        self.learned.copy_(torch.tensor([step, last_variance], dtype=torch.float64))

    def log_shape(self) -> Tensor:
        """`[pieces]`: the logarithm of the rate over the level."""
        logs = nn.functional.pad(self.changes().double().cumsum(0), (1, 0))
        return logs.log_softmax(0) + math.log(len(logs))

    def log_prior(self) -> Tensor | float:
        if not self.step:
            return 0.0
        return -self.changes().double().square().sum() / (2 * self.step**2 * self.piece_length)

    def _places(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Each time's piece, and how many pieces it is after that one's start."""
        positions = (times - self.window()[0].double()) / self.piece_length
        pieces = positions.floor().clamp(0, self.pieces - 1)
        return pieces.long(), positions - pieces

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return self.level()[nodes] * self.log_shape().exp()[self._places(times)[0]]

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        shape = self.log_shape().exp()
        before = nn.functional.pad(shape.cumsum(0), (1, 0))
        first, into_first = self._places(starts)
        last, into_last = self._places(ends)
        between = before[last] - before[torch.minimum(first + 1, last)]
        in_first = shape[first] * ((last > first).double() - into_first)
        return self.level()[nodes] * (in_first + between + shape[last] * into_last) * self.piece_length

    def points_per_panel(self) -> int:
        return 1

    def panel_edges(self, start: float, end: float) -> np.ndarray:
        first, last = self.window().tolist()
        edges = np.linspace(first, last, self.pieces + 1)[1:-1]
        return edges[(edges > start) & (edges < end)]

    @torch.no_grad()
    def cover_bins(self, start: int, end: int) -> None:
        """Cut these bins into pieces, and keep the curve as nearly as those can."""
        pieces = self.given_pieces or min(max(end - start, 2), MOST_PIECES_IN_BINS)
        is_same = pieces == self.pieces and self.window().tolist() == [start, end]
        if is_same or end <= start or not is_learned(self.changes):
            return
        middles = self.tensor_of(start + (np.arange(pieces) + 0.5) * (end - start) / pieces)
        self._replace_changes(self.log_shape()[self._places(middles)[0]].diff())
        self.window.assign([start, end])

    def _replace_changes(self, values: Tensor) -> None:
        old = self.changes
        self.changes = Quantity("changes", "real", (len(values),), None, values.cpu().numpy(), old.axes)
        self.changes.given = old.given
        self.changes.to(old().device, old().dtype)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: object) -> None:
        """A fit may have changed the number of pieces."""
        changes = state.get(f"{prefix}changes.raw")
        if changes is not None and self.given_pieces is None and len(changes) + 1 != self.pieces:
            self._replace_changes(changes.detach())
        super()._load_from_state_dict(state, prefix, *arguments)

    def start_from(self, summary: DataScales, share: float) -> None:
        """A step that is to be chosen starts where the walk moves by about a factor of e in the whole window."""
        self.level.start(share * summary.counts / summary.duration)
        if is_learned(self.changes):
            first, last = summary.watch.span
            self.window.assign([first, last])
            self.changes.start(0.0)
            self.record(self.given_step or (last - first) ** -0.5, 0.0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        shares = np.arange(1, self.pieces) / self.pieces
        from_prior = 1 / (self.step**2 * self.piece_length) if self.step else 0.0
        from_data = summary.exposure.sum() * shares * (1 - shares)
        return {self.level: summary.duration, self.changes: (from_prior + from_data / self.pieces) / 2}

    def file_arguments(self) -> dict[str, object]:
        shape = {"pieces": self.given_pieces, "changes": np.zeros(self.pieces - 1)}
        return shape | {"step": self.given_step, "learned": self.learned.double().cpu().numpy()}


def walks_in(module: nn.Module) -> list[Walk]:
    """Those whose changes are learned."""
    return [each for each in module.modules() if isinstance(each, Walk) and is_learned(each.changes)]


def drift_of(curve: Baseline) -> Drift:
    """Of a walk, or of a product that has one. In a sum, a walk stays where it ended."""
    if isinstance(curve, Product):
        return min(map(drift_of, curve.members))
    if not isinstance(curve, Walk) or not curve.step:
        return Drift()
    return Drift(float(natural(curve.window)[1]), curve.last_variance, curve.step**2)
