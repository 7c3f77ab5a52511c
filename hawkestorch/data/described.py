"""What data, models and posteriors all know: their nodes' names and their clock."""

import pandas as pd

from .clock import Clock
from .labels import Label


class Description:
    """For the package's own records, whose fields are open to all of it."""

    num_nodes: int
    given_labels: list[Label] | None  # None if the nodes go by their numbers
    clock: Clock

    @property
    def labels(self) -> list[Label]:
        return list(self.given_labels or range(self.num_nodes))

    @property
    def unit(self) -> str | None:
        return self.clock.unit

    @property
    def origin(self) -> pd.Timestamp | None:
        return self.clock.origin


class Described:
    """For what users hold, which promises only `num_nodes` and these properties."""

    num_nodes: int
    _labels: list[Label] | None
    _clock: Clock

    @property
    def labels(self) -> list[Label]:
        return list(self._labels or range(self.num_nodes))

    @property
    def unit(self) -> str | None:
        return self._clock.unit

    @property
    def origin(self) -> pd.Timestamp | None:
        return self._clock.origin
