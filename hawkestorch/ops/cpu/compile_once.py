"""What happens when a kernel is not yet on disk: the user is told, and one process compiles it while others wait."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type

from ...support.compiling import announce

_PATIENCE = 120.0  # seconds, after which the process that holds a lock is taken to be stuck


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("hawkestorch."):
            announce()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def compile_in_one_process_at_a_time(kernel: Dispatcher) -> None:
    """A kernel's `compile` looks on disk first, so a process that had to wait finds the work done."""
    load_or_compile = kernel.compile
    path = Path(str(kernel.stats.cache_path), f"{kernel.py_func.__module__}.{kernel.py_func.__name__}.lock")

    def when_free(signature: tuple[Type, ...]) -> object:
        with global_compiler_lock, _locked(path):  # in this order, or two threads could each hold one
            return load_or_compile(signature)

    kernel.compile = when_free  # type: ignore[method-assign, assignment]


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Where files cannot be locked, each process compiles for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if sys.platform != "win32":
                _lock(stack.enter_context(path.open("a")), stack)
        yield


def _lock(file: TextIO, stack: contextlib.ExitStack) -> None:
    import fcntl

    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # closing is not enough if a fork has the file open too
            return
        time.sleep(0.02)
