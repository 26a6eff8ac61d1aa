"""Which of its two methods an unconstrained solver uses: the direct one, or the general one."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.parallel.spread import Saved, all_finite
from kspy.solvers.base import LevelSolver, Solution, Survey, require_finite
from kspy.solvers.occupations import Filling
from kspy.solvers.omm.bands import DirectPreconditioner
from kspy.solvers.omm.direct import DirectMinimiser
from kspy.solvers.omm.gap import least_gap
from kspy.solvers.omm.minimiser import GeneralMinimiser
from kspy.solvers.omm.pencil import Unsuited
from kspy.solvers.orthonormal import require_countable
from kspy.solvers.subspace.guess import SubspaceHistory
from kspy.solvers.subspace.solver import LOOSEST, SubspaceSolver
from kspy.solvers.subspace.space import orthonormalise

log = logging.getLogger(__name__)

_CHANCES = 3  # how often the direct method may give up before it is no longer tried
_SEARCHES = 2  # the direct method's line searches for each round that the general one may take


class Unconstrained(SubspaceSolver):
    """A solver that minimises directly while there is a gap.

    The general method, with its orthonormal basis and Ritz vectors, takes over when there is none,
    and hands back when one opens.
    """

    iteration: GeneralMinimiser

    def __init__(
        self,
        general: GeneralMinimiser,
        direct: DirectPreconditioner | None,
        single_precision: bool,
        reduce: bool | None,
    ) -> None:
        """`direct` is the direct method's preconditioner, or None if the options rule that out."""
        super().__init__(general, single_precision, reduce)
        self._preconditioner, self._chances = direct, _CHANCES
        self._direct = self._new_direct()
        #: The gap that the general method has seen, if it is wide enough for the direct one.
        self._open_gap: float | None = None
        #: Whether the next problem must go to the general method, because `confirm` found no gap.
        self._disproved = False

    def _new_direct(self) -> DirectMinimiser | None:
        if not (self._preconditioner and self._chances):
            return None
        searches, work = _SEARCHES * self.iteration.max_rounds, self.iteration.work
        return DirectMinimiser(self._preconditioner, self._single, searches, work)

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        require_countable(overlap.pattern.dimension, eigenvectors=False)
        self._geometry = overlap, kinetic
        self._go_direct()
        if not self._direct:
            return self._set_general_overlap()
        try:
            self._direct.set_overlap(overlap, kinetic)
        except Unsuited as cause:
            self._go_general(cause)

    def _set_general_overlap(self) -> None:
        super().set_overlap(*self._geometry)
        self.iteration.preconditioner.new_geometry(self._basis, self._geometry[1])

    def _go_direct(self) -> bool:
        """Hand over to the direct method, if the general one has found a gap."""
        gap, self._open_gap = self._open_gap, None
        if gap is None or self._misled or (direct := self._new_direct()) is None:
            return False
        direct.start_from(self._orbitals, gap)
        self._direct, self._history, self._operator, self._unproved = (
            direct,
            SubspaceHistory(),
            None,
            None,
        )
        self.iteration.preconditioner.forget()
        del self._basis, self._reducer
        return True

    def _go_general(self, cause: Unsuited) -> None:
        """Hand over to the general method, which starts from the direct one's vectors."""
        assert self._direct and self._preconditioner
        log.debug("%s leaves its direct method: %s.", self.name, cause)
        vectors, self._direct, self._chances = self._direct.vectors, None, self._chances - 1
        cause.__traceback__ = None  # which holds that method's matrices
        self._disproved = False
        self._preconditioner.forget()
        self._set_general_overlap()
        fits = vectors and vectors.shape[0] == self._geometry[0].pattern.dimension
        if vectors and fits and vectors.shape[1] <= self._basis.dimension:
            self._history.vectors = orthonormalise(self._basis.coordinates(vectors))

    def _minimise_directly(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, prove: bool
    ) -> DirectMinimiser | None:
        """Try the direct method. Returns it if it has solved the problem, and otherwise None."""
        require_finite(hamiltonian, "Hamiltonian")
        if self._disproved:
            self._go_general(Unsuited("there is no gap"))
            self._misled = True
        new = self._go_direct()
        if not self._direct:
            return None
        try:
            if new:
                self._direct.set_overlap(*self._geometry)
            self._direct.minimise(hamiltonian, states, kT, min(tolerance, LOOSEST), prove)
        except Unsuited as cause:
            self._go_general(cause)
        return self._direct

    def _solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, prove: bool
    ) -> Solution:
        if direct := self._minimise_directly(hamiltonian, states, kT, tolerance, prove):
            return direct.solution()
        super().survey(hamiltonian, states, kT, tolerance, prove=prove)
        return self._solution(None)

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        return self._solve(hamiltonian, states, kT, tolerance, prove=True)

    def solve_provisionally(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        return self._solve(hamiltonian, states, kT, tolerance, prove=False)

    def survey(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, *, prove: bool
    ) -> Survey:
        if direct := self._minimise_directly(hamiltonian, states, kT, tolerance, prove):
            try:
                return direct.survey()
            except Unsuited as cause:
                self._go_general(cause)
        return super().survey(hamiltonian, states, kT, tolerance, prove=prove)

    def serves(self, states: float) -> bool:
        return states == self._direct.states if self._direct else super().serves(states)

    def occupy(self, filling: Filling) -> Solution:
        if not self._direct:
            return super().occupy(filling)
        return replace(self._direct.solution(), chemical_potential=filling.chemical_potential)

    def confirm_above(self, level: float, tolerance: float) -> bool:
        if not self._direct:
            return super().confirm_above(level, tolerance)
        try:
            return self._direct.confirm(tolerance, level)
        except Unsuited:
            self._disproved = True  # the direct method stays until then, since W may be asked for
        return False

    def coefficients(self) -> Matrix | None:
        return self._direct.vectors if self._direct else super().coefficients()

    def start_near(self, other: LevelSolver, phases: np.ndarray) -> None:
        assert isinstance(other, Unconstrained)
        if self._geometry[0].data.dtype.kind != "c" or self.coefficients():
            return
        if self._direct and other._direct and (start := other.coefficients()):
            self._direct.start_near(start.copy(complex).scale_rows(phases), other._direct)
            return
        if self._direct:
            self._go_general(Unsuited("the k-point before has no gap"))
        super().start_near(other, phases)

    def _solution(self, filling: Filling | None) -> Solution:
        assert self._surveyed
        outcome = self._surveyed[1]
        verdict, problem = outcome.assessment, outcome.assessment.problem
        gap = verdict.outside.floor - verdict.last_filled
        wide = 1.5 * least_gap(problem.kT, problem.tolerance) < gap < np.inf
        plain = outcome.space.size == problem.states and self._basis.triangular
        self._open_gap = gap if wide and plain else None
        return super()._solution(filling)

    def energy_density(self) -> BlockMatrix:
        return self._direct.energy_density() if self._direct else super().energy_density()

    def save(self) -> Saved:
        return self._direct.save() if self._direct else super().save()

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        if "coefficients" not in saved:
            super().load(saved)
            self._direct = None if self._history.vectors else self._direct
        elif self._direct and all_finite(saved):
            self._direct.load(saved)
