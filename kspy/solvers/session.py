"""The solvers on anyone's matrices, with two electrons to a state."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.memory import free_memory
from kspy.parallel.world import world
from kspy.solvers import matrices
from kspy.solvers.base import LevelSolver, Solution, Solver, SolverError
from kspy.solvers.matrices import AnyMatrix, ArgumentError
from kspy.solvers.occupations import require_room
from kspy.solvers.registry import create_solver
from kspy.solvers.smearing import FERMI_DIRAC
from kspy.solvers.together import Together

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Result:
    """The solution of one problem. Matrices are of the kind that H was; energies are in hartree."""

    #: P, with Tr(PS) = electrons.
    density: AnyMatrix
    #: W, with Tr(WS) = Tr(PH). None if it was not asked for.
    energy_density: AnyMatrix | None
    #: The band energy Tr(PH).
    band_energy: float
    #: The chemical potential mu; None if the solver cannot give it.
    chemical_potential: float | None
    #: The entropy over Boltzmann's constant: the free energy is band_energy - kT entropy.
    entropy: float
    #: The solver that ran, and what it has to say about how.
    solver: str
    notes: tuple[str, ...]
    #: The solver's estimate of the error of P, in the tolerance's measure.
    error: float = 0.0


class _Problem:
    """One solver with its overlap matrix, and the conversion of each H to the solver's blocks."""

    def __init__(self, solver: str, options: dict[str, Any]) -> None:
        if solver == "auto" and options:
            raise ValueError(f"The solver auto takes no options, such as {next(iter(options))!r}.")
        self._name, self._options = solver, options
        self.solver = None if solver == "auto" else create_solver(solver, **options)
        self._dimension: int | None = None
        #: Once a matrix is complex all later ones are taken so, and the warm start goes on.
        self._dtype = np.dtype(float)

    def set_overlap(self, S: AnyMatrix, kinetic: AnyMatrix | None) -> None:
        fixed = [self._checked(S, "The overlap matrix S")]
        self._dimension = fixed[0].shape[0]
        if kinetic is not None:
            fixed.append(self._checked(kinetic, "The kinetic matrix"))
        self._fixed = fixed
        self._pattern: BlockPattern | None = None

    def _checked(self, matrix: AnyMatrix, name: str) -> matrices.Checked:
        checked = matrices.checked(matrix, name, self._dimension, real=False)
        if checked.dtype.kind == "c" and not isinstance(self.solver, LevelSolver | None):
            if self._name == "auto":
                self.solver, self._pattern = None, None
            else:
                raise ArgumentError(
                    f"{name} must be real for the solver {self._name}, but it holds values of "
                    "type complex. The solvers diag, cs2cf, omm and ucg take Hermitian matrices."
                )
        return checked

    def blocks(self, H: AnyMatrix, states: float) -> BlockMatrix:
        """H as a `BlockMatrix`, with the solver made ready for its pattern and type."""
        hamiltonian = self._checked(H, "The Hamiltonian H")
        dtype = np.result_type(*(matrix.dtype for matrix in (hamiltonian, *self._fixed)))
        self._real = dtype.kind == "f"
        if not self._real and self._dtype != dtype:  # a real warm start cannot go on
            self._dtype, self._pattern = dtype, None
            self.solver = self.solver and create_solver(self.solver.name, **self._options)
        hamiltonian = hamiltonian.astype(self._dtype, copy=False)
        blocks = self._pattern and matrices.to_blocks(hamiltonian, self._pattern)
        # That fails for a new geometry, and for an H that reaches further than the last.
        return blocks or self._start(hamiltonian, states)

    def _start(self, hamiltonian: matrices.Checked, states: float) -> BlockMatrix:
        everything = [hamiltonian, *(m.astype(self._dtype, copy=False) for m in self._fixed)]
        self._pattern, pattern = None, matrices.pattern_of(everything)
        blocks, overlap, *kinetic = (matrices.to_blocks(m, pattern) for m in everything)
        assert blocks and overlap
        _require_same_on_all_ranks(overlap)
        self.solver = self.solver or _automatic(pattern, states, real=self._dtype.kind == "f")
        self.solver.set_overlap(overlap, *kinetic)
        self._pattern = pattern
        return blocks

    def result(
        self, solution: Solution, H: AnyMatrix, tolerance: float, energy_density: bool
    ) -> Result:
        """The solution with two electrons to a state. Raises SolverError if it is too inexact."""
        solver = self.solver
        assert solver is not None
        if not solution.meets(tolerance):
            raise SolverError(
                f"{solver.name} reached an error of {solution.error:.1e}, "
                f"not the tolerance of {tolerance:.1e}."
            )

        def doubled(matrix: BlockMatrix) -> AnyMatrix:
            data = matrix.data.real if self._real else matrix.data
            return matrices.like(BlockMatrix(matrix.pattern, 2 * data), H)

        return Result(
            doubled(solution.density),
            doubled(solver.energy_density()) if energy_density else None,
            2 * solution.band_energy,
            solution.chemical_potential,
            2 * solution.entropy,
            solver.name,
            tuple(solver.notes),
            solution.error,
        )


class Session:
    """One solver over a whole SCF or trajectory: each `solve` starts from the last."""

    def __init__(
        self, S: AnyMatrix, solver: str = "diag", kinetic: AnyMatrix | None = None, **options: Any
    ) -> None:
        self._problem = _Problem(solver, options)
        self.set_overlap(S, kinetic)

    def set_overlap(self, S: AnyMatrix, kinetic: AnyMatrix | None = None) -> None:
        """Move to a new geometry, or to another k-point, with as many basis functions."""
        self._problem.set_overlap(S, kinetic)

    def solve(
        self,
        H: AnyMatrix,
        electrons: float,
        kT: float = 0.0,
        tolerance: float = _TOLERANCE,
        energy_density: bool = True,
    ) -> Result:
        """Fill the states of H c = e S c with electrons, at the temperature kT.

        `tolerance` bounds the error of P in an orthonormal basis, for each filled state.
        """
        states = _number("electrons", electrons) / 2
        kT, tolerance = _number("kT", kT, zero=True), _number("tolerance", tolerance)
        blocks = self._problem.blocks(H, states)
        require_room(states, blocks.pattern.dimension)
        _require_same_on_all_ranks(blocks, states, kT, tolerance)
        assert self._problem.solver is not None
        solution = self._problem.solver.solve(blocks, states, kT, tolerance)
        return self._problem.result(solution, H, tolerance, energy_density)


def density_matrix(
    H: AnyMatrix,
    S: AnyMatrix,
    electrons: float,
    solver: str = "diag",
    kT: float = 0.0,
    *,
    tolerance: float = _TOLERANCE,
    kinetic: AnyMatrix | None = None,
    **options: Any,
) -> Result:
    """Fill the states of H c = e S c with electrons. Further keywords are the solver's options.

    Raises SolverError, naming the cause, if the problem cannot be solved to the tolerance.
    """
    return Session(S, solver, kinetic, **options).solve(H, electrons, kT, tolerance)


def density_matrices(
    H: Sequence[AnyMatrix],
    S: Sequence[AnyMatrix],
    electrons: float,
    solver: str = "diag",
    kT: float = 0.0,
    *,
    weights: Sequence[float] | None = None,
    tolerance: float = _TOLERANCE,
    kinetic: Sequence[AnyMatrix] | None = None,
    **options: Any,
) -> list[Result]:
    """Fill several problems, such as k-points or spins, up to one chemical potential.

    The weights are scaled to add up to 1, and are equal by default. The weighted sum of Tr(PS) is
    `electrons`, and those of the results' band energies and entropies are the whole system's.
    """
    given = np.ones(len(H)) if weights is None else weights
    kinetics = [None] * len(H) if kinetic is None else kinetic
    if not 0 < len(H) == len(S) == len(given) == len(kinetics):
        raise ArgumentError("H, S and any weights or kinetic matrices must be lists of one length.")
    fractions = np.array([_number("A weight", weight) for weight in given])
    fractions, states = fractions / fractions.sum(), _number("electrons", electrons) / 2
    kT, tolerance = _number("kT", kT, zero=True), _number("tolerance", tolerance)
    problems, blocks, solvers = [], [], []
    for hamiltonian, *fixed in zip(H, S, kinetics, strict=True):
        problems.append(problem := _Problem("diag" if solver == "auto" else solver, options))
        if not isinstance(problem.solver, LevelSolver):
            raise ArgumentError(
                f"The solver {solver} cannot share a chemical potential between problems. Use "
                "diag, cs2cf, omm or ucg."
            )
        problem.set_overlap(*fixed)
        blocks.append(problem.blocks(hamiltonian, states))
        _require_same_on_all_ranks(blocks[-1], states, kT, tolerance, *fractions)
        solvers.append(problem.solver)
    require_room(states - 1e-9, float(fractions @ [own.pattern.dimension for own in blocks]))
    results = []

    def take(index: int, solution: Solution) -> None:
        results.append(problems[index].result(solution, H[index], tolerance, energy_density=True))

    together = Together(solvers, fractions, FERMI_DIRAC, shared_out=False)
    together.fill(blocks.__getitem__, states, kT, tolerance, take, prove=True)
    return results


def _number(name: str, value: object, zero: bool = False) -> float:
    given = np.asarray(value)  # np.load gives a number as an array without axes
    number = float(given) if given.ndim == 0 and given.dtype.kind in "iuf" else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        bound = "zero or more" if zero else "above zero"
        raise ArgumentError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def _automatic(pattern: BlockPattern, states: float, *, real: bool) -> Solver:
    """The solver that `auto` takes for a problem of which only the pattern is known."""
    from kspy.solvers.auto import ProblemSize, choose_solver

    if not real:
        return create_solver("diag")
    size = ProblemSize(pattern.dimension, states, pattern.stored, (1.0, 1.0, 1.0), gapped=False)
    memory = min(world().allgather(free_memory()))
    return create_solver(choose_solver(size, memory, warm=False)[0])


def _require_same_on_all_ranks(matrix: BlockMatrix, *numbers: float) -> None:
    if (
        world().size > 1
        and len(set(world().allgather((zlib.crc32(matrix.data.data), *numbers)))) > 1
    ):
        raise ArgumentError(
            "The MPI ranks were given different problems. They solve one problem together, so "
            "every rank must pass the same matrices and numbers."
        )
