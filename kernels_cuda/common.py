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
def spent(exponent: tl.tensor, left: tl.tensor) -> tl.tensor:
    """1 − `left`, which is exp(−exponent), without losing the digits of a small one."""
    is_small = exponent < (0.03 if exponent.dtype == tl.float64 else 0.3)
    x = tl.where(is_small, exponent, 0.0)
    series = x * (40320 - x * (20160 - x * (6720 - x * (1680 - x * (336 - x * (56 - x * (8 - x))))))) / 40320
    return tl.where(is_small, series, 1 - left)


@triton.jit
def step_fade(lag: tl.tensor, decay: tl.tensor, keep: tl.tensor) -> tl.tensor:
    """`fade` for one step of a recursion, to be applied by `faded`.

    In float32, a factor near 1 is rounded the same way at every equal gap, and the errors of a chunk's steps would add
    up. Such a factor is held as minus what it takes away.
    """
    left = fade(lag, decay, keep)
    if left.dtype == tl.float32:
        lost = spent(lag * decay, left)
        left = tl.where(keep & (lost > 0) & (lost < 0.25), -lost, left)
    return left


@triton.jit
def faded(values: tl.tensor, factor: tl.tensor) -> tl.tensor:
    result = values * factor
    if factor.dtype == tl.float32:
        result += values * (factor < 0).to(tl.float32)
    return result


@triton.jit
def chunk_bounds(chunks: tl.tensor, chunk: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """First row, the row after the last, and the starting slot."""
    entry = chunks + 3 * chunk
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Never in TF32."""
    return tl.dot(left.to(right.dtype), right, input_precision="ieee", out_dtype=right.dtype)


@triton.jit
def groups(node: tl.tensor, TILE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Which rows of a tile share a node, and which row is the first of its node.

    A product with the first sums the rows of each node. A tile then adds to an address at most once.
    """
    same = node[:, None] == node[None, :]
    index = tl.arange(0, TILE)
    return same, tl.min(tl.where(same, index[None, :], TILE), 1) == index


@triton.jit
def add_to(address: tl.tensor, values: tl.tensor, mask: tl.tensor, PRIVATE: tl.constexpr) -> None:
    """A sum that is private to the program needs no atomic add, but a barrier before another thread reaches it."""
    values = values.to(address.dtype.element_ty)
    if PRIVATE:
        tl.store(address, tl.load(address, mask=mask, other=0.0) + values, mask=mask)
    else:
        tl.atomic_add(address, values, mask=mask, sem="relaxed")
