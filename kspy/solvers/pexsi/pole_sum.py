"""The sum over the poles at one mu, and all that follows from it for values of mu nearby."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers.pexsi.pencil import SparsePencil
from kspy.solvers.pexsi.poles import Poles


@dataclass(frozen=True)
class Filled:
    """P and W on the pattern. W still lacks its multiple of S^-1 H S^-1, which costs a pole."""

    density: np.ndarray
    energy_density: np.ndarray
    sandwich: float  # the factor of S^-1 H S^-1 in W
    entropy: float = 0.0
    chemical_potential: float | None = None
    error: float = 0.0


class PoleSum:
    """P, W and their derivatives by mu, from one sweep of selected inversions over the poles."""

    def __init__(
        self,
        pencil: SparsePencil,
        hamiltonian: BlockMatrix,
        mu: float,
        poles: Poles,
        tolerance: float,
    ) -> None:
        self.mu, self.poles = mu, poles
        z = mu + 1j * poles.frequencies
        weights = np.array([poles.occupation, poles.response])
        self._constants, weights = weights[:, 0].real, weights[:, 1:]
        # energy / (energy - z) = 1 + z / (energy - z), so that Tr(WS) = Tr(PH) exactly.
        found = pencil.resolve(hamiltonian, z, np.concatenate([weights, weights * z]), tolerance)
        for total, constant in zip(
            found.sums, [*self._constants, *weights.sum(1).real], strict=True
        ):
            total += constant * pencil.inverse.data
        self._sums, self.rounding = found.sums, found.rounding
        #: The response dP/dmu.
        self.response = BlockMatrix(hamiltonian.pattern, found.sums[1].copy())
        self._dimension = dimension = hamiltonian.pattern.dimension
        #: No more eigenvalues than this lie within each pole's frequency of mu.
        self._within = 2 * poles.frequencies * found.traces.imag

        # The traces of 1 / (x - iw) and ln(x - iw) are known. Weights on the grid that give
        # them also give the trace of any function that they can fit, such as the entropy.
        x, w = poles.grid, poles.frequencies
        moment = pencil.inverse.dot(hamiltonian) - mu * dimension
        known = np.concatenate([w * found.traces, found.logarithms - dimension * np.log(w)])
        functions = np.vstack([w[:, None] / (x - 1j * w[:, None]), np.log(x / w[:, None] - 1j)])
        self._weights = np.linalg.lstsq(
            np.vstack([np.ones_like(x), x / x[-1], functions.real, functions.imag]),
            np.nan_to_num(np.concatenate([[dimension, moment / x[-1]], known.real, known.imag])),
            rcond=1e-7 if pencil.single else 1e-12,
        )[0]

    def _occupations(self, shift: float) -> np.ndarray:
        return expit((shift - self.poles.grid) / self.poles.width)

    def states(self, shift: float = 0.0) -> float:
        """The number of filled states at mu + shift."""
        return float(self._weights @ self._occupations(shift))

    def shift_for(self, states: float) -> float | None:
        """The change of mu that fills `states`, or None if this sweep does not see that far."""
        excess = self.states() - states
        for reach in (0.01, 0.3, 1, 3):
            end = -np.sign(excess) * reach * self.poles.width
            if (self.states(end) - states) * excess <= 0:
                return brentq(lambda shift: self.states(shift) - states, 0, end, xtol=1e-18)
        return None

    def error(self, shift: float) -> float:
        """A bound on the Frobenius norm of the error of P at mu + shift."""
        squares = self.poles.misfit(shift) ** 2
        distance, total = np.abs(self.poles.grid), 0.0
        edges = [0.0, *self.poles.frequencies]
        within = np.minimum([*self._within, self._dimension], self._dimension)
        for edge, count in zip(edges, np.diff(within, prepend=0), strict=True):
            total += count * squares[distance >= edge].max(initial=0)
        return float(np.sqrt(max(total, 0.0)))

    def filled(self, shift: float, error: float, thermal: bool) -> Filled:
        """The result at mu + shift; `thermal` is False if no level is partly filled."""
        occupations = self._occupations(shift)
        entropy = self._weights @ (entr(occupations) + entr(1 - occupations)) if thermal else 0.0
        return Filled(
            density=self._sums[0] + shift * self._sums[1],
            energy_density=self._sums[2] + shift * self._sums[3],
            sandwich=float(self._constants @ [1, shift]),
            entropy=max(float(entropy), 0.0),
            chemical_potential=float(self.mu + shift),
            error=error,
        )
