"""What the steps so far tell of the Hartree and exchange-correlation kernel, K = dH/dP.

K is nearly constant, since the energy without its entropy is nearly quadratic in P. So a step's
secant stays true long after the occupations have changed, unlike those that a mixer keeps.
"""

from __future__ import annotations

import numpy as np

from kspy.scf.minimisation.ensemble import Ensemble

#: K along any direction that no step has taken, in hartree.
PRIOR = 0.05
#: A secant's relative error is the first number plus the second times how far P has moved since.
_NOISE, _AGEING = 0.01, 0.3
_ASYMMETRY = 0.2  # of the relative Hessian, beyond which a secant contradicts the newer ones
_SOFTEST = 0.01  # the least curvature that BFGS divides by, over the expected one


class HxcKernel:
    """K = PRIOR + B^T M B, by a block BFGS update of the Hessian of F, which is 1 / chi + K.

    chi is that of the present ensemble, so the update is made anew for each step. It adds no
    negative curvature to what the secants have shown.
    """

    def __init__(self, history: int) -> None:
        self._history = history
        #: The secants, newest first: changes of P of unit length, and the changes of H that they
        #: made.
        self._steps: list[np.ndarray] = []
        self._responses: list[np.ndarray] = []
        #: For each secant, about how far its midpoint lies from the present P.
        self._distances = np.zeros(0)

    def add(self, step: np.ndarray, response: np.ndarray, *, taken: bool) -> None:
        """Learn from a change of P and that of H. `taken` says whether P stays there."""
        if not (length := float(np.linalg.norm(step))):
            return
        self._steps = [step.ravel() / length, *self._steps][: self._history]
        self._responses = [response.ravel() / length, *self._responses][: self._history]
        self._distances = np.append(length / 2, np.hypot(self._distances, taken * length))[
            : self._history
        ]

    def correction(self, ensemble: Ensemble) -> tuple[np.ndarray, np.ndarray]:
        """The factors B and M of K - PRIOR = B^T M B. The rows of B are flattened matrices."""
        if not self._steps:
            return np.zeros((1, ensemble.density.size)), np.zeros((1, 1))
        steps = np.array(self._steps)
        expected = ensemble.stiffness(steps) + PRIOR * steps
        surprises = np.array(self._responses) - PRIOR * steps
        kept, columns = self._independent(steps @ expected.T, products := steps @ surprises.T)
        # Between orthonormal steps: the Hessian over the expected one, less 1.
        measured = columns.T @ products[np.ix_(kept, kept)] @ columns
        symmetric = np.tril(measured) + np.tril(measured, -1).T  # the newer response counts
        inside = np.vstack([columns, np.zeros_like(columns)])
        outside = np.vstack([-columns @ measured, columns])
        values, modes = np.linalg.eigh(symmetric)
        coupled = outside @ modes / np.sqrt(np.abs(1 + values) + _SOFTEST)
        middle = inside @ symmetric @ inside.T + inside @ outside.T + outside @ inside.T
        middle += coupled @ coupled.T
        return np.vstack([expected[kept], surprises[kept]]), middle

    def _independent(
        self, metric: np.ndarray, products: np.ndarray
    ) -> tuple[list[int], np.ndarray]:
        """The secants that are used, and the columns that combine them to orthonormal steps.

        Newer ones come first. One is left out if what it adds to them is mostly error.
        """
        errors = np.sqrt(metric.diagonal()) * (_NOISE + _AGEING * self._distances)
        kept, columns = [0], metric[:1, :1] ** -0.5
        for index in range(1, len(metric)):
            along, more = metric[index, kept] @ columns, [*kept, index]
            new = np.sqrt(max(metric[index, index] - along @ along, 1e-100))
            column = np.append(-columns @ along, 1) / new
            skew = column @ (products - products.T)[np.ix_(more, kept)] @ columns
            if np.linalg.norm(column * errors[more]) < 1 and np.abs(skew).max() < _ASYMMETRY:
                kept, columns = more, np.pad(columns, (0, 1))
                columns[:, -1] = column
        return kept, columns
