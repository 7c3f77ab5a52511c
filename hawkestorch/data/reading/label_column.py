"""Columns of labels, for nodes and sequences."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ..labels import Label, canonical, in_order
from .table import CellError, trimmed


class LabelColumn:
    """Numbers labels as they appear. Text stays as typed; a float column's 14.0 is the label 14.

    Spellings that look the same, such as the two encodings of an accent, are one label.
    """

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}  # by canonical spelling
        self.spellings: list[str] = []
        self.used = np.zeros(0, bool)

    def _code(self, word: str) -> int:
        key = canonical(word)
        code = self.codes.setdefault(key, len(self.codes))
        if code == len(self.spellings):
            self.spellings.append(word)
        elif self.spellings[code] != word:
            self.spellings[code] = key
        return code

    def read(self, *columns: pa.Array) -> np.ndarray:
        """−1 where the label is missing. The labels of several columns are joined with commas."""
        words, indices = _distinct(columns[0])
        for cells in columns[1:]:
            later_words, later_indices = _distinct(cells)
            pairs, indices = np.unique(indices * len(later_words) + later_indices, return_inverse=True)
            firsts, seconds = np.divmod(pairs, len(later_words))
            words = [_joined(words[a], later_words[b]) for a, b in zip(firsts, seconds, strict=True)]
        return np.array([-1 if word is None else self._code(word) for word in words], np.int32)[indices]

    def use(self, codes: np.ndarray) -> None:
        """Note which labels occur in rows that are kept."""
        self.used = np.pad(self.used, (0, len(self.codes) - len(self.used)))
        self.used[codes] = True

    def declare(self, labels: Iterable[str]) -> None:
        """Labels that count even if they have no events."""
        self.use(np.array([self._code(label) for label in labels], np.int64))

    def ordered(self) -> tuple[list[Label], np.ndarray]:
        """The labels in use, sorted, and each code's position among them."""
        codes = {self.spellings[code]: code for code in np.flatnonzero(self.used)}
        labels = in_order(codes)
        places = np.zeros(len(self.codes), np.int32)
        places[[codes[label] for label in labels]] = np.arange(len(labels))
        return list(labels), places


def _distinct(cells: pa.Array) -> tuple[list[str | None], np.ndarray]:
    """The labels that occur, with None for a missing one, and each row's position among them."""
    if pa.types.is_nested(cells.type):
        raise CellError(0, f"values of type {cells.type} cannot be labels")
    encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
    size = len(encoded.dictionary)
    indices = encoded.indices.cast(pa.int64()).fill_null(size).to_numpy()
    used = np.flatnonzero(np.bincount(indices, minlength=1)[:size])
    values = encoded.dictionary.take(used)
    if pa.types.is_floating(values.type):
        words = [None if v is None or v != v else str(int(v) if v.is_integer() else v) for v in values.to_pylist()]
    else:
        words = trimmed(values).to_pylist()
    places = np.full(size + 1, len(used))
    places[used] = np.arange(len(used))
    return [*words, None], places[indices]


def _joined(first: str | None, second: str | None) -> str | None:
    """A later part that holds the comma itself is quoted, so that two combinations never share a label."""
    if first is None or second is None:
        return None
    return f'{first}, "{second}"' if ", " in second else f"{first}, {second}"
