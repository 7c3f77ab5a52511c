"""What every model offers, and what fitting and saving rely on."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.checks import as_count, listed
from ..data.clock import Clock
from ..data.described import Described
from ..data.labels import Label
from ..data.shard import Data, Shard, Summary
from ..ops.backends import check_name, resolve
from .cascade import Branching
from .part import Part
from .quantity import Quantity, in_brief, named_values, natural


class Model(nn.Module, Described):
    """A point process. It remembers the labels and clock of its training data, and restates other data to match."""

    _placeholders: dict[str, float] = {}  # the sum of each parameter that the constructor had to make up

    def __init__(self, backend: str = "auto", batch_size: int | None = None) -> None:
        super().__init__()
        self.backend = check_name(backend)
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)
        self._labels: list[Label] | None = None
        self._clock = Clock()
        self._fitted_to: tuple[float, ...] | None = None  # the data's fingerprint
        self._described = False  # labels and clock came with the parameters, from a file, and so outlast a new fit

    def __repr__(self) -> str:
        about = [f"nodes={self.num_nodes:,}", *[f"unit={self.unit}"] * bool(self.unit)]
        lines = [f"{type(self).__name__}({', '.join(about)})"]
        if self._labels is not None:
            lines.append(f"  labels: {listed(self._labels)}")
        notes = dict.fromkeys(self._fixed(), " (fixed)") | dict.fromkeys(self._unset(), " (placeholder)")
        lines += [f"  {name}: {in_brief(value)}{notes.get(name, '')}" for name, value in self.estimates().items()]
        return "\n".join(lines)

    def forward(self, data: Data) -> Tensor:
        return self.log_likelihood(data)

    def log_likelihood(self, data: Data) -> Tensor:
        """The whole log-likelihood, as a differentiable scalar: not divided by N, with no penalty."""
        return self._log_likelihood(self._shard(self._restated(data))).to(self._like.dtype)

    def estimates(self) -> dict[str, np.ndarray]:
        """The parameters in natural units, under the names and shapes that the constructor takes."""
        return {name: natural(value) for name, value in self._values().items()}

    def spectral_radius(self) -> float:
        """The growth of a cascade from one generation to the next. The process is stable if this is below 1."""
        return self._branching().spectral_radius()

    def stationary_rate(self) -> np.ndarray:
        """`[M]`: the long-run mean rates, (I − B)⁻¹ · baseline, where B holds an event's mean direct offspring."""
        self._warn_of_placeholders()
        return self._branching().with_descendants(self._mean_baseline(), "stationary rate")

    def _accepted(self, name: str, data: Any) -> Any:
        """`data`, if it is of the model's kind."""
        raise NotImplementedError

    def _branching(self) -> Branching:
        raise NotImplementedError

    def _mean_baseline(self) -> np.ndarray:
        raise NotImplementedError

    def _mean_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _time_scales(self) -> np.ndarray:
        """A typical delay for each of the kernel's components."""
        raise NotImplementedError

    def _penalised(self) -> list[tuple[Tensor, Tensor | None]]:
        """What penalties act on, as in `Excitation.factors`. The first is the plain excitation."""
        raise NotImplementedError

    def _link_slopes(self) -> dict[str, Any]:
        """By name in `_values`: the slope of a pair's entry in `_branching` in that pair's own parameters."""
        return {"excitation": 1.0}

    def _common_terms(self, data: Any) -> float:
        """What a constant Poisson model's log-likelihood of this kind of data holds besides its rates."""
        return 0.0

    def _step_length(self) -> float:
        """The model's own unit of time, in `unit`."""
        return 1.0

    def _observe(self, data: Any) -> None:
        """Take what is not learned from the training data."""

    def _shard(self, data: Any, rank: int = 0, num_ranks: int = 1) -> Shard:
        return Shard.of(data, rank, num_ranks)

    def _log_likelihood(self, shard: Shard) -> Tensor:
        """This shard's part, in float64."""
        raise NotImplementedError

    def _start(self, summary: Summary, attempt: int) -> None:
        """Set the parameters that were left out. Later attempts start elsewhere."""
        raise NotImplementedError

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        """As `Part._sizes`."""
        raise NotImplementedError

    def _by_target(self) -> list[nn.Module]:
        """As `Part._by_target`."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """As `Part._arguments`."""
        raise NotImplementedError

    def _backend(self) -> str:
        """The one that scores the events. Triton hands what it has no kernels for to torch."""
        name = resolve(self.backend, self._like.device, self._like.dtype)
        is_handed_on = name == "triton" and (getattr(self, "per_pair", False) or self._penalised()[0][1] is not None)
        return "torch" if is_handed_on else name

    def _sums(self, names: Iterable[str]) -> dict[str, float]:
        values = self._values()
        return {name: float(natural(values[name]).sum(dtype=np.float64)) for name in names}

    def _unset(self) -> list[str]:
        """The parameters that were neither given nor fitted, nor changed in any other way."""
        sums = self._sums(self._placeholders if self._fitted_to is None else ())
        return [name for name, total in sums.items() if math.isclose(total, self._placeholders[name], rel_tol=1e-6)]

    def _warn_of_placeholders(self) -> None:
        if unset := self._unset():
            warnings.warn(
                f"The model was never fitted, and was given no values for {listed(unset)}, so this answer rests on "
                "placeholders. Call ht.fit first, or give the values to the constructor",
                stacklevel=3,
            )

    def _values(self) -> dict[str, Quantity | nn.Parameter]:
        return named_values(self)

    def _float_estimates(self) -> dict[str, np.ndarray]:
        return {name: value.astype(np.float64) for name, value in self.estimates().items()}

    @torch.no_grad()
    def _assign(self, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `estimates`. The values count as given."""
        self._placeholders = {}
        for name, value in self._values().items():
            if isinstance(value, Quantity):
                value.assign(value.checked(name, arrays[name]))
                value.mark_given()
            else:
                value.copy_(torch.tensor(arrays[name]))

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
                raise ValueError(f"fixed names {name!r}, but the parameters are {listed(self.estimates())}")
            for value in named:
                value.fix() if isinstance(value, Quantity) else value.requires_grad_(False)
        self.to(dtype)
        made_up = [name for name, value in values.items() if isinstance(value, Quantity) and not value.given]
        self._placeholders = {name: total for name, total in self._sums(made_up).items() if total}  # 0 is a default

    def _leave_inference_mode(self) -> None:
        """Tensors that were made under `torch.inference_mode` take no gradients, so swap them for copies."""
        for module in self.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                if parameter.is_inference():
                    setattr(module, name, nn.Parameter(parameter.detach().clone(), parameter.requires_grad))
            for name, value in [*module.named_buffers(recurse=False), *vars(module).items()]:
                if isinstance(value, Tensor) and value.is_inference():
                    setattr(module, name, value.clone())

    def _describe(self, labels: list[Label] | None, clock: Clock) -> None:
        self._labels, self._clock = labels, clock
        for module in self.modules():
            if isinstance(module, Part):
                module.clock = clock

    def _restated(self, data: Any, name: str = "data") -> Any:
        events = self._accepted(name, data)._restated(self.num_nodes, self._labels, self._clock, "the model has")
        if self._clock.unit is None:  # until a fit, calendar baselines follow the clock of the data at hand
            for module in self.modules():
                if isinstance(module, Part):
                    module.clock = events._clock
        return events

    def _adopt(self, data: Any) -> Any:
        """Take on the labels and clock of training data."""
        self._accepted("data", data)
        if not self._described:
            if data.num_nodes > self.num_nodes or (data._labels and data.num_nodes < self.num_nodes):
                raise ValueError(f"the data has {data.num_nodes} node(s), but the model has num_nodes={self.num_nodes}")
            self._describe(data._labels, data._clock)
        events = self._restated(data)
        self._describe(self._labels or events._labels, self._clock if self.unit else events._clock)
        self._observe(events)
        return events


def free(value: Quantity | nn.Parameter) -> bool:
    return any(p.requires_grad for p in value.parameters()) if isinstance(value, Quantity) else value.requires_grad


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a hawkestorch model, such as ht.Hawkes; got {type(model).__name__}")
