"""Training through Lightning. `ht.fit` covers most needs; these are for a `Trainer` of your own."""

from .data_module import EventsDataModule
from .fitting import FitResult
from .module import HawkesModule
from .optimizers import LBFGS, Adam

__all__ = ["LBFGS", "Adam", "EventsDataModule", "FitResult", "HawkesModule"]
