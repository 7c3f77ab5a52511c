"""Exact, fast Hawkes processes on PyTorch. Names load on first use, so that `hawkestorch --help` is instant."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import bayes, ops, training
    from .analysis import plots, quakes
    from .analysis.attribution import attribution
    from .analysis.diagnosis.auto import auto
    from .analysis.diagnosis.diagnose import diagnose
    from .analysis.evaluation import evaluate
    from .analysis.files import load, save
    from .analysis.jitter import jitter_test
    from .analysis.prediction.backtest import backtest
    from .analysis.prediction.forecasting import forecast
    from .analysis.prediction.next_event import next_event
    from .analysis.prediction.stream import Stream
    from .analysis.reproduction import reproduction
    from .analysis.rescaling import residuals
    from .analysis.selection import select
    from .analysis.uncertainty import standard_errors, summary
    from .data.coarse import CoarseEvents
    from .data.counts import Counts
    from .data.events import Events
    from .data.reading.read_counts import read_coarse, read_counts
    from .data.reading.read_events import read_events
    from .models.discrete import DiscreteHawkes
    from .models.etas import ETAS
    from .models.hawkes import Hawkes, Poisson
    from .models.histogram import HistogramHawkes
    from .models.marked import MarkedHawkes
    from .models.neural import NeuralHawkes
    from .models.spatial import SpatioTemporalHawkes
    from .optimization import penalties
    from .parts import backgrounds, baselines, excitations, kernels, responses, spreads
    from .parts.renewal import Renewal
    from .training.fitting import fit

__version__ = "0.2.0"

__all__ = [
    "ETAS",
    "CoarseEvents",
    "Counts",
    "DiscreteHawkes",
    "Events",
    "Hawkes",
    "HistogramHawkes",
    "MarkedHawkes",
    "NeuralHawkes",
    "Poisson",
    "Renewal",
    "SpatioTemporalHawkes",
    "Stream",
    "attribution",
    "auto",
    "backgrounds",
    "backtest",
    "baselines",
    "bayes",
    "diagnose",
    "evaluate",
    "excitations",
    "fit",
    "forecast",
    "jitter_test",
    "kernels",
    "load",
    "next_event",
    "ops",
    "penalties",
    "plots",
    "quakes",
    "read_coarse",
    "read_counts",
    "read_events",
    "reproduction",
    "residuals",
    "responses",
    "save",
    "select",
    "spreads",
    "standard_errors",
    "summary",
    "training",
]

_MODULES = {
    "backgrounds": "parts.backgrounds",
    "baselines": "parts.baselines",
    "bayes": "bayes",
    "excitations": "parts.excitations",
    "kernels": "parts.kernels",
    "ops": "ops",
    "penalties": "optimization.penalties",
    "plots": "analysis.plots",
    "quakes": "analysis.quakes",
    "responses": "parts.responses",
    "spreads": "parts.spreads",
    "training": "training",
}
_HOMES = {
    "CoarseEvents": "data.coarse",
    "Counts": "data.counts",
    "DiscreteHawkes": "models.discrete",
    "ETAS": "models.etas",
    "Events": "data.events",
    "Hawkes": "models.hawkes",
    "HistogramHawkes": "models.histogram",
    "MarkedHawkes": "models.marked",
    "NeuralHawkes": "models.neural",
    "Poisson": "models.hawkes",
    "Renewal": "parts.renewal",
    "SpatioTemporalHawkes": "models.spatial",
    "Stream": "analysis.prediction.stream",
    "attribution": "analysis.attribution",
    "auto": "analysis.diagnosis.auto",
    "backtest": "analysis.prediction.backtest",
    "diagnose": "analysis.diagnosis.diagnose",
    "evaluate": "analysis.evaluation",
    "fit": "training.fitting",
    "forecast": "analysis.prediction.forecasting",
    "jitter_test": "analysis.jitter",
    "load": "analysis.files",
    "next_event": "analysis.prediction.next_event",
    "read_coarse": "data.reading.read_counts",
    "read_counts": "data.reading.read_counts",
    "read_events": "data.reading.read_events",
    "reproduction": "analysis.reproduction",
    "residuals": "analysis.rescaling",
    "save": "analysis.files",
    "select": "analysis.selection",
    "standard_errors": "analysis.uncertainty",
    "summary": "analysis.uncertainty",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_MODULES.get(name) or _HOMES[name]}", __name__)
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
