"""What `fit` and `sample` say about their folder, before a run and when it is stopped."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ..support.run_folder import check_folder, holds
from .configs import Settings


def check_out(settings: Settings, checkpoints: Sequence[Path], is_first_rank: bool = True) -> None:
    """`checkpoints` are those from which this run could go on."""
    if settings["resume"] and settings["out"] is None:
        raise ValueError("--resume needs --out, the folder of the run to go on with")
    if settings["out"] is None or not is_first_rank:
        return
    folder = Path(str(settings["out"]))
    check_folder(folder, settings["resume"], settings["overwrite"], checkpoints)
    if settings["resume"] and not holds(folder, checkpoints):
        print(f"There is no checkpoint in {folder}, so the run starts from the beginning.")


def say_how_to_resume(error: BaseException, folder: Path, checkpoints: Sequence[Path]) -> None:
    if isinstance(error, KeyboardInterrupt | SystemExit) and holds(folder, checkpoints):
        print(f"Stopped. To go on, repeat the command with --out {folder} --resume", file=sys.stderr)
