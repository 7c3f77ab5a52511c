"""Baselines whose integral has no closed form."""

import numpy as np
import torch
from torch import Tensor

from ..part import POINTS
from .base import Baseline
from .panels import Rate, integrated

FEW_POINTS = 3  # enough for a panel that is under a hundredth of what the smooth parts need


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
        return integrated(rate, starts, ends, nodes, np.append(first, inner), order)

    def entries_per_node(self) -> int:
        return POINTS  # a window may have very many panels, so a fit integrates one node at a time
