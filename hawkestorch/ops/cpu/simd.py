"""Vectors of eight doubles for Numba kernels.

The kernels' inner loops are a few vectors long, where LLVM's own vectoriser spends more on set-up than on work.
These types map straight to LLVM vectors, which it splits to fit any CPU: one AVX-512 register, two AVX2, four NEON.

Numba's disk cache does not notice edits to this file: delete `__pycache__` beside it after one.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import models, overload, register_model

from .jit import inline

intrinsic: Any = extending.intrinsic  # its own type would count the typing context among the arguments

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_LONGS = ir.VectorType(ir.IntType(64), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


Entry = TypeVar("Entry")
_Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value | None]]


class Pointer(Protocol[Entry]):
    """What `pointer` gives. It exists only inside a kernel."""

    def __getitem__(self, index: int | np.integer) -> Entry: ...
    def __setitem__(self, index: int | np.integer, value: Entry) -> None: ...


class Vector(Protocol):
    """What `load` and `splat` give. It exists only inside a kernel."""

    def __add__(self, other: "Vector | float") -> "Vector": ...
    def __radd__(self, other: float) -> "Vector": ...
    def __sub__(self, other: "Vector | float") -> "Vector": ...
    def __rsub__(self, other: float) -> "Vector": ...
    def __mul__(self, other: "Vector | float") -> "Vector": ...
    def __rmul__(self, other: float) -> "Vector": ...
    def __truediv__(self, other: "Vector | float") -> "Vector": ...
    def __rtruediv__(self, other: float) -> "Vector": ...


class Exponentials(NamedTuple):
    grown: Vector  # exp(x)
    left: Vector  # exp(−x)
    spent: Vector  # 1 − exp(−x)


class _VectorType(types.Type):
    pass


_vector = _VectorType(name="double8")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _VectorType) -> None:
        super().__init__(manager, kind, _DOUBLES)


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so no vector straddles two, and share no line with another thread's."""
    size = math.prod(shape)
    raw = np.zeros(size + 4 * LANES)
    skip = LANES + -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, kind: ir.VectorType = _DOUBLES) -> ir.Value:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


def _as_vectors(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> list[ir.Value]:
    return [
        value if kind == _vector else _broadcast(builder, context.cast(builder, value, kind, types.float64))
        for value, kind in zip(values, signature.args, strict=True)
    ]


@intrinsic
def pointer(_: Context, array: types.Array) -> _Intrinsic:
    """A contiguous array's data, indexed flat and with no wrap-around check. The caller keeps the array alive."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def ahead(_: Context, data: types.CPointer, offset: types.Integer) -> _Intrinsic:
    return data(data, types.int64), lambda context, builder, signature, values: builder.gep(values[0], [values[1]])


@intrinsic
def load(_: Context, data: types.CPointer, index: types.Integer) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), _DOUBLES.as_pointer())
        return builder.load(address, align=8, typ=_DOUBLES)

    return _vector(data, types.int64), generate


@intrinsic
def store(_: Context, data: types.CPointer, index: types.Integer, value: types.Type) -> _Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
        builder.store(values[2], builder.bitcast(builder.gep(values[0], [values[1]]), _DOUBLES.as_pointer()), align=8)

    return types.void(data, types.int64, _vector), generate


@intrinsic
def prefetch(_: Context, data: types.CPointer, index: types.Integer) -> _Intrinsic:
    """Start to bring an entry into the cache. Any index is safe."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # a read, to be kept, of data

    return types.void(data, types.int64), generate


@intrinsic
def splat(_: Context, value: types.Type) -> _Intrinsic:
    return _vector(value), lambda *arguments: _as_vectors(*arguments)[0]


@intrinsic
def one_hot(_: Context, lane: types.Integer) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        hit = builder.icmp_signed("==", _broadcast(builder, values[0], _LONGS), _LONGS(list(range(LANES))))
        return builder.select(hit, _DOUBLES([1.0] * LANES), _DOUBLES(None))

    return _vector(types.int64), generate


@intrinsic
def sum_lanes(_: Context, value: types.Type) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _DOUBLES])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
        return builder.call(reduce, [ir.DoubleType()(-0.0), values[0]], fastmath=("reassoc",))

    return types.float64(_vector), generate


@intrinsic
def where_below(
    _: Context, value: types.Type, limit: types.Type, below: types.Type, otherwise: types.Type
) -> _Intrinsic:
    """`below` in the lanes where `value < limit`, and `otherwise` in the rest."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        left, right, yes, no = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", left, right), yes, no)

    return _vector(value, limit, below, otherwise), generate


@intrinsic
def _power_of_two(_: Context, shifted: types.Type) -> _Intrinsic:
    """2^n, from a double whose lowest bits hold n + 1023."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(builder.shl(builder.bitcast(values[0], _LONGS), _LONGS([52] * LANES)), _DOUBLES)

    return _vector(_vector), generate


def _define(symbols: tuple[Callable[..., object], ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Context, left: types.Type, right: types.Type) -> _Intrinsic:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            operands = _as_vectors(context, builder, signature, values)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _vector(left, right), generate

    def choose(left: object, right: object) -> Callable[..., object] | None:
        def implementation(left: object, right: object) -> object:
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
def exponentials(x: Vector) -> Exponentials:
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
    return Exponentials(
        grown=large + large * (even + odd),
        left=small + small * (even - odd),
        spent=(1.0 - small) - small * (even - odd),
    )


@inline
def sum_logs(values: Pointer[float], size: int) -> float:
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
def _exponent_bits(_: Context, value: types.Type) -> _Intrinsic:
    """For x = m · 2^n with m in [1, 2): n + 1023, as a double."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        bits = builder.lshr(builder.bitcast(values[0], _LONGS), _LONGS([52] * LANES))
        return builder.sitofp(builder.trunc(bits, _INDICES), _DOUBLES)

    return _vector(_vector), generate


@inline
def logarithms(x: Vector) -> Vector:
    """log x for 1e-300 ≤ x ≤ 1e300, as n log 2 + 2 atanh s with |s| < 0.172."""
    n = _exponent_bits(x * math.sqrt(2.0)) - 1023.0
    m = x * _power_of_two(_ROUND - n)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    return n * math.log(2) + (s + s) * (1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail)))))
