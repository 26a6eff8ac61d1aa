"""The complementary subspace: P = Y (1 - V (1 - f) V^T) Y^T, from the top states V alone.

This is eq. 12 of Banerjee, Lin, Suryanarayana, Yang and Pask. The top states of K = Y^T H Y are
the lowest of -K, filled with holes, so the inner level is the outer problem over again.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers.subspace.assessment import Problem
from kspy.solvers.subspace.certificate import lies_above
from kspy.solvers.subspace.iteration import Iteration, spare_states
from kspy.solvers.subspace.lanczos import Outside, look_outside
from kspy.solvers.subspace.operators import Explicit
from kspy.solvers.subspace.space import Subspace


@dataclass(frozen=True)
class Complementary(Subspace):
    """A subspace that is not rotated. Its states are its first columns, less their parts along
    the top states, followed by the top states Y V."""

    #: The top states V as columns, in the basis Y; None for an insulator.
    top: Matrix | None = None
    #: The operator -K = -Y^T H Y, whose lowest states are the top states.
    inverted: Explicit | None = None

    def unresolved_lie_below(self, level: float) -> bool:
        assert self.inverted is not None
        return lies_above(self.inverted, self.top or Matrix.empty((self.size, 0)), -level)

    def corrected(self, corrections: Matrix) -> Matrix:
        if self.top:
            top, first = self.top.astype(corrections.dtype), self.unresolved
            along = corrections[:, first:].copy()
            dense.product(corrections[:, :first], top[:first, :], factor=-1, into=along)
            corrections[:, first:].scale(0)
            dense.product(along, top, "NT", into=corrections)
        return super().corrected(corrections)

    def weighted(self, occupations: np.ndarray) -> Matrix:
        if self.top is None:
            return self.vectors
        states = dense.product(self.vectors, self.top)
        states.scale(np.sqrt(occupations[self.unresolved :]) - 1)
        return dense.product(states, self.top, "NT", into=self.vectors.copy())


class TopStates:
    """Finds the top states of each K = Y^T H Y, starting from those of the last."""

    def __init__(self, inner: Iteration) -> None:
        self._inner = inner
        self._vectors: Matrix | None = None
        self._highest: Outside | None = None

    def forget(self) -> None:
        """Drop the warm start: among Ritz vectors, the top states are the last columns."""
        self._vectors = self._highest = None

    def split(
        self, problem: Problem, projected: Matrix, vectors: Matrix, residuals: Matrix
    ) -> Complementary | None:
        """The subspace with its top states told apart, or None if those are not its last columns.

        `projected` is K in full, and `residuals`, which is overwritten, is H Y - Y K.
        """
        size, levels = projected.shape[0], projected.diagonal()
        operator = Explicit(projected.copy().scale(-1), dense.is_single(residuals.dtype))
        holes = size - problem.states
        if holes == 0:
            nothing = Matrix.empty((size, 0))
            self._highest = look_outside(operator, nothing, np.inf, self._highest, 0)
            levels[-1] = max(levels.max(), -self._highest.floor)
            return Complementary(vectors, levels, residuals, size, None, operator)

        tolerance = 0.2 * problem.tolerance * np.sqrt(problem.states / holes)
        inner = Problem(operator, holes, problem.kT, tolerance, problem.smearing)
        if self._vectors and self._vectors.shape[0] != size:
            self.forget()
        outcome = self._inner.converge(inner, self._vectors, lambda: _last_columns(inner, -levels))
        self._vectors, first = outcome.space.vectors, size - outcome.space.size
        top = dense.product(self._vectors, _reversal(size - first, size - first, operator.dtype))
        if first == 0 or top[:first, :].column_norms().max() > 0.5:
            return None
        levels[first - 1] = max(levels[:first].max(), -outcome.assessment.outside.floor)
        levels[first:] = -outcome.space.levels[::-1]
        single = top.astype(residuals.dtype)
        residuals[:, first:] = along = dense.product(residuals, single)
        dense.product(along, single[:first, :], "NT", -1, residuals[:, :first])
        return Complementary(vectors, levels, residuals, first, top, operator)


def _last_columns(inner: Problem, levels: np.ndarray) -> Matrix:
    """A cold start for the top states: the last columns of Y that may hold holes, and spares."""
    count = int(np.sum(levels < inner.reach(levels, inner.chemical_potential(levels))))
    count = min(len(levels), count + spare_states(count))
    return _reversal(len(levels), count, inner.operator.dtype)


def _reversal(rows: int, columns: int, dtype: np.dtype) -> Matrix:
    """The last columns of the identity, in reverse."""
    matrix = Matrix.empty((rows, columns), dtype)
    matrix.local[...] = np.add.outer(matrix.rows, matrix.columns) == rows - 1
    return matrix
