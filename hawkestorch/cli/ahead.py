"""Other cores compile what a command will need later, while it compiles what it needs first."""

import argparse
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from ..support.compiling import at_first_compilation, tell_user
from .arguments import COUNTS, reading_options


def _needed_later(arguments: argparse.Namespace) -> list[str]:
    """Parts of `hawkestorch warm`. `--auto` starts with the choice of links."""
    if not getattr(arguments, "auto", None):
        return []
    has_counts = any(name in reading_options(arguments) for name in (*COUNTS, "bin"))
    return ["newton", "counts" if has_counts else "power_law"]


@contextlib.contextmanager
def compiling_ahead(arguments: argparse.Namespace) -> Iterator[None]:
    """Nothing is started unless the command has to compile, and nothing outlives it."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start_helpers() -> None:
        from ..support.threads import num_threads

        parts = _needed_later(arguments)
        count = min(num_threads() - 1, len(parts))
        for index in range(count):
            with contextlib.suppress(OSError):
                helpers.append(_warming(parts[index::count]))

    try:
        with at_first_compilation(tell_user, start_helpers):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _warming(parts: list[str]) -> subprocess.Popen[bytes]:
    """It imports this copy of the package, whatever the working folder holds."""
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "hawkestorch", "warm", *parts, "--jobs", "1"]
    nowhere = subprocess.DEVNULL
    return subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
