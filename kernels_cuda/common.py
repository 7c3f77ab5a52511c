"""Pieces that several kernels use."""

import triton
import triton.language as tl

# How a target reads the state: through a matrix product, entry by entry with a decay for each, from a list of its
# sources, or by factor.
DENSE, PER_PAIR, SPARSE, FACTORED = (tl.constexpr(layout) for layout in range(4))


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


@triton.jit
def pair_lags(
    time: tl.tensor, sequence: tl.tensor, scored: tl.tensor, source_time: tl.tensor, source_sequence: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """`[target, source]` lags, subtracted in float64, and which pairs excite: ties and other sequences do not."""
    lag = time[:, None] - source_time[None, :]
    excites = (lag > 0) & (sequence[:, None] == source_sequence[None, :]) & scored[:, None]
    return tl.where(excites, lag, 0.0), excites


@triton.jit
def product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Never in TF32."""
    return tl.dot(left.to(right.dtype), right, input_precision="ieee", out_dtype=right.dtype)


@triton.jit
def groups(node: tl.tensor, TILE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Which rows of a tile share a node, and which row is the first of its node.

    A product with the first sums the rows of each node. A tile then adds to an address at most once, however few the
    nodes, so a program that has its addresses to itself adds in a fixed order.
    """
    same = node[:, None] == node[None, :]
    index = tl.arange(0, TILE)
    return same, tl.min(tl.where(same, index[None, :], TILE), 1) == index


@triton.jit
def add_to(address: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    tl.atomic_add(address, values.to(tl.float64), mask=mask & (values != 0), sem="relaxed")
    tl.debug_barrier()  # the next tile may reach the same address from another thread
