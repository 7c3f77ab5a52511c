"""The mass of round kernels inside a polygon.

Each edge and the centre make a triangle. With d the distance to the edge's line and a point on it at d · sinh w, the
triangle holds ∫ (1 − S(d cosh w)) / cosh w dw / 2π, where S(r) is the mass beyond r. Their signed sum is the polygon's.
"""

import math

import numpy as np

from ..jit import jit
from ..simd import LANES, exponentials, load, logarithms, pointer, splat, sum_lanes

PLACES, WEIGHTS = np.polynomial.legendre.leggauss(32)  # on each side of the foot of the perpendicular
_WIDEST = 30.0  # in w


@jit
def masses_inside(
    corners: np.ndarray,  # [V, 2], anticlockwise
    centres: np.ndarray,  # [n, 2]
    stretches: np.ndarray,  # [n, 2] distance in a unit of each coordinate, near each centre
    scales: np.ndarray,  # [n]
    exponent: float,  # S(r) = (1 + r² / scale)^(1 − exponent); or, if this is 0, exp(−r² / scale)
    rule: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,  # [n, 3]: the mass, and for the power law its slopes in log scale and in the exponent
) -> None:
    places = pointer(rule[0])
    weights = pointer(rule[1])
    for row in range(len(centres)):
        mass = by_scale = by_exponent = 0.0
        for edge in range(len(corners)):
            x0 = (corners[edge - 1, 0] - centres[row, 0]) * stretches[row, 0]
            y0 = (corners[edge - 1, 1] - centres[row, 1]) * stretches[row, 1]
            x1 = (corners[edge, 0] - centres[row, 0]) * stretches[row, 0]
            y1 = (corners[edge, 1] - centres[row, 1]) * stretches[row, 1]
            length = math.hypot(x1 - x0, y1 - y0)
            signed = (x0 * y1 - x1 * y0) / length
            if not abs(signed) > 0.0:
                continue
            distance = abs(signed)
            along = (x0 * (x1 - x0) + y0 * (y1 - y0)) / length
            first = max(math.asinh(along / distance), -_WIDEST)
            last = min(math.asinh((along + length) / distance), _WIDEST)
            middle = min(max(0.0, first), last) if first * last < 0.0 else (first + last) / 2
            beyond = splat(0.0)
            scale_terms = splat(0.0)
            exponent_terms = splat(0.0)
            for low, high in (first, middle), (middle, last):
                for at in range(0, len(rule[0]), LANES):
                    up, down, _ = exponentials((low + high) / 2 + (high - low) / 2 * load(places, at))
                    cosh = (up + down) * 0.5
                    ratio = cosh * cosh * min(distance**2 / scales[row], 1e200)
                    widths = load(weights, at) * ((high - low) / 2) / cosh
                    if exponent == 0.0:
                        beyond += widths * exponentials(ratio).left
                    else:
                        logs = logarithms(1.0 + ratio)
                        terms = widths * exponentials(logs * (exponent - 1.0)).left
                        beyond += terms
                        scale_terms += terms * ratio / (1.0 + ratio)
                        exponent_terms += terms * logs
            angle = math.atan2(along + length, distance) - math.atan2(along, distance)
            sign = math.copysign(0.5 / math.pi, signed)
            mass += sign * (angle - sum_lanes(beyond))
            by_scale -= sign * (exponent - 1.0) * sum_lanes(scale_terms)
            by_exponent += sign * sum_lanes(exponent_terms)
        out[row, 0] = max(mass, 0.0)
        out[row, 1] = by_scale
        out[row, 2] = by_exponent
