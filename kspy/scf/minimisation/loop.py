"""SCF steps by direct minimisation: P, density, H, minimiser, P. The job's solver has the last."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.world import on_root
from kspy.scf.channels import Channels
from kspy.scf.loop import Increments, Iterate, require_finite, residual_norm
from kspy.scf.minimisation.ensemble import Population
from kspy.scf.minimisation.minimiser import Minimiser
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.base import Solution
from kspy.solvers.orthonormal import DEPENDENT


class Origin(NamedTuple):
    """The first ensemble is that of X = H - shift P, or of X = H, which widens the smearing."""

    matrices: Sequence[BlockMatrix]
    #: Empty for those of the matrices' own density.
    hamiltonians: Sequence[BlockMatrix]
    shift: float
    #: Whether X holds on to P.
    holds: bool


class Terms(NamedTuple):
    """What a minimisation is to do."""

    population: Population
    tolerance: float
    #: The SCF steps that are left.
    steps: int
    #: How many secants it may keep.
    history: int
    breaks_symmetry: bool


class _DenseSide:
    """The minimiser, seen through the basis functions' matrices. Rank 0 alone works on it."""

    def start(self, overlap: BlockMatrix, origin: Origin, terms: Terms) -> None:
        spins = len(origin.hamiltonians)
        self._pattern, self._per_state = overlap.pattern, 2 / spins
        scales = overlap.diagonal()[:, None] ** -0.5
        values, vectors = np.linalg.eigh(scales * overlap.to_dense() * scales.T)
        roots, vectors = np.sqrt(values[values >= DEPENDENT]), vectors[:, values >= DEPENDENT]
        #: Z with Z^T S Z = 1, and S Z.
        self._basis, self._dual = scales * vectors / roots, vectors * roots / scales
        kick = None
        if terms.breaks_symmetry:
            noise = np.random.default_rng(0).standard_normal((spins, *[len(scales)] * 2))
            kick = vectors.T @ (noise + noise.mT) @ vectors / 2
        shift = min(origin.shift, terms.population.largest_shift)
        self._last = _to_dense(origin.matrices, self._dual) / self._per_state
        shifted = _to_dense(origin.hamiltonians, self._basis) - origin.holds * shift * self._last
        self._minimiser = Minimiser(shifted, shift, terms.population, terms.history, kick)

    def _to_blocks(self, matrices: np.ndarray, factor: np.ndarray) -> list[BlockMatrix]:
        return [BlockMatrix.from_dense(self._pattern, factor @ m @ factor.T) for m in matrices]

    def propose(self) -> tuple[list[BlockMatrix], float, float]:
        """P, its entropy, and its distance from the last P."""
        trial, n = self._minimiser.propose(), self._per_state
        distance, self._last = float(np.linalg.norm(trial.density - self._last)), trial.density
        return self._to_blocks(n * trial.density, self._basis), n * trial.entropy, distance

    def accepts(self, hamiltonians: Sequence[BlockMatrix], energy: float) -> tuple[bool, float]:
        """Whether the proposal is the best so far, and how far a plain step would move the best."""
        hamiltonian = _to_dense(hamiltonians, self._basis)
        taken = self._minimiser.accepts(hamiltonian, energy / self._per_state)
        self._plain = self._minimiser.plain_step()
        step = self._plain.density - self._minimiser.best.ensemble.density
        return taken, float(np.linalg.norm(step))

    def level_shift(self) -> list[BlockMatrix]:
        """What to add to the best point's H, so that filling its levels takes the plain step."""
        self._last = self._plain.density
        change = self._plain.hamiltonian - self._minimiser.best.hamiltonian
        return self._to_blocks(change, self._dual)


def _to_dense(matrices: Sequence[BlockMatrix], factor: np.ndarray) -> np.ndarray:
    dense = np.array([factor.T @ matrix.to_dense() @ factor for matrix in matrices])
    return (dense + dense.mT) / 2


def minimise(
    system: KohnSham,
    channels: Channels,
    core: BlockMatrix,
    origin: Origin,
    terms: Terms,
    watch: Stopwatch,
) -> Iterator[Iterate]:
    """Yield step after step, each with the lowest free energy so far.

    The residual is that of a level-shifted SCF step. It is estimated from the change of P until
    it seems small enough. The solver then takes that step, which gives the true residual and W.
    """
    state, dense = Increments(system, core, origin.matrices, watch), _DenseSide()
    if not origin.hamiltonians:
        state.build_hamiltonians(state.density)
        origin = origin._replace(hamiltonians=state.hamiltonians)
    with watch("solver"):
        on_root(lambda: dense.start(system.overlap, origin, terms))
    electrons, tolerance = sum(channels.electrons), terms.tolerance
    best: Iterate | None = None
    estimate, aim, per_distance = np.inf, 0.7 * tolerance, 0.0
    for left in reversed(range(terms.steps)):
        if best and (estimate <= aim or not left):
            with watch("solver"):
                shifted = tuple(map(BlockMatrix.add, on_root(dense.level_shift), best.hamiltonians))
                solutions = channels.solve(shifted, tolerance)
            state.collocate([solution.density for solution in solutions])
            residual = residual_norm(system, state.density - best.density, electrons)
            consistent = residual <= tolerance and all(s.meets(tolerance) for s in solutions)
            with watch("solver"):
                converged = consistent and channels.confirm(tolerance)
            aim = aim if consistent else min(aim, estimate) * min(0.7 * tolerance / residual, 0.7)
            heat = -channels.kT * sum(solution.entropy for solution in solutions)
            yield Iterate(
                shifted, solutions, state.density, best.free_energy, heat, residual, converged
            )
            continue
        with watch("solver"):
            trial, entropy, distance = on_root(dense.propose)
        trial = [BlockMatrix(core.pattern, matrix.data) for matrix in trial]
        before = state.density.copy()
        state.collocate([matrix.scaled(1) for matrix in trial])
        moved = residual_norm(system, state.density - before, electrons)
        per_distance = moved / distance if distance > 1e-7 else per_distance
        energy = state.build_hamiltonians(state.density)
        bands = list(map(BlockMatrix.dot, trial, state.hamiltonians))
        energy += sum(bands)
        require_finite(energy)
        with watch("solver"):
            taken, distance = on_root(lambda: dense.accepts(state.hamiltonians, energy))  # noqa: B023
        estimate, heat = per_distance * distance, -channels.kT * entropy
        if taken or best is None:
            solutions = [
                Solution(*own, entropy / len(trial), None) for own in zip(trial, bands, strict=True)
            ]
            best = Iterate(
                state.hamiltonians,
                solutions,
                state.density.copy(),
                energy + heat,
                heat,
                estimate,
                False,
            )
        yield best
