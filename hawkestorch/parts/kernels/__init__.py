"""How an event's effect is spread over the time after it. Subclass `Kernel` for your own."""

from .base import Kernel
from .power_law import PowerLaw
from .spline import Spline

__all__ = ["Kernel", "PowerLaw", "Spline"]
