"""The event store: a folder of `.npy` arrays and a JSON header, mapped into memory and read a batch at a time.

`times`, `nodes` and the optional `rows` and `marks` have a row for each event, sorted by sequence and then time.
`offsets` and `windows` describe the sequences, and `counts` the nodes. `unobserved` has a row of sequence, node, start
and end for each such period.
"""

import contextlib
import json
import mmap
import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, TypeGuard

import numpy as np

from ..support.atomic_write import atomic_write, write_text
from .clock import Clock
from .events import Events
from .hours import Hours, on_calendar
from .labels import Label
from .periods import NO_PERIODS, Periods
from .sequences import EventRecord
from .timeline import Stored, Timeline
from .views import view_of

FORMAT = "hawkestorch events"
VERSION = 2
"""A store with no unobserved periods and no hours is written as version 1, which earlier releases open too."""
HEADER = "store.json"
KINDS = {"times": "<f8", "nodes": "<i4", "rows": "<i8", "marks": "<f8"}


def is_store(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike) and (Path(source).expanduser() / HEADER).is_file()


def write_store(
    folder: Path,
    chunks: Iterable[dict[str, np.ndarray]],
    size: int,
    windows: np.ndarray,
    labels: list[Label] | None,
    clock: Clock,
    unobserved: Periods = NO_PERIODS,
    hours: Hours | None = None,
) -> None:
    """Write `size` rows, which arrive in order with their `sequences`, to a new folder."""
    folder.mkdir()
    lengths = np.zeros(len(windows), np.int64)
    with contextlib.ExitStack() as stack:
        files: dict[str, BinaryIO] = {}
        for chunk in chunks:
            for name in KINDS:
                if name not in chunk:
                    continue
                if name not in files:
                    files[name] = stack.enter_context((folder / f"{name}.npy").open("wb"))
                    layout = {"descr": KINDS[name], "fortran_order": False, "shape": (size,)}
                    np.lib.format.write_array_header_1_0(files[name], layout)
                files[name].write(np.ascontiguousarray(chunk[name], KINDS[name]).data)
            lengths += np.bincount(chunk["sequences"], minlength=len(windows))
        for file in files.values():
            file.flush()
            os.fsync(file.fileno())
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    num_nodes = len(labels or [0])
    mappings, (times, nodes) = zip(*(_mapped(folder, name, size) for name in ("times", "nodes")), strict=True)
    timeline = Timeline(
        times, nodes, offsets, windows[:, 0], windows[:, 1], stored=Stored(str(folder), num_nodes, mappings)
    )
    for name, values in ("offsets", offsets), ("windows", windows), ("counts", timeline.totals(num_nodes)):
        with atomic_write(folder / f"{name}.npy") as file:
            np.save(file, values)
    header = {"format": FORMAT, "version": 1, "size": size, "columns": list(files), "ties": timeline.ties()}
    if unobserved or hours:
        with atomic_write(folder / "unobserved.npy") as file:
            np.save(file, np.column_stack([unobserved.sequences, unobserved.nodes, unobserved.edges]))
        header |= {"version": VERSION, "hours": hours and {"spans": hours.spans, "weekdays": hours.weekdays}}
    write_text(folder / HEADER, json.dumps(header | {"labels": labels, **clock.to_json()}, indent=1))


def open_store(path: str | os.PathLike[str]) -> Events:
    folder = Path(path).expanduser()
    try:
        header = json.loads((folder / HEADER).read_text(encoding="utf-8"))
        if header["format"] != FORMAT or header["version"] not in (1, VERSION):
            raise NotImplementedError(f"{header['format']} version {header['version']}")
        files, columns = zip(*(_mapped(folder, name, header["size"]) for name in header["columns"]), strict=True)
        arrays = dict(zip(header["columns"], columns, strict=True))
        offsets, windows, counts = (np.load(folder / f"{name}.npy") for name in ("offsets", "windows", "counts"))
        labels = header["labels"]
        clock = Clock.of(header["unit"], header["origin"])
        if (offsets[0], offsets[-1]) != (0, header["size"]) or (np.diff(offsets) < 0).any():
            raise ValueError("its offsets do not cover its events")
        if windows.shape != (len(offsets) - 1, 2) or len(counts) != len(labels or [0]):
            raise ValueError("its arrays disagree")
        stored = Stored(str(folder), len(counts), files)
        unobserved = NO_PERIODS if header["version"] == 1 else _unobserved(folder, len(windows), len(counts))
        hours = header.get("hours")
        hours = hours and Hours(tuple(map(tuple, hours["spans"])), on_calendar(clock), tuple(hours["weekdays"]))
        timeline = Timeline(
            arrays.pop("times"),
            arrays.pop("nodes"),
            offsets,
            windows[:, 0],
            windows[:, 1],
            stored=stored,
            unobserved=unobserved,
        )
        timeline.cache.update({("totals", len(counts)): counts, "ties": int(header["ties"])})
    except NotImplementedError as found:
        raise ValueError(f"{folder} is {found}, and this is {FORMAT} version {VERSION}; upgrade hawkestorch") from None
    except (ValueError, KeyError, TypeError, IndexError, EOFError, FileNotFoundError) as error:
        raise ValueError(f"the event store {folder} is damaged ({error}); convert it again") from None
    return view_of(EventRecord(timeline, len(counts), labels, clock, arrays, hours=hours))


def _unobserved(folder: Path, num_sequences: int, num_nodes: int) -> Periods:
    periods = Periods.of(*np.load(folder / "unobserved.npy").T)
    is_known = np.isin(periods.sequences, range(num_sequences)) & np.isin(periods.nodes, range(-1, num_nodes))
    if not (is_known & (periods.lengths > 0)).all():
        raise ValueError("its unobserved periods are not of its sequences and nodes")
    return periods.merged()


def _mapped(folder: Path, name: str, size: int) -> tuple[mmap.mmap, np.ndarray]:
    kind = np.dtype(KINDS[name])
    with (folder / f"{name}.npy").open("rb") as file:
        np.lib.format.read_magic(file)
        if np.lib.format.read_array_header_1_0(file) != ((size,), False, kind):
            raise ValueError(f"{name}.npy has the wrong shape or type")
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        if len(mapping) != file.tell() + size * kind.itemsize:
            raise ValueError(f"{name}.npy is cut short")
        return mapping, np.frombuffer(mapping, kind, size, file.tell())
