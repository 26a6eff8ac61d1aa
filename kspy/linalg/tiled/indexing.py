"""Index arithmetic for compressed rows of tiles."""

from __future__ import annotations

import numpy as np

from kspy.linalg.ranges import ranges
from kspy.linalg.tiled.simd import TILE


def tile_count(size: int) -> int:
    """The number of tiles along an edge of `size` elements. The last is padded with zeros."""
    return -(-size // TILE)


def entries_in(pointers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The entries of some compressed rows, which are given by their numbers or by a mask."""
    return ranges(pointers[:-1][rows], np.diff(pointers)[rows])


def compress(
    shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row pointers and columns, and the order that sorts the entries by row and then column."""
    order = np.argsort(rows.astype(np.int64) * tile_count(shape[1]) + columns, kind="stable")
    pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=tile_count(shape[0]))))
    return pointers, columns[order].astype(np.int32), order
