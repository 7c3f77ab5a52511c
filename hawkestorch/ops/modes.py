"""The modes of torch that a likelihood may be called under."""

import contextlib
from collections.abc import Iterable

import torch
from torch import Tensor


def is_autocast(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda", "xpu") and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Half precision cannot hold a sum over many events."""
    return torch.autocast(device.type, enabled=False) if is_autocast(device) else contextlib.nullcontext()


def is_traced(tensors: Iterable[Tensor]) -> bool:
    """By `torch.compile` or by `torch.func`."""
    return torch.compiler.is_compiling() or is_transformed(tensors)


def is_transformed(tensors: Iterable[Tensor]) -> bool:
    """By `torch.func`, whose tensors have no memory of their own."""
    if torch.compiler.is_compiling():
        return False
    try:
        for tensor in tensors:
            tensor.data_ptr()
    except RuntimeError:
        return True
    return False
