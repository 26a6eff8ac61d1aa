"""Chebyshev polynomials of one patch's matrix, applied to the columns of its core.

With S = L L^T on the patch and A = L^-1 H L^-T, columns of f(H) are L^-T f(A) L^-1 e. Only every
`stride`-th polynomial is formed, by the recurrence in T_stride(A), so that D terms take about
3 sqrt(D) products. They are kept, and any series can be summed from them afterwards.
Columns are stored as the rows of C-ordered arrays, which is how LAPACK sees them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from kspy.jit import kernel
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense.lapack import Lapack
from kspy.solvers.base import SINGULAR_OVERLAP, SolverError
from kspy.solvers.foe.chebyshev import Interval
from kspy.solvers.foe.patches import Patch
from kspy.solvers.orthonormal import DEPENDENT

_DOUBLE = np.dtype(float)
#: The most elements of polynomials that are worked on at a time.
_BATCH = 1 << 25


class Columns:
    """One patch's dense A = L^-1 H L^-T, and the core's columns of its Chebyshev polynomials."""

    def __init__(self, patch: Patch, matrix: BlockMatrix, overlap: BlockMatrix | None) -> None:
        self._patch = patch
        starts = np.concatenate([[0], np.cumsum(matrix.pattern.sizes[patch.atoms])])
        self.size, self.core, self.rim = (int(starts[k]) for k in (-1, patch.core, patch.rim))
        self._place = np.full(len(matrix.pattern.sizes), -1)
        self._place[patch.atoms] = starts[:-1]
        self._matrix, self._factor = self._cut(matrix), None
        self._kept: list[tuple[slice, np.ndarray]] = []
        if overlap is not None:
            self._factor, n = self._cut(overlap), self.size
            least = np.sqrt(DEPENDENT * self._factor.diagonal())
            if not _cholesky(self._factor) or (self._factor.diagonal() < least).any():
                raise SolverError(SINGULAR_OVERLAP)
            Lapack().checked("sygst", _DOUBLE, 1, "L", n, self._matrix, n, self._factor, n)
            self._matrix = np.triu(self._matrix)
            self._matrix += np.triu(self._matrix, 1).T

    def _blocks(self, pattern: BlockPattern) -> tuple[np.ndarray, ...]:
        layout = pattern.sizes, pattern.row_pointers, pattern.columns, pattern.offsets
        return self._patch.atoms, self._place, *layout

    def _cut(self, matrix: BlockMatrix) -> np.ndarray:
        """The dense part of a matrix between the patch's atoms."""
        dense = np.zeros((self.size, self.size))
        _cut(*self._blocks(matrix.pattern), matrix.data, dense)
        return dense

    def ends(self) -> Interval:
        """The lowest and highest eigenvalue as a few Lanczos steps see them, from inside."""
        basis = np.zeros((min(self.size, 24), self.size))
        vector = np.random.default_rng(0).standard_normal(self.size)
        diagonal: list[float] = []
        lengths = []
        for row in basis:
            lengths.append(np.linalg.norm(vector))
            if lengths[-1] <= 1e-10 * np.abs(diagonal).max(initial=0):
                break
            row[:] = vector / lengths[-1]
            vector = self._matrix @ row
            diagonal.append(row @ vector)
            for _ in range(2):
                vector -= (basis @ vector) @ basis
        values = eigh_tridiagonal(diagonal, lengths[1 : len(diagonal)], eigvals_only=True)
        return float(values[0]), float(values[-1])

    def scale(self, bounds: Interval) -> None:
        """Shift and scale A so that the bounds map to -1 and 1."""
        self._matrix.flat[:: self.size + 1] -= sum(bounds) / 2
        self._matrix *= 2 / (bounds[1] - bounds[0])

    def enclosed(self, side: int) -> bool:
        """Whether no eigenvalue of the scaled matrix lies beyond `side`, which is -1 or 1."""
        distance = self._matrix * -side
        distance.flat[:: self.size + 1] += 1
        return _cholesky(distance)

    def _solve(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        """Replace the columns by L^-1 times them, or by L^-T times them if `transpose` is T."""
        if self._factor is not None:
            n, flags = self.size, ("L", "L", transpose, "N")
            Lapack().call(
                "trsm", _DOUBLE, *flags, n, len(columns), 1.0, self._factor, n, columns, n
            )
        return columns

    def _polynomials(self, shape: tuple[int, int]) -> Iterator[tuple[slice, np.ndarray]]:
        """T_(j stride)(A) L^-1 e for j < count, for each batch of the core's columns."""
        count, stride = shape
        giant = self._matrix
        for _ in range(stride.bit_length() - 1):
            giant = giant.T @ giant
            giant *= 2
            giant.flat[:: self.size + 1] -= 1
        width = max(32, _BATCH // (self.size * (count + stride)))
        for start in range(0, self.core, width):
            batch = slice(start, min(start + width, self.core))
            units = np.eye(batch.stop - start, self.size, start)
            yield batch, _recur(self._solve(units, "N"), giant, count)

    def moments(self, shape: tuple[int, int], keep: bool) -> np.ndarray:
        """The core's part of Tr(T_i T_(j stride)), as a table [j, i] of this shape.

        With `keep`, the polynomials are kept for `evaluate`.
        """
        table = np.zeros(shape)
        for batch, polynomials in self._polynomials(shape):
            duals = np.eye(batch.stop - batch.start, self.size, batch.start)
            if self._factor is not None:
                duals = np.tril(self._factor[:, batch].T, batch.start)
            small = _recur(duals, self._matrix, shape[1])
            table += polynomials.reshape(shape[0], -1) @ small.reshape(shape[1], -1).T
            if keep:
                self._kept.append((batch, polynomials))
        return table

    def evaluate(self, table: np.ndarray) -> np.ndarray:
        """The core's columns of a folded series, summed by Clenshaw's recurrence."""
        result = np.empty((self.core, self.size))
        for batch, polynomials in self._kept or self._polynomials((len(table), table.shape[1])):
            terms = (table.T @ polynomials.reshape(len(table), -1)).reshape(
                table.shape[1], -1, self.size
            )
            for i in range(len(terms) - 1, 0, -1):
                terms[i - 1] += (terms[i] @ self._matrix) * (2 if i > 1 else 1)
                if i > 1:
                    terms[i - 2] -= terms[i]
            result[batch] = terms[0]
        return self._solve(result, "T")

    def scatter(self, columns: np.ndarray, pattern: BlockPattern, halves: np.ndarray) -> None:
        """Write blocks in the core's rows to halves[0], and those in its columns to halves[1]."""
        _scatter(*self._blocks(pattern), columns, halves)


def _cholesky(matrix: np.ndarray) -> bool:
    """Factor a matrix in place, and return whether it is positive definite."""
    try:
        Lapack().checked("potrf", _DOUBLE, "L", len(matrix), matrix, len(matrix))
    except np.linalg.LinAlgError:
        return False
    return True


def _recur(first: np.ndarray, matrix: np.ndarray, count: int) -> np.ndarray:
    """T_k(matrix) applied to `first`, for k < count."""
    stack = np.empty((count, *first.shape))
    stack[0] = first
    for k in range(1, count):
        np.matmul(stack[k - 1], matrix, out=stack[k])
        if k > 1:
            stack[k] *= 2
            stack[k] -= stack[k - 2]
    return stack


@kernel
def _cut(
    atoms: np.ndarray,
    place: np.ndarray,
    sizes: np.ndarray,
    row_pointers: np.ndarray,
    partners: np.ndarray,
    offsets: np.ndarray,
    data: np.ndarray,
    dense: np.ndarray,
) -> None:
    for atom in atoms:
        for block in range(row_pointers[atom], row_pointers[atom + 1]):
            other, at = partners[block], offsets[block]
            if place[other] >= 0:
                for i in range(place[atom], place[atom] + sizes[atom]):
                    for j in range(place[other], place[other] + sizes[other]):
                        dense[i, j] = dense[j, i] = data[at]
                        at += 1


@kernel
def _scatter(
    atoms: np.ndarray,
    place: np.ndarray,
    sizes: np.ndarray,
    row_pointers: np.ndarray,
    partners: np.ndarray,
    offsets: np.ndarray,
    columns: np.ndarray,
    halves: np.ndarray,
) -> None:
    for atom in atoms:
        for block in range(row_pointers[atom], row_pointers[atom + 1]):
            other, at = partners[block], offsets[block]
            if place[other] >= 0 and min(place[atom], place[other]) < len(columns):
                for i in range(place[atom], place[atom] + sizes[atom]):
                    for j in range(place[other], place[other] + sizes[other]):
                        if i < len(columns):
                            halves[0, at] = columns[i, j]
                        if j < len(columns):
                            halves[1, at] = columns[j, i]
                        at += 1
