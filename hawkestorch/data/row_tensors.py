"""A timeline's arrays as tensors on the CPU, which is how a torch operator takes them."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .periods import Periods

if TYPE_CHECKING:
    from torch import Tensor


class RowTensors(NamedTuple):
    """They share the arrays' memory, so nothing may write to them."""

    times: Tensor
    nodes: Tensor
    offsets: Tensor
    starts: Tensor
    ends: Tensor
    periods: Tensor  # [4, H]: the fields of the unobserved `Periods`

    @staticmethod
    def of(arrays: list[np.ndarray], periods: Periods) -> RowTensors:
        import torch  # which reading and converting files do without

        fields = np.stack([periods.sequences, periods.nodes, periods.starts, periods.ends])
        writable = np.copy if torch.compiler.is_compiling() else _writable_view
        return RowTensors(*[torch.from_numpy(writable(array)) for array in [*arrays, fields]])


def _writable_view(array: np.ndarray) -> np.ndarray:
    """Torch has no read-only tensors, and warns of read-only arrays."""
    interface = array.__array_interface__
    return np.asarray(
        SimpleNamespace(__array_interface__=interface | {"data": (interface["data"][0], False)}, of=array)
    )
