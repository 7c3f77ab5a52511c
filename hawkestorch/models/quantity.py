"""A model's named parameter: raw inside, natural units outside."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..data.checks import as_floats, require
from ..ops.likelihood import require_sign

Kind = Literal["mass", "rate", "chance", "real"]


class Quantity(nn.Module):
    """Calling it gives the value.

    A "mass" may be zero and a "rate" may not. Both are learned as their square root, which keeps them valid under any
    optimiser and, unlike a logarithm, survives a trip through natural units bit for bit. A "chance" is a rate below 1,
    and a raw value past 1 stands for its inverse. A fixed value is a buffer, and so is a `floor`.
    """

    mask: Tensor | None
    floor: Tensor | None

    def __init__(
        self,
        name: str,
        kind: Kind,
        shape: tuple[int, ...],
        value: Any,
        placeholder: Any,
        mask: Any = None,
        floored: bool = False,
    ) -> None:
        super().__init__()
        self.kind, self.fixed, self.given = kind, False, value is not None
        array = self.checked(name, placeholder if value is None else value)
        if self.given and array.ndim and array.shape != shape:
            raise ValueError(f"{name} must have shape {list(shape)}; got {list(array.shape)}")
        self.register_buffer("mask", None if mask is None else torch.tensor(mask), persistent=False)
        self.register_buffer("floor", torch.zeros((), dtype=torch.float64) if floored else None)
        self.raw = nn.Parameter(torch.empty(shape, dtype=torch.float64))
        self.assign(array)
        self._exact = array.copy() if self.given else None  # for `fix`, since a square root can cost a last bit
        self._before_fit: Tensor | None = None

    def checked(self, name: str, value: Any) -> np.ndarray:
        array = as_floats(name, value)
        if self.kind != "real":
            require_sign(name, array, strict=self.kind != "mass")
        if self.kind == "chance":
            require(array < 1, f"{name} must be below 1", array)
        return array

    def forward(self) -> Tensor:
        if self.fixed:
            return self.get_buffer("held")
        value = self.raw if self.kind == "real" else self.raw.square()
        if self.kind == "chance":
            value = torch.minimum(value, 1 / value.clamp(min=1)).clamp(max=1 - torch.finfo(value.dtype).eps)
        value = value if self.floor is None else value.clamp(min=self.floor)
        return value if self.mask is None else value * self.mask

    @torch.no_grad()
    def assign(self, value: Any) -> None:
        stored = self.get_buffer("held") if self.fixed else self.raw
        value = value if isinstance(value, Tensor) else torch.tensor(np.asarray(value, dtype=np.float64))
        value = value.to(stored.device) * (1 if self.mask is None else self.mask)
        stored.copy_(value if self.fixed or self.kind == "real" else value.sqrt())

    def fix(self) -> None:
        if not self.fixed:
            self.register_buffer("held", self().detach().clone())
            del self.raw
            self.fixed = True
            if self._exact is not None:
                self.assign(self._exact)

    def start(self, from_data: Any) -> None:
        """Begin a fit: from the data's suggestion, unless a value was given. Each new fit begins from that again."""
        if not self.given:
            self.assign(from_data)
        elif self._before_fit is None:
            self._before_fit, self._exact = self().detach().clone(), None
        else:
            self.assign(self._before_fit)

    def restart(self, suggestions: Callable[[int], Any], attempt: int) -> None:
        """`start`, for one of several attempts. A given value is the first, and the data's suggestions follow it."""
        self.start(suggestions(attempt))
        if attempt and self.given and not self.fixed:
            self.assign(suggestions(attempt - 1))

    def mark_given(self) -> None:
        self.given, self._exact, self._before_fit = True, None, None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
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
            found[path.removesuffix(".value")] = child
        else:
            found.update(child.named_parameters(path, recurse=False))
    return found


def natural(value: Quantity | nn.Parameter) -> np.ndarray:
    return (value() if isinstance(value, Quantity) else value).detach().cpu().numpy().copy()
