"""Processes that hold the same events and take the same steps, and share out the work on targets."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch.distributed as distributed

from .threads import in_turns, num_threads

Item = TypeVar("Item")
Result = TypeVar("Result")


class Team(NamedTuple):
    """Every rank gets every result, so all stay in step. `threads` is the same on each, or 0 for as many as it has."""

    rank: int = 0
    size: int = 1
    threads: int = 0

    @property
    def num_workers(self) -> int:
        return self.size * (self.threads or num_threads())

    def map(self, function: Callable[[Item], Result], items: Iterable[Item], is_large: bool = True) -> list[Result]:
        """As `in_turns`. Small work stays on one thread."""
        items = list(items)
        mine = in_turns(function, items[self.rank :: self.size], is_large and self.threads != 1)
        shares = self.gathered(mine)
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def merge(self, mine: Sequence[np.ndarray], arrays: Sequence[np.ndarray]) -> None:
        """Each rank has changed the rows of these arrays that are in its own groups, and gets the others' rows."""
        rows = np.concatenate([np.zeros(0, np.int64), *mine])
        for theirs, pieces in self.gathered((rows, [array[rows] for array in arrays])):
            for array, piece in zip(arrays, pieces, strict=True):
                array[theirs] = piece

    def gathered(self, value: Result) -> list[Result]:
        """Every rank's."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values


ALONE = Team()
ONE_THREAD = Team(threads=1)


def dealt(targets: np.ndarray, loads: np.ndarray, count: int) -> list[np.ndarray]:
    """At most `count` groups of about the same load. The heaviest are dealt out first, forwards and then backwards."""
    targets = targets[np.argsort(-loads[targets], kind="stable")]
    turns = np.arange(len(targets)) % (2 * count)
    return [targets[np.minimum(turns, 2 * count - 1 - turns) == each] for each in range(min(count, len(targets)))]
