"""Vectors of eight doubles for Numba kernels.

The kernels' inner loops are a few vectors long, where LLVM's own vectoriser spends more on set-up than on work.
These types map straight to LLVM vectors, which it splits to fit any CPU: one AVX-512 register, two AVX2, four NEON.

Numba's disk cache does not notice edits to this file: delete `__pycache__` beside it after one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from .jit import inline

intrinsic: Any = extending.intrinsic  # its own type would count the typing context among the arguments

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_LONGS = ir.VectorType(ir.IntType(64), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _Vector(types.Type):
    pass


_vector = _Vector(name="double8")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so no vector straddles two, and share no line with another thread's."""
    size = math.prod(shape)
    raw = np.zeros(size + 4 * LANES)
    skip = LANES + -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _broadcast(builder: Any, scalar: Any, kind: Any = _DOUBLES) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        value if kind == _vector else _broadcast(builder, context.cast(builder, value, kind, types.float64))
        for value, kind in zip(values, signature.args, strict=True)
    ]


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """A contiguous array's data, indexed flat and with no wrap-around check. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def ahead(_: Any, data: Any, offset: Any) -> Any:
    return data(data, types.int64), lambda context, builder, signature, values: builder.gep(values[0], [values[1]])


@intrinsic
def load(_: Any, data: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), _DOUBLES.as_pointer())
        return builder.load(address, align=8, typ=_DOUBLES)

    return _vector(data, types.int64), generate


@intrinsic
def store(_: Any, data: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], builder.bitcast(builder.gep(values[0], [values[1]]), _DOUBLES.as_pointer()), align=8)

    return types.void(data, types.int64, _vector), generate


@intrinsic
def prefetch(_: Any, data: Any, index: Any) -> Any:
    """Start to bring an entry into the cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # a read, to be kept, of data

    return types.void(data, types.int64), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _vector(value), lambda *arguments: _as_vectors(*arguments)[0]


@intrinsic
def one_hot(_: Any, lane: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        hit = builder.icmp_signed("==", _broadcast(builder, values[0], _LONGS), _LONGS(list(range(LANES))))
        return builder.select(hit, _DOUBLES([1.0] * LANES), _DOUBLES(None))

    return _vector(types.int64), generate


@intrinsic
def sum_lanes(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _DOUBLES])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
        return builder.call(reduce, [ir.DoubleType()(-0.0), values[0]], fastmath=("reassoc",))

    return types.float64(_vector), generate


@intrinsic
def where_below(_: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    """`below` in the lanes where `value < limit`, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, yes, no = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", left, right), yes, no)

    return _vector(value, limit, below, otherwise), generate


@intrinsic
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2^n, from a double whose lowest bits hold n + 1023."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(values[0], _LONGS), _LONGS([52] * LANES)), _DOUBLES)

    return _vector(_vector), generate


def _define(symbols: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = _as_vectors(context, builder, signature, values)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _vector(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _vector in (left, right) else None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")

FLUSH_EXPONENT = 460.0
"""exp(−460) is 1e-200. Anything smaller becomes zero, which keeps slow subnormal numbers out of the loops."""
FLUSH = math.exp(-FLUSH_EXPONENT)
HEADROOM = 200.0
"""The most that a scan lets a state grow, as an exponent, before it rescales."""
_CAP = FLUSH_EXPONENT + HEADROOM
_ROUND = 1.5 * 2.0**52 + 1023  # adding it rounds to an integer and leaves the exponent's bias in the low bits
_LOG2_HIGH = 0.693145751953125
_LOG2_LOW = math.log(2) - 0.693145751953125 + 2.3190468138462996e-17
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(14))


@inline
def exponentials(x: Any) -> Any:
    """exp(x), exp(−x) and 1 − exp(−x) for x ≥ 0, each within two units of rounding, from one polynomial."""
    capped = where_below(x, _CAP, x, _CAP)
    shifted = capped * (1 / math.log(2)) + _ROUND
    n = shifted - _ROUND
    r = (capped - n * _LOG2_HIGH) - n * _LOG2_LOW  # x = n log 2 + r
    s = r * r
    c = _INVERSE_FACTORIALS
    even = s * (c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * (c[10] + s * c[12])))))  # cosh r − 1
    odd = r + r * s * (c[3] + s * (c[5] + s * (c[7] + s * (c[9] + s * (c[11] + s * c[13])))))  # sinh r
    large = _power_of_two(shifted)
    small = where_below(x, _CAP, _power_of_two(_ROUND - n), 0.0)
    return large + large * (even + odd), small + small * (even - odd), (1.0 - small) - small * (even - odd)


@inline
def sum_logs(values: Any, size: int) -> float:
    """Σ log over at most 128 values, a whole number of vectors, which it overwrites. Multiplies first when safe."""
    product = splat(1.0)
    extreme = splat(0.0)
    for i in range(0, size, LANES):
        value = load(values, i)
        product *= value
        extreme += where_below(value, 1e-18, 1.0, where_below(value, 1e18, 0.0, 1.0))
    if size and sum_lanes(extreme) == 0.0:
        store(values, 0, product)
        size = LANES
    total = 0.0
    for i in range(size):
        total += math.log(values[i])
    return total


@intrinsic
def _exponent_bits(_: Any, value: Any) -> Any:
    """For x = m · 2^n with m in [1, 2): n + 1023, as a double."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.lshr(builder.bitcast(values[0], _LONGS), _LONGS([52] * LANES))
        return builder.sitofp(builder.trunc(bits, _INDICES), _DOUBLES)

    return _vector(_vector), generate


@inline
def logarithms(x: Any) -> Any:
    """log x for 1e-300 ≤ x ≤ 1e300, as n log 2 + 2 atanh s with |s| < 0.172."""
    n = _exponent_bits(x * math.sqrt(2.0)) - 1023.0
    m = x * _power_of_two(_ROUND - n)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    return n * math.log(2) + (s + s) * (1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail)))))
