"""A seismologist's questions, of a catalog and of an `ETAS` model."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..data.argument_types import Length, Seed
from ..data.events import Events, require_events
from ..data.grid import as_length
from ..data.sequences import EventRecord
from ..data.views import record_of, view_of
from ..models.model import Model, engine_of
from ..parts.magnitudes import ABOVE_FULLEST, Magnitudes, b_value_of, fullest_bin, least_of
from ..parts.spreads import PowerLaw
from ..simulation.branching import MAX_EVENTS, Columns, generator
from ..simulation.kernel_simulators import KernelSimulator
from ..support.arguments import as_count, as_number, is_at_least
from ..support.atomic_write import atomic_write
from ..support.memory import require_memory
from .attribution import attribution

__all__ = ["b_value", "catalogs", "chance_of", "completeness", "decluster", "write_csep"]

_GROUP = 100  # catalogs that are drawn together


def _magnitudes(catalog: Events) -> np.ndarray:
    marks = require_events("catalog", catalog).marks
    if marks is None or not len(marks):
        raise ValueError("the catalog has no magnitudes; give marks=, or read a mark= column (--mark)")
    return marks


def completeness(catalog: Events) -> float:
    """The magnitude from which no events seem to be missing: the fullest bin of 0.1, plus 0.2."""
    return round(fullest_bin(_magnitudes(catalog)) + ABOVE_FULLEST, 1)


def b_value(catalog: Events, min_mark: float | None = None) -> float:
    """Of the magnitudes from `min_mark`, by default all. It is the likeliest value, allowing for their rounding."""
    marks = _magnitudes(catalog if min_mark is None else catalog.above(min_mark))
    return b_value_of(marks, least_of(marks) if min_mark is None else min_mark)


def decluster(model: Model, catalog: Events, seed: Seed = None) -> Events:
    """Each event is kept with its probability of being background, which is `ht.attribution`'s `background`."""
    chances = attribution(model, catalog).background
    record = record_of(catalog)
    is_kept = np.zeros(len(record.timeline), bool)
    is_kept[record.scored] = generator(seed).random(len(chances)) < chances
    return view_of(record.only(is_kept))


def _drawn(
    model: Model, history: Events, horizon: Length, paths: int, seed: Seed, max_events: int
) -> tuple[EventRecord, Iterator[Columns]]:
    """The history on the model's clock, and groups of catalogs."""
    engine = engine_of(model)
    if not isinstance(engine.process.marks, Magnitudes):
        raise TypeError(f"simulated magnitudes need an ETAS model; got {type(model).__name__}")
    past = engine.prepare(history, "history")
    if past.num_sequences > 1:
        raise ValueError(f"history must be one catalog, and has {past.num_sequences:,} sequences")
    end = past.end + as_length("horizon", horizon, past.clock)
    simulator: KernelSimulator = engine.futures(past, end - past.end).simulator
    simulator.restart(seed, max_events)
    state = simulator.state_of(past)

    def group(first: int) -> Columns:
        drawn = simulator.catalogs(past.end, end, state, min(_GROUP, paths - first))
        return drawn | {"paths": drawn["paths"] + first}

    return past, map(group, range(0, as_count("paths", paths), _GROUP))


def chance_of(
    model: Model,
    history: Events,
    magnitude: float,
    horizon: Length,
    *,
    paths: int = 1000,
    seed: Seed = None,
    max_events: int = MAX_EVENTS,
) -> float:
    """The probability of at least one event of that magnitude or more, within `horizon` of the history's end."""
    magnitude = as_number("magnitude", magnitude)
    groups = _drawn(model, history, horizon, paths, seed, max_events)[1]
    assert isinstance(model.process.marks, Magnitudes)
    largest = model.process.marks.law().largest
    if not is_at_least(np.array(largest), magnitude):
        raise ValueError(f"the model draws no magnitude above its max_mark, {largest:g}; build it with a larger one")
    return sum(len(np.unique(each["paths"][is_at_least(each["marks"], magnitude)])) for each in groups) / paths


def catalogs(
    model: Model,
    history: Events,
    horizon: Length,
    *,
    paths: int = 1000,
    seed: Seed = None,
    max_events: int = MAX_EVENTS,
) -> pd.DataFrame:
    """Simulated futures, with a row for each event: its `catalog`, `time`, `magnitude` and any place.

    A place is `longitude` and `latitude`, or else `x` and `y`. `attrs["paths"]` counts the empty catalogs too.
    """
    past, groups = _drawn(model, history, horizon, paths, seed, max_events)
    frames: list[pd.DataFrame] = []
    spread = model.process.spread
    for drawn in groups:
        columns = {"catalog": drawn["paths"], "time": drawn["times"], "magnitude": drawn["marks"]}
        if isinstance(spread, PowerLaw):
            columns |= zip(("longitude", "latitude") if spread.lonlat else "xy", drawn["locations"].T, strict=True)
        frames.append(pd.DataFrame(columns).sort_values(["catalog", "time"]))
        require_memory("that many simulated events", 80 * len(frames[-1]) * paths / _GROUP, "ask for fewer paths")
    frame = pd.concat(frames, ignore_index=True)
    if past.origin is not None:
        frame["time"] = past.clock.dates(frame["time"].to_numpy())
    frame.attrs["paths"] = paths
    return frame


def write_csep(simulated: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """`catalogs`, as a file for pyCSEP's `load_catalog_forecast`. Times are in UTC, and every depth is 0."""
    if "longitude" not in simulated or simulated["time"].dtype.kind != "M":
        raise ValueError("pyCSEP needs dates, longitudes and latitudes; fit a dated catalog in space, with lonlat=True")
    times = simulated["time"] if simulated["time"].dt.tz is None else simulated["time"].dt.tz_convert("UTC")
    table = pd.DataFrame({"lon": (simulated["longitude"] + 180) % 360 - 180, "lat": simulated["latitude"]})
    table["mag"] = simulated["magnitude"]
    table["time_string"] = times.dt.strftime("%Y-%m-%dT%H:%M:%S.%f")
    table["depth"] = 0.0
    table["catalog_id"] = 0
    table["event_id"] = simulated.groupby("catalog").cumcount().astype(str)
    empty = np.setdiff1d(np.arange(simulated.attrs.get("paths", 0)), simulated["catalog"])  # which need a row each
    table = table.reset_index(drop=True).reindex(range(len(table) + len(empty)))
    table["catalog_id"] = np.append(simulated["catalog"], empty)
    with atomic_write(Path(path)) as file:
        table.sort_values("catalog_id", kind="stable").to_csv(file, index=False, encoding="utf-8")
