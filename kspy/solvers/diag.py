"""Diagonalisation: exact, and the baseline for every other solver."""

from __future__ import annotations

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.solvers.base import Solution, Solver, require_finite
from kspy.solvers.occupations import NEGLIGIBLE, fill
from kspy.solvers.orthonormal import OrthonormalBasis, require_countable


class Diag(Solver):
    """Factors S once for each geometry, and forms only the eigenvectors that hold electrons."""

    name = "diag"

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        require_countable(overlap.pattern.dimension, eigenvectors=True)
        self._basis = OrthonormalBasis(overlap)
        self.note(self._basis.note)

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        require_finite(hamiltonian, "Hamiltonian")
        levels, lowest = dense.eigensystem(self._basis.reduce(hamiltonian))
        filling = fill(levels, states, kT)
        occupations = filling.occupations[filling.occupations > NEGLIGIBLE]
        self._levels = levels[: len(occupations)]
        vectors = lowest(len(occupations))
        del lowest  # it holds two N x N matrices
        self._orbitals = self._basis.apply(vectors, transpose=True).scale(np.sqrt(occupations))
        return Solution(
            dense.to_blocks(dense.gram(self._orbitals), hamiltonian.pattern),
            float(np.sum(occupations * self._levels)),
            filling.entropy,
            filling.chemical_potential,
        )

    def energy_density(self) -> BlockMatrix:
        weighted = self._orbitals.copy().scale(np.sqrt(np.abs(self._levels)))
        negative = int(np.sum(self._levels < 0))
        matrix = dense.gram(weighted[:, :negative], factor=-1)
        dense.gram(weighted[:, negative:], into=matrix)
        return dense.to_blocks(matrix, self._basis.overlap.pattern)
