"""Training through Lightning. `ht.fit` covers most needs; these are for a `Trainer` of your own."""

import importlib
from typing import TYPE_CHECKING, Any

from ..optimization.optimizers import LBFGS, Adam, AdamW, Auto, Newton
from .result import FitResult

if TYPE_CHECKING:
    from .data_module import EventsDataModule
    from .module import HawkesModule
    from .sequence_data import SequenceDataModule
    from .sequence_module import SequenceModule

__all__ = [
    "LBFGS",
    "Adam",
    "AdamW",
    "Auto",
    "EventsDataModule",
    "FitResult",
    "HawkesModule",
    "Newton",
    "SequenceDataModule",
    "SequenceModule",
]

_NEED_LIGHTNING = {
    "EventsDataModule": ".data_module",
    "HawkesModule": ".module",
    "SequenceDataModule": ".sequence_data",
    "SequenceModule": ".sequence_module",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_LIGHTNING:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_NEED_LIGHTNING[name], __name__), name)
