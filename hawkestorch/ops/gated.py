"""The scan with gates, on which a model of one's own can be built.

All of it is one linear recursion, x[i] = links[i] · x[i − 1] + terms[i], taken in float64. Its transpose is the same
recursion from the other end, x[i] = links[i + 1] · x[i + 1] + terms[i], so each is the other's backward pass.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.arguments import as_floats, require
from ..support.threads import num_threads, side_by_side
from .backends import check_name, resolve_for_gates
from .blelloch import linear_scan
from .cpu.scan.linear import run_recursion
from .device import require_float64
from .modes import is_traced

_THREAD_WORK = 1 << 19  # entries that repay waking a thread


def gated_scan(
    gaps: Tensor, jumps: Tensor, decay: Tensor, gates: Tensor | None = None, *, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """A state that decays between events, just before each event and just after it. All four inputs get gradients.

        before[:, i] = after[:, i − 1] · exp(−decay · gaps[:, i]), and 0 at first
        after[:, i] = gates[:, i] · before[:, i] + jumps[:, i]

    Both are `[B, L, D]`, in the dtype of `jumps`. Nothing depends on a later event, so padding may follow a sequence.

    Args:
        gaps: `[B, L]`, the time since the event before.
        jumps: `[B, L, D]`, of any sign.
        decay: `[D]`, or `[B, L, D]` for the gap before each event.
        gates: `[B, L, D]`, of any sign; 1 by default.
        backend: "auto", "numba", "torch" or "triton".
    """
    check_name(backend)
    given = {"gaps": gaps, "jumps": jumps, "decay": decay} | ({} if gates is None else {"gates": gates})
    _require_tensors(given)
    if not is_traced(given.values()):
        require_float64(jumps.device)
        _require_not_negative({"gaps": gaps, "decay": decay})
    kept = torch.exp(-gaps.double()[..., None] * decay.double())
    links = kept if gates is None else kept * gates
    recursion = torch.ops.hawkestorch.linear_scan if torch.compiler.is_compiling() else _Recursion.apply
    after = recursion(links, jumps.double(), False, backend)
    before = kept * _one_later(after)
    return before.to(jumps.dtype), after.to(jumps.dtype)


def _require_tensors(given: dict[str, Tensor]) -> None:
    for name, value in given.items():
        if not isinstance(value, Tensor) or not value.is_floating_point():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"{name} must be a tensor of floats; got {found}")
    jumps = given["jumps"]
    if jumps.ndim != 3:
        raise ValueError(f"jumps must have shape [B, L, D]; got {list(jumps.shape)}")
    shapes = {"gaps": [jumps.shape[:2]], "decay": [jumps.shape[2:], jumps.shape]}
    for name, value in given.items():
        allowed = shapes.get(name, [jumps.shape])
        if not any(value.shape == shape for shape in allowed):
            wanted = " or ".join(str(list(shape)) for shape in allowed)
            raise ValueError(f"{name} must have shape {wanted} for these jumps; got {list(value.shape)}")
        if value.device != jumps.device:
            raise ValueError(f"{name} is on {value.device}, but jumps is on {jumps.device}")


def _require_not_negative(given: dict[str, Tensor]) -> None:
    """With one wait for the device."""
    are_valid = [((value >= 0) & (value < torch.inf)).all() for value in given.values()]
    if not torch.stack(are_valid).all():
        for name, value in given.items():
            array = as_floats(name, value.detach().double())
            require(array >= 0, f"{name} must not be negative", array)


def _one_later(values: Tensor) -> Tensor:
    return pad(values, (0, 0, 1, 0))[:, :-1]


def _on_the_cpu(links: Tensor, terms: Tensor, is_reversed: bool) -> Tensor:
    """Each thread takes whole sequences."""
    link_array = links.detach().contiguous().numpy()
    values = terms.detach().clone(memory_format=torch.contiguous_format)
    count = max(1, min(num_threads(), len(values), values.numel() // _THREAD_WORK))
    parts = zip(np.array_split(link_array, count), np.array_split(values.numpy(), count), strict=True)
    side_by_side(lambda part: run_recursion(*part, is_reversed), list(parts))
    return values


def _recursion(links: Tensor, terms: Tensor, is_reversed: bool, backend: str) -> Tensor:
    if not terms.numel():
        return terms.clone()
    backend = resolve_for_gates(backend, terms.device)
    if backend == "numba":
        return _on_the_cpu(links, terms, is_reversed)
    scan = linear_scan
    if backend == "triton":
        from kernels_cuda.linear import linear_scan as scan
    if is_reversed:
        return scan(links.flip(1).roll(1, 1), terms.flip(1)).flip(1)
    return scan(links, terms)


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]
    is_reversed: bool
    backend: str

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Recursion(torch.autograd.Function):
    """The operator has the same formulas, but `torch.func` takes them only from a class like this."""

    generate_vmap_rule = True

    @staticmethod
    def forward(links: Tensor, terms: Tensor, is_reversed: bool, backend: str) -> Tensor:
        return torch.ops.hawkestorch.linear_scan(links, terms, is_reversed, backend)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[Tensor, Tensor, bool, str], output: Tensor) -> None:
        links, _, ctx.is_reversed, ctx.backend = inputs
        ctx.save_for_backward(links, output)

    @staticmethod
    def backward(ctx: _Context, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        """A link's gradient is the value at the end that it carries from, times the gradient at the other."""
        links, values = ctx.saved_tensors
        recursion = _Recursion.apply if torch.is_grad_enabled() else torch.ops.hawkestorch.linear_scan
        d_terms = recursion(links, upstream, not ctx.is_reversed, ctx.backend)
        d_links = values * _one_later(d_terms) if ctx.is_reversed else d_terms * _one_later(values)
        return d_links, d_terms, None, None


_NAME = "hawkestorch::linear_scan"
torch.library.define(_NAME, "(Tensor links, Tensor terms, bool is_reversed, str backend) -> Tensor")
torch.library.impl(_NAME, "default", _recursion)
torch.library.register_fake(_NAME, lambda links, terms, *_: terms.new_empty(terms.shape))
torch.library.register_autograd(_NAME, _Recursion.backward, setup_context=_Recursion.setup_context)
