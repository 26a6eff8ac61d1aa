"""Explicit vectors of doubles for numba kernels.

LLVM does not vectorise short loops of unknown length, which is all that a Gaussian's box has.
A vector works with + - * /, also against a number; LLVM maps it to what the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from kspy.jit import inline

#: Lanes along a row of the grid: boxes are about a dozen points wide, so more would be padding.
ROW = 4
#: Lanes for independent items, where several registers at once hide the latency.
BATCH = 16

intrinsic: Any = extending.intrinsic  # its results are called without the typing context

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_POINTER = types.CPointer(types.float64)


def aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, which vector loads would otherwise straddle."""
    memory = np.empty(math.prod(shape) + 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start - 8].reshape(shape)


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float64x{lanes}")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(_DOUBLE, self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """A vector as it is; a number in every lane."""
    if isinstance(kind, Vector):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(vector.llvm(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, vector.lanes)(None))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        _widen(context, builder, value, kind, signature.return_type)
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _define_operator(python: Callable[..., Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(python)(lambda context: result)
    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(python, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _loader(lanes: int) -> Any:
    def load(typing: Any, pointer: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            at = builder.gep(values[0], [values[1]])
            return builder.load(builder.bitcast(at, Vector(lanes).llvm.as_pointer()), align=8)

        return Vector(lanes)(_POINTER, types.int64), lower

    return intrinsic(load)


def _filler(lanes: int) -> Any:
    def fill(typing: Any, number: Any) -> Any:
        return Vector(lanes)(types.float64), lambda *call: _operands(*call)[0]

    return intrinsic(fill)


#: load(pointer, index) reads the lanes from there on; fill(number) repeats a number.
load_row, load_batch = _loader(ROW), _loader(BATCH)
fill_row, fill_batch = _filler(ROW), _filler(BATCH)


@intrinsic
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        at = builder.gep(values[0], [values[1]])
        builder.store(values[2], builder.bitcast(at, vector.llvm.as_pointer()), align=8)

    return types.void(_POINTER, types.int64, vector), lower


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array, which the caller must keep alive."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (_POINTER(array), lower) if array.layout == "C" else None


@intrinsic(prefer_literal=True)
def scratch(typing: Any, count: Any) -> Any:
    """A pointer to a constant number of doubles on the stack; LLVM may keep them in registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = cgutils.alloca_once(builder, _DOUBLE, size=count.literal_value)
        memory.align = 64
        return memory

    return (_POINTER(count), lower) if isinstance(count, types.IntegerLiteral) else None


def _call_llvm(builder: Any, name: str, result: Any, values: list[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.{name}.v{values[-1].type.count}f64"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, fastmath=["reassoc"])


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call_llvm(builder, "vector.reduce.fadd", _DOUBLE, [_DOUBLE(-0.0), values[0]])

    return types.float64(vector), lower


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call_llvm(builder, "sqrt", vector.llvm, list(values))

    return vector(vector), lower


@intrinsic
def if_above(typing: Any, vector: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` if vector > bound, else `otherwise`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, yes, no = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", left, right), yes, no)

    return vector(vector, bound, then, otherwise), lower


@intrinsic
def _shift_bits(typing: Any, vector: Any, left: Any, right: Any, set_bits: Any) -> Any:
    """The lanes' bit patterns, shifted left, then right, and with some bits set."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(_INT64, vector.lanes)
        up, down, mask = (
            builder.bitcast(
                _widen(context, builder, builder.bitcast(v, _DOUBLE), types.float64, vector),
                integers,
            )
            for v in values[1:]
        )
        bits = builder.lshr(builder.shl(builder.bitcast(values[0], integers), up), down)
        return builder.bitcast(builder.or_(bits, mask), vector.llvm)

    return vector(vector, types.int64, types.int64, types.int64), lower


_LN2 = math.log(2)
# Adding this rounds to a whole number and leaves that number's biased exponent in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_TAYLOR = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ATANH = tuple(2 / n for n in range(21, 0, -2))


@inline
def exp(x: Any) -> Any:
    """e^x for x < 709, to 1e-15 |x|; below -700 it stays at e^-700."""
    x = if_above(x, -700.0, x, -700.0)
    rounded = if_above(x, -math.inf, x * (1 / _LN2) + _ROUNDER, 0.0)  # a wall against reordering
    rest = x - (rounded - _ROUNDER) * _LN2
    series = rest * _TAYLOR[0] + _TAYLOR[1]
    for n in range(2, 13):
        series = series * rest + _TAYLOR[n]
    return series * _shift_bits(rounded, 52, 0, 0)


@inline
def log(x: Any) -> Any:
    """ln x for a positive, normal x."""
    mantissa = _shift_bits(x, 12, 12, 1023 << 52)
    power = _shift_bits(x, 0, 52, 1075 << 52) - (2.0**52 + 1023)
    power = if_above(mantissa, 1.4142, power + 1.0, power)
    mantissa = if_above(mantissa, 1.4142, mantissa * 0.5, mantissa)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = square * _ATANH[0] + _ATANH[1]
    for n in range(2, 11):
        series = series * square + _ATANH[n]
    return power * _LN2 + ratio * series
