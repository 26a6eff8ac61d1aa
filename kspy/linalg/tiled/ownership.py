"""Which rank holds which tiles, and how tiles move between ranks.

The stored tiles of a matrix are numbered rank by rank: rank r holds the places from `firsts[r]`
to `firsts[r + 1]`. All ranks must call the functions that move tiles together.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.linalg.tiled.simd import TILE
from kspy.parallel.threads import thread_count
from kspy.parallel.world import world

_BAND = 8  # rows of tiles that are made together, so that each tile of B is loaded once for all
_BATCH = 1 << 25  # bytes of other ranks' tiles that a rank holds at a time
#: An entry of a tiled matrix, on its way to another rank.
ENTRY = np.dtype(
    [("row", "i4"), ("column", "i4"), ("place", "i8"), ("flipped", "?"), ("norm", "f4")]
)


def empty_tiles(count: int, dtype: DTypeLike) -> np.ndarray:
    """Tiles that start on a cache line, which vector loads would otherwise straddle."""
    memory = np.empty(count * TILE * TILE + 16, dtype)
    start = -memory.__array_interface__["data"][0] % 64 // memory.itemsize
    return memory[start : start - 16].reshape(count, TILE, TILE)


def _run_length(height: int) -> int:
    """How many consecutive rows of tiles go to one rank, in a matrix with `height` rows."""
    return max(1, min(_BAND, height // (2 * world().size)))


def row_ranks(height: int) -> np.ndarray:
    """For each of so many rows of tiles, the rank that makes and holds it.

    A run of rows is a compact region of space. The runs are dealt to the ranks there and back,
    which evens out the shares of a triangle.
    """
    lap, turn = np.divmod(np.arange(height) // _run_length(height), world().size)
    return np.where(lap % 2, world().size - 1 - turn, turn)


def my_rows(height: int) -> np.ndarray:
    """For each of so many rows of tiles, whether it is this rank's."""
    return row_ranks(height) == world().rank


def my_bands(height: int) -> list[range]:
    """This rank's rows, in bands that are narrow enough to keep its threads busy."""
    rows, run = np.flatnonzero(my_rows(height)), _run_length(height)
    band = max(1, min(run, len(rows) // (2 * thread_count())))
    return [
        range(first, min(first + band, start + run, height))
        for start in rows[::run].tolist()
        for first in range(start, min(start + run, height), band)
    ]


def sum_over_ranks(present: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The sum over the ranks of a sparse matrix with one number for each tile, on every rank."""
    if world().size == 1:
        return present
    own = present.tocoo()
    *coordinates, data = map(
        np.concatenate, zip(*world().allgather((*own.coords, own.data)), strict=True)
    )
    return scipy.sparse.csr_array((data, coordinates), present.shape)


def send_by_rank(items: np.ndarray, ranks: np.ndarray) -> list[np.ndarray]:
    """Send each item to its rank. Returns what each rank has sent here."""
    order = np.argsort(ranks, kind="stable")
    cuts = np.searchsorted(ranks[order], np.arange(1, world().size))
    return world().send_arrays(np.split(items[order], cuts))


def to_row_owners(entries: np.ndarray, height: int) -> np.ndarray:
    """From some entries of a matrix on each rank, all those in this rank's rows."""
    return np.concatenate(send_by_rank(entries, row_ranks(height)[entries["row"]]))


def batch_count(tiles: int, dtype: DTypeLike) -> int:
    """The number of batches in which all ranks move tiles, given how many this rank moves."""
    size = int(tiles) * TILE * TILE * np.dtype(dtype).itemsize
    return max(world().allgather(size // _BATCH + 1))


def fetch_tiles(held: np.ndarray, firsts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Copies of the tiles at some ascending places. `held` are this rank's own."""
    tiles = empty_tiles(len(places), held.dtype)
    cuts, asked = _ask_owners(firsts, places)
    world().exchange([held[own] for own in asked], np.split(tiles, cuts))
    return tiles


def add_tiles(held: np.ndarray, firsts: np.ndarray, places: np.ndarray, tiles: np.ndarray) -> None:
    """Add tiles to those at some ascending places, on whichever ranks hold them."""
    cuts, asked = _ask_owners(firsts, places)
    received = [empty_tiles(len(own), held.dtype) for own in asked]
    world().exchange(np.split(tiles, cuts), received)
    for own, part in zip(asked, received, strict=True):
        held[own] += part


def _ask_owners(firsts: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Where the owner changes along `places`, and which of this rank's tiles each rank names."""
    cuts = np.searchsorted(places, firsts[1:-1])
    parts = zip(np.split(places, cuts), firsts, strict=False)
    return cuts, world().send_arrays([(own - first).astype(np.int32) for own, first in parts])
