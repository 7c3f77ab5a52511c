"""A model's named parameter: raw inside, natural units outside."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..ops.checks import require_sign
from ..support.arguments import as_floats, require

Kind = Literal["nonnegative", "positive", "probability", "real"]


class Quantity(nn.Module):
    """Calling it gives the value.

    Nonnegative and positive values are learned as their square root, which keeps them valid under any optimiser and,
    unlike a logarithm, survives a trip through natural units bit for bit. So is a probability, and a raw value past 1
    stands for its inverse. A fixed value is a buffer, and so is a `floor`.

    `axes` names the leading axes: "node", "target", "source", "k" for a component, "factor", "lag" or "bin".
    """

    mask: Tensor | None
    floor: Tensor | None
    is_hidden = False  # from `named_values`, as a Poisson model's zero excitation is
    _are_zeros_counted = False  # since it was last assigned, started or loaded

    def __init__(
        self,
        name: str,
        kind: Kind,
        shape: tuple[int, ...],
        value: ArrayLike | None,
        placeholder: ArrayLike | None,
        axes: tuple[str, ...] = (),
        mask: np.ndarray | None = None,
        floored: bool = False,
    ) -> None:
        super().__init__()
        self.kind = kind
        self.axes = axes
        self.fixed = False
        self.given = value is not None
        array = self.checked(name, placeholder if value is None else value)
        if self.given and array.ndim and array.shape != shape:
            raise ValueError(f"{name} must have shape {list(shape)}; got {list(array.shape)}")
        self.register_buffer("mask", None if mask is None else torch.tensor(mask), persistent=False)
        self.register_buffer("floor", torch.zeros((), dtype=torch.float64) if floored else None)
        self.raw = nn.Parameter(torch.empty(shape, dtype=torch.float64))
        self.assign(array)
        self._exact = array.copy() if self.given else None  # for `fix`, since a square root can cost a last bit
        self._before_fit: Tensor | None = None

    @property
    def is_by_target(self) -> bool:
        """Whether its first axis is the target, so that each entry affects the rate of one node only."""
        return self.axes[:1] in (("target",), ("node",))

    def checked(self, name: str, value: object) -> np.ndarray:
        array = as_floats(name, value)
        if self.kind != "real":
            require_sign(name, array, strict=self.kind != "nonnegative")
        if self.kind == "probability":
            require(array < 1, f"{name} must be below 1", array)
        return array

    def forward(self) -> Tensor:
        if self.fixed:
            return self.get_buffer("held")
        value = self.raw if self.kind == "real" else self.raw.square()
        if self.kind == "probability":
            value = torch.minimum(value, 1 / value.clamp(min=1)).clamp(max=1 - torch.finfo(value.dtype).eps)
        value = value if self.floor is None else value.clamp(min=self.floor)
        return value if self.mask is None else value * self.mask

    def at(self, index: tuple[Tensor, ...]) -> Tensor:
        """Some entries of a nonnegative value, without the mask, and without computing the rest."""
        return self.get_buffer("held")[index] if self.fixed else self.raw[index].square()

    @torch.no_grad()
    def assign(self, value: ArrayLike) -> None:
        self._are_zeros_counted = False
        stored = self.get_buffer("held") if self.fixed else self.raw
        value = value if isinstance(value, Tensor) else torch.tensor(np.asarray(value, dtype=np.float64))
        value = value.to(stored.device)
        value = value if self.mask is None else value * self.mask
        stored.copy_(value if self.fixed or self.kind == "real" else value.sqrt())

    def _is_stuck(self) -> Tensor | None:
        """At 0, where a square root has no gradient. None if no entry can be."""
        if self.kind == "real" or not is_learned(self):
            return None
        return self.raw == 0 if self.mask is None else (self.raw == 0) & self.mask

    def count_new_zeros(self) -> int:
        """The stuck entries, once for each time that the values were set, since counting waits for a GPU."""
        is_stuck = None if self._are_zeros_counted else self._is_stuck()
        self._are_zeros_counted = True
        return 0 if is_stuck is None else int(is_stuck.sum())

    @torch.no_grad()
    def lift_zeros(self, to: float) -> None:
        is_stuck = self._is_stuck()
        if is_stuck is not None:
            self.raw.masked_fill_(is_stuck, to**0.5)

    def fix(self) -> None:
        if not self.fixed:
            self.register_buffer("held", self().detach().clone())
            del self.raw
            self.fixed = True
            if self._exact is not None:
                self.assign(self._exact)

    def start(self, from_data: ArrayLike) -> None:
        """Begin a fit: from the data's suggestion, unless a value was given. Each new fit begins from that again."""
        if not self.given:
            self.assign(from_data)
        elif self._before_fit is None:
            self._before_fit = self().detach().clone()
            self._exact = None
        else:
            self.assign(self._before_fit)

    def restart(self, suggestions: Callable[[int], ArrayLike], attempt: int) -> None:
        """`start`, for one of several attempts. A given value is the first, and the data's suggestions follow it."""
        self.start(suggestions(attempt))
        if attempt and self.given and not self.fixed:
            self.assign(suggestions(attempt - 1))

    def mark_given(self) -> None:
        self.given = True
        self._are_zeros_counted = False
        self._exact = self._before_fit = None

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state, prefix, *arguments)
        if prefix + ("held" if self.fixed else "raw") in state:
            self.mark_given()

    def extra_repr(self) -> str:
        return in_brief(natural(self)) + ", fixed" * self.fixed


def in_brief(array: np.ndarray) -> str:
    """The numbers on one line or, if they are many, their shape and range."""
    if array.size > 18:
        return f"shape {list(array.shape)}, from {array.min():.4g} to {array.max():.4g}, mean {array.mean():.4g}"
    text = np.array2string(array, separator=", ", formatter={"float_kind": "{:.4g}".format})
    return " ".join(text.split())


def named_values(module: nn.Module) -> dict[str, Quantity | nn.Parameter]:
    """Every parameter by its public name. A part's `value` goes by the part's own name."""
    found: dict[str, Quantity | nn.Parameter] = {}
    for path, child in module.named_modules():
        if isinstance(child, Quantity):
            found |= {} if child.is_hidden else {path.removesuffix(".value"): child}
        else:
            found.update(child.named_parameters(path, recurse=False))
    return found


def is_learned(value: Quantity | nn.Parameter) -> bool:
    return not value.fixed and value.raw.requires_grad if isinstance(value, Quantity) else value.requires_grad


def natural(value: Quantity | nn.Parameter) -> np.ndarray:
    return (value() if isinstance(value, Quantity) else value).detach().cpu().numpy().copy()
