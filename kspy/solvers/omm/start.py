"""Where a direct minimisation starts: from the lowest basis functions, or earlier geometries."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.parallel.spread import Saved, stacked
from kspy.solvers.omm.pencil import DensePencil, Unsuited
from kspy.solvers.subspace.guess import fitted_weights

_FUNCTIONS = 2.25  # functions for each state in a cold start: a minimal basis has up to two
_GEOMETRIES = 7  # how many geometries are remembered


def ritz_rotation(projected: Matrix, overlaps: Matrix, count: int) -> tuple[np.ndarray, Matrix]:
    """All eigenvalues of a small pencil, which is destroyed, and its lowest eigenvectors."""
    try:
        factor = dense.inverse_factor(overlaps)
        levels, lowest = dense.eigensystem(dense.congruence(factor, projected))
    except np.linalg.LinAlgError:
        raise Unsuited("the vectors depend on each other") from None
    return levels, dense.triangular_multiply(factor, lowest(count), transpose=True)


def cold_start(pencil: DensePencil, states: int) -> tuple[Matrix, float]:
    """The best states that the basis functions of lowest energy can make, and the gap above."""
    count = int(_FUNCTIONS * states) + 1
    if 2 * count > pencil.dimension:
        raise Unsuited("this start would nearly diagonalise H")
    chosen = np.zeros(pencil.dimension, bool)
    chosen[np.argsort(pencil.energies, kind="stable")[:count]] = True
    hamiltonian, overlap = (
        dense.from_blocks(matrix.restricted(chosen), pencil.precision)
        for matrix in (pencil.hamiltonian, pencil.overlap)
    )
    levels, lowest = ritz_rotation(hamiltonian, overlap, states)
    vectors = Matrix.zeros((pencil.dimension, states), pencil.overlap.data.dtype)
    held = chosen[vectors.rows]
    places = np.cumsum(chosen)[vectors.rows[held]] - 1
    vectors.local[held] = lowest.to_array()[np.ix_(places, vectors.columns)]
    return vectors, float(levels[states] - levels[states - 1])


class OrbitalHistory:
    """The density matrices of the last few geometries, as Z with P = Z Z^T.

    For a fixed block T, P T is a smooth function of the geometry that spans the filled states. So
    it is extrapolated by the combination of the earlier S that comes nearest to the new one.
    """

    def __init__(self) -> None:
        #: For each geometry that was solved, oldest first: a sample of its S, and Z.
        self._past: list[tuple[np.ndarray, Matrix]] = []

    def add(self, sample: np.ndarray, orbitals: Matrix) -> None:
        """Remember a solved geometry, by `BlockMatrix.sample` of its S and its orbitals Z."""
        same = [entry for entry in self._past if entry[1].shape == orbitals.shape]
        self._past = [*same, (sample, orbitals.copy(np.float32))][-_GEOMETRIES:]

    def extrapolated(self, sample: np.ndarray, orbitals: Matrix, duals: Matrix) -> Matrix:
        """Z at a new geometry, from the last one's Z and S Z."""
        weights = fitted_weights([old for old, _ in self._past], sample)
        if weights is None:
            return orbitals
        duals = duals.astype(np.float32)
        change = Matrix.zeros(orbitals.shape, duals.dtype)
        for weight, (_, old) in zip(weights, self._past, strict=True):
            dense.product(old, dense.product(old, duals, "TN"), "NN", weight, change)
        return orbitals.copy().add(change)

    def save(self) -> Saved:
        if not self._past:
            return {}
        return {
            "samples": np.array([sample for sample, _ in self._past]),
            "track": stacked([orbitals.spread() for _, orbitals in self._past]),
        }

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        pairs = zip(saved.get("samples", ()), saved.get("track", ()), strict=True)
        self._past = [(sample, Matrix.from_array(orbitals)) for sample, orbitals in pairs]
