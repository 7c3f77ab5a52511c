"""The few links on which a large network is fitted under an `L1` penalty. They grow until no other would gain."""

import numpy as np

from ..design.design import Design
from ..design.scan import ScanColumns
from ..design.screen import Screen
from ..support.team import dealt
from .link_selection import strongest
from .penalties import Separable

_FEWEST_NEW = 8  # for a target in one round, or twice those that it has
_LEAST_ROUGH_GAIN = 1.0


class Candidates:
    """As the model is now. `kept` is `[M, M]`, and holds every link that is not zero."""

    def __init__(self, design: Design, penalty: Separable, kept: np.ndarray) -> None:
        assert isinstance(design.columns, ScanColumns)
        self.design = design
        self.penalty = penalty
        self.kept = kept
        self.screen = Screen(design.columns, *kept.shape)
        self.inverse_rates = self.screen.inverse_rates(design.background().rates, design.read(), np.float64)

    def roughly_more(self) -> np.ndarray:
        """With the links that promise most."""
        inverse_rates = self.inverse_rates.astype(np.float32)
        groups = self._groups()
        gains = self.design.team.map(lambda group: self.screen.gains(group, inverse_rates, self.penalty.l1), groups)
        return self._with_best(self._joined(groups, gains), _LEAST_ROUGH_GAIN)

    def exactly_more(self, tolerance: float) -> np.ndarray:
        """With those that most break the conditions of optimality, unless all together could gain under `tolerance`."""
        groups = self._groups()
        gains = self._joined(groups, self.design.team.map(self._most_gains, groups))
        return self._with_best(gains, 0.0) if gains.max(1).sum() > tolerance else self.kept

    def _groups(self) -> list[np.ndarray]:
        return dealt(np.arange(len(self.kept)), self.screen.num_rows, self.design.team.num_workers)

    def _joined(self, groups: list[np.ndarray], gains: list[np.ndarray]) -> np.ndarray:
        joined = np.concatenate(gains)[np.argsort(np.concatenate(groups))]
        return joined * (self.design.is_allowed & ~self.kept)

    def _most_gains(self, targets: np.ndarray) -> np.ndarray:
        """What a column at zero would gain if it bore on all its target's events. A node's own link is always kept."""
        costs = self.screen.costs[targets]
        ratios = self.screen.exact_sums(targets, self.inverse_rates) / (costs + self.penalty.l1) * (costs > 0)
        ratios = ratios.reshape(len(targets), -1, len(self.kept)).max(1).clip(1)
        return (np.log(ratios) - 1 + 1 / ratios) * self.screen.events[targets, None]

    def _with_best(self, gains: np.ndarray, least: float) -> np.ndarray:
        kept = self.kept.copy()
        for own, own_gains in zip(kept, gains, strict=True):
            own[strongest(own_gains, max(_FEWEST_NEW, 2 * own.sum()), least)] = True
        return kept
