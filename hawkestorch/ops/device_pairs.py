"""What earlier events add to each rate, by the Triton kernel for pairs. `kernels_cuda.pairs` has the formulas."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.timeline import Timeline
from .device import rows_on, upload

if TYPE_CHECKING:
    from kernels_cuda.pairs import Pairs

Kind = Literal["SPLINE", "NORMAL", "QUAKE"]
PairSums = Callable[[Tensor, Tensor, Tensor | None], Tensor]
"""Takes the reach, the table and the features, which a spline may do without."""


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pairs: "Pairs", reach: Tensor, table: Tensor, features: Tensor | None) -> Tensor:
        import kernels_cuda

        ctx.pairs = pairs
        ctx.save_for_backward(reach, table, features)
        return kernels_cuda.pairs.sums_over(pairs, reach, table, features)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        import kernels_cuda

        reach, table, features = ctx.saved_tensors
        d_table, d_features = kernels_cuda.pairs.gradients_of(ctx.pairs, reach, table, features, upstream.contiguous())
        return None, None, d_table.to(table.dtype), None if d_features is None else d_features.to(table.dtype)


def pair_sums(
    kind: Kind,
    timeline: Timeline,
    rows: np.ndarray,
    places: np.ndarray | None,
    constants: ArrayLike,
    device: torch.device,
) -> PairSums:
    """Put the pairs of the targets `rows` on a device."""
    import kernels_cuda

    def uploaded(values: np.ndarray) -> Tensor:
        return upload(np.ascontiguousarray(values), device)

    on_device = rows_on(timeline, device)
    places = np.zeros((1, 3)) if places is None else np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
    pairs = kernels_cuda.pairs.Pairs(
        times=on_device.times,
        nodes=on_device.nodes,
        places=uploaded(places),
        targets=uploaded(rows),
        lows=uploaded(timeline.offsets[timeline.sequences()[rows]]),
        constants=uploaded(np.array(constants, float, ndmin=1)),
        kind=getattr(kernels_cuda.pairs, kind),
    )

    def sums(reach: Tensor, table: Tensor, features: Tensor | None) -> Tensor:
        features = None if features is None else features.to(table.dtype).contiguous()
        return _Sums.apply(pairs, reach.detach().double(), table.contiguous(), features)

    return sums
