"""Arithmetic on the tiles that one rank has at hand: norms, Tr(A^T B) and products with vectors.

A matrix is given as the tuple `TileMatrix.arrays`.
"""

from __future__ import annotations

import numpy as np

from kspy.jit import bare_kernel
from kspy.linalg.tiled.simd import TILE, add_product, add_transposed_product
from kspy.parallel.threads import map_threads, split


def tile_norms(tiles: np.ndarray) -> np.ndarray:
    """The Frobenius norm of each tile."""
    norms = np.empty(len(tiles), np.float32)
    map_threads(lambda part: _norms(tiles[part], norms[part]), split(len(tiles)))
    return norms


@bare_kernel
def _norms(tiles: np.ndarray, norms: np.ndarray) -> None:
    for t in range(len(tiles)):
        squares = 0.0
        for i in range(TILE):
            for j in range(TILE):
                squares += np.float64(tiles[t, i, j]) ** 2
        norms[t] = np.sqrt(squares)


@bare_kernel
def dot_rows(first: int, last: int, a: tuple, b: tuple, half: bool, sums: np.ndarray) -> None:
    """Add to `sums` each row's part of Tr(A^T B); with `half`, from the upper triangles alone."""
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
def apply_rows(
    first: int, last: int, matrix: tuple, vectors: np.ndarray, result: np.ndarray
) -> None:
    """Add some rows of the matrix times the vectors to the result. Both are arrays of tiles."""
    pointers, columns, places, flipped, _, tiles = matrix
    for row in range(first, last):
        for e in range(pointers[row], pointers[row + 1]):
            if flipped[e]:
                add_transposed_product(result, row, tiles, places[e], vectors, columns[e])
            else:
                add_product(result, row, tiles, places[e], vectors, columns[e])
