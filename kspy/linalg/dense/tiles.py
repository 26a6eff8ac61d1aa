"""Sparse times dense at the speed of BLAS, by skipping the large tiles that hold nothing."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense.exchange import from_blocks
from kspy.linalg.dense.matrix import Matrix
from kspy.linalg.dense.operations import product, symmetric_product

_TILE = 192  # functions along a tile's edge: enough for a product to run near its peak


def _tiles(pattern: BlockPattern) -> tuple[np.ndarray, np.ndarray]:
    """Where tiles of whole atoms start, and which pairs (earlier, later) hold a block."""
    _, first_atoms, tile = np.unique(pattern.starts[:-1] // _TILE, True, True)
    filled = np.zeros((len(first_atoms),) * 2, dtype=bool)
    filled[tile[pattern.whole.rows], tile[pattern.whole.columns]] = True
    return np.append(pattern.starts[first_atoms], pattern.dimension), filled


def tile_share(pattern: BlockPattern) -> float:
    """The work of a `TiledMatrix` product, as a share of a dense one's."""
    filled = _tiles(pattern)[1]
    return float(np.mean(filled | filled.T))


class TiledMatrix:
    """A block-sparse symmetric matrix that multiplies dense ones."""

    def __init__(self, blocks: BlockMatrix, dtype: DTypeLike) -> None:
        lower = from_blocks(blocks, dtype)
        starts, filled = _tiles(blocks.pattern)
        if filled.sum() > 0.4 * filled.size:  # nearly the whole triangle: one product is quicker
            starts, filled = starts[[0, -1]], filled[:1, :1]
        self._diagonal, self._below = [], []
        for tile, line in enumerate(np.triu(filled, 1)):
            columns = slice(starts[tile], starts[tile + 1])
            self._diagonal.append((columns, lower[columns, columns]))
            runs = np.flatnonzero(np.diff(line, prepend=False, append=False)).reshape(-1, 2)
            for rows in (slice(*starts[run]) for run in runs):
                self._below.append((rows, columns, lower[rows, columns]))

    def multiply(self, block: Matrix) -> Matrix:
        result = Matrix.zeros(block.shape, block.dtype)
        for span, tile in self._diagonal:
            symmetric_product(tile, block[span, :], into=result[span, :])
        for rows, columns, tile in self._below:
            product(tile, block[columns, :], into=result[rows, :])
            product(tile, block[rows, :], "TN", into=result[columns, :])
        return result
