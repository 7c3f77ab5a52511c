"""Slow, literal NumPy versions of the formulas, for tests to hold the fast code to. Imports nothing else of ours."""

from .hawkes import Likelihood, compensator, double_sum, intensity, recurrence
from .thinning import simulate_by_thinning

__all__ = ["Likelihood", "compensator", "double_sum", "intensity", "recurrence", "simulate_by_thinning"]
