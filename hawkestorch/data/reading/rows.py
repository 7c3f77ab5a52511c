"""From cells to checked rows, a chunk at a time. `read_events` and `convert` both read through this."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..checks import MAX_NODES
from ..clock import Clock
from ..labels import Label, in_order, positions
from .numbers import NumberParser
from .options import Options
from .sources import open_table, reporting_damage
from .table import CellError, Table, is_text, matches, trimmed
from .time_column import TimeColumn

Chunk = dict[str, np.ndarray]
_Readers = dict[str, tuple[list[int], Callable[..., Any]]]


class _LabelColumn:
    """Numbers labels as they appear. Text stays as typed; a float column's 14.0 is the label 14."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def read(self, cells: pa.Array) -> np.ndarray:
        """−1 where the label is missing."""
        encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
        indices = encoded.indices.cast(pa.int64()).fill_null(len(encoded.dictionary)).to_numpy()
        used = np.flatnonzero(np.bincount(indices, minlength=1)[: len(encoded.dictionary)])
        values, codes = encoded.dictionary.take(used), np.full(len(encoded.dictionary) + 1, -1, np.int32)
        if pa.types.is_floating(values.type):
            words = [None if v is None or v != v else str(int(v) if v.is_integer() else v) for v in values.to_pylist()]
        elif pa.types.is_nested(values.type):
            raise CellError(0, f"values of type {values.type} cannot be labels")
        else:
            words = trimmed(values).to_pylist()
        codes[used] = [-1 if word is None else self.codes.setdefault(word, len(self.codes)) for word in words]
        return codes[indices]

    def ordered(self, used: np.ndarray) -> tuple[list[Label], np.ndarray]:
        """The labels in `used` rows, sorted, and each code's position among them."""
        kept = [label for label, code in self.codes.items() if code < len(used) and used[code]]
        labels: list[Label] = list(in_order(kept))
        places = np.zeros(len(self.codes), np.int32)
        places[[self.codes[label] for label in kept]] = positions(kept, labels, "")
        return labels, places


class RowReader:
    """`chunks` yields raw rows. Once it is exhausted, `finish` restates each on the file's clock and labels."""

    def __init__(self, sources: Sequence[Any], options: Options) -> None:
        self.sources, self.options = sources, options
        self.labels = {"nodes": _LabelColumn(), "sequences": _LabelColumn()}
        self.used = {name: np.zeros(0, bool) for name in self.labels}
        self.first: tuple[Any, int] | None = None
        self.num_rows = 0
        self.time: TimeColumn

    def chunks(self, streaming: bool) -> Iterator[Chunk]:
        for source in self.sources:
            options = self.options
            table = open_table(source, options.columns, options.encoding, options.delimiter, options.sheet)
            with reporting_damage(table.name):
                yield from self._table_chunks(table, streaming)
        if self.first is None and (self.options.start is None or self.options.end is None or self.options.node):
            raise ValueError(f"{table.name} holds no events")

    def _readers(self, table: Table) -> _Readers:
        """The columns to read besides the time, and how."""
        options = self.options
        readers: _Readers = {}
        for name, column, role in ("nodes", options.node, "node"), ("sequences", options.sequence, "sequence"):
            if column is not None:
                readers[name] = [table.find(column, role)], self.labels[name].read
        places = zip(("x", "y"), options.location, ("location", "location"), strict=False)
        lists = (("jumps", options.jumps, "jump"), ("numbers", options.numbers, "count"))
        listed = [(f"{name} {i}", column, role) for name, columns, role in lists for i, column in enumerate(columns)]
        for name, column, role in [("marks", options.mark, "mark"), *places, *listed]:
            if column is not None:
                index = table.find(column, role)
                parser = NumberParser(partial(_one_column, table, index), options.decimal, table.decimal)
                readers[name] = [index], partial(_numbers, parser)
        return readers

    def _table_chunks(self, table: Table, streaming: bool) -> Iterator[Chunk]:
        others = self._readers(table)
        time = TimeColumn(table, self.options, [indices[0] for indices, _ in others.values()])
        readers: _Readers = {"time": (time.columns, time.read), **others}
        columns = [index for indices, _ in readers.values() for index in indices]
        done, incomplete, first_incomplete, blank = 0, 0, "", None
        for cells in table.chunks(columns, streaming):
            size, remaining, chunk, missing = len(cells[0]), iter(cells), {}, {}
            for name, (indices, read) in readers.items():
                title = " and ".join(repr(table.columns[index]) for index in indices)
                try:
                    values = read(*(next(remaining) for _ in indices))
                except CellError as error:
                    raise ValueError(
                        f"{table.name}, {table.locate(done + error.row)}, column {title}: {error}"
                    ) from None
                if name == "time":
                    chunk["whole"], chunk["nanoseconds"], missing[title] = values[0], values[1], ~values[2]
                else:
                    chunk[name], missing[title] = values, values < 0 if name in self.labels else np.isnan(values)
            chunk["rows"] = np.arange(self.num_rows + done, self.num_rows + done + size)
            if (lacking := np.logical_or.reduce(list(missing.values()))).any():
                blank = table.blank_rows() if blank is None else blank
                rows = np.setdiff1d(np.flatnonzero(lacking), blank - done)
                if len(rows) and not incomplete:
                    title = next(title for title, mask in missing.items() if mask[rows[0]])
                    first_incomplete = f"the first is {table.locate(done + int(rows[0]))}, which has no {title}"
                incomplete += len(rows)
                chunk = {name: values[~lacking] for name, values in chunk.items()}
            done += size
            if len(chunk["rows"]):
                self._note(chunk, time)
                yield chunk
        self.num_rows += done
        self.time = self.time if self.first is not None else time
        if incomplete:
            count = f"{incomplete:,} incomplete row{'s' * (incomplete > 1)}"
            if not self.options.drop_incomplete:
                raise ValueError(
                    f"{table.name} has {count}; {first_incomplete}. "
                    "To leave them out, set drop_incomplete=True (--drop-incomplete)"
                )
            warnings.warn(f"Left out {count} of {table.name}; {first_incomplete}", stacklevel=5)

    def _note(self, chunk: Chunk, time: TimeColumn) -> None:
        """Keep the earliest time, and which labels occur."""
        whole = chunk["whole"].min()
        first = whole, int(chunk["nanoseconds"][chunk["whole"] == whole].min())
        if self.first is None:
            self.first, self.time = first, time
        elif (time.dated, time.zone is None) != (self.time.dated, self.time.zone is None):
            raise ValueError(f"{time.table.name} writes its times differently from {self.time.table.name}")
        self.first = min(self.first, first)
        for name in self.labels.keys() & chunk.keys():
            self.used[name] = np.pad(self.used[name], (0, len(self.labels[name].codes) - len(self.used[name])))
            self.used[name][chunk[name]] = True
        if len(self.used["nodes"]) > MAX_NODES:
            raise ValueError(f"column {self.options.node!r} has over {MAX_NODES:,} labels, the limit on nodes")

    @cached_property
    def _orders(self) -> dict[str, tuple[list[Label], np.ndarray]]:
        return {name: column.ordered(self.used[name]) for name, column in self.labels.items()}

    @property
    def node_labels(self) -> list[Label] | None:
        return self._orders["nodes"][0] or None

    @property
    def num_sequences(self) -> int:
        return len(self._orders["sequences"][0]) or 1

    @cached_property
    def clock(self) -> Clock:
        return self.time.clock(self.time.bound("start", self.options.start) or self.first or (0, 0))

    def times(self, whole: Any, nanoseconds: Any) -> Any:
        return whole if self.clock.origin is None else self.clock.since_origin(whole, nanoseconds)

    def finish(self, chunk: Chunk) -> Chunk:
        """Times, nodes, sequences and rows, with whatever other columns were asked for."""
        rows: Chunk = {name: chunk[name] for name in ("rows", "marks") if name in chunk}
        rows["times"] = self.times(chunk["whole"], chunk["nanoseconds"])
        for name, (_, places) in self._orders.items():
            rows[name] = places[chunk[name]] if name in chunk else np.zeros(len(chunk["rows"]), np.int32)
        stacked = {name: [key for key in chunk if key.startswith(f"{name} ")] for name in ("jumps", "numbers")}
        stacked["locations"] = ["x", "y"] if "x" in chunk else []
        return rows | {name: np.stack([chunk[key] for key in keys], 1) for name, keys in stacked.items() if keys}

    def windows(self, firsts: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sequence's window: from its first event to its last, except where `start` or `end` was given."""
        start, end = (self.time.bound(name, getattr(self.options, name)) for name in ("start", "end"))
        starts = firsts if start is None else np.full(len(firsts), self.times(*start))
        ends = np.maximum(lasts, starts) if end is None else np.full(len(lasts), self.times(*end))
        if end is None and start is not None and lasts.max() < starts[0]:
            raise ValueError(f"start ({self.options.start}) is after the last event; give end as well")
        if (lasts > ends).any():
            last = lasts.max() if self.clock.origin is None else self.clock.dates(lasts.max())[0]
            raise ValueError(
                f"there are events after end ({self.options.end}), up to {last}; "
                "move end, or read them all and cut with events.window"
            )
        if (ends < starts).any():
            raise ValueError(f"end ({self.options.end}) must not be before start ({self.options.start})")
        return starts, ends


def _one_column(table: Table, index: int) -> Iterator[pa.Array]:
    return (cells[0] for cells in table.chunks([index]))


def _numbers(parser: NumberParser, cells: pa.Array) -> np.ndarray:
    """Marks and coordinates, where true and false count as 1 and 0."""
    if is_text(cells) and matches(cells[:100], r"(?i)\s*(true|false)\s*").any():
        for word, digit in ("true", "1"), ("false", "0"):
            cells = pc.replace_substring_regex(cells, rf"(?i)^\s*{word}\s*$", digit)
    return parser.floats(cells)
