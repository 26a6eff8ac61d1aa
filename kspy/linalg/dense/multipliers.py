"""The quickest way to multiply many blocks of vectors by one matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense.exchange import from_blocks
from kspy.linalg.dense.limits import BLOCK, process_grid
from kspy.linalg.dense.matrix import Matrix
from kspy.linalg.dense.operations import product, symmetric_product, triangular_multiply
from kspy.linalg.dense.packed import Packed
from kspy.linalg.dense.strips import Strips
from kspy.linalg.dense.superblocks import SuperblockMatrix
from kspy.parallel.world import world

#: The product with a fixed matrix: it takes a block of vectors, and returns a new one.
Multiplier = Callable[[Matrix], Matrix]

#: Between these dimensions a `Packed` copy beats BLAS. Above them, blocks of states are wide.
_PACKING = range(300, 3000)
_FEW, _SPARSE = 2000, 0.75  # strips pay above so many functions, below this fraction of the work


def _packs(dimension: int, dtype: np.dtype) -> bool:
    return world().size == 1 and dimension in _PACKING and dtype.kind == "f"


def multiplier(blocks: BlockMatrix, dtype: DTypeLike) -> Multiplier:
    """The function B -> A B for a block-sparse A, in one precision."""
    dimension = blocks.pattern.dimension
    if dimension > _FEW and blocks.data.dtype.kind == "f":
        strips = Strips(blocks, dtype)
        # The ranks in a row of the grid all hold the same strips, which must not outgrow a share.
        if strips.fraction < min(_SPARSE, 1 / process_grid(world().size)[1]):
            return strips.multiply
    if _packs(dimension, blocks.data.dtype):
        return Packed(from_blocks(blocks, dtype)).multiply
    return SuperblockMatrix(blocks, dtype).multiply


def multipliers(a: Matrix, dtype: DTypeLike) -> dict[np.dtype, Multiplier]:
    """The functions B -> A B for a dense symmetric A, by type: A's own, and that of `dtype`.

    A's upper triangle may be filled in: PBLAS is far better at general products.
    """

    def multiply(a: Matrix, packed: Callable[[], Packed], b: Matrix) -> Matrix:
        if _packs(a.shape[0], a.dtype) and b.shape[1] > 1:
            return packed().multiply(b)
        return product(a, b) if spread and b.shape[1] > BLOCK else symmetric_product(a, b)

    if spread := world().size > 1:
        a.mirror()
    return {m.dtype: partial(multiply, m, cache(partial(Packed, m))) for m in (a, a.astype(dtype))}


def factored_multiplier(lower: Matrix) -> Multiplier:
    """The function B -> L^T L B, for a lower triangular L."""
    if _packs(lower.shape[0], lower.dtype):
        first, second = Packed(lower, "lower"), Packed(lower, "upper")
        return lambda block: second.multiply(first.multiply(block))
    return lambda block: triangular_multiply(
        lower, triangular_multiply(lower, block.copy()), transpose=True
    )
