"""A `Solver` around a subspace iteration."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.solvers import options
from kspy.solvers.base import Solution, Solver, require_finite
from kspy.solvers.occupations import require_room
from kspy.solvers.orthonormal import OrthonormalBasis
from kspy.solvers.smearing import SMEARINGS
from kspy.solvers.subspace.assessment import Problem
from kspy.solvers.subspace.guess import History, cold_start
from kspy.solvers.subspace.iteration import Iteration
from kspy.solvers.subspace.operators import Explicit, Factored, Operator, Reducer
from kspy.solvers.subspace.outcome import PROVED_GAP, Outcome

LOOSEST, _TIGHTEST = 0.03, 1e-14


class SubspaceSolver(Solver):
    residual_share = 0.3  # its error estimate is a bound, and enters the energy squared
    smearings = tuple(SMEARINGS)

    def __init__(self, iteration: Iteration, single_precision: bool, reduce: bool | None) -> None:
        """`reduce` says whether H is brought to standard form; None chooses by cost."""
        super().__init__()
        self.iteration = iteration
        self._single = options.switch("single_precision", single_precision)
        self._reduce = reduce
        self._history = History()
        self._typical_gap = 0.1

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        self._operator: Operator | None = None
        self._basis = OrthonormalBasis(overlap)
        self.note(self._basis.note)
        self._reducer = Reducer(self._basis)
        self._history.move_to(self._basis)
        #: The last outcome, as long as it has not been proved complete.
        self._unproved: Outcome | None = None
        self._misled = False

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        problem = hamiltonian, states, kT, PROVED_GAP * tolerance
        outcome = self._converge(*problem, prove=True)
        if self._reducer.drift * outcome.susceptibility() > tolerance:
            # H was reduced only as exactly as the last problem's gap needed, and that has closed.
            self._history.vectors, self._typical_gap = outcome.space.vectors, 0.0
            outcome = self._converge(*problem, prove=True)
        return self._solution(hamiltonian, outcome, outcome.error / PROVED_GAP)

    def solve_provisionally(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        """Trusts Lanczos to see missed states, until it has once failed at this geometry."""
        outcome = self._converge(hamiltonian, states, kT, tolerance, prove=self._misled)
        return self._solution(hamiltonian, outcome, outcome.error)

    def confirm(self, tolerance: float) -> bool:
        if self._unproved is None:
            return True
        verdict = self._unproved.assessment
        top = verdict.problem.window_top(verdict.last_filled, verdict.chemical_potential, tolerance)
        self._misled = self._unproved.flaw(top, tolerance) is not None
        if not self._misled:
            self._unproved = None
        return not self._misled

    def _converge(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, prove: bool
    ) -> Outcome:
        require_finite(hamiltonian, "Hamiltonian")
        require_room(states, self._basis.dimension)
        tolerance = min(max(tolerance, _TIGHTEST), LOOSEST)
        self._operator = self._unproved = None  # frees their matrices first
        self._operator = self._make_operator(hamiltonian, states, tolerance)
        problem = Problem(self._operator, states, kT, tolerance, self.smearing)
        first_guess = functools.partial(cold_start, problem, self._basis, hamiltonian)
        outcome = self.iteration.converge(problem, self._history.vectors, first_guess, prove)
        self._unproved = None if prove else outcome
        return outcome

    def _solution(self, hamiltonian: BlockMatrix, outcome: Outcome, error: float) -> Solution:
        verdict, self._vectors = outcome.assessment, outcome.space.vectors
        if outcome.space.size == self._basis.dimension:
            self.note(
                f"{self.name} needed all {outcome.space.size} states of the basis in its subspace, "
                "so it diagonalised H. The solver diag does that more cheaply."
            )
        self._typical_gap = min(verdict.typical_gap, 1.0)
        # Negative occupations have no root; then P = 2 P((1 + f) / 2) - P(1).
        signed = verdict.occupations.min() < 0
        occupations = (1 + verdict.occupations) / 2 if signed else verdict.occupations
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
        energy = density.dot(hamiltonian)
        return Solution(density, energy, verdict.entropy, verdict.chemical_potential, error)

    def _make_operator(self, hamiltonian: BlockMatrix, states: float, tolerance: float) -> Operator:
        reduce = self._reduce
        if reduce is None:
            # A reduction costs as much as the products with H that it spares, when these are
            # about 7% of a square product each. Without it, rounding errors are magnified.
            share = dense.tile_share(hamiltonian.pattern) * states / self._basis.dimension
            reduce = share > 0.07 or self._basis.amplification > 100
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

    def save(self) -> dict[str, np.ndarray]:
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
