"""Baselines whose integral has no closed form."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from ..part import POINTS
from .base import Baseline

FEW_POINTS = 3  # enough for a panel that is under a hundredth of what the smooth parts need
Rate = Callable[[Tensor, Tensor], Tensor]


class ByQuadrature(Baseline):
    """The integral is a Gauss-Legendre sum over the panels of `panel_edges`, which makes it exact to rounding error."""

    def _panels(self, start: float, end: float) -> tuple[np.ndarray, int]:
        """The edges strictly between `start` and `end`, and the number of points for each panel."""
        return self.panel_edges(start, end), self.points_per_panel()

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        return self._integral_of(self.rate, starts, ends, nodes)

    def _integral_of(self, rate: Rate, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        if not len(nodes):
            return torch.zeros_like(starts)
        first = float(starts.min())
        inner, order = self._panels(first, float(ends.max()))
        places, weights = map(self.tensor_of, np.polynomial.legendre.leggauss(order))

        def over(lows: Tensor, highs: Tensor, own: Tensor) -> Tensor:
            """Over intervals that each lie inside one panel."""
            halves = (highs - lows) / 2
            times = ((lows + halves)[:, None] + halves[:, None] * places).flatten()
            blocks = zip(times.split(POINTS), own.repeat_interleave(order).split(POINTS), strict=True)
            return torch.cat([rate(*block).double() for block in blocks]).view(-1, order) @ weights * halves

        edges = self.tensor_of(np.append(first, inner))
        low_panels = torch.searchsorted(edges, starts.contiguous(), right=True) - 1
        high_panels = torch.searchsorted(edges, ends.contiguous(), right=True) - 1
        is_inside_one = low_panels == high_panels
        after_low = (low_panels + 1).clamp(max=len(edges) - 1)
        head = over(starts, torch.where(is_inside_one, ends, edges[after_low]), nodes)
        if is_inside_one.all():
            return head
        distinct, rows = nodes.unique(return_inverse=True)
        panels = torch.stack([over(edges[:-1], edges[1:], node.expand(len(inner))) for node in distinct])
        running = nn.functional.pad(panels.cumsum(1), (1, 0))
        middle = running[rows, high_panels] - running[rows, after_low]
        tail = over(edges[high_panels], ends, nodes)
        return head + torch.where(is_inside_one, 0, middle + tail)

    def entries_per_node(self) -> int:
        return POINTS  # a window may have very many panels, so a fit integrates one node at a time
