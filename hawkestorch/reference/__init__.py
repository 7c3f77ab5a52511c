"""Slow, literal NumPy versions of the formulas, for tests to hold the fast code to. Imports nothing else of ours."""

from . import discrete, etas, marked, samplers, signed, spatial
from .hawkes import Likelihood, compensator, double_sum, intensity, recurrence
from .thinning import simulate_by_thinning

__all__ = [
    "Likelihood",
    "compensator",
    "discrete",
    "double_sum",
    "etas",
    "intensity",
    "marked",
    "recurrence",
    "samplers",
    "signed",
    "simulate_by_thinning",
    "spatial",
]
