"""Proof that no state outside a subspace lies below a level, and the states if some do.

Lanczos can only make that likely. With Q = 1 - Y Y^T, the matrix Q (H - level) Q + Y Y^T is
positive definite exactly if all of the spectrum outside Y lies above the level, and a Cholesky
factorisation decides that in N^3 / 3 operations, whatever the gaps and degeneracies are.
The vectors Y need not be orthonormal, as long as Y Y^T is a projector.
"""

from __future__ import annotations

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers.base import SolverError
from kspy.solvers.subspace.operators import Operator
from kspy.solvers.subspace.space import Subspace, orthonormalise, project_out, rayleigh_ritz

# The floor is located to this fraction of its distance from the last filled level, or to the
# second number, in hartree. Each step of inverse iteration then gains about a digit.
_RELATIVE_RESOLUTION, _FINEST_RESOLUTION = 0.1, 1e-3
_INVERSE_ITERATIONS = 8
_MOST_STATES = 32  # the most states that one search returns


def lies_above(operator: Operator, vectors: Matrix, level: float) -> bool:
    """Whether all of the spectrum outside some vectors lies above a level."""
    if vectors.shape[1] == operator.dimension:
        return True
    return _factor(_deflated(operator, vectors, level + 1), level) is not None


def lowest_outside(
    operator: Operator, vectors: Matrix, above: float, last_filled: float
) -> tuple[float, Subspace]:
    """A close lower bound on the spectrum outside some vectors, and its lowest states.

    `above` is a level that the spectrum is known to reach below. The bound is found by bisection,
    and the states by inverse iteration with the Cholesky factor at the bound.
    """

    def resolution(level: float) -> float:
        return max(_RELATIVE_RESOLUTION * abs(level - last_filled), _FINEST_RESOLUTION)

    deflated, step = _deflated(operator, vectors, above + 1), resolution(above)
    while (factor := _factor(deflated.copy(), above - step)) is None:
        above, step = above - step, 3 * step
    bound = above - step
    while step > resolution(bound):
        step /= 2
        if closer := _factor(deflated.copy(), bound + step):
            bound, factor = bound + step, closer
    (rows, size), inside = vectors.shape, vectors.astype(operator.precision)
    block = Matrix.random((rows, min(rows - size, _MOST_STATES)), size, operator.precision)
    for _ in range(_INVERSE_ITERATIONS):
        dense.triangular_solve(factor, dense.triangular_solve(factor, block), transpose=True)
        block = orthonormalise(project_out(inside, block))
    return bound, rayleigh_ritz(operator, orthonormalise(project_out(vectors, block.copy(float))))


def _deflated(operator: Operator, vectors: Matrix, level: float) -> Matrix:
    """The lower triangle of Q H Q + level Y Y^T.

    That is H - B Y^T - Y B^T, with B = H Y - Y (Y^T H Y + level) / 2.
    """
    vectors = vectors.astype(operator.precision)
    if vectors.shape[1] == 0:
        return operator.explicit()
    images = operator.apply(vectors)
    projected = dense.product(vectors, images, "TN").shift(level)
    dense.product(vectors, projected, factor=-0.5, into=images)
    return dense.add_outer_pair(images, vectors, operator.explicit(), -1)


def _factor(matrix: Matrix, level: float) -> Matrix | None:
    """Replace A by the Cholesky factor of A - level; None if that is not positive definite."""
    if not np.isfinite(level):
        raise SolverError("The subspace holds numbers that are not finite: it has diverged.")
    try:
        return dense.cholesky(matrix.shift(-level))
    except np.linalg.LinAlgError:
        return None
