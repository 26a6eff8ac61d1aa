"""Between block-sparse matrices, which every rank holds whole, and dense ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.jit.simd import address
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense.dtypes import in_precision
from kspy.linalg.dense.matrix import Matrix
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world


def from_blocks(blocks: BlockMatrix, dtype: DTypeLike = np.float64) -> Matrix:
    """The lower triangle of a block-sparse matrix, with zeros above."""
    dense = Matrix.zeros((blocks.pattern.dimension,) * 2, in_precision(blocks.data.dtype, dtype))
    _exchange(blocks, dense, to_dense=True)
    return dense


def to_blocks(dense: Matrix, pattern: BlockPattern) -> BlockMatrix:
    """The pattern's part of a symmetric matrix that is given by its lower triangle."""
    blocks = BlockMatrix.zeros(pattern, in_precision(dense.dtype, float))
    _exchange(blocks, dense, to_dense=False)
    world().sum(blocks.data)
    pairs = pattern.diagonal_elements
    blocks.data[np.maximum(*pairs)] = blocks.data[np.minimum(*pairs)].conj()
    return blocks


def _exchange(blocks: BlockMatrix, dense: Matrix, to_dense: bool) -> None:
    p = blocks.pattern
    slots = np.full((2, p.dimension), -1)
    slots[0, dense.columns] = np.arange(len(dense.columns))
    slots[1, dense.rows] = np.arange(len(dense.rows))
    flat, stride = dense.storage.ravel(order="F"), dense.storage.shape[0]
    map_threads(
        lambda s: _copy(
            p.starts,
            p.rows[s],
            p.columns[s],
            p.offsets[s],
            blocks.data,
            slots,
            flat,
            stride,
            to_dense,
        ),
        split(len(p.rows)),
    )


@bare_kernel
def _copy(
    starts: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    offsets: np.ndarray,
    data: np.ndarray,
    slots: np.ndarray,
    dense: np.ndarray,
    stride: int,
    to_dense: bool,
) -> None:
    """Element (i, j) of a block, for i <= j, mirrors element (j, i) of the dense matrix."""
    values, elements, places = address(data), address(dense), address(slots[1])
    for block in range(len(rows)):
        top, left, right = starts[rows[block]], starts[columns[block]], starts[columns[block] + 1]
        for i in range(top, starts[rows[block] + 1]):
            if slots[0, i] < 0:
                continue
            line, column = offsets[block] + (i - top) * (right - left) - left, slots[0, i] * stride
            for j in range(max(i, left), right):
                if places[j] < 0:
                    continue
                if to_dense:
                    elements[column + places[j]] = np.conj(values[line + j])
                else:
                    values[line + j] = np.conj(elements[column + places[j]])
