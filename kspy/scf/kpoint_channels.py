"""The spin channels of an SCF with k-points: Bloch sums, the states at each point, and back.

Each rank takes a run of the k-points, and solves them by itself.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from kspy.grid.mesh import shares_of
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.bloch import BlochSums
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.spread import Saved, Spread
from kspy.parallel.threads import map_threads, one_blas_thread, split
from kspy.parallel.world import world
from kspy.scf.channels import SpinChannels, scaled_together, within
from kspy.scf.model import Model
from kspy.scf.records import Plan
from kspy.solvers.auto import LARGEST_STACKED
from kspy.solvers.base import LevelSolver, Solution, require_finite
from kspy.solvers.occupations import NEGLIGIBLE, fill, require_room
from kspy.solvers.orthonormal import dropped_note
from kspy.solvers.registry import create_solver
from kspy.solvers.smearing import SMEARINGS
from kspy.solvers.stacked import StackedBases, batches, outer_sums
from kspy.solvers.together import Item, Together, over_ranks

log = logging.getLogger(__name__)


class KPointChannels(SpinChannels, ABC):
    """Spin channels that solve H(k) c = e S(k) c at each k-point, and sum P over the k-mesh.

    A state counts as the number of the mesh's points that its k-point stands for. A table holds a
    matrix's blocks by cell, in the layout of `BlochSums`.
    """

    def __init__(self, model: Model, electrons: Sequence[float]) -> None:
        super().__init__([], electrons, model.kT)
        points, weights = model.kpoints.points()
        self._mine = shares_of(len(points))[world().rank]
        self._points, self._all_weights = points[self._mine], weights.astype(float)
        self._weights, self._size = self._all_weights[self._mine], model.kpoints.size
        self._smearing, self._free = SMEARINGS[model.smearing], model.free_spin
        #: The groups of spins that have one chemical potential.
        self._groups = [[0, 1]] if self._free else [[s] for s, n in enumerate(electrons) if n]

    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        require_finite(system.overlap, "overlap matrix")
        self._sums = BlochSums(system.overlap.pattern, self._points)

    def normalised(
        self, matrices: Sequence[BlockMatrix], overlap: BlockMatrix
    ) -> list[BlockMatrix]:
        if self._free:
            return scaled_together(matrices, overlap, sum(self.electrons))
        return super().normalised(matrices, overlap)

    def solve(self, hamiltonians: Sequence[BlockMatrix], residual: float) -> list[Solution]:
        solutions = [Solution(BlockMatrix.zeros(m.pattern), 0.0, 0.0, None) for m in hamiltonians]
        for group, spins in enumerate(self._groups):
            for spin in spins:
                require_finite(hamiltonians[spin], "Hamiltonian")
            tables = [self._sums.table(hamiltonians[spin]) for spin in spins]
            states = self._size * sum(self.electrons[spin] for spin in spins) / self._per_state
            tables, entropy, potential, error = self._fill(group, tables, states, residual)
            entropy *= self._per_state / self._size / len(spins)
            for spin, table in zip(spins, tables, strict=True):
                density = self._by_cell(table)
                energy = density.dot(hamiltonians[spin])
                solutions[spin] = Solution(density, energy, entropy, potential, error)
        return solutions

    def energy_density(self, pattern: BlockPattern) -> BlockMatrix:
        return self._by_cell(self._energy_table()).on(pattern)

    def _by_cell(self, table: np.ndarray) -> BlockMatrix:
        """The mean over the mesh, from each rank's weighted sum."""
        matrix = self._sums.matrix(table).scaled(self._per_state / self._size)
        world().sum(matrix.data)
        return matrix

    @abstractmethod
    def _fill(
        self, group: int, tables: list[np.ndarray], states: float, residual: float
    ) -> tuple[list[np.ndarray], float, float | None, float]:
        """Fill a group's states. Returns this rank's tables of P, the entropy, mu and the error."""

    @abstractmethod
    def _energy_table(self) -> np.ndarray:
        """This rank's part of W, summed over spin."""


class StackedKPoints(KPointChannels):
    """Diagonalises a small basis at many k-points in each call of LAPACK's."""

    def __init__(self, model: Model, electrons: Sequence[float]) -> None:
        super().__init__(model, electrons)
        self._notes: list[str] = []
        #: By spin and batch: the states that hold electrons, and their weighted levels.
        self._filled: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    @property
    def notes(self) -> list[str]:
        return self._notes

    @one_blas_thread()
    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        super().start(system, kinetic, extrapolate=extrapolate)
        sums, dimension = self._sums, system.overlap.pattern.dimension
        self._batches, table = batches(len(self._points), dimension), sums.table(system.overlap)

        def factorise() -> list[int]:
            self._bases = map_threads(
                lambda b: StackedBases(sums.dense_at(table, b)), self._batches
            )
            return [int(own.dropped.sum(axis=1).max()) for own in self._bases]

        if (dropped := max(over_ranks(factorise))) and not self._notes:
            self._notes = [dropped_note(f"up to {dropped}", dimension)]
            log.warning("%s", self._notes[0])

    @one_blas_thread()
    def _fill(
        self, group: int, tables: list[np.ndarray], states: float, residual: float
    ) -> tuple[list[np.ndarray], float, float | None, float]:
        sums, indices = self._sums, range(len(self._batches))

        def diagonalise(table: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            return map_threads(
                lambda i: self._bases[i].states(sums.dense_at(table, self._batches[i])), indices
            )

        found = list(map(diagonalise, tables))
        levels = np.zeros((len(tables), len(self._all_weights), sums.folded.dimension))
        for own, parts in zip(levels[:, self._mine], found, strict=True):
            for batch, (values, _) in zip(self._batches, parts, strict=True):
                own[batch] = values
        occupations, entropy, potential = self._occupations(world().sum(levels), states)
        held = np.abs(occupations).max(axis=(0, 1)) > NEGLIGIBLE
        count = 1 + np.flatnonzero(held).max(initial=0)
        weights = (occupations * self._all_weights[:, None])[:, self._mine, :count]
        energies = weights * np.nan_to_num(levels[:, self._mine, :count], posinf=0)
        densities = []
        for index, spin in enumerate(self._groups[group]):
            vectors = [own[:, :, :count] for _, own in found[index]]
            orbitals = map_threads(lambda i: self._bases[i].coefficients(vectors[i]), indices)  # noqa: B023
            pairs = list(zip(orbitals, self._batches, strict=True))
            self._filled[spin] = [(own, energies[index, batch]) for own, batch in pairs]
            densities.append(self._summed([(own, weights[index, batch]) for own, batch in pairs]))
        return densities, entropy, potential, 0.0

    def _occupations(
        self, levels: np.ndarray, states: float
    ) -> tuple[np.ndarray, float, float | None]:
        """The occupations of the levels [spin, k-point, state], their entropy, and mu."""
        order = np.argsort(levels, axis=None)[: np.isfinite(levels).sum()]
        weights = np.broadcast_to(self._all_weights[:, None], levels.shape).ravel()[order]
        require_room(states / self._size, weights.sum() / self._size)
        filling = fill(levels.ravel()[order], states, self.kT, self._smearing, weights)
        occupations = np.zeros(levels.shape)
        occupations.ravel()[order] = filling.occupations
        entropy = float(weights @ filling.entropies)
        return world().broadcast((occupations, entropy, filling.chemical_potential))

    def _summed(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The table of the sum of weight c c^H, from each batch's states c and their weights."""

        def one(some: slice) -> np.ndarray:
            table = self._sums.empty_table()
            for batch, part in zip(self._batches[some], parts[some], strict=True):
                self._sums.add_dense(table, outer_sums(*part), batch)
            return table

        first, *others = map_threads(one, split(len(parts)))
        return sum(others, first)

    @one_blas_thread()
    def _energy_table(self) -> np.ndarray:
        first, *others = map(self._summed, self._filled.values())
        return sum(others, first)


class SolverAtEachKPoint(KPointChannels):
    """Each spin and k-point has a solver, whose first start comes from the k-point before."""

    def __init__(
        self, model: Model, electrons: Sequence[float], create: Callable[[], LevelSolver]
    ) -> None:
        super().__init__(model, electrons)
        self._together = []
        for spins in self._groups:  # in each list, spin runs fastest
            weights = np.repeat(self._weights, len(spins))
            solvers = [create() for _ in weights]
            self._together.append(Together(solvers, weights, self._smearing, shared_out=True))
        self._residual_share = create().residual_share

    def _solvers(self) -> Iterator[tuple[int, int, LevelSolver]]:
        """This rank's solvers, each after its k-point's index on this rank and its spin."""
        for spins, together in zip(self._groups, self._together, strict=True):
            for index, solver in enumerate(together.solvers):
                yield index // len(spins), spins[index % len(spins)], solver

    def _each(self, action: Callable[[int, int, LevelSolver], Item]) -> list[Item]:
        """Act for each of this rank's `_solvers`, and return the results of all ranks'."""
        return over_ranks(lambda: [action(*which) for which in self._solvers()])

    def _at(self, table: np.ndarray, point: int) -> BlockMatrix:
        """The Bloch sum of a table at one of this rank's k-points."""
        with one_blas_thread():
            return BlockMatrix(self._sums.folded, self._sums.at(table, slice(point, point + 1))[0])

    def _add(self, table: np.ndarray, point: int, matrix: BlockMatrix) -> None:
        """Add a k-point's matrix, times its weight, to a table."""
        with one_blas_thread():
            row = self._weights[point] * matrix.data[None]
            self._sums.add_to(table, row, slice(point, point + 1))

    @property
    def notes(self) -> list[str]:
        return [note for notes in self._each(lambda _, __, own: own.notes) for note in notes]

    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        super().start(system, kinetic, extrapolate=extrapolate)
        tables, pair_cells = (
            list(map(self._sums.table, (system.overlap, kinetic))),
            system.orbitals.pair_cells,
        )
        assert pair_cells
        self._fractions = np.repeat(pair_cells.fractions, system.overlap.pattern.sizes, axis=0)

        self._each(lambda k, _, own: own.set_overlap(*(self._at(table, k) for table in tables)))

    def _fill(
        self, group: int, tables: list[np.ndarray], states: float, residual: float
    ) -> tuple[list[np.ndarray], float, float | None, float]:
        together, spins = self._together[group], len(tables)
        densities, found = [self._sums.empty_table() for _ in tables], []

        def first_start(index: int) -> None:
            """The states' periodic parts change slowly with k, so only their phases are moved."""
            if (point := index // spins) > 0:
                step = self._points[point] - self._points[point - 1]
                phases = np.exp(2j * np.pi * self._fractions @ (step - step.round()))
                together.solvers[index].start_near(together.solvers[index - spins], phases)

        def take(index: int, solution: Solution) -> None:
            self._add(densities[index % spins], index // spins, solution.density)
            found.append((self._weights[index // spins] * solution.entropy, solution.error))

        def hamiltonian(index: int) -> BlockMatrix:
            return self._at(tables[index % spins], index // spins)

        together.first_start, tolerance = first_start, self._residual_share * residual
        together.fill(hamiltonian, states, self.kT, tolerance, take, prove=False)
        entropies, errors = np.transpose(over_ranks(lambda: found))
        return densities, float(entropies.sum()), together.chemical_potential, float(errors.max())

    def confirm(self, tolerance: float) -> bool:
        return all([together.confirm(tolerance) for together in self._together])

    def _energy_table(self) -> np.ndarray:
        table = self._sums.empty_table()
        self._each(lambda k, _, own: self._add(table, k, own.energy_density()))
        return table

    def _prefix(self, point: int, spin: int, solver: LevelSolver) -> str:
        return f"{solver.name}{spin}.k{self._mine.start + point}."

    def save(self) -> Saved:
        saved: dict[str, np.ndarray | Spread] = {
            f"shares{group}": own.state_counts for group, own in enumerate(self._together)
        }
        for prefix, state in self._each(lambda k, s, own: (self._prefix(k, s, own), own.save())):
            saved |= {prefix + key: value for key, value in state.items()}
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        for group, together in enumerate(self._together):
            together.state_counts = saved.get(f"shares{group}", together.state_counts)
        self._each(lambda k, spin, own: own.load(within(saved, self._prefix(k, spin, own))))


def kpoint_channels(model: Model, plan: Plan, electrons: Sequence[float]) -> KPointChannels:
    """The channels of a job with k-points: stacked for diag in a small basis, else one by one."""
    if plan.solver == "diag" and plan.n_basis <= LARGEST_STACKED:
        return StackedKPoints(model, electrons)

    def create() -> LevelSolver:
        solver = create_solver(plan.solver, **model.solver_options)
        assert isinstance(solver, LevelSolver)
        return solver

    return SolverAtEachKPoint(model, electrons, create)
