"""The self-consistent loop: density, potential, H, solver, P, density, mixer."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kspy.hamiltonian.density import Density
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.channels import SpinChannels
from kspy.scf.mixing import Mixer
from kspy.scf.screening import sommerfeld_dos
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.base import Solution, SolverError

#: The steps of a shortcut are solved at least this well, which rules out rough solves.
_LOOSEST_SHORTCUT = 1e-6


@dataclass(frozen=True, eq=False)
class Iterate:
    """The outcome of one SCF step: each spin's H and solution, and the output density."""

    hamiltonians: tuple[BlockMatrix, ...]
    #: Each spin's solution. The next step overwrites its P, and changes `density` in place.
    solutions: list[Solution]
    density: Density
    #: Harris and Foulkes's free energy, whose error is of second order in the residual.
    free_energy: float
    #: The part -TS of the free energy.
    entropy_term: float
    #: sqrt(integral of (output - input density)^2 / electrons).
    residual: float
    converged: bool

    @property
    def matrices(self) -> tuple[BlockMatrix, ...]:
        """Each spin's P."""
        return tuple(solution.density for solution in self.solutions)

    @property
    def entropy(self) -> float:
        """The electrons' entropy, summed over spin, in units of k."""
        return sum(solution.entropy for solution in self.solutions)


class Shortcut(Protocol):
    """Ends an SCF after one or two steps, whatever the tolerance, as shadow dynamics does.

    Both methods take a step's output minus its input density, and the norm of that.
    """

    def second_input(
        self, matrices: Sequence[BlockMatrix], residual: Density, norm: float
    ) -> Density | None:
        """What to add to the input density, given the first P; None if that step is the last."""

    def accepts(self, residual: Density, norm: float) -> bool:
        """Whether the shortcut's last step will do. If not, the SCF goes on as usual."""


@dataclass(frozen=True, eq=False)
class Start:
    """The input of an SCF's first step."""

    #: Each spin's first P, which the SCF overwrites.
    matrices: list[BlockMatrix]
    #: The residual expected of the first step, which sets the solver's tolerance in it.
    expected_residual: float
    #: Fourier coefficients to add to the matrices' density, summed over spin.
    waves: np.ndarray | None = None
    shortcut: Shortcut | None = None
    #: The first input density, if it is not that of the matrices.
    density: Density | None = None


class IncrementalBuild:
    """The density of P and the H of a density, each updated by its change.

    Changes are cheap to put on the grid. Arrays are let go early: they set the peak memory.
    """

    def __init__(
        self, system: KohnSham, core: BlockMatrix, matrices: Sequence[BlockMatrix], watch: Stopwatch
    ) -> None:
        """`core` is H without the density's potential, and `matrices` is the first P."""
        self._system, self._watch = system, watch
        with watch("collocate"):
            #: The density of the last P. `collocate` changes it in place.
            self.density = system.density(matrices)
        self._matrices = matrices
        self.hamiltonians = (core,) * len(matrices)
        self._applied = self.density.zeros_like()

    def build_hamiltonians(self, density: Density) -> float:
        """Make `hamiltonians` those of a density n. Returns the energy that Tr(PH) lacks.

        That is E[n] less the integral of v n, where E and its potential v leave out the matrix
        terms.
        """
        with self._watch("potential"):
            energy, potential = self._system.energy_and_potential(density)
            energy -= self._system.dot(potential, density)
        with self._watch("integrate"):
            changes = self._system.matrices(potential - self._applied)
            self.hamiltonians = tuple(map(BlockMatrix.add, changes, self.hamiltonians))
            self._applied = potential
        return energy

    def collocate(self, matrices: Sequence[BlockMatrix]) -> None:
        """Make `density` that of a new P. The last P is overwritten."""
        with self._watch("collocate"):
            for new, old in zip(matrices, self._matrices, strict=True):
                np.subtract(new.data, old.data, out=old.data)
            self.density += self._system.density(self._matrices)
            self._matrices = matrices


def residual_norm(system: KohnSham, change: Density, electrons: float) -> float:
    """sqrt(integral of the change squared / electrons), over the total and the magnetisation."""
    return math.sqrt(abs(len(change) * system.dot(change, change)) / electrons)


def require_finite_step(*numbers: float) -> None:
    """Raise SolverError if any of an SCF step's numbers is NaN or infinite."""
    if not math.isfinite(sum(numbers)):
        raise SolverError("The density or the energy is not finite.")


def iterate(
    system: KohnSham,
    channels: SpinChannels,
    mixer: Mixer,
    core: BlockMatrix,
    start: Start,
    tolerance: float,
    watch: Stopwatch,
) -> Iterator[Iterate]:
    """Yield SCF steps with density mixing, without end. `core` is H without the potential."""
    state = IncrementalBuild(system, core, start.matrices, watch)
    density = start.density or state.density.copy()
    residual, shortcut = start.expected_residual, start.shortcut
    if start.waves is not None:
        density.waves += start.waves / len(density)
    del core, start
    for step in itertools.count():
        energy = state.build_hamiltonians(density)
        with watch("solver"):
            accuracy = min(tolerance, _LOOSEST_SHORTCUT) if shortcut else max(residual, tolerance)
            solutions = channels.solve(state.hamiltonians, accuracy)
        state.collocate(matrices := [solution.density for solution in solutions])
        with watch("mixing"):
            change = state.density - density
            residual = residual_norm(system, change, sum(channels.electrons))
        entropy = sum(solution.entropy for solution in solutions)
        entropy_term = -channels.kT * entropy
        energy += entropy_term + sum(solution.band_energy for solution in solutions)
        require_finite_step(residual, energy)
        small = residual <= tolerance
        update = None
        if shortcut and step == 0 and (update := shortcut.second_input(matrices, change, residual)):
            small = False
        elif shortcut:
            small, shortcut = shortcut.accepts(change, residual) or small, None
        consistent = small and all(solution.meets(tolerance) for solution in solutions)
        with watch("solver"):
            converged = consistent and channels.confirm(tolerance)
        yield Iterate(
            state.hamiltonians, solutions, state.density, energy, entropy_term, residual, converged
        )
        with watch("mixing"):
            fermi_dos = sommerfeld_dos(entropy, channels.kT)
            density += update or mixer.step(density, change, residual, fermi_dos)
            if consistent:  # the solver will now repair what its check has found
                mixer.expect_jump()
            del change, solutions, matrices, update
