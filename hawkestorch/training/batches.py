"""Which sequences go into each mini-batch, and which rank takes each of them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..data.events import Events
from ..data.views import record_of

Batch = Events | Sequence[Events]
"""An empty list is the share of a rank for which no sequence was left."""

_POOL = 16  # batches whose sequences are sorted together


class Batches:
    """One rank's batches. It is no DataLoader, so Lightning adds no sampler, which would repeat sequences.

    `plan` gives the sequences of each batch, and is asked again at the start of each epoch.
    """

    def __init__(self, events: Events, plan: Callable[[], list[np.ndarray]]) -> None:
        self.events = events
        self.plan = plan
        self.count = len(plan())

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        for chosen in self.plan():
            yield self.events.sequence(chosen) if len(chosen) else []


def num_batches(events: Events, batch_size: int) -> int:
    return -(-events.num_sequences // batch_size)


def grouped(events: Events, batch_size: int, by_length: bool, random: np.random.Generator | None) -> list[np.ndarray]:
    """Every sequence once, in batches whose sizes differ by at most one. Without `random` they are not shuffled.

    A shuffled epoch sorts by length within pools, so that a sequence meets other sequences each time.
    """
    count = num_batches(events, batch_size)
    order = np.arange(events.num_sequences) if random is None else random.permutation(events.num_sequences)
    batches = np.array_split(order, count)
    if by_length:
        lengths = np.diff(record_of(events).timeline.offsets)
        step = count if random is None else min(_POOL, max(count // 4, 1))
        for low in range(0, count, step):
            pool = np.concatenate(batches[low : low + step])
            pool = pool[np.argsort(lengths[pool], kind="stable")]
            batches[low : low + step] = np.array_split(pool, min(step, count - low))
    return batches if random is None else [batches[place] for place in random.permutation(count)]
