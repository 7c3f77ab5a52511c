"""Every table of `docs/performance.md` in one run, and its picture. Needs the `bench` extra."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from . import fits, large, limits, power_law, reading, scale_out, shapes, small_jobs, speed
from .common import TABLES, main, real_file

PICTURE = Path(__file__).parent.parent / "docs/pictures/performance.png"


def _rows(title: str) -> list[tuple]:
    return next(rows for name, rows in TABLES.items() if name.startswith(title))


def picture() -> None:
    ratios = {f"A pass at {row[1]:,} nodes, against tick": row[-1] for row in _rows("One float64") if row[0] == "busy"}
    ratios |= {f"A fit at {row[0]} node(s), against {row[2]}": row[5] for row in _rows("A whole fit")}
    ratios["A fit of 1,000 events, against hawkes-rs"] = sorted(row[4] for row in _rows("About 1,000"))[2]
    pairs = _rows("Two nodes with a decay for each pair")
    for name, own in ("1,000", pairs[:5]), ("100,000", pairs[5:]):
        ratios[f"{name} events with errors, against hawkes-engine"] = statistics.median(row[4] for row in own)
    ratios["A power law's fit, against intensify"] = _rows("A power law fitted")[0][2]
    theirs, ours = _rows("The fit chose")
    ratios["Kernels of any shape, against tick"] = theirs[1] / ours[1]
    ratios |= {f"Simulation at {row[0]} node(s), against hawkes-rs": row[-1] for row in _rows("Simulation")}
    figure = Figure((9, 5.5), layout="constrained")
    ax = figure.subplots()
    colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios.values()]
    bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
    ax.bar_label(bars, [f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios.values()], padding=3)
    ax.set(xscale="log", xlim=(0.1, 400), xlabel="our speed, as a multiple of the other library's")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    on_real_data = [shapes.bumps, picture] if real_file("simulated_bumps.csv.gz") else []
    main(
        __doc__,
        *(speed.passes, speed.masks_and_precision, limits.limits, speed.threads, speed.length, speed.fits),
        *(fits.on_real_data, small_jobs.one_node, small_jobs.pairs, small_jobs.auto),
        *(power_law.fit, speed.simulation, speed.compiling),
        *(scale_out.ranks, scale_out.disk, reading.large_csv, *on_real_data, large.largest),
    )
