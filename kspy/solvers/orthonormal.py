"""An orthonormal basis for one geometry, in which H c = e S c becomes a standard problem."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.parallel.world import world
from kspy.solvers.base import SolverError, require_finite

#: Combinations of normalised basis functions whose squared length is below this are left out.
DEPENDENT = 1e-8
#: Screening the integrals can leave an eigenvalue of S this far below zero, but no further.
_NEGATIVE = -1e-7


def require_countable(dimension: int, eigenvectors: bool) -> None:
    """Refuse dense matrices that would overflow ScaLAPACK's integers on this many ranks."""
    if refusal := dense.size_refusal(dimension, world().size, eigenvectors):
        raise SolverError(refusal)


def require_positive(lowest: float) -> None:
    """Refuse an overlap matrix by its lowest eigenvalue."""
    if lowest < _NEGATIVE:
        raise SolverError(
            f"The overlap matrix is not positive definite: one eigenvalue is {lowest:.2e}."
        )


def dropped_note(count: str, dimension: int) -> str:
    """The note that tells the user how many combinations of functions were left out."""
    return (
        f"The basis is nearly linearly dependent: {count} of {dimension} combinations of "
        f"functions, with overlap eigenvalues below {DEPENDENT:g}, were left out."
    )


class OrthonormalBasis:
    """X with X S X^T = 1: the inverse Cholesky factor, or for a nearly singular S its eigenvectors.

    An orbital with coefficients c has coordinates y here, and c = X^T y.
    """

    def __init__(self, overlap: BlockMatrix) -> None:
        self.overlap = overlap
        #: What the user should be told, if combinations of functions were left out.
        self.note: str | None = None
        require_countable(overlap.pattern.dimension, eigenvectors=False)
        matrix = dense.from_blocks(overlap)
        norms = matrix.diagonal()
        require_finite(overlap, "overlap matrix")
        if norms.min() <= 0:
            raise SolverError("The overlap matrix is not positive definite: see its diagonal.")
        inverse_trace = np.inf  # of the normalised S: it bounds the lowest eigenvalue
        with suppress(np.linalg.LinAlgError):
            self.factor = dense.inverse_factor(matrix)
            inverse_trace = float(np.sum(matrix.column_dots(matrix) * norms))
        self.triangular = True
        if not inverse_trace < 1 / DEPENDENT:
            self._leave_out_dependent(norms**-0.5)
        self.dimension = self.factor.shape[0]

    def _leave_out_dependent(self, scales: np.ndarray) -> None:
        """Make X from the normalised S's eigenvectors, if any eigenvalue is below `DEPENDENT`."""
        normalised = dense.from_blocks(self.overlap).scale(scales).scale_rows(scales)
        values, lowest = dense.eigensystem(normalised)
        require_positive(values[0])
        dropped = int(np.sum(values < DEPENDENT))
        if dropped:
            kept = lowest(len(values))[:, dropped:].scale(values[dropped:] ** -0.5)
            self.factor, self.triangular = kept.scale_rows(scales).transposed(), False
            self.note = dropped_note(str(dropped), len(values))

    def reduce(self, operator: BlockMatrix, dtype: DTypeLike = np.float64) -> Matrix:
        """The lower triangle of X A X^T."""
        matrix, factor = dense.from_blocks(operator, dtype), self._factor_in(dtype)
        if self.triangular:
            return dense.congruence(factor, matrix)
        return dense.product(dense.symmetric_product(matrix, factor, "R"), factor, "NT")

    @cached_property
    def amplification(self) -> float:
        """By how much `reduce` magnifies rounding errors: the mean eigenvalue of S^-1."""
        return self.factor.dot(self.factor) / self.dimension

    def apply(self, block: Matrix, transpose: bool = False) -> Matrix:
        """X or X^T times a block, in its precision. X^T turns coordinates into coefficients."""
        factor = self._factor_in(block.dtype)
        if self.triangular:
            return dense.triangular_multiply(factor, block.copy(), transpose=transpose)
        return dense.product(factor, block, "TN" if transpose else "NN")

    def _factor_in(self, dtype: DTypeLike) -> Matrix:
        return self._single_factor if dense.is_single(dtype) else self.factor

    @cached_property
    def _single_factor(self) -> Matrix:
        single = self.factor.copy(np.float32)
        # Products of tiny elements would be subnormal, and those are slow on many processors.
        single.local[np.abs(single.local) < 1e-12 * np.sqrt(self.amplification)] = 0
        return single

    def coordinates(self, coefficients: Matrix) -> Matrix:
        """The coordinates y = X S c of orbitals with the coefficients c, in the precision of c."""
        factor = self._factor_in(coefficients.dtype)
        if self.triangular:
            return dense.triangular_solve(factor, coefficients.copy(), transpose=True)
        dual = dense.symmetric_product(dense.from_blocks(self.overlap, factor.dtype), coefficients)
        return dense.product(factor, dual)
