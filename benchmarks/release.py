"""The default fit beside the first release's, which is taken from git and runs in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from .common import THREADS, header, main, real_file, row

RELEASE = "6611566"
ROOT = Path(__file__).parent.parent
USGS = "usgs_all_month_2021-05.csv.gz", {"time": "time", "node": "net"}
CHICAGO = "chicago_homicides.csv.gz", {"time": "Date", "node": "District"}
BINANCE = "binance_btcusdt_trades.csv.gz", {"time": "timestamp", "node": "side", "input_unit": "us", "unit": "seconds"}
COLLEGE = "CollegeMsg.txt.gz", {"node": "src", "input_unit": "s"}
CASES = {
    "USGS month": (*USGS, 4),
    "Chicago homicides": (*CHICAGO, 3),
    "Binance": (*BINANCE, 4),
    "CollegeMsg": (*COLLEGE, 1),
}

WORKER = f"""
import sys, time, warnings, torch, hawkestorch as ht
warnings.simplefilter("ignore")
torch.set_num_threads({THREADS})
for line in sys.stdin:
    path, options, count, limit = eval(line)
    events = ht.read_events(path, **options)
    began = time.perf_counter()
    result = ht.fit(ht.Hawkes(events.num_nodes, count), events, progress=False, max_passes=limit)
    print(time.perf_counter() - began, result.log_likelihood, int(result.converged), flush=True)
"""
FIRST_FIT = """
import time
began = time.perf_counter()
import torch
imported = time.perf_counter()
import hawkestorch as ht
ht.fit(ht.Hawkes(), ht.Events([1, 1.1, 1.15, 4, 6, 6.1], end=9), progress=False)
print(imported - began, time.perf_counter() - began)
"""


@contextlib.contextmanager
def source_trees(commit: str = RELEASE) -> Iterator[tuple[Path, Path]]:
    """The release's source, and ours."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        Path(folder, "configs").rename(Path(folder, "hawkestorch/configs"))  # as installed, or it would find ours
        yield Path(folder), ROOT


def python_in(tree: Path, code: str) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(tree)}
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-c", code], cwd=tree, env=environment, stdin=pipe, stdout=pipe, text=True)


def _asker(worker: subprocess.Popen[str]) -> Callable[..., list[float]]:
    def ask(*job: object) -> list[float]:
        assert worker.stdin and worker.stdout
        print(repr(job), file=worker.stdin, flush=True)
        return [float(word) for word in worker.stdout.readline().split()]

    return ask


def real_fits() -> None:
    columns = "Log-likelihood", "The release short by", "Ours, s", "The release, s", "Release / ours", "Converged"
    header("The default fit on real data", "Data", "Decays", *columns)
    with source_trees() as trees, python_in(trees[0], WORKER) as old, python_in(trees[1], WORKER) as new:
        for name, (file, options, most) in CASES.items():
            path = real_file(file)
            for count in range(1, most + 1) if path else ():
                job = str(path and path.resolve()), options, count
                limit, rounds = (200, 2) if file == COLLEGE[0] else (None, 5)
                _asker(old)(*job, 2)  # compiles
                runs = [(_asker(old)(*job, limit), _asker(new)(*job, None)) for _ in range(rounds)]
                theirs, ours = (min(side) for side in zip(*runs, strict=True))
                values = f"{ours[1]:.2f}", f"{ours[1] - theirs[1]:.2f}"
                row(name, count, *values, ours[0], theirs[0], theirs[0] / ours[0], "yes" if ours[2] else "no")


def first_fit() -> None:
    header("A first small fit in a new process, compiled before", "", "import torch, s", "To the fit's end", "Ratio")
    with source_trees() as trees:
        runs = [[python_in(tree, FIRST_FIT).communicate()[0].split() for tree in trees] for _ in range(6)]
    for name, side in zip(("The release", "Ours"), zip(*runs, strict=True), strict=True):
        imported, ended = (min(map(float, each)) for each in zip(*side, strict=True))
        row(name, imported, ended, ended / imported)


if __name__ == "__main__":
    main(__doc__, real_fits, first_fit)
