"""Passes, fits, simulation and a stream's update beside the second release's, which is taken from git.

Each side runs in a process of its own, and the two take turns. The jobs are in `regression_jobs.py`.
"""

import argparse
import subprocess
from pathlib import Path

from .common import header, row
from .regression_jobs import JOBS
from .release import python_in, source_trees

RELEASE = "428fc11"
_ROUNDS = 5


def _seconds(worker: subprocess.Popen[str], name: str) -> float:
    assert worker.stdin and worker.stdout
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def compare(release: Path, ours: Path, words: str) -> None:
    code = Path(__file__).with_name("regression_jobs.py").read_text(encoding="utf-8")
    header(f"Beside commit {RELEASE}", "Job", "Ours, s", "The release, s", "Ours / release")
    with python_in(release, code) as old, python_in(ours, code) as new:
        for name in JOBS:
            if words in name:
                runs = [(_seconds(new, name), _seconds(old, name)) for _ in range(_ROUNDS + 1)]
                now, then = (min(side) for side in zip(*runs[1:], strict=True))  # the first round compiles
                row(name, now, then, now / then)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="?", default="", help="run only the jobs whose names hold this")
    parser.add_argument("--release", type=Path, help="a copy of the release that has compiled before")
    options = parser.parse_args()
    with source_trees(RELEASE) as (fresh, here):
        compare(options.release or fresh, here, options.words)
