"""Sums over pairs of events, for kernels that are no sum of exponentials in time alone.

A term depends on a row of a `table` for its target's node and its source's, and on its source's `features`. With r² the
squared distance between the two:

    SPLINE  weight · Σ_n table[interval, n] · (lag − knot)^n
    NORMAL  weight · height · exp(−decay · lag − narrowness · r²)
    QUAKE   weight · (lag + offset)^−exponent · exp(−fading · lag) · (r² + scale)^−steepness

A spline may have no features, and its weights are then 1.

Gradients are added atomically, so their last bits can differ from run to run.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .common import add_to, groups, product
from .launch import kernel, launch

SPLINE, NORMAL, QUAKE = (tl.constexpr(kind) for kind in range(3))
_TILE = 32
_COPY_ENTRIES = 1 << 18


class Pairs(NamedTuple):
    times: Tensor  # [N] float64
    nodes: Tensor  # [N] int32
    places: Tensor  # [N, 3] float64; not read for a spline
    targets: Tensor  # [n] int64, rising: the rows whose sums are wanted
    lows: Tensor  # [n] the first row that can reach each
    constants: Tensor  # float64: a spline's knots; else the curvature of the Earth, or 0
    kind: tl.constexpr


@triton.jit
def _add(address: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    add_to(address, values, mask & (values != 0), PRIVATE=False)


@triton.jit
def _squared_distances(places: tl.tensor, rows: tl.tensor, sources: tl.tensor, curvature: tl.tensor) -> tl.tensor:
    """Along the sphere, by the series that the CPU's pass uses."""
    square = tl.zeros([rows.shape[0], sources.shape[0]], tl.float64)
    for axis in tl.static_range(3):
        step = tl.load(places + 3 * rows + axis)[:, None] - tl.load(places + 3 * sources + axis)[None, :]
        square += step * step
    x = square * curvature
    return square * (25200 + x * (2100 + x * (280 + x * (45 + x * 8)))) / 25200


@kernel
def pair_sums(
    times: tl.tensor,
    nodes: tl.tensor,
    places: tl.tensor,
    targets: tl.tensor,
    lows: tl.tensor,
    constants: tl.tensor,
    reach: tl.tensor,  # [1] float64: the lag past which nothing is left
    table: tl.tensor,  # [P, Q, width]
    features: tl.tensor,  # [N, 2]: weight and scale
    sums: tl.tensor,  # [n] float64: out, or with GRADIENT the upstream gradient
    d_table: tl.tensor,  # added to: [copies, P, Q, width] float64
    d_features: tl.tensor,  # added to
    size: tl.int64,
    Q: tl.int64,
    width: tl.int64,
    copies: tl.int64,
    table_size: tl.int64,
    KIND: tl.constexpr,
    HAS_FEATURES: tl.constexpr,
    GRADIENT: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """One program for each tile of targets. It walks back through the sources until none is in reach."""
    dtype = table.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    own = program * TILE + tl.arange(0, TILE)
    rows = tl.load(targets + tl.minimum(own, size - 1))
    time = tl.load(times + rows)
    node = tl.load(nodes + rows)
    low = tl.load(lows + tl.minimum(own, size - 1))
    total = tl.zeros([TILE], tl.float64)
    furthest = tl.load(reach)
    if GRADIENT:
        out = d_table + program % copies * table_size
        upstream = tl.load(sums + own, mask=own < size, other=0.0).to(dtype)[:, None]
    stop = tl.max(rows, 0)
    while tl.max(((stop > low) & ((stop > rows) | (time - tl.load(times + stop) <= furthest))).to(tl.int32), 0) > 0:
        wanted = stop - TILE + tl.arange(0, TILE)
        sources = tl.maximum(wanted, 0)
        source = tl.load(nodes + sources)
        wide_lag = time[:, None] - tl.load(times + sources)[None, :]
        excites = (wanted[None, :] >= low[:, None]) & (wanted[None, :] < rows[:, None])
        excites &= (wide_lag > 0) & (wide_lag <= furthest)
        wide_lag = tl.where(excites, wide_lag, 0.0)
        entry = (node.to(tl.int64)[:, None] * Q + source[None, :]) * width
        if KIND == SPLINE:
            interval = tl.zeros([TILE, TILE], tl.int64)
            for knot in range(1, width // 4):
                interval += (wide_lag >= tl.load(constants + knot)).to(tl.int64)
            x = (wide_lag - tl.load(constants + interval)).to(dtype)
            power = excites.to(dtype)
            by_weight = tl.zeros([TILE, TILE], dtype)
            if HAS_FEATURES:
                weight = tl.load(features + 2 * sources)[None, :]
            for degree in tl.static_range(4):
                if GRADIENT:
                    slope = upstream * power
                    if HAS_FEATURES:
                        slope *= weight
                    _add(out + entry + 4 * interval + degree, slope, excites)
                by_weight += power * tl.load(table + entry + 4 * interval + degree)
                power *= x
            term = by_weight
            if HAS_FEATURES:
                term = weight * by_weight
                if GRADIENT:
                    _add(d_features + 2 * sources, tl.sum(upstream * by_weight, 0), wanted >= 0)
        else:
            lag = wide_lag.to(dtype)
            square = _squared_distances(places, rows, sources, tl.load(constants)).to(dtype)
            weight = tl.load(features + 2 * sources)[None, :]
            first = tl.load(table + entry)
            second = tl.load(table + entry + 1)
            third = tl.load(table + entry + 2)
            if KIND == NORMAL:
                shape = tl.where(excites, tl.exp(-second * lag - third * square), 0.0)
                by_weight = first * shape
                term = weight * by_weight
                slopes = weight * shape, -term * lag, -term * square, term
            else:
                steepness = tl.load(table + entry + 3)
                far = square + tl.load(features + 2 * sources + 1)[None, :]
                log_age = tl.log(lag + first)
                log_far = tl.log(far)
                by_weight = tl.where(excites, tl.exp(-second * log_age - third * lag - steepness * log_far), 0.0)
                term = weight * by_weight
                slopes = -term * second / (lag + first), -term * log_age, -term * lag, -term * log_far
            if GRADIENT:
                _add(d_features + 2 * sources, tl.sum(upstream * by_weight, 0), wanted >= 0)
                if KIND == QUAKE:
                    _add(d_features + 2 * sources + 1, -tl.sum(upstream * term * steepness / far, 0), wanted >= 0)
                same_target, first_target = groups(node, TILE)
                same_source, first_source = groups(source, TILE)
                for part in tl.static_range(3 if KIND == NORMAL else 4):
                    summed = product(product(same_target, upstream * slopes[part]), same_source.to(dtype))
                    _add(out + entry + part, summed, first_target[:, None] & first_source[None, :])
        total += tl.sum(term, 1).to(tl.float64)
        stop = tl.maximum(stop - TILE, 0)
    if not GRADIENT:
        tl.store(sums + own, total, mask=own < size)


def _launch(
    pairs: Pairs,
    reach: Tensor,
    table: Tensor,
    features: Tensor | None,
    sums: Tensor,
    d_table: Tensor | None = None,
    d_features: Tensor | None = None,
) -> None:
    if not len(sums):
        return
    launch(
        pair_sums,
        triton.cdiv(len(sums), _TILE),
        warps=8,
        **pairs._asdict(),
        reach=reach,
        table=table,
        features=features,
        sums=sums,
        d_table=d_table,
        d_features=d_features,
        size=len(sums),
        Q=table.shape[1],
        width=table.shape[2],
        copies=1 if d_table is None else len(d_table),
        table_size=table.numel(),
        KIND=pairs.kind,
        HAS_FEATURES=features is not None,
        GRADIENT=d_table is not None,
        TILE=_TILE,
    )


def sums_over(pairs: Pairs, reach: Tensor, table: Tensor, features: Tensor | None) -> Tensor:
    """`[n]`, in float64. All inputs are contiguous."""
    sums = pairs.times.new_empty(len(pairs.targets))
    _launch(pairs, reach, table, features, sums)
    return sums


def gradients_of(
    pairs: Pairs, reach: Tensor, table: Tensor, features: Tensor | None, upstream: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Of the table and the features."""
    copies = max(1, min(len(upstream) // _TILE, min(_COPY_ENTRIES, 4 * len(upstream)) // table.numel(), 256))
    d_table = upstream.new_zeros(copies, *table.shape)
    d_features = None if features is None else upstream.new_zeros(features.shape)
    _launch(pairs, reach, table, features, upstream, d_table, d_features)
    return d_table.sum(0), d_features
