"""The products that carry states to targets, and gradients back.

cuBLAS would obey torch's global TF32 switch and sum across chunks in float32. This does neither.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .common import product
from .launch import launch

STEP = 16
_BLOCK = 64


@triton.jit(do_not_specialize=["rows", "columns", "depth", "splits"])
def matmul(
    a: tl.tensor,
    b: tl.tensor,
    out: tl.tensor,
    picks: tl.tensor,  # if given, the place in b of each step of the depth
    rows: tl.tensor,
    columns: tl.tensor,
    depth: tl.tensor,
    splits: tl.tensor,
    a_batch: tl.tensor,
    a_row: tl.tensor,
    a_depth: tl.tensor,
    b_batch: tl.tensor,
    b_depth: tl.tensor,
    b_column: tl.tensor,
    PRECISION: tl.constexpr,  # of each step's product
    BLOCK: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """out[batch, split] = a[batch] @ b[batch] over every `splits`-th step of the depth, summed in out's dtype."""
    program = tl.program_id(0).to(tl.int64)
    across = tl.cdiv(columns, BLOCK)
    down = tl.cdiv(rows, BLOCK)
    column = program % across * BLOCK + tl.arange(0, BLOCK)
    row = program // across % down * BLOCK + tl.arange(0, BLOCK)
    plane = program // across // down
    left = a + plane // splits * a_batch + row[:, None] * a_row
    right = b + plane // splits * b_batch + column[None, :] * b_column
    total = tl.zeros([BLOCK, BLOCK], out.dtype.element_ty)
    for first in range(plane % splits * STEP, depth.to(tl.int64), splits.to(tl.int64) * STEP):
        step = first + tl.arange(0, STEP).to(tl.int64)
        x = tl.load(left + step[None, :] * a_depth, mask=(row[:, None] < rows) & (step[None, :] < depth), other=0.0)
        y_real = (step[:, None] < depth) & (column[None, :] < columns)
        if picks is not None:
            step = tl.load(picks + step, mask=step < depth, other=0)
        y = tl.load(right + step[:, None] * b_depth, mask=y_real, other=0.0)
        total += product(x, y.to(PRECISION)).to(total.dtype)
    inside = (row[:, None] < rows) & (column[None, :] < columns)
    tl.store(out + (plane * rows + row[:, None]) * columns + column[None, :], total, mask=inside)


def multiply(
    a: Tensor, b: Tensor, precision: torch.dtype, dtype: torch.dtype, splits: int = 1, picks: Tensor | None = None
) -> Tensor:
    """`a @ b` for stacks of matrices, or `a @ b[:, picks]`. Several programs can share the depth, in `splits`."""
    planes, rows, depth = a.shape
    columns = b.shape[2]
    out = a.new_empty(planes, splits, rows, columns, dtype=dtype)
    launch(
        matmul,
        planes * splits * triton.cdiv(rows, _BLOCK) * triton.cdiv(columns, _BLOCK),
        warps=8,
        stages=2,
        a=a,
        b=b,
        out=out,
        picks=picks,
        rows=rows,
        columns=columns,
        depth=depth,
        splits=splits,
        a_batch=a.stride(0),
        a_row=a.stride(1),
        a_depth=a.stride(2),
        b_batch=b.stride(0),
        b_depth=b.stride(1),
        b_column=b.stride(2),
        PRECISION=tl.float64 if precision == torch.float64 else tl.float32,
        BLOCK=_BLOCK,
        STEP=STEP,
    )
    return out.sum(1) if splits > 1 else out[:, 0]
