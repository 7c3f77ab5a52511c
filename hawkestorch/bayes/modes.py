"""The posterior's modes and their curvature, from the optimum of a fit and the others that its search found."""

import numpy as np
import scipy

from .density import Density
from .walker import Mode

_NEGLIGIBLE = 8.0  # a mode with this much less log mass than the best is left out
_APART = 3.0  # standard deviations between two modes
_WIDEST = 5.0  # standard deviation in any direction, in rough scales


def modes_of(density: Density, starts: list[np.ndarray]) -> list[list[Mode]]:
    """For each group, the best first. `starts` are points, the fit's own first. This sets the density's knees."""
    bounds = density.bounds
    naturals = [bounds.natural(start)[0] for start in starts]
    first = _climbed(density, starts[0])
    values = bounds.natural(first)[0]
    spread = _mode(density, first, 0.0, _curvature(density, first), np.arange(len(first))).spread
    bounds.knees = density.is_amount * values * np.linalg.norm(spread, axis=1).clip(max=2)
    points = [_climbed(density, bounds.point_at(each)) for each in (values, *naturals[1:])]
    density.split_by_target(points[0])
    found: list[list[Mode]] = [[] for _ in density.groups]
    for point in points:
        totals = density(point)[0]
        curvature = _curvature(density, point)
        for modes, group, value in zip(found, density.groups, totals, strict=True):
            is_new = all(np.linalg.norm(each.standardised(point[group])) > _APART for each in modes)
            if is_new and value > -np.inf:
                modes.append(_mode(density, point, value, curvature, group))
    if not all(found):
        raise ValueError("the posterior's density is zero near the fit; check that the priors allow its estimates")
    return [_weighty(modes) for modes in found]


def _weighty(modes: list[Mode]) -> list[Mode]:
    masses = np.array([mode.value + mode.log_volume for mode in modes])
    return [modes[index] for index in np.argsort(-masses) if masses[index] > masses.max() - _NEGLIGIBLE]


def _rough_scales(density: Density, point: np.ndarray) -> np.ndarray:
    """About one over each coordinate's standard deviation, with the others held."""
    values, logs, _ = density.bounds.natural(point)
    sizes = np.abs(values).clip(1e-300)
    return np.where(density.is_amount, np.sqrt(1 + density.events * sizes) * np.exp(logs) / sizes, density.scales + 0.3)


def _climbed(density: Density, start: np.ndarray) -> np.ndarray:
    def loss(moves: np.ndarray, origin: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        totals, gradient = density(origin + moves / scales)
        return min(-totals.sum(), ceiling), -gradient / scales

    ceiling = 1e4 - density(start)[0].sum()  # a line search can step back from a high wall, but not from infinity
    point = start
    for _ in range(3 * (ceiling < np.inf)):  # each with the scales where the last ended
        scales = _rough_scales(density, point)
        options = {"maxiter": 300, "maxcor": 30, "gtol": 3e-3, "ftol": 0}
        found = scipy.optimize.minimize(loss, 0 * point, (point, scales), "L-BFGS-B", True, options=options)
        point = point + found.x / scales
    return point


def _curvature(density: Density, point: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by differences. Targets meet only through shared entries, so they take their steps at once."""
    steps = 1e-3 / _rough_scales(density, point)
    targets = density.targets
    curvature = np.zeros((len(point), len(point)))

    def change(entries: np.ndarray) -> np.ndarray:
        move = np.zeros(len(point))
        move[entries] = steps[entries]
        return (density(point - move)[1] - density(point + move)[1]) / 2

    members = [np.flatnonzero(targets == node) for node in np.unique(targets[targets >= 0])]
    for column in range(max(map(len, members), default=0)):
        wide = [own for own in members if column < len(own)]
        slopes = change(np.array([own[column] for own in wide]))
        for own in wide:
            curvature[own, own[column]] = slopes[own] / steps[own[column]]
    for entry in np.flatnonzero(targets < 0):
        curvature[entry] = curvature[:, entry] = change(np.array([entry])) / steps[entry]
    return (curvature + curvature.T) / 2


def _mode(density: Density, point: np.ndarray, value: float, curvature: np.ndarray, group: np.ndarray) -> Mode:
    """The symmetric square root keeps each coordinate's meaning, so standardised places match between modes."""
    own = curvature[np.ix_(group, group)]
    scales = np.sqrt(np.maximum(own.diagonal(), (_rough_scales(density, point)[group] / _WIDEST) ** 2))
    sizes, axes = np.linalg.eigh(own / np.outer(scales, scales))
    roots = np.sqrt(np.abs(sizes).clip(1e-6))
    spread = (axes / roots) @ axes.T / scales[:, None]
    whitener = (axes * roots) @ axes.T * scales
    return Mode(point[group], spread, whitener, -float(np.log(roots).sum() + np.log(scales).sum()), value)
