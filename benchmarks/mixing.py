"""Whether the samplers' chains mix on the real files at the defaults, and how fast beside the first release's.

Needs HAWKESTORCH_DATA. Each run is in a process of its own, so that the release can run the same code.
"""

import json
from pathlib import Path

from .common import THREADS, header, main, real_file, row
from .release import python_in, source_trees

WORKER = Path(__file__).with_name("mixing_cases.py")


def _run(tree: Path, name: str) -> dict[str, float]:
    usgs = real_file("usgs_global_2011.csv.gz")
    if usgs is None:
        raise SystemExit("HAWKESTORCH_DATA must name the folder of real data")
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


def nuts() -> None:
    _table(["Miyagi", "Chicago homicides"], False)


if __name__ == "__main__":
    main(__doc__, beside_the_release, harder, nuts)
