"""Exact, fast Hawkes processes on PyTorch. Names load on first use, so that `hawkestorch --help` is instant."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import ops, training
    from .analysis import plots
    from .analysis.attribution import attribution
    from .analysis.evaluation import evaluate
    from .analysis.forecasting import forecast
    from .analysis.rescaling import residuals
    from .analysis.selection import select
    from .analysis.uncertainty import standard_errors
    from .data.events import Events
    from .data.read import read_events
    from .models import baselines, excitations
    from .models.files import load, save
    from .models.hawkes import Hawkes, Poisson
    from .training import penalties
    from .training.fitting import fit

__version__ = "0.1.0"

__all__ = [
    "Events",
    "Hawkes",
    "Poisson",
    "attribution",
    "baselines",
    "evaluate",
    "excitations",
    "fit",
    "forecast",
    "load",
    "ops",
    "penalties",
    "plots",
    "read_events",
    "residuals",
    "save",
    "select",
    "standard_errors",
    "training",
]

_MODULES = {
    "baselines": "models.baselines",
    "excitations": "models.excitations",
    "ops": "ops",
    "penalties": "training.penalties",
    "plots": "analysis.plots",
    "training": "training",
}
_HOMES = {
    "Events": "data.events",
    "Hawkes": "models.hawkes",
    "Poisson": "models.hawkes",
    "attribution": "analysis.attribution",
    "evaluate": "analysis.evaluation",
    "fit": "training.fitting",
    "forecast": "analysis.forecasting",
    "load": "models.files",
    "read_events": "data.read",
    "residuals": "analysis.rescaling",
    "save": "models.files",
    "select": "analysis.selection",
    "standard_errors": "analysis.uncertainty",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_MODULES.get(name) or _HOMES[name]}", __name__)
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
