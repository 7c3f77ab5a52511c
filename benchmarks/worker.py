"""A process that takes jobs one at a time. A job that fails, crashes or runs too long costs only its own result."""

import contextlib
import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple, Self, TypeVar

import torch

Result = TypeVar("Result")


class Failure(NamedTuple):
    reason: str
    spoils_process: bool = False


def _is_gpu_spoiled() -> bool:
    """After a stray address, CUDA refuses every call of the process."""
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError:
        return True
    return False


def _serve(connection: Connection, prepare: Callable[[], None]) -> None:
    prepare()
    with contextlib.suppress(EOFError):
        while True:
            job = connection.recv()
            try:
                answer = job()
            except Exception as error:
                text = " ".join(f"{type(error).__name__}: {error}".split())
                answer = Failure(text[:300], _is_gpu_spoiled())
            connection.send(answer)


class Worker:
    """Each new process calls `prepare` first. Its start counts towards the time of the job that needed it."""

    def __init__(self, prepare: Callable[[], None]) -> None:
        self.prepare = prepare
        self.process: BaseProcess | None = None

    def run(self, job: Callable[[], Result], seconds: float, deadline: float) -> Result | Failure:
        """It waits for `seconds` at most, and never past `deadline`, which is on the clock of `time.monotonic`."""
        seconds = min(seconds, deadline - time.monotonic())
        if seconds <= 0:
            return Failure("no time was left")
        if self.process is None:
            self._start()
        try:
            self.connection.send(job)
            has_answer = self.connection.poll(seconds)
            answer = self.connection.recv() if has_answer else Failure(f"stopped after {seconds:.0f} s", True)
        except (EOFError, OSError):
            answer = Failure("its process crashed", True)
        if isinstance(answer, Failure) and answer.spoils_process:
            self.stop()
        return answer

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, self.prepare), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join(5)
            self.connection.close()
            self.process = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
