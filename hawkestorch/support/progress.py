"""Progress bars for terminals and notebooks, and a line a minute for log files."""

import math
import sys
from typing import Any, TextIO

import tqdm
import tqdm.auto

from .arguments import as_flag

_LOG_SECONDS = 60


class _Lines:
    """Writes each state of a bar as a line of its own, and leaves out what would erase it."""

    def __init__(self, file: TextIO) -> None:
        self.file = file

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=self.file, flush=True)


def progress_bar(title: str, unit: str, shown: bool, **options: Any) -> tqdm.tqdm:
    """`options` are tqdm's."""
    shown = as_flag("progress", shown)
    options = {"desc": title, "unit": f" {unit}", "leave": False, "disable": not shown, "mininterval": 0.25} | options
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        return tqdm.auto.tqdm(**options)
    pace = {"mininterval": _LOG_SECONDS, "maxinterval": math.inf, "miniters": 0}
    return tqdm.tqdm(**options | pace, file=_Lines(sys.stderr), ncols=0, position=0)
