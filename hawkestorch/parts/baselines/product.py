"""A product of baselines, such as a daily cycle whose level follows a trend."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...data.shard import DataScales
from ..part import Sizes
from ..quantity import Quantity
from .base import Baseline, Combination
from .quadrature import FEW_POINTS, ByQuadrature


class Product(ByQuadrature, Combination):
    """Several baselines multiplied, as `a * b` gives. Their parameters are named `baseline.parts.0.…` and so on.

    One part carries the scale: the first that has no `level`, or else the first. The other parts' levels are held, at
    1 unless they were given. Two parts with no `level` can be scaled against each other, so only their product is
    identified.
    """

    def build(self, num_nodes: int) -> None:
        super().build(num_nodes)
        for part in self._shapes():
            if _level_of(part) is not None:
                part.get_submodule("level").fix()  # type: ignore[operator]

    def _shapes(self) -> list[Baseline]:
        """The parts that do not carry the scale."""
        carrier = next((part for part in self.members if _level_of(part) is None), self.members[0])
        return [part for part in self.members if part is not carrier]

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return torch.stack([part.rate(times, nodes).double() for part in self.members]).prod(0)

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        """If only one factor changes over all the spans, the others come out of the integral."""
        if not len(nodes):
            return torch.zeros_like(starts)
        first = float(starts.min())
        last = float(ends.max())
        varying = [part for part in self.members if _changes_in(part, first, last)]
        if len(varying) > 1:
            return super().integral(starts, ends, nodes)
        middles = torch.full_like(starts, (first + last) / 2)
        steady = [part.rate(middles, nodes).double() for part in self.members if part not in varying]
        own = varying[0].integral(starts, ends, nodes).double() if varying else ends - starts
        return torch.stack([own, *steady]).prod(0)

    def _panels(self, start: float, end: float) -> tuple[np.ndarray, int]:
        edges, order = super()._panels(start, end)
        smooth = [part for part in self.members if part.points_per_panel() > 1]
        needed = [np.median(np.diff([start, *part.panel_edges(start, end), end])) for part in smooth]
        is_fine = bool(smooth) and np.diff(edges, prepend=start, append=end).max() < 0.01 * min(needed)
        return edges, FEW_POINTS if is_fine else order

    def mean_rate(self) -> Tensor:
        """Over the longest period, if every other period fits into it a whole number of times."""
        periods = [period for part in self.members if not part.is_constant for period in part.period_lengths()] or [1]
        longest = max(period or np.inf for period in periods)
        if not all(period and np.isclose(longest / period, np.round(longest / period)) for period in periods):
            return super().mean_rate()
        nodes = self.tensor_of(np.arange(self.num_nodes or 0))
        starts = torch.zeros_like(nodes, dtype=torch.float64)
        return self.integral(starts, starts + longest, nodes) / longest

    def start_from(self, summary: DataScales, share: float) -> None:
        at_a_rate_of_one = replace(summary, counts=np.full(len(summary.counts), summary.duration))
        for part in self.members:
            if part in self._shapes():
                part.start_from(at_a_rate_of_one, 1.0)
            else:
                part.start_from(summary, share)

    def step_sizes(self, summary: DataScales) -> Sizes:
        sizes = super().step_sizes(summary)
        for part in self._shapes():
            for quantity in part.step_sizes(summary):
                if quantity.kind == "nonnegative":  # a unit of it multiplies the carrier's rate
                    sizes[quantity] = sizes[quantity] * summary.exposure.mean() / summary.duration
        return sizes


def _changes_in(part: Baseline, start: float, end: float) -> bool:
    return not part.is_constant and (part.points_per_panel() > 1 or len(part.panel_edges(start, end)) > 0)


def _level_of(part: Baseline) -> Quantity | None:
    level = getattr(part, "level", None)
    return level if isinstance(level, Quantity) else None
