"""What launches cost."""

import contextlib
import functools
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Resources:
    """Of each thread, as ptxas allots them for sm_90."""

    registers: int
    spilled_bytes: int  # its stack and local memory


@dataclass(frozen=True)
class Launch:
    """Bytes are the distinct ones that each load or store of a warp touches in global memory, and sectors the distinct
    blocks of 32 bytes. No cache is assumed. Atomic adds are counted for each active lane, and not among the bytes.
    """

    kernel: str
    grid: tuple[int, ...]
    instructions: int = 0  # every PTX instruction that a warp issues, even if its guard is false in all lanes
    atomic_adds: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    sectors_read: int = 0
    sectors_written: int = 0
    compile: Callable = field(default=None, repr=False)  # gives Triton's kernel, with its cubin

    def resources(self) -> Resources:
        """This runs ptxas, the first time."""
        return _resources_of(self.compile().asm["cubin"])


@dataclass(eq=False)
class Counter:
    runs_kernels: bool
    launches: list[Launch] = field(default_factory=list)


open_counters: list[Counter] = []


@contextlib.contextmanager
def counting(run: bool = True) -> Iterator[list[Launch]]:
    """Gives a list to which each launch is added. Without `run`, kernels are listed but not compiled or run.

    The list keeps the launches' tensors alive.
    """
    counter = Counter(run)
    open_counters.append(counter)
    try:
        yield counter.launches
    finally:
        open_counters.remove(counter)


@functools.cache
def _resources_of(cubin: bytes) -> Resources:
    import triton

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    sizes = {name: int(size) for name, size in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", report)}
    return Resources(sizes["REG"], sizes["STACK"] + sizes["LOCAL"])
