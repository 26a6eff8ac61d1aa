"""The self-consistent loop: density, potential, H, solver, P, density, mixer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kspy.hamiltonian.density import Density
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.scf.mixing import Mixer
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.base import Solution, Solver, SolverError
from kspy.system.derivatives import Derivatives

#: A step that may be the only one is solved at least this well, which rules out rough solves.
_LOOSEST_ONLY_STEP = 1e-6


class Channels:
    """One solver for each spin that has electrons. Matrices here count electrons, not states."""

    def __init__(self, solvers: Sequence[Solver], electrons: Sequence[int], kT: float) -> None:
        self.solvers, self.electrons, self.kT = solvers, electrons, kT
        self._per_state = 2 // len(electrons)

    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        """Begin a geometry, which may be one equal time step after the last."""
        for solver in self.solvers:
            solver.set_overlap(system.overlap, kinetic)

    def finish(self) -> tuple[Derivatives, float] | None:
        """End a geometry. An adaptive basis returns its confinement and its estimated error."""
        return None

    def solve(self, hamiltonians: Sequence[BlockMatrix], residual: float) -> list[Solution]:
        solutions, n = [], self._per_state
        for spin, (matrix, electrons) in enumerate(zip(hamiltonians, self.electrons, strict=True)):
            if not electrons:
                solutions.append(Solution(BlockMatrix.zeros(matrix.pattern), 0.0, 0.0, None))
                continue
            solver = self.solvers[spin]
            tolerance = solver.residual_share * residual
            one = solver.solve_provisionally(matrix, electrons / n, self.kT, tolerance)
            density, energy, entropy = one.density.scaled(n), n * one.band_energy, n * one.entropy
            solutions.append(replace(one, density=density, band_energy=energy, entropy=entropy))
        return solutions

    def confirm(self, tolerance: float) -> bool:
        """Whether the last solutions pass the checks that `solve` left out. Every spin is asked."""
        return all([solver.confirm(tolerance) for solver in self.solvers])

    def energy_density(self, pattern: BlockPattern) -> BlockMatrix:
        first, *others = (solver.energy_density().on(pattern) for solver in self.solvers)
        return sum(others, first).scaled(self._per_state)


@dataclass(frozen=True, eq=False)
class Iterate:
    hamiltonians: tuple[BlockMatrix, ...]
    #: The next step overwrites their matrices, and changes their density in place.
    solutions: list[Solution]
    density: Density
    #: Harris and Foulkes's free energy, whose error is of second order in the residual.
    free_energy: float
    #: Its part -TS.
    entropy_term: float
    #: sqrt(integral of (output - input density)^2 / electrons).
    residual: float
    converged: bool

    @property
    def matrices(self) -> tuple[BlockMatrix, ...]:
        return tuple(solution.density for solution in self.solutions)

    @property
    def entropy(self) -> float:
        """In units of k."""
        return sum(solution.entropy for solution in self.solutions)


@dataclass(frozen=True, eq=False)
class Start:
    """The input of an SCF's first step."""

    #: Of each spin. The SCF overwrites them.
    matrices: list[BlockMatrix]
    #: The first step is solved only as well as this residual calls for.
    expected_residual: float
    #: Fourier coefficients to add to the matrices' density, summed over spin.
    waves: np.ndarray | None = None
    #: Whether the first step will do whatever the tolerance, given its residual and the norm.
    suffices: Callable[[Density, float], bool] | None = None


def iterate(
    system: KohnSham,
    channels: Channels,
    mixer: Mixer,
    core: BlockMatrix,
    start: Start,
    tolerance: float,
    watch: Stopwatch,
) -> Iterator[Iterate]:
    """Yield step after step.

    `core` is H without the density's potential. H and the output density are updated by their
    changes, which are cheap to put on the grid. Arrays are let go early, and a rank keeps only its
    own blocks of the last P: they set the peak memory.
    """
    with watch("collocate"):
        output = system.density(start.matrices)
    density, applied = output.copy(), output.zeros_like()
    if start.waves is not None:
        density.waves += start.waves / len(density)
    hamiltonians, residual = (core,) * len(density), start.expected_residual
    pattern, own = system.orbitals.pattern, system.orbitals.own
    matrices, suffices = [matrix.on(own) for matrix in start.matrices], start.suffices
    del core, start
    while True:
        with watch("potential"):
            energy, potential = system.field(density)
            energy -= system.dot(potential, density)
        with watch("integrate"):
            changes = system.matrices(potential - applied)
            hamiltonians, applied = tuple(map(BlockMatrix.add, changes, hamiltonians)), potential
            del changes
        with watch("solver"):
            accuracy = min(tolerance, _LOOSEST_ONLY_STEP) if suffices else max(residual, tolerance)
            solutions = channels.solve(hamiltonians, accuracy)
        with watch("collocate"):
            latest = [solution.density.on(own) for solution in solutions]
            for new, old in zip(latest, matrices, strict=True):
                np.subtract(new.data, old.data, out=old.data)
            output += system.density([change.on(pattern) for change in matrices])
            matrices = latest
            del new, old
        with watch("mixing"):
            change = output - density
            squares = len(change) * system.dot(change, change)
        residual = math.sqrt(abs(squares) / sum(channels.electrons))
        entropy_term = -channels.kT * sum(solution.entropy for solution in solutions)
        energy += entropy_term + sum(solution.band_energy for solution in solutions)
        if not math.isfinite(residual + energy):
            raise SolverError("The density or the energy is not finite.")
        small, suffices = (suffices and suffices(change, residual)) or residual <= tolerance, None
        consistent = small and all(solution.meets(tolerance) for solution in solutions)
        with watch("solver"):
            converged = consistent and channels.confirm(tolerance)
        yield Iterate(hamiltonians, solutions, output, energy, entropy_term, residual, converged)
        with watch("mixing"):
            density += mixer.step(change, residual)
            if consistent:  # the solver will now repair what its check has found
                mixer.expect_jump()
            del change, solutions, latest
