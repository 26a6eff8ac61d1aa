"""An orthonormal basis for one geometry, in which H c = e S c becomes a standard problem."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.solvers.base import SolverError

#: Combinations of normalised basis functions whose squared length is below this are left out.
DEPENDENT = 1e-8
#: Screening the integrals can leave an eigenvalue of S this far below zero, but no further.
_NEGATIVE = -1e-7


class OrthonormalBasis:
    """X with X S X^T = 1: the inverse Cholesky factor, or for a nearly singular S its eigenvectors.

    An orbital with coefficients c has coordinates y here, and c = X^T y.
    """

    def __init__(self, overlap: BlockMatrix) -> None:
        self.overlap = overlap
        #: What the user should be told, if combinations of functions were left out.
        self.note: str | None = None
        matrix = dense.from_blocks(overlap)
        norms = matrix.diagonal()
        if not np.isfinite(overlap.data).all():
            raise SolverError("The overlap matrix is not finite.")
        if norms.min() <= 0:
            raise SolverError("The overlap matrix is not positive definite: see its diagonal.")
        #: The sum of 1/s over the eigenvalues of the normalised S that are kept.
        self.inverse_trace = np.inf
        with suppress(np.linalg.LinAlgError):
            self.factor = dense.inverse_factor(matrix)
            self.inverse_trace = float(np.sum(matrix.column_dots(matrix) * norms))
        self.triangular = True
        if not self.inverse_trace < 1 / DEPENDENT:
            self._leave_out_dependent(norms**-0.5)
        self.dimension = self.factor.shape[0]

    def _leave_out_dependent(self, scales: np.ndarray) -> None:
        normalised = dense.from_blocks(self.overlap).scale(scales).scale_rows(scales)
        values, lowest = dense.eigensystem(normalised)
        if values[0] < _NEGATIVE:
            raise SolverError(
                f"The overlap matrix is not positive definite: it has the eigenvalue {values[0]:.2e}."
            )
        dropped = int(np.sum(values < DEPENDENT))
        if dropped:
            kept = lowest(len(values))[:, dropped:].scale(values[dropped:] ** -0.5)
            self.factor, self.triangular = kept.scale_rows(scales).transposed(), False
            self.inverse_trace = float(np.sum(1 / values[dropped:]))
            self.note = (
                f"The basis is nearly linearly dependent: {dropped} of {len(values)} combinations "
                f"of functions, with overlap eigenvalues below {DEPENDENT:g}, were left out."
            )

    def reduce(self, operator: BlockMatrix) -> Matrix:
        """The lower triangle of X A X^T."""
        matrix = dense.from_blocks(operator)
        if self.triangular:
            return dense.congruence(self.factor, matrix)
        return dense.product(dense.symmetric_product(matrix, self.factor, "R"), self.factor, "NT")

    def coefficients(self, coordinates: Matrix) -> Matrix:
        """X^T y, in double precision."""
        if self.triangular:
            return dense.triangular_multiply(self.factor, coordinates.copy(float), transpose=True)
        return dense.product(self.factor, coordinates.astype(float), "TN")

    def coordinates(self, coefficients: Matrix) -> Matrix:
        """X S c."""
        if self.triangular:
            return dense.triangular_solve(self.factor, coefficients.copy(float), transpose=True)
        dual = dense.symmetric_product(dense.from_blocks(self.overlap), coefficients.astype(float))
        return dense.product(self.factor, dual)
