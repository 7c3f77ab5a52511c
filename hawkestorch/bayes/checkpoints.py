"""Where and how often a sampler saves its chains, and stopping cleanly on a signal."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from ..support.arguments import as_number
from ..support.checkpoint_file import Checkpoint, Task, read_checkpoint, task_of, write_checkpoint
from ..support.run_folder import CHAINS, check_folder, folder_of, holds, open_folder

LogDir = str | os.PathLike[str] | None


class Checkpoints:
    """The arguments are those of `ht.fit`. Without a `log_dir` nothing is ever due."""

    def __init__(
        self, log_dir: LogDir = None, resume: bool = False, overwrite: bool = False, checkpoint_seconds: float = 60.0
    ) -> None:
        seconds = as_number("checkpoint_seconds", checkpoint_seconds, 0)
        self.resume = resume
        self.folder = folder_of(log_dir, resume)
        self.seconds = math.inf if self.folder is None else seconds
        self.task: Task = {}
        self.found: Checkpoint | None = None  # to go on from
        if self.folder is not None:
            check_folder(self.folder, resume, overwrite, [CHAINS])

    def open(self, facts: dict[str, object]) -> None:
        """`facts` are all that the draws depend on, by the names that a refusal gives."""
        if self.folder is None:
            return
        self.task = task_of(facts)
        open_folder(self.folder)
        if self.resume and holds(self.folder, [CHAINS]):
            self.found = read_checkpoint(self.folder / CHAINS, "sampling run", self.task)
        else:  # an overwritten run's, which a later resume must not take for this one's
            (self.folder / CHAINS).unlink(missing_ok=True)

    def write(self, checkpoint: Checkpoint) -> None:
        assert self.folder is not None
        write_checkpoint(self.folder / CHAINS, "sampling run", self.task, checkpoint)

    @contextlib.contextmanager
    def signals(self) -> Iterator[list[int]]:
        """Ctrl-C and SIGTERM are only noted in the list, so that the chains can stop between two draws.

        A run with no folder leaves SIGTERM alone, and a program's own handler too.
        """
        noted: list[int] = []

        def note(number: int, _: object) -> None:
            noted.append(number)
            if number == signal.SIGINT:  # a second Ctrl-C stops at once
                signal.signal(number, signal.default_int_handler)

        numbers = [signal.SIGINT, signal.SIGTERM]
        if self.folder is None:
            numbers = [signal.SIGINT] if signal.getsignal(signal.SIGINT) is signal.default_int_handler else []
        with contextlib.ExitStack() as handlers:
            for number in numbers if threading.current_thread() is threading.main_thread() else ():
                handlers.callback(signal.signal, number, signal.signal(number, note) or signal.SIG_DFL)
            yield noted


def phase_folders(folder: Path, count: int, resume: bool, overwrite: bool) -> list[dict[str, object]]:
    """Each phase's `log_dir`, `resume` and `overwrite`. All are checked before the first phase is sampled."""
    folders = [folder / f"phase-{number}" for number in range(1, count + 1)]
    for own in folders[:1] if resume else folders:
        check_folder(own, resume, overwrite, [CHAINS])
    for own in folders[1:] if overwrite else ():
        (own / CHAINS).unlink(missing_ok=True)
    # A later phase with no checkpoint was not reached, so whatever its folder holds is of a run that was overwritten.
    goes_on = [resume and holds(own, [CHAINS]) for own in folders]
    return [{"log_dir": own, "resume": on, "overwrite": not on} for own, on in zip(folders, goes_on, strict=True)]
