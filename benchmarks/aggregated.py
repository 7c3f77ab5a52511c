"""`sample_aggregated`: its cost, and the studies of Zhou and Papadogeorgou."""

import time
import warnings
from typing import Any

import numpy as np
import torch

import hawkestorch as ht

from .common import THREADS, header, main, model_pass, real_file, row, side_by_side_over, sweep_seconds

REGION = [0, 100, 0, 100]
PRIORS = {name: {"gamma": [1, 0.01]} for name in ("baseline", "excitation", "decay")}
SETS: dict[str, dict[str, Any]] = {
    "1": {"baseline": [0.3], "excitation": [[0.7]]},
    "2": {"baseline": [0.5], "excitation": [[0.5]]},
    "pair": {"baseline": [0.3, 0.5], "excitation": [[0.7, 0.3], [0.15, 0.5]]},
}
# By table, set and width: the paper's mean interval lengths for baseline, excitation, decay and, in space, γ.
TABLES: dict[str, dict[tuple[str, float], list[float]]] = {
    "1": {
        ("1", 0): [0.1674, 0.2057, 0.6090],
        ("1", 1): [0.1688, 0.2070, 0.6793],
        ("1", 1.5): [0.1701, 0.2080, 0.7334],
        ("2", 0): [0.2421, np.nan, np.nan],  # two are lost in our copy of the paper
        ("2", 1): [0.2456, 0.2475, 1.3206],
        ("2", 1.5): [0.2491, 0.2509, 1.7509],
    },
    "A.2": {("1", 0): [0.0969, 0.1491, 0.2588, 0.1296], ("1", 1.5): [0.0971, 0.1492, 0.2884, 0.1636]},
    "A.3": {("2", 0): [0.1250, 0.1250, 0.2888, 0.1450], ("2", 1.5): [0.1253, 0.1253, 0.3284, 0.1882]},
    "A.4": {("pair", 0): [0.0983, 0.0890, 0.1729, 0.2160], ("pair", 1): [0.1014, 0.0947, 0.1854, 0.2874]},
}


def _one(name: str, width: float, in_space: bool, seed: int) -> np.ndarray:
    """`[parameter, 3]`: the mean, the 95% interval's length and whether it covers. Of a pair, the paper's entries."""
    truth = ht.SpatioTemporalHawkes(**SETS[name], decay=1, variance=1, region=REGION)
    coarse = truth.simulate(500, seed=seed).coarsen(width, width if in_space else None)
    priors = PRIORS | ({"variance": {"inverse_gamma": [0.001, 0.001]}} if in_space else {})
    options: dict[str, Any] = {"chains": 1, "seed": seed, "progress": False}
    options |= {"warmup": 100, "draws": 600, "thin": 1} if in_space else {"warmup": 150, "draws": 1000, "thin": 5}
    draws = ht.bayes.sample_aggregated(coarse, REGION if in_space else None, priors=priors, **options).draws
    found = []
    for (key, values), entry in zip(draws.items(), [0, 1, 0, 2] if name == "pair" else [0] * 4, strict=False):
        own, exact = (
            values[0].reshape(options["draws"], -1)[:, entry] ** (0.5 if key == "variance" else 1),
            truth.estimates()[key].flat[entry],
        )
        low, high = np.quantile(own, [0.025, 0.975])
        found.append([own.mean(), high - low, low <= exact <= high])
    return np.array(found)


def _table(title: str) -> None:
    names, covered = ["baseline", "excitation", "decay", *["√variance"] * (title != "1")], []
    notes = []
    header(f"Table {title}: mean estimate, mean interval length (the paper's) and coverage", "Set", "Width", *names)
    for (name, width), theirs in TABLES[title].items():
        each = np.array(side_by_side_over(_one, [(name, width, title != "1", seed) for seed in range(400)]))
        found, lengths = each.mean(0), each[:, 2, 1]
        if (long := lengths > 10).any():
            notes.append(
                f"Set {name}, width {width:g}: {long.sum()} decay intervals are longer than 10. The median length is "
                f"{np.median(lengths):.3f}, and the mean of the others {lengths[~long].mean():.3f}."
            )
        cells = (f"{a:.3f}, {b:.3f} ({their:.3f}), {c:.1%}" for (a, b, c), their in zip(found, theirs, strict=True))
        row(name, f"{width:g}", *(cell.replace(" (nan)", "") for cell in cells))
        covered.append(found[:, 2])
    print(f"\nPooled coverage: {np.mean(covered):.1%}", *notes, sep="\n")


def in_time() -> None:
    _table("1")


def in_space() -> None:
    for title in "A.2", "A.3", "A.4":
        _table(title)


def sweeps() -> None:
    torch.set_num_threads(1)
    truth = ht.SpatioTemporalHawkes(**SETS["1"], decay=1, variance=1, region=REGION)
    columns = (
        "Events",
        "In time, ns an event",
        "In likelihood passes",
        "Least effective draws a second",
        "In space, ns an event",
    )
    header("A sweep of one chain on one node, with bins and cells of width 1", *columns)
    for size in 10**3, 10**4, 10**5, 10**6:
        events, speed = truth.simulate(size, seed=0), ""
        seconds = sweep_seconds(
            ht.bayes.sample_aggregated, events.coarsen(1), {"pass": model_pass(ht.Hawkes(1), events)}
        )
        if size <= 10**4:
            began, posterior = (
                time.perf_counter(),
                ht.bayes.sample_aggregated(events.coarsen(1), chains=1, draws=4000, thin=1, seed=0, progress=False),
            )
            speed = f"{1 / (time.perf_counter() - began) * posterior.summary()['ess'].min():.3g}"
        spatial = sweep_seconds(ht.bayes.sample_aggregated, events.coarsen(1, 1), {})["sweep"]
        row(
            len(events),
            1e9 * seconds["sweep"] / len(events),
            seconds["sweep"] / seconds["pass"],
            speed,
            1e9 * spatial / len(events),
        )
    torch.set_num_threads(THREADS)


def _japan(split: bool, width: Any, cell: float | None) -> list[str]:
    world = ht.read_events(
        real_file("usgs_global_2011.csv.gz"),
        time="time",
        mark="mag",
        location=["longitude", "latitude"],
        start="2011-01-01",
        end="2012-01-01",
    )
    assert world.locations is not None and world.marks is not None
    corners = [[128, 30], [148, 46]]
    own = ((world.locations >= corners[0]) & (world.locations <= corners[1])).all(1)
    nodes, labels = (world.marks[own] >= 5) * split, ["small", "large"][: 1 + split]
    events = ht.Events(
        world.times[own], nodes, labels=labels, locations=world.locations[own], end=365, unit="days"
    ).project((138, 38))
    box: Any = ht.Events([0, 0], locations=corners, end=0).project((138, 38)).locations
    region = None if cell is None else box.T.ravel()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = ht.bayes.sample_aggregated(
            events.coarsen(width, cell),
            region,
            chains=2,
            warmup=200,
            draws=500,
            thin=10 if cell is None else 1,
            seed=0,
            progress=False,
        )
    cells = []
    for name, draws in posterior.draws.items():
        values = draws.reshape(1000, -1) ** (0.5 if name == "variance" else 1)
        entries = np.quantile(values, [0.5, 0.025, 0.975], 0).T
        cells.append(", ".join(("{:.3g}" if split else "{:.3g} ({:.3g} to {:.3g})").format(*each) for each in entries))
    cells += [""] * (cell is None)
    wide = ", wide bins" * any("so wide" in str(each.message) for each in caught)
    return [f"{len(events):,}", *cells, f"{posterior.summary()['r_hat'].max():.2f}{wide}"]


def japan() -> None:
    if real_file("usgs_global_2011.csv.gz") is None:
        return
    levels = [(0, None), ("1h", None), ("1day", None), (0, 0), ("1h", 10), ("1h", 100), ("1day", 10), ("1day", 100)]
    for split, title in (
        (False, "one node"),
        (True, "below and from magnitude 5; pairs are small ← small, small ← large, and so on"),
    ):
        header(
            f"Japan in 2011, in days and kilometres: {title}",
            "Bin",
            "Cell",
            "Events",
            "Baseline",
            "Excitation",
            "Decay",
            "√Variance",
            "R-hat",
        )
        for (width, cell), cells in zip(
            levels, side_by_side_over(_japan, [(split, *level) for level in levels]), strict=True
        ):
            row(width or "exact", "none" if cell is None else cell or "exact", *cells)


if __name__ == "__main__":
    main(__doc__, in_time, in_space, sweeps, japan)
