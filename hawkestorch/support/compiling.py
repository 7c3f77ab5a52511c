"""What is done when a process first has to compile a kernel. It imports no Numba, so a command can set it early."""

import contextlib
import sys
from collections.abc import Callable, Iterator

NOTICE = "Compiling for this machine. This happens once, and later runs load the result from disk."


def tell_user() -> None:
    print(NOTICE, file=sys.stderr, flush=True)


def _tell_user_if_watching() -> None:
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        tell_user()


_waiting: list[Callable[[], None]] = [_tell_user_if_watching]


def announce() -> None:
    """A kernel is about to be compiled."""
    while _waiting:
        _waiting.pop(0)()


@contextlib.contextmanager
def at_first_compilation(*actions: Callable[[], None]) -> Iterator[None]:
    """In place of the notice that only a terminal or a notebook gets."""
    before = _waiting.copy()
    _waiting[:] = actions
    try:
        yield
    finally:
        _waiting[:] = before
