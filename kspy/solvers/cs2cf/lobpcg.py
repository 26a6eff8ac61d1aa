"""Knyazev's LOBPCG without a preconditioner: the other way to find the top states."""

from __future__ import annotations

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers.subspace.assessment import Assessment
from kspy.solvers.subspace.iteration import Iteration
from kspy.solvers.subspace.space import Subspace, orthonormalise, project_out

_STEPS = 4


class Lobpcg(Iteration):
    """Locally optimal block conjugate gradients, with a few Rayleigh-Ritz steps in each round."""

    def improve(self, space: Subspace, assessment: Assessment) -> tuple[Matrix, float]:
        operator, size = assessment.problem.operator, space.size
        vectors, search = space.vectors, space.residuals.copy(float)
        for _ in range(_STEPS):
            search = _independent(vectors, search)
            if search.shape[1] == 0:
                break
            trial = vectors.beside(search)
            images = operator.apply(trial)
            levels, lowest = dense.eigensystem(dense.symmetric_inner(trial, images))
            mixture = lowest(size)
            vectors = dense.product(trial, mixture)
            residuals = dense.product(images, mixture).add(vectors, -levels[:size])
            search = residuals.beside(dense.product(search, mixture[size:, :]))
        return orthonormalise(vectors.copy()), np.inf


def _independent(vectors: Matrix, block: Matrix) -> Matrix:
    """An orthonormal basis for what a block adds to the span of orthonormal vectors."""
    block = project_out(vectors, block.scale(1 / np.maximum(block.column_norms(), 1e-100)))
    values, lowest = dense.eigensystem(dense.gram(block, transpose=True, factor=-1))
    kept = int(np.sum(values < -1e-10))
    if kept == 0:
        return block[:, :0]
    basis = dense.product(block, lowest(kept).scale((-values[:kept]) ** -0.5))
    return orthonormalise(project_out(vectors, basis))
