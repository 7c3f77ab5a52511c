"""Whether the samplers' chains mix on the real files at the defaults, and how fast beside the first release's.

Needs HAWKESTORCH_DATA. Each run is in a process of its own, so that the release can run the same code.
"""

import json
import tempfile
import time
from pathlib import Path

import pandas as pd

from .common import THREADS, header, main, real_file, row
from .release import python_in, source_trees

WORKER = Path(__file__).with_name("mixing_cases.py")
PLACE = ["X Coordinate", "Y Coordinate"]


def _real(name: str) -> Path:
    path = real_file(name)
    if path is None:
        raise SystemExit("HAWKESTORCH_DATA must name the folder of real data")
    return path


def _run(tree: Path, name: str) -> dict[str, float]:
    usgs = _real("usgs_global_2011.csv.gz")
    code = f"{WORKER.read_text()}\nmeasure(Path({str(usgs.parent)!r}), {name!r}, {THREADS})"
    return json.loads(python_in(tree, code).communicate()[0].splitlines()[-1])


def _table(names: list[str], is_compared: bool) -> None:
    compared = ["The release: R-hat", "Effective draws", "Seconds", "Times as many a second"] * is_compared
    header("At the defaults", "Data", "Largest R-hat", "Fewest effective draws", "Seconds", *compared)
    with source_trees() as (release, ours):
        for name in names:
            found = [_run(tree, name) for tree in [ours, *[release] * is_compared]]
            cells = [x for each in found for x in (f"{each['r_hat']:.3f}", f"{each['ess']:,.0f}", each["seconds"])]
            speeds = [each["ess"] / each["seconds"] for each in found]
            row(name, *cells, *[f"{speeds[0] / speeds[-1]:,.0f}"] * is_compared)


def beside_the_release() -> None:
    _table(["Japan, exact", "Japan by the hour", "Binance"], True)


def harder() -> None:
    _table(["USGS month", "Japan by the day", "Binance, latent jumps", "COVID", "Chicago crimes"], False)


def command_in_space() -> None:
    """The whole command on Chicago's crimes, after a short run that compiles. The release takes over 20 minutes."""
    header("`hawkestorch sample` on Chicago's crimes, with its report", "Version", "Seconds", "Share of the release's")
    seconds = []
    with source_trees() as trees, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "crimes.csv"
        table = pd.read_csv(_real("chicago_crimes_2014.csv.gz"), usecols=["Date", *PLACE])
        table.dropna().to_csv(path, index=False)
        words = ["sample", str(path), "--time", "Date", "--location", *PLACE, "--bin", "1day", "--cell", "1000"]
        for name, tree in zip(("0.1.0", "This one"), trees, strict=True):
            _command(tree, [*words, "--out", f"{folder}/short {name}", "chains=1", "warmup=2", "draws=2"])
            seconds.append(_command(tree, [*words, "--out", f"{folder}/{name}", "--seed", "0"]))
            row(name, seconds[-1], seconds[-1] / seconds[0])


def _command(tree: Path, words: list[str]) -> float:
    began = time.perf_counter()
    process = python_in(tree, f"from hawkestorch.cli import main; main({words!r})")
    process.communicate()
    if process.returncode:
        raise SystemExit("the command failed")
    return time.perf_counter() - began


def nuts() -> None:
    _table(["Miyagi", "Chicago homicides"], False)


if __name__ == "__main__":
    main(__doc__, beside_the_release, harder, command_in_space, nuts)
