"""A thread pool for kernels that release the GIL.

Numba's own `parallel=True` would load a second OpenMP, ignore `torch.get_num_threads()` and break forked children.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork. It starts threads only as they are needed."""
    return ThreadPoolExecutor(1024, thread_name_prefix="hawkestorch")


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map with a thread for each item, the first of them this one."""
    futures = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    return [*map(function, items[:1]), *(future.result() for future in futures)]
