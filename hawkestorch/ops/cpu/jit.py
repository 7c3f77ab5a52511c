"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Fused multiply-adds only: full fast-math would drop the NaN checks and reorder the exponential's range reduction.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def jit(function: Callable[..., object]) -> Any:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., object]) -> Any:
    """A helper that becomes part of the kernels that call it."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def helper(function: Callable[..., object]) -> Any:
    """A function that only kernels call. It is cached with them, so it may be a closure."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)
