"""A `Solver` around a subspace iteration."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.parallel.spread import Saved
from kspy.solvers import options
from kspy.solvers.base import LevelSolver, Solution, Survey, require_finite
from kspy.solvers.occupations import Filling, require_room
from kspy.solvers.orthonormal import OrthonormalBasis
from kspy.solvers.smearing import SMEARINGS
from kspy.solvers.subspace.assessment import Assessment, Problem
from kspy.solvers.subspace.guess import SubspaceHistory, cold_start
from kspy.solvers.subspace.iteration import Iteration
from kspy.solvers.subspace.operators import Explicit, Factored, Operator, Reducer
from kspy.solvers.subspace.outcome import PROVED_GAP, Outcome
from kspy.solvers.subspace.space import orthonormalise

LOOSEST, _TIGHTEST = 0.03, 1e-14


class SubspaceSolver(LevelSolver):
    """A solver that refines the filled subspace of the last problem by an `Iteration`."""

    residual_share = 0.3  # its error estimate is a bound, and enters the energy squared
    smearings = tuple(SMEARINGS)

    takes_shares = True

    def __init__(self, iteration: Iteration, single_precision: bool, reduce: bool | None) -> None:
        """`reduce` says whether H is brought to standard form; None chooses by cost."""
        super().__init__()
        self.iteration = iteration
        self._single = options.switch("single_precision", single_precision)
        self._reduce = reduce
        self._history = SubspaceHistory()
        self._typical_gap = 0.1
        #: H and the outcome of the last survey, until its levels are occupied.
        self._surveyed: tuple[BlockMatrix, Outcome] | None = None

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        self._operator: Operator | None = None
        self._basis = OrthonormalBasis(overlap)
        self.warn(self._basis.note)
        self._reducer = Reducer(self._basis)
        self._history.move_to(self._basis)
        #: The last outcome, as long as it has not been proved complete.
        self._unproved: Outcome | None = None
        self._misled = False

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        self.survey(hamiltonian, states, kT, tolerance, prove=True)
        return self._solution(None)

    def solve_provisionally(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        self.survey(hamiltonian, states, kT, tolerance, prove=False)
        return self._solution(None)

    def survey(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, *, prove: bool
    ) -> Survey:
        """Converge the subspace, and return its levels.

        Without `prove`, Lanczos is trusted to see missed states until it once fails to.
        """
        self._margin = PROVED_GAP if prove else 1.0
        problem = hamiltonian, states, kT, self._margin * tolerance
        outcome = self._converge(*problem, prove=prove or self._misled)
        if prove and self._reducer.drift * outcome.susceptibility() > tolerance:
            # H was reduced only as exactly as the last problem's gap needed, and that has closed.
            self._history.vectors, self._typical_gap = outcome.space.vectors, 0.0
            outcome = self._converge(*problem, prove=True)
        self._surveyed, self._history.vectors = (hamiltonian, outcome), outcome.space.vectors
        return Survey(outcome.space.levels, outcome.full, outcome.assessment.outside.floor)

    def serves(self, states: float) -> bool:
        assert self._surveyed
        (hamiltonian, outcome), unproved = self._surveyed, self._unproved
        problem, space = outcome.assessment.problem, outcome.space
        if abs(states - problem.states) <= 0.1 * problem.tolerance:
            return True
        if outcome.full or not unproved or states > space.size:
            return False
        verdict = Assessment(replace(problem, states=states), space, outcome.assessment.outside)
        if not (verdict.sound and verdict.error <= problem.tolerance):
            return False
        self._unproved = Outcome(space, verdict, verdict.error)
        self._surveyed = hamiltonian, self._unproved
        return True

    def occupy(self, filling: Filling) -> Solution:
        return self._solution(filling)

    def confirm(self, tolerance: float) -> bool:
        return self.confirm_above(-np.inf, tolerance)

    def confirm_above(self, level: float, tolerance: float) -> bool:
        if self._unproved is None:
            return True
        verdict = self._unproved.assessment
        top = verdict.problem.window_top(verdict.last_filled, verdict.chemical_potential, tolerance)
        self._misled = self._unproved.flaw(max(top, level), tolerance) is not None
        if not self._misled:
            self._unproved = None
        return not self._misled

    def coefficients(self) -> Matrix | None:
        """The coefficients of the last survey's states in the atomic orbitals, if there are any."""
        return self._history.vectors and self._basis.apply(self._history.vectors, transpose=True)

    def start_near(self, other: LevelSolver, phases: np.ndarray) -> None:
        assert isinstance(other, SubspaceSolver)
        start = self._basis.overlap.data.dtype.kind == "c" and other.coefficients()
        if start and self._history.vectors is None and start.shape[1] < self._basis.dimension:
            start = start.copy(complex).scale_rows(phases)
            self._history.vectors = orthonormalise(self._basis.coordinates(start))

    def _converge(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, prove: bool
    ) -> Outcome:
        require_finite(hamiltonian, "Hamiltonian")
        require_room(states, self._basis.dimension)
        tolerance = min(max(tolerance, _TIGHTEST), LOOSEST)
        self._operator = self._unproved = self._surveyed = None  # frees their matrices first
        self._operator = self._make_operator(hamiltonian, states, tolerance)
        problem = Problem(self._operator, states, kT, tolerance, self.smearing)
        first_guess = functools.partial(cold_start, problem, self._basis, hamiltonian)
        outcome = self.iteration.converge(problem, self._history.vectors, first_guess, prove)
        self._unproved = None if prove else outcome
        return outcome

    def _solution(self, filling: Filling | None) -> Solution:
        """The last survey's solution, for a filling or, if None, for its own number of states."""
        assert self._surveyed
        (hamiltonian, outcome), self._surveyed = self._surveyed, None
        verdict, self._vectors = outcome.assessment, outcome.space.vectors
        occupations, filled = verdict.occupations, filling or verdict
        if filling:
            occupations = np.append(np.ones(outcome.full), filling.occupations)
        if outcome.space.size == self._basis.dimension:
            self.note(
                f"{self.name} needed all {outcome.space.size} states of the basis in its subspace, "
                "so it diagonalised H. The solver diag does that more cheaply."
            )
        self._typical_gap = min(verdict.typical_gap, 1.0)
        # Negative occupations have no root; then P = 2 P((1 + f) / 2) - P(1).
        signed = occupations.min() < 0
        occupations = (1 + occupations) / 2 if signed else occupations
        weighted = outcome.space.weighted(occupations)
        self._history.record(self._vectors, weighted)
        self._orbitals = self._basis.apply(weighted, transpose=True)
        parts = [(1.0 + signed, self._orbitals)]
        if signed:
            parts.append((-1.0, self._basis.apply(self._vectors, transpose=True)))
        #: P is the sum of factor Z Z^T over these parts: each one's factor, Z and Z Z^T.
        self._parts = [
            (f, z, dense.to_blocks(dense.gram(z), hamiltonian.pattern)) for f, z in parts
        ]
        density = functools.reduce(
            BlockMatrix.add, (square.scaled(f) for f, _, square in self._parts)
        )
        energy, error = density.dot(hamiltonian), outcome.error / self._margin
        return Solution(density, energy, filled.entropy, filled.chemical_potential, error)

    def _make_operator(self, hamiltonian: BlockMatrix, states: float, tolerance: float) -> Operator:
        """H in the orthonormal basis: reduced to a dense matrix, or as three products."""
        reduce = self._reduce
        if reduce is None:
            # A reduction costs as much as the products with H that it spares, when these are
            # about 7% of a square product each. Without it, rounding errors are magnified.
            fraction = (
                dense.superblock_fraction(hamiltonian.pattern) * states / self._basis.dimension
            )
            reduce = fraction > 0.07 or self._basis.amplification > 100
        if not reduce:
            return Factored(self._basis, hamiltonian, self._single)
        bearable = 0.3 * tolerance * self._typical_gap if self._single else 0.0
        return Explicit(self._reducer.reduce(hamiltonian, bearable), self._single)

    def energy_density(self) -> BlockMatrix:
        assert self._operator is not None
        projected = dense.symmetric_inner(self._vectors, self._operator.apply(self._vectors))
        projected = projected.mirror()
        parts = (energy_density(z.copy(), projected.copy(), p).scaled(f) for f, z, p in self._parts)
        return functools.reduce(BlockMatrix.add, parts)

    def save(self) -> Saved:
        return self._history.save()

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._history.load(saved)


def energy_density(orbitals: Matrix, projected: Matrix, density: BlockMatrix) -> BlockMatrix:
    """W = Z K Z^T for P = Z Z^T and H's projection K, as c P - (Z L)(Z L)^T with L L^T = c - K.

    Z and K are overwritten.
    """
    levels = projected.diagonal()
    above = levels.max() + projected.copy().shift(-levels).norm()
    above = float(above + 1e-3 * (1 + np.abs(levels).max()))
    factor = dense.cholesky(projected.scale(-1).shift(above))
    weighted = dense.triangular_multiply(factor, orbitals, "R")
    matrix = dense.to_blocks(dense.gram(weighted, factor=-1), density.pattern)
    return matrix.add_multiple(above, density)
