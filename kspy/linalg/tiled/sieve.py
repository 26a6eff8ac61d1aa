"""A filter whose choices can be repeated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import scipy.sparse

from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.products import Term, combine


class Sieve:
    """Filters a run of products, and after `rewind` skips and drops the very same tiles again.

    A tile that passes the threshold in one run and not in the next makes the result jump. With
    the choices repeated, the result is as smooth a function of the input as if nothing were cut.
    """

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        #: The norms of each result of the first run.
        self._record: list[scipy.sparse.csr_array] = []
        self._position = 0

    def rewind(self) -> None:
        """Start to repeat the run. The same calls must follow, on matrices that changed little."""
        self._position = 0

    def given(self, matrix: TileMatrix) -> TileMatrix:
        """The matrix with the norms that it had in the first run. Its pattern must be the same."""
        if self._position == len(self._record):
            self._record.append(matrix.norm_matrix())
        self._position += 1
        return replace(matrix, norms=self._record[self._position - 1].data)

    def combine(self, terms: Sequence[Term], *, symmetric: bool = False) -> TileMatrix:
        """The filtered sum of the terms, as `products.combine`; in a repeat, on the same tiles."""
        if self._position == len(self._record):
            return self.given(combine(terms, self.threshold, symmetric=symmetric))
        within = self._record[self._position]
        return self.given(
            combine(terms, self.threshold, symmetric=symmetric, within=within, drop=False)
        )
