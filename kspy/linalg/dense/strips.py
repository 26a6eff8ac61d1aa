"""Sparse times dense in one process, at the speed of BLAS however the atoms are ordered.

Each atom's rows are cut into strips, which list the columns that they touch. The dense matrix is
taken in panels of a few vector registers' width, so that a strip's sums stay in the registers.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel, variant
from kspy.jit.processor import has_wide_registers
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
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense.matrix import Matrix
from kspy.parallel.threads import map_threads, split

_HEIGHT = 5  # rows of a strip: atoms' 4, 5, 9 or 13 functions then waste little
_ROWS = 16  # rows of a panel that are transposed at once


class Strips:
    """A block-sparse symmetric matrix, laid out in strips to multiply blocks of vectors."""

    def __init__(self, blocks: BlockMatrix, dtype: DTypeLike) -> None:
        """Blocks are left out if they are lost in the rounding of the largest element."""
        p, self._blocks = blocks.pattern, blocks
        self._dtype: np.dtype = np.dtype(dtype)
        largest = np.empty(len(p.rows))
        _largest(p.offsets, blocks.data, largest)
        rounding = 10 * float(np.spacing(np.ones(1, dtype))[0])
        kept = np.flatnonzero(largest > rounding * largest.max())
        below = kept[p.rows[kept] != p.columns[kept]]
        rows = np.append(p.columns[below], p.rows[kept])
        order = np.argsort(rows, kind="stable")
        #: Row by row, each block's atom of columns, and where its elements lie.
        self._atoms = np.append(p.rows[below], p.columns[kept])[order]
        self._sources = p.offsets[np.append(below, kept)[order]]
        self._pointers = np.searchsorted(rows[order], np.arange(len(p.sizes) + 1))
        #: Where each atom's list of columns starts, and its values.
        self._lists = np.append(0, np.cumsum(p.sizes[self._atoms]))[self._pointers]
        heights = -(-p.sizes // _HEIGHT) * _HEIGHT
        self._offsets = np.append(0, np.cumsum(heights * np.diff(self._lists)))
        #: The work of a product, as a fraction of a dense one's.
        self.fraction = float(self._offsets[-1]) / p.dimension**2
        self._packed: tuple[np.ndarray, ...] | None = None

    def _pack(self) -> tuple[np.ndarray, ...]:
        p, data = self._blocks.pattern, self._blocks.data
        columns = np.empty(self._lists[-1], np.int32)
        packed = p.starts, self._lists, self._offsets, columns
        values, blocks = np.empty(self._offsets[-1], self._dtype), self._pointers
        map_threads(
            lambda part: _pack(
                part.start, part.stop, blocks, self._atoms, self._sources, data, *packed, values
            ),
            split(len(p.sizes)),
        )
        return *packed, values

    def multiply(self, block: Matrix) -> Matrix:
        self._packed = packed = self._packed or self._pack()
        lines, kernel = _kernel()
        width, (rows, count) = lines * LINE // self._dtype.itemsize, block.shape
        result = Matrix.empty(block.shape, self._dtype)
        source, target = np.ascontiguousarray(block.local.T), result.local.T

        def work(panels: slice) -> None:
            panel, sums = (aligned(rows + _HEIGHT, width, dtype=self._dtype) for _ in range(2))
            panel.fill(0)
            for first in range(width * panels.start, width * panels.stop, width):
                _to_panel(source[first : first + width], panel)
                kernel(*packed, panel, sums)
                _from_panel(sums, target[first : first + width])

        map_threads(work, split(-(-count // width)))
        return result


@bare_kernel
def _largest(offsets: np.ndarray, data: np.ndarray, largest: np.ndarray) -> None:
    """An upper bound on each block's largest element: its Frobenius norm."""
    for block in range(len(largest)):
        elements, total = data[offsets[block] : offsets[block + 1]], 0.0
        for k in range(len(elements)):
            total += elements[k] * elements[k]
        largest[block] = np.sqrt(total)


@bare_kernel
def _pack(
    first: int,
    last: int,
    pointers: np.ndarray,
    atoms: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
    starts: np.ndarray,
    lists: np.ndarray,
    offsets: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """A strip's values lie column after column, with zeros for the rows that the atom lacks."""
    for atom in range(first, last):
        size, at = starts[atom + 1] - starts[atom], offsets[atom]
        for top in range(0, size, _HEIGHT):
            listed = lists[atom]
            for block in range(pointers[atom], pointers[atom + 1]):
                other = atoms[block]
                width = starts[other + 1] - starts[other]
                down, across = (1, size) if other < atom else (width, 1)
                for j in range(width):
                    columns[listed + j] = starts[other] + j
                    for i in range(top, top + _HEIGHT):
                        values[at] = data[sources[block] + i * down + j * across] if i < size else 0
                        at += 1
                listed += width


@bare_kernel
def _to_panel(columns: np.ndarray, panel: np.ndarray) -> None:
    for top in range(0, columns.shape[1], _ROWS):
        for j in range(columns.shape[0]):
            for i in range(top, min(top + _ROWS, columns.shape[1])):
                panel[np.uint64(i), j] = columns[j, np.uint64(i)]


@bare_kernel
def _from_panel(panel: np.ndarray, columns: np.ndarray) -> None:
    for top in range(0, columns.shape[1], _ROWS):
        for j in range(columns.shape[0]):
            for i in range(top, min(top + _ROWS, columns.shape[1])):
                columns[j, np.uint64(i)] = panel[np.uint64(i), j]


@cache
def _kernel() -> tuple[int, Any]:
    """The cache lines across a panel, which depend on the processor's registers, and the kernel."""
    lines = 4 if has_wide_registers() else 1
    room = _HEIGHT * lines * LINE // 4

    def multiply(
        starts: np.ndarray,
        lists: np.ndarray,
        offsets: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        panel: np.ndarray,
        result: np.ndarray,
    ) -> None:
        source, target, numbers = address(panel), address(result), address(values)
        sums, lanes = scratch(room, panel[0, 0]), lanes_of(load_line(source, 0))
        zero, column = fill_line(panel[len(panel) - 1, 0]), address(columns)
        for atom in range(len(starts) - 1):
            at = offsets[atom]
            for top in range(starts[atom], starts[atom + 1], _HEIGHT):
                for k in range(_HEIGHT * lines):
                    store(sums, k * lanes, zero)
                for entry in range(lists[atom], lists[atom + 1]):
                    row = column[entry] * lines * lanes
                    for i in range(_HEIGHT):
                        for line in range(lines):
                            term = load_line(source, row + line * lanes) * numbers[at + i]
                            place = (i * lines + line) * lanes
                            store(sums, place, load_line(sums, place) + term)
                    at += _HEIGHT
                for k in range(_HEIGHT * lines):  # the next atom overwrites any spare rows
                    store(target, (top * lines + k) * lanes, load_line(sums, k * lanes))

    return lines, variant(multiply, lines)
