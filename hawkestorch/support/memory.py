"""Refusing work that cannot fit, before allocating for it."""

import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

LOW_RANK_HINT = "use a small ht.excitations.LowRank(rank) (model/excitation=low_rank on the command line)"
_SMALL = 1 << 24  # bytes that are not worth a look at the limits
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


class Limit(NamedTuple):
    size: float  # bytes
    holder: str  # completes "… has 4 GiB"


def require_memory(work: str, size: float, hint: str, limit: Limit | None = None) -> None:
    """`limit` is that of a device. By default it is the tightest that applies to this process."""
    if size < _SMALL:
        return
    limit = limit or min([_fixed_limit(), *_resource_limits()])
    if size > limit.size:
        raise ValueError(
            f"{work} needs about {_gib(size)} of memory, and {limit.holder} has {_gib(limit.size)}; {hint}"
        )


def _gib(size: float) -> str:
    return f"{size / 2**30:,.{1 if size < 10 * 2**30 else 0}f} GiB"


@functools.cache
def _fixed_limit() -> Limit:
    limits = [Limit(math.inf, "this machine"), *_container_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(Limit(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine"))
    return min(limits)


def _container_limits() -> Iterator[Limit]:
    """Those of the process's control group and of each above it, which is how Docker, Slurm and systemd set them."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        groups += re.findall(r"^\d+:(?:|[^:]*\bmemory\b[^:]*):(/.*)$", _OWN_GROUPS.read_text(), re.MULTILINE)
    for group in map(Path, groups):
        for folder in (each.relative_to("/") for each in (group, *group.parents)):
            for file in _GROUPS / folder / "memory.max", _GROUPS / "memory" / folder / "memory.limit_in_bytes":
                with contextlib.suppress(ValueError, OSError):
                    yield Limit(int(file.read_text()), "this container or job")


def _resource_limits() -> Iterator[Limit]:
    """What `ulimit` leaves. It counts all that the process has mapped, so what is in use is taken off."""
    if sys.platform == "win32":
        return
    import resource

    for kind, flag, field in (resource.RLIMIT_DATA, "-d", "VmData"), (resource.RLIMIT_AS, "-v", "VmSize"):
        size = resource.getrlimit(kind)[0]
        if size != resource.RLIM_INFINITY:
            yield Limit(max(size - _in_use(field), 0), f"what is left under ulimit {flag}")


def _in_use(field: str) -> int:
    try:
        return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])
    except (OSError, IndexError):
        return 0
