"""Values for each node that come with labels of their own, and must be put in the order of a model's nodes."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.labels import Label, canonical, checked
from ..support.arguments import as_floats, listed, require

ByNode: TypeAlias = ArrayLike | Mapping[Label, float] | pd.Series | pd.DataFrame | str | os.PathLike[str]


class NodeOrder:
    """`rows[p]` is the place of the model's node p among the `labels`. Values with no labels go by position."""

    def __init__(self, name: str, size: int, labels: Sequence[Label] | None) -> None:
        self.name = name
        self.labels = None if labels is None else [str(label) for label in checked(labels)]
        if self.labels is not None and len(self.labels) != size:
            raise ValueError(f"{name} is for {size} node(s), but has {len(self.labels)} labels")
        self.rows = np.arange(size)
        self._followed: list[Label] | None = None
        if self.labels is not None and set(self.labels) == set(map(str, range(size))):
            self.follow(range(size))
        self._unlabelled_rows = self.rows

    def follow(self, nodes: Sequence[Label] | None) -> list[str] | None:
        """As `Part.follow_labels`."""
        if self.labels is None:
            return None
        if nodes != self._followed:
            self.rows = self._unlabelled_rows if nodes is None else self._rows_of(list(map(str, nodes)), self.labels)
            self._followed = None if nodes is None else list(nodes)
        return [self.labels[row] for row in self.rows]

    def _rows_of(self, nodes: list[str], labels: list[str]) -> np.ndarray:
        """Spreadsheets and pandas drop the leading zeros of a district's code, so those need not agree."""
        key: Callable[[str], str] = canonical
        if all(len(set(map(_without_zeros, each))) == len(each) for each in (nodes, labels)):
            key = _without_zeros
        rows = {key(label): row for row, label in enumerate(labels)}
        known = set(map(key, nodes))
        missing = [node for node in nodes if key(node) not in rows]
        unknown = [label for label in labels if key(label) not in known]
        faults = [f"lacks the data's node(s) {listed(missing)}"] * bool(missing)
        faults += [f"has the unknown label(s) {listed(unknown)}"] * bool(unknown)
        if faults:
            raise ValueError(f"{self.name} {' and '.join(faults)}; it must have each node once, and no other")
        return np.array([rows[key(node)] for node in nodes])


def _without_zeros(label: str) -> str:
    return label.lstrip("0") if label.isdigit() else canonical(label)


class Offset:
    """A known positive factor for each node."""

    def __init__(self, offset: ByNode, labels: Sequence[Label] | None) -> None:
        if isinstance(offset, pd.DataFrame) and offset.shape[1] == 1:
            offset = offset.iloc[:, 0]
        if isinstance(offset, pd.DataFrame | str | os.PathLike):
            from ..data.reading.side_tables import read_populations  # only now, since the readers are slow to import

            offset, labels = read_populations(offset)
        elif isinstance(offset, Mapping | pd.Series):
            offset = pd.Series(offset)
            labels = labels if offset.index.equals(pd.RangeIndex(len(offset))) else list(offset.index)
        self.given = as_floats("offset", offset).copy()
        if self.given.ndim != 1 or not len(self.given):
            raise ValueError(f"offset must have one number for each node; got shape {list(self.given.shape)}")
        require(self.given > 0, "offset must be positive: it is a population, and not its logarithm", self.given)
        self.order = NodeOrder("the offset", len(self.given), labels)

    def values(self) -> np.ndarray:
        """In the order of the model's nodes."""
        return self.given[self.order.rows]
