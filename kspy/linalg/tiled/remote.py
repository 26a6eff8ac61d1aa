"""Reading and writing given tiles of a matrix, on whichever ranks they lie.

The generators here are collective: every rank must run them to their end, even for no tiles.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.ownership import add_tiles, batch_count, empty_tiles


def parts_to_read(
    matrix: TileMatrix, rows: np.ndarray, columns: np.ndarray
) -> Iterator[TileMatrix]:
    """Parts that between them have these tiles: `matrix.own`, then batches from other ranks."""
    yield matrix.own
    for listing, batch in _elsewhere(matrix, rows, columns):
        yield listing.fetch(batch)


def parts_to_write(
    matrix: TileMatrix, rows: np.ndarray, columns: np.ndarray
) -> Iterator[TileMatrix]:
    """Parts in which to set elements of these tiles. Those elements must be zero so far.

    The first is `matrix.own`. Each other one is added to its owners' tiles once the caller goes on.
    """
    yield matrix.own
    for listing, batch in _elsewhere(matrix, rows, columns):
        assert matrix.holding
        wanted, places = np.unique(listing.places[batch], return_inverse=True)
        tiles = empty_tiles(len(wanted), matrix.dtype)
        tiles.fill(0)
        yield listing.part(batch, places, tiles)
        add_tiles(matrix.tiles, matrix.holding.firsts, wanted, tiles)


def _elsewhere(
    matrix: TileMatrix, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[TileMatrix, np.ndarray]]:
    """A listing of those tiles that other ranks hold, with a batch of its entries at a time."""
    if matrix.holding:
        listing = matrix.listing_rows(rows)
        entries = np.sort(listing.find(rows, columns))
        entries = entries[entries >= 0]
        entries = entries[~matrix.holding.has(listing.places[entries])]
        count = batch_count(len(entries), matrix.dtype)
        batches = listing.places[entries] % count  # a tile's two entries stay together
        yield from ((listing, entries[batches == batch]) for batch in range(count))
