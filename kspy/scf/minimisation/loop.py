"""SCF steps by direct minimisation: P, density, H, minimiser, P.

The job's solver takes the last step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.world import on_root
from kspy.scf.channels import SpinChannels
from kspy.scf.loop import IncrementalBuild, Iterate, require_finite_step, residual_norm
from kspy.scf.minimisation.ensemble import FillingRule, first_ensemble
from kspy.scf.minimisation.minimiser import Minimiser
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.base import Solution
from kspy.solvers.orthonormal import DEPENDENT

_MARGIN = 0.7  # the fraction of the tolerance that the estimated residual must reach
_VISIBLE = 1e-7  # the least change of P whose density survives the grid's screening


class Origin(NamedTuple):
    """Where a minimisation starts."""

    matrices: Sequence[BlockMatrix]
    #: Each spin's H, or none. If given, their levels are filled with a smearing that is wider by
    #: `shift`. If not, the first step is an SCF step from the P in `matrices`, with that level
    #: shift.
    hamiltonians: Sequence[BlockMatrix]
    shift: float
    breaks_symmetry: bool


class Limits(NamedTuple):
    """When a minimisation ends, and how much work and memory each step may take."""

    tolerance: float
    #: The SCF steps that are left.
    steps: int
    secants: int
    #: The most Newton steps in the search for each model's minimum.
    newton_steps: int


class _DenseSide:
    """The minimiser, seen through the basis functions' matrices. Rank 0 alone works on it."""

    def start(
        self,
        overlap: BlockMatrix,
        hamiltonians: Sequence[BlockMatrix],
        rule: FillingRule,
        origin: Origin,
        limits: Limits,
    ) -> None:
        """Make an orthonormal basis, and in it the minimiser with its first ensemble."""
        self._pattern, self._per_state = overlap.pattern, 2 / len(hamiltonians)
        scales = overlap.diagonal()[:, None] ** -0.5
        values, vectors = np.linalg.eigh(scales * overlap.to_dense() * scales.T)
        roots, vectors = np.sqrt(values[values >= DEPENDENT]), vectors[:, values >= DEPENDENT]
        #: Z with Z^T S Z = 1, and S Z.
        self._basis, self._dual = scales * vectors / roots, vectors * roots / scales
        #: The P whose density is on the grid.
        self._last = _to_dense(origin.matrices, self._dual) / self._per_state
        shift, kick = min(origin.shift, rule.largest_shift), None
        shifted = _to_dense(hamiltonians, self._basis)
        if not origin.hamiltonians:
            shifted -= shift * self._last
        if origin.breaks_symmetry:
            noise = np.random.default_rng(0).standard_normal((len(shifted), *[len(scales)] * 2))
            kick = vectors.T @ (noise + noise.mT) @ vectors / 2
        first = first_ensemble(shifted, shift, rule, kick)
        self._minimiser = Minimiser(first, rule, limits.secants, limits.newton_steps)

    def _to_blocks(self, matrices: np.ndarray, factor: np.ndarray) -> list[BlockMatrix]:
        return [BlockMatrix.from_dense(self._pattern, factor @ m @ factor.T) for m in matrices]

    def propose(self) -> tuple[list[BlockMatrix], float, float]:
        """Each spin's next trial P, their entropy, and their distance from the last P."""
        trial, n = self._minimiser.propose(), self._per_state
        distance, self._last = float(np.linalg.norm(trial.density - self._last)), trial.density
        return self._to_blocks(n * trial.density, self._basis), n * trial.entropy, distance

    def accepts(self, hamiltonians: Sequence[BlockMatrix], energy: float) -> tuple[bool, float]:
        """Whether the proposal is the best so far, and how far a plain step would move the best."""
        hamiltonian = _to_dense(hamiltonians, self._basis)
        if taken := self._minimiser.accepts(hamiltonian, energy / self._per_state):
            self._plain = self._minimiser.plain_step()
        step = self._plain.density - self._minimiser.best.ensemble.density
        return taken, float(np.linalg.norm(step))

    def level_shift(self) -> list[BlockMatrix]:
        """What to add to the best point's H, so that filling its levels takes the plain step."""
        self._last = self._plain.density
        change = self._plain.hamiltonian - self._minimiser.best.hamiltonian
        return self._to_blocks(change, self._dual)


def _to_dense(matrices: Sequence[BlockMatrix], factor: np.ndarray) -> np.ndarray:
    """factor^T M factor for each matrix M, dense and symmetrised."""
    dense = np.array([factor.T @ matrix.to_dense() @ factor for matrix in matrices])
    return (dense + dense.mT) / 2


def _gathered(matrices: Sequence[BlockMatrix]) -> list[BlockMatrix]:
    return [matrix.gathered() for matrix in matrices]


def minimise(
    system: KohnSham,
    channels: SpinChannels,
    core: BlockMatrix,
    rule: FillingRule,
    origin: Origin,
    limits: Limits,
    watch: Stopwatch,
) -> Iterator[Iterate]:
    """Yield step after step, each with the lowest free energy so far.

    The residual is that of a level-shifted SCF step. It is estimated from the change of P until
    it seems small enough. The solver then takes that step, which gives the true residual and W.
    """
    state, dense = IncrementalBuild(system, core, origin.matrices, watch), _DenseSide()
    electrons, tolerance = sum(channels.electrons), limits.tolerance
    if not origin.hamiltonians:
        state.build_hamiltonians(state.density)
    with watch("solver"):
        given = system.overlap.gathered(), _gathered(origin.hamiltonians or state.hamiltonians)
        origin = origin._replace(matrices=_gathered(origin.matrices))
        on_root(partial(dense.start, *given, rule, origin, limits))
        del given

    density_per_distance = 0.1  # the norm of a change of the density, over that of P

    def minimisers_step(best: Iterate | None) -> Iterate:
        """Try the minimiser's next P. Returns its step, or `best` if it would raise F."""
        nonlocal density_per_distance
        with watch("solver"):
            proposed, entropy, distance = on_root(dense.propose)
        trial, before = [m.on(core.pattern) for m in proposed], state.density.copy()
        state.collocate([matrix.scaled(1) for matrix in trial])  # copies, to be overwritten
        if distance > _VISIBLE:
            moved = residual_norm(system, state.density - before, electrons)
            density_per_distance = moved / distance
        energy = state.build_hamiltonians(state.density)
        bands = list(map(BlockMatrix.dot, trial, state.hamiltonians))
        require_finite_step(energy := energy + sum(bands))
        with watch("solver"):
            taken, distance = on_root(partial(dense.accepts, _gathered(state.hamiltonians), energy))
        if best and not taken:
            return best
        per_spin, entropy_term = entropy / len(trial), -channels.kT * entropy
        solutions = [Solution(*own, per_spin, None) for own in zip(trial, bands, strict=True)]
        found = (
            state.density.copy(),
            energy + entropy_term,
            entropy_term,
            density_per_distance * distance,
        )
        return Iterate(state.hamiltonians, solutions, *found, converged=False)

    def solvers_step(best: Iterate) -> Iterate:
        """A level-shifted SCF step from the best P by the job's solver, with its true residual."""
        with watch("solver"):
            shifts = (shift.on(core.pattern) for shift in on_root(dense.level_shift))
            shifted = tuple(map(BlockMatrix.add, shifts, best.hamiltonians))
            solutions = channels.solve(shifted, tolerance)
        state.collocate([solution.density for solution in solutions])
        residual = residual_norm(system, state.density - best.density, electrons)
        consistent = residual <= tolerance and all(own.meets(tolerance) for own in solutions)
        with watch("solver"):
            converged = consistent and channels.confirm(tolerance)
        entropy_term = -channels.kT * sum(solution.entropy for solution in solutions)
        found = state.density, best.free_energy, entropy_term, residual
        return Iterate(shifted, solutions, *found, converged)

    aim = _MARGIN * tolerance
    yield (best := minimisers_step(None))
    for left in reversed(range(limits.steps - 1)):
        if best.residual > aim and left:
            yield (best := minimisers_step(best))
            continue
        yield (last := solvers_step(best))
        if last.residual > tolerance:  # the estimate was too low
            aim = best.residual * _MARGIN * max(tolerance / last.residual, 0.01)
