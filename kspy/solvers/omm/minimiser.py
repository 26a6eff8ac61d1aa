"""Preconditioned Polak-Ribiere conjugate gradients on the unconstrained functional."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kspy.linalg.dense import Matrix
from kspy.solvers.omm.functional import ConjugateDirections, Quadratic, Quartic
from kspy.solvers.omm.preconditioners import InverseOverlap
from kspy.solvers.subspace.assessment import Assessment
from kspy.solvers.subspace.iteration import Iteration
from kspy.solvers.subspace.space import Subspace

_SEARCHES = 8  # line searches between two rotations to Ritz vectors, while these change much


class GeneralMinimiser(Iteration):
    """The general method: rounds of conjugate gradients, in an orthonormal basis.

    A round starts from Ritz vectors, so that each column has a level and an occupation.

    The level scales the column's preconditioner. A column whose occupation is too small to matter
    is left out of the search direction: it has no gap above it, and would stall the others.
    """

    def __init__(self, preconditioner: InverseOverlap, hessian_steps: int, max_rounds: int) -> None:
        super().__init__(max_rounds)
        self.preconditioner, self._hessian_steps = preconditioner, hessian_steps

    def improve(self, space: Subspace, assessment: Assessment) -> tuple[Matrix, float]:
        problem, start = assessment.problem, assessment.error
        # What the recurrences neglect: rounding, and in the quadratic form the second order.
        neglected = 100 * float(np.finfo(problem.operator.precision).eps) * start
        gapped = assessment.sound and space.size == problem.states
        if gapped and start**2 < max(problem.tolerance, neglected):
            functional = Quadratic(problem.operator, space)
        else:
            functional = Quartic(problem.operator, space, assessment.typical_gap)
        precondition = self._preconditioning(functional, space, assessment)
        goal = max(problem.tolerance * (1 if gapped else 0.7) - neglected, neglected)
        if not gapped and start > problem.tolerance:
            goal = max(goal, 1e-3 * start)  # the frozen columns limit what one round can gain

        directions = ConjugateDirections(functional)
        for _ in range(_SEARCHES * (1 + assessment.sound + 6 * gapped)):
            self.work["line searches"] += 1
            if not directions.search(self._newton(functional, precondition, directions.gradient)):
                break
            residuals = directions.gradient.column_norms()
            error = assessment.error_with(residuals)
            if error <= goal and gapped and start < 0.3:
                return space.corrected(functional.displacement), error + neglected
            if functional.strayed or (error <= goal and np.all(residuals <= assessment.limits)):
                break
        return space.corrected(functional.displacement), np.inf

    def _preconditioning(
        self, functional: Quadratic, space: Subspace, assessment: Assessment
    ) -> Callable[[Matrix], Matrix]:
        """This round's map from a gradient to a direction, which is zero in frozen columns."""
        problem, gap = assessment.problem, assessment.typical_gap
        matrix = self.preconditioner.for_round(space, assessment)
        allowed = problem.tolerance * np.sqrt(problem.states / space.size)
        active = (assessment.errors > 0.1 * allowed) | (assessment.occupations > 0.5)
        active |= assessment.residuals > 0.7 * assessment.limits
        # 1 / (empty level - filled level) as a product of M and one factor for each column.
        distances = np.maximum(assessment.outside.floor - space.levels, 0)
        factors = active * 1.5 * gap / (distances + gap / 2)

        def precondition(gradient: Matrix) -> Matrix:
            outside, inside = functional.newton_inside(gradient)
            direction = matrix(outside).scale(factors)
            return functional.confine(direction, inside and inside.scale(1.0 * active))

        return precondition

    def _newton(
        self, functional: Quadratic, precondition: Callable[[Matrix], Matrix], gradient: Matrix
    ) -> Matrix:
        """The inverse Hessian times the gradient: by the preconditioner, or by FullHess-K."""
        direction = precondition(gradient)
        if not self._hessian_steps:
            return direction
        residual, solution = gradient.copy(), Matrix.zeros(gradient.shape, gradient.dtype)
        first = size = direction.dot(residual)
        for step in range(self._hessian_steps):
            self.work["Hessian products"] += 1
            image = functional.hessian(direction)
            curvature = direction.dot(image)
            if not curvature > 0:
                return solution if step else direction
            solution.add(direction, size / curvature)
            if step + 1 == self._hessian_steps:
                break
            preconditioned = precondition(residual.add(image, -size / curvature))
            last, size = size, preconditioned.dot(residual)
            if size < 1e-8 * first:
                break
            direction = preconditioned.add(direction, size / last)
        return solution
