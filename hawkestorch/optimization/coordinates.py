"""The flat vector that optimisers move, and its maps to the model's parameters and to natural units.

An amount (a baseline or an excitation) becomes the square root of the number of events it explains, and a decay its
logarithm, scaled to match. The likelihood then curves by about the same amount in every direction, whatever the units.
The scales depend on the data, so they live here and not in the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..data.shard import DataScales
from ..models.model import Model
from ..parts.limits import Limits
from ..parts.part import Sizes
from ..parts.quantity import Kind, Quantity, is_learned, named_values, natural
from .limits import Box

_LOGGED = ("positive", "probability")  # moved by their logarithm, or that of their odds


class ParameterBlock(NamedTuple):
    """One learned parameter's place in the vector."""

    name: str
    value: Quantity | nn.Parameter
    parameter: nn.Parameter  # the raw tensor
    kind: Kind
    events: np.ndarray | float  # that rest on a unit of it
    scale: Tensor
    span: slice


class Coordinates:
    def __init__(self, model: Model, summary: DataScales) -> None:
        device = model.process.device
        self.values = named_values(model)
        self.blocks = _blocks(self.values, model.process.step_sizes(summary), summary)
        self.parameters = [block.parameter for block in self.blocks]
        self.rows: list[slice] = []  # the spans of amounts that are laid out `[target, ...]`
        self.exposure = torch.tensor(summary.exposure, device=device)[:, None]
        size = sum(parameter.numel() for parameter in self.parameters)
        self.is_amount = torch.zeros(size, dtype=torch.bool, device=device)  # nonnegative, and not masked
        self.is_link = torch.zeros_like(self.is_amount)  # an amount that may end at exactly zero
        self.typical = torch.empty(size, dtype=torch.float64, device=device)  # a large but sensible move
        self.pool = torch.full_like(self.typical, summary.exposure.sum())  # the events that an amount competes for
        self.stiffness = torch.empty_like(self.typical)  # the curvature expected of an entry that is not an amount
        for name, value, parameter, kind, _, scale, span in self.blocks:
            self.typical[span].view_as(parameter).copy_(scale)
            self.stiffness[span] = 0.6 if kind in _LOGGED else 2.0
            if isinstance(value, Quantity) and kind == "nonnegative":
                self.is_amount[span].view_as(parameter)[...] = True if value.mask is None else value.mask
                self.is_link[span] = self.is_amount[span] & (not name.startswith(("baseline", "transmission")))
                competitors = parameter.numel()
                if value.is_by_target:
                    self.rows.append(span)
                    self.by_row(self.pool, span).copy_(self.exposure)
                    competitors //= len(self.exposure)
                self.typical[span] = (self.pool[span] / competitors).sqrt()

    def hold_at_zero(self, links: Sequence[Quantity], kept: np.ndarray) -> None:
        """All but the `kept` pairs, which must be at zero. They have no gradient there, and are now never lifted."""
        for block in self.blocks:
            if block.value in links:
                for flags in self.is_amount, self.is_link:
                    flags[block.span].view(*kept.shape, -1)[torch.from_numpy(~kept)] = False

    def box(self, limits: dict[Quantity, Limits]) -> Box:
        entries = [self.typical.new_zeros(0, dtype=torch.int64)]
        ends = [self.typical.new_zeros(2, 0)]
        for _, value, parameter, kind, _, scale, span in self.blocks:
            if isinstance(value, Quantity) and value in limits:
                low, high = (np.broadcast_to(end, parameter.shape) for end in limits[value][:2])
                own = self.typical.new_tensor(np.stack([low, high]))
                if kind in _LOGGED:
                    own = own.clamp(min=0).log() if kind == "positive" else own.clamp(0, 1).logit()
                ends.append((scale * own).view(2, -1))
                entries.append(torch.arange(span.start, span.stop, device=own.device))
        lows, highs = torch.cat(ends, 1)
        return Box(torch.cat(entries), lows, highs)

    def roles(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry: whether no mask holds it, and the target that it alone affects, or −1 if all share it."""
        is_free = np.ones(len(self.typical), bool)
        targets = np.full(len(self.typical), -1)
        for _, value, parameter, _, _, _, span in self.blocks:
            if isinstance(value, Quantity) and value.mask is not None:
                is_free[span] = np.broadcast_to(value.mask.cpu().numpy(), parameter.shape).ravel()
            if isinstance(value, Quantity) and value.is_by_target:
                targets[span] = np.arange(parameter.numel()) // parameter[0].numel()
        return is_free, targets

    def by_row(self, vector: Tensor, span: slice) -> Tensor:
        return vector[span].view(len(self.exposure), -1)

    @torch.no_grad()
    def read(self) -> Tensor:
        point = torch.empty_like(self.is_amount, dtype=torch.float64)
        for _, _, parameter, kind, _, scale, span in self.blocks:
            raw = parameter.double()
            if kind == "probability":
                raw = torch.minimum(raw.square(), 1 / raw.square()).logit(1e-300).clamp(max=30)
            point[span] = (scale * (raw.square().log() if kind == "positive" else raw)).flatten()
        return point

    @torch.no_grad()
    def write(self, point: Tensor) -> None:
        for _, _, parameter, kind, _, scale, span in self.blocks:
            value = point[span].view_as(parameter) / scale
            parameter.copy_(
                (value / 2).exp() if kind == "positive" else value.sigmoid().sqrt() if kind == "probability" else value
            )

    @torch.no_grad()
    def gradient(self, raw_gradients: Sequence[Tensor | None]) -> Tensor:
        """The chain rule, from the parameters as they are now."""
        gradient = torch.zeros_like(self.is_amount, dtype=torch.float64)
        for (_, _, parameter, kind, _, scale, span), raw in zip(self.blocks, raw_gradients, strict=True):
            if raw is not None:
                raw = raw * (1 - parameter.square()) if kind == "probability" else raw
                torch.div(raw * parameter / 2 if kind in _LOGGED else raw, scale, out=gradient[span].view_as(parameter))
        return gradient

    def natural(self) -> np.ndarray:
        """The same entries in natural units, from the parameters as they are now."""
        return np.concatenate([np.zeros(0), *(natural(block.value).ravel() for block in self.blocks)])

    @torch.no_grad()
    def write_natural(self, entries: np.ndarray) -> None:
        for block in self.blocks:
            given = torch.from_numpy(entries[block.span]).view_as(block.parameter)
            block.parameter.copy_(given if block.kind == "real" else given.sqrt())

    @torch.no_grad()
    def natural_gradient(self, raw_gradients: Sequence[Tensor | None]) -> np.ndarray:
        gradient = np.zeros(len(self.typical))
        for block, raw in zip(self.blocks, raw_gradients, strict=True):
            if raw is not None:
                own = raw if block.kind == "real" else (raw / (2 * block.parameter)).nan_to_num(0)
                gradient[block.span] = own.cpu().numpy().ravel()
        return gradient

    def log_jacobian(self, point: Tensor) -> Tensor:
        """log |∂ natural / ∂ point| of each entry, which carries a density in natural units over to these."""
        parts = [point[:0]]
        for block in self.blocks:
            value = point[block.span].view_as(block.parameter) / block.scale
            logs = {
                "real": torch.zeros_like(value),
                "nonnegative": (2 * value).abs().log(),
                "positive": value,
                "probability": nn.functional.logsigmoid(value) + nn.functional.logsigmoid(-value),
            }
            parts.append((logs[block.kind] - block.scale.log()).flatten())
        return torch.cat(parts)

    def keyed(self, entries: np.ndarray, fill: object) -> dict[str, np.ndarray]:
        """By name and in the parameters' shapes. Those that are not learned are full of `fill`."""
        own = {block.name: entries[block.span].reshape(block.parameter.shape) for block in self.blocks}
        return {
            name: own[name] if name in own else np.full(natural(value).shape, fill, entries.dtype)
            for name, value in self.values.items()
        }

    def longest_step(self, direction: Tensor) -> float:
        """How far along `direction` no decay changes by more than a factor of e²."""
        rates = [block for block in self.blocks if block.kind in _LOGGED]
        moves = [float((direction[span].view_as(p) / scale).abs().max()) for _, _, p, _, _, scale, span in rates]
        return 2 / max([*moves, 1e-300])


def _blocks(values: dict[str, Quantity | nn.Parameter], sizes: Sizes, summary: DataScales) -> list[ParameterBlock]:
    blocks: list[ParameterBlock] = []
    for name, value in values.items():
        if is_learned(value):
            parameter = value.raw if isinstance(value, Quantity) else value
            kind: Kind = value.kind if isinstance(value, Quantity) else "real"
            even_share = float(summary.exposure.sum()) / parameter.numel()
            events = sizes.get(value, even_share) if isinstance(value, Quantity) else even_share
            scale = torch.tensor(np.sqrt(events) / (2 if kind in _LOGGED else 1), device=parameter.device)
            first = blocks[-1].span.stop if blocks else 0
            blocks.append(
                ParameterBlock(name, value, parameter, kind, events, scale, slice(first, first + parameter.numel()))
            )
    return blocks
