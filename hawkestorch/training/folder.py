"""A run's folder: who writes it, and what may be replaced in it."""

import tempfile
from pathlib import Path

CHECKPOINT = Path("checkpoints/last.ckpt")


def check_folder(folder: Path, resume: bool, overwrite: bool, resumable: bool = True) -> None:
    """Refuse, before any work, to replace an earlier run unasked. Changes nothing."""
    if resume and overwrite:
        raise ValueError("resume and overwrite contradict each other; choose one")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder")
    if not (resume or overwrite) and any(
        (folder / name).exists() for name in ("model.safetensors", "posterior.safetensors", CHECKPOINT)
    ):
        go_on = "go on with it (resume=True, --resume), " * resumable
        raise FileExistsError(
            f"{folder} already holds a run; {go_on}replace it (overwrite=True, --overwrite) or choose another folder"
        )
    if resume and (folder / "model.safetensors").exists() and not (folder / CHECKPOINT).exists():
        raise FileExistsError(f"{folder} holds a finished run and no checkpoint to resume from")


def open_folder(folder: Path, checkpoints: bool = True) -> None:
    """Make sure the folder can be written. An earlier run's results stay until new ones replace them."""
    inner = (folder / CHECKPOINT).parent if checkpoints else folder
    try:
        inner.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=inner).close()
    except OSError as error:
        raise OSError(error.errno, f"cannot write to {folder}: {error.strerror}") from None
    for partial in inner.glob(".*.partial"):  # left by a kill in mid-write
        partial.unlink()
