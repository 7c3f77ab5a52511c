"""What every source of rows looks like to the rest of the reader."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arguments import listed
from .column_names import column_key

CHUNK_ROWS = 1 << 20
SAMPLE_ROWS = 1000
MAX_DEPTH = 64  # of JSON and XML


class CellError(ValueError):
    """A value that cannot be read. `row` counts from the start of the chunk; the caller knows the line."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def refuse_cells(bad: np.ndarray, cells: pa.Array, problem: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise CellError(row, f"{str(cells[row].as_py())[:80]!r} {problem}")


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").fill_null(False).to_numpy(zero_copy_only=False)


def present(cells: pa.Array) -> np.ndarray:
    return cells.is_valid().to_numpy(zero_copy_only=False)


def trimmed(cells: pa.Array) -> pa.Array:
    """Text without the spaces around it, and null where nothing is left."""
    text = pc.utf8_trim(cells.cast(pa.string()), " \t\r\n\u00a0\u202f\ufeff\x1a")
    return pc.if_else(pc.equal(text, ""), None, text)


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


class Table(ABC):
    name: str
    columns: list[str]
    decimal: str | None = None  # the decimal mark that the format itself suggests
    headed = True  # the names of the columns are the source's own
    has_lists = False  # some cells hold lists, which are not read
    numbered_nodes = False  # the nodes' labels are only their positions
    implied: Mapping[str, object] = {}  # the options that the format settles, unless the user does
    declared: Mapping[str, list[str]] = {}  # by column: labels that count even if no row has them

    @abstractmethod
    def chunks(self, columns: Sequence[int], streaming: bool = True) -> Iterator[list[pa.Array]]:
        """The cells of `columns`, some rows at a time. Without `streaming`, memory may be spent on speed."""

    @cached_property
    def sample(self) -> list[pa.Array]:
        """The first rows of every column."""
        first = next(self.chunks(range(len(self.columns))), self.no_rows())
        return [cells[:SAMPLE_ROWS] for cells in first]

    def no_rows(self) -> list[pa.Array]:
        return [pa.array([], pa.string())] * len(self.columns)

    def locate(self, row: int) -> str:
        """Where a person would find row number `row`, counted from 0."""
        return f"row {row}"

    def blank_rows(self) -> np.ndarray:
        """The rows with nothing in any column, which are spacing and not data."""
        return np.zeros(0, np.int64)

    @cached_property
    def _positions(self) -> dict[Callable[[object], str], dict[str, list[int]]]:
        """For each way of comparing names, the columns that have each name."""
        positions: dict[Callable[[object], str], dict[str, list[int]]] = {str: {}, column_key: {}}
        for key, by_name in positions.items():
            for index, name in enumerate(self.columns):
                by_name.setdefault(key(name), []).append(index)
        return positions

    def find(self, wanted: object, role: str) -> int:
        """A column by its exact name, or else by its name in any letter case."""
        for key in (str, column_key):
            found = self._positions[key].get(key(wanted), [])
            if len(found) > 1:
                raise ValueError(f"{self.name} has {len(found)} columns called {str(wanted)!r}; rename all but one")
            if found:
                return found[0]
        raise ValueError(
            f"{self.name} has no {role} column {str(wanted)!r}; its columns are {listed(self.columns, 40)}"
        )
