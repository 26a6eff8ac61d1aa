"""Where an iteration starts: from the lowest basis functions, or from earlier geometries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.parallel.spread import Saved, all_finite
from kspy.parallel.world import world
from kspy.solvers.orthonormal import OrthonormalBasis
from kspy.solvers.subspace.assessment import Problem
from kspy.solvers.subspace.iteration import spare_states
from kspy.solvers.subspace.space import orthonormalise

_VERSION = 1
_GEOMETRIES = 5  # how many geometries are remembered


def cold_start(problem: Problem, basis: OrthonormalBasis, hamiltonian: BlockMatrix) -> Matrix:
    """The best states that the basis functions of lowest energy, at most half of all, can make."""
    rows, precision = basis.dimension, problem.operator.precision
    least = min(rows, problem.filled + spare_states(problem.filled))
    count = max(least, min(3 * problem.filled, rows // 2))
    if count == rows:
        return Matrix.identity(rows, problem.operator.dtype)
    norms = basis.overlap.diagonal()
    chosen = np.argsort(hamiltonian.diagonal() / norms, kind="stable")[:count]
    functions = Matrix.zeros((len(norms), count), precision)
    functions.local[...] = functions.rows[:, None] == chosen[functions.columns]
    vectors = basis.coordinates(functions.scale(norms[chosen] ** -0.5))
    # The noise lets in states that symmetry would keep out.
    vectors = orthonormalise(vectors.add(Matrix.random(vectors.shape, 0, precision), 0.01))
    projected = dense.symmetric_inner(vectors, problem.operator.apply(vectors))
    levels, lowest = dense.eigensystem(projected)
    reach = problem.reach(levels, problem.chemical_potential(levels))
    size = int(np.sum(levels < reach))
    size = min(count, size + spare_states(size))
    return orthonormalise(dense.product(vectors, lowest(size)).astype(float))


def fitted_weights(marks: Sequence[np.ndarray], new: np.ndarray) -> list[float] | None:
    """Weights w, adding up to zero, with sum w_i marks[i] nearest to new - marks[-1].

    A mark is a vector that stands for a geometry, such as S times a fixed vector. None if there are
    fewer than two, or the move is in a new direction.
    """
    if len(marks) < 2:
        return None
    steps, wanted = np.array(marks[:-1]) - marks[-1], new - marks[-1]
    ridge = 1e-4 * np.linalg.norm(wanted) * np.eye(len(steps))  # keeps the weights moderate
    system = np.vstack([steps.T, ridge])
    weights = np.linalg.lstsq(system, np.append(wanted, np.zeros(len(steps))))[0]
    fits = np.linalg.norm(weights @ steps - wanted) <= 0.7 * np.linalg.norm(wanted)
    return world().broadcast([*weights.tolist(), -float(weights.sum())] if fits else None)


class SubspaceHistory:
    """The last solution, and the density matrices of the last few geometries.

    In Cholesky coordinates P is a smooth function of the geometry. The combination of earlier
    Cholesky factors that comes nearest to the new one is therefore applied to the earlier P's.
    This extrapolates dynamics to high order, and needs to know nothing of atoms or time steps.
    """

    def __init__(self) -> None:
        #: Orthonormal vectors in the present geometry's coordinates.
        self.vectors: Matrix | None = None
        self._basis: OrthonormalBasis | None = None
        self._mark = np.empty(0)
        #: For each geometry that was solved, oldest first: its mark, and Z with P = Z Z^T.
        self._past: list[tuple[np.ndarray, Matrix]] = []

    def record(self, vectors: Matrix, weighted: Matrix) -> None:
        """Remember the present geometry's latest solution: its vectors Y, and Z with P = Z Z^T."""
        self.vectors = vectors
        earlier = [entry for entry in self._past if entry[0] is not self._mark]
        self._past = [*earlier, (self._mark, weighted.copy(np.float32))][-_GEOMETRIES:]

    def move_to(self, basis: OrthonormalBasis) -> None:
        """Go on to a new geometry's basis, and extrapolate the vectors to it."""
        old, self._basis = self._basis, basis
        probe = Matrix.random((basis.factor.shape[1], 1), 0, basis.factor.dtype)
        self._mark = basis.coordinates(probe).to_array()[:, 0].real
        if self.vectors is None:
            return
        if old and not (old.triangular and basis.triangular):  # eigenvectors of S are not smooth
            self.vectors, self._past = (
                basis.coordinates(old.apply(self.vectors, transpose=True)),
                [],
            )
        if not self.vectors.shape[1] <= self.vectors.shape[0] == basis.dimension:
            self.vectors, self._past = None, []
            return
        self.vectors = orthonormalise(self._extrapolated(self.vectors.copy()))

    def _extrapolated(self, vectors: Matrix) -> Matrix:
        """(1 + the predicted change of P) Y."""
        weights = fitted_weights([mark for mark, _ in self._past], self._mark)
        if weights is None:
            return vectors
        single = vectors.copy(np.float32)
        change = Matrix.zeros(single.shape, single.dtype)
        for weight, (_, weighted) in zip(weights, self._past, strict=True):
            dense.product(weighted, dense.product(weighted, single, "TN"), "NN", weight, change)
        return vectors.add(change)

    def save(self) -> Saved:
        if self.vectors is None or (self._basis and not self._basis.triangular):
            return {}
        saved = {"version": np.array(_VERSION), "vectors": self.vectors.spread()}
        for index, (mark, weighted) in enumerate(self._past):
            saved |= {f"mark_{index}": mark, f"weighted_{index}": weighted.spread()}
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        """Take up what `save` gave. It only saves time, so what cannot be used is passed over."""
        vectors = saved.get("vectors", np.empty(0))
        usable = (
            vectors.ndim == 2
            and vectors.size
            and np.array_equal(saved.get("version", ()), _VERSION)
        )
        if not usable or not all_finite(saved):
            return
        self.vectors, self._past = Matrix.from_array(vectors).astype(float), []
        for index in range(_GEOMETRIES):
            mark, weighted = (saved.get(f"{k}_{index}", np.empty(0)) for k in ("mark", "weighted"))
            if mark.shape == weighted.shape[:1] == vectors.shape[:1] and weighted.ndim == 2:
                self._past.append((mark, Matrix.from_array(weighted).astype(np.float32)))
