"""Diagonalisation: exact, and the baseline for every other solver."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.solvers.base import LevelSolver, Solution, Survey, require_finite
from kspy.solvers.occupations import NEGLIGIBLE, Filling, fill
from kspy.solvers.orthonormal import OrthonormalBasis, require_countable
from kspy.solvers.smearing import SMEARINGS


class Diag(LevelSolver):
    """Diagonalises H. It factors S once for each geometry, and forms only the filled vectors."""

    name = "diag"
    takes_shares = True
    smearings = tuple(SMEARINGS)

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        require_countable(overlap.pattern.dimension, eigenvectors=True)
        self._basis = OrthonormalBasis(overlap)
        self.warn(self._basis.note)

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        return self.occupy(fill(self._diagonalise(hamiltonian), states, kT, self.smearing))

    def _diagonalise(self, hamiltonian: BlockMatrix) -> np.ndarray:
        """All levels of H, ascending. The means to form their vectors are kept for `occupy`."""
        require_finite(hamiltonian, "Hamiltonian")
        self._levels, self._lowest = dense.eigensystem(self._basis.reduce(hamiltonian))
        return self._levels

    def survey(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, *, prove: bool
    ) -> Survey:
        return Survey(self._diagonalise(hamiltonian), exact=True)

    def occupy(self, filling: Filling) -> Solution:
        count = 1 + np.flatnonzero(np.abs(filling.occupations) > NEGLIGIBLE).max(initial=0)
        self._occupations, self._levels = filling.occupations[:count], self._levels[:count]
        vectors = self._lowest(int(count))
        del self._lowest  # it holds two N x N matrices
        self._orbitals = self._basis.apply(vectors, transpose=True)
        self._orbitals.scale(np.sqrt(np.abs(self._occupations)))
        return Solution(
            self._signed_sum(self._orbitals, self._occupations),
            float(self._occupations @ self._levels),
            filling.entropy,
            filling.chemical_potential,
        )

    def energy_density(self) -> BlockMatrix:
        weighted = self._orbitals.copy().scale(np.sqrt(np.abs(self._levels)))
        return self._signed_sum(weighted, self._occupations * self._levels)

    def _signed_sum(self, columns: dense.Matrix, weights: np.ndarray) -> BlockMatrix:
        """The sum of sign(weight) c c^T over the columns c, in runs of one sign."""
        signs, matrix = np.where(weights < 0, -1.0, 1.0), None
        edges = [0, *(1 + np.flatnonzero(np.diff(signs))).tolist(), len(signs)]
        for first, stop in pairwise(edges):
            matrix = dense.gram(columns[:, first:stop], factor=signs[first], into=matrix)
        assert matrix is not None
        return dense.to_blocks(matrix, self._basis.overlap.pattern)
