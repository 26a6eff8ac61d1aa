"""The tiles that a rank needs for its rows of a sum of products, a batch of columns at a time.

Rows I of C = A B in the columns J take A[I, :] and B[:, J]. A rank keeps its rows of A, and B
passes by in batches, without the tiles that the filter would skip. So no rank ever holds a whole
matrix, and each tile of C is summed in the same order as on one rank.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from kspy.linalg.tiled.indexing import entries_in, tile_count
from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.ownership import batch_count, my_rows
from kspy.parallel.world import world

#: A factor and a matrix, or a factor and two matrices to be multiplied.
Term = tuple[float, TileMatrix] | tuple[float, TileMatrix, TileMatrix]


def column_batches(
    terms: Sequence[Term],
    threshold: float,
    symmetric: bool,
    within: scipy.sparse.csr_array | None,
) -> Iterator[Sequence[Term]]:
    """The terms of a sum, once for each batch of columns, as parts that kernels can take.

    The arguments are those of `combine`. Every rank must run the generator to its end.
    """
    if world().size == 1:
        yield terms
        return
    shape = terms[0][1].shape[0], terms[0][-1].shape[1]  # type: ignore[union-attr]
    rows, wanted = my_rows(tile_count(shape[0])), np.full(tile_count(shape[1]), within is None)
    if within is not None:
        wanted[within.indices[entries_in(within.indptr, rows)]] = True
    if symmetric:
        wanted[: rows.argmax()] = False
    needs: list[tuple[Any, TileMatrix, np.ndarray]] = []
    for factor, *lefts, last in terms:
        lefts, entries = [left.fetch() for left in lefts], np.arange(len(last.columns))
        if lefts:
            last = last.listing_rows(lefts[0].columns)
            entries = _reached(factor, lefts[0], last, threshold)
        needs.append(((factor, *lefts), last, entries[wanted[last.columns[entries]]]))
    count = batch_count(sum(len(entries) for *_, entries in needs), terms[0][1].dtype)
    # Batches that interleave give every band, and every owner, a like amount of work in each.
    for batch in range(count):
        yield [_in_batch(head, last, entries, batch, count) for head, last, entries in needs]


def _in_batch(head: Any, last: TileMatrix, entries: np.ndarray, batch: int, count: int) -> Any:
    """A term, with that part of its last matrix which lies in one of so many batches."""
    return *head, last.fetch(entries[last.columns[entries] % count == batch])


def _reached(factor: float, left: TileMatrix, right: TileMatrix, threshold: float) -> np.ndarray:
    """The entries of the right matrix that the filter lets some entry of the left one multiply."""
    largest = np.zeros(len(right.pointers) - 1)
    np.fmax.at(largest, left.columns, abs(factor) * left.norms.astype(float))
    # No product is skipped for a diagonal tile, which takes the columns of the left one's rows.
    diagonal = np.isin(right.columns, np.flatnonzero(np.diff(left.pointers)), kind="table")
    return np.flatnonzero((largest[right.rows] * right.norms > 0.999 * threshold) | diagonal)
