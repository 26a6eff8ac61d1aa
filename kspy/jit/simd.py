"""Explicit vectors for numba kernels, in single or double precision.

LLVM does not vectorise short loops of unknown length, which is all that a Gaussian's box has.
A vector works with + - * /, also against a number; LLVM maps it to what the processor has.
Its precision is that of the memory that it was loaded from, or of the number that filled it.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from kspy.jit import inline

#: Doubles along a row of the grid: boxes are about a dozen points wide, so more would be padding.
#: A row in single precision has twice as many.
ROW = 4
#: Lanes for independent items, where several registers at once hide the latency.
BATCH = 16
#: Bytes in a cache line.
LINE = 64

intrinsic: Any = extending.intrinsic  # its results are called without the typing context

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


def aligned(*shape: int, dtype: DTypeLike = float) -> np.ndarray:
    """An empty array that starts on a cache line, which vector loads would otherwise straddle."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, memory := np.empty(size + LINE, np.uint8), -_at(memory) % LINE)


def _at(memory: np.ndarray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory.data))


def row_lanes(dtype: DTypeLike) -> int:
    """The number of lanes in a row vector of this precision."""
    return 8 * ROW // np.dtype(dtype).itemsize


class Vector(types.Type):
    """Numba's type for a vector of so many lanes of one kind of number."""

    def __init__(self, number: Any, lanes: int) -> None:
        self.number, self.lanes = number, lanes
        super().__init__(f"{number}x{lanes}")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(_DOUBLE if self.number.bitwidth == 64 else ir.FloatType(), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _repeat(builder: Any, number: Any, lanes: int) -> Any:
    """An LLVM vector with one number in every lane."""
    empty = ir.VectorType(number.type, lanes)(ir.Undefined)
    first = builder.insert_element(empty, number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)(None))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """A value as a vector: a vector stays as it is, and a number goes into every lane."""
    if isinstance(kind, Vector):
        return value
    return _repeat(builder, context.cast(builder, value, kind, vector.number), vector.lanes)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        _widen(context, builder, value, kind, signature.return_type)
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _define_operator(python: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on vectors, or on a vector and a number, one LLVM instruction."""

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


def _row(number: Any) -> Vector:
    return Vector(number, 64 * ROW // number.bitwidth)


def _batch(number: Any) -> Vector:
    return Vector(number, BATCH)


def _line(number: Any) -> Vector:
    return Vector(number, 8 * LINE // number.bitwidth)


def _loader(vector_of: Callable[[Any], Vector]) -> Any:
    def load(typing: Any, pointer: Any, index: Any) -> Any:
        vector = vector_of(pointer.dtype)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            at = builder.gep(values[0], [values[1]])
            return builder.load(builder.bitcast(at, vector.llvm.as_pointer()), align=4)

        return vector(pointer, types.int64), lower

    return intrinsic(load)


def _filler(vector_of: Callable[[Any], Vector]) -> Any:
    def fill(typing: Any, number: Any) -> Any:
        number = types.float32 if number == types.float32 else types.float64
        return vector_of(number)(number), lambda *call: _operands(*call)[0]

    return intrinsic(fill)


#: load(pointer, index) reads the lanes from there on; fill(number) repeats a number.
load_row, load_batch, load_line = _loader(_row), _loader(_batch), _loader(_line)
fill_row, fill_batch, fill_line = _filler(_row), _filler(_batch), _filler(_line)


@intrinsic
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector's lanes to memory, from pointer[index] on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        at = builder.gep(values[0], [values[1]])
        builder.store(values[2], builder.bitcast(at, vector.llvm.as_pointer()), align=4)

    matches = pointer.dtype == vector.number
    return (types.void(pointer, types.int64, vector), lower) if matches else None


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array, which the caller must keep alive."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), lower) if array.layout == "C" else None


@intrinsic(prefer_literal=True)
def scratch(typing: Any, count: Any, like: Any) -> Any:
    """A pointer to a constant count of numbers on the stack; LLVM may keep them in registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = cgutils.alloca_once(builder, values[1].type, size=count.literal_value)
        memory.align = LINE
        return memory

    constant = isinstance(count, types.IntegerLiteral)
    return (types.CPointer(like)(count, like), lower) if constant else None


@intrinsic
def lanes_of(typing: Any, vector: Any) -> Any:
    """The number of a vector's lanes, as a constant."""
    return types.int64(vector), lambda *_: _INT64(vector.lanes)


@intrinsic
def conjugate(typing: Any, vector: Any) -> Any:
    """The complex conjugate, with real and imaginary parts in alternate lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = vector.llvm([1.0, -1.0] * (vector.lanes // 2))
        return builder.fmul(values[0], signs, flags=["contract"])

    return vector(vector), lower


@intrinsic
def times_i(typing: Any, vector: Any) -> Any:
    """The imaginary unit times complex numbers that lie as in `conjugate`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = vector.llvm([-1.0, 1.0] * (vector.lanes // 2))
        return builder.fmul(_swap_parts(builder, values[0]), signs, flags=["contract"])

    return vector(vector), lower


@intrinsic
def times_complex(typing: Any, vector: Any, real: Any, imaginary: Any) -> Any:
    """A complex number times complex numbers that lie as in `conjugate`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        z, x, y = _operands(context, builder, signature, values)
        left = builder.fmul(z, x, flags=["contract"])
        right = builder.fmul(_swap_parts(builder, z), y, flags=["contract"])
        both = (add(left, right, flags=["contract"]) for add in (builder.fsub, builder.fadd))
        in_turn = [k + k % 2 * vector.lanes for k in range(vector.lanes)]
        return builder.shuffle_vector(*both, ir.VectorType(_INT32, vector.lanes)(in_turn))

    return vector(vector, real, imaginary), lower


def _swap_parts(builder: Any, value: Any) -> Any:
    lanes = value.type.count
    swapped = ir.VectorType(_INT32, lanes)([k ^ 1 for k in range(lanes)])
    return builder.shuffle_vector(value, value, swapped)


def _call_llvm(builder: Any, name: str, result: Any, values: list[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    vector = values[-1].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, fastmath=["reassoc"])


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = vector.llvm.element
        return _call_llvm(builder, "vector.reduce.fadd", number, [number(-0.0), values[0]])

    return vector.number(vector), lower


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    """The square root of each lane."""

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
        integer = ir.IntType(vector.number.bitwidth)
        integers = ir.VectorType(integer, vector.lanes)
        up, down, mask = (
            _repeat(builder, builder.trunc(v, integer), vector.lanes) for v in values[1:]
        )
        bits = builder.lshr(builder.shl(builder.bitcast(values[0], integers), up), down)
        return builder.bitcast(builder.or_(bits, mask), vector.llvm)

    return vector(vector, types.int64, types.int64, types.int64), lower


_LN2 = math.log(2)
# Adding this rounds to a whole number and leaves that number's biased exponent in the low bits.
_ROUNDER, _SINGLE_ROUNDER = 1.5 * 2.0**52 + 1023, 1.5 * 2.0**23 + 127
_TAYLOR = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ATANH = tuple(2 / n for n in range(21, 0, -2))


@inline
def _exp(x: Any, least: float, rounder: float, mantissa_bits: int, degree: int) -> Any:
    """e^x = 2^n e^r, with a whole n and the Taylor polynomial of some degree for e^r."""
    x = if_above(x, least, x, least)
    rounded = if_above(x, -math.inf, x * (1 / _LN2) + rounder, 0.0)  # a wall against reordering
    rest = x - (rounded - rounder) * _LN2
    series = rest * _TAYLOR[12 - degree] + _TAYLOR[13 - degree]
    for n in range(14 - degree, 13):
        series = series * rest + _TAYLOR[n]
    return series * _shift_bits(rounded, mantissa_bits, 0, 0)


@inline
def exp(x: Any) -> Any:
    """e^x for x < 709, to 1e-15 |x|; below -700 it stays at e^-700."""
    return _exp(x, -700.0, _ROUNDER, 52, 12)


@inline
def single_exp(x: Any) -> Any:
    """`exp` in single precision, for x < 88, to 1e-7 |x|; below -80 it stays at e^-80."""
    return _exp(x, -80.0, _SINGLE_ROUNDER, 23, 7)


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


@inline
def cube_root(x: Any) -> Any:
    """The cube root of a positive, normal x, as x y^2 with y = x^(-1/3).

    A number's bits are nearly linear in its logarithm, which gives y to 4%. Two steps of fourth
    order do the rest.
    """
    bits = _shift_bits(x, 0, 12, 1075 << 52) - 2.0**52
    y = _shift_bits((2.0**52 + 1363.934 * 2.0**40) - bits * (1 / 3), 12, 0, 0)
    for _ in range(2):
        e = 1.0 - x * y * y * y
        y += y * e * (1 / 3 + e * (2 / 9 + e * (14 / 81)))
    return x * y * y
