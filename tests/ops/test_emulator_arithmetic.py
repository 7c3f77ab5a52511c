"""The emulator computes what torch does."""

import math
import sys

import emulator
import pytest
import torch
from helpers import ROOT, run

triton = pytest.importorskip("triton", minversion="3.5")

import triton.language as tl  # noqa: E402
from test_emulator import assert_close, numbers  # noqa: E402
from triton.language.extra import libdevice  # noqa: E402

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels run on the GPU here")
both_floats = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])


@triton.jit
def store_rows(out, rows, SIZE: tl.constexpr):
    for row in tl.static_range(len(rows)):
        tl.store(out + row * SIZE + tl.arange(0, SIZE), rows[row])


@triton.jit
def float_functions(first, second, out):
    x = tl.load(first + tl.arange(0, 128))
    y = tl.load(second + tl.arange(0, 128))
    basic = (x + y, x - y, x * y + x, x / y, -tl.abs(x), tl.minimum(x, y), tl.maximum(x, y), tl.where(x < y, x, 2 * y))
    rounded = (tl.floor(x), tl.ceil(x), x.to(tl.int32), x.to(tl.int64), x.to(tl.float32), x.to(tl.float64))
    powers = (tl.exp(x), tl.exp2(x), tl.log(y), tl.log2(y), tl.sqrt(y), tl.rsqrt(y), tl.erf(x))
    library = (libdevice.exp(x), libdevice.expm1(x), libdevice.log1p(y), libdevice.atan(x), libdevice.rint(x))
    store_rows(out, basic + rounded + powers + library, 128)


@both_floats
@pytest.mark.parametrize("fuses", [False, True])
def test_float_functions(dtype, fuses):
    x = 8 * (numbers(128, dtype=dtype) - 1)
    y = numbers(128, dtype=dtype, seed=1) ** 9
    expected = [x + y, x - y, x * y + x, x / y, -x.abs(), x.minimum(y), x.maximum(y), x.where(x < y, 2 * y)]
    expected += [x.floor(), x.ceil(), x.int(), x.long(), x.float(), x.double()]
    expected += [x.exp(), x.exp2(), y.log(), y.log2(), y.sqrt(), y.rsqrt(), x.erf()]
    expected += [x.exp(), x.expm1(), y.log1p(), x.atan(), x.round()]
    out = torch.empty(len(expected), 128, dtype=dtype)
    float_functions[(1,)](x, y, out, enable_fp_fusion=fuses)
    assert_close(out, torch.stack([row.to(dtype) for row in expected]))


@triton.jit
def at_extremes(values, out):
    x = tl.load(values + tl.arange(0, 16))
    store_rows(out, (tl.exp(x), tl.log(x), 1 / x, tl.maximum(x, 1.0), x > 0, x <= 0, x != x, x == 0), 16)


def test_infinities_nans_and_subnormal_numbers():
    sizes = [0, 1e-310, 1e-300, 709, 720, 800, math.inf, math.nan]
    x = torch.tensor(sizes + [-size for size in sizes], dtype=torch.float64)
    expected = [x.exp(), x.log(), 1 / x, x.fmax(torch.ones(1)), x > 0, x <= 0, x != x, x == 0]
    out = torch.empty(len(expected), 16, dtype=torch.float64)
    at_extremes[(1,)](x, out)
    torch.testing.assert_close(out, torch.stack(expected), rtol=1e-15, atol=1e-323, equal_nan=True)


@triton.jit
def integer_functions(first, second, out):
    a = tl.load(first + tl.arange(0, 128))
    b = tl.load(second + tl.arange(0, 128))
    basic = (a + b, a - b, a * b, a // b, a % b, tl.minimum(a, b), tl.maximum(a, b), tl.abs(a), a < b)
    bits = (a & b, a | b, a ^ b, ~a, a << (b & 7), a >> (b & 7), (a >> 3) & 15, a.to(tl.int8), a.to(tl.uint8))
    store_rows(out, basic + bits + (a // 7, a.to(tl.int64) * b), 128)


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64], ids=str)
def test_integer_functions(dtype):
    generator = torch.Generator().manual_seed(0)
    most = torch.iinfo(dtype).max
    a = torch.randint(-most, most, (128,), generator=generator, dtype=dtype)
    b = torch.randint(-999, 999, (128,), generator=generator, dtype=dtype) | 1
    expected = [a + b, a - b, a * b, a.div(b, rounding_mode="trunc"), a.fmod(b), a.minimum(b), a.maximum(b), a.abs()]
    expected += [a < b, a & b, a | b, a ^ b, ~a, a << (b & 7), a >> (b & 7), (a >> 3) & 15, a.char(), a.byte()]
    expected += [a.div(7, rounding_mode="trunc"), a.long() * b]
    out = torch.empty(len(expected), 128, dtype=torch.int64)
    integer_functions[(1,)](a, b, out)
    assert out.tolist() == torch.stack(expected).tolist()


@triton.jit
def across_lanes(values, out):
    index = tl.arange(0, 32)
    tile = tl.load(values + 32 * index[:, None] + index[None, :])
    row = tl.load(values + index)
    reduced = (tl.sum(tile, 0), tl.sum(tile, 1), tl.max(tile, 1), tl.argmin(tile, 0), tl.sum(tile * tl.trans(tile), 0))
    moved = (tl.cumsum(row), tl.cumsum(row, reverse=True), tl.gather(row, 31 - index, 0), row - tl.min(row))
    store_rows(out, reduced + moved, 32)


@pytest.mark.parametrize("warps", [1, 4])
@pytest.mark.parametrize("dtype", [torch.int32, torch.float32, torch.float64], ids=str)
def test_reductions_scans_and_transposes(dtype, warps):
    tile = torch.randperm(1024, generator=torch.Generator().manual_seed(0)).reshape(32, 32).to(dtype) - 500
    row = tile[0]
    expected = [tile.sum(0), tile.sum(1), tile.amax(1), tile.argmin(0), (tile * tile.T).sum(0)]
    expected += [row.cumsum(0), row.flip(0).cumsum(0).flip(0), row.flip(0), row - row.min()]
    out = torch.empty(len(expected), 32, dtype=dtype)
    across_lanes[(1,)](tile, out, num_warps=warps)
    assert out.tolist() == torch.stack(expected).tolist()


@triton.jit
def transpose(values, out):
    places = 32 * tl.arange(0, 32)[:, None] + tl.arange(0, 32)[None, :]
    tl.store(out + places, tl.trans(tl.load(values + places)))


@pytest.mark.parametrize("dtype", [torch.int8, torch.int16, torch.int32, torch.int64], ids=str)
def test_a_transpose_through_shared_memory(dtype):
    tile = torch.arange(1024).reshape(32, 32).to(dtype)
    out = torch.empty_like(tile)
    transpose[(1,)](tile, out, num_warps=1)
    assert torch.equal(out, tile.T)


@triton.jit
def product(left, right, out, depth, SIZE: tl.constexpr):
    index = tl.arange(0, SIZE)
    sums = tl.zeros((SIZE, SIZE), out.dtype.element_ty)
    for start in range(0, depth, 16):
        steps = start + tl.arange(0, 16)
        a = tl.load(left + index[:, None] * depth + steps[None, :], mask=steps[None, :] < depth, other=0.0)
        b = tl.load(right + steps[:, None] * SIZE + index[None, :], mask=steps[:, None] < depth, other=0.0)
        sums = tl.dot(a, b, sums, input_precision="ieee", out_dtype=sums.dtype)
    tl.store(out + index[:, None] * SIZE + index[None, :], sums)


@both_floats
@pytest.mark.parametrize(("size", "depth", "warps"), [(16, 37, 1), (32, 64, 4)])
def test_matrix_products(dtype, size, depth, warps):
    left = numbers(size, depth, dtype=dtype)
    right = numbers(depth, size, dtype=dtype, seed=1)
    out = torch.empty(size, size, dtype=dtype)
    product[(1,)](left, right, out, depth, size, num_warps=warps)
    assert_close(out, left @ right)


@triton.jit
def add_rows(values, out):
    index = tl.arange(0, 128)
    tl.atomic_add(out + index, tl.load(values + 128 * tl.program_id(0) + index), sem="relaxed")


@both_floats
def test_atomic_adds(dtype):
    values = numbers(5, 128, dtype=dtype)
    out = torch.zeros(128, dtype=dtype)
    with emulator.counting() as launches:
        add_rows[(5,)](values, out, num_warps=1)
    assert_close(out, values.sum(0))
    assert launches[0].atomic_adds == 5 * 128


# Launches


@triton.jit
def every_argument(out, absent, pair, small, large, is_set, single, double: tl.float64, one=1):
    place = tl.program_id(0) + tl.num_programs(0) * (tl.program_id(1) + tl.num_programs(1) * tl.program_id(2))
    tl.static_assert(absent is None)
    values = (place, tl.load(pair[0] + pair[1]), small, large, is_set, single, double, one)
    for column in tl.static_range(8):
        tl.store(out + 8 * place + column, values[column])


def test_every_kind_of_argument_and_grid():
    out = torch.zeros(13, 8, dtype=torch.float64)
    pair = (torch.arange(9.0)[3:], 2)
    launch = every_argument[lambda arguments: (2, -arguments["small"], 2)]
    launch(out[1:], None, pair, -3, double=0.1, single=0.25, large=2**40, is_set=True, num_warps=1)
    assert out.tolist() == [[0] * 8] + [[place, 5, -3, 2**40, 1, 0.25, 0.1, 1] for place in range(12)]


def test_a_subprocess_can_install_it_too_and_builds_nothing_by_that():
    script = """
import os
assert os.environ["TRITON_INTERPRET"] == "1"
from tests import emulator
emulator.install()
import triton
assert isinstance(triton.jit(emulator.seed), triton.JITFunction)
assert emulator.native.library.cache_info().currsize == 0
"""
    run(sys.executable, "-c", script, cwd=ROOT)
