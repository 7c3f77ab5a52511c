"""The products that carry states to targets, and gradients back.

cuBLAS would obey torch's global TF32 switch and sum across chunks in float32. This does neither.
"""

import triton
import triton.language as tl

from .common import product


@triton.jit(do_not_specialize=["rows", "columns", "depth", "splits"])
def matmul(
    a: tl.tensor,
    b: tl.tensor,
    out: tl.tensor,
    picks: tl.tensor,  # if PICKED, the place in b of each step of the depth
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
    PICKED: tl.constexpr,
    BLOCK: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """out[batch, split] = a[batch] @ b[batch] over every `splits`-th step of the depth, summed in out's dtype."""
    program = tl.program_id(0).to(tl.int64)
    across, down = tl.cdiv(columns, BLOCK), tl.cdiv(rows, BLOCK)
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
        if PICKED:
            step = tl.load(picks + step, mask=step < depth, other=0)
        y = tl.load(right + step[:, None] * b_depth, mask=y_real, other=0.0)
        total += product(x, y.to(PRECISION)).to(total.dtype)
    inside = (row[:, None] < rows) & (column[None, :] < columns)
    tl.store(out + (plane * rows + row[:, None]) * columns + column[None, :], total, mask=inside)
