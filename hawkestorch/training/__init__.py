"""Training through Lightning. `ht.fit` covers most needs; these are for a `Trainer` of your own."""

from ..objective.optimizers import LBFGS, Adam
from .data_module import EventsDataModule
from .fitting import FitResult
from .module import HawkesModule

__all__ = ["LBFGS", "Adam", "EventsDataModule", "FitResult", "HawkesModule"]
