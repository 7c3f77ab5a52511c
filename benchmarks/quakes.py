"""ETAS: published answers, their cost beside the literal sum, and recovery. The catalogs need HAWKESTORCH_DATA."""

import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

import hawkestorch as ht
from hawkestorch.data.views import record_of
from hawkestorch.reference import etas

from .common import header, main, quiet_fit, real_file, row, side_by_side_over

IN_TIME: dict[str, Any] = {"productivity": 0.012, "offset": 0.01, "exponent": 1.2, "mark_coefficient": 1.4}
SHRINK = np.cos(np.radians(37.583405))
JAPAN = np.array(
    [
        [134.0, 137.9, 143.1, 144.9, 147.8, 137.8, 137.4, 135.1, 130.6],
        [31.9, 33, 33.2, 35.2, 41.3, 44.2, 40.2, 38, 35.4],
    ]
).T * [SHRINK, 1]


def _table(name: str) -> pd.DataFrame:
    if (path := real_file(name)) is None:
        raise SystemExit(f"{name} is not in the folder that HAWKESTORCH_DATA names")
    return pd.read_csv(path)


def _days(dates: pd.Series, origin: str) -> pd.Series:
    return (pd.to_datetime(dates) - pd.Timestamp(origin)) / pd.Timedelta(days=1)


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return job(), time.perf_counter() - began


def _literal_seconds(model: ht.ETAS, events: ht.Events, most: int = 10**9) -> float:
    """Of the literal sums alone, from at most `most` targets, and as if all threads shared them perfectly."""
    record = record_of(events)
    rows = np.flatnonzero(np.isin(record.column("rows"), model.engine.targets(record).rows))
    some = rows[:: 1 + len(rows) // most]
    times, marks = record.timeline.times, record.columns["marks"] - model.estimates()["mark_reference"]
    given = times, marks, model.estimates(), record.columns.get("locations"), False
    seconds = _timed(lambda: [etas.terms(each, *given).sum() for each in some])[1]
    return seconds * len(rows) / len(some) / torch.get_num_threads()


def _fit_row(name: str, make: Callable[[], ht.ETAS], events: ht.Events) -> ht.ETAS:
    """The best of some rounds, in which the fit and the literal sum take turns."""
    fits, literals = [], []
    for _ in range(2 if events.locations is not None else 8):
        model = make()
        result, seconds = _timed(lambda model=model: quiet_fit(model, events))  # type: ignore[misc]
        fits.append(seconds)
        literals.append(_literal_seconds(model, events))
    row(name, f"{result.log_likelihood:.4f}", result.passes, min(fits), min(fits) / min(literals))
    return model


def catalogs() -> None:
    header("Fits from the default start", "Catalog", "Log-likelihood", "Passes", "Seconds", "In literal passes")
    table = _table("miyagi_2003.csv.gz").query("magnitude >= 2.5 and time <= 18.68")
    miyagi = ht.Events(table["time"], start=np.nextafter(0.01, 1), end=18.68, marks=table["magnitude"])
    _fit_row("Miyagi", lambda: ht.ETAS(0, mark_reference=6.2, fixed=["baseline"]), miyagi)
    table = _table("usgs_global_2011.csv.gz")
    _fit_row("USGS 2011", ht.ETAS, ht.Events(_days(table["time"], "2011-01-01"), end=365, marks=table["mag"]))
    table = _table("japan_jma.csv.gz").query("0 < days <= 23376")
    places = table[["longitude", "latitude"]] * [SHRINK, 1]
    japan = ht.Events(table["days"], start=10000, end=23376, marks=table["magnitude"], locations=places)
    _fit_row("JMA", lambda: ht.ETAS(spread=True, region=JAPAN, background=ht.backgrounds.Smoothed()), japan)
    table = _table("sanjac_qtm.csv.gz")
    carried = {"marks": table["mag_binned"], "locations": table[["longitude", "latitude"]]}
    fault = ht.Events(_days(table["time"], "2008-01-01"), start=366, end=3653, **carried)
    for whole_plane in True, False:
        options: dict[str, Any] = {"region": [-117, -116, 33, 34], "lonlat": True, "whole_plane": whole_plane}
        make = lambda options=options: ht.ETAS(spread=True, **options)  # noqa: E731
        model = _fit_row(f"San Jacinto, {whole_plane=}", make, fault.window(None, 2922))
        row("Its held-out events, each", f"{ht.evaluate(model, fault.window(2922)).per_event:.5f}", "", "", "")


def _truth(baseline: float, in_space: bool) -> ht.ETAS:
    space: dict[str, Any] = (
        {"spread": ht.spreads.PowerLaw(0.5, 1.6, 1.0), "region": [0, 500, 0, 300]} if in_space else {}
    )
    return ht.ETAS(baseline, **IN_TIME, mark_reference=2, max_mark=7.5, **space)


def million() -> None:
    header("A million simulated events", "Work", "Events", "Seconds", "Times as fast as literal", "Note")
    events = _truth(125, False).simulate(5000, seed=0)
    result, seconds = _timed(lambda: quiet_fit(ht.ETAS(), events))
    row("A fit in time", len(events), seconds, "", f"{result.passes} passes, converged={result.converged}")
    truth = _truth(125, True)
    events = truth.simulate(5000, seed=0)
    with warnings.catch_warnings(record=True) as said:
        began = time.perf_counter()
        truth(events).backward()
        seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    ratio = _literal_seconds(truth, events, 500) / seconds
    row("A pass in space", len(events), seconds, ratio, f"peak {peak:.2f} GiB. {said[-1].message}")


def _covered(in_space: bool, seed: int) -> dict[str, bool]:
    truth = _truth(1.5, in_space)
    events = truth.simulate(1000, seed=seed)
    model = ht.ETAS(mark_reference=2, **({"spread": True, "region": truth.region} if in_space else {}))  # type: ignore[arg-type]
    errors = _timed(lambda: (quiet_fit(model, events), ht.standard_errors(model, events))[1])[0]
    intervals = {name: errors.interval(name) for name in errors if np.all(errors.status[name] != "fixed")}
    return {name: bool(low <= truth.estimates()[name] <= high) for name, (low, high) in intervals.items()}


def recovery() -> None:
    header("How often 95% intervals cover the truth, with about 2,400 events", "Model", "Trials", "All", "By parameter")
    for in_space, trials in (False, 300), (True, 100):
        found = pd.DataFrame(side_by_side_over(_covered, [(in_space, seed) for seed in range(trials)])).mean()
        shares = ", ".join(f"{name} {share:.0%}" for name, share in found.items())
        row("In space" if in_space else "In time", trials, f"{found.mean():.1%}", shares)


if __name__ == "__main__":
    main(__doc__, catalogs, million, recovery)
