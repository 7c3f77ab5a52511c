"""The kernel interface. Everything else that an engine or a plot asks of a kernel follows from `density` and `cdf`."""

import numpy as np
import scipy
import torch
from torch import Tensor

from ...data.shard import DataScales
from ..inversion import solve_rising
from ..part import Part
from ..quantity import Quantity

LAGS = 2.0 ** np.arange(-160, 160, 0.25)
"""A ladder that spans any kernel, whatever the unit of time."""
_LEFT_OVER = 1e-15  # the mass past a kernel's reach


class Kernel(Part):
    """The distribution of an offspring's delay, shared by all pairs. A subclass needs only `density` and `cdf`.

    Both work point by point on float64 lags above zero, and are differentiable in the module's parameters. A pass then
    costs the pairs of events within the kernel's reach. If the kernel also gives `exponentials`, it runs on the scan.
    """

    num_components = 1
    per_pair = False
    is_in_bins = False  # its lags are whole numbers from 1

    def density(self, lags: Tensor) -> Tensor:
        """Never negative, and with an integral of 1."""
        raise NotImplementedError(f"{type(self).__name__} must define density(lags)")

    def cdf(self, lags: Tensor) -> Tensor:
        """The integral of `density` from 0."""
        raise NotImplementedError(f"{type(self).__name__} must define cdf(lags)")

    def exponentials(self, longest_lag: float) -> tuple[Tensor, Tensor]:
        """Optional: weights and rates with which `density` is Σ weight · exp(−rate · lag) up to `longest_lag`."""
        raise NotImplementedError(f"{type(self).__name__} gives no exponentials")

    def total_mass(self) -> float:
        """The limit of `cdf`. It is over 1 for a kernel that is scaled over a span and goes on past it."""
        return 1.0

    def start_from(self, summary: DataScales, attempt: int) -> None:
        """Set the parameters that were left out. Later attempts start elsewhere."""

    def redundant(self) -> dict[Quantity, np.ndarray]:
        """Entries that standard errors hold still, because the others can make up for any change in them."""
        return {}

    def mass_until(self, lags: Tensor) -> Tensor:
        """`cdf` at any lags. It is not asked about 0, where many a formula has no gradient."""
        is_after = lags > 0
        return torch.where(is_after, self.cdf(torch.where(is_after, lags, 1)), 0)

    @torch.no_grad()
    def cdf_on_ladder(self) -> np.ndarray:
        """At `LAGS`. A formula that overflows far from its own scale keeps the value before."""
        return np.fmax.accumulate(np.nan_to_num(self.cdf(self.tensor_of(LAGS)).double().cpu().numpy(), posinf=0))

    def reach(self) -> float:
        """The lag past which nothing of it is left."""
        ladder = self.cdf_on_ladder()
        return float(LAGS[min(np.searchsorted(ladder, ladder[-1] - _LEFT_OVER) + 1, len(LAGS) - 1)])

    def quantiles_of(self, masses: np.ndarray) -> np.ndarray:
        """The lags at which `cdf` reaches `masses`."""
        ladder = self.cdf_on_ladder()
        steps = np.searchsorted(ladder, masses).clip(1, len(LAGS) - 1)

        def excess(lags: np.ndarray, own: np.ndarray) -> np.ndarray:
            return self.on_arrays(self.cdf, lags) - masses[own]

        def slope(lags: np.ndarray, own: np.ndarray) -> np.ndarray:
            return self.on_arrays(self.density, lags)

        return solve_rising(excess, slope, (LAGS[steps - 1] + LAGS[steps]) / 2, LAGS[steps - 1], LAGS[steps])

    def link_densities(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """`[lags, links or 1, K]`, at lags that are not negative."""
        return self.on_arrays(self.density, np.maximum(lags, LAGS[0]))[:, None, None]

    def link_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """`[links or 1, K]` mean delays, of the offspring that `excitation` counts."""
        shortest, longest = self.quantiles_of(np.array([1e-9, 1 - 1e-12]))
        lags = np.geomspace(shortest, longest, 4001)
        later = 1 - self.on_arrays(self.cdf, lags)
        return np.full((1, 1), lags[0] + scipy.integrate.simpson(later * lags, x=np.log(lags)))

    def typical_delays(self) -> tuple[str, np.ndarray]:
        """What kind of delay sums the kernel up, and its value for each component."""
        return "Median", self.quantiles_of(np.array([0.5]))

    def lags_to_draw(self, strengths: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[float, float]:
        """The shortest and the longest lag that a plot of these links should show. `strengths` is `[links, K]`."""
        shortest, longest = self.quantiles_of(np.array([0.05, 0.993]))
        return shortest, longest


def require_consistent(kernel: Kernel) -> None:
    """A `cdf` that is not the integral of a `density` with mass 1 would give a wrong fit without a sign."""
    name = type(kernel).__name__
    mass = kernel.cdf_on_ladder()[-1]
    if abs(mass - 1) > 1e-3:
        raise ValueError(
            f"{name}.cdf must rise to 1, since the excitation holds the kernel's size; it reaches {mass:.4g}"
        )
    shortest, longest = kernel.quantiles_of(np.array([0.1, 0.9]))
    lags = np.geomspace(shortest, longest, 2001)
    mass = scipy.integrate.simpson(kernel.on_arrays(kernel.density, lags) * lags, x=np.log(lags))
    if abs(mass - 0.8) > 0.02:
        raise ValueError(
            f"{name}.cdf must be the integral of its density: it rises by 0.8 from lag {lags[0]:.3g} to "
            f"{lags[-1]:.3g}, where the density integrates to {mass:.3g}"
        )
