"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher

from .compile_once import compile_in_one_process_at_a_time
from .helper_pipeline import HelperPipeline

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-adds only: full fast-math would drop the NaN checks and reorder the exponential's range reduction.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_HELPER_OPTIONS: dict = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": HelperPipeline,
}


def jit(function: Callable[..., object]) -> Any:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    if isinstance(compiled, Dispatcher):  # and not the function itself, as under NUMBA_DISABLE_JIT
        _forget_unreadable_index(compiled)
        compile_in_one_process_at_a_time(compiled)
    return compiled


def _forget_unreadable_index(compiled: object) -> None:
    """Numba unpickles a cache's index before it checks its age, so an earlier version's classes would stop an upgrade.

    It has no public way to change that. If its private names change, the cache is left as it is.
    """
    file = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    load = getattr(file, "_load_index", None)
    if file is None or load is None:
        return

    def load_or_forget() -> object:
        try:
            return load()
        except (AttributeError, ImportError):
            return {}

    file._load_index = load_or_forget


def inline(function: Callable[..., object]) -> Any:
    """A helper that becomes part of the kernels that call it."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def borrowing(function: Function) -> Function:
    """As `inline`, for one that makes and returns no array. It then counts no references, which can halve its time."""
    options: dict = _HELPER_OPTIONS | {"_nrt": False}
    return cast(Function, numba.njit(forceinline=True, **options)(function))


def helper(function: Callable[..., object]) -> Any:
    """A function that only kernels call. It is cached with them, so it may be a closure."""
    return numba.njit(**_HELPER_OPTIONS)(function)
