"""Reading a large clean file, beside pyarrow's own reader and a sort."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import hawkestorch as ht

from .common import header, in_turn, main, row


def large_csv(size: int = 10_000_000) -> None:
    random = np.random.default_rng(0)
    times = np.datetime64("2020-01-01", "ms") + random.integers(0, 10**11, size)
    nodes = pa.array([f"station {index}" for index in range(100)]).take(random.integers(0, 100, size))
    header(
        f"Seconds to read {size:,} rows of ISO dates and labels",
        "Rows are",
        "pyarrow and a sort",
        "read_events",
        "Ratio",
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        for order, values in ("shuffled", times), ("in order", np.sort(times)):
            pyarrow.csv.write_csv(
                pa.table({"time": values, "node": nodes}), path, pyarrow.csv.WriteOptions(quoting_style="none")
            )
            jobs = {
                "theirs": lambda: pyarrow.csv.read_csv(path).sort_by("time"),
                "ours": lambda: ht.read_events(path, time="time", node="node"),
            }
            theirs, ours = in_turn(jobs, 3).values()
            row(order, theirs, ours, ours / theirs)


if __name__ == "__main__":
    main(__doc__, large_csv)
