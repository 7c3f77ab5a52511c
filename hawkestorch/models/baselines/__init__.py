"""Background rates. Each has an exact integral; add two with `+`, or subclass `Baseline` for your own."""

from .base import Baseline, Constant, Sum
from .fourier import Fourier
from .steps import LogLinear, Periodic, Piecewise

__all__ = ["Baseline", "Constant", "Fourier", "LogLinear", "Periodic", "Piecewise", "Sum"]
