"""Triggering that rises and falls with time."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales
from .baselines import Baseline, Product, Sum
from .limits import Limits
from .part import Part, Sizes
from .quantity import Quantity, is_learned, natural


class Transmission(Part):
    """A factor on the whole excitation: a baseline of one node, over its mean in the training `window`.

    Until a fit there is no window, and the factor is the curve as it was given.
    """

    def __init__(self, curve: Baseline) -> None:
        super().__init__()
        if not isinstance(curve, Baseline):
            raise TypeError(f"transmission must be a baseline, such as ht.baselines.Walk(); got {curve!r}")
        if curve.num_nodes not in (None, 1):
            raise ValueError(
                f"a transmission is one curve for all nodes, but this one has values for {curve.num_nodes}"
            )
        curve.attach_to(1)
        self.curve = curve
        self.window = Quantity("window", "real", (2,), None, 0.0)
        self.window.fix()
        for quantity in self._quantities():
            quantity.axes = tuple("curve" if axis == "node" else axis for axis in quantity.axes)
        for scale in _scales_of(curve):
            if natural(scale[0]).size == 1:  # which has no effect, and so needs no value
                scale[0].mark_given()

    def _quantities(self) -> list[Quantity]:
        return [module for module in self.curve.modules() if isinstance(module, Quantity)]

    def rate(self, times: Tensor) -> Tensor:
        """The factor at float64 `times`."""
        return self.curve.checked_rate(times, torch.zeros_like(times, dtype=torch.int64)) / self._mean()

    def in_bins(self, bins: Tensor) -> Tensor:
        """The factor's mean over each bin."""
        return self.curve.integral(bins, bins + 1, torch.zeros_like(bins, dtype=torch.int64)) / self._mean()

    def _mean(self) -> Tensor | float:
        first, last = self.window().double()[:, None]
        if first == last:
            return 1.0
        return self.curve.integral(first, last, torch.zeros_like(first, dtype=torch.int64)) / (last - first)

    def start_from(self, summary: DataScales) -> None:
        self.window.assign(summary.watch.span)
        self.curve.start_from(replace(summary, counts=np.array([summary.duration])), 1.0)

    def step_sizes(self, summary: DataScales) -> Sizes:
        events = summary.exposure.sum()
        sizes = self.curve.step_sizes(replace(summary, counts=np.array([events])))
        per_unit = events / summary.duration  # a unit of a nonnegative value multiplies the rate of offspring
        return {each: size * per_unit if each.kind == "nonnegative" else size for each, size in sizes.items()}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        return {}

    @torch.enable_grad()
    def redundant(self) -> dict[Quantity, np.ndarray]:
        """The curve's scale has no effect, so standard errors hold the value in each factor that adds most to it."""
        mean = self._mean()
        if not isinstance(mean, Tensor):
            return {}
        held = {}
        for quantity, *_ in _scales_of(self.curve):
            shares = quantity.raw * torch.autograd.grad(mean, quantity.raw, retain_graph=True)[0]
            held[quantity] = np.arange(shares.numel()) == int(shares.argmax())
        return held

    @torch.no_grad()
    def normalise(self) -> None:
        """Scale the curve itself to a mean of 1, if its scale is learned. The factor stays as it is."""
        mean = float(self._mean())
        scales = _scales_of(self.curve)
        if scales and 0 < mean < np.inf and abs(mean - 1) > 1e-12:  # so that doing it twice changes no bit
            for quantity in scales[0]:
                quantity.assign(quantity() / mean)


def _scales_of(curve: Baseline) -> list[list[Quantity]]:
    """For each factor of the curve whose scale is learned, the values to which it is proportional."""
    if isinstance(curve, Product):
        return [scale for part in curve.members for scale in _scales_of(part)]
    if isinstance(curve, Sum):
        by_part = [_scales_of(part) for part in curve.members]
        return [[each for scales in by_part for each in scales[0]]] if all(by_part) else []
    amounts = curve.cell_rates() or getattr(curve, "level", None)
    return [[amounts]] if isinstance(amounts, Quantity) and is_learned(amounts) else []
