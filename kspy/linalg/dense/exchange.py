"""Between block-sparse matrices and dense ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.jit.simd import address
from kspy.linalg.blocks import BlockMatrix, BlockPattern, Parcel
from kspy.linalg.dense.dtypes import in_precision
from kspy.linalg.dense.matrix import Matrix
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world


def from_blocks(blocks: BlockMatrix, dtype: DTypeLike = np.float64) -> Matrix:
    """The lower triangle of a block-sparse matrix, with zeros above."""
    p = blocks.pattern
    dense = Matrix.zeros((p.dimension,) * 2, in_precision(blocks.data.dtype, dtype))
    _exchange(p, Parcel(p.rows, p.columns, p.offsets, blocks.data), dense, to_dense=True)
    if p.whole is not p:
        for parcel in world().alltoall([p.parcel(own, blocks.data) for own in _routes(p, dense)]):
            _exchange(p, parcel, dense, to_dense=True)
    return dense


def to_blocks(dense: Matrix, pattern: BlockPattern) -> BlockMatrix:
    """The pattern's part of a symmetric matrix that is given by its lower triangle."""
    blocks, p = BlockMatrix.zeros(pattern, in_precision(dense.dtype, float)), pattern
    _exchange(p, Parcel(p.rows, p.columns, p.offsets, blocks.data), dense, to_dense=False)
    p.add_ranks_parts(blocks.data)
    if p.whole is not p:
        filled = []
        for rows, columns in world().alltoall(
            [(p.rows[s], p.columns[s]) for s in _routes(p, dense)]
        ):
            offsets = np.append(0, np.cumsum(p.sizes[rows] * p.sizes[columns]))
            filled.append(Parcel(rows, columns, offsets, np.zeros(offsets[-1], blocks.data.dtype)))
            _exchange(p, filled[-1], dense, to_dense=False)
        for parcel in world().alltoall(filled):
            blocks.add_parcel(1.0, parcel)
    pairs = pattern.diagonal_elements
    blocks.data[np.maximum(*pairs)] = blocks.data[np.minimum(*pairs)].conj()
    return blocks


def _routes(pattern: BlockPattern, dense: Matrix) -> list[np.ndarray]:
    """For each other rank, the off-diagonal blocks here of which its dense share has elements."""
    atoms = np.repeat(np.arange(len(pattern.sizes)), pattern.sizes)
    own = np.zeros((2, len(pattern.sizes)), bool)
    own[0, atoms[dense.columns]] = own[1, atoms[dense.rows]] = True
    rows, columns = pattern.rows, pattern.columns
    return [
        np.flatnonzero(first[rows] & second[columns] & (rows != columns) & (rank != world().rank))
        for rank, (first, second) in enumerate(world().allgather(own))
    ]


def _exchange(pattern: BlockPattern, blocks: Parcel, dense: Matrix, to_dense: bool) -> None:
    """Copy the elements that this rank's dense share has from some blocks, or into them."""
    slots = np.full((2, pattern.dimension), -1)
    slots[0, dense.columns] = np.arange(len(dense.columns))
    slots[1, dense.rows] = np.arange(len(dense.rows))
    target = slots, dense.storage.ravel(order="F"), dense.storage.shape[0], to_dense
    rows, columns, offsets, data = blocks
    map_threads(
        lambda s: _copy(pattern.starts, rows[s], columns[s], offsets[s], data, *target),
        split(len(rows)),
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
