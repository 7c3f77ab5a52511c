"""The likelihood as a torch operator, which `torch.compile` and `torch.func` can see through.

The operators take nothing but tensors and plain values. The rows are on the CPU, and the parameters are in float64.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..data.periods import NO_PERIODS, Periods
from ..data.timeline import Timeline
from .autograd import ONLY_FIRST_DERIVATIVES
from .backends import walks_for
from .by_sequence import Batch
from .checks import require_signs, warn_of_unused_marks
from .device import upload
from .walks import Links


class Inputs(NamedTuple):
    """The operators' arguments."""

    baseline: Tensor  # [1 or B, M]
    varying: Tensor | None  # [N] more of each row's rate, whose integral is left to the caller
    excitation: Tensor  # [1 or B, M, M, K]
    decay: Tensor  # [1 or B, 1, 1, K], or [1 or B, M, M, K]
    weights: Tensor | None  # [N], or padded as [B, L]
    times: Tensor  # and the rest of the `RowTensors`
    nodes: Tensor
    offsets: Tensor
    starts: Tensor
    ends: Tensor
    periods: Tensor
    backend: str
    width: int  # that padded weights must have
    is_checked: bool  # the parameters' signs and the weights' shape
    has_unused_marks: bool  # warned of here, since compiled code cannot warn


_INPUTS = (
    "Tensor baseline, Tensor? varying, Tensor excitation, Tensor decay, Tensor? weights, "
    "Tensor times, Tensor nodes, Tensor offsets, Tensor starts, Tensor ends, Tensor periods, "
    "str backend, SymInt width, bool is_checked, bool has_unused_marks"
)
_NUM_LEARNED = 5
_NUM_TENSORS = 11
_Argument = Tensor | str | int | None


def log_likelihoods(
    rows: Timeline,
    baseline: Tensor,
    excitation: Tensor,
    decay: Tensor,
    backend: str,
    *,
    weights: Tensor | None = None,
    varying: Tensor | None = None,
    width: int = 0,
    is_checked: bool = False,
    has_unused_marks: bool = False,
) -> Tensor:
    """`[B]`, in float64. The shapes are those of `ht.ops.log_likelihood`, and else as in `Inputs`."""
    if not torch.compiler.is_compiling():
        rows.verify()
    tensors = rows.tensors()
    if decay.ndim < 3:
        decay = decay.reshape(-1, 1, 1, decay.shape[-1])
    inputs = Inputs(
        baseline=baseline.double().reshape(-1, baseline.shape[-1]),
        varying=None if varying is None else varying.double(),
        excitation=excitation.double().reshape(-1, *excitation.shape[-3:]),
        decay=decay.double().reshape(-1, *decay.shape[-3:]),
        weights=None if weights is None else weights.double(),
        times=tensors.times,
        nodes=tensors.nodes,
        offsets=tensors.offsets,
        starts=tensors.starts,
        ends=tensors.ends,
        periods=tensors.periods,
        backend=backend,
        width=width,
        is_checked=is_checked,
        has_unused_marks=has_unused_marks,
    )
    operator = torch.ops.hawkestorch.log_likelihood if torch.compiler.is_compiling() else _Values.apply
    return operator(*inputs)[0]


def _places(inputs: Inputs) -> Tensor:
    """Of the rows among the flattened padded weights."""
    assert inputs.weights is not None
    offsets = inputs.offsets.numpy()
    shifts = np.arange(len(offsets) - 1) * inputs.weights.shape[1] - offsets[:-1]
    return upload(np.arange(offsets[-1]) + shifts.repeat(np.diff(offsets)), inputs.weights.device)


def _padded(inputs: Inputs, by_row: Tensor) -> Tensor:
    """Laid out like the weights, with zeros for the padding."""
    assert inputs.weights is not None
    if inputs.weights.ndim == 1:
        return by_row
    return by_row.new_zeros(inputs.weights.shape).put_(_places(inputs), by_row)


def _batch(inputs: Inputs) -> Batch:
    arrays = (each.numpy() for each in (inputs.times, inputs.nodes, inputs.offsets, inputs.starts, inputs.ends))
    times, nodes, offsets, starts, ends = arrays
    unobserved = Periods.of(*inputs.periods.numpy()) if inputs.periods.numel() else NO_PERIODS
    rows = Timeline(times, nodes, offsets, starts, ends, unobserved=unobserved)
    baseline = inputs.baseline.detach()
    if inputs.weights is None:
        weights = baseline.new_ones(len(rows))
    else:
        weights = inputs.weights.detach()
        weights = weights if weights.ndim == 1 else weights.flatten().index_select(0, _places(inputs))
    decay = inputs.decay.detach().expand(-1, -1, baseline.shape[1], -1).contiguous()
    walks = walks_for(inputs.backend, baseline.device)
    return Batch(rows, baseline, Links(inputs.excitation.detach(), decay), weights, walks)


@torch.no_grad()
def _values(*arguments: _Argument) -> tuple[Tensor, Tensor]:
    inputs = Inputs._make(arguments)
    if inputs.is_checked and inputs.weights is not None:
        shape = [len(inputs.starts), inputs.width]
        if list(inputs.weights.shape) != shape:
            raise ValueError(f"weights must have shape {shape}, like to_padded(); got {list(inputs.weights.shape)}")
    if len(inputs.nodes) and inputs.nodes.numpy().view(np.uint32).max() >= inputs.baseline.shape[1]:
        raise ValueError(f"the events have nodes that are not from 0 to {inputs.baseline.shape[1] - 1}")
    batch = _batch(inputs)
    if inputs.has_unused_marks:
        warn_of_unused_marks()
    if inputs.is_checked:
        given = {"baseline": inputs.baseline, "excitation": inputs.excitation, "decay": inputs.decay}
        given = {name: value.squeeze((1, 2) if name == "decay" else ()).squeeze(0) for name, value in given.items()}
        if inputs.weights is not None and len(batch.weights):
            given["weights"] = _padded(inputs, batch.weights)
        require_signs(given)
    return batch.values(inputs.varying)


@torch.no_grad()
def _gradients(upstream: Tensor, inverses: Tensor, of_weights: bool, *arguments: _Argument) -> tuple[Tensor, ...]:
    inputs = Inputs._make(arguments)
    found = _batch(inputs).gradients(upstream, inverses, of_weights)
    d_weights = _padded(inputs, found.weights) if of_weights else upstream.new_zeros(0)
    d_decay = found.decay.sum_to_size(inputs.decay.shape).contiguous()
    return found.baseline, found.varying, found.excitation.contiguous(), d_decay, d_weights


def _shapes_of_values(*arguments: _Argument) -> tuple[Tensor, Tensor]:
    inputs = Inputs._make(arguments)
    return inputs.baseline.new_empty(inputs.starts.shape), inputs.baseline.new_empty(inputs.times.shape)


def _shapes_of_gradients(
    upstream: Tensor, inverses: Tensor, of_weights: bool, *arguments: _Argument
) -> tuple[Tensor, ...]:
    inputs = Inputs._make(arguments)
    weights = inputs.weights if of_weights and inputs.weights is not None else upstream[:0]
    like = [inputs.baseline, inverses, inputs.excitation, inputs.decay, weights]
    return tuple(upstream.new_empty(each.shape) for each in like)


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]
    settings: tuple[_Argument, ...]

    def save_for_backward(self, *tensors: _Argument) -> None: ...
    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...


class _Values(torch.autograd.Function):
    """The operator has the same formulas, but `torch.func` takes them only from a class like this."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: _Argument) -> tuple[Tensor, Tensor]:
        return torch.ops.hawkestorch.log_likelihood(*arguments)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[_Argument, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(output[1], *inputs[:_NUM_TENSORS])
        ctx.settings = inputs[_NUM_TENSORS:]

    @staticmethod
    def backward(ctx: _Context, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        inverses, *tensors = ctx.saved_tensors
        is_needed = ctx.needs_input_grad
        operator = _Gradients.apply if torch.is_grad_enabled() else torch.ops.hawkestorch.log_likelihood_backward
        found = operator(upstream, inverses, is_needed[_NUM_LEARNED - 1], *tensors, *ctx.settings)
        return tuple(found[index] if index < _NUM_LEARNED and need else None for index, need in enumerate(is_needed))


class _Gradients(torch.autograd.Function):
    """Differentiating these again is an error, and not zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: _Argument) -> tuple[Tensor, ...]:
        return torch.ops.hawkestorch.log_likelihood_backward(*arguments)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[_Argument, ...], output: tuple[Tensor, ...]) -> None:
        pass

    @staticmethod
    def backward(ctx: _Context, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        raise NotImplementedError(ONLY_FIRST_DERIVATIVES)


# `torch.library.custom_op` would import the compiler at the first call, which takes seconds.
_FORWARD = "hawkestorch::log_likelihood"
torch.library.define(_FORWARD, f"({_INPUTS}) -> (Tensor, Tensor)")
torch.library.impl(_FORWARD, "default", _values)
torch.library.register_fake(_FORWARD, _shapes_of_values)
torch.library.register_autograd(_FORWARD, _Values.backward, setup_context=_Values.setup_context)

_BACKWARD = "hawkestorch::log_likelihood_backward"
_OUTPUTS = ", ".join(["Tensor"] * _NUM_LEARNED)
torch.library.define(_BACKWARD, f"(Tensor upstream, Tensor inverses, bool of_weights, {_INPUTS}) -> ({_OUTPUTS})")
torch.library.impl(_BACKWARD, "default", _gradients)
torch.library.register_fake(_BACKWARD, _shapes_of_gradients)
