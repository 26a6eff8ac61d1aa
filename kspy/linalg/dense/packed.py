"""Products with a square matrix that is used many times, in one process.

BLAS copies a matrix into its own layout in every product, which for a thin block of vectors takes
as long as the arithmetic. Here the matrix is laid out once, in panels of a few vector registers'
height, and the vectors are read where they lie.
"""

from __future__ import annotations

from functools import cache
from typing import Any, Literal

import numpy as np

from kspy.jit import bare_kernel, variant
from kspy.jit.processor import flush_subnormals, has_wide_registers, restore_mode
from kspy.jit.simd import (
    LINE,
    address,
    aligned,
    fill_line,
    lanes_of,
    load_line,
    scratch,
    store,
)
from kspy.linalg.dense.matrix import Matrix
from kspy.parallel.threads import map_threads, split, thread_count

#: Which matrix a lower triangle L stands for: L mirrored, L, or L^T.
Form = Literal["symmetric", "lower", "upper"]

_DEPTH = 768  # columns of a panel that stay in the second cache while all vectors pass
_SMALL = 1 << 22  # multiply-adds that are done before a second thread has woken


class Packed:
    """A copy of a matrix, given by a lower triangle, that multiplies blocks of its precision."""

    def __init__(self, lower: Matrix, form: Form = "symmetric") -> None:
        size, dtype = lower.shape[0], lower.dtype
        self._height = _register_block()[0] * LINE // dtype.itemsize
        tops = np.arange(0, size, self._height)
        #: The columns that each panel holds, and where it starts among the values.
        self._firsts = tops * (form == "upper")
        self._stops = np.minimum(tops + (self._height if form == "lower" else size), size)
        self._offsets = self._height * np.append(0, np.cumsum(self._stops - self._firsts))
        self._values = aligned(self._offsets[-1], dtype=dtype)
        source, sides = np.ascontiguousarray(lower.local.T), (form != "upper", form != "lower")
        layout = self._height, self._firsts, self._stops, self._offsets, self._values
        map_threads(
            lambda part: _pack(source, *sides, part.start, part.stop, *layout),
            split(len(tops), 4 * thread_count()),
        )

    def multiply(self, block: Matrix) -> Matrix:
        result = Matrix.empty(block.shape, block.dtype)
        source, target = np.ascontiguousarray(block.local.T), result.local.T
        layout, kernel = (self._firsts, self._stops, self._offsets, self._values), _multiplier()
        parts = min(4 * thread_count(), 1 + len(self._values) * max(8, len(source)) // _SMALL)
        map_threads(
            lambda part: kernel(part.start, part.stop, *layout, source, target),
            split(len(self._firsts), parts) if len(source) else (),
        )
        return result


@bare_kernel
def _pack(
    source: np.ndarray,
    below: bool,
    above: bool,
    first: int,
    last: int,
    height: int,
    firsts: np.ndarray,
    stops: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
) -> None:
    """source[j, i] is element (i, j) for i >= j. It goes below the diagonal, above, or both."""
    size, lower = len(source), address(source)
    for panel in range(first, last):
        top, target = panel * height, address(values[offsets[panel] :])
        rows = min(height, size - top)
        for j in range(firsts[panel], stops[panel]):
            at = (j - firsts[panel]) * height
            if j < top and rows == height:
                for i in range(height):
                    target[at + i] = lower[j * size + top + i]
            elif j >= top + height:
                for i in range(height):
                    target[at + i] = lower[(top + i) * size + j]
            else:
                for i in range(top, top + height):
                    wanted = i < size and (i == j or (below if i > j else above))
                    target[at + i - top] = lower[min(i, j) * size + max(i, j)] if wanted else 0


def _register_block() -> tuple[int, int]:
    """The cache lines down and the columns across whose sums fit in the vector registers."""
    return (3, 8) if has_wide_registers() else (1, 6)


@cache
def _multiplier() -> Any:
    lines, width = _register_block()
    room = lines * width * LINE // 4

    def multiply(
        first: int,
        last: int,
        firsts: np.ndarray,
        stops: np.ndarray,
        offsets: np.ndarray,
        values: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
    ) -> None:
        """Some panels' rows of the product. The vectors are the rows of `source` and `target`."""
        zero, (count, size) = values.dtype.type(0), source.shape
        matrix, vectors, results = address(values), address(source), address(target)
        sums, spare, starts = scratch(room, zero), scratch(room, zero), scratch(width, size)
        lanes = lanes_of(fill_line(zero))
        height, mode = lines * lanes, flush_subnormals()
        for panel in range(first, last):
            top, chunks = panel * height, -((firsts[panel] - stops[panel]) // _DEPTH)
            for chunk in range(chunks):
                length = stops[panel] - firsts[panel]
                begin, end = length * chunk // chunks, length * (chunk + 1) // chunks
                for left in range(0, count, width):
                    for j in range(width):
                        starts[j] = min(left + j, count - 1) * size + firsts[panel]
                    for k in range(lines * width):
                        store(sums, k * lanes, fill_line(zero))
                    for k in range(begin, end):
                        at = offsets[panel] + k * height
                        for j in range(width):
                            for line in range(lines):
                                term = load_line(matrix, at + line * lanes) * vectors[starts[j] + k]
                                place = j * height + line * lanes
                                store(sums, place, load_line(sums, place) + term)
                    for k in range(lines * width):
                        store(spare, k * lanes, load_line(sums, k * lanes))
                    for j in range(min(width, count - left)):
                        to = (left + j) * size + top
                        if top + height <= size:
                            for k in range(0, height, lanes):
                                old = load_line(results, to + k) if chunk else fill_line(zero)
                                store(results, to + k, old + load_line(spare, j * height + k))
                        else:
                            for k in range(size - top):
                                before = results[to + k] if chunk else zero
                                results[to + k] = before + spare[j * height + k]
        restore_mode(mode)

    return variant(multiply, lines, width)
