"""Filtered sums and products of tiled matrices, with the rows shared among ranks and threads.

A product of two tiles is skipped if |A_ik| |B_kj| is below a threshold, and a tile of the result
is dropped if its norm is. The cost is then linear in the size wherever the matrices decay.
No product is skipped for a diagonal tile: in a square they all have one sign, and would add up.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from kspy.jit import bare_kernel, inline, kernel
from kspy.linalg.tiled.column_batches import Term, column_batches
from kspy.linalg.tiled.indexing import tile_count
from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.ownership import empty_tiles, my_bands
from kspy.linalg.tiled.simd import TILE, add_product, prefetch_tile, transpose
from kspy.parallel.threads import map_threads, split

#: Tiles of some rows of a result: their rows, columns, norms and elements.
_Piece = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_ABSENT, _BARRED = -1, -2  # a tile of the result that has no slot yet, or may have none
_NO_TILES = np.zeros((0, TILE, TILE), np.float32)
_NOTHING: _Piece = np.zeros(0, np.int32), np.zeros(0, np.int32), _NO_TILES.ravel(), _NO_TILES
_workspaces = threading.local()


def product(
    left: TileMatrix,
    right: TileMatrix,
    threshold: float,
    *,
    symmetric: bool = False,
    within: scipy.sparse.csr_array | None = None,
) -> TileMatrix:
    """The filtered product left @ right. The other arguments are those of `combine`."""
    return combine([(1.0, left, right)], threshold, symmetric=symmetric, within=within)


def combine(
    terms: Sequence[Term],
    threshold: float,
    *,
    symmetric: bool = False,
    within: scipy.sparse.csr_array | None = None,
    drop: bool = True,
) -> TileMatrix:
    """The sum of the terms, which have one precision. All ranks must call this together.

    If the caller knows the sum to be `symmetric`, only its upper triangle is worked out. If
    `within` is given, only those tiles are for which it has an entry. Without `drop`, the
    threshold only skips products.
    """
    shape = terms[0][1].shape[0], terms[0][-1].shape[1]  # type: ignore[union-attr]
    height, width, dtype = tile_count(shape[0]), tile_count(shape[1]), terms[0][1].dtype
    least = float(threshold) ** 2 if drop else -1.0

    def make_band(local_terms: Sequence[Term], band: range) -> _Piece:
        first = band.start
        slots = np.full((len(band), width), _ABSENT if within is None else _BARRED, np.int32)
        if within is not None:
            _allow(within.indptr[first : band.stop + 1], within.indices, slots)
        for row in band if symmetric else ():
            slots[row - first, :row] = _BARRED
        work, used = _workspace(slots.size + len(band) + 1, dtype), len(band) + 1
        for factor, *matrices in local_terms:
            add = _add_matrix if len(matrices) == 1 else _add_product
            arrays = (matrix.arrays for matrix in matrices)
            used = add(first, float(factor), *arrays, float(threshold), slots, work, used)
        rows, columns, norms = _survivors(first, slots, work, used, least, symmetric)
        return rows + first, columns, norms, work[slots[rows, columns]]

    pieces, bands = [_NOTHING], my_bands(height)
    for batch in column_batches(terms, threshold, symmetric, within):
        pieces += map_threads(partial(make_band, batch), bands)
        del batch  # before the next one arrives
    rows, columns, norms = (np.concatenate([piece[k] for piece in pieces]) for k in range(3))
    tiles, starts = empty_tiles(len(rows), dtype), np.cumsum([0, *(len(p[0]) for p in pieces)])

    def move(part: slice) -> None:
        for k in range(part.start, part.stop):
            tiles[starts[k] : starts[k + 1]], pieces[k] = pieces[k][3], _NOTHING  # frees it

    map_threads(move, split(len(pieces), 1 if len(tiles) < 2000 else None))
    return TileMatrix.from_tiles(shape, rows, columns, tiles, norms, symmetric=symmetric)


def _workspace(count: int, dtype: np.dtype) -> np.ndarray:
    """This thread's array of at least `count` tiles. Only those that are used take memory."""
    tiles = getattr(_workspaces, dtype.name, ())
    if len(tiles) < count:
        tiles = empty_tiles(count, dtype)
        setattr(_workspaces, dtype.name, tiles)
    return np.asarray(tiles)


@bare_kernel
def _allow(pointers: np.ndarray, columns: np.ndarray, slots: np.ndarray) -> None:
    """Mark the tiles of a band for which a pattern has an entry as allowed."""
    for row in range(len(slots)):
        for e in range(pointers[row], pointers[row + 1]):
            slots[row, columns[e]] = _ABSENT


@inline
def _claim(slots: np.ndarray, row: int, column: int, work: np.ndarray, used: int) -> int:
    """Give a tile of the result a slot if it has none; returns the slots now in use."""
    if slots[row, column] != _ABSENT:
        return used
    slots[row, column] = used
    for i in range(TILE):
        for j in range(TILE):
            work[used, i, j] = 0
    return used + 1


@inline
def _fetch(work: np.ndarray, slot: int, tiles: np.ndarray, place: int, flipped: bool) -> None:
    if flipped:
        transpose(work, slot, tiles, place)
    else:
        for i in range(TILE):
            for j in range(TILE):
                work[slot, i, j] = tiles[place, i, j]


@bare_kernel
def _add_matrix(
    first: int,
    factor: float,
    matrix: tuple,
    threshold: float,
    slots: np.ndarray,
    work: np.ndarray,
    used: int,
) -> int:
    """Add factor A to a band of rows from `first`. Returns the slots now in use."""
    pointers, columns, places, flipped, _, tiles = matrix
    for row in range(len(slots)):
        for e in range(pointers[first + row], pointers[first + row + 1]):
            if slots[row, columns[e]] != _BARRED:
                used = _claim(slots, row, columns[e], work, used)
                slot = slots[row, columns[e]]
                _fetch(work, 0, tiles, places[e], flipped[e])
                for i in range(TILE):
                    for j in range(TILE):
                        work[slot, i, j] += factor * work[0, i, j]
    return used


@kernel
def _add_product(
    first: int,
    factor: float,
    left: tuple,
    right: tuple,
    threshold: float,
    slots: np.ndarray,
    work: np.ndarray,
    used: int,
) -> int:
    """Add factor A B to a band of rows from `first`. Returns the slots now in use.

    Slot r of the workspace holds A_rk for row r of the band, and the next a transposed B_kj.
    """
    a_pointers, a_columns, a_places, a_flipped, a_norms, a_tiles = left
    b_pointers, b_columns, b_places, b_flipped, b_norms, b_tiles = right
    band = len(slots)
    cursors, sizes = a_pointers[first : first + band].copy(), np.zeros(band)
    entries, takers = np.empty((2, slots.shape[1] + 1), np.int64)
    while True:
        k = len(b_pointers)  # the next column in which a row of the band has a tile
        for r in range(band):
            if cursors[r] < a_pointers[first + r + 1]:
                k = min(k, a_columns[cursors[r]])
        if k == len(b_pointers):
            return used
        largest = 0.0
        for r in range(band):
            e, sizes[r] = cursors[r], 0.0
            if e < a_pointers[first + r + 1] and a_columns[e] == k:
                sizes[r] = abs(factor) * a_norms[e]
                largest = max(largest, sizes[r])
                cursors[r] += 1
        count, needed = 0, 0  # sets of rows are bits
        for e in range(b_pointers[k], b_pointers[k + 1]):
            diagonal = b_columns[e] - first
            if largest * b_norms[e] > threshold or 0 <= diagonal < band:
                rows = 0
                for r in range(band):
                    large = sizes[r] * b_norms[e] > (0 if r == diagonal else threshold)
                    rows |= int(large & (slots[r, b_columns[e]] != _BARRED)) << r
                entries[count], takers[count] = e, rows
                count += rows != 0
                needed |= rows
        for r in range(band):
            if needed >> r & 1:
                _fetch(work, r, a_tiles, a_places[cursors[r] - 1], a_flipped[cursors[r] - 1])
                if factor != 1:
                    for i in range(TILE):
                        for j in range(TILE):
                            work[r, i, j] *= factor
        for n in range(count):
            e = entries[n]
            if n + 1 < count:
                prefetch_tile(b_tiles, b_places[entries[n + 1]])
            if b_flipped[e]:
                transpose(work, band, b_tiles, b_places[e])
            for r in range(band):
                if takers[n] >> r & 1:
                    used = _claim(slots, r, b_columns[e], work, used)
                    if b_flipped[e]:
                        add_product(work, slots[r, b_columns[e]], work, r, work, band)
                    else:
                        add_product(work, slots[r, b_columns[e]], work, r, b_tiles, b_places[e])


@kernel
def _survivors(
    first: int, slots: np.ndarray, work: np.ndarray, used: int, least: float, symmetric: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows in the band, the columns and the norms of the tiles whose norm^2 exceeds `least`."""
    rows, columns = np.empty(used, np.int32), np.empty(used, np.int32)
    norms, count = np.empty(used, np.float32), 0
    for row in range(len(slots)):
        for column in range(slots.shape[1]):
            slot = slots[row, column]
            if slot < 0:
                continue
            if symmetric and column == first + row:
                for i in range(TILE):
                    for j in range(i):
                        mean = (work[slot, i, j] + work[slot, j, i]) / 2
                        work[slot, i, j] = work[slot, j, i] = mean
            squares = 0.0
            for i in range(TILE):
                for j in range(TILE):
                    squares += np.float64(work[slot, i, j]) ** 2
            if not squares <= least:  # NaN is kept, so that it shows
                rows[count], columns[count], norms[count] = row, column, np.sqrt(squares)
                count += 1
    return rows[:count], columns[:count], norms[:count]
