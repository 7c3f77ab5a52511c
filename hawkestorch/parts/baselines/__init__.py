"""Background rates. Add two with `+`, multiply them with `*`, or subclass `Baseline` for your own."""

from .base import Baseline, Constant, Sum
from .fourier import Fourier
from .product import Product
from .seasonal import Seasonal
from .steps import LogLinear, Periodic, Piecewise
from .trend import Trend
from .walk import Walk

__all__ = [
    "Baseline",
    "Constant",
    "Fourier",
    "LogLinear",
    "Periodic",
    "Piecewise",
    "Product",
    "Seasonal",
    "Sum",
    "Trend",
    "Walk",
]
