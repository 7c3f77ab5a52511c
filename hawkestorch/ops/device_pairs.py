"""What earlier events add to each rate, by the Triton kernel for pairs. `kernels_cuda.pairs` has the formulas."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline
from .device import rows_on, upload

Kind = Literal["SPLINE", "NORMAL", "QUAKE"]


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pairs: Any, reach: Tensor, table: Tensor, features: Tensor) -> Tensor:
        import kernels_cuda

        ctx.pairs = pairs
        ctx.save_for_backward(reach, table, features)
        return kernels_cuda.pairs.sums_over(pairs, reach, table, features)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        import kernels_cuda

        reach, table, features = ctx.saved_tensors
        gradients = kernels_cuda.pairs.gradients_of(ctx.pairs, reach, table, features, upstream.contiguous())
        return None, None, *(each.to(table.dtype) for each in gradients)


def pair_sums(
    kind: Kind, timeline: Timeline, rows: np.ndarray, places: np.ndarray | None, constants: Any, device: torch.device
) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Put the pairs of the targets `rows` on a device. The result takes the reach, the table and the features."""
    import kernels_cuda

    on_device = rows_on(timeline, device)
    places = np.zeros((1, 3)) if places is None else np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
    arrays = places, rows, timeline.offsets[timeline.sequences()[rows]], np.array(constants, float, ndmin=1)
    uploaded: list[Any] = [upload(np.ascontiguousarray(each), device) for each in arrays]
    pairs = kernels_cuda.pairs.Pairs(*on_device[:2], *uploaded, getattr(kernels_cuda.pairs, kind))  # type: ignore[call-arg]

    def sums(reach: Tensor, table: Tensor, features: Tensor) -> Tensor:
        return _Sums.apply(pairs, reach.detach().double(), table.contiguous(), features.to(table.dtype).contiguous())

    return sums
