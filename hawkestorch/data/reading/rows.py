"""From cells to checked rows, a chunk at a time. `read_events` and `convert` both read through this."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arguments import MAX_NODES
from ..argument_types import TableSource
from ..clock import Clock, Times
from ..labels import Label, warn_of_lookalikes
from .calendar_doubts import require_the_year
from .cells import Kind, column_kind
from .dates import Instants
from .doubts import Extremes, warn_of_unused_columns
from .label_column import LabelColumn
from .numbers import NumberParser, few_whole_numbers
from .options import Options
from .sources import open_table, reporting_damage
from .table import SAMPLE_ROWS, CellError, Table, is_text
from .time_column import Instant, TimeColumn
from .windows import Edge, warn_of_default_windows, windows_of

_TRUTH = re.compile(r"(?i)\s*(true|false)\s*")
Chunk = dict[str, np.ndarray]
_Readers = dict[str, tuple[list[int], Callable[..., Any]]]


class RowReader:
    """`chunks` yields raw rows. Once it is exhausted, `finish` restates each on the file's clock and labels."""

    def __init__(self, sources: Sequence[TableSource | Table], options: Options) -> None:
        self.sources = sources
        self.options = options
        self.labels = {"nodes": LabelColumn(), "sequences": LabelColumn()}
        self.edges = {name: Edge(name, getattr(options, name)) for name in ("start", "end")}
        self.first: Instant | None = None
        self.num_rows = 0
        self.num_events = 0
        self.numbered_nodes = False
        self.time: TimeColumn

    def chunks(self, streaming: bool) -> Iterator[Chunk]:
        for source in self.sources:
            table = open_table(source, self.options)
            options = self.options.completed_by(table.implied)
            if len(self.sources) > 1 and options.sequence != self.options.sequence:
                raise ValueError(f"each file like {table.name} numbers its sequences from 0, so give one at a time")
            with reporting_damage(table.name):
                yield from self._table_chunks(table, options, streaming)
            self._declare(table, options)
        if self.first is None and (self.options.start is None or self.options.end is None or self.options.node):
            raise ValueError(f"{table.name} holds no events" + ", so give start and end" * (not self.options.node))
        warn_of_lookalikes(self.node_labels or [])
        warn_of_default_windows(self.num_events, self.num_sequences, self.options)

    def _readers(self, table: Table, options: Options) -> _Readers:
        """The columns to read besides the time, and how."""
        readers: _Readers = {}
        if options.node:
            readers["nodes"] = [table.find(name, "node") for name in options.node], self.labels["nodes"].read
        if options.sequence is not None:
            readers["sequences"] = [table.find(options.sequence, "sequence")], self.labels["sequences"].read
        places = zip(("x", "y"), options.location, ("location", "location"), strict=False)
        lists = (("jumps", options.jumps, "jump"), ("numbers", options.numbers, "count"))
        listed = [(f"{name} {i}", column, role) for name, columns, role in lists for i, column in enumerate(columns)]
        for name, column, role in [("marks", options.mark, "mark"), *places, *listed]:
            if column is not None:
                index = table.find(column, role)
                parser = NumberParser(partial(_one_column, table, index), options.decimal, table.decimal)
                readers[name] = [index], partial(_numbers, parser, role)
        return readers

    def _table_chunks(self, table: Table, options: Options, streaming: bool) -> Iterator[Chunk]:
        readers = self._readers(table, options)
        edges = {
            name: table.find(edge.value, name) for name, edge in self.edges.items() if edge.names_a_column_of(table)
        }
        taken = {*(index for indices, _ in readers.values() for index in indices), *edges.values()}
        time = TimeColumn(table, options, taken, of_counts=bool(options.numbers))
        require_the_year(time, taken)
        edge_columns = {name: time.beside(self.edges[name].value) for name in edges}
        readers = {name: (each.columns, each.read) for name, each in {"time": time, **edge_columns}.items()} | readers
        columns = [index for indices, _ in readers.values() for index in indices]
        incomplete = _Incomplete(table)
        extremes = Extremes()
        done = 0
        for cells in table.chunks(columns, streaming):
            chunk, missing = _parsed(table, readers, cells, done, options.takes_blank_numbers)
            chunk["rows"] = np.arange(self.num_rows + done, self.num_rows + done + len(cells[0]))
            chunk = incomplete.left_out_of(chunk, missing, done)
            done += len(cells[0])
            if len(chunk["rows"]):
                if not extremes.size:
                    first_rows = {name: values[:SAMPLE_ROWS] for name, values in chunk.items()}
                    warn_of_unused_columns(time, set(columns), options, first_rows)
                extremes.note(chunk["whole"], chunk["rows"] - self.num_rows)
                self._note(chunk, time)
                for name, column in edge_columns.items():
                    self._note_edge(chunk, name, column, time)
                yield chunk
        self.num_rows += done
        self.time = self.time if self.first is not None else time
        incomplete.report(options)
        extremes.warn_of_strays(time, options)

    def _note(self, chunk: Chunk, time: TimeColumn) -> None:
        """Keep the earliest time, and which labels occur."""
        whole = chunk["whole"].min()
        first = whole, int(chunk["nanoseconds"][chunk["whole"] == whole].min())
        if self.first is None:
            self.first = first
            self.time = time
        elif not _is_written_alike(time, self.time):
            raise ValueError(f"{time.table.name} writes its times differently from {self.time.table.name}")
        self.first = min(self.first, first)
        self.num_events += len(chunk["rows"])
        for name in self.labels.keys() & chunk.keys():
            self.labels[name].use(chunk[name])
        if len(self.labels["nodes"].used) > MAX_NODES:
            raise ValueError(f"node={self.options.node!r} gives over {MAX_NODES:,} labels, the limit on nodes")

    def _note_edge(self, chunk: Chunk, name: str, column: TimeColumn, time: TimeColumn) -> None:
        table = time.table
        title = f"column {self.edges[name].value!r}"
        if not _is_written_alike(column, time):
            raise ValueError(f"{table.name}, {title}: {name} must be written as the times are")
        codes = chunk.get("sequences", np.zeros(len(chunk["rows"]), np.int32))
        row = self.edges[name].note(codes, chunk.pop(f"{name} whole"), chunk.pop(f"{name} nanoseconds"))
        if row is not None:
            where = table.locate(int(chunk["rows"][row]) - self.num_rows)
            raise ValueError(f"{table.name}, {where}, {title}: {name} must be the same in every row of a sequence")

    def _declare(self, table: Table, options: Options) -> None:
        """A format may say that a node or a sequence exists although it has no events."""
        for name, columns in ("nodes", options.node), ("sequences", [options.sequence]):
            if len(columns) == 1 and columns[0] in table.declared:
                self.labels[name].declare(table.declared[columns[0]])
        self.numbered_nodes = table.numbered_nodes

    @cached_property
    def _orders(self) -> dict[str, tuple[list[Label], np.ndarray]]:
        return {name: column.ordered() for name, column in self.labels.items()}

    @property
    def node_labels(self) -> list[Label] | None:
        return self._orders["nodes"][0] or None

    @property
    def sequence_labels(self) -> list[Label]:
        return self._orders["sequences"][0] or [0]

    @property
    def num_sequences(self) -> int:
        return len(self.sequence_labels)

    @cached_property
    def _edge_instants(self) -> dict[str, list[Instant]]:
        return {name: edge.instants(self.time, *self._orders["sequences"]) for name, edge in self.edges.items()}

    @cached_property
    def clock(self) -> Clock:
        return self.time.clock(min(self._edge_instants["start"], default=self.first or (0, 0)))

    def times(self, whole: Times, nanoseconds: Times) -> Times:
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
        """From each sequence's first and last time, which are infinite if it has no events."""
        start, end = (np.array([self.times(*each) for each in self._edge_instants[name]]) for name in self.edges)
        return windows_of(firsts, lasts, start, end, self.options, self.clock)


class _Incomplete:
    """Counts the rows of one table that lack a value."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.count = 0
        self.first = ""

    @cached_property
    def blank(self) -> np.ndarray:
        return self.table.blank_rows()

    def left_out_of(self, chunk: Chunk, missing: dict[str, np.ndarray], done: int) -> Chunk:
        lacking = np.logical_or.reduce(list(missing.values()))
        if not lacking.any():
            return chunk
        rows = np.setdiff1d(np.flatnonzero(lacking), self.blank - done)
        if len(rows) and not self.count:
            title = next(title for title, mask in missing.items() if mask[rows[0]])
            self.first = f"the first is {self.table.locate(done + int(rows[0]))}, which has no {title}"
        self.count += len(rows)
        return {name: values[~lacking] for name, values in chunk.items()}

    def report(self, options: Options) -> None:
        count = f"{self.count:,} incomplete row{'s' * (self.count > 1)}"
        if self.count and not options.drop_incomplete:
            has_counts = options.numbers and not (options.takes_blank_numbers or options.location)
            of_counts = '. If blank counts were not reported, set missing="unobserved" (--missing unobserved)'
            raise ValueError(
                f"{self.table.name} has {count}; {self.first}. "
                f"To leave them out, set drop_incomplete=True (--drop-incomplete){of_counts if has_counts else ''}"
            )
        if self.count:
            warnings.warn(f"Left out {count} of {self.table.name}; {self.first}", stacklevel=6)


def _parsed(
    table: Table, readers: _Readers, cells: list[pa.Array], done: int, takes_blank_numbers: bool
) -> tuple[Chunk, dict[str, np.ndarray]]:
    """A chunk's values, and where each column has none, by the column's name."""
    remaining = iter(cells)
    chunk: Chunk = {}
    missing = {}
    titles = {}
    for name, (indices, read) in readers.items():
        title = " and ".join(repr(table.columns[index]) for index in indices)
        try:
            values = read(*(next(remaining) for _ in indices))
        except CellError as error:
            raise ValueError(f"{table.name}, {table.locate(done + error.row)}, column {title}: {error}") from None
        if isinstance(values, Instants):
            prefix = "" if name == "time" else f"{name} "
            chunk[f"{prefix}whole"] = values.seconds
            chunk[f"{prefix}nanoseconds"] = values.nanoseconds
            missing[title] = ~values.found
        else:
            chunk[name] = values
            missing[title] = values < 0 if name in ("nodes", "sequences") else np.isnan(values)
            titles[name] = title
    if takes_blank_numbers:
        if "marks" in titles:  # a count that was not reported needs no mark either
            missing[titles["marks"]] &= ~np.isnan(chunk["numbers 0"])
        missing |= {
            title: np.zeros(len(cells[0]), bool) for name, title in titles.items() if name.startswith("numbers")
        }
    return chunk, missing


def _is_written_alike(first: TimeColumn, second: TimeColumn) -> bool:
    return first.dated == second.dated and (first.zone is None) == (second.zone is None)


def _one_column(table: Table, index: int) -> Iterator[pa.Array]:
    if len(table.sample[index]) < SAMPLE_ROWS:  # which is then the whole column
        return iter([table.sample[index]])
    return (cells[0] for cells in table.chunks([index]))


def _numbers(parser: NumberParser, role: str, cells: pa.Array) -> np.ndarray:
    """Marks and coordinates, where true and false count as 1 and 0."""
    if (whole := few_whole_numbers(cells)) is not None:
        return whole
    if is_text(cells) and any(map(_TRUTH.fullmatch, filter(None, cells[:100].to_pylist()))):
        for word, digit in ("true", "1"), ("false", "0"):
            cells = pc.replace_substring_regex(cells, rf"(?i)^\s*{word}\s*$", digit)
    try:
        return parser.floats(cells)
    except CellError as error:
        if role != "mark" or column_kind(cells) is Kind.NUMBER:
            raise
        advice = "A mark is a number, or true or false; for a column of labels, use node= (--node)"
        raise CellError(error.row, f"{error}. {advice}") from None
