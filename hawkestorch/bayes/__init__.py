"""Bayesian inference: NUTS for any model, three compiled samplers, and the posterior that they return."""

from .aggregated import sample_aggregated
from .hamiltonian import sample
from .histogram import histogram_priors, sample_histogram, sample_phases
from .marked import sample_marked
from .posterior import Posterior

__all__ = [
    "Posterior",
    "histogram_priors",
    "sample",
    "sample_aggregated",
    "sample_histogram",
    "sample_marked",
    "sample_phases",
]
