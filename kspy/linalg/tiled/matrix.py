"""A sparse matrix whose entries are tiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.linalg.ranges import ranges
from kspy.linalg.tiled.ownership import (
    add_tiles,
    batch_count,
    empty_tiles,
    fetch_tiles,
    my_rows,
)
from kspy.linalg.tiled.simd import TILE, add_product, add_transposed_product
from kspy.parallel.threads import map_threads, split, thread_count
from kspy.parallel.world import world


def tile_count(size: int) -> int:
    """The tiles along an edge of so many elements. The last is padded with zeros."""
    return -(-size // TILE)


def tile_norms(tiles: np.ndarray) -> np.ndarray:
    """The Frobenius norm of each tile."""
    norms = np.empty(len(tiles), np.float32)
    map_threads(lambda part: _norms(tiles[part], norms[part]), split(len(tiles)))
    return norms


def united(present: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """A pattern with an entry wherever some rank's has one."""
    rows, columns = np.hstack(world().allgather(present.tocoo().coords))
    return scipy.sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), present.shape)


@dataclass(frozen=True, eq=False)
class TileMatrix:
    """Compressed rows of tiles.

    Entry e is the tile at `places[e]`, transposed if `flipped[e]`. So a transpose copies no tile,
    and a symmetric matrix stores one triangle while its rows list both.

    Under MPI every rank holds this index, but each tile is on one rank only, and all ranks must
    make the same calls. Kernels work on a part: some entries, whose tiles are all on this rank.
    """

    #: In elements.
    shape: tuple[int, int]
    #: The first entry of each row, then the number of entries.
    pointers: np.ndarray
    #: Of each entry; they rise along a row.
    columns: np.ndarray
    places: np.ndarray
    flipped: np.ndarray
    #: The Frobenius norm of each entry, by which products are screened.
    norms: np.ndarray
    #: Those that this rank holds.
    tiles: np.ndarray
    symmetric: bool = False
    #: The first place of each rank's tiles, then the number of places. None if all are here.
    firsts: np.ndarray | None = None

    @classmethod
    def from_tiles(
        cls,
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        tiles: np.ndarray,
        norms: np.ndarray | None = None,
        *,
        symmetric: bool = False,
    ) -> TileMatrix:
        """From this rank's tiles, with the row and column of each; if symmetric, row <= column."""
        norms, firsts = tile_norms(tiles) if norms is None else norms, None
        if world().size > 1:
            shares = world().allgather((rows.astype(np.int32), columns.astype(np.int32), norms))
            firsts = np.cumsum([0, *(len(share[0]) for share in shares)])
            rows, columns, norms = map(np.concatenate, zip(*shares, strict=True))
        if len(rows) > np.iinfo(np.int32).max:
            raise OverflowError(f"{len(rows)} tiles are too many to number in 32 bits")
        places, flipped = np.arange(len(rows), dtype=np.int32), np.zeros(len(rows), bool)
        if symmetric:
            off = rows != columns
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
            places, flipped = np.append(places, places[off]), np.append(flipped, off[off])
        pointers, columns, order = _compress(shape, rows, columns)
        places = places[order]
        entries = columns, places, flipped[order], norms[places]
        return cls(shape, pointers, *entries, tiles, symmetric, firsts)

    @classmethod
    def zeros(
        cls,
        shape: tuple[int, int],
        present: scipy.sparse.sparray,
        dtype: DTypeLike,
        *,
        symmetric: bool = False,
    ) -> TileMatrix:
        """With a tile for each entry of `present`, to be filled and then `measured`."""
        rows, columns = present.tocoo().coords
        mine = my_rows(tile_count(shape[0]))[rows] & ((rows <= columns) | (not symmetric))
        tiles = empty_tiles(int(mine.sum()), dtype)
        map_threads(lambda part: tiles[part].fill(0), split(len(tiles)))
        norms = np.zeros(len(tiles), np.float32)
        return cls.from_tiles(shape, rows[mine], columns[mine], tiles, norms, symmetric=symmetric)

    @classmethod
    def summed(
        cls, shape: tuple[int, int], present: scipy.sparse.csr_array, tiles: np.ndarray
    ) -> TileMatrix:
        """The sum of the ranks' matrices, each with a tile for each entry of its `present`."""
        rows, columns = present.tocoo().coords
        if world().size == 1:
            return cls.from_tiles(shape, rows, columns, tiles)
        total = cls.zeros(shape, united(present), tiles.dtype)
        places = total.places[total.find(rows, columns)]
        assert total.firsts is not None
        add_tiles(total.tiles, total.firsts, np.sort(places), tiles[np.argsort(places)])
        return total.measured()

    def measured(self) -> TileMatrix:
        """With the norms that the tiles have now."""
        norms = np.concatenate(world().allgather(tile_norms(self.tiles)))
        return replace(self, norms=norms[self.places])

    @classmethod
    def identity(cls, size: int, dtype: DTypeLike = np.float64) -> TileMatrix:
        diagonal = np.flatnonzero(my_rows(tile_count(size)))
        present = diagonal[:, None, None] * TILE + np.arange(TILE)[:, None] < size
        tiles = (present * np.eye(TILE)).astype(dtype)
        return cls.from_tiles((size, size), diagonal, diagonal, tiles, symmetric=True)

    @property
    def dtype(self) -> np.dtype:
        return self.tiles.dtype

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.pointers) - 1, dtype=np.int32), np.diff(self.pointers))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """A part, as kernels take it."""
        assert self.firsts is None
        return self.pointers, self.columns, self.places, self.flipped, self.norms, self.tiles

    @property
    def T(self) -> TileMatrix:
        return self if self.symmetric else self._transposed

    @cached_property
    def _transposed(self) -> TileMatrix:
        shape = self.shape[1], self.shape[0]
        pointers, columns, order = _compress(shape, self.columns, self.rows)
        entries = self.places[order], ~self.flipped[order], self.norms[order]
        return TileMatrix(shape, pointers, columns, *entries, self.tiles, firsts=self.firsts)

    def entries_in(self, rows: np.ndarray) -> np.ndarray:
        """The entries of the rows for which a mask is true."""
        return ranges(self.pointers[:-1][rows], np.diff(self.pointers)[rows])

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entry in each given row and column, or -1 where there is none."""
        width = np.int64(tile_count(self.shape[1]))
        keys, wanted = np.append(self.rows * width + self.columns, -1), rows * width + columns
        found = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[found] == wanted, found, -1)

    def _part(self, entries: np.ndarray, places: np.ndarray, tiles: np.ndarray) -> TileMatrix:
        """Some ascending entries, whose tiles are at these places in a local array."""
        index = self.columns[entries], places.astype(np.int32), self.flipped[entries]
        pointers = np.searchsorted(entries, self.pointers)
        return TileMatrix(self.shape, pointers, *index, self.norms[entries], tiles)

    def is_here(self, entries: np.ndarray | slice) -> np.ndarray:
        """For some entries, whether this rank holds their tiles."""
        first = 0 if self.firsts is None else self.firsts[world().rank]
        return (first <= self.places[entries]) & (self.places[entries] < first + len(self.tiles))

    @property
    def own(self) -> TileMatrix:
        """The part that this rank holds. Its tiles are no copies."""
        return self if self.firsts is None else self._own

    @cached_property
    def _own(self) -> TileMatrix:
        assert self.firsts is not None
        entries = np.flatnonzero(self.is_here(slice(None)))
        return self._part(entries, self.places[entries] - self.firsts[world().rank], self.tiles)

    def fetch(self, entries: np.ndarray) -> TileMatrix:
        """The part with some ascending entries, from whichever ranks hold their tiles."""
        if self.firsts is None:
            return self._part(entries, self.places[entries], self.tiles)
        if world().total(bool(self.is_here(entries).all())) == world().size:
            return self._part(entries, self.places[entries] - self.firsts[world().rank], self.tiles)
        wanted, places = np.unique(self.places[entries], return_inverse=True)
        return self._part(entries, places, fetch_tiles(self.tiles, self.firsts, wanted))

    def reading(self, entries: np.ndarray) -> Iterator[TileMatrix]:
        """Parts that between them have these entries: `own`, then batches from other ranks."""
        yield self.own
        for batch in self._elsewhere(entries):
            yield self.fetch(batch)

    def writing(self, entries: np.ndarray) -> Iterator[TileMatrix]:
        """Parts in which to set elements of these entries, which must be zero so far.

        The first is `own`. Each other one is added to its owners' tiles once the caller goes on.
        """
        yield self.own
        for batch in self._elsewhere(entries):
            assert self.firsts is not None
            wanted, places = np.unique(self.places[batch], return_inverse=True)
            tiles = empty_tiles(len(wanted), self.dtype)
            tiles.fill(0)
            yield self._part(batch, places, tiles)
            add_tiles(self.tiles, self.firsts, wanted, tiles)

    def _elsewhere(self, entries: np.ndarray) -> Iterator[np.ndarray]:
        """Those entries whose tiles other ranks hold, in batches that draw evenly on the owners."""
        if self.firsts is not None:
            entries = np.sort(entries[~self.is_here(entries)])
            count = batch_count(len(entries), self.dtype)
            batches = self.places[entries] % count  # a tile's two entries stay together
            yield from (entries[batches == batch] for batch in range(count))

    def astype(self, dtype: DTypeLike) -> TileMatrix:
        """In that precision; itself if it is already."""
        if self.dtype == dtype:
            return self
        tiles = empty_tiles(len(self.tiles), dtype)
        map_threads(lambda part: np.copyto(tiles[part], self.tiles[part]), split(len(tiles)))
        return replace(self, tiles=tiles)

    def norm_matrix(self) -> scipy.sparse.csr_array:
        """The norm of each tile, as one element."""
        shape = tile_count(self.shape[0]), tile_count(self.shape[1])
        return scipy.sparse.csr_array((self.norms, self.columns, self.pointers), shape=shape)

    def trace(self) -> float:
        own = self.own
        diagonal = own.tiles[own.places[own.rows == own.columns]]
        return world().total(float(np.trace(diagonal, axis1=1, axis2=2).sum(dtype=np.float64)))

    def dot(self, other: TileMatrix) -> float:
        """Tr(A^T B), the sum of the products of corresponding elements."""
        sums, half = np.zeros(len(self.pointers) - 1), self.symmetric and other.symmetric
        rows = my_rows(len(sums))
        a, b = (matrix.fetch(matrix.entries_in(rows)).arrays for matrix in (self, other))
        map_threads(
            lambda part: _dot(part.start, part.stop, a, b, half, sums),
            split(len(sums), 4 * thread_count()),
        )
        return world().total(float(sums.sum()))

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """The matrix times an array of `TILE` columns, which every rank holds."""
        own = self.own.arrays
        padded = np.zeros((tile_count(self.shape[1]), TILE, TILE), self.dtype)
        padded.reshape(-1, TILE)[: self.shape[1]] = vectors
        result = np.zeros((tile_count(self.shape[0]), TILE, TILE), self.dtype)
        map_threads(
            lambda part: _apply(part.start, part.stop, own, padded, result),
            split(len(result), 1 if len(self.columns) < 2000 else 4 * thread_count()),
        )
        return world().sum(result).reshape(-1, TILE)[: self.shape[0]]


def _compress(
    shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row pointers and columns, and the order that sorts the entries by row and then column."""
    order = np.argsort(rows.astype(np.int64) * tile_count(shape[1]) + columns, kind="stable")
    pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=tile_count(shape[0]))))
    return pointers, columns[order].astype(np.int32), order


@bare_kernel
def _norms(tiles: np.ndarray, norms: np.ndarray) -> None:
    for t in range(len(tiles)):
        squares = 0.0
        for i in range(TILE):
            for j in range(TILE):
                squares += np.float64(tiles[t, i, j]) ** 2
        norms[t] = np.sqrt(squares)


@bare_kernel
def _dot(first: int, last: int, a: tuple, b: tuple, half: bool, sums: np.ndarray) -> None:
    a_pointers, a_columns, a_places, a_flipped, _, a_tiles = a
    b_pointers, b_columns, b_places, b_flipped, _, b_tiles = b
    for row in range(first, last):
        f = b_pointers[row]
        for e in range(a_pointers[row], a_pointers[row + 1]):
            column = a_columns[e]
            while f < b_pointers[row + 1] and b_columns[f] < column:
                f += 1
            if f == b_pointers[row + 1] or b_columns[f] != column or (half and column < row):
                continue
            p, q, total = a_places[e], b_places[f], 0.0
            if a_flipped[e] == b_flipped[f]:
                for i in range(TILE):
                    for j in range(TILE):
                        total += np.float64(a_tiles[p, i, j]) * b_tiles[q, i, j]
            else:
                for i in range(TILE):
                    for j in range(TILE):
                        total += np.float64(a_tiles[p, i, j]) * b_tiles[q, j, i]
            sums[row] += 2 * total if half and column > row else total


@bare_kernel
def _apply(first: int, last: int, matrix: tuple, vectors: np.ndarray, result: np.ndarray) -> None:
    pointers, columns, places, flipped, _, tiles = matrix
    for row in range(first, last):
        for e in range(pointers[row], pointers[row + 1]):
            if flipped[e]:
                add_transposed_product(result, row, tiles, places[e], vectors, columns[e])
            else:
                add_product(result, row, tiles, places[e], vectors, columns[e])
