"""The product and the transpose of one tile, written as vector instructions for numba kernels.

Each takes contiguous arrays of tiles, all in single or all in double precision, and an index
into each array.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from kspy.jit import inline
from kspy.jit.processor import prefetch
from kspy.jit.simd import LINE, address, intrinsic

#: The rows, and the columns, of a tile.
TILE = 16

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_ROWS = 4  # rows of the result at once: a line of each fills the eight AVX2 sums in flight


def _tiles(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """A pointer to the tile that each pair (array, index) of arguments names."""
    return [
        builder.gep(
            context.make_array(kind)(context, builder, array).data,
            [builder.mul(index, _INT64(TILE * TILE))],
        )
        for kind, array, index in zip(signature.args[::2], values[::2], values[1::2], strict=True)
    ]


def _lanes(builder: Any, pointer: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [_INT64(offset)]), kind.as_pointer())


def _shuffle(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_INT32, len(lanes))(list(lanes)))


def _multiplier(row_stride: int, column_stride: int) -> Any:
    """The intrinsic c[i] += a[j] @ b[k], for these strides of a[j]."""

    def add_product(typing: Any, c: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
            result, left, right = _tiles(context, builder, signature, values)
            width = 8 * LINE // c.dtype.bitwidth
            vector = ir.VectorType(context.get_value_type(c.dtype), width)
            with (
                cgutils.for_range(builder, _INT64(TILE // _ROWS)) as rows,
                cgutils.for_range(builder, _INT64(TILE // width)) as columns,
            ):
                row = builder.mul(rows.index, _INT64(_ROWS))
                column = builder.mul(columns.index, _INT64(width))
                corner = builder.gep(result, [builder.add(builder.mul(row, _INT64(TILE)), column)])
                numbers = builder.gep(left, [builder.mul(row, _INT64(row_stride))])
                lines = builder.gep(right, [column])
                targets = [_lanes(builder, corner, r * TILE, vector) for r in range(_ROWS)]
                sums = [builder.load(target, align=4) for target in targets]
                for inner in range(TILE):
                    line = builder.load(_lanes(builder, lines, inner * TILE, vector), align=4)
                    for r in range(_ROWS):
                        at = _INT64(r * row_stride + inner * column_stride)
                        number = builder.load(builder.gep(numbers, [at]))
                        first = builder.insert_element(vector(ir.Undefined), number, _INT32(0))
                        repeated = _shuffle(builder, first, first, [0] * width)
                        term = builder.fmul(repeated, line, flags=["contract"])
                        sums[r] = builder.fadd(sums[r], term, flags=["contract"])
                for total, target in zip(sums, targets, strict=True):
                    builder.store(total, target, align=4)

        if c.dtype == a.dtype == b.dtype and c.layout == a.layout == b.layout == "C":
            return types.void(c, types.int64, a, types.int64, b, types.int64), lower
        return None

    return intrinsic(add_product)


#: add_product(c, i, a, j, b, k) is c[i] += a[j] @ b[k]; the other takes a[j] transposed.
add_product, add_transposed_product = _multiplier(TILE, 1), _multiplier(1, TILE)


@intrinsic
def transpose(typing: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
    """target[i] = source[j].T, in squares of 4 x 4."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, origin = _tiles(context, builder, signature, values)
        vector = ir.VectorType(context.get_value_type(source.dtype), 4)
        for row in range(0, TILE, 4):
            for column in range(0, TILE, 4):
                old = [_lanes(builder, origin, (row + r) * TILE + column, vector) for r in range(4)]
                a, b, c, d = (builder.load(line, align=4) for line in old)
                mixed = [
                    [_shuffle(builder, *pair, lanes) for pair in ((a, b), (c, d))]
                    for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])
                ]
                for r in range(4):
                    lanes = [0, 1, 4, 5] if r < 2 else [2, 3, 6, 7]
                    new = _lanes(builder, to, (column + r) * TILE + row, vector)
                    upper, lower = mixed[r % 2]
                    builder.store(_shuffle(builder, upper, lower, lanes), new, align=4)

    if target.dtype == source.dtype and target.layout == source.layout == "C":
        return types.void(target, types.int64, source, types.int64), lower
    return None


@inline
def prefetch_tile(tiles: Any, i: int) -> None:
    """Start to bring tiles[i] into the cache."""
    for k in range(0, TILE * TILE, LINE // tiles.itemsize):
        prefetch(address(tiles), i * TILE * TILE + k)
