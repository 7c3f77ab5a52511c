"""Streaming tables of any size and order into an event store, in bounded memory.

Rows are parsed to disk first, because the origin and the order of labels are known only at the end. They are then
sorted in runs and, unless the runs already follow each other, merged one range of keys at a time.
"""

import bisect
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..argument_types import TableSource
from ..events import Events
from ..store import is_store, open_store, write_store
from .observation import Observation
from .options import Options
from .read_events import in_time_order, joined
from .rows import Chunk, RowReader

RUN = 1 << 21  # rows sorted in memory at a time
_KEY = ["sequences", "times", "rows"]


def convert(
    sources: Sequence[TableSource], out: str | os.PathLike[str], options: Options, overwrite: bool = False
) -> Events:
    """The store appears at `out` only once it is complete."""
    target = Path(out).resolve()
    if target.exists() and not (overwrite and is_store(target)):
        remedy = ", or pass --overwrite" if is_store(target) else "; only an event store is ever replaced"
        raise FileExistsError(f"{out} exists; choose another --out{remedy}")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", suffix=".partial", dir=target.parent) as name:
        scratch = Path(name)
        reader = RowReader(sources, replace(options, declined=("mark", "location")))
        with tempfile.TemporaryFile(dir=scratch) as parsed, tempfile.TemporaryFile(dir=scratch) as sorted_runs:
            sizes = [_spill(chunk, parsed) for chunk in _gathered(reader.chunks(streaming=True))]
            if not sizes:
                raise ValueError("there are no events to store")
            parsed.seek(0)
            runs = _Runs(sorted_runs)
            observation = Observation(reader)
            for _ in sizes:
                records = np.load(parsed)
                runs.add(observation.kept(reader.finish({name: records[name] for name in records.dtype.names})))
            parsed.truncate(0)
            observed = observation.settled(*runs.edges(reader.num_sequences))
            write_store(
                scratch / "store",
                chunks=map(observed.restated, runs.in_order()),
                size=runs.bounds[-1],
                windows=observed.windows,
                labels=reader.node_labels,
                clock=observed.clock,
                unobserved=observed.unobserved,
                hours=observed.hours,
            )
        if target.exists():
            shutil.move(target, scratch / "replaced")
        (scratch / "store").rename(target)
    return open_store(target)


def _gathered(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Chunks of about a run each."""
    held: list[Chunk] = []
    for chunk in chunks:
        for low in range(0, len(chunk["rows"]), RUN):
            held.append({name: values[low : low + RUN] for name, values in chunk.items()})
            if sum(len(part["rows"]) for part in held) >= RUN:
                yield joined(held)
                held = []
    if held:
        yield joined(held)


def _records(chunk: Chunk) -> np.ndarray:
    kind = np.dtype([(name, values.dtype) for name, values in chunk.items()])
    return np.rec.fromarrays(list(chunk.values()), kind).view(np.ndarray)


def _spill(chunk: Chunk, file: BinaryIO) -> int:
    records = _records(chunk)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(records))
    file.write(records.data)
    return len(records)


class _Runs:
    """Sorted runs, one after another in a file."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.bounds = [0]
        self.ordered = True
        self.samples: list[np.ndarray] = []  # evenly spaced keys, from which ranges of about a run are cut
        self.extremes: list[np.ndarray] = []  # each sequence's first and last row in each run
        self.last: tuple[float, ...] = ()

    def add(self, chunk: Chunk) -> None:
        if not len(chunk["rows"]):
            return
        records = _records(in_time_order(chunk))
        self.kind = records.dtype
        self.file.write(records.data)
        self.bounds.append(self.bounds[-1] + len(records))
        self.ordered &= self.last < records[_KEY][0].item()
        self.last = records[_KEY][-1].item()
        self.samples.append(records[:: max(1, RUN // 256)].copy())
        changes = np.flatnonzero(np.diff(records["sequences"]))
        self.extremes.append(records[np.concatenate([[0, -1], changes, changes + 1])])

    def edges(self, num_sequences: int) -> tuple[np.ndarray, np.ndarray]:
        firsts = np.full(num_sequences, np.inf)
        lasts = np.full(num_sequences, -np.inf)
        for records in self.extremes:
            np.minimum.at(firsts, records["sequences"], records["times"])
            np.maximum.at(lasts, records["sequences"], records["times"])
        return firsts, lasts

    def _read(self, low: int, high: int) -> np.ndarray:
        self.file.seek(low * self.kind.itemsize)
        return np.frombuffer(self.file.read((high - low) * self.kind.itemsize), self.kind)

    def in_order(self) -> Iterator[Chunk]:
        lows = self.bounds[:-1]
        highs = self.bounds[1:]
        if self.ordered:
            for records in map(self._read, lows, highs):
                yield {name: records[name] for name in self.kind.names or ()}
            return
        step = min(256, RUN)
        for key in [*sorted(np.concatenate(self.samples)[_KEY].tolist())[step::step], (np.inf,)]:
            cuts = [
                bisect.bisect_left(range(high), key, low, key=lambda row: self._read(row, row + 1)[_KEY][0].item())
                for low, high in zip(lows, highs, strict=True)
            ]
            records = np.concatenate(list(map(self._read, lows, cuts)))
            lows = cuts
            yield in_time_order({name: records[name] for name in self.kind.names or ()})
