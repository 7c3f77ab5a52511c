"""Choosing a backend, and checking the GPU kernels before trusting them."""

import functools
import os
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..data.checks import as_count
from ..data.timeline import Timeline
from . import numba_backend, torch_backend
from .autograd import Pass
from .scan import Backend, Kernel, State

NAMES = ("auto", "numba", "torch", "triton")


class BackendWarning(UserWarning):
    """Given once in a process, so it must not be silenced with the warnings of a trial fit."""


def check_name(name: str) -> str:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}; got {name!r}")
    return name


def resolve(name: str, device: torch.device, dtype: torch.dtype) -> str:
    """The backend that `name` means for parameters on `device`."""
    if check_name(name) == "auto":
        if device.type == "cuda":
            return "triton" if triton_agrees(device, dtype) else "torch"
        return "numba" if device.type == "cpu" else "torch"
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, but the parameters are on {device}; use backend='auto'")
    if name == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError("backend='triton' needs parameters on a GPU, or TRITON_INTERPRET=1 to interpret it on a CPU")
    return name


def _module(name: str) -> Backend:
    if name != "triton":
        return numba_backend if name == "numba" else torch_backend
    try:
        from . import triton_backend
    except ModuleNotFoundError as error:
        raise ValueError("backend='triton' needs Triton: install hawkestorch with its [triton] extra") from error
    return triton_backend


def plan(
    timeline: Timeline,
    kernel: Kernel,
    backend: str = "auto",
    batch_size: int | None = None,
    exchange: Callable[[State, Tensor], State] | None = None,
) -> Pass:
    module = _module(resolve(backend, kernel.decay.device, kernel.decay.dtype))
    size = module.default_batch_size(kernel) if batch_size is None else as_count("batch_size", batch_size)
    return Pass(timeline, module, size, exchange)


@functools.cache
def triton_agrees(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the kernels compile here and match the torch backend, on ties, history and two sequences."""
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 40, (2, 150)).round(1)).ravel()
    batch = Timeline(times, random.integers(0, 37, 300), np.array([0, 150, 300]), np.array([2, 0]), np.array([40, 40]))
    base, amplitude, decay = (
        torch.tensor(random.uniform(0.1, 1, shape), dtype=dtype, device=device) for shape in (37, (37, 37, 2), 2)
    )
    state = State.empty(decay, 37).entering(batch, decay)
    try:
        with torch.no_grad():
            ours, theirs = (
                _module(name).score(batch, state, base, Kernel(amplitude, decay), False, True)
                for name in ("triton", "torch")
            )
        tolerance = 1e-9 if dtype == torch.float64 else 1e-4
        torch.testing.assert_close(tuple(ours), tuple(theirs), rtol=tolerance, atol=tolerance)
    except Exception as error:  # whatever a compiler or driver raises
        problem = "disagree with the torch backend" if isinstance(error, AssertionError) else "failed to run"
        warnings.warn(
            f"The Triton kernels {problem} on {device}; using backend='torch'. {error}", BackendWarning, stacklevel=2
        )
        return False
    return True
