"""Between a matrix of atoms' blocks and the same matrix in tiles."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.tiled.matrix import TileMatrix, empty_tiles, tile_count
from kspy.linalg.tiled.simd import TILE
from kspy.parallel.threads import map_threads, split, thread_count


def tile_pattern(size: int, present: scipy.sparse.csr_array) -> BlockPattern:
    """The pattern whose blocks are tiles: those for which `present` has an entry."""
    sizes = np.minimum(TILE, size - TILE * np.arange(tile_count(size)))
    return BlockPattern(sizes, *present.tocoo().coords)


def tiles_touched(starts: np.ndarray, sizes: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """For each run of functions among so many, an entry for each tile that it lies in."""
    firsts, counts = starts // TILE, (starts + sizes - 1) // TILE + 1 - starts // TILE
    pointers = np.append(0, np.cumsum(counts))
    tiles = np.arange(pointers[-1]) + np.repeat(firsts - pointers[:-1], counts)
    entries = np.ones(len(tiles), np.float32), tiles, pointers
    return scipy.sparse.csr_array(entries, shape=(len(starts), tile_count(size)))


class Tiling:
    """The atoms' functions, in an order that keeps neighbours together, cut into tiles."""

    def __init__(self, pattern: BlockPattern, order: np.ndarray | None = None) -> None:
        """`order` lists the atoms; by default they stay as they are."""
        self.pattern, sizes = pattern, pattern.sizes
        order = np.arange(len(sizes)) if order is None else order
        #: Where each atom's functions start in the new order.
        self.starts = np.empty(len(sizes), np.int64)
        self.starts[order] = np.cumsum(sizes[order]) - sizes[order]
        touched = tiles_touched(self.starts, sizes, pattern.dimension)
        entries = np.ones(len(pattern.rows), np.float32), pattern.columns, pattern.row_pointers
        half = touched.T @ scipy.sparse.csr_array(entries, shape=(len(sizes),) * 2) @ touched
        #: Has an entry for each tile that holds part of a block.
        self.present = scipy.sparse.csr_array(half + half.T)

    def to_tiles(self, matrix: BlockMatrix, dtype: DTypeLike = np.float64) -> TileMatrix:
        """Of a matrix on the tiling's pattern."""
        rows, columns = scipy.sparse.triu(self.present).coords
        tiles, shape = empty_tiles(len(rows), dtype), (self.pattern.dimension,) * 2
        map_threads(lambda part: tiles[part].fill(0), split(len(tiles)))
        unfilled = np.zeros(len(rows), np.float32)
        index = TileMatrix.from_tiles(shape, rows, columns, tiles, unfilled, symmetric=True)
        self._exchange(matrix.data, index, to_tiles=True)
        return TileMatrix.from_tiles(shape, rows, columns, tiles, symmetric=True)

    def to_blocks(self, matrix: TileMatrix) -> BlockMatrix:
        """The pattern's part of a symmetric matrix."""
        blocks = BlockMatrix.zeros(self.pattern)
        self._exchange(blocks.data, matrix, to_tiles=False)
        return blocks

    def _exchange(self, data: np.ndarray, matrix: TileMatrix, to_tiles: bool) -> None:
        p, tiled = self.pattern, matrix.arrays
        map_threads(
            lambda s: _exchange(
                self.starts, p.sizes, p.rows[s], p.columns[s], p.offsets[s], data, tiled, to_tiles
            ),
            split(len(p.rows), 4 * thread_count()),
        )


@bare_kernel
def _exchange(
    starts: np.ndarray,
    sizes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    offsets: np.ndarray,
    data: np.ndarray,
    matrix: tuple,
    to_tiles: bool,
) -> None:
    pointers, tile_columns, places, flipped, _, tiles = matrix
    for block in range(len(rows)):
        top, left = starts[rows[block]], starts[columns[block]]
        height, width = sizes[rows[block]], sizes[columns[block]]
        for row in range(top // TILE, (top + height - 1) // TILE + 1):
            for column in range(left // TILE, (left + width - 1) // TILE + 1):
                e, end = pointers[row], pointers[row + 1]
                while e < end:  # bisection
                    middle = (e + end) // 2
                    e, end = (middle + 1, end) if tile_columns[middle] < column else (e, middle)
                if e == pointers[row + 1] or tile_columns[e] != column:
                    continue
                tile = tiles[places[e]].T if flipped[e] else tiles[places[e]]
                for i in range(max(top - row * TILE, 0), min(top + height - row * TILE, TILE)):
                    at = offsets[block] + (row * TILE + i - top) * width + column * TILE - left
                    low, high = left - column * TILE, left + width - column * TILE
                    for j in range(max(low, 0), min(high, TILE)):
                        if not to_tiles:
                            data[at + j] = tile[i, j]
                        else:
                            tile[i, j] = data[at + j]
                            if row == column:
                                tile[j, i] = data[at + j]
