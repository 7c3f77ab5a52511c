"""What every model offers. A model is a thin constructor: its parts say what it is, and its engine computes."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..data.argument_types import Moment, Seed
from ..data.clock import Clock
from ..data.clock_step import usual_hours
from ..data.described import Described
from ..data.grid import as_length
from ..data.labels import Label
from ..data.sequences import EventRecord
from ..data.shard import Data, DataRecord
from ..engines.base import Engine
from ..engines.first_batch import like_first_batch
from ..ops.backends import check_name
from ..ops.checks import is_by_sequence
from ..ops.modes import is_transformed, without_autocast
from ..parts.marks import ExponentialInMark
from ..parts.part import Part
from ..parts.process import Process
from ..parts.quantity import Quantity, in_brief, is_learned, named_values, natural
from ..simulation.branching import MAX_EVENTS
from ..support.arguments import as_array, as_count, as_floats, as_number, listed, warn_caller
from ..support.display import Display
from ..support.memory import require_memory
from .replacing import PART_NAMES, holds, replace_part


class Model(nn.Module, Described):
    """A point process. It remembers the labels and clock of its training data, and converts other data to match.

    Its parameters are those of its parts. Each constructor registers them under the names that files and checkpoints
    hold, so `process` itself is not a submodule.
    """

    process: Process

    def __init__(
        self, process: Process, engine: type[Engine[Any]], backend: str = "auto", batch_size: int | None = None
    ) -> None:
        super().__init__()
        object.__setattr__(self, "process", process)  # past nn.Module, which would register it
        self.num_nodes = process.num_nodes
        self.backend = check_name(backend)
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)
        self._engine_type = engine
        self._placeholders: dict[str, float] = {}  # the sum of each parameter that the constructor had to make up

    @property
    def engine(self) -> Any:
        return self._engine_type(self.process, self.backend, self.batch_size)

    @property
    def _labels(self) -> list[Label] | None:  # type: ignore[override]
        return self.process.given_labels

    @property
    def _clock(self) -> Clock:  # type: ignore[override]
        return self.process.clock

    def _display(self) -> Display:
        about = [f"nodes={self.num_nodes:,}", *[f"unit={self.unit}"] * bool(self.unit)]
        facts = {} if self._labels is None else {"labels": listed(self._labels)}
        notes = dict.fromkeys(self._fixed(), " (fixed)") | dict.fromkeys(self._unset(), " (placeholder)")
        facts |= {name: in_brief(value) + notes.get(name, "") for name, value in self.estimates().items()}
        return Display(f"{type(self).__name__}({', '.join(about)})", facts)

    def __repr__(self) -> str:
        shown = self._display()
        return "\n".join([shown.title, *(f"  {name}: {text}" for name, text in shown.facts.items())])

    def _repr_html_(self) -> str:
        return self._display().html()

    def forward(self, data: Data, reduction: str = "sum") -> Tensor:
        # A user's subclass may have a `log_likelihood` that takes the data alone.
        return self.log_likelihood(data, reduction) if is_by_sequence(reduction) else self.log_likelihood(data)

    def log_likelihood(self, data: Data, reduction: str = "sum") -> Tensor:
        """The whole log-likelihood, as a differentiable scalar: not divided by N, with no penalty.

        With `reduction="sequence"` it is `[sequences]`, with a value for each. Counts are one sequence.
        """
        by_sequence = is_by_sequence(reduction)
        engine = self.engine
        record = engine.prepare(like_first_batch(self.process, engine.accept(data)))
        with without_autocast(self.process.device):
            if isinstance(record, EventRecord) and (by_sequence or is_transformed(self.parameters())):
                values = engine.log_likelihood_by_sequence(record)
                value = values if by_sequence else values.sum()
            else:
                total = engine.log_likelihood(engine.shard(record))
                value = total.reshape([1] if by_sequence else [])
        value = value.to(self.process.dtype)
        if value.requires_grad:
            value.register_hook(self._warn_of_zeros)
        return value

    def lift_zeros(self, to: float = 1e-6) -> Self:
        """Raise the learned values that are exactly 0, such as links that `ht.fit` did not keep, to a small value.

        They are learned as square roots, which have no gradient at 0, so a torch optimiser cannot otherwise move them.
        """
        to = as_number("to", to, 0, strict=True)
        for value in named_values(self).values():
            if isinstance(value, Quantity):
                value.lift_zeros(to)
        return self

    def _warn_of_zeros(self, _: Tensor) -> None:
        """In a backward pass."""
        quantities = {name: value for name, value in named_values(self).items() if isinstance(value, Quantity)}
        counts = {name: value.count_new_zeros() for name, value in quantities.items()}
        if stuck := [f"{count:,} of {name}" for name, count in counts.items() if count]:
            warn_caller(
                f"Some values are exactly 0 ({', '.join(stuck)}), where they get no gradient, so a torch optimiser "
                "cannot move them. To let it, call model.lift_zeros() first"
            )

    def __setattr__(self, name: str, value: object) -> None:
        old = vars(self).get("_modules", {}).get(name)
        super().__setattr__(name, value)  # type: ignore[arg-type]
        self._follow(name, old, value)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        old = self._modules.get(name)
        super().add_module(name, module)
        self._follow(name, old, module)

    def _follow(self, name: str, old: nn.Module | None, new: object) -> None:
        """Make the process use a part that was assigned."""
        if new is old or (old is None and name not in PART_NAMES) or "process" not in vars(self):
            return
        if not holds(self.process, old):
            if not isinstance(new, Part | Quantity | nn.Parameter) or holds(self.process, new):
                return
            old = getattr(self.process, name, None)  # what an earlier assignment failed to replace
        try:
            replace_part(self.process, old, new)
        except ValueError as error:
            warn_caller(
                f"The likelihood does not use what was assigned to model.{name}, which will get no gradient: {error}. "
                "Make a new model with it instead"
            )
        self._placeholders = {key: total for key, total in self._placeholders.items() if key.split(".")[0] != name}

    def estimates(self) -> dict[str, np.ndarray]:
        """The parameters in natural units, under the names and shapes that the constructor takes."""
        return {name: natural(value) for name, value in named_values(self).items()}

    def influence(self, lags: ArrayLike) -> np.ndarray:
        """`[len(lags), M, M]`: what one average event of each source adds to each target's rate, that long after it.

        Each lag is a number in the model's own time (for counts, bins), a `Timedelta`, or words such as "1 week".
        """
        process = engine_of(self).process
        array = np.atleast_1d(as_array("lags", lags))
        if array.dtype.kind in "mOU":
            array = (
                np.array([as_length("lags", each, self._clock, strict=False) for each in array]) / process.step_length
            )
        if array.ndim != 1:
            raise ValueError(f"lags must be a list of lags; got shape {list(array.shape)}")
        size = self.num_nodes
        entries = len(array) * size**2 * self.process.kernel.num_components
        require_memory("the influence of every pair at that many lags", 32 * entries, "ask for fewer")
        targets, sources = np.divmod(np.arange(size**2), size)
        return self.process.influence(self._checked_lags(as_floats("lags", array)), targets, sources).reshape(
            -1, size, size
        )

    def simulate(self, end: Moment, history: Any = None, seed: Seed = None, *, max_events: int = MAX_EVENTS) -> Any:
        raise NotImplementedError

    def spectral_radius(self) -> float:
        """The growth of a cascade from one generation to the next. The process is stable if this is below 1."""
        return self.process.spectral_radius()

    def stationary_rate(self) -> np.ndarray:
        """`[M]`: the long-run mean rates, (I − B)⁻¹ · baseline, where B holds an event's mean direct offspring."""
        process = engine_of(self).process
        baseline = process.baseline.mean_rate().detach().double().cpu().numpy() * process.mean_profile()
        return process.whole_branching("stationary rate").with_descendants(baseline, "stationary rate")

    def _checked_lags(self, lags: np.ndarray) -> np.ndarray:
        return lags

    def _observe(self, data: Any) -> None:
        """Take what is not learned from the training data."""
        if self.process.marks is not None:
            self.process.marks.observe(data)

    def _file_arguments(self) -> dict[str, object]:
        """As `Part.file_arguments`."""
        raise NotImplementedError

    def _optional_arguments(self) -> dict[str, object]:
        """The parts that are not the family's usual ones. Version 1 of the formats names only these."""
        process = self.process
        parts: dict[str, object] = {} if process.baseline.is_constant else {"baseline": process.baseline}
        if getattr(self, "excitation", None) is process.excitation:
            parts["excitation"] = process.excitation
        if process.marks is not None:
            parts |= {"mark_effect": process.marks.name, "marks": process.marks.sample}
        return parts

    def _register_marks(self) -> None:
        marks = self.process.marks
        self.mark_effect = None if marks is None else marks.name
        if isinstance(marks, ExponentialInMark):
            self.mark_coefficient = marks.coefficient
            self.mark_reference = marks.reference

    def _finish(self, fixed: Iterable[str], dtype: torch.dtype) -> None:
        """The end of every constructor."""
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float64 or torch.float32; got {dtype}")
        values = named_values(self)
        for name in [fixed] if isinstance(fixed, str) else fixed:
            named = [value for key, value in values.items() if f"{key}.".startswith(f"{name}.")]
            if not named and not isinstance(getattr(self, name, None), Part):  # a part may have nothing to learn
                raise ValueError(f"fixed names {name!r}, but the parameters are {listed(self.estimates())}")
            for value in named:
                value.fix() if isinstance(value, Quantity) else value.requires_grad_(False)
        self.to(dtype)
        made_up = [name for name, value in values.items() if isinstance(value, Quantity) and not value.given]
        self._placeholders = {name: total for name, total in self._sums(made_up).items() if total}  # 0 is a default

    def _sums(self, names: Iterable[str]) -> dict[str, float]:
        values = named_values(self)
        return {name: float(natural(values[name]).sum(dtype=np.float64)) for name in names}

    def _unset(self) -> list[str]:
        """The parameters that were neither given nor fitted, nor changed in any other way."""
        if not self._placeholders or self.process.fitted_to is not None:
            return []
        sums = self._sums(self._placeholders)
        return [name for name, total in sums.items() if math.isclose(total, self._placeholders[name], rel_tol=1e-6)]

    def _fixed(self) -> list[str]:
        return [name for name, value in named_values(self).items() if not is_learned(value)]

    @torch.no_grad()
    def _assign(self, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `estimates`. The values count as given."""
        self._placeholders = {}
        self.process.shortfalls = ()
        for name, value in named_values(self).items():
            if isinstance(value, Quantity):
                value.assign(value.checked(name, arrays[name]))
                value.mark_given()
            else:
                value.copy_(torch.tensor(arrays[name]))


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a hawkestorch model, such as ht.Hawkes; got {type(model).__name__}")
    return model


def engine_of(model: Model) -> Any:
    """The engine, to put a user's question to. It warns if the answer would rest on placeholders."""
    if unset := require_model(model)._unset():
        warnings.warn(
            f"The model was never fitted, and was given no values for {listed(unset)}, so this answer rests on "
            "placeholders. Call ht.fit first, or give the values to the constructor",
            stacklevel=3,
        )
    return model.engine


def adopt(model: Model, data: Data | DataRecord) -> DataRecord:
    """Make `data` the model's training data, and prepare it."""
    _leave_inference_mode(model)
    model.process.first_batch = None
    prepared = model.engine.adopt(data)
    model._observe(prepared)
    model.process.usual_hours = usual_hours(prepared) if isinstance(prepared, EventRecord) else None
    return prepared


def _leave_inference_mode(model: Model) -> None:
    """Tensors that were made under `torch.inference_mode` take no gradients, so swap them for copies."""
    for module in model.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            if parameter.is_inference():
                setattr(module, name, nn.Parameter(parameter.detach().clone(), parameter.requires_grad))
        for name, value in [*module.named_buffers(recurse=False), *vars(module).items()]:
            if isinstance(value, Tensor) and value.is_inference():
                setattr(module, name, value.clone())
