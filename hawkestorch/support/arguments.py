"""Turning what users pass into arrays and numbers, or one clear error."""

import inspect
import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from torch import Tensor

MAX_NODES = 10_000_000


def warn_caller(message: str) -> None:
    """A warning that points at the user's own line, however deep in the package or in torch it arose."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("hawkestorch", "torch"):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


def _detached(name: str, tensor: "Tensor") -> "Tensor":
    import torch  # which whoever made the tensor has loaded

    if getattr(tensor, "requires_grad", False) and torch.is_grad_enabled():
        warn_caller(
            f"The tensor for {name} requires a gradient, but only its values are taken, so it will get none. "
            "ht.ops.log_likelihood passes gradients to a baseline, an excitation, decays and each event's weight. "
            "If none is wanted, pass tensor.detach()"
        )
    tensor = tensor.detach().cpu()
    return tensor.float() if tensor.dtype == torch.bfloat16 else tensor


def as_array(name: str, values: object) -> np.ndarray:
    if hasattr(values, "detach"):
        values = _detached(name, cast("Tensor", values))
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{name} has {np.ma.count_masked(values):,} masked value(s); fill them, or leave them out")
    try:
        return np.asarray(values)
    except RuntimeError:  # from torch, for tensors in a list that require a gradient
        if not isinstance(values, list | tuple):
            raise
        return as_array(name, [as_array(name, each) for each in values])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None


def unmasked_rows(times: np.ma.MaskedArray, values: ArrayLike | None) -> ArrayLike | None:
    """The rows of `values` whose time is not masked. Another number of rows is left for the caller to refuse."""
    if values is None or np.shape(values)[:1] != times.shape:
        return values
    return np.asanyarray(values)[~np.ma.getmaskarray(times)]


def as_floats(name: str, values: object) -> np.ndarray:
    """Finite float64 values; the error names the first row that is not."""
    array = as_array(name, values)
    if array.dtype.kind in "Mm":
        raise ValueError(f"{name} must be numbers; use read_events to turn dates into numbers")
    try:
        if array.dtype.kind == "c":
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers; got values of type {array.dtype}") from None
    require(np.isfinite(array), f"{name} must be finite", array)
    return array


def require(holds: np.ndarray, rule: str, values: np.ndarray) -> None:
    """Raise `rule` unless `holds` everywhere, with the number of exceptions and the first of them."""
    if holds.all():
        return
    where = np.unravel_index(np.argmin(holds), holds.shape)
    place = "" if not where else f" in row {where[0]}" if len(where) == 1 else f" at {[int(i) for i in where]}"
    others = holds.size - np.count_nonzero(holds) - 1
    raise ValueError(f"{rule}; got {values[where]}{place}" + (f" and {others:,} more" if others else ""))


def as_number(name: str, value: object, least: float = -math.inf, *, strict: bool = False) -> float:
    array = as_floats(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number; got shape {array.shape}")
    number = float(array.item())
    if number < least or (strict and number == least):
        raise ValueError(f"{name} must be {'above' if strict else 'at least'} {least:g}; got {number:g}")
    return number


def is_at_least(marks: np.ndarray, least: float) -> np.ndarray:
    """With room for the rounding of float32, in which 3.3 is 3.29999995."""
    return marks >= least - min(max(2.4e-7 * abs(least), 1e-9), 1e-3)


def as_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    if value > most:
        raise ValueError(f"{name} is {value:,}, over the limit of {most:,}")
    return int(value)


def as_flag(name: str, value: object) -> bool:
    if getattr(value, "size", 1) != 1:  # an array has no truth value
        raise ValueError(f"{name} must be True or False; got an array of shape {list(as_array(name, value).shape)}")
    return bool(value)


def is_one_of(value: object, *choices: str) -> bool:
    """`in` would compare an array entry by entry."""
    return isinstance(value, str) and value in choices


def quantile_of(level: float) -> float:
    """The upper quantile of a central interval."""
    if not 0 < as_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1; got {level}")
    return (1 + level) / 2


def listed(values: Iterable[object], most: int = 12) -> str:
    items = list(values)
    return ", ".join(repr(item) for item in items[:most]) + (", …" if len(items) > most else "")
