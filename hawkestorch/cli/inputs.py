"""The events that a command works on, and where its one output file goes."""

import argparse
from pathlib import Path

from ..data.events import Events
from ..data.read import read_events
from ..data.store import is_store
from ..models.hawkes import Hawkes
from .arguments import READING, reading_options
from .configs import Settings, data_settings_of


def example() -> Events:
    """A year of alerts in five services, where trouble spreads from the database outwards."""
    links = {(0, 0): 0.4, (1, 0): 0.5, (2, 0): 0.3, (1, 1): 0.2, (3, 1): 0.6, (3, 3): 0.3, (4, 2): 0.4}
    excitation = [[[links.get((target, source), 0.0)] for source in range(5)] for target in range(5)]
    drawn = Hawkes(baseline=[4, 2, 3, 2, 1], excitation=excitation, decay=[48]).simulate(365, seed=0)
    labels = ["database", "api", "queue", "web", "mail"]
    return Events(drawn.times, drawn.nodes, end=365, labels=labels, unit="days", origin="2025-01-01")


def read(data: Settings) -> Events:
    if data["path"] is None:
        if given := [name for name in READING if data.get(name)]:
            raise ValueError(f"--{given[0].replace('_', '-')} was given, but no file to read")
        return example()
    return read_events(str(data["path"]), **{name: data[name] for name in READING if name in data})


def read_for_model(arguments: argparse.Namespace) -> Events:
    """Another file is read as the run's own was, except for its window; options given now come first."""
    data = data_settings_of(arguments.model)
    if arguments.file is not None:
        inherited = {} if is_store(arguments.file) else data | {"start": None, "end": None, "sheet": None}
        data = inherited | {"path": arguments.file}
    elif "path" not in data:
        raise ValueError("name a file of events; the model is not in a run's folder, which would remember one")
    return read(data | reading_options(arguments))


def output_file(arguments: argparse.Namespace) -> Path | None:
    if arguments.out is not None and Path(arguments.out).exists() and not arguments.overwrite:
        raise FileExistsError(f"{arguments.out} exists; choose another --out, or pass --overwrite")
    return None if arguments.out is None else Path(arguments.out)
