"""What data, models and posteriors all know: their nodes' names and their clock."""

import pandas as pd

from .clock import Clock
from .labels import Label


class Described:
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
