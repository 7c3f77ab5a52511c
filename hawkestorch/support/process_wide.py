"""Switches that belong to the whole process, set so that calls in several threads leave them as they were.

To save a switch and put it back is wrong there: a later thread saves what an earlier one set, and restores that last.
"""

import contextlib
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Literal, TextIO

Switch = Callable[[], contextlib.AbstractContextManager[object]]

_SHOW: ContextVar[Callable[[str, type[Warning]], None] | None] = ContextVar("what shows a warning", default=None)


class SharedSwitch:
    """A context that the first thread to come enters, and the last to go leaves."""

    def __init__(self, switch: Switch) -> None:
        self.switch = switch
        self.users = 0
        self.undo = contextlib.ExitStack()
        self._make_lock()
        if hasattr(os, "register_at_fork"):  # a thread that held the lock does not exist in the child
            os.register_at_fork(after_in_child=self._make_lock)

    def _make_lock(self) -> None:
        self.lock = threading.Lock()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.undo.enter_context(self.switch())
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo.close()


class _PatternInOneThread(threading.local):
    """Stands for a filter's regular expression. It matches nothing in a thread that has not set its own `match`."""

    match: Callable[[str], object] = re.compile("(?!)").match


@contextlib.contextmanager
def warning_filter(
    action: Literal["ignore", "always"], category: type[Warning] = Warning, message: str = ""
) -> Iterator[None]:
    """As `warnings.filterwarnings`, but for this thread and this block alone."""
    pattern = _PatternInOneThread()
    pattern.match = re.compile(message, re.IGNORECASE).match
    entry = (action, pattern, category, None, 0)
    filters = warnings.filters
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        del pattern.match
        for each in filters, warnings.filters:  # which `catch_warnings` may have swapped for a copy
            with contextlib.suppress(ValueError):
                each.remove(entry)  # type: ignore[attr-defined]


@SharedSwitch
@contextlib.contextmanager
def _warnings_by_thread() -> Iterator[None]:
    usual = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if own := _SHOW.get():
            own(str(message), category)
        else:
            usual(message, category, filename, lineno, file, line)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = usual


@contextlib.contextmanager
def warnings_shown_by(show: Callable[[str, type[Warning]], None]) -> Iterator[None]:
    """This thread's warnings go to `show`, even those that were given before the block."""
    token = _SHOW.set(show)
    warnings._filters_mutated()  # type: ignore[attr-defined]  # which forgets what has been shown
    try:
        with _warnings_by_thread():
            yield
    finally:
        _SHOW.reset(token)


@contextlib.contextmanager
def recorded_warnings(kind: type[Warning] = Warning) -> Iterator[list[str]]:
    """The different texts of this thread's warnings of that kind. No warning is shown."""
    texts: list[str] = []

    def record(text: str, category: type[Warning]) -> None:
        if issubclass(category, kind) and text not in texts:
            texts.append(text)

    with warnings_shown_by(record):
        yield texts
