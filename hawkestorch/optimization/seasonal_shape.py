"""Fitting a `Seasonal` baseline's shape, while each node's excitation is only scaled. That takes no pass."""

from typing import NamedTuple

import numpy as np
import scipy
import torch

from ..data.periods import less
from ..design.rate_split import RateSplit
from ..ops.cpu.newton.amounts import fit_shares
from ..parts.baselines import Seasonal
from ..parts.baselines.exposure import Exposure
from ..parts.quantity import natural
from ..support.threads import blas_on_one_thread

_WIDEST = 30.0  # a coefficient's bound, which a step with no events reaches
_LEAST_SHARE = 1e-9
_EM_STEPS = 8


class Shape(NamedTuple):
    coefficients: np.ndarray
    log_likelihood: float  # up to a constant
    background_shares: np.ndarray  # [M]


class ShapeFitter:
    """A node's events are a mixture of two densities, its background and its excitation, in the best proportion."""

    def __init__(self, split: RateSplit) -> None:
        self.split = split
        self.nodes = split.nodes
        self.duration = split.watch.duration  # times which a density has no unit
        self.events = np.bincount(self.nodes, split.counts, len(split.background_totals))
        self.excited = split.excited * self.duration / split.excited_totals.clip(1e-300)[self.nodes]
        self.background = split.background * self.duration / split.background_totals.clip(1e-300)[self.nodes]
        totals = split.background_totals + split.excited_totals
        shares = (split.background_totals / totals.clip(1e-300)).clip(_LEAST_SHARE, 1)
        value = fit_shares(self.background, self.excited, split.counts, split.edges, shares)[0]
        self.present = Shape(np.zeros(0), value, shares)

    def triggered_share(self, shape: Shape) -> float:
        return float(np.average(1 - shape.background_shares, weights=self.events))

    def _exposure(self, baseline: Seasonal) -> tuple[Exposure, np.ndarray]:
        """And each term's node, which is M for all. The terms of the periods that one node missed are negative."""
        watch = self.split.watch
        nodes = [len(self.events)]
        parts = []
        for node, edges in watch.missed.by_node():
            missed = baseline.exposure(edges, self.split.is_in_bins)
            nodes.append(node)
            parts.append(missed._replace(weights=-missed.weights))
        parts.insert(0, baseline.exposure(watch.windows, self.split.is_in_bins))
        return Exposure.joined(parts), np.repeat(nodes, [len(part.cells) for part in parts])

    def _by_node_and_cell(self, exposure: Exposure, owners: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
        """`[M, size]`: the sum of the exposure's `terms` in each step of the nodes' own cycle."""
        sums = np.bincount(owners * size + exposure.cells[:, 0], terms, (len(self.events) + 1) * size).reshape(-1, size)
        return less(sums[-1], -sums[:-1])

    def fit_own_cycles(self, baseline: Seasonal) -> None:
        """Set the levels of a baseline with a cycle for each node, by EM."""
        split = self.split
        exposure, owners = self._exposure(baseline)
        size = baseline.level.raw.shape[1]
        lengths = self._by_node_and_cell(exposure, owners, exposure.weights.sum(1), size).clip(1e-300) / self.duration
        places = self.nodes * size + baseline.cells_at(baseline.tensor_of(split.times)).cpu().numpy()
        shares = self.present.background_shares.copy()
        events = split.counts
        for _ in range(_EM_STEPS):
            levels = np.bincount(places, events, len(shares) * size).reshape(-1, size) + 1e-100
            levels /= levels.sum(1, keepdims=True) * lengths
            density = levels.ravel()[places]
            events = density * fit_shares(density, self.excited, split.counts, split.edges, shares)[1]
        baseline.level.assign(levels.clip(max=1e6))

    @torch.no_grad()
    @blas_on_one_thread()
    def fit(self, baseline: Seasonal, tolerance: float, is_added: bool = False) -> Shape:
        """The best coefficients for `baseline` in place of the present background, starting from its own.

        If `is_added`, it replaces only a share of that background, which is learned too.
        """
        split = self.split
        times = baseline.tensor_of(split.times)
        steps = baseline.steps_at(times).cpu().numpy()
        waves = baseline.waves_at(times).cpu().numpy()
        exposure, owners = self._exposure(baseline)
        panel_waves = baseline.waves_at(baseline.tensor_of(exposure.times.ravel())).cpu().numpy()
        at_rows = _indicators(steps, baseline.sizes)
        at_terms = _indicators(exposure.cells, baseline.sizes)
        levels = natural(baseline.level).astype(float).reshape(len(self.events), -1).clip(1e-100)
        row_levels = levels[self.nodes, steps[:, 0]]
        shares = self.present.background_shares.copy()
        count = at_rows.shape[1]
        to_terms = _weights_of(exposure)
        from_points = to_terms.T
        from_rows = at_rows.T
        from_terms = at_terms.T
        places = owners * levels.shape[1] + exposure.cells[:, 0]

        def loss(coefficients: np.ndarray, new_share: float) -> tuple[float, np.ndarray]:
            """With its gradient in both."""
            stepped = coefficients[:count]
            trend = coefficients[count:]
            smooth = np.exp(panel_waves @ trend)
            heights = np.exp(at_terms @ stepped)
            terms = heights * (to_terms @ smooth)
            totals = (levels * self._by_node_and_cell(exposure, owners, terms, levels.shape[1])).sum(1).clip(1e-300)
            new = row_levels * np.exp(at_rows @ stepped + waves @ trend) * (self.duration / totals)[self.nodes]
            density = new_share * new + (1 - new_share) * self.background
            value, slopes = fit_shares(density, self.excited, split.counts, split.edges, shares)
            events = slopes * new * new_share
            by_node = (np.bincount(self.nodes, events, len(totals)) / totals)[:, None] * levels
            pulls = np.vstack([by_node, by_node.sum(0)]).take(places)
            gradient = [
                from_terms @ (pulls * terms) - from_rows @ events,
                (from_points @ (pulls * heights) * smooth) @ panel_waves - events @ waves,
                [slopes @ (self.background - new)],
            ]
            return self.present.log_likelihood - value, np.concatenate(gradient)

        # Steps are scaled by the background events that speak for each coefficient.
        weights = split.counts * shares.clip(0.1)[self.nodes]
        scales = np.sqrt(np.concatenate([from_rows @ weights, weights @ waves**2, [0.1 * weights.sum()]]) + 1)

        def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(point[:-1] / scales[:-1], point[-1] / scales[-1])
            return value, gradient / scales

        start = np.append(natural(baseline.coefficients), 0.5 if is_added else 1.0) * scales
        bounds = (
            np.array([(-_WIDEST, _WIDEST)] * (len(start) - 1) + [(0.0 if is_added else 1.0, 1.0)]) * scales[:, None]
        )
        options = {"gtol": np.sqrt(tolerance / len(start)) / 3, "ftol": 1e-13, "maxfun": 200, "maxcor": 30}
        with np.errstate(over="ignore", invalid="ignore"):
            found = scipy.optimize.minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return Shape(found.x[:-1] / scales[:-1], self.present.log_likelihood - found.fun, shares)


def _indicators(steps: np.ndarray, sizes: list[int]) -> scipy.sparse.csr_array:
    """`[n, coefficients]`: 1 for each shared factor's step, unless that is its first, which has no coefficient."""
    rows, factors = np.nonzero(steps[:, 1:])
    firsts = np.cumsum([0, *sizes]) - np.arange(len(sizes) + 1)
    columns = firsts[factors] + steps[rows, 1 + factors] - 1
    edges = np.concatenate([[0], np.cumsum(np.count_nonzero(steps[:, 1:], 1))])
    return scipy.sparse.csr_array((np.ones(len(rows)), columns, edges), (len(steps), firsts[-1]))


def _weights_of(exposure: Exposure) -> scipy.sparse.csr_array:
    """`[terms, panels · points]`: from the smooth factor at the points to its integral in each term."""
    terms, points = exposure.weights.shape
    columns = exposure.panels[:, None] * points + np.arange(points)
    compressed = exposure.weights.ravel(), columns.ravel(), points * np.arange(terms + 1)
    return scipy.sparse.csr_array(compressed, (terms, exposure.times.size))
