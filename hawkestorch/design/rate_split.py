"""Each event's rate, as its background and the rest."""

from typing import NamedTuple

import numpy as np

from ..data.periods import Watch
from .columns import scored_rows
from .design import Design


class RateSplit(NamedTuple):
    """The scored rows, node by node, with their rates split in two."""

    rows: np.ndarray  # their places in the timeline
    times: np.ndarray  # a bin's is its middle
    counts: np.ndarray
    background: np.ndarray
    excited: np.ndarray
    edges: np.ndarray  # [M + 1] of the nodes' rows
    background_totals: np.ndarray  # [M] integrals
    excited_totals: np.ndarray
    watch: Watch
    is_in_bins: bool

    @staticmethod
    def of(design: Design, watch: Watch) -> "RateSplit":
        values = design.read()
        is_in_bins = design.process.kernel.is_in_bins
        rows, edges, counts = scored_rows(design.timeline, len(values))
        background = design.background()
        return RateSplit(
            rows=rows,
            times=design.timeline.times[rows] + is_in_bins / 2,
            counts=counts,
            background=background.rates[rows],
            excited=design.columns.excited(values)[rows],
            edges=edges,
            background_totals=background.totals,
            excited_totals=design.columns.offspring(values),
            watch=watch,
            is_in_bins=is_in_bins,
        )

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(len(self.edges) - 1).repeat(np.diff(self.edges))

    @property
    def triggered_share(self) -> float:
        return float(np.average(self.excited / (self.background + self.excited).clip(1e-300), weights=self.counts))

    def thinned(self, most: int) -> "RateSplit":
        """About `most` rows, drawn at random. They are a process of their own, with the same rates times a constant."""
        share = most / len(self.times)
        if share >= 1:
            return self
        kept = np.flatnonzero(np.random.default_rng(0).random(len(self.times)) < share)
        return self._replace(
            rows=self.rows[kept],
            times=self.times[kept],
            counts=self.counts[kept],
            background=self.background[kept] * share,
            excited=self.excited[kept] * share,
            edges=np.searchsorted(kept, self.edges),
            background_totals=self.background_totals * share,
            excited_totals=self.excited_totals * share,
        )
