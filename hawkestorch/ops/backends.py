"""Choosing a backend."""

import importlib.util
import os
from collections.abc import Callable

import torch
from torch import Tensor

from ..data.timeline import Timeline
from ..support.arguments import as_count
from . import numba_backend, numba_walks, torch_backend, torch_walks
from .autograd import Pass
from .device_pairs import Kind
from .first_use import gates_agree, pairs_agree, scan_agrees, walks_agree
from .scan import Backend, ScanKernel, State
from .walks import Walks

NAMES = ("auto", "numba", "torch", "triton")
_NEEDS_TRITON = "backend='triton' needs Triton: install hawkestorch with its [triton] extra"


def check_name(name: str) -> str:
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}; got {name!r}")
    return name


def resolve(name: str, device: torch.device, dtype: torch.dtype) -> str:
    """The backend that `name` means for parameters on `device`."""
    if check_name(name) == "auto":
        if device.type == "cuda":
            return "triton" if scan_agrees(device, dtype) else "torch"
        return "numba" if device.type == "cpu" else "torch"
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, but the parameters are on {device}; use backend='auto'")
    if name == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError("backend='triton' needs parameters on a GPU, or TRITON_INTERPRET=1 to interpret it on a CPU")
    return name


def resolve_for_pairs(name: str, kind: Kind, device: torch.device, dtype: torch.dtype) -> str:
    """Sums over pairs run in Triton or on the CPU; they have no version in torch operations."""
    if name == "triton":
        return resolve(name, device, dtype)
    return "triton" if name == "auto" and device.type == "cuda" and pairs_agree(kind, device, dtype) else "numba"


def resolve_for_gates(name: str, device: torch.device) -> str:
    if name == "auto" and device.type == "cuda":
        return "triton" if gates_agree(device) else "torch"
    name = resolve(name, device, torch.float64)
    if name == "triton" and importlib.util.find_spec("triton") is None:
        raise ValueError(_NEEDS_TRITON)
    return name


def _module(name: str) -> Backend:
    if name != "triton":
        return numba_backend if name == "numba" else torch_backend
    try:
        from . import triton_backend
    except ModuleNotFoundError as error:
        raise ValueError(_NEEDS_TRITON) from error
    return triton_backend


def walks_for(name: str, device: torch.device) -> Walks:
    """The layer's backend."""
    if name == "auto" and device.type == "cuda":
        name = "triton" if walks_agree(device) else "torch"
    name = resolve(name, device, torch.float64)
    if name != "triton":
        return numba_walks if name == "numba" else torch_walks
    try:
        from . import triton_walks
    except ModuleNotFoundError as error:
        raise ValueError(_NEEDS_TRITON) from error
    return triton_walks


def plan(
    timeline: Timeline,
    kernel: ScanKernel,
    backend: str = "auto",
    batch_size: int | None = None,
    exchange: Callable[[State, Tensor], State] | None = None,
) -> Pass:
    module = _module(resolve(backend, kernel.decay.device, kernel.decay.dtype))
    size = module.default_batch_size(kernel) if batch_size is None else as_count("batch_size", batch_size)
    return Pass(timeline, module, size, exchange)
