"""What the models of counts offer. They count time in bins."""

import warnings
from typing import Any

import numpy as np

from ..data.checks import as_number, require
from ..data.counts import Counts
from ..engines.bins import BinEngine
from ..engines.simulation import MAX_EVENTS
from ..parts.baselines import Constant
from ..parts.process import Process
from .model import Model, engine_of


class CountModel(Model):
    marked = False

    def __init__(
        self,
        process: Process,
        engine: type[BinEngine],
        bin_width: float | None,
        backend: str = "auto",
        batch_size: int | None = None,
    ) -> None:
        super().__init__(process, engine, backend, batch_size)
        self.bin_width = bin_width
        baseline = process.baseline
        self.baseline = baseline.value if isinstance(baseline, Constant) and baseline.is_constant else baseline

    @property
    def bin_width(self) -> float | None:
        return self.process.bin_width

    @bin_width.setter
    def bin_width(self, width: float | None) -> None:
        self.process.bin_width = None if width is None else as_number("bin_width", width, 0, strict=True)

    def intensity(self, data: Counts, at: Any) -> np.ndarray:
        """`[len(at), M]`: the expected counts in the bins `at` (numbers or dates), given the earlier counts."""
        engine = engine_of(self)
        counts = engine.prepare(data)
        bins = data._bins("at", at)
        if (bins > data.end).any():
            warnings.warn(
                f"The counts end before bin {data.end}, so the rate in bin {bins.max():.0f} supposes that the bins in "
                "between are empty, and is too low. ht.forecast gives the expected counts",
                stacklevel=2,
            )
        return engine.rates(counts, bins + counts.start - data.start)

    def simulate(
        self, end: Any, history: Counts | None = None, seed: Any = None, *, max_events: int = MAX_EVENTS
    ) -> Counts:
        """Counts from bin 0, or onward from the end of `history`, up to just before bin `end`.

        The result keeps `history` as its history. More than `max_events` is an error.
        """
        return engine_of(self).simulate(end, history, seed, max_events)

    def _checked_lags(self, lags: np.ndarray) -> np.ndarray:
        require(np.isclose(lags, lags.round()), "lags must be whole numbers of bins", lags)
        return lags.round()
