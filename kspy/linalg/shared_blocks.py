"""The share of a block-sparse matrix that one rank holds, and how blocks move between ranks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern, Parcel
from kspy.parallel.spread import Spread
from kspy.parallel.world import world


class SharedPattern(BlockPattern):
    """This rank's blocks of a pattern at the Gamma point.

    Every rank holds the diagonal blocks, and any other block is on exactly one. All ranks must
    make the same calls on matrices with such a pattern.
    """

    def __init__(self, whole: BlockPattern, mine: np.ndarray) -> None:
        """`mine` picks blocks of the whole pattern."""
        super().__init__(whole.sizes, whole.rows[mine], whole.columns[mine])
        self._whole = whole
        self.counts_diagonal = world().rank == 0

    @property
    def whole(self) -> BlockPattern:
        return self._whole

    def same_as(self, other: BlockPattern) -> bool:
        return self is other

    def with_sizes(self, sizes: np.ndarray) -> SharedPattern:
        return SharedPattern(self.whole.with_sizes(sizes), self.whole.find(self.rows, self.columns))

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
        held = self.whole.find(wanted.rows, wanted.columns) >= 0
        lacking = held & (self.find(wanted.rows, wanted.columns) < 0)
        asked = ranks.allgather((wanted.rows[lacking], wanted.columns[lacking]))
        found = (self.find(*pairs) for pairs in asked)
        yield from ranks.alltoall([self.parcel(blocks[blocks >= 0], data) for blocks in found])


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
        places = np.repeat(starts[blocks] - offsets[:-1], np.diff(offsets)) + np.arange(len(data))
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
    shifts = whole.offsets[whole.find(own.rows, own.columns)] - own.offsets[:-1]
    places = np.repeat(shifts, np.diff(own.offsets)) + np.arange(own.stored)
    matrices = tuple(BlockMatrix.zeros(own, spins.dtype) for _ in range(len(spins)))
    for matrix, data in zip(matrices, spins, strict=True):
        for start, piece in data.pieces():
            inside = slice(*np.searchsorted(places, [start, start + len(piece)]))
            matrix.data[inside] = piece[places[inside] - start, 0]
    return matrices
