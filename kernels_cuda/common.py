"""Pieces that several kernels use."""

import triton
import triton.language as tl


@triton.jit
def fade(lag: tl.tensor, decay: tl.tensor, keep: tl.tensor) -> tl.tensor:
    """exp(−decay · lag) where `keep`, and zero elsewhere or where it would underflow."""
    exponent = lag * decay
    limit: tl.constexpr = 460.0 if exponent.dtype == tl.float64 else 80.0
    keep = keep & (exponent < limit)
    return tl.where(keep, tl.exp(-tl.where(keep, exponent, 0.0)), 0.0)


@triton.jit
def load_rows(
    times: tl.tensor, nodes: tl.tensor, sequences: tl.tensor, rows: tl.tensor, high: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Time, node and sequence of `rows`. Rows from `high` on get sequence −1, which matches no real one."""
    real = rows < high
    time = tl.load(times + rows, mask=real, other=0.0)
    return time, tl.load(nodes + rows, mask=real, other=0), tl.load(sequences + rows, mask=real, other=-1)


@triton.jit
def chunk_bounds(chunks: tl.tensor, chunk: tl.tensor, num_chunks: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """First row, the row after the last, and the starting slot. All int64, like every offset made from them."""
    entry = chunks + chunk
    return tl.load(entry), tl.load(entry + num_chunks), tl.load(entry + num_chunks + num_chunks)
