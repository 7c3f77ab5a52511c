"""Blelloch's work-efficient prefix scan, over decaying sums."""

import torch
from torch import Tensor


def decayed(gap: Tensor, decay: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """exp(−decay · gap) and gap times it, found in float64. An infinite gap separates sequences and gives zeros."""
    left = torch.exp(-gap * decay)
    alive = left > torch.finfo(dtype).tiny ** 0.6
    return torch.where(alive, left, 0).to(dtype), torch.where(alive, gap * left, 0).to(dtype)


def scan(gaps: Tensor, values: Tensor, decay: Tensor) -> Tensor:
    """Running sums of `values` that shrink by exp(−decay · gap) from each element to the next.

    `gaps` is `[n]`, the float64 time since the element before. `values` is `[n, 1, A, B]`, or `[n, 2, A, B]` to carry
    the lag-weighted sum as well. `decay` broadcasts against `[n, A, B]`, and may differ only across infinite gaps.
    Element i of the result includes element i and is as of its time.
    """
    length = len(gaps)
    size = 1 << length.bit_length()  # one spare leaf turns the exclusive scan into an inclusive one
    gaps = _padded(gaps, size)[:, None, None]
    tree = _padded(values, size)
    decay = _padded(decay, size) if len(decay) > 1 else decay.expand(size, -1, -1)

    def carry(earlier: Tensor, over: slice, into: Tensor) -> None:
        """into += earlier, aged across the subtrees `over`:  S ← d S,  U ← d (U + Δ S)."""
        left, lag_left = decayed(gaps[over], decay[over], tree.dtype)
        into.addcmul_(earlier, left[:, None])
        if tree.shape[1] == 2:
            into[:, 1].addcmul_(earlier[:, 0], lag_left)

    strides = [1 << level for level in range(length.bit_length())]
    children = [(slice(stride - 1, None, 2 * stride), slice(2 * stride - 1, None, 2 * stride)) for stride in strides]

    # Up-sweep: each right child becomes the summary of its parent's subtree.
    for left, right in children:
        carry(tree[left], right, into=tree[right])
        gaps[right] += gaps[left]

    # Down-sweep: a left child inherits its parent's prefix, and a right child that prefix followed by its sibling.
    tree[-1] = 0
    for left, right in reversed(children):
        prefix = tree[right].clone()
        tree[right] = tree[left]
        carry(prefix, left, into=tree[right])
        tree[left] = prefix
    return tree[1 : length + 1]


def linear_scan(links: Tensor, terms: Tensor) -> Tensor:
    """x[:, i] = links[:, i] · x[:, i − 1] + terms[:, i], by the same two sweeps in a form that needs no padding."""
    links = links.clone()
    values = terms.clone(memory_format=torch.contiguous_format)
    length = values.shape[1]
    strides = [1 << level for level in range(length.bit_length() - 1)]

    def absorb(first: int, stride: int) -> tuple[slice, slice]:
        earlier = slice(first - stride, length - stride, 2 * stride)
        later = slice(first, length, 2 * stride)
        values[:, later] += links[:, later] * values[:, earlier]
        return earlier, later

    for stride in strides:
        earlier, later = absorb(2 * stride - 1, stride)
        links[:, later] *= links[:, earlier].clone()
    for stride in reversed(strides):
        absorb(3 * stride - 1, stride)
    return values


def _padded(values: Tensor, size: int) -> Tensor:
    return torch.cat([values, values.new_zeros(size - len(values), *values.shape[1:])])
