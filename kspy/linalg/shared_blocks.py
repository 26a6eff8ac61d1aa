"""The share of a block-sparse matrix that one rank holds, and how blocks move between ranks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern, Parcel
from kspy.linalg.ranges import ranges
from kspy.parallel.spread import Spread
from kspy.parallel.world import world

if TYPE_CHECKING:
    import scipy.sparse


class SharedPattern(BlockPattern):
    """This rank's blocks of a pattern at the Gamma point.

    Every rank holds the diagonal blocks, and any other block is on exactly one. All ranks must
    make the same calls on matrices with such a pattern.
    """

    def __init__(self, whole: BlockPattern, mine: np.ndarray) -> None:
        """`mine` is a mask or the indices of this rank's blocks in the whole pattern."""
        super().__init__(whole.sizes, whole.rows[mine], whole.columns[mine])
        self._whole = whole
        self.counts_diagonal = world().rank == 0

    @property
    def whole(self) -> BlockPattern:
        return self._whole

    def same_as(self, other: BlockPattern) -> bool:
        return self is other

    def with_sizes(self, sizes: np.ndarray) -> SharedPattern:
        return SharedPattern(self.whole.with_sizes(sizes), self.in_whole)

    def total(self, numbers: np.ndarray) -> np.ndarray:
        return world().sum(numbers)

    def add_ranks_parts(self, data: np.ndarray) -> None:
        diagonal = self.diagonal_elements[0]
        data[diagonal] = world().sum(data[diagonal])

    def from_other_ranks(self, data: np.ndarray, wanted: BlockPattern) -> Iterator[Parcel]:
        ranks, off_diagonal = world(), self.rows != self.columns
        if wanted is self:
            return
        if wanted.whole is wanted:
            own = self.parcel(np.flatnonzero(off_diagonal), data)
            for root in range(ranks.size):
                parcel = ranks.broadcast(own, root)
                if root != ranks.rank:
                    yield parcel
            return
        # Between geometries few blocks change their rank.
        blocks = self.whole.find(wanted.rows, wanted.columns)
        lacking = blocks[(blocks >= 0) & (wanted.rows != wanted.columns)]
        holders = self._holders[lacking]
        asked = ranks.send_arrays(
            [lacking[(holders == rank) & (rank != ranks.rank)] for rank in range(ranks.size)]
        )
        found = (np.searchsorted(self.in_whole, blocks) for blocks in asked)
        yield from ranks.alltoall([self.parcel(blocks, data) for blocks in found])

    @cached_property
    def in_whole(self) -> np.ndarray:
        """The index of each of this rank's blocks in the whole pattern."""
        return self.whole.find(self.rows, self.columns)

    @cached_property
    def _holders(self) -> np.ndarray:
        """The rank that holds each off-diagonal block of the whole pattern."""
        holders = np.zeros(len(self.whole.rows), np.int32)
        holders[self.in_whole] = world().rank
        return world().sum(holders)


def blocks_among(matrix: BlockMatrix, groups: scipy.sparse.csr_array) -> BlockMatrix:
    """A matrix that has here at least the blocks between two atoms of one group, from any rank.

    `groups` has a row for each of this rank's groups, with an entry for each atom. The result is
    only for looking up blocks.
    """
    whole = matrix.pattern.whole
    if whole is matrix.pattern:
        return matrix
    blocks = whole.find(*(groups.T @ groups).tocoo().coords)
    return matrix.on(SharedPattern(whole, blocks[blocks >= 0]))


def largest_elements(matrix: BlockMatrix) -> np.ndarray:
    """The size of the largest element of each block of the whole pattern."""
    own, whole = matrix.pattern, matrix.pattern.whole
    largest = np.zeros(len(whole.rows))
    counted = (own.rows != own.columns) | own.counts_diagonal
    sizes = np.maximum.reduceat(np.abs(matrix.data), own.offsets[:-1])
    largest[whole.find(own.rows, own.columns)] = sizes * counted
    return own.total(largest)


def spread_blocks(matrix: BlockMatrix) -> np.ndarray | Spread:
    """The data of the whole matrix, without gathering it."""
    own, whole = matrix.pattern, matrix.pattern.whole
    if whole is own:
        return matrix.data
    starts = whole.offsets[whole.find(own.rows, own.columns)]

    def read(start: int, stop: int) -> np.ndarray:
        first = max(int(np.searchsorted(starts, start, "right")) - 1, 0)
        blocks = np.arange(first, np.searchsorted(starts, stop))
        blocks = blocks[(own.rows[blocks] != own.columns[blocks]) | own.counts_diagonal]
        _, _, offsets, data = own.parcel(blocks, matrix.data)
        places = ranges(starts[blocks], np.diff(offsets))
        inside, piece = (start <= places) & (places < stop), np.zeros(stop - start, data.dtype)
        piece[places[inside] - start] = data[inside]
        return world().sum(piece)

    return Spread((whole.stored,), matrix.data.dtype, read)


def share_blocks(whole: BlockPattern, spins: np.ndarray | Spread) -> tuple[BlockMatrix, ...]:
    """Matrices from what `spread_blocks` gave for each. A rank keeps a run of the blocks."""
    if not isinstance(spins, Spread):
        return tuple(BlockMatrix(whole, data) for data in spins)
    own = SharedPattern(
        whole, np.array_split(np.arange(len(whole.rows)), world().size)[world().rank]
    )
    places = ranges(whole.offsets[own.in_whole], np.diff(own.offsets))
    return tuple(BlockMatrix(own, data.take(places)) for data in spins)
