"""The solvers on anyone's matrices, with two electrons to a state."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.memory import free_memory
from kspy.parallel.world import world
from kspy.solvers import matrices
from kspy.solvers.base import Solver, SolverError
from kspy.solvers.matrices import AnyMatrix, ArgumentError
from kspy.solvers.occupations import require_room
from kspy.solvers.registry import create_solver

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Result:
    """Matrices are of the kind that H was. Energies are in hartree."""

    #: P, with Tr(PS) = electrons.
    density: AnyMatrix
    #: W, with Tr(WS) = Tr(PH). None if it was not asked for.
    energy_density: AnyMatrix | None
    #: Tr(PH).
    band_energy: float
    #: None if the solver cannot give it.
    chemical_potential: float | None
    #: In units of Boltzmann's constant: the free energy is band_energy - kT entropy.
    entropy: float
    #: The solver that ran, and what it has to say about how.
    solver: str
    notes: tuple[str, ...]
    #: The solver's estimate of the error of P, in the tolerance's measure.
    error: float = 0.0


class Session:
    """One solver over a whole SCF or trajectory: each `solve` starts from the last."""

    def __init__(
        self, S: AnyMatrix, solver: str = "diag", kinetic: AnyMatrix | None = None, **options: Any
    ) -> None:
        if solver == "auto" and options:
            raise ValueError(f"The solver auto takes no options, such as {next(iter(options))!r}.")
        self._solver = None if solver == "auto" else create_solver(solver, **options)
        self._dimension: int | None = None
        self.set_overlap(S, kinetic)

    def set_overlap(self, S: AnyMatrix, kinetic: AnyMatrix | None = None) -> None:
        """Move to a new geometry with as many basis functions."""
        fixed = [matrices.checked(S, "The overlap matrix S", self._dimension)]
        self._dimension = fixed[0].shape[0]
        if kinetic is not None:
            fixed.append(matrices.checked(kinetic, "The kinetic matrix", self._dimension))
        self._fixed = fixed
        self._pattern: BlockPattern | None = None

    def solve(
        self,
        H: AnyMatrix,
        electrons: float,
        kT: float = 0.0,
        tolerance: float = _TOLERANCE,
        energy_density: bool = True,
    ) -> Result:
        """`tolerance` bounds the error of P in an orthonormal basis, for each filled state."""
        hamiltonian = matrices.checked(H, "The Hamiltonian H", self._dimension)
        states = _number("electrons", electrons) / 2
        kT, tolerance = _number("kT", kT, zero=True), _number("tolerance", tolerance)
        require_room(states, hamiltonian.shape[0])
        blocks = self._pattern and matrices.to_blocks(hamiltonian, self._pattern)
        if not blocks:  # a new geometry, or an H that reaches further than the last
            blocks = self._start(hamiltonian, states)
        _require_same_on_all_ranks(blocks, states, kT, tolerance)
        assert self._solver is not None
        solver: Solver = self._solver
        solution = solver.solve(blocks, states, kT, tolerance)
        if not solution.meets(tolerance):
            raise SolverError(
                f"{solver.name} reached an error of {solution.error:.1e}, "
                f"not the tolerance of {tolerance:.1e}."
            )
        return Result(
            matrices.like(solution.density.scaled(2), H),
            matrices.like(solver.energy_density().scaled(2), H) if energy_density else None,
            2 * solution.band_energy,
            solution.chemical_potential,
            2 * solution.entropy,
            solver.name,
            tuple(solver.notes),
            solution.error,
        )

    def _start(self, hamiltonian: matrices.Checked, states: float) -> BlockMatrix:
        everything = [hamiltonian, *self._fixed]
        self._pattern, pattern = None, matrices.pattern_of(everything)
        blocks, overlap, *kinetic = (matrices.to_blocks(m, pattern) for m in everything)
        assert blocks and overlap
        _require_same_on_all_ranks(overlap)
        self._solver = self._solver or _automatic(pattern, states)
        self._solver.set_overlap(overlap, *kinetic)
        self._pattern = pattern
        return blocks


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


def _number(name: str, value: object, zero: bool = False) -> float:
    given = np.asarray(value)  # np.load gives a number as an array without axes
    number = float(given) if given.ndim == 0 and given.dtype.kind in "iuf" else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        bound = "zero or more" if zero else "above zero"
        raise ArgumentError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def _automatic(pattern: BlockPattern, states: float) -> Solver:
    from kspy.solvers.auto import ProblemSize, choose_solver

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
