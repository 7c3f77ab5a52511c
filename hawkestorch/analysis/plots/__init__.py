"""Plots. Each draws on `ax`, or on a new figure, and returns the axes.

With many nodes they show the busiest few by name, or the total, or a matrix, so that they stay readable.
"""

from .arrows import network
from .checks import backtest, forecast, qq, waiting_times
from .clustering import correlogram
from .data import baseline, events, intensity, intensity_map
from .parameters import excitation, kernels, reproduction, trace
from .quakes import cumulative, epicentres, magnitude_counts, magnitudes, omori

__all__ = [
    "backtest",
    "baseline",
    "correlogram",
    "cumulative",
    "epicentres",
    "events",
    "excitation",
    "forecast",
    "intensity",
    "intensity_map",
    "kernels",
    "magnitude_counts",
    "magnitudes",
    "network",
    "omori",
    "qq",
    "reproduction",
    "trace",
    "waiting_times",
]
