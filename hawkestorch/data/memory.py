"""Refusing work that cannot fit, before allocating for it."""

import contextlib
import functools
import math
import os
from pathlib import Path

LOW_RANK_HINT = "use a small ht.excitations.LowRank(rank) (model/excitation=low_rank on the command line)"


@functools.cache
def _available() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(work: str, size: float, hint: str) -> None:
    if size > _available():
        needed, present = size / 2**30, _available() / 2**30
        raise ValueError(f"{work} needs about {needed:,.0f} GiB of memory, and there are {present:,.0f} GiB; {hint}")
