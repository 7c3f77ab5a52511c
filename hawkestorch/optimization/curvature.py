"""What is known of the likelihood's shape before any step is taken, in the optimiser's coordinates.

Write an amount as x, its event count as n = x², and the log-likelihood's slope in n as r. Then:

- A target's amounts together explain its N events, so scaling them all at once curves by exactly 4.
- One amount alone curves by 2 |r| + 4 n c, where c lies between 1 / N and 1. Taking c near 1 / √(n N) took the
  fewest passes on both real and simulated data.
- c ≤ 1 also settles the boundary: an amount with n < −r belongs at zero, and one at zero with r > 0 gains by rising to
  n = r / (1 + r)².
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .coordinates import Coordinates


def slopes(point: Tensor, gradient: Tensor) -> Tensor:
    """r, for the entries that are amounts."""
    return (gradient / point).nan_to_num_(0, 0, 0).mul_(-0.5)


class Curvature:
    """A model of the Hessian: a diagonal, plus one term of rank one for each target. Calling it solves with it."""

    def __init__(self, coordinates: Coordinates, point: Tensor, gradient: Tensor) -> None:
        self.coordinates = coordinates
        share = coordinates.pool.rsqrt().mul_(point)
        alone = slopes(point, gradient).abs_().clamp_(max=1).mul_(2).add_(share.abs().clamp_(1e-6, 1))
        self.inverse = torch.where(coordinates.is_amount, alone, coordinates.stiffness).reciprocal_()
        self.together = share.mul_(2)
        self.solved = self.together * self.inverse
        self.divisor = 1 + self._row_sums(self.solved)

    def _row_sums(self, vector: Tensor) -> Tensor | int:
        by_row = self.coordinates.by_row
        together = self.together
        return sum(torch.linalg.vecdot(by_row(vector, span), by_row(together, span)) for span in self.coordinates.rows)

    def __call__(self, vector: Tensor) -> Tensor:
        result = vector * self.inverse
        by_row = self.coordinates.by_row
        weights = self._row_sums(result) / self.divisor  # Sherman and Morrison's formula
        for span in self.coordinates.rows:
            assert isinstance(weights, Tensor)
            by_row(result, span).addcmul_(by_row(self.solved, span), weights[:, None], value=-1)
        return result


def solver_for(
    coordinates: Coordinates, point: Tensor, gradient: Tensor, metric: Tensor | None, held: Tensor
) -> Callable[[Tensor], Tensor]:
    """With an engine's own `metric`, if it has one. That lacks what a square root adds, which matters near zero.

    The `held` entries are at a limit, so the others cannot count on their moving.
    """
    if metric is None:
        return Curvature(coordinates, point, gradient)
    metric = metric.index_fill(0, held, 0).index_fill_(1, held, 0)
    metric[held, held] = 1
    added = torch.where(coordinates.is_amount, 2 * slopes(point, gradient).abs().clamp(max=1), 0)
    return torch.linalg.inv(metric + torch.diag(added + 1e-8 * metric.diagonal() + 1e-7)).mv


def lifted_from_zero(coordinates: Coordinates, point: Tensor) -> Tensor:
    """Zero is a stationary point of a square root, so no free amount may start there."""
    return torch.where(coordinates.is_amount & (point == 0), 0.1 * coordinates.typical, point)


def lifted_where_rising(coordinates: Coordinates, point: Tensor, gradient: Tensor, tolerance: float) -> Tensor | None:
    """The point with every amount raised that is all but zero and wants to grow; None if there is none."""
    slope = slopes(point, gradient)
    count = slope / (1 + slope).square()
    stuck = coordinates.is_amount & (point.square() < count / 2) & (slope.square() * coordinates.pool > 2 * tolerance)
    return torch.where(stuck, count.sqrt(), point) if stuck.any() else None


def snapped_to_zero(coordinates: Coordinates, point: Tensor, gradient: Tensor) -> Tensor | None:
    """The point with exact zeros for links that belong at zero, or that nothing depends on; None if there is none."""
    vanishing = coordinates.is_link & (point != 0) & ((point.square() < -slopes(point, gradient)) | (gradient == 0))
    return torch.where(vanishing, 0, point) if vanishing.any() else None
