"""The data that a command works on, and where its output goes."""

import argparse
import os
from pathlib import Path
from typing import Any

from ..bayes.posterior import Posterior, central_model
from ..data.count_record import CountRecord
from ..data.events import Events
from ..data.grid import as_time, places
from ..data.reading.cells import Kind, kind_of
from ..data.reading.observation import table_at
from ..data.reading.read_counts import read_coarse, read_counts
from ..data.reading.read_events import read_events
from ..data.shard import Data
from ..data.store import is_store
from ..data.unobserved import periods_of
from ..data.views import record_of, view_of
from ..models.hawkes import Hawkes
from ..models.model import Model
from .arguments import COUNTS, KNOWN_FILES, READING, flag, reading_options
from .configs import Settings, data_settings_of, folder_of


def example() -> Events:
    """A year of alerts in five services, where trouble spreads from the database outwards."""
    links = {(0, 0): 0.4, (1, 0): 0.5, (2, 0): 0.3, (1, 1): 0.2, (3, 1): 0.6, (3, 3): 0.3, (4, 2): 0.4}
    excitation = [[[links.get((target, source), 0.0)] for source in range(5)] for target in range(5)]
    drawn = Hawkes(baseline=[4, 2, 3, 2, 1], excitation=excitation, decay=[48]).simulate(365, seed=0)
    labels = ["database", "api", "queue", "web", "mail"]
    return Events(drawn.times, drawn.nodes, end=365, labels=labels, unit="days", origin="2025-01-01")


def read(data: Settings, coarse: bool = False) -> Any:
    """With `coarse`, a bin or a cell says how well events are known; otherwise a bin makes counts of them.

    A projection's centre is written back to `data`, so that a run's config.yaml holds it.
    """
    given = {
        name: value for name, value in data.items() if value is not None and (value is not False or name == "day_first")
    }
    options = {name: given[name] for name in READING if name in given}
    if "path" not in given:
        _refuse(given, [*READING, *COUNTS], "there is no file to read")
    if not coarse:
        _refuse(given, ["cell"], "only the aggregated sampler takes cells; use hawkestorch sample")
    if given.keys() & COUNTS:
        found = _read_table(given, options)
    else:
        options = {"mark": False, "location": False} | options  # a catalog's own would change the choice of model
        found = read_events(str(given["path"]), **options) if "path" in given else example()
    if "min_mark" in given:
        if not isinstance(found, Events):
            raise ValueError("--min-mark needs a file of events")
        found = found.above(given["min_mark"])
    if "lonlat" in given:
        if not hasattr(found, "project"):
            raise ValueError("--lonlat needs --location")
        found = found.project(None if given["lonlat"] is True else given["lonlat"])
        data["lonlat"] = list(found.centre)
    if isinstance(found, Events) and coarse and given.keys() & {"bin", "cell"}:
        found = found.coarsen(given.get("bin", 0), given.get("cell", 0 if "location" in given else None))
    elif isinstance(found, Events) and "bin" in given:
        _refuse(
            given, ["location", "jumps"], "counts in bins have neither; for binned locations, use hawkestorch sample"
        )
        found = found.bin(given["bin"])
    if "smooth" in given and not hasattr(found, "smooth"):
        raise ValueError("--smooth needs counts: a table of them, or --bin")
    return found.smooth(given["smooth"]) if "smooth" in given else found


def _read_table(given: Settings, options: Settings) -> Any:
    _refuse(given, ["sequence", "jumps", "rows", "seeds", "duration", "align"], "a table of counts does not take it")
    _refuse(given, ["unobserved", "hours"], "a table of counts takes blank cells instead, with --missing unobserved")
    options |= {name: given[name] for name in COUNTS if name in given and name != "counts"} | {
        "bin_width": given.get("bin")
    }
    if "location" not in given:
        _refuse(given, ["cell"], "there is no --location")
        return read_counts(str(given["path"]), **options)
    _refuse(
        given, ["labels", "cumulative", "negative", "mark", "missing"], "a table of counts by cell does not take it"
    )
    return read_coarse(str(given["path"]), cell_width=given.get("cell", 0), **options)


def _refuse(given: Settings, names: list[str], reason: str) -> None:
    for name in names:
        if name in given:
            raise ValueError(f"{flag(name)} was given, but {reason}")


def read_for(model: Model | Posterior, arguments: argparse.Namespace) -> Any:
    """Another file is read as the run's own was, except for a fixed window; options given now come first."""
    data = data_settings_of(arguments.model)
    is_the_runs_own = arguments.file is None or _is_same_file(arguments.file, data.get("path"))
    if arguments.file is not None:
        periods = {"unobserved": data.get("unobserved")} if is_the_runs_own and not is_store(arguments.file) else {}
        data = for_another_file(data, arguments.file) | periods
    elif "path" not in data:
        raise ValueError("name a file of events; the model is not in a run's folder, which would remember one")
    data |= reading_options(arguments)
    if getattr(central_model(model).process.spread, "lonlat", False):  # it takes degrees as they are
        data["lonlat"] = False
    found = read(data, isinstance(model, Posterior) and model.sampler == "aggregated")
    left_out = folder_of(arguments.model) / "unobserved.csv"
    still_holds = is_the_runs_own and not reading_options(arguments).keys() & {"unobserved", "hours", "align"}
    return _without(found, left_out) if still_holds and isinstance(model, Model) and left_out.exists() else found


def for_another_file(data: Settings, path: str) -> Settings:
    """Without what holds only for the first file: a fixed window, a sheet and unobserved periods."""
    stored = is_store(path)
    data = {name: value for name, value in data.items() if not (name in READING and stored)}
    window = {name: None for name in ("start", "end") if not _may_be_a_column(data.get(name))}
    return data | window | {"path": path, "sheet": None, "unobserved": None}


def _is_same_file(path: str, other: str | None) -> bool:
    return other is not None and Path(path).expanduser().resolve() == Path(other).resolve()


def _without(data: Data, path: Path) -> Data:
    """The periods that `--auto` left out, as the run wrote them."""
    record = record_of(data)

    def time_of(name: str, value: object) -> float:
        time = as_time(name, value, record.clock)
        return float(places(time, record.zero, record.bin_width)) if isinstance(record, CountRecord) else time

    sequences = range(len(record.timeline.starts))
    return view_of(record.leaving_out(periods_of(table_at(path), time_of, record.labels, sequences)))


def _may_be_a_column(edge: object) -> bool:
    return isinstance(edge, str) and kind_of(edge) is Kind.TEXT and not any(map(str.isdigit, edge))


def output_file(arguments: argparse.Namespace) -> Path | None:
    if arguments.out is not None and Path(arguments.out).exists() and not arguments.overwrite:
        raise FileExistsError(f"{arguments.out} exists; choose another --out, or pass --overwrite")
    return None if arguments.out is None else Path(arguments.out)


def anchored(data: Settings) -> None:
    """A run remembers its file by a path that holds from anywhere."""
    for name in "path", "validation", "test", "unobserved", *KNOWN_FILES:
        if isinstance(data.get(name), str | int):  # Hydra reads a name such as 2024 as a number
            data[name] = os.path.abspath(os.path.expanduser(str(data[name])))


def claim_in(parent: Path) -> Path:
    """The first free numbered folder. Creating it is the claim, so runs that start together never share one."""
    parent.mkdir(parents=True, exist_ok=True)  # apart, so that its own failure is not taken for a used number
    number = 1
    while True:
        try:
            (folder := parent / str(number)).mkdir()
            return folder
        except FileExistsError:
            number += 1
