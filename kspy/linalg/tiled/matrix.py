"""A sparse matrix whose entries are tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.jit import bare_kernel
from kspy.linalg.tiled.simd import TILE, add_product, add_transposed_product
from kspy.parallel.threads import map_threads, split, thread_count


def tile_count(size: int) -> int:
    """The tiles along an edge of so many elements. The last is padded with zeros."""
    return -(-size // TILE)


def empty_tiles(count: int, dtype: DTypeLike) -> np.ndarray:
    """Tiles that start on a cache line, which vector loads would otherwise straddle."""
    memory = np.empty(count * TILE * TILE + 16, dtype)
    start = -memory.__array_interface__["data"][0] % 64 // memory.itemsize
    return memory[start : start - 16].reshape(count, TILE, TILE)


def tile_norms(tiles: np.ndarray) -> np.ndarray:
    """The Frobenius norm of each tile."""
    norms = np.empty(len(tiles), np.float32)
    map_threads(lambda part: _norms(tiles[part], norms[part]), split(len(tiles)))
    return norms


@dataclass(frozen=True, eq=False)
class TileMatrix:
    """Compressed rows of tiles.

    Entry e is `tiles[places[e]]`, transposed if `flipped[e]`. So a transpose copies no tile, and a
    symmetric matrix stores one triangle while its rows list both. Every rank holds all of it.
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
    tiles: np.ndarray
    symmetric: bool = False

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
        """From each tile's row and column; of a symmetric matrix, those with row <= column."""
        norms = tile_norms(tiles) if norms is None else norms
        places, flipped = np.arange(len(tiles), dtype=np.int32), np.zeros(len(tiles), bool)
        if symmetric:
            off = rows != columns
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
            places, flipped = np.append(places, places[off]), np.append(flipped, off[off])
        pointers, columns, order = _compress(shape, rows, columns)
        places = places[order]
        return cls(
            shape, pointers, columns, places, flipped[order], norms[places], tiles, symmetric
        )

    @classmethod
    def identity(cls, size: int, dtype: DTypeLike = np.float64) -> TileMatrix:
        diagonal = np.arange(tile_count(size))
        present = np.arange(len(diagonal) * TILE).reshape(-1, TILE, 1) < size
        tiles = (present * np.eye(TILE)).astype(dtype)
        return cls.from_tiles((size, size), diagonal, diagonal, tiles, symmetric=True)

    @property
    def dtype(self) -> np.dtype:
        return self.tiles.dtype

    @property
    def rows(self) -> np.ndarray:
        """Of each entry."""
        return np.repeat(np.arange(len(self.pointers) - 1, dtype=np.int32), np.diff(self.pointers))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The matrix as kernels take it."""
        return self.pointers, self.columns, self.places, self.flipped, self.norms, self.tiles

    @property
    def T(self) -> TileMatrix:
        return self if self.symmetric else self._transposed

    @cached_property
    def _transposed(self) -> TileMatrix:
        shape = self.shape[1], self.shape[0]
        pointers, columns, order = _compress(shape, self.columns, self.rows)
        entries = self.places[order], ~self.flipped[order], self.norms[order]
        return TileMatrix(shape, pointers, columns, *entries, self.tiles)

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
        diagonal = self.tiles[self.places[self.rows == self.columns]]
        return float(np.trace(diagonal, axis1=1, axis2=2).sum(dtype=np.float64))

    def dot(self, other: TileMatrix) -> float:
        """Tr(A^T B), the sum of the products of corresponding elements."""
        sums, half = np.zeros(len(self.pointers) - 1), self.symmetric and other.symmetric
        map_threads(
            lambda part: _dot(part.start, part.stop, self.arrays, other.arrays, half, sums),
            split(len(sums), 4 * thread_count()),
        )
        return float(sums.sum())

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """The matrix times an array of `TILE` columns."""
        padded = np.zeros((tile_count(self.shape[1]), TILE, TILE), self.dtype)
        padded.reshape(-1, TILE)[: self.shape[1]] = vectors
        result = np.zeros((tile_count(self.shape[0]), TILE, TILE), self.dtype)
        map_threads(
            lambda part: _apply(part.start, part.stop, self.arrays, padded, result),
            split(len(result), 1 if len(self.columns) < 2000 else 4 * thread_count()),
        )
        return result.reshape(-1, TILE)[: self.shape[0]]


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
