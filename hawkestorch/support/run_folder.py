"""A run's folder: who writes it, and what may be replaced in it."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .arguments import as_flag

CHECKPOINT = Path("checkpoints/last.ckpt")  # of a fit
JOURNAL = Path("checkpoints/search")  # of the candidates before it
CHAINS = Path("checkpoints/chains.npz")  # of a sampler
_RESULTS = "model.safetensors", "posterior.safetensors"


def folder_of(log_dir: str | os.PathLike[str] | None, resume: bool) -> Path | None:
    if as_flag("resume", resume) and log_dir is None:
        raise ValueError("resume needs the log_dir to resume from")
    if not isinstance(log_dir, str | os.PathLike | None):
        raise TypeError(f"log_dir must be the path of a folder; got {type(log_dir).__name__}")
    return None if log_dir is None else Path(log_dir)


def holds(folder: Path, names: Sequence[Path | str]) -> bool:
    return any((folder / name).exists() for name in names)


def check_folder(folder: Path, resume: bool, overwrite: bool, own: Sequence[Path] = (CHECKPOINT, JOURNAL)) -> None:
    """Refuse, before any work, to replace an earlier run unasked. This one can resume from `own`. Changes nothing."""
    if as_flag("overwrite", overwrite) and resume:
        raise ValueError("resume and overwrite contradict each other; choose one")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder")
    if overwrite or not holds(folder, [*_RESULTS, CHECKPOINT, JOURNAL, CHAINS]):
        return
    instead = "replace it (overwrite=True, --overwrite) or choose another folder"
    if not resume:
        raise FileExistsError(f"{folder} already holds a run; go on with it (resume=True, --resume), {instead}")
    if not holds(folder, own):
        held = "a finished run" if holds(folder, _RESULTS) else "another kind of run"
        raise FileExistsError(f"{folder} holds {held} and no checkpoint to resume from; {instead}")


def open_folder(folder: Path) -> None:
    """Make sure the folder can be written. An earlier run's results stay until new ones replace them."""
    inner = (folder / CHECKPOINT).parent
    try:
        inner.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=inner).close()
    except OSError as error:
        raise OSError(error.errno, f"cannot write to {folder}: {error.strerror}") from None
    for partial in inner.rglob(".*.partial"):  # left by a kill in mid-write
        partial.unlink()
