"""A thread pool for kernels that release the GIL.

Numba's own `parallel=True` would load a second OpenMP, ignore `torch.get_num_threads()` and break forked children.
"""

import contextlib
import ctypes
import functools
import importlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import torch

from .process_wide import SharedSwitch

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

THREAD_ROWS = 2000  # from which work on each target's rows is worth sharing among threads
_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft, which keeps all settings

Item = TypeVar("Item")
Result = TypeVar("Result")
_LENT: ContextVar[int] = ContextVar("threads taken from torch", default=0)


def num_threads() -> int:
    return _LENT.get() or torch.get_num_threads()


@contextlib.contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """The kernels keep their threads. Torch's spin while they wait, which is very slow on a busy machine."""
    before = torch.get_num_threads()
    token = _LENT.set(num_threads())
    # Each thread has a count of its own, and a new one copies whichever was set last. So a count of 1 may be a copy
    # from another thread that is in here, and to set it again afterwards would hand it to all later threads.
    if before > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if before > 1:
            torch.set_num_threads(before)
        _LENT.reset(token)


def _end_openmp_threads() -> None:
    """A child of a fork would wait for ever on its parent's idle threads. Each process starts new ones as it needs."""
    pause = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)  # torch loads its OpenMP for the whole process
    if pause is not None:
        pause(_SOFT_PAUSE)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_openmp_threads)


@SharedSwitch
@contextlib.contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """NumPy and SciPy each keep threads that spin. Small work that alternates between them is five times slower so."""
    libraries = _loaded_libraries()
    with contextlib.nullcontext() if libraries is None else libraries.limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _loaded_libraries() -> "ThreadpoolController | None":
    """None in a checkout that runs without threadpoolctl, which costs only speed."""
    try:
        from threadpoolctl import ThreadpoolController
    except ModuleNotFoundError:
        return None
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork. It starts threads only as they are needed."""
    return ThreadPoolExecutor(1024, thread_name_prefix="hawkestorch")


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map with a thread for each item, the first of them this one."""
    futures = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    return [*map(function, items[:1]), *(future.result() for future in futures)]


def in_turns(function: Callable[[Item], Result], items: Iterable[Item], is_large: bool = True) -> list[Result]:
    """Map over items of uneven cost. Each thread takes the next when it is free. Small work stays on this one."""
    queue = list(enumerate(items))[::-1]
    results: dict[int, Result] = {}

    def work(_: int) -> None:
        try:
            while True:
                try:
                    index, item = queue.pop()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            queue.clear()  # after an error or Ctrl-C, the others stop too

    side_by_side(work, range(min(num_threads(), len(queue)) if is_large else 1))
    return [results[index] for index in range(len(results))]
