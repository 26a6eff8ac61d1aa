"""Between a matrix by lattice cell and its Hermitian matrices at some k-points.

    A(k) = sum over R of exp(2 pi i k.R) A(R),        P(R) = Re sum over k of exp(-2 pi i k.R) P(k).

With each P(k) weighted, the second sum is the transpose of the first: Tr(PA) is the same in both
forms. The real part stands for the points -k, where P is the complex conjugate.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.cells import cell_vectors


class BlochSums:
    """Both sums are products with a table that has one row for each R.

    A matrix at a k-point is a row too: the data of a `BlockMatrix` on the pattern `folded`.
    """

    def __init__(self, pattern: BlockPattern, points: np.ndarray) -> None:
        """`points` are in reciprocal lattice vectors. Their phases have the pattern's period."""
        self.pattern = pattern
        self.folded = folded = BlockPattern(pattern.sizes, pattern.rows, pattern.columns)
        cells, rows = np.unique(pattern.cells, return_inverse=True)
        starts = rows * folded.stored + folded.offsets[folded.find(pattern.rows, pattern.columns)]
        self._places = np.repeat(starts - pattern.offsets[:-1], np.diff(pattern.offsets))
        self._places += np.arange(pattern.stored)
        angles = 2 * np.pi * points @ cell_vectors(cells, pattern.period).T
        self._cosines, self._sines = np.cos(angles), np.sin(angles)
        #: Whether each point is its own opposite, which makes its matrices real.
        self.real = np.all(np.abs(2 * points - np.round(2 * points)) < 1e-12, axis=1)

    def empty_table(self) -> np.ndarray:
        return np.zeros((self._cosines.shape[1], self.folded.stored))

    def table(self, matrix: BlockMatrix) -> np.ndarray:
        table = self.empty_table()
        table.ravel()[self._places] = matrix.on(self.pattern).data
        return table

    def at(self, table: np.ndarray, which: slice) -> np.ndarray:
        """The rows A(k) of some points. They are real if all of those points are."""
        rows = self._cosines[which] @ table
        return rows if self.real[which].all() else rows + 1j * (self._sines[which] @ table)

    def add_to(self, table: np.ndarray, rows: np.ndarray, which: slice) -> None:
        """Add the weighted rows P(k) of some points."""
        table += self._cosines[which].T @ np.ascontiguousarray(rows.real)
        if np.iscomplexobj(rows):
            table += self._sines[which].T @ np.ascontiguousarray(rows.imag)

    def matrix(self, table: np.ndarray) -> BlockMatrix:
        return BlockMatrix(self.pattern, table.ravel()[self._places])

    @cached_property
    def _elements(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each element of a row lies in a flat dense matrix, and where its transpose does."""
        rows, columns = (index.astype(np.int64) for index in self.folded.coordinates())
        return rows * self.folded.dimension + columns, columns * self.folded.dimension + rows

    def dense_at(self, table: np.ndarray, which: slice) -> np.ndarray:
        """The matrices A(k) of some points, as an array [point, row, column]."""
        rows, n = self.at(table, which), self.folded.dimension
        matrices = np.zeros((len(rows), n * n), rows.dtype)
        matrices[:, self._elements[1]] = rows.conj()
        matrices[:, self._elements[0]] = rows
        return matrices.reshape(-1, n, n)

    def add_dense(self, table: np.ndarray, matrices: np.ndarray, which: slice) -> None:
        """`add_to` for an array [point, row, column]."""
        self.add_to(table, matrices.reshape(len(matrices), -1)[:, self._elements[0]], which)
