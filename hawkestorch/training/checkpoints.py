"""Surviving: atomic checkpoints by the clock, resuming, and stopping cleanly on a signal."""

import io
import os
import signal
import threading
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.plugins.io import CheckpointIO

from ..support.atomic_write import atomic_write
from ..support.run_folder import CHECKPOINT
from .stored import read_checkpoint


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own writer hides a `PermissionError`, and is not atomic across file systems."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()  # torch's writer would turn a full disk into an unrelated error
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        os.remove(path)


class LeaderResumes(lightning.Callback):
    """Only the leader reads a `HawkesModule`'s checkpoint, and sends it where needed: machines need share no disk."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        checkpoint = read_checkpoint(self.path) if trainer.is_global_zero and self.path.exists() else None
        if (checkpoint := module.ranks.from_leader(checkpoint)) is not None:
            module.resume_from(checkpoint)


class CheckpointsAndSignals(lightning.Callback):
    """Saves when the module says so, and turns SIGTERM and Ctrl-C into a flag that the ranks share.

    Lightning's own SIGTERM handler broadcasts from inside the handler, which deadlocks ranks that are mid-pass.
    """

    def __init__(self, folder: Path | None, resume: bool) -> None:
        self.path = None if folder is None else folder / CHECKPOINT
        self.handlers: dict[int, Any] = {}
        self.old_logs = [] if folder is None or resume else list(folder.glob("tensorboard/events.out.tfevents.*"))

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        for log in self.old_logs if trainer.is_global_zero else ():  # only now is the new run sure to start
            log.unlink(missing_ok=True)

        def note(number: int, frame: object) -> None:
            if number == signal.SIGINT:  # a second Ctrl-C stops at once
                signal.signal(number, self.handlers[number])
            module.note_signal(number)

        if threading.current_thread() is threading.main_thread():
            self.handlers = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.path is not None and module.status.save and not trainer.should_stop:
            trainer.save_checkpoint(self.path)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.path is not None and module.status.passes:
            trainer.save_checkpoint(self.path)
        self.on_exception()

    def on_exception(self, *_: object) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())
