"""What an event adds to the drives at each lag, for a kernel with no exponentials, and sums of that over events."""

from functools import cached_property

import numpy as np
import scipy

from ..ops.cpu.simulation import splines
from ..ops.cpu.simulation.splines import EarlierEvents
from ..parts.excitations import link_values
from ..parts.kernels import Kernel, Spline

_STEPS_IN_A_KERNEL = 96  # up to its 99th percentile
_STEPS_BETWEEN_KNOTS = 16


class KernelCurves:
    """For any kernel, from its `density` and `cdf`. `left` and `right` are the excitation's factors."""

    entries_for_a_pair = 400  # about as many as there are waits, each of which takes memory

    def __init__(self, kernel: Kernel, left: np.ndarray, right: np.ndarray | None) -> None:
        self.kernel = kernel
        self.left = left
        self.right = right

    @cached_property
    def offspring(self) -> np.ndarray:
        """`[source, K]`, on all targets together."""
        totals = self.left.sum(0)
        return totals if self.right is None else self.right @ totals

    @cached_property
    def quickest(self) -> float:
        """The shortest lag in which much happens."""
        return float(self.kernel.quantiles_of(np.array([0.1]))[0])

    @cached_property
    def landmarks(self) -> np.ndarray:
        """Lags that lie so close together that the curves are nearly straight between them."""
        return np.linspace(0, self.kernel.quantiles_of(np.array([0.99]))[0], _STEPS_IN_A_KERNEL + 1)[1:]

    def masses(self, lags: np.ndarray) -> np.ndarray:
        """`[..., K]`: each component's integral up to any lags."""
        return self.kernel.on_arrays(self.kernel.mass_until, lags)[..., None]

    def _densities(self, events: EarlierEvents) -> np.ndarray:
        """`[events, K]`, with their weights."""
        return events.weights[:, None] * self.kernel.link_densities(events.ages, events.nodes, events.nodes)[:, 0]

    def excited_on(self, events: EarlierEvents, targets: np.ndarray) -> np.ndarray:
        """`[n]`: what the events add at each point, to the drive of its own target."""
        owners = owners_of(events.offsets)
        strengths = link_values((self.left, self.right), targets[owners], events.nodes)
        return np.bincount(owners, (strengths * self._densities(events)).sum(1), len(targets))

    def excited(self, events: EarlierEvents) -> np.ndarray:
        """`[n, M]`: what they add to every drive."""
        by_source = self._zeros_by_source(events)
        np.add.at(by_source, (owners_of(events.offsets), events.nodes), self._densities(events))
        return self._by_target(by_source)

    def masses_left(self, events: EarlierEvents) -> np.ndarray:
        """`[n, M]`: the integral of `excited` over all later time."""
        left = (self.kernel.total_mass() - self.masses(events.ages)).clip(0)
        by_source = self._zeros_by_source(events)
        np.add.at(by_source, (owners_of(events.offsets), events.nodes), events.weights[:, None] * left)
        return self._by_target(by_source)

    def total_masses(self, events: EarlierEvents, waits: np.ndarray) -> np.ndarray:
        """`[n, W]`: the integrals of the events' curves on all targets, from lag 0 to `[n, W]` rising waits ahead."""
        lags = events.ages[:, None] + waits[owners_of(events.offsets)]
        return self._totals(events, self.masses(lags)[:, :, 0])

    def total_densities(self, events: EarlierEvents, waits: np.ndarray) -> np.ndarray:
        """The slope of `total_masses`."""
        lags = events.ages[:, None] + waits[owners_of(events.offsets)]
        return self._totals(events, self.kernel.on_arrays(self.kernel.density, lags))

    def weighted_masses(self, events: EarlierEvents, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`[n, M]`: those integrals by target at `[W]` rising waits, summed with `[n, W]` factors."""
        owners = owners_of(events.offsets)
        sums = np.einsum("rw,rw->r", self.masses(events.ages[:, None] + waits)[:, :, 0], factors[owners])
        by_source = self._zeros_by_source(events)
        np.add.at(by_source[:, :, 0], (owners, events.nodes), events.weights * sums)
        return self._by_target(by_source)

    def _totals(self, events: EarlierEvents, values: np.ndarray) -> np.ndarray:
        offspring = events.weights * self.offspring[events.nodes, 0]
        shape = (len(events.offsets) - 1, len(offspring))
        return scipy.sparse.csr_array((offspring, np.arange(len(offspring)), events.offsets), shape) @ values

    def _zeros_by_source(self, events: EarlierEvents) -> np.ndarray:
        return np.zeros((len(events.offsets) - 1, *self.offspring.shape))

    def _by_target(self, by_source: np.ndarray) -> np.ndarray:
        """From `[n, source, K]` to `[n, M]`."""
        reduced = by_source if self.right is None else self.right.T @ by_source
        return reduced.reshape(len(reduced), -1) @ self.left.reshape(len(self.left), -1).T


class SplineCurves(KernelCurves):
    """Each source's curve is one polynomial between two knots, so compiled sums need not visit the bumps."""

    kernel: Spline
    entries_for_a_pair = 16

    @cached_property
    def quickest(self) -> float:
        return float(self.kernel.knots[1]) / 10

    @cached_property
    def landmarks(self) -> np.ndarray:
        knots = self.kernel.knots
        return np.linspace(knots[:-1], knots[1:], _STEPS_BETWEEN_KNOTS + 1)[1:].T.ravel()

    @cached_property
    def cubics(self) -> np.ndarray:
        """`[target, source, interval, 4]`, for a dense excitation."""
        return np.tensordot(self.left, self.kernel.pieces(self.kernel.bumps)[:, :, :4], 1)

    @cached_property
    def _masses(self) -> np.ndarray:
        """`[K, knots, 5]`. Past the last knot each is 1."""
        table = np.zeros((self.kernel.num_components, self.kernel.num_knots, 5))
        table[:, :-1] = self.kernel.pieces(self.kernel.masses)
        table[:, -1, 0] = 1
        return table

    @cached_property
    def _masses_by_source(self) -> np.ndarray:
        return np.tensordot(self.offspring, self._masses, 1)

    @cached_property
    def _densities_by_source(self) -> np.ndarray:
        table = np.zeros_like(self._masses_by_source)
        table[:, :, :4] = self._masses_by_source[:, :, 1:] * np.arange(1, 5)
        return table

    def masses(self, lags: np.ndarray) -> np.ndarray:
        return self.kernel.masses_until(lags)

    def total_masses(self, events: EarlierEvents, waits: np.ndarray) -> np.ndarray:
        return splines.sum_ahead(events, np.array(waits, order="C"), self.kernel.knots, self._masses_by_source)

    def total_densities(self, events: EarlierEvents, waits: np.ndarray) -> np.ndarray:
        return splines.sum_ahead(events, np.array(waits, order="C"), self.kernel.knots, self._densities_by_source)

    def weighted_masses(self, events: EarlierEvents, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        by_source = self._zeros_by_source(events)
        splines.weigh_ahead(events, waits, factors, self.kernel.knots, self._masses, by_source)
        return self._by_target(by_source)


def curves_of(kernel: Kernel, left: np.ndarray, right: np.ndarray | None) -> KernelCurves:
    return SplineCurves(kernel, left, right) if isinstance(kernel, Spline) else KernelCurves(kernel, left, right)


def owners_of(offsets: np.ndarray) -> np.ndarray:
    """For each entry of some lists that lie end to end, the number of its list."""
    return np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])


def ranges_between(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the ranges from `lows` to `highs` when they lie end to end, and all their members."""
    offsets = np.zeros(len(lows) + 1, np.int64)
    np.cumsum(highs - lows, out=offsets[1:])
    return offsets, np.arange(offsets[-1]) + (lows - offsets[:-1]).repeat(highs - lows)
