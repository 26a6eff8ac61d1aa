"""Between a matrix by lattice cell and its Hermitian matrices at some k-points.

    A(k) = sum over R of exp(2 pi i k.R) A(R),        P(R) = Re sum over k of exp(-2 pi i k.R) P(k).

With each P(k) weighted, the second sum is the transpose of the first: Tr(PA) is the same in both
forms. The real part stands for the points -k, where P is the complex conjugate.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.cells import cell_vectors, opposite_cells


def _phases(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """exp(2 pi i k.R) as [point, cell], from one factor for each axis."""
    phases = np.ones((len(points), len(vectors)), complex)
    for along, coordinates in zip(points.T, vectors.T, strict=True):
        steps, which = np.unique(coordinates, return_inverse=True)
        phases *= np.exp(2j * np.pi * np.outer(along, steps))[:, which]
    return phases


def _sum_and_difference(halves: np.ndarray) -> np.ndarray:
    """Replace the two halves a and b by a + b and a - b."""
    halves[0], halves[1] = halves[0] + halves[1], halves[0] - halves[1]
    return halves


class BlochSums:
    """The Bloch sums A(R) -> A(k) and P(k) -> P(R), for one pattern and a list of k-points.

    Both sums are products with a table, which has a row for each two opposite cells.

    Its first half holds A(R) + A(-R), for the cosines, and its second A(R) - A(-R), for the sines.
    A matrix at a k-point is a row too: the data of a `BlockMatrix` on the pattern `folded`.
    """

    def __init__(self, pattern: BlockPattern, points: np.ndarray) -> None:
        """`points` are in fractional coordinates. Their phases have the pattern's period."""
        self.pattern = pattern
        self.folded = folded = BlockPattern(pattern.sizes, pattern.rows, pattern.columns)
        own, opposite = pattern.cells, opposite_cells(pattern.cells, pattern.period)
        cells, rows = np.unique(np.minimum(own, opposite), return_inverse=True)
        rows += len(cells) * (own > opposite)
        starts = rows * folded.stored + folded.offsets[folded.find(pattern.rows, pattern.columns)]
        self._places = np.repeat(starts - pattern.offsets[:-1], np.diff(pattern.offsets))
        self._places += np.arange(pattern.stored)
        phases = _phases(points, cell_vectors(cells, pattern.period))
        self._cosines, self._sines = phases.real.copy(), phases.imag.copy()
        #: Whether each point is its own opposite, which makes its matrices real.
        self.real = np.all(np.abs(2 * points - np.round(2 * points)) < 1e-12, axis=1)

    def empty_table(self) -> np.ndarray:
        """A table of zeros, to which `add_to` can add."""
        return np.zeros((2, self._cosines.shape[1], self.folded.stored))

    def table(self, matrix: BlockMatrix) -> np.ndarray:
        """The table of A(R) + A(-R) and A(R) - A(-R), from which `at` makes A(k)."""
        halves = self.empty_table()
        halves.ravel()[self._places] = matrix.on(self.pattern).data
        return _sum_and_difference(halves)

    def at(self, table: np.ndarray, which: slice) -> np.ndarray:
        """A(k) for some points, a row for each. The rows are real if all of those points are."""
        rows = self._cosines[which] @ table[0]
        return rows if self.real[which].all() else rows + 1j * (self._sines[which] @ table[1])

    def add_to(self, table: np.ndarray, rows: np.ndarray, which: slice) -> None:
        """Add the weighted P(k) of some points, a row for each, to a table."""
        table[0] += self._cosines[which].T @ np.ascontiguousarray(rows.real)
        if np.iscomplexobj(rows):
            table[1] += self._sines[which].T @ np.ascontiguousarray(rows.imag)

    def matrix(self, table: np.ndarray) -> BlockMatrix:
        """P(R), from a table to which all P(k) have been added. The table is overwritten."""
        return BlockMatrix(self.pattern, _sum_and_difference(table).ravel()[self._places])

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
        """Add the weighted P(k) of some points, as an array [point, row, column], to a table."""
        self.add_to(table, matrices.reshape(len(matrices), -1)[:, self._elements[0]], which)
