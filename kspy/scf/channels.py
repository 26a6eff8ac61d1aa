"""The spin channels of an SCF, and the solvers that fill them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.spread import Saved
from kspy.solvers.base import LevelSolver, Solution, Solver
from kspy.solvers.together import Together
from kspy.system.derivatives import Derivatives


def within(saved: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """The part of a checkpoint whose names begin with a prefix, without it."""
    return {k.removeprefix(prefix): v for k, v in saved.items() if k.startswith(prefix)}


def scaled_together(
    matrices: Sequence[BlockMatrix], overlap: BlockMatrix, electrons: float
) -> list[BlockMatrix]:
    """Each spin's P times the one factor that gives so many electrons in all."""
    scale = electrons / sum(matrix.dot(overlap) for matrix in matrices)
    return [matrix.scaled(scale) for matrix in matrices]


class SpinChannels:
    """One solver for each spin that has electrons. Matrices here count electrons, not states."""

    def __init__(self, solvers: Sequence[Solver], electrons: Sequence[float], kT: float) -> None:
        self.solvers, self.electrons, self.kT = solvers, electrons, kT
        self._per_state = 2 // len(electrons)

    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        """Give the solvers a new geometry's S and T. `extrapolate` marks an equal time step."""
        overlap, kinetic = self._for_solvers(system.overlap), self._for_solvers(kinetic)
        for solver in self.solvers:
            solver.set_overlap(overlap, kinetic)

    def _for_solvers(self, matrix: BlockMatrix) -> BlockMatrix:
        return matrix if self.solvers[0].takes_shares else matrix.gathered()

    def finish(self) -> tuple[Derivatives, float] | None:
        """End a geometry. An adaptive basis returns its confinement and its estimated error."""
        return None

    def solve(self, hamiltonians: Sequence[BlockMatrix], residual: float) -> list[Solution]:
        """Each spin's P from its H, to the accuracy that an SCF at this residual needs."""
        solutions, n = [], self._per_state
        for spin, (matrix, electrons) in enumerate(zip(hamiltonians, self.electrons, strict=True)):
            if not electrons:
                solutions.append(Solution(BlockMatrix.zeros(matrix.pattern), 0.0, 0.0, None))
                continue
            solver = self.solvers[spin]
            tolerance = solver.residual_share * residual
            problem = self._for_solvers(matrix), electrons / n, self.kT, tolerance
            one = solver.solve_provisionally(*problem)
            density = one.density.on(matrix.pattern).scaled(n)
            energy, entropy = n * one.band_energy, n * one.entropy
            solutions.append(replace(one, density=density, band_energy=energy, entropy=entropy))
        return solutions

    def confirm(self, tolerance: float) -> bool:
        """Whether the last solutions pass the checks that `solve` left out. Every spin is asked."""
        return all([solver.confirm(tolerance) for solver in self.solvers])

    def energy_density(self, pattern: BlockPattern) -> BlockMatrix:
        """The energy-weighted density matrix W of the last `solve`, summed over spin."""
        first, *others = (solver.energy_density().on(pattern) for solver in self.solvers)
        return sum(others, first).scaled(self._per_state)

    def normalised(
        self, matrices: Sequence[BlockMatrix], overlap: BlockMatrix
    ) -> list[BlockMatrix]:
        """Each spin's P scaled so that Tr(PS) is its number of electrons, which mixing keeps."""
        pairs = zip(matrices, self.electrons, strict=True)
        return [matrix.scaled(n / matrix.dot(overlap) if n else 0) for matrix, n in pairs]

    @property
    def notes(self) -> list[str]:
        """What the solvers want the user to know."""
        return [note for solver in self.solvers for note in solver.notes]

    def save(self) -> Saved:
        """The solvers' warm starts."""
        return {
            f"{solver.name}{spin}.{key}": value
            for spin, solver in enumerate(self.solvers)
            for key, value in solver.save().items()
        }

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        for spin, solver in enumerate(self.solvers):
            solver.load(within(saved, f"{solver.name}{spin}."))


class FreeSpin(SpinChannels):
    """Two spins with one chemical potential, so that only the sum of `electrons` counts."""

    def normalised(
        self, matrices: Sequence[BlockMatrix], overlap: BlockMatrix
    ) -> list[BlockMatrix]:
        return scaled_together(matrices, overlap, sum(self.electrons))


class FreeSpinByLevels(FreeSpin):
    """Each spin's solver finds its levels, and those of both are filled together."""

    def __init__(
        self, solvers: Sequence[LevelSolver], electrons: Sequence[float], kT: float
    ) -> None:
        super().__init__(solvers, electrons, kT)
        self._together = Together(solvers, np.ones(2), solvers[0].smearing, shared_out=False)

    def solve(self, hamiltonians: Sequence[BlockMatrix], residual: float) -> list[Solution]:
        found: dict[int, Solution] = {}
        problem = sum(self.electrons), self.kT, self.solvers[0].residual_share * residual
        given = [self._for_solvers(matrix) for matrix in hamiltonians]
        self._together.fill(given.__getitem__, *problem, found.__setitem__, prove=False)
        pattern = hamiltonians[0].pattern
        return [replace(found[spin], density=found[spin].density.on(pattern)) for spin in (0, 1)]

    def confirm(self, tolerance: float) -> bool:
        return self._together.confirm(tolerance)

    def save(self) -> Saved:
        return {**super().save(), "shares": self._together.state_counts}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        super().load(saved)
        self._together.state_counts = saved.get("shares", self._together.state_counts)


class FreeSpinInOneMatrix(FreeSpin):
    """One solver that finds no levels fills the block-diagonal matrix that holds both spins."""

    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        self._pattern = pattern = system.overlap.pattern.whole
        pairs = np.stack([pattern.rows, pattern.columns])
        self._both = BlockPattern(
            np.tile(pattern.sizes, 2), *np.hstack([pairs, pairs + len(pattern.sizes)])
        )
        self.solvers[0].set_overlap(*(self._joined((m, m)) for m in (system.overlap, kinetic)))

    def _joined(self, spins: Sequence[BlockMatrix]) -> BlockMatrix:
        return BlockMatrix(self._both, np.concatenate([m.gathered().data for m in spins]))

    def _parted(self, both: BlockMatrix) -> list[BlockMatrix]:
        return [BlockMatrix(self._pattern, half) for half in np.split(both.on(self._both).data, 2)]

    def solve(self, hamiltonians: Sequence[BlockMatrix], residual: float) -> list[Solution]:
        solver, joined = self.solvers[0], self._joined(hamiltonians)
        tolerance = solver.residual_share * residual
        both = solver.solve_provisionally(joined, sum(self.electrons), self.kT, tolerance)
        copies = self._parted(both.density.scaled(1))  # for the SCF to overwrite
        halves = (half.on(hamiltonians[0].pattern) for half in copies)
        return [
            replace(both, density=half, band_energy=half.dot(matrix), entropy=both.entropy / 2)
            for half, matrix in zip(halves, hamiltonians, strict=True)
        ]

    def energy_density(self, pattern: BlockPattern) -> BlockMatrix:
        up, down = self._parted(self.solvers[0].energy_density())
        return (up + down).on(pattern)
