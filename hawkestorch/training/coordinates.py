"""The flat vector that optimisers move, and its map to the model's parameters.

A mass (a baseline or an excitation) becomes the square root of the number of events it explains, and a decay its
logarithm, scaled to match. The likelihood then curves by about the same amount in every direction, whatever the units.
The scales depend on the data, so they live here and not in the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..data.shard import Summary
from ..models.model import Model
from ..models.quantity import Kind, Quantity

_LOGGED = ("rate", "chance")  # moved by their logarithm, or that of their odds


class _Block(NamedTuple):
    parameter: nn.Parameter
    kind: Kind
    scale: Tensor
    span: slice


class Coordinates:
    def __init__(self, model: Model, summary: Summary) -> None:
        sizes, by_target, device = model._sizes(summary), model._by_target(), model._like.device
        self.blocks: list[_Block] = []
        self.rows: list[slice] = []  # the spans of masses that are laid out `[target, ...]`
        self.exposure = torch.tensor(summary.exposure, device=device)[:, None]
        size = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
        self.masses = torch.zeros(size, dtype=torch.bool, device=device)  # entries that are masses, and not masked
        self.links = torch.zeros_like(self.masses)  # the masses that may end at exactly zero
        self.typical = torch.empty(size, dtype=torch.float64, device=device)  # a large but sensible move
        self.pool = torch.full_like(self.typical, summary.exposure.sum())  # the events that a mass competes for
        self.stiffness = torch.empty_like(self.typical)  # the curvature expected of an entry that is not a mass
        end = 0
        for name, value in model._values().items():
            quantity = value if isinstance(value, Quantity) else None
            for parameter in value.parameters() if isinstance(value, Quantity) else [value]:
                if not parameter.requires_grad:
                    continue
                kind = "real" if quantity is None else quantity.kind
                span = slice(end, end := end + parameter.numel())
                events = sizes[quantity] if quantity in sizes else summary.exposure.sum() / parameter.numel()
                scale = torch.tensor(np.sqrt(events) / (2 if kind in _LOGGED else 1), device=device)
                self.blocks.append(_Block(parameter, kind, scale, span))
                self.typical[span].view_as(parameter).copy_(scale)
                self.stiffness[span] = 0.6 if kind in _LOGGED else 2.0
                if quantity is not None and kind == "mass":
                    self.masses[span].view_as(parameter)[...] = True if quantity.mask is None else quantity.mask
                    self.links[span] = self.masses[span] & (not name.startswith("baseline"))
                    competitors = parameter.numel()
                    if quantity in by_target:
                        self.rows.append(span)
                        self.by_row(self.pool, span).copy_(self.exposure)
                        competitors //= len(self.exposure)
                    self.typical[span] = (self.pool[span] / competitors).sqrt()
        self.parameters = [block.parameter for block in self.blocks]

    def by_row(self, vector: Tensor, span: slice) -> Tensor:
        return vector[span].view(len(self.exposure), -1)

    @torch.no_grad()
    def read(self) -> Tensor:
        point = torch.empty_like(self.masses, dtype=torch.float64)
        for parameter, kind, scale, span in self.blocks:
            raw = parameter.double()
            if kind == "chance":
                raw = torch.minimum(raw.square(), 1 / raw.square()).logit(1e-300).clamp(max=30)
            point[span] = (scale * (raw.square().log() if kind == "rate" else raw)).flatten()
        return point

    @torch.no_grad()
    def write(self, point: Tensor) -> None:
        for parameter, kind, scale, span in self.blocks:
            value = point[span].view_as(parameter) / scale
            parameter.copy_(
                (value / 2).exp() if kind == "rate" else value.sigmoid().sqrt() if kind == "chance" else value
            )

    @torch.no_grad()
    def gradient(self, raw_gradients: Sequence[Tensor | None]) -> Tensor:
        """The chain rule, from the parameters as they are now."""
        gradient = torch.zeros_like(self.masses, dtype=torch.float64)
        for (parameter, kind, scale, span), raw in zip(self.blocks, raw_gradients, strict=True):
            if raw is not None:
                raw = raw * (1 - parameter.square()) if kind == "chance" else raw
                torch.div(raw * parameter / 2 if kind in _LOGGED else raw, scale, out=gradient[span].view_as(parameter))
        return gradient

    def longest_step(self, direction: Tensor) -> float:
        """How far along `direction` no decay changes by more than a factor of e²."""
        rates = [block for block in self.blocks if block.kind in _LOGGED]
        moves = [float((direction[span].view_as(p) / scale).abs().max()) for p, _, scale, span in rates]
        return 2 / max([*moves, 1e-300])
