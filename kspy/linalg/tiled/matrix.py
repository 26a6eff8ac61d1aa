"""A sparse matrix whose entries are tiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.linalg.ranges import ranges
from kspy.linalg.tiled.ownership import (
    ENTRY,
    add_tiles,
    batch_count,
    empty_tiles,
    fetch_tiles,
    my_rows,
    row_ranks,
    send_by_rank,
    to_row_owners,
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
    """The sum over the ranks of a sparse matrix with one number for each tile."""
    if world().size == 1:
        return present
    own = present.tocoo()
    *coordinates, data = map(
        np.concatenate, zip(*world().allgather((*own.coords, own.data)), strict=True)
    )
    return scipy.sparse.csr_array((data, coordinates), present.shape)


def entries_in(pointers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The entries of some compressed rows, which are given by their numbers or by a mask."""
    return ranges(pointers[:-1][rows], np.diff(pointers)[rows])


class _Holding(NamedTuple):
    """Where the tiles of a matrix lie under MPI."""

    #: This rank's tiles.
    part: TileMatrix
    #: The first place of each rank's tiles, then the number of places.
    firsts: np.ndarray

    def has(self, places: np.ndarray) -> np.ndarray:
        return (self.firsts[world().rank] <= places) & (places < self.firsts[world().rank + 1])


@dataclass(frozen=True, eq=False)
class TileMatrix:
    """Compressed rows of tiles.

    Entry e is the tile at `places[e]`, transposed if `flipped[e]`. So a transpose copies no tile,
    and a symmetric matrix stores one triangle while its rows list both.

    Under MPI each tile is on one rank, a rank lists the entries of its own rows only, and all ranks
    must make the same calls. Kernels work on a part: some entries, with all their tiles at hand.
    """

    #: In elements.
    shape: tuple[int, int]
    #: The first entry of each row, then the number of entries.
    pointers: np.ndarray
    #: The column of each entry; they rise along a row.
    columns: np.ndarray
    places: np.ndarray
    flipped: np.ndarray
    #: The Frobenius norm of each entry, by which products are screened.
    norms: np.ndarray
    #: The tiles that this rank holds.
    tiles: np.ndarray
    symmetric: bool = False
    #: None for a part, and without MPI.
    holding: _Holding | None = None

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
        norms = tile_norms(tiles) if norms is None else norms
        places, flipped = np.arange(len(tiles), dtype=np.int32), np.zeros(len(tiles), bool)
        if symmetric:
            off = rows != columns
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
            places, flipped = np.append(places, places[off]), np.append(flipped, off[off])
        pointers, columns, order = _compress(shape, rows, columns)
        places = places[order]
        own = cls(shape, pointers, columns, places, flipped[order], norms[places], tiles, symmetric)
        return own._joined()

    def _joined(self) -> TileMatrix:
        """The matrix that the ranks' parts make up."""
        if world().size == 1:
            return self
        firsts = np.cumsum([0, *world().allgather(len(self.tiles))])
        records = self._records(slice(None))
        records["place"] += firsts[world().rank]
        return replace(self, holding=_Holding(self, firsts))._listing(
            to_row_owners(records, self._height)
        )

    def _records(self, entries: np.ndarray | slice) -> np.ndarray:
        fields = self.rows, self.columns, self.places, self.flipped, self.norms
        return np.rec.fromarrays([field[entries] for field in fields], ENTRY).view(
            ENTRY, np.ndarray
        )

    def _listing(self, records: np.ndarray) -> TileMatrix:
        """The same matrix, with these entries listed here."""
        pointers, columns, order = _compress(self.shape, records["row"], records["column"])
        places, flipped, norms = (records[name][order] for name in ("place", "flipped", "norm"))
        return replace(
            self, pointers=pointers, columns=columns, places=places, flipped=flipped, norms=norms
        )

    @classmethod
    def zeros(
        cls,
        shape: tuple[int, int],
        present: scipy.sparse.csr_array,
        dtype: DTypeLike,
        *,
        symmetric: bool = False,
    ) -> TileMatrix:
        """With a tile for each entry of `present`, to be filled and then `measured`."""
        mine = np.flatnonzero(my_rows(tile_count(shape[0])))
        rows = np.repeat(mine, np.diff(present.indptr)[mine])
        columns = present.indices[entries_in(present.indptr, mine)]
        if symmetric:
            rows, columns = rows[rows <= columns], columns[rows <= columns]
        tiles = empty_tiles(len(rows), dtype)
        map_threads(lambda part: tiles[part].fill(0), split(len(tiles)))
        norms = np.zeros(len(tiles), np.float32)
        return cls.from_tiles(shape, rows, columns, tiles, norms, symmetric=symmetric)

    def measured(self) -> TileMatrix:
        """With the norms that the tiles have now."""
        return replace(self.own, norms=tile_norms(self.tiles)[self.own.places])._joined()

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
    def _height(self) -> int:
        return len(self.pointers) - 1

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self._height, dtype=np.int32), np.diff(self.pointers))

    @property
    def own(self) -> TileMatrix:
        """The part whose tiles this rank holds, in whichever rows. They are no copies."""
        return self.holding.part if self.holding else self

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """A part, as kernels take it."""
        assert not self.holding
        return self.pointers, self.columns, self.places, self.flipped, self.norms, self.tiles

    @property
    def T(self) -> TileMatrix:
        return self if self.symmetric else self._transposed

    @cached_property
    def _transposed(self) -> TileMatrix:
        shape = self.shape[1], self.shape[0]
        if self.holding:
            records = self._records(slice(None))
            records["row"], records["column"] = self.columns, self.rows
            records["flipped"] = ~self.flipped
            holding = self.holding._replace(part=self.own.T)
            listed = to_row_owners(records, tile_count(shape[0]))
            return replace(self, shape=shape, holding=holding)._listing(listed)
        pointers, columns, order = _compress(shape, self.columns, self.rows)
        entries = self.places[order], ~self.flipped[order], self.norms[order]
        return TileMatrix(shape, pointers, columns, *entries, self.tiles)

    def listing_rows(self, rows: np.ndarray) -> TileMatrix:
        """The matrix with at least these rows listed here, whichever ranks they belong to."""
        if not self.holding:
            return self
        # Ranks must send one type, and SciPy gives an empty matrix 32-bit indices.
        rows = np.unique(rows).astype(np.int64)
        asked = send_by_rank(rows, row_ranks(self._height)[rows])
        records = self._records(slice(None))
        answers = [records[entries_in(self.pointers, own)] for own in asked]
        return self._listing(np.concatenate(world().send_arrays(answers)))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The listed entry in each given row and column, or -1 where there is none."""
        width = np.int64(tile_count(self.shape[1]))
        keys, wanted = np.append(self.rows * width + self.columns, -1), rows * width + columns
        found = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[found] == wanted, found, -1)

    def _part(self, entries: np.ndarray, places: np.ndarray, tiles: np.ndarray) -> TileMatrix:
        """Some ascending entries, whose tiles are at these places in a local array."""
        index = self.columns[entries], places.astype(np.int32), self.flipped[entries]
        pointers = np.searchsorted(entries, self.pointers)
        return TileMatrix(self.shape, pointers, *index, self.norms[entries], tiles)

    def fetch(self, entries: np.ndarray | None = None) -> TileMatrix:
        """The part with some ascending entries, by default all that are listed here."""
        if entries is None:
            return self.fetch(np.arange(len(self.columns))) if self.holding else self
        if not self.holding:
            return self._part(entries, self.places[entries], self.tiles)
        firsts = self.holding.firsts
        if world().total(bool(self.holding.has(self.places[entries]).all())) == world().size:
            return self._part(entries, self.places[entries] - firsts[world().rank], self.tiles)
        wanted, places = np.unique(self.places[entries], return_inverse=True)
        return self._part(entries, places, fetch_tiles(self.tiles, firsts, wanted))

    def reading(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[TileMatrix]:
        """Parts that between them have these tiles: `own`, then batches from other ranks."""
        yield self.own
        for listing, batch in self._elsewhere(rows, columns):
            yield listing.fetch(batch)

    def writing(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[TileMatrix]:
        """Parts in which to set elements of these tiles, which must be zero so far.

        The first is `own`. Each other one is added to its owners' tiles once the caller goes on.
        """
        yield self.own
        for listing, batch in self._elsewhere(rows, columns):
            assert self.holding
            wanted, places = np.unique(listing.places[batch], return_inverse=True)
            tiles = empty_tiles(len(wanted), self.dtype)
            tiles.fill(0)
            yield listing._part(batch, places, tiles)
            add_tiles(self.tiles, self.holding.firsts, wanted, tiles)

    def _elsewhere(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[TileMatrix, np.ndarray]]:
        """A listing of those tiles that other ranks hold, with a batch of its entries at a time."""
        if self.holding:
            listing = self.listing_rows(rows)
            entries = np.sort(listing.find(rows, columns))
            entries = entries[entries >= 0]
            entries = entries[~self.holding.has(listing.places[entries])]
            count = batch_count(len(entries), self.dtype)
            batches = listing.places[entries] % count  # a tile's two entries stay together
            yield from ((listing, entries[batches == batch]) for batch in range(count))

    def astype(self, dtype: DTypeLike) -> TileMatrix:
        """In that precision; itself if it is already."""
        if self.dtype == dtype:
            return self
        tiles = empty_tiles(len(self.tiles), dtype)
        map_threads(lambda part: np.copyto(tiles[part], self.tiles[part]), split(len(tiles)))
        holding = self.holding and self.holding._replace(part=replace(self.own, tiles=tiles))
        return replace(self, tiles=tiles, holding=holding)

    def norm_matrix(self) -> scipy.sparse.csr_array:
        """The norm of each listed tile, as one element."""
        shape = tile_count(self.shape[0]), tile_count(self.shape[1])
        return scipy.sparse.csr_array((self.norms, self.columns, self.pointers), shape=shape)

    def trace(self) -> float:
        own = self.own
        diagonal = own.tiles[own.places[own.rows == own.columns]]
        return world().total(float(np.trace(diagonal, axis1=1, axis2=2).sum(dtype=np.float64)))

    def dot(self, other: TileMatrix) -> float:
        """Tr(A^T B), the sum of the products of corresponding elements."""
        sums, half = np.zeros(len(self.pointers) - 1), self.symmetric and other.symmetric
        a, b = self.fetch().arrays, other.fetch().arrays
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
