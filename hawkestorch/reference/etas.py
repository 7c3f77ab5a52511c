"""ETAS, with every event against every earlier one. Marks are counted from the reference magnitude."""

from typing import Any

import numpy as np
from scipy import integrate


def omori_integral(low: np.ndarray, high: np.ndarray, c: float, p: float, taper: float) -> np.ndarray:
    """Of (lag + c)^−p · exp(−lag / taper)."""
    if np.isinf(taper):
        logs = np.log((high + c) / (low + c))
        return logs if p == 1 else (low + c) ** (1 - p) * np.expm1((1 - p) * logs) / (1 - p)

    def integrand(log: float) -> float:
        return np.exp((1 - p) * log - (np.exp(log) - c) / taper)

    edges = zip(np.log(low + c), np.log(high + c), strict=True)
    return np.array([integrate.quad(integrand, *each, epsabs=0, epsrel=1e-12)[0] for each in edges])


def great_circle(first: np.ndarray, others: np.ndarray, radius: float = 6378.1) -> np.ndarray:
    x0, y0 = np.radians(first)
    x, y = np.radians(others).T
    return (
        2 * radius * np.arcsin(np.sqrt(np.sin((y - y0) / 2) ** 2 + np.cos(y) * np.cos(y0) * np.sin((x - x0) / 2) ** 2))
    )


def mass_in_polygon(centre: np.ndarray, corners: np.ndarray, scale: float, q: float) -> float:
    """By the angle that each edge sweeps. The corners go anticlockwise."""
    total = 0.0
    for start, end in zip(corners - centre, np.roll(corners, -1, 0) - centre, strict=True):
        cross = start[0] * end[1] - start[1] * end[0]

        def inside(share: float, start: np.ndarray = start, end: np.ndarray = end) -> float:
            square = np.square(start + share * (end - start)).sum()
            return -np.expm1((1 - q) * np.log1p(square / scale)) / square

        nearest = np.clip(-start @ (end - start) / np.square(end - start).sum(), 0, 1)
        total += cross * integrate.quad(inside, 0, 1, points=[nearest], epsabs=0, epsrel=1e-10, limit=200)[0]
    return total / (2 * np.pi)


def terms(
    row: int,
    times: np.ndarray,
    marks: np.ndarray,
    values: dict[str, Any],
    locations: np.ndarray | None,
    lonlat: bool,
) -> np.ndarray:
    """What each earlier row adds to this one's rate."""
    count = np.searchsorted(times, times[row])
    lags = times[row] - times[:count]
    marks = marks[:count]
    added = values["productivity"] * np.exp(values["mark_coefficient"] * marks - lags / values.get("taper", np.inf))
    added *= (lags + values["offset"]) ** -values["exponent"]
    if locations is None:
        return added
    others = locations[:count]
    squares = great_circle(locations[row], others) ** 2 if lonlat else np.square(others - locations[row]).sum(1)
    scales = values["spread.scale"] * np.exp(values["spread.mark_coefficient"] * marks)
    q = values["spread.exponent"]
    return added * (q - 1) / (np.pi * scales) * (1 + squares / scales) ** -q


def log_likelihood(
    times: np.ndarray,
    marks: np.ndarray,
    window: tuple[float, float],
    values: dict[str, Any],
    locations: np.ndarray | None = None,
    *,
    densities: np.ndarray | float = 1.0,
    is_target: np.ndarray | bool = True,
    corners: np.ndarray | None = None,
    lonlat: bool = False,
) -> float:
    """`values` are a model's `estimates()`. With `corners`, on a plane, kernels are integrated over that polygon."""
    start, end = window
    baseline = float(np.sum(values["baseline"]))
    densities = np.broadcast_to(densities, times.shape)
    total = -baseline * (end - start)
    for row in np.flatnonzero((times >= start) & is_target).tolist():
        total += np.log(baseline * densities[row] + terms(row, times, marks, values, locations, lonlat).sum())
    offspring = omori_integral(
        np.maximum(start - times, 0),
        end - times,
        c=values["offset"],
        p=values["exponent"],
        taper=values.get("taper", np.inf),
    )
    offspring *= values["productivity"] * np.exp(values["mark_coefficient"] * marks)
    if corners is not None:
        assert locations is not None
        scales = values["spread.scale"] * np.exp(values["spread.mark_coefficient"] * marks)
        offspring *= [
            mass_in_polygon(each, corners, scale, values["spread.exponent"])
            for each, scale in zip(locations, scales, strict=True)
        ]
    return float(total - offspring.sum())
