"""The tiles that a rank needs for its rows of a sum of products, a panel of columns at a time.

Rows I of C = A B in the columns J take A[I, :] and B[:, J]. A rank keeps its rows of A, and B
passes by in panels, without the tiles that the filter would skip. So no rank ever holds a whole
matrix, and each tile of C is summed in the same order as on one rank.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from kspy.linalg.tiled.matrix import TileMatrix, tile_count
from kspy.linalg.tiled.ownership import batch_count, my_rows
from kspy.parallel.world import world

#: A factor and a matrix, or a factor and two matrices to be multiplied.
Term = tuple[float, TileMatrix] | tuple[float, TileMatrix, TileMatrix]


def panels(
    terms: Sequence[Term],
    threshold: float,
    symmetric: bool,
    within: scipy.sparse.csr_array | None,
) -> Iterator[Sequence[Term]]:
    """The terms once for each panel, in local parts. The arguments are those of `combine`."""
    if world().size == 1:
        yield terms
        return
    lasts: list[Any] = [term[-1] for term in terms]
    rows, width = my_rows(tile_count(terms[0][1].shape[0])), tile_count(lasts[0].shape[1])
    wanted = np.full(width, within is None)
    if within is not None:
        wanted[within.indices[np.repeat(rows, np.diff(within.indptr))]] = True
    if symmetric:
        wanted[: rows.argmax()] = False
    heads: list[Any] = []
    needs = []
    for (factor, *matrices), last in zip(terms, lasts, strict=True):
        lefts = [left.fetch(left.entries_in(rows)) for left in matrices[:-1]]
        entries = _reached(factor, lefts[0], last, threshold) if lefts else last.entries_in(rows)
        heads.append((factor, *lefts))
        needs.append(entries[wanted[last.columns[entries]]])
    count = batch_count(sum(map(len, needs)), lasts[0].dtype)
    # Panels that interleave give every band, and every owner, a like amount of work in each.
    for panel in range(count):
        yield [
            (*head, last.fetch(entries[last.columns[entries] % count == panel]))
            for head, last, entries in zip(heads, lasts, needs, strict=True)
        ]


def _reached(factor: float, left: TileMatrix, right: TileMatrix, threshold: float) -> np.ndarray:
    """The entries of the right matrix that the filter lets some entry of the left one multiply."""
    largest = np.zeros(len(right.pointers) - 1)
    np.fmax.at(largest, left.columns, abs(factor) * left.norms.astype(float))
    entries, counts = right.entries_in(largest > 0), np.diff(right.pointers)[largest > 0]
    sizes = np.repeat(largest[largest > 0], counts) * right.norms[entries]
    # No product is skipped for a diagonal tile, which takes the columns of the left one's rows.
    diagonal = np.isin(right.columns[entries], np.flatnonzero(np.diff(left.pointers)), kind="table")
    return entries[(sizes > 0.999 * threshold) | diagonal]
