"""A component for each whole lag, so that the excitation holds each pair's weight at each lag."""

import numpy as np

from .base import Kernel


class Lags(Kernel):
    """It has no parameters, and leaves the weights free to have any sign."""

    is_in_bins = True

    def __init__(self, max_lag: int) -> None:
        super().__init__()
        self.max_lag = max_lag
        self.num_components = max_lag

    def link_densities(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return 1.0 * (lags[:, None, None] == self.link_delays(targets, sources))

    def link_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return np.arange(1.0, self.max_lag + 1)[None]

    def typical_delays(self) -> tuple[str, np.ndarray]:
        return "Longest", np.array([float(self.max_lag)])

    def lags_to_draw(self, strengths: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[float, float]:
        return 1, self.max_lag
