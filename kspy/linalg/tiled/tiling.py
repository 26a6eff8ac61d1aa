"""Between a matrix of atoms' blocks and the same matrix in tiles."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.ranges import ranges
from kspy.linalg.shared_blocks import SharedPattern
from kspy.linalg.tiled.indexing import tile_count
from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.ownership import my_rows
from kspy.linalg.tiled.remote import parts_to_read, parts_to_write
from kspy.linalg.tiled.simd import TILE
from kspy.parallel.threads import map_threads, thread_count
from kspy.parallel.world import world


def tile_pattern(size: int, present: scipy.sparse.csr_array, *, shared: bool) -> BlockPattern:
    """The pattern whose blocks are tiles: those for which `present` has an entry.

    If it is `shared`, a rank holds the blocks in its own rows of tiles.
    """
    sizes = np.minimum(TILE, size - TILE * np.arange(tile_count(size)))
    whole = BlockPattern(sizes, *present.tocoo().coords)
    if not shared or world().size == 1:
        return whole
    return SharedPattern(whole, my_rows(len(sizes))[whole.rows])


def tiles_touched(starts: np.ndarray, sizes: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """A sparse matrix with a row for each run of functions, and an entry for each tile it lies in.

    `size` is the number of all functions.
    """
    firsts, counts = starts // TILE, (starts + sizes - 1) // TILE + 1 - starts // TILE
    pointers, tiles = np.append(0, np.cumsum(counts)), ranges(firsts, counts)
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
        half = self._touched_by(pattern.whole)
        #: The pattern of the tiles that hold part of a block, on any rank.
        self.present = scipy.sparse.csr_array(half + half.T)
        #: The row and column of each tile in which this rank's blocks lie.
        self._mine = (
            (half if pattern.whole is pattern else self._touched_by(pattern)).tocoo().coords
        )

    def _touched_by(self, pattern: BlockPattern) -> scipy.sparse.csr_array:
        """The pattern of the tiles in which the stored blocks lie, without their mirrors."""
        touched = tiles_touched(self.starts, pattern.sizes, pattern.dimension)
        entries = np.ones(len(pattern.rows), np.float32), pattern.columns, pattern.row_pointers
        blocks = scipy.sparse.csr_array(entries, shape=(len(pattern.sizes),) * 2)
        return touched.T @ blocks @ touched

    def to_tiles(self, matrix: BlockMatrix, dtype: DTypeLike = np.float64) -> TileMatrix:
        """The tiles of a matrix on the tiling's pattern."""
        p = self.pattern
        tiled = TileMatrix.zeros((p.dimension,) * 2, self.present, dtype, symmetric=True)
        # A block that every rank holds is left to the tile's owner.
        sent = np.flatnonzero((p.rows != p.columns) & (p.whole is not p))
        parts = parts_to_write(tiled, *(self._mine if len(sent) else (sent, sent)))
        self._exchange(np.arange(len(p.rows)), matrix.data, next(parts), to_tiles=True)
        for part in parts:
            self._exchange(sent, matrix.data, part, to_tiles=True)
        return tiled.measured()

    def to_blocks(self, matrix: TileMatrix) -> BlockMatrix:
        """The pattern's blocks of a symmetric matrix."""
        blocks, every = BlockMatrix.zeros(self.pattern), np.arange(len(self.pattern.rows))
        for part in parts_to_read(matrix, *self._mine):
            self._exchange(every, blocks.data, part, to_tiles=False)
        return blocks

    def _exchange(
        self, blocks: np.ndarray, data: np.ndarray, part: TileMatrix, to_tiles: bool
    ) -> None:
        p, tiled = self.pattern, part.arrays
        map_threads(
            lambda s: _exchange(
                self.starts, p.sizes, p.rows[s], p.columns[s], p.offsets[s], data, tiled, to_tiles
            ),
            np.array_split(blocks, 4 * thread_count()),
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
