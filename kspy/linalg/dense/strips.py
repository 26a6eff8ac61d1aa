"""Sparse times dense, at the speed of BLAS however the atoms are ordered.

Each atom's rows are cut into strips, which list the columns that they touch. The dense matrix is
taken in panels of a few vector registers' width, so that a strip's sums stay in the registers.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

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
from kspy.linalg.dense.limits import BLOCK, process_grid
from kspy.linalg.dense.matrix import Matrix
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world

_HEIGHT = 5  # rows of a strip: atoms' 4, 5, 9 or 13 functions then waste little
_ROWS = 16  # rows of a panel that are transposed at once
_BATCH = 1 << 21  # elements of whole vectors that a rank holds at a time


class _Layout(NamedTuple):
    """The strips of this rank's rows."""

    #: Each strip's atom, its first row within the atom, and that row's place among this rank's.
    atoms: np.ndarray
    tops: np.ndarray
    places: np.ndarray
    #: Where each strip's values start, and where each atom's list of columns does.
    offsets: np.ndarray
    lists: np.ndarray
    columns: np.ndarray
    #: A strip's lie column after column, with zeros for rows beyond the atom's.
    values: np.ndarray


class Strips:
    """A block-sparse symmetric matrix, laid out in strips to multiply blocks of vectors.

    Under MPI a rank has the strips of the rows that it holds of a dense matrix, and the ranks in
    one column of ScaLAPACK's grid show each other their rows of the vectors.
    """

    def __init__(self, blocks: BlockMatrix, dtype: DTypeLike) -> None:
        """Blocks are left out if they are lost in the rounding of the largest element."""
        p, self._blocks = blocks.pattern, blocks
        self._dtype: np.dtype = np.dtype(dtype)
        largest = np.empty(len(p.rows))
        _largest(p.offsets, blocks.data, largest)
        rounding = 10 * float(np.spacing(np.ones(1, dtype))[0])
        self._kept = np.flatnonzero(largest > rounding * max(world().allgather(largest.max())))
        rows, columns = p.rows[self._kept], p.columns[self._kept]
        heights = -(-p.sizes // _HEIGHT) * _HEIGHT
        work = (heights[rows] * p.sizes[columns]) @ ((rows != columns) | p.counts_diagonal)
        work += (heights[columns] * p.sizes[rows]) @ (rows != columns)
        #: The work of a product, as a fraction of a dense one's.
        self.fraction = float(p.total(np.array([work]))[0]) / p.dimension**2
        self._layout: _Layout | None = None

    def _blocks_in(self, atoms: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows, columns and offsets of the kept blocks that touch the atoms of a mask, from
        any rank, and the array that holds them."""
        p, data, kept = self._blocks.pattern, self._blocks.data, self._kept
        rows, columns = p.rows[kept], p.columns[kept]
        if p.whole is p:
            wanted = atoms[rows] | atoms[columns]
            return rows[wanted], columns[wanted], p.offsets[kept[wanted]], data
        data = data.astype(self._dtype, copy=False)
        wanted_by = (
            (theirs[rows] | theirs[columns]) & ((rows != columns) | (rank == world().rank))
            for rank, theirs in enumerate(world().allgather(atoms))
        )
        parcels = world().alltoall([p.parcel(kept[wanted], data) for wanted in wanted_by])
        rows, columns, data = (np.concatenate([own[k] for own in parcels]) for k in (0, 1, 3))
        sizes = p.sizes[rows] * p.sizes[columns]
        return rows, columns, np.cumsum(sizes) - sizes, data

    def _lay_out(self, my_rows: np.ndarray) -> _Layout:
        p = self._blocks.pattern
        atoms = np.searchsorted(p.starts, my_rows, "right") - 1
        mine = np.isin(np.arange(len(p.sizes)), atoms)
        rows, columns, sources, data = self._blocks_in(mine)
        below, above = mine[columns] & (rows != columns), mine[rows]
        owners = np.append(columns[below], rows[above])
        others = np.append(rows[below], columns[above])
        order = np.argsort(owners * len(p.sizes) + others, kind="stable")
        others, sources = others[order], np.append(sources[below], sources[above])[order]
        pointers = np.searchsorted(owners[order], np.arange(len(p.sizes) + 1))
        lists = np.append(0, np.cumsum(p.sizes[others]))[pointers]

        # A run of rows begins with each atom, and after each gap in this rank's rows.
        begins = (np.diff(atoms, prepend=-1) > 0) | (np.diff(my_rows, prepend=-2) > 1)
        within = np.arange(len(atoms)) - np.flatnonzero(begins)[np.cumsum(begins) - 1]
        places = np.flatnonzero(within % _HEIGHT == 0)
        atoms, tops = atoms[places], (my_rows - p.starts[atoms])[places]
        offsets = np.append(0, np.cumsum(_HEIGHT * np.diff(lists)[atoms]))
        arrays = np.empty(lists[-1], np.int32), np.empty(offsets[-1], self._dtype)
        layout = _Layout(atoms, tops, places, offsets, lists, *arrays)
        map_threads(
            lambda s: _pack(s.start, s.stop, p.starts, pointers, others, sources, data, layout),
            split(len(atoms)),
        )
        return layout

    def multiply(self, block: Matrix) -> Matrix:
        result = Matrix.empty(block.shape, self._dtype)
        self._layout = self._layout or self._lay_out(result.rows)
        block = block if block.origin == (0, 0) or world().size == 1 else block.copy()
        source, target = np.ascontiguousarray(block.local.T), result.local.T
        if world().size == 1:
            self._multiply([(source, block.rows)], target)
            return result
        every, grid = np.arange(block.shape[0]), process_grid(world().size)
        rows = [every[every // BLOCK % grid[0] == row] for row in range(grid[0])]
        peers = range(world().rank % grid[1], world().size, grid[1])
        batch = BLOCK * max(1, _BATCH // (BLOCK * len(every)))
        for first in range(0, len(source), batch):  # as many for all of the peers
            own, nothing = source[first : first + batch], np.zeros(0, self._dtype)
            sent, received = ([nothing] * world().size for _ in range(2))
            for peer, theirs in zip(peers, rows, strict=True):
                sent[peer], received[peer] = own, np.empty((len(own), len(theirs)), self._dtype)
            received[world().rank] = own
            world().exchange(sent, received)
            parts = [(received[peer], theirs) for peer, theirs in zip(peers, rows, strict=True)]
            self._multiply(parts, target[first : first + batch])
        return result

    def _multiply(self, parts: list[tuple[np.ndarray, np.ndarray]], target: np.ndarray) -> None:
        """Each part has some rows of the vectors, as (vector, row), and says which they are."""
        lines, kernel = _kernel()
        width, size = lines * LINE // self._dtype.itemsize, self._blocks.pattern.dimension

        def work(panels: slice) -> None:
            panel, sums = (aligned(size + _HEIGHT, width, dtype=self._dtype) for _ in range(2))
            panel.fill(0)
            for first in range(width * panels.start, width * panels.stop, width):
                for source, rows in parts:
                    _to_panel(source[first : first + width], rows, panel)
                kernel(self._layout, panel, sums)
                _from_panel(sums, target[first : first + width])

        map_threads(work, split(-(-len(target) // width)))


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
    starts: np.ndarray,
    pointers: np.ndarray,
    others: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
    layout: _Layout,
) -> None:
    """Fill in some strips' columns and values. `pointers` says which blocks each atom has."""
    columns, values = layout.columns, layout.values
    for strip in range(first, last):
        atom, top, at = layout.atoms[strip], layout.tops[strip], layout.offsets[strip]
        size, listed = starts[atom + 1] - starts[atom], layout.lists[atom]
        for block in range(pointers[atom], pointers[atom + 1]):
            other = others[block]
            width = starts[other + 1] - starts[other]
            down, across = (1, size) if other < atom else (width, 1)
            for j in range(width):
                columns[listed + j] = starts[other] + j
                for i in range(top, top + _HEIGHT):
                    values[at] = data[sources[block] + i * down + j * across] if i < size else 0
                    at += 1
            listed += width


@bare_kernel
def _to_panel(columns: np.ndarray, rows: np.ndarray, panel: np.ndarray) -> None:
    for top in range(0, columns.shape[1], _ROWS):
        for j in range(columns.shape[0]):
            for i in range(top, min(top + _ROWS, columns.shape[1])):
                panel[np.uint64(rows[i]), j] = columns[j, np.uint64(i)]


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

    def multiply(layout: _Layout, panel: np.ndarray, result: np.ndarray) -> None:
        source, target, numbers = address(panel), address(result), address(layout.values)
        sums, lanes = scratch(room, panel[0, 0]), lanes_of(load_line(source, 0))
        zero, column = fill_line(panel[len(panel) - 1, 0]), address(layout.columns)
        for strip in range(len(layout.atoms)):
            atom, at, top = layout.atoms[strip], layout.offsets[strip], layout.places[strip]
            for k in range(_HEIGHT * lines):
                store(sums, k * lanes, zero)
            for entry in range(layout.lists[atom], layout.lists[atom + 1]):
                row = column[entry] * lines * lanes
                for i in range(_HEIGHT):
                    for line in range(lines):
                        term = load_line(source, row + line * lanes) * numbers[at + i]
                        place = (i * lines + line) * lanes
                        store(sums, place, load_line(sums, place) + term)
                at += _HEIGHT
            for k in range(_HEIGHT * lines):  # the next strip overwrites any spare rows
                store(target, (top * lines + k) * lanes, load_line(sums, k * lanes))

    return lines, variant(multiply, lines)
