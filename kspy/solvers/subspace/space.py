"""A trial subspace, seen through H."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers.base import SolverError
from kspy.solvers.subspace.operators import Operator


@dataclass(frozen=True)
class Subspace:
    """Orthonormal vectors Y with their levels and residuals; here, Ritz vectors."""

    vectors: Matrix
    levels: np.ndarray
    #: (1 - Y Y^T) H y for each state, in the precision of corrections.
    residuals: Matrix
    #: How many of the lowest states are known to be full, without having been told apart.
    unresolved: int = 0

    @property
    def size(self) -> int:
        return len(self.levels)

    def corrected(self, corrections: Matrix) -> Matrix:
        """New orthonormal vectors, from one correction for each state."""
        return orthonormalise(self.vectors.copy().add(corrections))

    def weighted(self, occupations: np.ndarray) -> Matrix:
        """Z = Y sqrt(f) for the occupations f, so that P = Z Z^T."""
        return self.vectors.copy().scale(np.sqrt(occupations))

    def unresolved_lie_below(self, level: float) -> bool:
        """Whether the states that were taken to be full are proved to lie below a level."""
        return True

    def lowest(self, count: int) -> Subspace:
        """The subspace of the first `count` states, as a copy."""
        return Subspace(
            self.vectors[:, :count].copy(), self.levels[:count], self.residuals[:, :count].copy()
        )


def rayleigh_ritz(operator: Operator, vectors: Matrix) -> Subspace:
    """Diagonalise H within the span of orthonormal vectors."""
    images = operator.apply(vectors)
    return diagonalise(dense.symmetric_inner(vectors, images), vectors, images, operator.precision)


def diagonalise(
    projected: Matrix, vectors: Matrix, images: Matrix, precision: np.dtype
) -> Subspace:
    """Rotate Y and H Y to the eigenvectors of Y^T H Y, which is destroyed."""
    levels, lowest = dense.eigensystem(projected)
    rotation = lowest(len(levels))
    vectors = dense.product(vectors, rotation)
    residuals = dense.product(images, rotation, into=vectors.copy().scale(-levels))
    return Subspace(vectors, levels, residuals.astype(precision))


def project_out(vectors: Matrix, block: Matrix) -> Matrix:
    """Replace a block by (1 - Y Y^T) times it."""
    return dense.product(vectors, dense.product(vectors, block, "TN"), factor=-1, into=block)


def orthonormalise(vectors: Matrix) -> Matrix:
    """Cholesky QR in place. A column that depends on the others is replaced by a random one."""
    rounding = float(np.finfo(vectors.dtype).eps)
    for attempt in range(8):
        overlaps = dense.gram(vectors, transpose=True)
        lengths = np.sqrt(overlaps.diagonal())
        if not np.isfinite(lengths).all():
            break
        try:
            factor = dense.inverse_factor(overlaps)
        except np.linalg.LinAlgError:
            noise = Matrix.random(vectors.shape, attempt, vectors.dtype)
            vectors.add(noise, 100 * 3**attempt * np.sqrt(rounding) * (lengths + (lengths == 0)))
            continue
        dense.triangular_multiply(factor, vectors, "R", transpose=True)
        # The error of one pass grows as the square of the condition number.
        if np.max(factor.column_norms() * lengths) < 10:
            return vectors
    raise SolverError("The trial vectors cannot be made orthonormal: the iteration has diverged.")
