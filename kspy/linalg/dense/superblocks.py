"""Sparse times dense at the speed of BLAS, by skipping the superblocks that hold nothing.

A superblock joins the blocks of consecutive atoms into a dense one of about 192 x 192.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense.exchange import from_blocks
from kspy.linalg.dense.matrix import Matrix
from kspy.linalg.dense.operations import product, symmetric_product

_SIDE = 192  # functions along a superblock's edge: enough for a product to run near its peak


def _superblocks(pattern: BlockPattern) -> tuple[np.ndarray, np.ndarray]:
    """Where superblocks of whole atoms start, and which pairs (earlier, later) hold a block."""
    _, first_atoms, superblock = np.unique(pattern.starts[:-1] // _SIDE, True, True)
    filled = np.zeros((len(first_atoms),) * 2, dtype=bool)
    filled[superblock[pattern.whole.rows], superblock[pattern.whole.columns]] = True
    return np.append(pattern.starts[first_atoms], pattern.dimension), filled


def superblock_fraction(pattern: BlockPattern) -> float:
    """The work of a `SuperblockMatrix` product, as a fraction of a dense one's."""
    filled = _superblocks(pattern)[1]
    return float(np.mean(filled | filled.T))


class SuperblockMatrix:
    """A block-sparse symmetric matrix, held dense, that multiplies by its filled superblocks."""

    def __init__(self, blocks: BlockMatrix, dtype: DTypeLike) -> None:
        lower = from_blocks(blocks, dtype)
        starts, filled = _superblocks(blocks.pattern)
        if filled.sum() > 0.4 * filled.size:  # nearly the whole triangle: one product is quicker
            starts, filled = starts[[0, -1]], filled[:1, :1]
        self._diagonal, self._below = [], []
        for superblock, line in enumerate(np.triu(filled, 1)):
            columns = slice(starts[superblock], starts[superblock + 1])
            self._diagonal.append((columns, lower[columns, columns]))
            runs = np.flatnonzero(np.diff(line, prepend=False, append=False)).reshape(-1, 2)
            for rows in (slice(*starts[run]) for run in runs):
                self._below.append((rows, columns, lower[rows, columns]))

    def multiply(self, block: Matrix) -> Matrix:
        result = Matrix.zeros(block.shape, block.dtype)
        for span, superblock in self._diagonal:
            symmetric_product(superblock, block[span, :], into=result[span, :])
        for rows, columns, superblock in self._below:
            product(superblock, block[columns, :], into=result[rows, :])
            product(superblock, block[rows, :], "TN", into=result[columns, :])
        return result
