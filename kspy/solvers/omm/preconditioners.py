"""Matrices M near (H - e)^-1 on the empty states, for a typical filled level e."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.solvers.base import SolverError
from kspy.solvers.orthonormal import OrthonormalBasis
from kspy.solvers.subspace.assessment import Assessment
from kspy.solvers.subspace.space import Subspace


class InverseOverlap:
    """The preconditioner S^-1, which in an orthonormal basis is a number.

    Its subclasses build a matrix M, and fall back on this when they cannot.
    """

    def __init__(self, lifetime: int = 0) -> None:
        """A matrix serves for `lifetime` rounds, across geometries too."""
        self._lifetime, self._age = lifetime, 0
        self._matrix: Matrix | None = None
        self._product: Callable[[Matrix], Matrix] | None = None

    def new_geometry(self, basis: OrthonormalBasis, kinetic: BlockMatrix | None) -> None:
        """Keep the matrix for the next geometry, unless the orthonormal basis has jumped."""
        if not basis.triangular or (self._matrix and self._matrix.shape[0] != basis.dimension):
            self._matrix = None

    def forget(self) -> None:
        self._matrix = self._product = None

    def for_round(self, space: Subspace, assessment: Assessment) -> Callable[[Matrix], Matrix]:
        """The product with M for one round. M is built anew if it is missing or too old."""
        self._age += 1
        precision = space.residuals.dtype
        if self._matrix is None or self._age > self._lifetime or self._matrix.dtype != precision:
            self._matrix, self._product, self._age = None, None, 1  # frees the old one first
            self._matrix = self._build(space, assessment)
            if self._matrix:
                self._product = dense.multipliers(self._matrix, precision)[precision]
        if self._product:
            return self._product
        width = assessment.outside.ceiling - assessment.outside.floor + assessment.typical_gap
        return lambda block: block.copy().scale(2 / width)

    def _build(self, space: Subspace, assessment: Assessment) -> Matrix | None:
        """The lower triangle of M, or None to use S^-1."""
        return None


class KineticEnergy(InverseOverlap):
    """(tau S + T)^-1: eq. 17 of the OMM paper, over tau."""

    def __init__(self, tau: float, lifetime: int) -> None:
        super().__init__(lifetime)
        self._tau = tau

    def new_geometry(self, basis: OrthonormalBasis, kinetic: BlockMatrix | None) -> None:
        super().new_geometry(basis, kinetic)
        self._basis, self._kinetic = basis, kinetic

    def _build(self, space: Subspace, assessment: Assessment) -> Matrix | None:
        if self._kinetic is None:
            return None
        precision = space.residuals.dtype
        for dtype in dict.fromkeys([precision, np.dtype(float)]):
            try:
                matrix = self._basis.reduce(self._kinetic, dtype).shift(self._tau)
                return dense.invert_positive(matrix).astype(precision)
            except np.linalg.LinAlgError:
                continue
        raise SolverError("The kinetic energy matrix is not positive definite.")


class ApproximateHessian(InverseOverlap):
    """The inverse of A - lambda - A P - P A, with A = H - eta: eq. 13 of Del Ben et al.

    It is built from the subspace, so S^-1 stands in until the error has fallen to `switch`.
    lambda lies between the highest and the median filled level, so as to suit most states.
    """

    def __init__(self, switch: float, lifetime: int) -> None:
        super().__init__(lifetime)
        self._switch = switch
        self._travelled = 0.0

    def for_round(self, space: Subspace, assessment: Assessment) -> Callable[[Matrix], Matrix]:
        # Rebuild when the subspace has gone far from the one in the matrix, and is slowing down.
        if self._travelled > max(0.1, 3 * assessment.error):
            self._matrix = None
        self._travelled = assessment.error + (self._travelled if self._matrix else 0)
        return super().for_round(space, assessment)

    def _build(self, space: Subspace, assessment: Assessment) -> Matrix | None:
        floor, gap = assessment.outside.floor, assessment.typical_gap
        if assessment.error > self._switch or floor < assessment.last_filled - gap / 2:
            return None
        eta = max(floor, space.levels.max()) + gap
        vectors = space.vectors.astype(space.residuals.dtype)
        images = space.residuals.copy().add(vectors, space.levels - eta)
        matrix = assessment.problem.operator.explicit().shift(0.6 * gap - floor)
        try:
            return dense.invert_positive(dense.add_outer_pair(images, vectors, matrix, -1))
        except np.linalg.LinAlgError:
            return None  # a low state is still outside the subspace
