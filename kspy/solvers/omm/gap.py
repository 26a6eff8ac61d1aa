"""Proof that the filled states lie below a gap, the gap's size, and a bound on the error of P."""

from __future__ import annotations

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers.omm.pencil import DensePencil, Unsuited
from kspy.solvers.subspace.assessment import LEAST_GAP, TIGHT
from kspy.solvers.subspace.lanczos import look_outside

_LIFT = 2.0  # hartree above the proved level, to which the filled states are moved


def least_gap(kT: float, tolerance: float) -> float:
    """The gap across which every occupation is within a tenth of the tolerance of 0 or 1."""
    return max(LEAST_GAP, 2 * kT * float(np.log(10 / min(tolerance, TIGHT))))


class Certificate:
    """A Cholesky factor L which shows that every empty level lies above `level`.

    No residual shows a state that has come down from above without mixing with the filled ones.
    """

    def __init__(
        self, pencil: DensePencil, duals: Matrix, levels: np.ndarray, top: float, gaps: list[float]
    ) -> None:
        """Prove the first of `gaps` that holds above `top`, a bound on the filled levels.

        `duals` is S X. Raises `Unsuited` if none holds.
        """
        self._pencil, self.precision, self.dimension = pencil, pencil.precision, pencil.dimension
        for gap in dict.fromkeys(gaps):
            self.gap, self.level = gap, top + gap
            if factor := pencil.lifted_factor(self.level, duals, self.level + _LIFT - levels):
                self._factor, self._distances = factor, gap + levels.max() - levels
                return
        raise Unsuited("there is no gap")

    def error(self, gradient: Matrix) -> float:
        """A bound on the error of P, in the tolerance's measure. The gradient is overwritten.

        A filled state d below the level leans into an empty one x above it by r / (x + d). The
        square of that is at most r^2 / (4 x d), and the sum of r^2 / x is |L^-1 r|^2.
        """
        squares = dense.triangular_solve(self._factor, gradient).column_norms() ** 2
        return float(np.sqrt(2 * np.mean(squares / (4 * self._distances))))

    def apply(self, block: Matrix) -> Matrix:
        """-L^-1 S L^-T times one column. An empty level gives it the eigenvalue -1 / x."""
        dual = self._pencil.metric(self._state(block))
        return dense.triangular_solve(self._factor, dual).scale(-1)

    def _state(self, column: Matrix) -> Matrix:
        return dense.triangular_solve(self._factor, column.copy(), transpose=True)

    def lowest_empty_state(self) -> np.ndarray:
        """The coefficients of the lowest empty state, roughly, by Lanczos."""
        nothing = Matrix.empty((self.dimension, 0))
        vector = look_outside(self, nothing, np.inf, None, 0).vector
        assert vector
        return self._state(vector).astype(float).to_array()[:, 0]
