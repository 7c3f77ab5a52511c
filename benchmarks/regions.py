"""Tied links on cases by district, and what `auto` makes of outbreaks. The real files need HAWKESTORCH_DATA."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import hawkestorch as ht

from .answers import quiet_auto
from .common import header, main, quiet_fit, real_file, row

FITTED_WEEKS = {"measlesWeserEms": 65, "fluBYBW": 312}
DRIFTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # the rate over its peak, from the window's start to its end
    "rise": lambda places: 0.2 + 0.8 * places,
    "wave": lambda places: np.exp(np.sin(6 * places) - 1),
    "step": lambda places: np.where(places < 0.4, 0.3, 0.8),
    "daily": lambda places: 0.55 + 0.45 * np.sin(40 * np.pi * places),
}


def path_of(name: str) -> Path:
    path = real_file(f"{name}.csv.gz")
    if path is None:
        raise SystemExit(f"{name}.csv.gz is not in the folder that HAWKESTORCH_DATA names")
    return path


def read_districts(name: str) -> tuple[ht.Counts, Path, Path]:
    """The weekly cases, and the files of the graph and the populations."""
    cases, graph, populations = (path_of(f"outbreaks/{name}{end}") for end in ("", "_neighbour_order", "_districts"))
    return ht.read_counts(cases), graph, populations


def hhh4_model(counts: ht.Counts, graph: Path, populations: Path) -> ht.HistogramHawkes:
    weeks = np.arange(len(counts))
    angles = 2 * np.pi * weeks / 52
    covariates = np.stack([weeks / len(weeks) - 0.5, np.sin(angles), np.cos(angles)], 1)
    return ht.HistogramHawkes(
        max_lag=1,
        baseline=ht.baselines.LogLinear(weeks, covariates, offset=populations),
        excitation=ht.excitations.Graph(graph),
        overdispersion="shared",
    )


def measles() -> None:
    header("hhh4's model of measles, from the second week", "Log-likelihood", "Own", "Neighbours", "Overdispersion")
    counts, graph, populations = read_districts("measlesWeserEms")
    model = hhh4_model(counts, graph, populations)
    result = quiet_fit(model, counts.window(1, None))
    found = [model.estimates()[name].item() for name in ("excitation.own", "excitation.neighbours", "overdispersion")]
    row(f"{result.log_likelihood:.3f}", *(f"{each:.5f}" for each in found))


def held_out() -> None:
    header("The later weeks, held out", "Data", "Model", "Log-likelihood", "CPU seconds")
    for name, weeks in FITTED_WEEKS.items():
        counts, graph, populations = read_districts(name)
        train = counts.window(1, weeks)
        test = counts.window(weeks, None)
        began = time.process_time()
        model = hhh4_model(counts, graph, populations)
        quiet_fit(model, train)
        row(name, "hhh4's", f"{model(test).item():.1f}", time.process_time() - began)
        for goal in "explain", "predict":
            began = time.process_time()
            chosen = quiet_auto(train, goal)
            row(name, f"To {goal}: {chosen.best}", f"{chosen.model(test).item():.1f}", time.process_time() - began)


def drift(shape: str, seed: int, is_binned: bool) -> ht.Events | ht.Counts:
    """About 2,000 Poisson events in 200 days, with no triggering. A daily cycle has 20 days, and bins of an hour."""
    random = np.random.default_rng(seed)
    places = np.sort(random.uniform(0, 1, random.poisson(4000)))
    days = 20 if shape == "daily" else 200
    times = days * places[random.random(len(places)) < DRIFTS[shape](places)]
    events = ht.Events(times, end=days, unit="days")
    return events.bin("1 hour" if shape == "daily" else 1) if is_binned else events


def outbreak(seed: int, is_binned: bool) -> ht.Events | ht.Counts:
    """Two imported cases a day, delays of 2 days, and a reproduction number that falls from 1.14 to 0.5."""
    random = np.random.default_rng(seed)
    generations = [random.uniform(0, 150, random.poisson(300))]
    while len(parents := generations[-1]):
        times = parents.repeat(random.poisson(0.9 + 0.4 * np.cos(np.pi * parents / 150).clip(-1, 0.6)))
        times = times + random.exponential(2, len(times))
        generations.append(times[times < 150])
    events = ht.Events(np.sort(np.concatenate(generations)), end=150)
    return events.bin(1) if is_binned else events


def readings(draws: int = 20) -> None:
    columns = "With a transmission", "Triggered share under 0.1", "Median share"
    header(f"What `auto` chooses in {draws} simulations", "Truth", "Data", *columns)
    for name in (*DRIFTS, "outbreak"):
        for is_binned in False, True:
            draw = outbreak if name == "outbreak" else partial(drift, name)
            found = [quiet_auto(draw(seed, is_binned)) for seed in range(draws)]
            shares = np.array([each.table["triggered_share"][0] for each in found])
            varying = sum(each.model.process.transmission is not None for each in found)
            row(name, "counts" if is_binned else "events", varying, (shares < 0.1).sum(), f"{np.median(shares):.2f}")


if __name__ == "__main__":
    main(__doc__, measles, held_out, readings)
