"""The self-consistent loop: density, potential, H, solver, P, density, mixer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kspy.hamiltonian.kohn_sham import Field, KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.mixing import Mixer
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.base import Solution, Solver, SolverError

# A solver is asked for this share of the last residual: its error then never steers the mixer.
_SOLVER_SHARE = 0.03


class Channels:
    """One solver for each spin that has electrons. Matrices here count electrons, not states."""

    def __init__(self, solvers: Sequence[Solver], electrons: Sequence[int], kT: float) -> None:
        self.solvers, self.electrons, self.kT = solvers, electrons, kT
        self._per_state = 2 // len(electrons)

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix) -> None:
        for solver in self.solvers:
            solver.set_overlap(overlap, kinetic)

    def solve(self, hamiltonians: Sequence[BlockMatrix], tolerance: float) -> list[Solution]:
        solutions, n = [], self._per_state
        for spin, (matrix, electrons) in enumerate(zip(hamiltonians, self.electrons, strict=True)):
            if not electrons:
                solutions.append(Solution(BlockMatrix.zeros(matrix.pattern), 0.0, 0.0, None))
                continue
            one = self.solvers[spin].solve(matrix, electrons / n, self.kT, tolerance)
            scaled = one.density.scaled(n), n * one.band_energy, n * one.entropy
            solutions.append(Solution(*scaled, one.chemical_potential, one.error))
        return solutions

    def energy_density(self) -> BlockMatrix:
        parts = [solver.energy_density() for solver in self.solvers]
        return BlockMatrix(
            parts[0].pattern, self._per_state * np.sum([w.data for w in parts], axis=0)
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    field: Field
    hamiltonians: tuple[BlockMatrix, ...]
    solutions: list[Solution]
    #: The density of the solutions, which is the field's at self-consistency.
    density: np.ndarray
    #: The parts of the free energy that the electrons and ions give.
    energies: dict[str, float]
    #: sqrt(integral of (output - input density)^2 / electrons).
    residual: float
    converged: bool

    @property
    def matrices(self) -> tuple[BlockMatrix, ...]:
        return tuple(solution.density for solution in self.solutions)


def iterate(
    system: KohnSham,
    channels: Channels,
    mixer: Mixer,
    matrices: Sequence[BlockMatrix],
    tolerance: float,
    expected_residual: float,
    watch: Stopwatch,
) -> Iterator[Iterate]:
    """Start from the density of some matrices; yield each step, up to one that is converged.

    H and the output density are updated by their changes, which are cheap to put on the grid.
    """
    with watch("collocate"):
        density = output = system.density(matrices)
    hamiltonians = (system.core_hamiltonian(),) * len(matrices)
    potential, residual = np.zeros(1), expected_residual
    while True:
        with watch("potential"):
            field = system.field(density)
        with watch("integrate"):
            changes = map(system.grid.integrate, field.potential - potential)
            hamiltonians = tuple(map(BlockMatrix.__add__, hamiltonians, changes))
            potential = field.potential
        with watch("solver"):
            solutions = channels.solve(hamiltonians, _SOLVER_SHARE * max(residual, tolerance))
        before, matrices = matrices, [solution.density for solution in solutions]
        with watch("collocate"):
            output = output + system.density(list(map(BlockMatrix.__sub__, matrices, before)))
        with watch("mixing"):
            change = output - density
            energies = system.energies(field, matrices, change)
            squares = len(change) * system.mesh.dot(change, change)
        energies["entropy"] = -channels.kT * sum(solution.entropy for solution in solutions)
        residual = math.sqrt(abs(squares) / sum(channels.electrons))
        if not math.isfinite(residual + sum(energies.values())):
            raise SolverError("The density or the energy is not finite.")
        converged = max(residual, *(solution.error for solution in solutions)) <= tolerance
        yield Iterate(field, hamiltonians, solutions, output, energies, residual, converged)
        if converged:
            return
        with watch("mixing"):
            density = density + mixer.step(change, residual)
