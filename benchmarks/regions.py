"""Tied links on cases by district, and what `auto` makes of outbreaks. The real files need HAWKESTORCH_DATA."""

import time
import warnings
from pathlib import Path

import numpy as np

import hawkestorch as ht

from .common import header, main, quiet_fit, real_file, row

FITTED_WEEKS = {"measlesWeserEms": 65, "fluBYBW": 312}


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
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            chosen = ht.auto(train, progress=False)
        row(name, f"`auto`: {chosen.best}", f"{chosen.model(test).item():.1f}", time.process_time() - began)


if __name__ == "__main__":
    main(__doc__, measles, held_out)
