"""Declaring a kernel and launching it."""

import inspect
from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor


def kernel(function: Callable[..., None]) -> triton.JITFunction:
    """One compilation serves all sizes and addresses. Sizes are declared as int64, so no offset wraps at 2³¹."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


def launch(function: triton.JITFunction, programs: int, *, warps: int = 1, stages: int = 1, **given: object) -> None:
    """The kernel takes the arguments that it names. The grid has one axis, because the others stop at 65,535."""
    arguments = [given[name] for name in function.arg_names]
    first = arguments[0]
    assert isinstance(first, Tensor)
    with torch.cuda.device(first.device if first.is_cuda else -1):  # Triton launches on the current device
        function[(programs,)](*arguments, num_warps=warps, num_stages=stages, enable_fp_fusion=True)
