"""A sparse matrix whose entries are tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.linalg.tiled.indexing import compress, entries_in, tile_count
from kspy.linalg.tiled.kernels import apply_rows, dot_rows, tile_norms
from kspy.linalg.tiled.ownership import (
    ENTRY,
    empty_tiles,
    fetch_tiles,
    my_rows,
    row_ranks,
    send_by_rank,
    to_row_owners,
)
from kspy.linalg.tiled.simd import TILE
from kspy.parallel.threads import map_threads, split, thread_count
from kspy.parallel.world import world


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
    """A sparse matrix of 16 x 16 tiles, stored as compressed rows.

    Entry e is the tile at `places[e]`, transposed if `flipped[e]`. So a transpose copies no tile,
    and a symmetric matrix stores one triangle while its rows list both.

    Under MPI each tile is on one rank, a rank lists the entries of its own rows only, and all ranks
    must make the same calls. Kernels work on a part: some entries, with all their tiles at hand.
    """

    #: The numbers of rows and columns, in elements and not in tiles.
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
    #: Which rank holds which tiles. None for a part, and without MPI.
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
        """The matrix of all ranks' tiles, given their positions; if symmetric, row <= column."""
        norms = tile_norms(tiles) if norms is None else norms
        places, flipped = np.arange(len(tiles), dtype=np.int32), np.zeros(len(tiles), bool)
        if symmetric:
            off = rows != columns
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
            places, flipped = np.append(places, places[off]), np.append(flipped, off[off])
        pointers, columns, order = compress(shape, rows, columns)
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
        """Some entries as records of the type `ENTRY`, for sending to other ranks."""
        fields = self.rows, self.columns, self.places, self.flipped, self.norms
        return np.rec.fromarrays([field[entries] for field in fields], ENTRY).view(
            ENTRY, np.ndarray
        )

    def _listing(self, records: np.ndarray) -> TileMatrix:
        """The same matrix, with these entries listed here."""
        pointers, columns, order = compress(self.shape, records["row"], records["column"])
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
        """A matrix with a zero tile for each entry of `present`, to fill and get `measured`."""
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
        """This matrix with its norms worked out afresh, after its tiles have been written."""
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
        """The part whose tiles this rank holds, in whichever rows. The tiles are not copied."""
        return self.holding.part if self.holding else self

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The arrays of a part, as kernels take them."""
        assert not self.holding
        return self.pointers, self.columns, self.places, self.flipped, self.norms, self.tiles

    @property
    def T(self) -> TileMatrix:
        """The transpose, on the same tiles. Under MPI the first use is collective."""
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
        pointers, columns, order = compress(shape, self.columns, self.rows)
        entries = self.places[order], ~self.flipped[order], self.norms[order]
        return TileMatrix(shape, pointers, columns, *entries, self.tiles)

    def listing_rows(self, rows: np.ndarray) -> TileMatrix:
        """This matrix with at least the given rows listed here, whichever ranks they belong to.

        Under MPI it lists no others, and serves only for `find`, `fetch` and `part`.
        """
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

    def part(self, entries: np.ndarray, places: np.ndarray, tiles: np.ndarray) -> TileMatrix:
        """The part made of some ascending entries, whose tiles are at `places` in `tiles`."""
        index = self.columns[entries], places.astype(np.int32), self.flipped[entries]
        pointers = np.searchsorted(entries, self.pointers)
        return TileMatrix(self.shape, pointers, *index, self.norms[entries], tiles)

    def fetch(self, entries: np.ndarray | None = None) -> TileMatrix:
        """The part made of some ascending entries, or all listed, with tiles from any rank."""
        if entries is None:
            return self.fetch(np.arange(len(self.columns))) if self.holding else self
        if not self.holding:
            return self.part(entries, self.places[entries], self.tiles)
        firsts = self.holding.firsts
        if world().total(bool(self.holding.has(self.places[entries]).all())) == world().size:
            return self.part(entries, self.places[entries] - firsts[world().rank], self.tiles)
        wanted, places = np.unique(self.places[entries], return_inverse=True)
        return self.part(entries, places, fetch_tiles(self.tiles, firsts, wanted))

    def astype(self, dtype: DTypeLike) -> TileMatrix:
        """This matrix if it has that precision, or a copy that does."""
        if self.dtype == dtype:
            return self
        tiles = empty_tiles(len(self.tiles), dtype)
        map_threads(lambda part: np.copyto(tiles[part], self.tiles[part]), split(len(tiles)))
        holding = self.holding and self.holding._replace(part=replace(self.own, tiles=tiles))
        return replace(self, tiles=tiles, holding=holding)

    def norm_matrix(self) -> scipy.sparse.csr_array:
        """A sparse matrix with one element for each tile that is listed here: the tile's norm."""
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
            lambda part: dot_rows(part.start, part.stop, a, b, half, sums),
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
            lambda part: apply_rows(part.start, part.stop, own, padded, result),
            split(len(result), 1 if len(self.columns) < 2000 else 4 * thread_count()),
        )
        return world().sum(result).reshape(-1, TILE)[: self.shape[0]]
