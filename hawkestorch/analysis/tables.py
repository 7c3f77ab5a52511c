"""Results as text and files. A label from the user's file is only ever text: no formula, no terminal control."""

import json
import math
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..data.clock import Clock
from ..data.coarse import CoarseEvents
from ..data.counts import Counts
from ..data.events import Events
from ..data.labels import Label, as_cell
from ..data.sequences import EventRecord
from ..data.views import record_of
from ..models.model import Model
from ..parts.quantity import named_values
from ..support.atomic_write import atomic_write, write_text
from ..support.display import number_text, plural

LABEL_COLUMNS = ("node", "source", "target")
MOST_ENTRIES = 100_000  # of a parameter whose zeros are listed too


def moment_text(time: float, clock: Clock) -> str:
    if clock.origin is None:
        return f"{round(time, 200):.12g}"  # a window that opens just after a seed at 0 shows 0
    return clock.dates(time + clock.length_of("milliseconds") / 2)[0].isoformat(" ", "seconds")


def rough_moment_text(time: float, clock: Clock) -> str:
    return f"{time:.6g}" if clock.origin is None else clock.dates(time)[0].strftime("%Y-%m-%d %H:%M")


def duration_text(length: float, unit: str | None) -> str:
    """In whichever unit reads best, if the data has one."""
    if unit is None or not 0 < length < math.inf:
        return number_text(length)
    names = "years", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds"
    if unit == "months" and length >= 1:
        return f"{number_text(length)} month" + "s" * (number_text(length) != "1")
    best = next((name for name in names if length >= 2 * Clock(unit).length_of(name)), names[-1])
    whole = next((name for name in names if math.isclose(length, Clock(unit).length_of(name))), None)
    return f"1 {whole[:-1]}" if whole else f"{number_text(length / Clock(unit).length_of(best))} {best}"


def period_text(length: float, model: Model) -> str:
    """Of a length in the model's own time, with a noun even if the data has no unit."""
    if model.unit is not None:
        return duration_text(length * model.process.step_length, model.unit)
    return unitless_text(length, model.process.is_in_bins)


def unitless_text(length: float, is_in_bins: bool) -> str:
    noun = "bin" if is_in_bins else "time unit"
    return f"{number_text(length)} {noun}{'s' * (number_text(length) != '1')}"


def describe(data: Events | Counts | CoarseEvents) -> str:
    if isinstance(data, CoarseEvents):
        widths = np.unique(np.diff(data.intervals).round(12))
        cells = data.cells
        known = "exact in time" if not widths.any() else f"each known to within {duration_text(widths[-1], data.unit)}"
        place = (
            ""
            if cells is None
            else f", and to within {number_text(float(np.diff(cells)[:, ::2].max(initial=0)))} in space"
        )
        return f"{_describe_events(record_of(data)).rpartition('; ')[0]}; {known}{place}"
    if isinstance(data, Events):
        return _describe_events(record_of(data))
    record = record_of(data)
    start, end = (moment_text(record.times_of(edge), record.clock) for edge in (data.start, data.end))
    text = f"{data.num_events:,.0f} events on {plural(data.num_nodes, 'node')} in {plural(len(data), 'bin')}"
    text += f" of {duration_text(data.bin_width, data.unit)}, from {start} to {end}"
    text += f", with {plural(record.num_unobserved, 'count')} not reported" * bool(record.timeline.hidden)
    return text + (", with earlier bins as history" if len(record.timeline) > len(record.cells) else "")


def _describe_events(events: EventRecord) -> str:
    clock = events.clock
    history = len(events.timeline) - len(events)
    text = f"{plural(len(events), 'event')} on {plural(events.num_nodes, 'node')}"
    text += f" in {events.num_sequences:,} sequences" if events.num_sequences > 1 else ""
    text += f", from {moment_text(events.start, clock)} to {moment_text(events.end, clock)}"
    text += f" (times in {events.unit})" if events.unit else ""
    if events.hours is not None:
        text += f", observed from {events.hours.text()}"
    elif events.timeline.hidden:
        text += f", with {plural(len(events.timeline.hidden), 'unobserved period')}"
    return f"{text}; {events.timeline.ties():,} tied" + (f", and {history:,} earlier as history" if history else "")


def write_csv(frame: pd.DataFrame, path: Path | None) -> None:
    """To standard output if there is no path."""
    safe = frame.assign(
        **{name: frame[name].map(as_cell, na_action="ignore") for name in LABEL_COLUMNS if name in frame}
    )
    if path is None:
        safe.to_csv(sys.stdout, index=False)
        return
    with atomic_write(path) as file:
        safe.to_csv(file, index=False, encoding="utf-8")


def write_json(values: Mapping[str, object], path: Path) -> None:
    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(plain, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_text(path, json.dumps(plain(values), indent=2, ensure_ascii=False) + "\n")


def estimate_table(values: np.ndarray, axes: list[str], labels: list[Label], **columns: np.ndarray) -> pd.DataFrame:
    """A row for each entry, named by its place on each axis. Large arrays list only what is not zero."""
    kept = np.flatnonzero(values) if values.size > MOST_ENTRIES else np.arange(values.size)
    places = np.unravel_index(kept, values.shape or (1,))
    names = np.array(labels, dtype=object)
    table = {
        axis: names[place] if axis in LABEL_COLUMNS else place + (axis == "lag")
        for axis, place in zip(axes, places, strict=False)
    }
    return pd.DataFrame(table | {name: each.ravel()[kept] for name, each in {"estimate": values, **columns}.items()})


def entry_names(
    name: str, shape: tuple[int, ...], entries: np.ndarray, axes: list[str], labels: list[Label]
) -> list[str]:
    """Such as `excitation[target, source, k]`, with the nodes' labels."""
    if not shape:
        return [name]
    names = np.array(labels, dtype=object)
    places = zip(axes, np.unravel_index(entries, shape), strict=True)
    columns = [names[place] if axis in LABEL_COLUMNS else place + (axis == "lag") for axis, place in places]
    return [f"{name}[{', '.join(map(str, place))}]" for place in zip(*columns, strict=True)]


def axes_of(model: Model, name: str, values: np.ndarray) -> list[str]:
    """A histogram's two factors have the axes of their product."""
    quantities = named_values(model)
    named = getattr(quantities.get(name, quantities.get("offspring")), "axes", ())[: values.ndim]
    return [*named, *(f"index_{axis}" for axis in range(values.ndim - len(named)))]
