"""What every model offers, and what fitting and saving rely on."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..data.checks import listed
from ..data.clock import Clock
from ..data.events import Events, require_events
from ..data.labels import Label
from ..data.shard import Shard, Summary
from ..ops.backends import resolve
from .part import Part
from .quantity import Quantity, named_values, natural


class Model(nn.Module):
    """A point process. It remembers the labels and clock of its training data, and restates other data to match."""

    num_nodes: int
    backend = "auto"

    def __init__(self) -> None:
        super().__init__()
        self._labels: list[Label] | None = None
        self._clock = Clock()
        self._fitted_to: tuple[float, ...] | None = None  # the data's fingerprint
        self._described = False  # labels and clock came with the parameters, from a file, and so outlast a new fit

    def forward(self, data: Events) -> Tensor:
        return self.log_likelihood(data)

    def log_likelihood(self, data: Events) -> Tensor:
        """The whole log-likelihood, as a differentiable scalar: not divided by N, with no penalty."""
        return self._log_likelihood(Shard.of(self._restated(data))).to(self._like.dtype)

    def estimates(self) -> dict[str, np.ndarray]:
        """The parameters in natural units, under the names and shapes that the constructor takes."""
        return {name: natural(value) for name, value in self._values().items()}

    @property
    def labels(self) -> list[Label]:
        return list(self._labels or range(self.num_nodes))

    @property
    def unit(self) -> str | None:
        return self._clock.unit

    @property
    def origin(self) -> pd.Timestamp | None:
        return self._clock.origin

    def _log_likelihood(self, shard: Shard) -> Tensor:
        """This shard's part, in float64."""
        raise NotImplementedError

    def _start(self, summary: Summary, attempt: int) -> None:
        """Set the parameters that were left out. Later attempts start elsewhere."""
        raise NotImplementedError

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        """As `Part.sizes`."""
        raise NotImplementedError

    def _by_target(self) -> list[nn.Module]:
        """As `Part.by_target`."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """As `Part.arguments`."""
        raise NotImplementedError

    def _backend(self) -> str:
        return resolve(self.backend, self._like.device, self._like.dtype)

    def _values(self) -> dict[str, Quantity | nn.Parameter]:
        return named_values(self)

    def _fixed(self) -> list[str]:
        return [name for name, value in self._values().items() if not free(value)]

    @property
    def _like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return next(tensor for tensor in chain(self.parameters(), self.buffers()) if tensor.is_floating_point())

    def _finish(self, fixed: Iterable[str], dtype: torch.dtype) -> None:
        """The end of every constructor."""
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float64 or torch.float32; got {dtype}")
        values = self._values()
        for name in [fixed] if isinstance(fixed, str) else fixed:
            if not (named := [value for key, value in values.items() if f"{key}.".startswith(f"{name}.")]):
                if isinstance(getattr(self, name, None), Part):
                    continue  # a part with nothing to learn
                raise ValueError(f"fixed names {name!r}, but the parameters are {listed(values)}")
            for value in named:
                value.fix() if isinstance(value, Quantity) else value.requires_grad_(False)
        self.to(dtype)

    def _describe(self, labels: list[Label] | None, clock: Clock) -> None:
        self._labels, self._clock = labels, clock
        for module in self.modules():
            if isinstance(module, Part):
                module.clock = clock

    def _restated(self, data: Events) -> Events:
        events = require_events("data", data)._restated(self.num_nodes, self._labels, self._clock, "the model has")
        if self._clock.unit is None:  # until a fit, calendar baselines follow the clock of the data at hand
            for module in self.modules():
                if isinstance(module, Part):
                    module.clock = events._clock
        return events

    def _adopt(self, data: Events) -> Events:
        """Take on the labels and clock of training data."""
        require_events("data", data)
        if not self._described:
            if data.num_nodes > self.num_nodes or (data._labels and data.num_nodes < self.num_nodes):
                raise ValueError(f"the data has {data.num_nodes} node(s), but the model has num_nodes={self.num_nodes}")
            self._describe(data._labels, data._clock)
        events = self._restated(data)
        self._describe(self._labels or events._labels, self._clock if self.unit else events._clock)
        return events


def free(value: Quantity | nn.Parameter) -> bool:
    return any(p.requires_grad for p in value.parameters()) if isinstance(value, Quantity) else value.requires_grad


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a hawkestorch model, such as ht.Hawkes; got {type(model).__name__}")
