"""A block of the dense pass when there is one node, with the lanes running along time and not along sources."""

from typing import NamedTuple

from ..jit import inline
from ..simd import LANES, Pointer, load, splat, store, sum_lanes, where_below


class BlockPointers(NamedTuple):
    lags: Pointer[float]
    rates: Pointer[float]
    up: Pointer[float]
    down: Pointer[float]
    seen: Pointer[float]
    seen_lagged: Pointer[float]


class GradientPointers(NamedTuple):
    base: Pointer[float]
    amplitude: Pointer[float]
    decay: Pointer[float]


@inline
def has_ties(times: Pointer[float], low: int, size: int) -> bool:
    """Whether any of `size` rows shares its time with the row after it."""
    tied = splat(0.0)
    for row in range(low, low + size, LANES):
        tied += where_below(load(times, row), load(times, row + 1), 0.0, 1.0)
    return sum_lanes(tied) > 0.0


@inline
def score_block(
    work: BlockPointers,
    total: Pointer[float],
    lagged: Pointer[float],
    base: float,
    amplitude: Pointer[float],
    K: int,
    size: int,
    gradient: bool,
    sums: GradientPointers,
) -> None:
    """Untied rows that are all scored and move no reference. Arrays are laid out as in `scan_dense`."""
    lags, rates, up, down, seen, seen_lagged = work
    d_base, d_amplitude, d_decay = sums
    for k in range(K):
        running = total[k * LANES]
        running_lagged = lagged[k * LANES]
        for at in range(k * size, (k + 1) * size):
            seen[at] = running
            seen_lagged[at] = running_lagged
            running += up[at]
            running_lagged += up[at] * lags[at]
        total[k * LANES] = running
        lagged[k * LANES] = running_lagged

    for i in range(0, size, LANES):
        rate = splat(base)
        for k in range(K):
            rate += load(seen, k * size + i) * load(down, k * size + i) * amplitude[k * LANES]
        store(rates, i, rate)
    for k in range(K if gradient else 0):
        inverses = splat(0.0)
        shares = splat(0.0)
        slopes = splat(0.0)
        for i in range(0, size, LANES):
            inverse = 1.0 / load(rates, i)
            held = load(seen, k * size + i)
            share = inverse * load(down, k * size + i)
            inverses += inverse
            shares += share * held
            slopes += share * (load(seen_lagged, k * size + i) - held * load(lags, k * size + i))
        d_amplitude[k * LANES] += sum_lanes(shares)
        d_decay[k * LANES] += sum_lanes(slopes) * amplitude[k * LANES]
        if k == 0:
            d_base[0] += sum_lanes(inverses)
